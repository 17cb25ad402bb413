"""`scenarios`: from a fit and some factors to each scenario's draws."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common import storage
from bayessir.common.arguments import Time
from bayessir.common.days import as_days, day_number, show
from bayessir.common.seeds import generator, whole_number
from bayessir.common.wording import FitWarning, either, option
from bayessir.data.grouping import gathered
from bayessir.data.schedule import LONGEST_FORECAST, Schedule, apply_lags
from bayessir.fitting.results import explain, stored_model
from bayessir.fitting.scenarios.factors import Factor, daily_factors, with_group_factors
from bayessir.fitting.scenarios.replay import Baseline, coupled, noise_of
from bayessir.methods.registry import METHODS
from bayessir.model.definition import Model
from bayessir.model.jumps import with_random_jumps
from bayessir.model.lowering import inputs_ahead
from kalman import outputs
from kalman.errors import InputError, expect
from kalman.gaussian.iterated import run_on

BASELINE = "baseline"
_DRAWS, _USUAL_DAYS = 1000, 28


def _check(fit: Any) -> None:
    if not (isinstance(fit, xr.DataTree) and "method" in fit.attrs):
        raise InputError("Give a result of bayessir.fit.")
    method, status = fit.attrs["method"], fit.attrs["status"]
    if status != "ok":
        raise InputError(f"A fit that failed gives no scenario. {explain(method, status)}")
    if "latent" not in fit.children:
        another = either("--methods auto", 'method="auto"')
        raise InputError(
            f"A scenario runs on a fit's draws, and {method} gives none. Fit again with {another}."
        )


def _rests_on(fit: xr.DataTree, model: Model) -> list[str]:
    """The fit's doubts, and those that a scenario adds."""
    lines = [line for name in ("misfit", "warnings") for line in fit.attrs.get(name, "").splitlines()]
    if "N" not in model.parameters:
        lines.append(
            "The fit has no population, so no scenario runs out of people, and one that grows does so "
            f"without end. For a peak, fit again with {option('population')}."
        )
    return lines


def _baseline(
    fit: xr.DataTree, model: Model, schedule: Schedule, first: int, rng: np.random.Generator
) -> Baseline:
    """The stored draws from the position `first`, each run on several times from the last report."""
    space, latent, origin = model.state_space, fit["latent"].to_dataset(), schedule.last_day
    if not (
        set(space.states) == set(latent["component"].values)
        and set(space.parameters) == set(latent["parameter"].values)
    ):
        raise InputError("That model is not the one that was fitted. Give the model that `fit` was given.")
    theta = latent["theta"].sel(parameter=list(space.parameters)).values
    past = latent["x"].sel(component=list(space.states)).values[:, first : origin + 1]
    rows, known = np.arange(_DRAWS) % len(theta), past.shape[1] - 1
    x, theta, u = past[rows], theta[rows], np.repeat(schedule.inputs(model)[:, first:], _DRAWS, axis=0)
    if ahead := u.shape[1] - known - 1:
        u[:, known:] = with_random_jumps(model, u[:1, known:], theta, rng)
        noise = (
            rng.standard_normal((_DRAWS, ahead, space.noises)) * METHODS[fit.attrs["method"]].process_noise
        )
        x = np.concatenate([x[:, :-1], run_on(space, x[:, -1], theta, noise, u[:, known:-1])], axis=1)
    if "reversion" in space.parameters and model.walks:
        # The pull is part of the walk's course, which a scenario takes from the baseline.
        theta[:, space.index(["reversion"])] = 0
    with np.errstate(all="ignore"):
        return Baseline(model, x, theta, noise_of(space, x, theta, u), u)


def _each_day(function: Any, model: Model, x: np.ndarray, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A function of `kalman.outputs`, where the parameters (draw, day, parameter) change by the day."""
    changes = np.flatnonzero((theta[:, 1:] != theta[:, :-1]).any(axis=(0, 2))) + 1
    spans = map(slice, [0, *changes], [*changes, None])
    return np.concatenate(
        [function(model.state_space, x[:, own], theta[:, own][:, 0], u[:, own]) for own in spans], axis=1
    )


def scenarios(
    fit: xr.DataTree,
    changes: Mapping[str, Mapping[str, Factor]],
    *,
    start: Time | None = None,
    days: int | None = None,
    model: Model | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Run a fitted outbreak again with some of its parameters multiplied, beside the unchanged baseline.

    Every scenario has the baseline's own draws of the parameters, the states and the noise. So the difference
    between two, draw by draw, gives the cases averted with their uncertainty. The size of a factor is your
    assumption, and adds none. The fit's doubts are raised again as a `FitWarning`.

    Parameters
    ----------
    fit : DataTree
        A good fit with draws, from `fit` or from a stored file.
    changes : dict
        {scenario's name: {parameter: factor}}. A factor is a number; or a list with one for each day from
        `start`; or a Series or a dict by date. It is 1 on any other day. With groups it may be {group:
        factor}.
    start : date or day number, optional
        The first day on which the factors hold, by default the day after the last report. It may be earlier.
    days : int, optional
        The number of days from `start`. By default they end 28 days after the last report, or after `start`.
    model : Model, optional
        The fitted model, if it has parts of your own, which a fit does not store.
    seed : int
        The seed of the draws.

    Returns
    -------
    xarray.Dataset
        Each stream's reports and each state, as (scenario, draw, time), with the scenario "baseline" first.
        In the past, the baseline's reports are the data. A day on which no report is due has NaN.

    Examples
    --------
    >>> import bayessir
    >>> model = bayessir.sir(100_000, observe="incidence", noise="none", gamma=0.2, fraction=0.5, delay=2)
    >>> outbreak = bayessir.simulate(model.with_parameters(beta=0.35, i0=50, dispersion=0.01), days=30)
    >>> found = bayessir.scenarios(bayessir.fit(model, outbreak), {"masks": {"beta": 0.7}}, days=28)
    >>> totals = found["incidence"].sum("time")
    >>> averted = totals.sel(scenario="baseline") - totals.sel(scenario="masks")
    >>> averted.dims, bool(averted.quantile(0.025) > 5000)
    (('draw',), True)
    """
    _check(fit)
    expect("changes", changes, Mapping, '{name: {parameter: factor}}, such as {"masks": {"beta": 0.7}}')
    if BASELINE in changes:
        raise InputError(f"{BASELINE!r} is the name of the fit unchanged. Give your scenario another.")
    schedule = Schedule.stored(fit["constant_data"].to_dataset())
    opening, origin = int(as_days(schedule.time)[0]), schedule.last_day
    begin = origin + 1 if start is None else day_number(start, schedule.dated, "the start") - opening
    if begin < 1:
        raise InputError(
            f"The start is {start}. Give one after the fit's first day, {show(opening, schedule.dated)}."
        )
    end = max(origin + 1, begin) + _USUAL_DAYS if days is None else begin + whole_number("days", days, 1)
    if end > origin + 1 + LONGEST_FORECAST:
        raise InputError(
            f"A scenario may end {LONGEST_FORECAST} days after the last report at most. Shorten it."
        )
    schedule = schedule.extended(end)
    fitted, length = schedule.summed(stored_model(fit, model)), len(schedule.time)
    by_name: dict[str, dict[str, np.ndarray]] = {BASELINE: {}}
    by_name |= {
        str(name): daily_factors(fitted, own, opening + np.arange(begin, length), schedule.dated)
        for name, own in changes.items()
    }
    of_groups = [name for own in by_name.values() for name in own if name not in fitted.parameters]
    model = with_group_factors(fitted, of_groups)
    schedule = dataclasses.replace(
        schedule, known={**schedule.known, **dict.fromkeys(of_groups, np.ones(length))}
    )
    first = max(min(begin - 1 - max(stream.lag for stream in model.streams), origin), 0)
    rng = generator(whole_number("The seed", seed, 0), 0, "scenarios")
    usual = _baseline(fit, model, schedule, first, rng)
    with np.errstate(all="ignore"):
        drawn = _drawn(usual, schedule, first, begin, by_name, rng)[:, :, begin - first : end - first]
    # R(t) and a walk are those of the whole, which a factor for one group leaves undefined.
    hidden = ["R_t", *(walk.state for walk in model.walks)] if of_groups else []
    named = enumerate([*model.stream_names, *model.state_names])
    variables = {
        name: (("scenario", "draw", "time"), drawn[..., k]) for k, name in named if name not in hidden
    }
    coords = {"scenario": list(by_name), "draw": np.arange(_DRAWS), "time": schedule.time[begin:end]}
    for line in (doubts := _rests_on(fit, model)):
        warnings.warn(line, FitWarning, stacklevel=2)
    attrs = storage.provenance(seed, {"streams": model.stream_names}) | {"warnings": "\n".join(doubts)}
    found = xr.Dataset(variables, coords, attrs)
    return gathered(found, model.groups) if model.groups else found


def _drawn(
    usual: Baseline,
    schedule: Schedule,
    first: int,
    begin: int,
    by_name: Mapping[str, Mapping[str, np.ndarray]],
    rng: np.random.Generator,
) -> np.ndarray:
    """(scenario, draw, day, stream and then state), from the day at the position `first`."""
    model, space = usual.model, usual.model.state_space
    observed = schedule.aligned(model)[0, first:]
    reports = outputs.observe(space, usual.x, usual.theta, usual.u, rng, capped=True)
    reports = np.where(np.isnan(observed), reports, observed)
    expected = outputs.arguments(space, usual.x, usual.theta, usual.u, capped=True)
    added = schedule.added()[first:]
    ends, parts = np.cumsum([len(family.arguments()) for family in space.trace.families])[:-1], []
    for own in by_name.values():
        factors, u = np.ones((usual.x.shape[1], len(space.parameters))), usual.u.copy()
        for name, daily in own.items():
            if name in space.parameters:
                factors[begin - first :, space.index([name])[0]] = daily
            else:
                u[
                    :, begin - first - 1 : -1, list(space.inputs).index(inputs_ahead(model).get(name, name))
                ] = daily
        x, theta = usual.rerun(factors, u)
        arguments = _each_day(functools.partial(outputs.arguments, capped=True), model, x, theta, u)
        by_stream = (np.split(np.moveaxis(each, -1, 0), ends) for each in (expected, arguments))
        each = zip(space.trace.families, np.moveaxis(reports, -1, 0), *by_stream, strict=True)
        y = apply_lags(model, np.stack([coupled(f, y, a, b, rng) for f, y, a, b in each], axis=-1), 1)
        parts.append(np.concatenate([y + added, _each_day(outputs.derived, model, x, theta, u)], axis=-1))
    return np.array(parts)
