"""Puts observations on the model's daily grid, with the inputs that go with them."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common.days import WEEK, as_days, day_number, is_dated, show_time, times_of, weekday_of
from bayessir.common.wording import option
from bayessir.data.nowcasting import Revisions
from bayessir.model import jumps, reporting
from bayessir.model.definition import Model
from bayessir.model.forcing import TIME_OF_YEAR, YEAR
from bayessir.model.lowering import input_names, inputs_ahead
from bayessir.model.parts import JUMP, Stream
from kalman.errors import InputError

LONGEST_FIT = 7500  # days
LONGEST_FORECAST = 366
HUB_QUANTILES = np.round([0.01, 0.025, *np.arange(0.05, 0.951, 0.05), 0.975, 0.99], 3)
# Reports this far apart are forecast for their own period, and closer ones by the day.
_SHORTEST_FORECAST_PERIOD = 6
_MONTH = range(28, 32)
_BESIDE_COUNTS = ("imported", "effort")
_BESIDE_REPORTS = (*_BESIDE_COUNTS, "limit", "doubt")
_RECENT = 14  # days


@dataclass(frozen=True)
class Schedule:
    """The observations on a model's daily grid, with all else that is known of each day.

    time: (time,), each day as a date or a number.
    observed: (replicate, time, stream), NaN where missing.
    period: (time, stream), the days that a new count covers, ending on its own day.
    tested: (time, stream), the number of people tested in a survey.
    origin: the position of the day from which forecasts run, by default that of the last observation.
    lasting: (time, stream), true where a report is no gross error, since it belongs to a change that lasted.
    known: the model's own inputs by name, (time,) each.
    revisions: by stream, how the reports that have not settled relate to their final counts.
    imported: (time, stream), the part of each count that was infected elsewhere.
    effort: (time, stream), the tests behind each count as a multiple of the usual number. After the data end,
        `imported` and `effort` stay at their recent level.
    jump_shares: (time,), the input `jump` of a walk with abrupt changes, once they have been looked for.
    passing_shares: (time, stream), the same for passing changes in reporting, on the days of the reports.
    holidays: the holidays as whole days, if the data came with a calendar.
    inputs_ahead: whether a day's `known` inputs drive the step that ends on it, as a file's do. Those of a
        simulation drive the step that starts on it.
    limit: (time, stream), the limit of detection, or 0 for none. A value under it is observed as the limit.
    doubt: (time, stream), the variance that the scatter of its replicates adds to the log of each report.
    """

    time: np.ndarray
    observed: np.ndarray
    period: np.ndarray
    tested: np.ndarray
    origin: int | None = None
    lasting: np.ndarray | None = None
    known: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    revisions: Mapping[str, Revisions] = dataclasses.field(default_factory=dict)
    imported: np.ndarray | None = None
    effort: np.ndarray | None = None
    jump_shares: np.ndarray | None = None
    passing_shares: np.ndarray | None = None
    holidays: np.ndarray | None = None
    inputs_ahead: bool = False
    limit: np.ndarray | None = None
    doubt: np.ndarray | None = None

    @classmethod
    def of(cls, data: xr.Dataset) -> "Schedule":
        """The schedule of a simulated truth or a fit's constant data, which are already on a daily grid."""
        time, observed, period, tested = (
            data[name].values for name in ("time", "observed", "period", "tested")
        )
        observed = observed.reshape(-1, *observed.shape[-2:])
        given = {name: data[name].values for name in _BESIDE_REPORTS if name in data}
        return cls(
            time,
            observed,
            period,
            tested,
            known=known_in(data),
            holidays=holidays_in(data),
            inputs_ahead="inputs_ahead" in data.attrs,
            **given,
        )

    @classmethod
    def stored(cls, data: xr.Dataset) -> "Schedule":
        """The schedule of a fit's constant data, with its origin and all that its screening found."""
        found = {
            name: data[name].values for name in ("lasting", "jump_shares", "passing_shares") if name in data
        }
        return dataclasses.replace(cls.of(data), origin=data.attrs.get("origin"), **found)

    @property
    def last_day(self) -> int:
        """The position of the day from which forecasts run."""
        reported = np.flatnonzero(~np.isnan(self.observed).all(axis=(0, 2)))
        return int(reported[-1] if self.origin is None else self.origin)

    def extended(self, length: int) -> "Schedule":
        """A copy with so many days at least, on which reports fall due as they would in a forecast."""
        origin, days, more = self.last_day, as_days(self.time), max(length - len(self.time), 0)

        def padded(values: np.ndarray, **how: Any) -> np.ndarray:
            return np.pad(values, [(0, more)] + [(0, 0)] * (values.ndim - 1), **how)

        changes: dict[str, Any] = {
            "known": {k: padded(values, mode="edge") for k, values in self.known.items()}
        }
        changes |= {
            k: padded(v) for k, v in self._given("lasting", "jump_shares", "passing_shares", "limit").items()
        }
        changes |= {
            k: padded(values, mode="edge") for k, values in self._given("doubt", *_BESIDE_COUNTS).items()
        }
        observed = padded(self.observed[0], constant_values=np.nan)
        period, tested = padded(self.period, constant_values=1), padded(self.tested, mode="edge")
        for k, rows in enumerate(np.flatnonzero(own) for own in ~np.isnan(observed.T)):
            ends = (
                due_days(days[rows], period[rows, k], days[origin], len(period) - origin, self.dated)
                - days[0]
            )
            ends = ends[ends < len(period)]
            period[ends[1:], k], tested[origin + 1 :, k] = np.diff(ends), tested[rows[-1], k]
            for name, values in self._given(*_BESIDE_COUNTS).items():
                counted = period[:, k] ** (name == "imported")
                level = recent_level(values[rows, k] / counted[rows], rows)
                changes[name][origin + 1 :, k] = level * counted[origin + 1 :]
        time = times_of(days[0] + np.arange(len(period)), self.dated)
        return dataclasses.replace(
            self, time=time, observed=observed[None], period=period, tested=tested, **changes
        )

    @property
    def arrays(self) -> list[np.ndarray]:
        """The arrays that hold the schedule's data, by which two schedules can be told apart."""
        shares = [own.share for own in self.revisions.values()]
        beside = self._given(*_BESIDE_REPORTS, "holidays").values()
        return [self.time, self.observed, self.period, self.tested, *self.known.values(), *shares, *beside]

    def _given(self, *names: str) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def day(self, row: int | np.integer) -> str:
        """The day at this position, as a message names it."""
        return show_time(self.time[row])

    @property
    def dated(self) -> bool:
        return is_dated(self.time)

    def summed(self, model: Model) -> Model:
        """The variant of `model` that these data need.

        It can sum a stream over several days, see only a share of a count, take imported cases or learn
        what holidays do, wherever the data call for that.
        """
        names = np.array(model.stream_names)
        model = model if self.holidays is None else model.with_holidays()
        model = model.with_inputs_ahead() if self.inputs_ahead else model
        uneven = [] if self.effort is None else names[(self.effort != 1).any(axis=0)].tolist()
        replicated = [] if self.doubt is None else names[self.doubt.any(axis=0)].tolist()
        model = model.awaiting(frozenset([*self.revisions, *uneven, *replicated]))
        if self.limit is not None:
            model = model.censoring(frozenset(names[self.limit.any(axis=0)].tolist()))
        if self.imported is not None:
            model = model.importing(frozenset(names[self.imported.any(axis=0)].tolist()))
        long = self.period.max(axis=0) > 1
        return model.summing(frozenset(s.name for k, s in enumerate(model.streams) if s.new and long[k]))

    def inputs(self, model: Model) -> np.ndarray:
        """The model's inputs on each day, (1, time, input). Those of a lagged stream move back with it."""
        days, shares = as_days(self.time), self.shares(model)
        columns = {"day": np.arange(len(days)), "weekday": weekday_of(days, self.dated), **self.known}
        columns[TIME_OF_YEAR] = days / YEAR % 1
        if model.jumping:
            # Until the jumps are looked for, each day has its even share of them.
            even = np.full(len(days), model.typical("jump_chance"))
            columns[JUMP] = even if self.jump_shares is None else self.jump_shares
        for k, stream in enumerate(model.streams):
            restart = np.ones(len(days))
            for end in np.flatnonzero(self.period[:, k] > 1):
                restart[max(end - self.period[end, k] + 1, 0) : end] = 0
            columns[stream.own("restart")] = shifted(restart, -stream.lag, 1)
            columns[stream.own("tested")] = shifted(np.nan_to_num(self.tested[:, k]), -stream.lag, 0)
            lasting = np.zeros(len(days)) if self.lasting is None else self.lasting[:, k]
            if stream.unsteady:
                lasting = np.where(lasting, 1, self._unvetted(k) * (1 - reporting.LAST_REPORT_RISK))
            columns[stream.own("lasting")] = shifted(lasting, -stream.lag, 0)
            limit, doubt = (
                np.zeros(len(days)) if own is None else own[:, k].copy() for own in (self.limit, self.doubt)
            )
            columns[stream.own("limit")] = shifted(limit, -stream.lag, 0)
            if own := self.revisions.get(stream.name):
                doubt[np.searchsorted(self.time, own.time)] += own.doubt
            if self.imported is not None:
                columns[stream.own("imports")] = self._imports_by_infection(model, k)
            columns[stream.own("share")] = shifted(shares[:, k], -stream.lag, 1)
            columns[stream.own("doubt")] = shifted(doubt, -stream.lag, 0)
            columns |= self._of_reporting(stream, k) if stream.unsteady else {}
        if missing := [name for name in model.inputs if name not in columns]:
            raise InputError(f"The model's input {missing[0]!r} has no values. Give the data such a column.")
        for name, ahead in inputs_ahead(model).items():
            columns[ahead] = np.append(columns[name][1:], columns[name][-1])
        return np.column_stack([columns[name] for name in input_names(model)]).astype(float)[None]

    def _unvetted(self, k: int) -> np.ndarray:
        """A mask (time,) of stream k's last report, unless that is a total of a week or more."""
        last = np.flatnonzero(~np.isnan(self.observed[:, :, k]).all(axis=0))[-1:]
        return np.isin(np.arange(len(self.time)), last) & (self.period[:, k] < WEEK)

    def _of_reporting(self, stream: Stream, k: int) -> dict[str, np.ndarray]:
        """The inputs of stream k's reporting. Those that move its level do so in the step before the day."""
        days = as_days(self.time) + stream.lag
        passing = np.zeros(len(days)) if self.passing_shares is None else self.passing_shares[:, k]
        holidays = np.empty(0) if self.holidays is None else self.holidays
        periods = shifted(self.period[:, k], -stream.lag, 1).astype(int)
        columns = reporting.holiday_days(holidays, days, periods)
        columns["near_holiday"] = shifted(columns["near_holiday"], -1, 0)
        columns["passing"] = shifted(passing, -stream.lag - 1, 0)
        return {stream.own(role): values for role, values in columns.items()}

    def with_changes(self, model: Model, starts: np.ndarray) -> "Schedule":
        """A copy that tells the model of these abrupt changes, given by their `starts` (shape, day)."""
        shares, none = jumps.shares_of(starts, jumps.shapes_of(model)), np.zeros(len(self.time))
        passing = [shifted(shares.get(own.own("passing"), none), own.lag + 1, 0) for own in model.streams]
        return dataclasses.replace(self, jump_shares=shares.get(JUMP), passing_shares=np.transpose(passing))

    def shares(self, model: Model) -> np.ndarray:
        """The size of each report, (time, stream), as a multiple of a complete one at the usual effort."""
        shares = np.ones(self.period.shape) if self.effort is None else self.effort.copy()
        for k, name in enumerate(model.stream_names):
            if own := self.revisions.get(name):
                shares[np.searchsorted(self.time, own.time), k] *= own.share
        return shares

    def _imports_by_infection(self, model: Model, k: int) -> np.ndarray:
        """Stream k's imported cases a day, each moved back by the mean delay to the step that infects it."""
        assert self.imported is not None
        stream, rows = model.streams[k], np.flatnonzero(~np.isnan(self.observed[0, :, k]))
        rates = self.imported[rows, k] / self.period[rows, k]
        delay = model.typical(stream.own("delay")) if stream.delayed else 0
        reported = np.arange(len(self.time)) + 1 + round(delay) + stream.lag * (not stream.portions)
        return np.append(rates, recent_level(rates, rows))[np.searchsorted(rows, reported)]

    def aligned(self, model: Model) -> np.ndarray:
        """The observations less any imported cases, moved back by their lags to the days they measure."""
        return apply_lags(model, self.observed - (0 if self.imported is None else self.imported), -1)

    def as_reports(self, model: Model, y: np.ndarray) -> np.ndarray:
        """The model's own counts y (..., time, stream) as they would be reported. It undoes `aligned`."""
        y = apply_lags(model, y, 1)
        return y if self.imported is None else y + self.imported[-y.shape[-2] :]

    def until(self, last: int) -> "Schedule":
        """A copy in which nothing is observed after the day at the position `last`."""
        later = np.arange(len(self.time))[:, None] > last
        return dataclasses.replace(self, observed=np.where(later, np.nan, self.observed))

    def plausible_openings(self) -> np.ndarray:
        """(time, stream), of one series: true for a first report within a factor of 2 of the next seven.

        A first report tells of infections before the start, which a model only guesses. So a modest misfit
        there is the model's, and no evidence of a gross error.
        """
        rates = self.observed[0] / self.period
        plausible = np.zeros(rates.shape, bool)
        for k, own in enumerate(rates.T):
            if len(rows := np.flatnonzero(~np.isnan(own))[:8]) > 1:
                usual = np.median(own[rows[1:]])
                plausible[rows[0], k] = usual / 2 < own[rows[0]] < usual * 2
        return plausible

    def future(self) -> np.ndarray:
        """A mask (time, stream) of the days after the origin on which a forecast falls due."""
        ahead = np.arange(len(self.time))[:, None] > self.last_day
        sums = ahead & (self.period > 1)
        return np.where(sums.any(axis=0), sums, ahead)

    def added(self) -> np.ndarray:
        """(time, stream): what a report holds besides the model's own count, or NaN where none is due."""
        due = ~np.isnan(self.observed).all(axis=0) | self.future()
        return np.where(due, 0 if self.imported is None else self.imported, np.nan)

    def to_dataset(self, streams: list[str]) -> xr.Dataset:
        """The schedule as a Dataset, with the observations of its first replicate."""
        dims = ("time", "stream")
        variables: dict[str, Any] = {"period": (dims, self.period), "tested": (dims, self.tested)}
        variables |= {
            name: (dims, values)
            for name, values in self._given("lasting", "passing_shares", *_BESIDE_REPORTS).items()
        }
        variables |= {name: (dims[:1], values) for name, values in self._given("jump_shares").items()}
        coords = {"time": self.time, "stream": streams}
        if self.holidays is not None:
            variables["holidays"] = ("holiday", times_of(self.holidays, self.dated))
        if self.known:
            variables["inputs"] = (("time", "input"), np.column_stack(list(self.known.values())))
            coords["input"] = list(self.known)
        attrs = {} if self.origin is None else {"origin": self.origin}
        attrs |= {"inputs_ahead": 1} if self.inputs_ahead else {}
        return xr.Dataset({"observed": (dims, self.observed[0]), **variables}, coords, attrs)


def recent_level(rates: np.ndarray, days: np.ndarray) -> float:
    """The mean of the last fortnight's rates, at which imports and effort are expected to go on."""
    return float(rates[days > days[-1] - _RECENT].mean())


def _with_imports_and_effort(schedule: Schedule, given: Mapping[str, np.ndarray]) -> Schedule:
    """`given` has each of the two that the data hold, as (time, stream) with NaN where there is none."""
    filled: dict[str, Any] = {}
    for name, amounts in given.items():
        rates = amounts / schedule.period
        filled[name] = np.full(rates.shape, float(name == "effort"))
        for k in np.flatnonzero(np.isfinite(rates).any(axis=0)):
            rows = np.flatnonzero(np.isfinite(rates[:, k]) & ~np.isnan(schedule.observed[0, :, k]))
            later, recent = np.arange(rows[-1] + 1, len(rates)), recent_level(rates[rows, k], rows)
            if name == "effort":
                filled[name][np.append(rows, later), k] = (
                    np.append(rates[rows, k], [recent] * len(later)) / rates[rows, k].mean()
                )
            else:
                # Whole cases, at a rate that may be under one a report.
                due = later[schedule.future()[later, k]]
                total = np.rint(recent * schedule.period[due, k].cumsum())
                filled[name][np.append(rows, due), k] = np.append(amounts[rows, k], np.diff(total, prepend=0))
    return dataclasses.replace(schedule, **filled)


def known_in(data: xr.Dataset) -> dict[str, np.ndarray]:
    """The known inputs that a Dataset holds, such as covariates, as {name: values by time}."""
    if "inputs" not in data:
        return {}
    return dict(
        zip(map(str, data["input"].values), data["inputs"].transpose("input", "time").values, strict=True)
    )


def holidays_in(data: xr.Dataset) -> np.ndarray | None:
    """The holidays that a Dataset names, as whole days, or None if it was given no calendar."""
    return as_days(data["holidays"].values) if "holidays" in data else None


def on_each_day(name: str, days: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """An input's value on each `wanted` day, from its `values` on the `days` of the data's rows.

    A value stands for the period that ends on its row's day, as a count does. It then holds until the next
    value's period begins.
    """
    given = np.isfinite(values)
    if not given.any():
        raise InputError(f"Every value of {name!r} is missing. Give some, or leave it out.")
    period = np.median(np.diff(days)) if len(days) > 1 else 1
    return values[given][np.maximum(np.searchsorted(days[given], wanted + period) - 1, 0)].astype(float)


def shifted(values: np.ndarray, days: int, fill: float) -> np.ndarray:
    """`values` moved later by `days` along the last axis."""
    result, length = np.full(values.shape, fill, float), values.shape[-1]
    if abs(days) < length:
        result[..., max(days, 0) : length + min(days, 0)] = values[..., max(-days, 0) : length - max(days, 0)]
    return result


def apply_lags(model: Model, y: np.ndarray, direction: int) -> np.ndarray:
    """Shift each stream of y (..., time, stream) by its lag: later if `direction` is 1, earlier if −1."""
    if not any(stream.lag for stream in model.streams):
        return y
    return np.stack([shifted(y[..., k], direction * s.lag, np.nan) for k, s in enumerate(model.streams)], -1)


def daily(model: Model, days: int, tested: float | None = None) -> Schedule:
    """A schedule in which every stream is observed on days 0 to `days`. Its counts are placeholder zeros."""
    shape = (days + 1, len(model.streams))
    counted = np.full(shape, np.nan if tested is None else tested)
    return Schedule(np.arange(days + 1), np.zeros((1, *shape)), np.ones(shape, int), counted)


def _whole_days(time: np.ndarray) -> np.ndarray:
    dated = is_dated(time)
    if (time.dtype.kind in "Miuf" and np.isfinite(time).all()) and (dated or (time % 1 == 0).all()):
        days = as_days(time)
        if len(np.unique(days)) == len(days):
            return days
    raise InputError("The data's `time` must hold dates or whole day numbers, with each day once.")


def due_days(days: np.ndarray, periods: np.ndarray, origin: int, forecast: int, dated: bool) -> np.ndarray:
    """The day `origin`, followed by the days on which a stream's forecasts fall due.

    `days` and `periods` are those of the stream's rows. Forecasts are daily, or for whole weeks, fortnights
    or months if that is how the latest rows are reported. They cover at least `forecast` days.
    """
    step = int(min(np.median(periods[-3:]), np.median(np.diff(days[-4:])) if len(days) > 1 else np.inf))
    if dated and step in _MONTH:
        months = np.datetime64(origin + 1, "D").astype("datetime64[M]") + np.arange(forecast // 28 + 3)
        ends = months.astype("datetime64[D]").astype(int) - 1
        if ends[0] == origin:
            return ends[: np.searchsorted(ends, origin + forecast) + 1]
    step = step if step >= _SHORTEST_FORECAST_PERIOD else 1
    return np.arange(origin, origin + forecast + step, step)


def schedule_of(model: Model, data: xr.Dataset, start: Any = None, forecast: int = 0) -> Schedule:
    """Put the data's `observed` (time, stream) on a daily grid, from `start` to `forecast` days past them.

    By default the grid starts at the first observation, or where that one's period of new counts begins.
    With a delay that has a known sd, it starts earlier by the shortest delay.
    """
    if missing := [name for name in model.stream_names if name not in data["stream"].values]:
        raise InputError(
            f"The data have no stream {missing[0]!r}; they hold {list(map(str, data['stream'].values))}."
        )
    data = data.sel(stream=model.stream_names).sortby("time")
    dated = is_dated(data["time"])
    days = _whole_days(data["time"].values)
    values = (
        data["observed"].transpose(..., "time", "stream").values.reshape(-1, len(days), len(model.streams))
    )

    def optional(name: str, fill: float) -> np.ndarray:
        if name not in data:
            return np.full(values.shape[1:], fill)
        return data[name].fillna(fill).transpose("time", "stream").values

    if "plain_mean" in data:
        # Replicates are combined on the scale on which the likelihood is symmetric.
        plain = optional("plain_mean", np.nan)
        values = np.where(
            np.isfinite(plain) & [stream.family.signed for stream in model.streams], plain, values
        )
    seen = ~np.isnan(values).all(axis=0)
    period = np.where(seen, optional("period", 1), 1).astype(int)
    reach = np.where([stream.new for stream in model.streams], period, 0)
    if not seen.any():
        raise InputError("Every observation is missing. Give at least one number.")
    earliest = int((days[:, None] - reach)[seen].min())
    first = min(earliest + 1, int(days[seen.any(axis=1)].min()))
    # The first reports tell of infections at least this long before them.
    first -= max(stream.lag * (stream.portions is not None) for stream in model.streams)
    if start is not None:
        first = day_number(start, dated, "the start")
        if first > days[seen.any(axis=1)].min():
            raise InputError(
                f"The start, {start}, is after the first observation. Move it earlier, or leave out "
                f"earlier data with {option('first')}."
            )
        # The initial state stands for its own day's new counts, but for no earlier ones.
        if first > earliest + 1:
            raise InputError(
                f"The first count covers days before the start, {start}. Move the start earlier."
            )
    elif data.attrs.get("starts_at_first_time"):
        first = int(days[0])
    # Days without a report are still part of the past.
    listed = seen | (optional("unreported", 0) > 0)
    last = int(days[listed.any(axis=1)].max())
    due = [
        due_days(days[rows], optional("period", 1)[rows, k], last, forecast, dated) if rows.any() else [last]
        for k, rows in enumerate(listed.T)
    ]
    length = int(max(own[-1] for own in due)) - first + 1
    if length > LONGEST_FIT:
        raise InputError(
            f"The model would run for {length:,} days, and the limit is {LONGEST_FIT:,}. Check "
            f"{option('start')} and {option('forecast')}, or choose a part with {option('first')} and "
            f"{option('last')}."
        )
    inside = (days >= first) & (days <= last)

    def on_grid(array: np.ndarray, fill: float) -> np.ndarray:
        grid = np.full((*array.shape[:-2], length, array.shape[-1]), fill, array.dtype)
        grid[..., days[inside] - first, :] = array[..., inside, :]
        return grid

    time = times_of(first + np.arange(length), dated)
    tested = optional("tested", np.nan).astype(float)
    arrays = (on_grid(values.astype(float), np.nan), on_grid(period, 1), on_grid(tested, np.nan))
    known = {
        name: on_each_day(name, days, values, first + np.arange(length))
        for name, values in known_in(data).items()
        if name in model.inputs
    }
    revisions = {
        name: own.at(np.isin(own.time, time[: last - first + 1]))
        for name in model.stream_names
        if (own := Revisions.of(data, name))
    }
    schedule = Schedule(time, *arrays, origin=last - first, known=known, revisions=revisions)
    ahead = bool(known) and ("inputs_ahead" in data.attrs or not data.attrs.get("starts_at_first_time"))
    schedule = dataclasses.replace(schedule, holidays=holidays_in(data), inputs_ahead=ahead)
    for k, ends in enumerate(due):
        step = np.diff(ends)
        if step.size:
            # Another stream's longer period may have lengthened the grid.
            more = np.arange(ends[-1] + step[-1], first + length, step[-1])
            rows = np.concatenate([ends, more]) - first
            schedule.period[rows[1:], k] = np.diff(rows)
            schedule.tested[rows[1:], k] = tested[seen[:, k], k][-1:].sum()
    beside = {
        name: on_grid(optional(name, np.nan).astype(float), np.nan) for name in _BESIDE_COUNTS if name in data
    }
    if "limit" in data:
        schedule = dataclasses.replace(schedule, limit=on_grid(optional("limit", 0).astype(float), 0))
    if "doubt" in data:
        doubt = on_grid(np.where(seen, optional("doubt", 0), np.nan), np.nan)
        # A future report is expected to have as many replicates as the past ones had.
        schedule = dataclasses.replace(
            schedule, doubt=np.where(np.isnan(doubt), np.nanmedian(doubt, axis=0), doubt)
        )
    return _with_imports_and_effort(schedule, beside)
