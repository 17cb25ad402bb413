"""The profile likelihood of one parameter, as a Dataset."""

import warnings

import xarray as xr

from bayessir.common import storage
from bayessir.common.arguments import Data, Time
from bayessir.fitting.interface import FitWarning, problem_of
from bayessir.fitting.results import explain
from bayessir.methods.particles.filter_check import moves_whole_people
from bayessir.methods.particles.profiles import ByFilter, ByParticles, profile_of
from bayessir.methods.screening.screen import screened
from bayessir.model.definition import Model
from kalman.errors import InputError, expect, unknown

# A method of `fit` stands for the likelihood that it uses.
_SEARCHES: dict[str, type[ByFilter | ByParticles]] = {
    **dict.fromkeys(["kalman-ml", "kalman-smc"], ByFilter),
    **dict.fromkeys(["particle", "if2", "pmmh"], ByParticles),
}
_ENDS = ("lower", "upper")


def _estimated(model: Model, name: str) -> str:
    expect("parameter", name, str, 'the name of one parameter, such as "beta"')
    meant = model.parameters_called(name)
    if len(meant) != 1:
        raise unknown("parameter", name, meant or model.priors)
    if meant[0] not in model.priors:
        raise InputError(f"{meant[0]} is fixed, so it has no profile. Give it a prior, which sets its range.")
    return meant[0]


def profile(
    model: Model,
    data: Data,
    parameter: str,
    *,
    start: Time | None = None,
    method: str = "auto",
    seed: int = 0,
    particles: int | None = None,
) -> xr.Dataset:
    """Compute the profile likelihood of one parameter, and its 95% interval.

    The profile is the log-likelihood at each value of the parameter, maximised over the other estimated ones.

    Parameters
    ----------
    model, data, start, seed
        As for `fit`. The priors only say which parameters are estimated, and within what range.
    parameter
        The name of a parameter that has a prior.
    method
        "kalman-ml" for the Kalman filter's likelihood, or "particle" for that of the exact transition. "auto"
        takes particles where the flows move whole people, or if `particles` is given.
    particles
        The number in each run of the particle filter. By default they are added until it is precise enough.

    Returns
    -------
    xarray.Dataset
        A Dataset with a dimension named for the parameter, in its own units. Along that are the
        `log_likelihood`, its Monte Carlo standard error `mcse`, the `smoothed` curve, and the `best` value of
        each estimated parameter. `estimate` is the value at the curve's highest point. `interval` has the two
        ends of the 95% interval, widened for the Monte Carlo error. `open_ended` marks an end that is only
        the end of the parameter's range. Such an end, or a status other than "ok", raises a `FitWarning`,
        whose text attrs["warnings"] keeps.

    Examples
    --------
    This profiles beta in a simulated outbreak where it is 0.4:

    >>> import bayessir
    >>> model = bayessir.sir(100_000, noise="none", beta=0.4, gamma=0.2, i0=50, dispersion=0.01)
    >>> outbreak = bayessir.simulate(model, days=40)
    >>> unknown = model.with_parameters(beta="LogNormal(mu=-1, sigma=0.5)")
    >>> curve = bayessir.profile(unknown, outbreak, "beta")
    >>> round(curve["estimate"].item(), 1), curve["log_likelihood"].dims
    (0.4, ('beta',))
    """
    problem = problem_of(model, data, start, 0, seed)
    name = _estimated(problem.model, parameter)
    expect("method", method, str, 'one name, such as "kalman-ml"')
    if method == "auto":
        method = "particle" if moves_whole_people(problem) or particles is not None else "kalman-ml"
    if method not in _SEARCHES:
        raise unknown("method of a profile", method, ["auto", *_SEARCHES])
    if particles is not None and _SEARCHES[method] is ByFilter:
        raise InputError(
            f'The profile by {method} uses no particles. Leave them out, or say method="particle".'
        )
    options = {} if particles is None else {"particles": particles}
    search = _SEARCHES[method](screened(problem.with_options(options)))
    names = search.parameters.names
    found = profile_of(search, k := names.index(name))
    if found is None:
        raise InputError(
            f"No values of the parameters gave a finite likelihood by {method}. Check the population, the "
            "priors and the start."
        )
    doubts = [] if found.status == "ok" else [explain("this profile", found.status)]
    doubts += [
        f"The interval of {name} reaches the end of its range, {value:g}: the data give it no {end} limit."
        for end, value, reached in zip(_ENDS, found.interval, found.open_ended, strict=True)
        if reached and found.status == "ok"
    ]
    for line in doubts:
        warnings.warn(line, FitWarning, stacklevel=2)
    variables = {
        "log_likelihood": (name, found.log_likelihood),
        "mcse": (name, found.mcse),
        "smoothed": (name, found.smoothed),
        "best": ((name, "parameter"), found.values),
        "estimate": found.values[found.smoothed.argmax(), k],
        "interval": ("interval_end", found.interval),
        "open_ended": ("interval_end", found.open_ended),
    }
    attrs = {"profiled": name, "method": method, "status": found.status, "warnings": "\n".join(doubts)}
    coords = {name: found.values[:, k], "parameter": names, "interval_end": list(_ENDS)}
    return xr.Dataset(variables, coords, storage.provenance(seed, {"options": options}) | attrs)
