"""A fit's draws, as its assessments take them."""

import xarray as xr

from bayessir.data.grouping import flattened
from bayessir.fitting.densities import INTEGRATED
from kalman.errors import InputError


def check_fit(fit: object, what: str = "fit") -> None:
    """Raise InputError, naming the argument `what`, unless `fit` is a result of `bayessir.fit`."""
    if not (isinstance(fit, xr.DataTree) and "method" in fit.attrs and "constant_data" in fit.children):
        raise InputError(
            f"`{what}` is a {type(fit).__name__} that is no fit. Give what bayessir.fit returns."
        )


def is_marginal(fit: xr.DataTree) -> bool:
    """Whether `log_likelihood` has the states integrated out. In early stored fits it is given them."""
    return "log_likelihood" in fit.children and fit["log_likelihood"].attrs.get("states") == INTEGRATED


def parameters_only(fit: xr.DataTree) -> xr.DataTree:
    """Cut a fit down to its parameters, for ArviZ's plots and summaries.

    ArviZ would give each state on each day a row or a panel. On the result, `plot_prior_posterior`,
    `plot_trace`, `summary` and the like need no `var_names`.

    Parameters
    ----------
    fit
        A result of `fit` that has draws of the parameters.

    Returns
    -------
    xarray.DataTree
        A new DataTree whose `posterior` and `prior` have only variables of (chain, draw), in the parameters'
        own units. A parameter that each group has for itself becomes one variable for each, such as
        i0[young].
    """
    check_fit(fit)
    if "posterior" not in fit.children or all("time" in v.dims for v in fit["posterior"].data_vars.values()):
        raise InputError(f"{fit.attrs['method']} gave no draws of parameters. Fit by kalman-ml or nuts.")
    groups = {name: node.to_dataset() for name, node in flattened(fit).children.items()}
    groups["posterior"] = groups["posterior"].drop_dims("time", errors="ignore")
    if "prior" in groups:
        groups["prior"] = groups["prior"][list(groups["posterior"])]
    # A large model has densities for some of its draws only, and ArviZ pairs draws by their position.
    for name in {"posterior", "log_prior", "sample_stats"} & set(groups) if is_marginal(fit) else ():
        groups[name] = groups[name].sel(draw=groups["log_likelihood"]["draw"])
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=fit.attrs), **groups})
