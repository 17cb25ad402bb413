"""Puts observations on the model's daily grid, with the inputs that go with them."""

import dataclasses
import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayessir.model.definition import Model
from bayessir.model.lowering import input_names
from kalman.errors import InputError

LONGEST_FIT = 7500  # days


@dataclass(frozen=True)
class Schedule:
    """time: each day, as a date or a number. observed: (replicate, time, stream), NaN where missing.

    period: (time, stream), the days that a new count covers, ending on its own day. tested: (time, stream).
    """

    time: np.ndarray
    observed: np.ndarray
    period: np.ndarray
    tested: np.ndarray

    @property
    def dated(self) -> bool:
        return self.time.dtype.kind == "M"

    def summed(self, model: Model) -> Model:
        """`model`, able to sum the streams that need it."""
        long = self.period.max(axis=0) > 1
        names = frozenset(s.name for s, needed in zip(model.streams, long, strict=True) if s.flow and needed)
        return model if names <= model._summed else dataclasses.replace(model, _summed=names)

    def inputs(self, model: Model) -> np.ndarray:
        """(1, time, input). A lagged stream's inputs move with its observations."""
        days = self.time.astype("datetime64[D]").astype(int) + 3 if self.dated else self.time
        columns = {"day": np.arange(len(days)), "weekday": days % 7}
        for k, stream in enumerate(model.streams):
            restart = np.ones(len(days))
            for end in np.flatnonzero(self.period[:, k] > 1):
                restart[max(end - self.period[end, k] + 1, 0) : end] = 0
            columns[stream.own("restart")] = shifted(restart, -stream.lag, 1)
            columns[stream.own("tested")] = shifted(np.nan_to_num(self.tested[:, k]), -stream.lag, 0)
        return np.column_stack([columns[name] for name in input_names(model)]).astype(float)[None]

    def aligned(self, model: Model) -> np.ndarray:
        """The observations moved back by their lags, to the days whose states they measure."""
        return apply_lags(model, self.observed, -1)

    def until(self, last: int) -> "Schedule":
        """With nothing observed after the day at this position."""
        later = np.arange(len(self.time))[:, None] > last
        return dataclasses.replace(self, observed=np.where(later, np.nan, self.observed))

    def future(self) -> np.ndarray:
        """(time, stream): where a forecast falls due."""
        last = np.flatnonzero(~np.isnan(self.observed).all(axis=(0, 2)))[-1]
        ahead = np.arange(len(self.time))[:, None] - last
        return (ahead > 0) & (ahead % np.where(ahead > 0, self.period, 1).max(axis=0) == 0)

    def to_dataset(self, streams: list[str]) -> xr.Dataset:
        dims = ("time", "stream")
        variables = {"period": (dims, self.period), "tested": (dims, self.tested)}
        coords = {"time": self.time, "stream": streams}
        return xr.Dataset({"observed": (dims, self.observed[0]), **variables}, coords)


def shifted(values: np.ndarray, days: int, fill: float) -> np.ndarray:
    """`values` moved later by `days` along the last axis."""
    result, length = np.full(values.shape, fill, float), values.shape[-1]
    if abs(days) < length:
        result[..., max(days, 0) : length + min(days, 0)] = values[..., max(-days, 0) : length - max(days, 0)]
    return result


def apply_lags(model: Model, y: np.ndarray, direction: int) -> np.ndarray:
    if not any(stream.lag for stream in model.streams):
        return y
    return np.stack([shifted(y[..., k], direction * s.lag, np.nan) for k, s in enumerate(model.streams)], -1)


def daily(model: Model, days: int, tested: float | None = None) -> Schedule:
    """Every stream observed on days 0 to `days`."""
    shape = (days + 1, len(model.streams))
    counted = np.full(shape, np.nan if tested is None else tested)
    return Schedule(np.arange(days + 1), np.zeros((1, *shape)), np.ones(shape, int), counted)


def _whole_days(time: np.ndarray) -> np.ndarray:
    dated = time.dtype.kind == "M"
    if (time.dtype.kind in "Miuf" and np.isfinite(time).all()) and (dated or (time % 1 == 0).all()):
        days = time.astype("datetime64[D]" if dated else int).astype(int)
        if len(np.unique(days)) == len(days):
            return days
    raise InputError("The data's `time` must hold dates or whole day numbers, with each day once.")


def schedule_of(model: Model, data: xr.Dataset, start: Any = None, forecast: int = 0) -> Schedule:
    """The daily grid from `start` to `forecast` days past the data, which hold `observed` (time, stream).

    By default the grid starts at the first observation, or where that one's period of new counts begins.
    """
    if missing := [name for name in model.stream_names if name not in data["stream"].values]:
        raise InputError(
            f"The data have no stream {missing[0]!r}; they hold {list(map(str, data['stream'].values))}."
        )
    data = data.sel(stream=model.stream_names).sortby("time")
    dated = data["time"].dtype.kind == "M"
    days = _whole_days(data["time"].values)
    values = (
        data["observed"].transpose(..., "time", "stream").values.reshape(-1, len(days), len(model.streams))
    )

    def optional(name: str, fill: float) -> np.ndarray:
        if name not in data:
            return np.full(values.shape[1:], fill)
        return data[name].fillna(fill).transpose("time", "stream").values

    seen = ~np.isnan(values).all(axis=0)
    period = np.where(seen, optional("period", 1), 1).astype(int)
    reach = np.where([stream.flow is not None for stream in model.streams], period, 0)
    if not seen.any():
        raise InputError("Every observation is missing. Give at least one number.")
    earliest = int((days[:, None] - reach)[seen].min())
    first = min(earliest + 1, int(days[seen.any(axis=1)].min()))
    if start is not None:
        first = day_number(start, dated, "the start")
        if first > days[seen.any(axis=1)].min():
            raise InputError(
                f"The start, {start}, is after the first observation. Move it earlier, or use --from."
            )
        # The initial state stands for its own day's new counts, but for no earlier ones.
        if first > earliest + 1:
            raise InputError(
                f"The first count covers days before the start, {start}. Move the start earlier."
            )
    elif data.attrs.get("starts_at_first_time"):
        first = int(days[0])
    last = int(days[seen.any(axis=1)].max())
    # A forecast keeps each stream's latest period, and runs to the end of a whole one.
    latest = [np.flatnonzero(column)[-1] if column.any() else -1 for column in seen.T]
    steps = [int(period[row, k]) for k, row in enumerate(latest)]
    length = last - first + 1 + max(-(-forecast // step) * step for step in steps)
    if length > LONGEST_FIT:
        raise InputError(
            f"The model would run for {length:,} days, and the limit is {LONGEST_FIT:,}. Check --start and "
            "--forecast, or choose a part with --from and --to."
        )
    inside = (days >= first) & (days <= last)

    def on_grid(array: np.ndarray, fill: float) -> np.ndarray:
        grid = np.full((*array.shape[:-2], length, array.shape[-1]), fill, array.dtype)
        grid[..., days[inside] - first, :] = array[..., inside, :]
        return grid

    time = first + np.arange(length)
    time = time.astype("datetime64[D]").astype("datetime64[s]") if dated else time
    tested = optional("tested", np.nan).astype(float)
    schedule = Schedule(
        time, on_grid(values.astype(float), np.nan), on_grid(period, 1), on_grid(tested, np.nan)
    )
    for k, (row, step) in enumerate(zip(latest, steps, strict=True)):
        future = slice(last - first + step, None, step)
        schedule.period[future, k], schedule.tested[future, k] = step, tested[row, k]
    return schedule


def day_number(time: Any, dated: bool, what: str) -> int:
    try:
        if dated:
            return int(np.datetime64(datetime.datetime.fromisoformat(str(time)).date(), "D").astype(int))
        return int(str(time))
    except ValueError:
        form = "a date such as 2020-03-01" if dated else "a whole day number"
        raise InputError(f"Cannot read {what} {time!r}. The data's times call for {form}.") from None
