"""Forecasts from weekly origins, each made from the past alone."""

import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from tqdm import tqdm

import bayessir
from bayessir.fitting import problem_of
from bayessir.grouping import flattened
from bayessir.methods.registry import method_named
from bayessir.model.definition import Model, check_model
from bayessir.reading.series import as_series
from bayessir.reading.silences import as_reported, with_silences
from bayessir.schedule import Schedule
from comparisons.scoring.forecasts import BASELINE, HUB_QUANTILES, flat_baseline
from kalman.errors import InputError

_HORIZONS = (1, 2)
_FIRST_ORIGIN = 28  # days of data
_FEWEST_WEEKS = 3


def _weekly(values: np.ndarray, period: np.ndarray, end: int, new_counts: bool) -> np.ndarray:
    """The week that ends at `end` of values (..., time): new counts in total, or a level's last value.

    It is NaN unless the reports cover exactly those seven days.
    """
    if not new_counts:
        return values[..., end]
    total, covered = np.zeros(values.shape[:-1]), 0
    while covered < 7 and end - covered >= 0:
        total = total + values[..., end - covered]
        covered = covered + period[end - covered]
    return total if covered == 7 else total * np.nan


def _forecast(
    model: Model, past: xr.Dataset, method: str, schedule: Schedule, origin: int, **options: Any
) -> tuple[dict[Any, Any], str]:
    """Quantiles by (stream, horizon), and the fit's status."""
    listed = past["time"].values[past["observed"].notnull().any("stream").values]
    if "period" in past:
        new = [stream.name for stream in model.streams if stream.new]
        past = with_silences(past, new, past.attrs.get("zeros"))
    ahead = origin - int(np.searchsorted(schedule.time, listed.max())) + 7 * max(_HORIZONS)
    with warnings.catch_warnings(action="ignore", category=bayessir.FitWarning):
        fit = flattened(bayessir.fit(model, past, method, forecast=ahead, **options))
    found = {}
    for stream in model.streams if "predictions" in fit.children else []:
        grid = {f"{stream.name}_time": schedule.time}
        draws = np.concatenate(fit["predictions"][stream.name].reindex(grid).values)
        period = (
            fit["constant_data"]["period"]
            .sel(stream=stream.name)
            .reindex(time=schedule.time, fill_value=1)
            .values
        )
        for horizon in (h for h in _HORIZONS if origin + 7 * h < len(schedule.time)):
            totals = _weekly(draws, period, origin + 7 * horizon, stream.new)
            if np.isfinite(totals).mean() > 0.99:
                found[stream.name, horizon] = np.nanquantile(totals, HUB_QUANTILES)
    return found, fit.attrs["status"]


def backtest(
    model: Model,
    data: Any,
    methods: Sequence[str] = ("kalman-ml",),
    *,
    start: Any = None,
    seed: int = 0,
    progress: bool = False,
) -> pd.DataFrame:
    """Refit each week on the data so far, and forecast the next two weekly totals.

    Returns a row for each method, stream, origin and horizon (weeks), with the `observed` total, `status`,
    `seconds` and the quantiles q0.01 to q0.99. The method "baseline" is the last week's value with the
    symmetrised past changes as its spread. A fit that gave no forecast has the baseline's quantiles, under
    its own status.
    """
    methods = [methods] if isinstance(methods, str) else list(methods)
    check_model(model)
    if not list(map(method_named, methods)):
        raise InputError("No method was chosen. Name at least one.")
    # Weeks are scored as they were reported, and each fit finds the days without a report from its own past.
    series = as_reported(as_series(data, model))
    schedule = problem_of(model, series, start, seed=seed).schedule
    ends = range((len(schedule.time) - 1) % 7, len(schedule.time), 7)
    weeks = {
        stream.name: np.array(
            [_weekly(schedule.observed[0, :, k], schedule.period[:, k], end, stream.new) for end in ends]
        )
        for k, stream in enumerate(model.streams)
    }
    rows = []
    origins = [(week, end) for week, end in enumerate(ends[:-1]) if end + 1 >= _FIRST_ORIGIN]
    for week, origin in tqdm(origins, desc="backtest", unit=" origins", disable=not progress, mininterval=2):
        known = {name: totals[: week + 1] for name, totals in weeks.items()}
        if any(np.isfinite(np.diff(totals)).sum() < _FEWEST_WEEKS - 1 for totals in known.values()):
            continue
        targets = [
            (name, h)
            for name in weeks
            for h in _HORIZONS
            if week + h < len(ends) and np.isfinite(weeks[name][[week, week + h]]).all()
        ]
        baseline = {(name, horizon): flat_baseline(known[name], horizon) for name, horizon in targets}
        past = series.sel(time=series["time"] <= schedule.time[origin])
        for method in [BASELINE, *methods] if targets else []:
            began = time.perf_counter()
            found, status = (
                (baseline, "ok")
                if method == BASELINE
                else _forecast(model, past, method, schedule, origin, start=start, seed=seed)
            )
            seconds = time.perf_counter() - began
            for name, horizon in targets:
                outcome = status if (name, horizon) in found or status != "ok" else "no-forecast"
                head = [
                    method,
                    name,
                    schedule.time[origin],
                    horizon,
                    weeks[name][week + horizon],
                    outcome,
                    seconds,
                ]
                rows.append([*head, *(baseline | found)[name, horizon]])
    if not rows:
        raise InputError(
            "A backtest needs five weeks or more of complete daily or weekly reports. Give a longer series."
        )
    columns = ["method", "stream", "origin", "horizon", "observed", "status", "seconds"]
    return pd.DataFrame(rows, columns=[*columns, *(f"q{level:g}" for level in HUB_QUANTILES)])
