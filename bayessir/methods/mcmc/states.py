"""`draw_states`: the states and forecasts behind a trace of a model with `StateSpace` variables."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr

from bayessir.common.seeds import generator, whole_number
from bayessir.common.wording import FitWarning
from bayessir.data.schedule import LONGEST_FORECAST
from bayessir.methods.mcmc import internals
from bayessir.methods.mcmc.distribution import SeriesVariable, first_states
from bayessir.methods.mcmc.layout import Layout
from bayessir.methods.particles.filter_check import Suspect, gap_of
from kalman import outputs
from kalman.batch import Batch
from kalman.errors import InputError, expect
from kalman.gaussian import iterated, passes

# The filter is checked on this many series at most, evenly spread from the smallest to the largest.
_MOST_CHECKED = 6


def _arguments(variable: Any, model: pm.Model, posterior: xr.Dataset, forecast: int) -> list[np.ndarray]:
    """The values and inputs at each draw, and the reports as the filter sees them, run on by `forecast`."""
    layout, (values, u, added) = variable.owner.op.layout, internals.parameters_of(variable)
    needed = [own for own in model.free_RVs if internals.depends_on([values, u], own)]
    if missing := [own.name for own in needed if own.name not in posterior]:
        raise InputError(f"The trace has no draws of {missing[0]!r}. Give the trace of this very model.")
    own = model.rvs_to_values[variable] - added
    y = layout.aligned(own[..., None] if layout.flat else own).eval(mode=internals.UNCOMPILED)
    y = np.pad(
        np.where(np.isfinite(y), y, np.nan),
        [(0, 0)] * (y.ndim - 2) + [(0, forecast), (0, 0)],
        constant_values=np.nan,
    )
    evaluate = pytensor.function(needed, [values, u], mode=internals.UNCOMPILED, on_unused_input="ignore")
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    draws = [np.concatenate(posterior[own.name].transpose("chain", "draw", ...).values) for own in needed]
    rows = [evaluate(*(each[k] for each in draws)) for k in range(count)]
    inputs = [row[1] for row in rows[: count if internals.is_random(u) else 1]]
    return [np.array([row[0] for row in rows]), layout.run_on(np.array(inputs), y.shape[-2]), y]


def _start(layout: Layout, values: np.ndarray, batch: Batch) -> np.ndarray:
    """The filter's first carry for each row of values."""
    _, mean, cov = np.split(values, np.cumsum(layout.sizes())[:2], axis=1)
    states = len(layout.space.states)
    given = mean if layout.has_mean else None, cov.reshape(-1, states, states) if layout.has_cov else None
    return passes.starting_carry(layout.space, batch, *given)


def _paths(layout: Layout, values: np.ndarray, batch: Batch, rng: np.random.Generator) -> np.ndarray:
    if layout.has_mean or layout.has_cov:
        return passes.draw_smoothed(layout.space, batch, _start(layout, values, batch), len(values), rng)
    if len(batch.u) == 1:
        return iterated.draw_states(layout.space, batch, rng)
    return iterated.draw_states(layout.space, dataclasses.replace(batch, u=batch.u[:1]), rng, batch.u)


def _doubt(layout: Layout, values: np.ndarray, batch: Batch, rng: np.random.Generator) -> str:
    """A sentence if particles show that the filter's likelihood of one series is off."""

    def starts(row: int, count: int) -> np.ndarray:
        return first_states(layout, np.repeat(values[[row]], count, axis=0), rng)

    own = (_start(layout, values, batch), starts) if layout.has_mean or layout.has_cov else ()
    gap = gap_of(
        Suspect(layout.space, layout.model, batch, *own), rng.permutation(len(values)), lambda _: rng
    )
    return str(gap) if gap.refutes else ""


def _of_variable(
    variable: Any, model: pm.Model, posterior: xr.Dataset, forecast: int, rng: np.random.Generator
) -> xr.Dataset:
    layout, space = variable.owner.op.layout, variable.owner.op.layout.space
    values, u, y = _arguments(variable, model, posterior, forecast)
    series, time = y.shape[:-2], np.arange(y.shape[-2]) - layout.lead
    added: Any = 0
    if layout.series is not None:
        schedule = layout.schedule(forecast)
        time, u = (
            schedule.time,
            schedule.inputs(layout.model).reshape(1, *[1] * len(series), len(schedule.time), -1),
        )
        y = schedule.aligned(layout.model).reshape(*series, len(time), -1)
        added = schedule.added()
    values = np.broadcast_to(values, (len(values), *series, values.shape[-1]))
    u = np.broadcast_to(u, (len(u), *series, *u.shape[-2:]))
    order = np.argsort(np.nansum(y, axis=(-2, -1)).ravel())
    checked = order[np.linspace(0, len(order) - 1, _MOST_CHECKED).astype(int)]
    names = [*space.trace.derived, *(layout.model.stream_names if layout.model else _stream_names(variable))]
    drawn, doubts = np.empty((len(values), *series, len(time), len(names))), {}
    for position, place in enumerate(np.ndindex(*series)):
        own = values[:, *place]
        batch = Batch(y[place][None], own[:, : len(space.parameters)], u[:, *place])
        x = _paths(layout, own, batch, rng)
        reports = outputs.observe(space, x, batch.theta, batch.u, rng, capped=True)
        reports = dataclasses.replace(layout, lead=0).as_reports(reports) + added
        drawn[:, *place] = np.concatenate([outputs.derived(space, x, batch.theta, batch.u), reports], axis=-1)
        if position in checked and (doubt := _doubt(layout, own, batch, rng)):
            doubts[place] = doubt
    for place, doubt in list(doubts.items())[:1]:
        which = f" in {len(doubts)} of the {len(set(checked))} series checked, such as {list(place)}" * bool(
            place
        )
        warnings.warn(
            f"The Kalman filter is a poor stand-in for the likelihood of {variable.name!r}{which}: "
            f"{doubt}. The trace may be off. For one series, compare it with nuts or pmmh in bayessir.fit.",
            FitWarning,
            stacklevel=3,
        )
    named = list(model.named_vars_to_dims.get(variable.name, ())) + [None] * (len(series) + 1)
    axes = [
        dim or _axis_name(k, length, len(series), model, posterior)
        for k, (dim, length) in enumerate(zip(named, series, strict=False))
    ]
    coords = {dim: list(model.coords[dim]) for dim in axes if model.coords.get(dim) is not None}
    if layout.series is None and (labels := model.coords.get(named[len(series)])) is not None:
        time = _continued(labels, time)
    drawn = drawn.reshape(posterior.sizes["chain"], -1, *drawn.shape[1:])
    variables = {name: (("chain", "draw", *axes, "time"), drawn[..., k]) for k, name in enumerate(names)}
    return xr.Dataset(
        variables, coords | {"time": time, "chain": posterior["chain"], "draw": posterior["draw"]}
    )


def _stream_names(variable: Any) -> list[str]:
    name, streams = variable.name.rpartition("::")[2], variable.owner.op.layout.space.streams
    return [name] if streams == 1 else [f"{name}_{k}" for k in range(streams)]


def _axis_name(position: int, length: int, axes: int, model: pm.Model, posterior: xr.Dataset) -> str:
    """Without `dims`, the series take the name of the parameters' one dimension of their length."""
    alike = [dim for dim in model.coords if posterior.sizes.get(dim) == length]
    return alike[0] if len(alike) == axes == 1 else "series" if axes == 1 else f"series_{position}"


def _continued(labels: Any, positions: np.ndarray) -> np.ndarray:
    """The time dimension's own labels at these positions, if they are evenly spaced and so can be run on."""
    known = pd.Index(labels).to_numpy()
    if known.dtype.kind not in "Miuf" or len(known) < 2 or len(np.unique(np.diff(known))) > 1:
        return positions
    return known[0] + (known[1] - known[0]) * positions


def draw_states(
    trace: xr.DataTree | xr.Dataset | Mapping[str, xr.Dataset],
    pymc_model: pm.Model | None = None,
    forecast: int = 0,
    *,
    seed: int = 0,
) -> xr.Dataset:
    """Draw the states of each observed `StateSpace`, given its reports and each draw of a trace.

    Particles check the filter's likelihood on some of the series, as in the method `auto`, and a `FitWarning`
    says where it is a poor stand-in for the model's own.

    Parameters
    ----------
    trace : DataTree, InferenceData or Dataset
        What `pm.sample` returned, or its posterior.
    pymc_model : pm.Model, optional
        The model that was sampled, by default that of the `with` block.
    forecast : int
        The number of times to run on past the reports. An input keeps its last value if it has no more.
    seed : int
        The seed of the draws.

    Returns
    -------
    xarray.Dataset
        Each state, and a new draw of each stream's reports, as (chain, draw, ..., time). With several
        `StateSpace` variables, each name starts with its variable's, as in "ill::I".
    """
    model = pm.modelcontext(pymc_model)
    expect("pymc_model", model, pm.Model, "the pm.Model that was sampled")
    forecast, seed = (
        whole_number("forecast", forecast, 0, LONGEST_FORECAST),
        whole_number("The seed", seed, 0),
    )
    posterior = trace if isinstance(trace, xr.Dataset) else getattr(trace, "posterior", None)
    if posterior is None:
        raise InputError("That trace has no posterior. Give what pm.sample returned.")
    # In PyMC 5.27, a posterior predictive draw lists each observed variable once more.
    variables = [own for own in dict.fromkeys(model.observed_RVs) if isinstance(own.owner.op, SeriesVariable)]
    if not variables:
        raise InputError("The model has no observed bayessir.StateSpace, so it has no states to draw.")
    parts = [_of_variable(own, model, posterior, forecast, generator(seed, 0, own.name)) for own in variables]
    if len(parts) == 1:
        return parts[0]
    renamed = [
        part.rename({name: f"{own.name}::{name}" for name in part.data_vars if name != own.name})
        for own, part in zip(variables, parts, strict=True)
    ]
    return xr.merge(renamed, join="outer", compat="no_conflicts")
