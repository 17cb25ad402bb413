"""Converts between results with a variable for each group, and results with a `group` dimension."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayessir.model.parts import in_group, without_group

_DRAWN = (
    *("posterior", "prior", "posterior_predictive", "prior_predictive", "predictions", "observed_data"),
    *("log_likelihood", "conditional_log_likelihood", "log_prior"),
)


def gathered(data: xr.Dataset, groups: Sequence[str]) -> xr.Dataset:
    """Merge each group's variables, such as I[a] and I[b], into one variable I whose last axis is `group`.

    Where the groups' streams have different times, the merged variable has NaN for those that a group lacks.
    """
    names = dict.fromkeys(without_group(str(name)) for name in data.data_vars)
    for name in (name for name in names if all(in_group(name, group) in data for group in groups)):
        members = [in_group(name, group) for group in groups]
        times = [f"{member}_time" for member in members if f"{member}_time" in data.dims]
        parts = [
            data[member].rename({t: f"{name}_time" for t in times if t in data[member].dims})
            for member in members
        ]
        whole = xr.concat(parts, xr.DataArray(list(groups), dims="group"), join="outer")
        data = data.drop_vars([*members, *times]).assign({name: whole.transpose(..., "group")})
    return data


def by_group(fit: xr.DataTree, groups: Sequence[str]) -> xr.DataTree:
    """A fit whose draws and observations have a `group` dimension, in place of a variable for each group."""
    parts = {
        name: gathered(node.to_dataset(), groups) if name in _DRAWN and groups else node.to_dataset()
        for name, node in fit.children.items()
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=fit.attrs), **parts}) if groups else fit


def spread(data: xr.Dataset) -> xr.Dataset:
    """A Dataset with a variable for each group. This undoes `gathered`."""
    for name in (str(name) for name, values in data.data_vars.items() if "group" in values.dims):
        for group in map(str, data["group"].values):
            member, own, time = in_group(name, group), data[name].sel(group=group, drop=True), f"{name}_time"
            if time in own.dims:
                kept = np.flatnonzero(own.notnull().any([dim for dim in own.dims if dim != time]))
                own = own.isel({time: kept}).rename({time: f"{member}_time"})
            data = data.assign({member: own})
    return data.drop_dims("group", errors="ignore")


def flattened(fit: xr.DataTree) -> xr.DataTree:
    """A fit with a variable for each group, such as I[a] and I[b]. This undoes `by_group`."""
    parts = {name: spread(node.to_dataset()) for name, node in fit.children.items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=fit.attrs), **parts})
