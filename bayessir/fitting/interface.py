"""One series, one method."""

import dataclasses
import time
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayessir.common.arguments import Data, Time
from bayessir.common.seeds import whole_number
from bayessir.common.wording import FitWarning as FitWarning
from bayessir.data.grouping import by_group
from bayessir.data.schedule import LONGEST_FORECAST, schedule_of
from bayessir.fitting import defaults, results
from bayessir.fitting.printing import Fit
from bayessir.methods.protocol import Estimator, Problem, one_by_one
from bayessir.methods.registry import method_named
from bayessir.methods.screening.screen import screened
from bayessir.model.definition import Model, check_model
from bayessir.reading.series.interface import as_series
from bayessir.reading.series.silences import with_silences
from kalman.errors import InputError

if TYPE_CHECKING:
    import pymc


def problem_of(model: Model, data: Any, start: Any = None, forecast: int = 0, seed: int = 0) -> Problem:
    """Check a model and one series, and prepare them for an estimator. The arguments are those of `fit`.

    The data are put on a daily grid, and the model's default priors are scaled to them.
    """
    check_model(model)
    model = model.for_fitting()
    forecast = whole_number("forecast", forecast, 0, LONGEST_FORECAST)
    seed = whole_number("The seed", seed, 0)
    schedule = schedule_of(model, as_series(data, model), start, forecast)
    if len(schedule.observed) > 1:
        raise InputError("The data hold several replicates. Choose one, as in truth.sel(replicate=0).")
    defaults.check_counts(model, schedule)
    if (~np.isnan(schedule.aligned(model))).any(axis=2).sum() < 2:
        raise InputError("The data have observations at only one time. A fit needs two or more.")
    return Problem(schedule.summed(defaults.scaled_to(model, schedule)), schedule, seed, with_paths=True)


def with_silences_found(problem: Problem) -> Problem:
    """A simulated series as the reader would give it, if its model allows for faults in the reports."""
    model, schedule = problem.model, problem.schedule
    new = [stream.name for stream in model.streams if stream.new and stream.outliers]
    read = with_silences(schedule.to_dataset(model.stream_names), new, None)
    period = read["period"].where(read["observed"].notnull(), schedule.period).values
    schedule = dataclasses.replace(schedule, observed=read["observed"].values[None], period=period)
    return dataclasses.replace(problem, model=schedule.summed(model), schedule=schedule)


def as_in_fit(estimator: Estimator) -> Estimator:
    """For a study: the estimator with the same defences against faulty reports as it has in `fit`."""
    return one_by_one(lambda problem: estimator(screened(with_silences_found(problem))))


def solve(problem: Problem, method: str) -> xr.DataTree:
    """Screen a problem, fit it by the named method, and return the result in ArviZ's layout."""
    chosen = method_named(method)
    chosen.check(method, problem.options)
    estimator, began = chosen.load(), time.perf_counter()
    problem = screened(problem)
    estimate = estimator(problem)
    if estimate.gross is None and (paths := estimate.paths):
        estimate = dataclasses.replace(estimate, gross=problem.gross(paths.x[0], paths.theta[0]))
    return results.tree(problem, method, estimate, time.perf_counter() - began)


def fit(
    model: Model,
    data: Data,
    method: str = "kalman-ml",
    *,
    start: Time | None = None,
    forecast: int = 0,
    seed: int = 0,
    **options: ArrayLike | Mapping[str, float] | None,
) -> xr.DataTree:
    """Fit a model to one outbreak, estimating its states and each parameter that has a prior.

    Parameters
    ----------
    model
        A `Model`.
    data
        What `read` or `simulate` returns; a path, DataFrame, Series or Dataset with a column for each stream;
        or daily values (time,) or (time, stream), NaN where missing. It is never changed. With groups, a
        table has a column for each, or one like "incidence[young]" for each kind and group.
    method
        A name such as "kalman-ml", "auto" or "nuts". The command `bayessir list` shows them all.
    start
        The date or day number of the initial state, by default that of the first observation.
    forecast
        The number of days to run on past the last observation.
    seed
        A whole number, from which all random draws follow.
    **options
        The method's own, such as `draws`.

    Returns
    -------
    xarray.DataTree
        A DataTree in ArviZ's layout, which prints as a short summary. Sizes are in people, times in days and
        rates per day. If the method gives draws, it has these groups:

        - `posterior`: each parameter as (chain, draw), and each state as (chain, draw, time). `prior` has the
          former.
        - `posterior_predictive`, `prior_predictive`, `observed_data`: each stream's reports, on its own
          STREAM_time.
        - `predictions`: the same for future reports, if forecasting.
        - `log_prior`, `log_likelihood`: the log density of each parameter, and that of each report given the
          parameters and the other reports. `one_step_log_likelihood` is given the earlier reports instead,
          and `conditional_log_likelihood` is given the states.
        - `sample_stats`, `jumps`: an MCMC sampler's statistics, and a walk's abrupt changes, where there are
          such.

        Every fit has the group `estimate`, with means, covariances and diagnostics. attrs["status"] is "ok",
        or names the failure. attrs["warnings"] says what was doubted, a line each. A failure or a doubt also
        raises a `FitWarning`.

    Examples
    --------
    This fits a simulated outbreak whose true beta is 0.4:

    >>> import bayessir
    >>> model = bayessir.sir(100_000, noise="none", beta=0.4, gamma=0.2, i0=50, dispersion=0.01)
    >>> outbreak = bayessir.simulate(model, days=40)
    >>> result = bayessir.fit(model.with_parameters(beta="LogNormal(mu=-1, sigma=0.5)"), outbreak)
    >>> result.attrs["status"], round(result["posterior"]["beta"].median().item(), 1)
    ('ok', 0.4)
    >>> result["posterior"]["I"].dims
    ('chain', 'draw', 'time')
    """
    problem = problem_of(model, data, start, forecast, seed).with_options(options)
    tree = solve(problem, method)
    if tree.attrs["status"] != "ok":
        warnings.warn(results.explain(method, tree.attrs["status"]), FitWarning, stacklevel=2)
    for line in [*tree.attrs.get("misfit", "").splitlines(), *tree.attrs["warnings"].splitlines()]:
        warnings.warn(line, FitWarning, stacklevel=2)
    return Fit.of(by_group(tree, model.groups))


def to_pymc(model: Model, data: Data, *, start: Time | None = None, build: str = "plain") -> "pymc.Model":
    """Write a model and its data as a PyMC model, to sample or to extend.

    Parameters
    ----------
    model, data, start
        As for `fit`.
    build
        "plain" is the readable one, to extend. It has the priors, the standard normal `process_noise`, a scan
        that gives `states` (time, state), and the likelihood. "guided" has the same posterior and samples far
        faster. "marginal" integrates the states out with the Kalman filter.

    Returns
    -------
    pymc.Model
        A `pm.Model` with a variable named for each estimated parameter, in people and days.
    """
    from bayessir.methods.mcmc.methods import build_model

    return build_model(screened(problem_of(model, data, start)), build)
