"""Forecasts from weekly origins, each made from the past alone."""

import dataclasses
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from tqdm import tqdm

import bayessir
from bayessir.common import Data, Time, as_days, days_of, is_dated, times_of, weekday_of, whole_number
from bayessir.data import HUB_QUANTILES, flattened
from bayessir.fitting import growth, problem_of
from bayessir.forecasting import METHOD, REPRODUCTION, Choices, forecast_stream, latest_day
from bayessir.methods import method_named
from bayessir.model import DAYS_OF_WEEK, Model, check_model
from bayessir.reading import WHOLE, Locations, Source, as_reported, as_series, with_silences
from comparisons.running import spreading
from comparisons.scoring import scores
from comparisons.scoring.forecasts import BASELINE, BASELINES
from kalman.errors import InputError

_FIRST_ORIGIN = 28  # days of data
_FEWEST_WEEKS = 3
_REPRODUCTION = ["R_t", "R_t_lower", "R_t_upper"]


@dataclass
class _Made:
    """What one method made at one origin.

    quantiles: by (location, stream, horizon).
    outcomes: the status and the seconds, by location.
    reproduction: by (location, stream), R(t)'s median and 95% interval, a row for each day up to the origin.
    """

    quantiles: dict[tuple[str, str, int], np.ndarray] = dataclasses.field(default_factory=dict)
    outcomes: dict[str, tuple[str, float]] = dataclasses.field(default_factory=dict)
    reproduction: dict[tuple[str, str], pd.DataFrame] = dataclasses.field(default_factory=dict)


def _weekly(values: np.ndarray, days: np.ndarray, periods: np.ndarray, end: int, new: bool) -> np.ndarray:
    """The week that ends on the day `end` of values (..., time): new counts in total, or the last level.

    It is NaN unless the reports cover exactly those seven days.
    """
    total, covered = np.zeros(values.shape[:-1]), 0
    while covered < 7:
        row = min(int(np.searchsorted(days, end - covered)), len(days) - 1)
        if days[row] != end - covered:
            break
        total, covered = total + values[..., row], covered + (periods[row] if new else 7)
    return total if covered == 7 else total * np.nan


def _weeks(series: xr.Dataset, stream: str, ends: Sequence[int], new: bool) -> np.ndarray:
    """As they were reported."""
    own = as_reported(series).sel(stream=stream)
    rows = (own["observed"].values, days_of(own), own["period"].values)
    return np.array([_weekly(*rows, end, new) for end in ends])


def _reproduction_of(fit: xr.DataTree) -> pd.DataFrame | None:
    """The median and the 95% interval of a fit's R(t) by day, if it gives one."""
    estimate = fit["estimate"].to_dataset()
    if (draws := growth(fit).get("R_t")) is not None:
        levels = np.quantile(draws.values, [0.5, 0.025, 0.975], axis=(0, 1))
    elif "R_t" in estimate.coords.get("state", ()):
        levels = np.array(
            [scores.median(estimate, "state", "R_t"), *scores.interval(estimate, "state", "R_t", 0.95)]
        )
    else:
        return None
    return pd.DataFrame(levels.T, days_of(estimate), _REPRODUCTION)


@dataclass(frozen=True)
class Plan:
    """What a backtest forecasts from each origin, and by which methods.

    `new` says of each stream whether it counts new events. `models` has each location's model, which every
    method but "forecast" fits.
    """

    methods: Sequence[str]
    new: Mapping[str, bool]
    models: Mapping[str, Model]
    populations: Mapping[str, float]
    choices: Choices
    weeks: int
    start: Any = None

    def _fitted(self, method: str, name: str, past: xr.Dataset, origin: int, made: _Made) -> str:
        """Add one location's fit to what was `made`, and return its status."""
        last = days_of(past)[as_reported(past)["observed"].notnull().any("stream").values].max()
        options = {
            "forecast": int(origin - last) + 7 * self.weeks,
            "start": self.start,
            "seed": self.choices.seed,
        }
        with warnings.catch_warnings(action="ignore", category=bayessir.FitWarning):
            fit = flattened(bayessir.fit(self.models[name], past, method, **options))
        data = fit["constant_data"].to_dataset()
        if fit.attrs["status"] == "ok" and (course := _reproduction_of(fit)) is not None:
            course = course.loc[: origin - ("too_few" in fit.attrs)]
            made.reproduction |= {(name, stream): course for stream in self.new}
        for stream, new in self.new.items() if "predictions" in fit.children else []:
            draws = np.concatenate(
                fit["predictions"][stream].reindex({f"{stream}_time": data["time"].values}).values
            )
            for horizon in range(1, self.weeks + 1):
                totals = _weekly(
                    draws, days_of(data), data["period"].sel(stream=stream).values, origin + 7 * horizon, new
                )
                if np.isfinite(totals).mean() > 0.99:
                    made.quantiles[name, stream, horizon] = np.nanquantile(totals, HUB_QUANTILES)
        return fit.attrs["status"]

    def _each_alone(self, method: str, past: Locations, origin: int) -> _Made:
        made = _Made()
        for name, series in past.series.items():
            began, status = time.perf_counter(), "error"
            try:
                status = self._fitted(method, name, series, origin, made)
            except InputError:
                if name == WHOLE:
                    raise
            made.outcomes[name] = (status, time.perf_counter() - began)
        return made

    def _together(self, past: Locations, origin: int) -> _Made:
        dated, began = is_dated(next(iter(past.series.values()))["time"]), time.perf_counter()
        made = _Made()
        week_ending = DAYS_OF_WEEK[weekday_of(origin, dated)]
        choices = dataclasses.replace(self.choices, days=7 * self.weeks, week_ending=week_ending)
        for stream in self.new:
            try:
                forecast = forecast_stream(past, stream, self.populations, choices)
            except InputError:  # this origin's data allow none, and it is scored as "no-forecast"
                continue
            for name, own in forecast.outlooks.items():
                days = forecast.setup.origin - np.arange(forecast.setup.kept)[::-1]
                course = pd.DataFrame(own.reproduction.T, days, list(REPRODUCTION))
                made.reproduction[name, stream] = course[_REPRODUCTION]
                made.quantiles |= {
                    (name, stream, (day - origin) // 7): own.quantiles[:, k] for k, day in enumerate(own.days)
                }
        made.outcomes = dict.fromkeys(past.series, ("ok", (time.perf_counter() - began) / len(past.series)))
        return made

    def rows(
        self, job: tuple[int, Locations, Mapping[tuple[str, str], np.ndarray]]
    ) -> tuple[list[list[Any]], dict[tuple[str, str, str], pd.Series]]:
        """The table's rows for one job: an origin, the data as they stood, and the later weeks' totals.

        With them comes the median R(t) by day, for each (location, method, stream).
        """
        origin, past, truth = job
        made: dict[str, _Made] = {
            method: _Made(outcomes=dict.fromkeys(past.series, ("ok", 0.0))) for method in BASELINES
        }
        for (name, stream), later in truth.items():
            if name in past.series:
                ends = range(origin - 7 * ((origin - days_of(past.series[name])[0]) // 7), origin + 1, 7)
                known = _weeks(past.series[name], stream, ends, self.new[stream])
                if np.isfinite(np.diff(known)).sum() >= _FEWEST_WEEKS - 1 and np.isfinite(known[-1]):
                    for method, baseline in BASELINES.items():
                        horizons = np.flatnonzero(np.isfinite(later)) + 1
                        made[method].quantiles.update(
                            {(name, stream, h): baseline(known, h) for h in horizons.tolist()}
                        )
        for method in self.methods if (flat := made[BASELINE].quantiles) else []:
            made[method] = (
                self._together(past, origin) if method == METHOD else self._each_alone(method, past, origin)
            )
        rows, courses = [], {}
        for method, own in made.items():
            for key in flat:
                (name, stream, horizon), (status, seconds) = key, own.outcomes[key[0]]
                status = status if key in own.quantiles or status != "ok" else "no-forecast"
                head = [
                    name,
                    method,
                    stream,
                    origin,
                    horizon,
                    truth[name, stream][horizon - 1],
                    status,
                    seconds,
                ]
                course = own.reproduction.get(
                    (name, stream), pd.DataFrame(columns=_REPRODUCTION, dtype=float)
                )
                rows.append([*head, *own.quantiles.get(key, flat[key]), *course.reindex([origin]).iloc[0]])
                courses[name, method, stream] = course["R_t"].dropna()
        return rows, courses


def _cut(series: xr.Dataset, origin: int, new: list[str]) -> xr.Dataset:
    """Each forecast finds the days without a report from its own past."""
    past = as_reported(series).isel(time=days_of(series) <= origin)
    return with_silences(past, new, past.attrs.get("zeros"))


def _past(final: Locations, source: Source | None, origin: int, new: list[str]) -> Locations | None:
    """With versions, the first that reaches the origin, if it came within the week after."""
    if source is not None:
        for version in (day for day in source.versions() if origin <= day < origin + 7):
            if any(
                ((own.known <= version) & (own.times.days == origin)).any()
                for (own,) in source.records.values()
            ):  # type: ignore[operator]
                final = source.until(version).locations()
                break
        else:
            return None
    cut = {name: _cut(own, origin, new) for name, own in final.series.items()}
    kept = {name: own for name, own in cut.items() if own["observed"].count() > 1}
    return Locations(kept) if kept else None


def scored(
    plan: Plan, final: Locations, source: Source | None, spread: spreading.Spread, progress: bool
) -> pd.DataFrame:
    """Run a backtest from every weekly origin, and return the table that `backtest` describes.

    If the data have versions, `source` gives them as they stood. Weeks that have not settled by the end are
    not scored.
    """
    listed, sample = {}, next(iter(final.series.values()))
    for name, own in final.series.items():
        rows = as_reported(own)["observed"].notnull().any("stream").values
        listed[name] = (
            days_of(own)[rows][0] - own["period"].values[rows][0].max() + 1,
            days_of(own)[rows][-1],
        )
    firsts, lasts = np.array(list(listed.values())).T
    ends = np.arange(latest_day(lasts, 7), firsts.min() + _FIRST_ORIGIN - 2, -7)[::-1]
    if source is not None:
        ends = ends[ends <= source.versions()[-1] - source.settled]
    elif "report_delay" in sample.attrs:
        filling = [as_days(own["unsettled"].values) for own in final.series.values()]
        ends = ends[ends < np.concatenate([[np.inf], *filling]).min()]
    weeks = {
        (name, stream): np.append(_weeks(own, stream, ends.tolist(), new), [np.nan] * plan.weeks)
        for name, own in final.series.items()
        for stream, new in plan.new.items()
    }
    new = [stream for stream, is_new in plan.new.items() if is_new]
    jobs = (
        (origin, past, {key: own[k + 1 : k + 1 + plan.weeks] for key, own in weeks.items()})
        for k, origin in enumerate(ends[:-1].tolist())
        if (past := _past(final, source, origin, new))
    )
    latest: dict[tuple[str, str, str, int], tuple[float, int]] = {}
    rows, total = [], None if source else max(len(ends) - 1, 0)
    for found in tqdm(
        spread(plan.rows, jobs), "backtest", total, unit=" origins", disable=not progress, mininterval=2
    ):
        if isinstance(found, spreading.Fault):
            raise InputError(found.reason)
        rows += found[0]
        for key, course in found[1].items():
            on_origins = course[course.index.isin(ends)]
            latest |= {(*key, day): (value, course.index[-1] - day) for day, value in on_origins.items()}
    if not rows:
        versions = ", with versions from then and a later week that has settled" * (source is not None)
        raise InputError(
            f"A backtest needs five weeks or more of complete daily or weekly reports{versions}. Give a "
            "longer series."
        )
    columns = ["location", "method", "stream", "origin", "horizon", "observed", "status", "seconds"]
    table = pd.DataFrame(
        rows, columns=[*columns, *(f"q{level:g}" for level in HUB_QUANTILES), *_REPRODUCTION]
    )
    keys = table[["location", "method", "stream", "origin"]].itertuples(index=False, name=None)
    table[["R_t_latest", "R_t_latest_after"]] = [latest.get(key, (np.nan, np.nan)) for key in keys]
    table["origin"] = times_of(table["origin"].to_numpy(), is_dated(sample["time"]))
    return table.drop(columns="location") if WHOLE in final.series else table


def check_methods(methods: Sequence[str]) -> None:
    """Raise InputError unless there is a method, and each is a built-in one or "forecast"."""
    if not methods:
        raise InputError("No method was chosen. Name at least one.")
    for method in (method for method in methods if method != METHOD):
        method_named(method)


def backtest(
    model: Model,
    data: Data,
    methods: Sequence[str] = ("kalman-ml",),
    *,
    weeks: int = 2,
    start: Time | None = None,
    seed: int = 0,
    progress: bool = False,
) -> pd.DataFrame:
    """Test forecasts on past data: refit each week on the data so far, and forecast the weeks after it.

    Parameters
    ----------
    model, data, start, seed
        As for `bayessir.fit`. The data must hold five weeks or more.
    methods
        Names of methods of `fit`, or "forecast" for `bayessir.forecast`, which takes only the streams from
        `model`.
    weeks
        How many weeks ahead to forecast from each origin.
    progress
        Whether to show a progress bar.

    Returns
    -------
    pandas.DataFrame
        A DataFrame with a row for each `method`, `stream`, `origin` and `horizon` (in weeks). It has what was
        `observed` in that week (the total of new counts, or a level on the last day), the fit's `status` and
        `seconds`, and the forecast's quantiles q0.01 to q0.99, in the data's own units.

        `R_t`, `R_t_lower` and `R_t_upper` are R(t) on the origin's day as it looked then, with its 95%
        interval. `R_t_latest` is the last estimate of that day, which was made `R_t_latest_after` days later.

        Two methods are added for comparison. "baseline" is the last week's value, with the symmetrised past
        changes as its spread, and "log-baseline" is a log-normal around that value. A fit that gave no
        forecast has the baseline's quantiles, under its own status.
    """
    methods = [methods] if isinstance(methods, str) else list(methods)
    check_model(model)
    check_methods(methods)
    series = as_series(data, model)
    problem_of(model, series, start, seed=seed)
    series = series.sel(stream=model.stream_names).sortby("time").transpose("time", "stream", ...)
    if "period" not in series:
        series = series.assign(period=xr.ones_like(series["observed"], int))
    new = {stream.name: stream.new for stream in model.streams}
    plan = Plan(
        methods, new, {WHOLE: model}, {}, Choices(seed=seed), whole_number("weeks", weeks, 1, 52), start
    )
    return scored(plan, Locations({WHOLE: series}), None, spreading.here, progress)
