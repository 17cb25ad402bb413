"""One location's stream, made ready for the filter: daily counts are summed by the week."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common.days import WEEK, days_of
from bayessir.data.cases import Reports
from bayessir.data.nowcasting import Revisions
from bayessir.data.schedule import holidays_in, known_in, on_each_day, recent_level
from bayessir.forecasting.calendar import HOLIDAY_SHAPES, NEW_YEAR, Calendar
from bayessir.methods.screening.stretches import standing_out
from bayessir.reading.series.silences import as_reported
from kalman.errors import InputError

# Fewer days than this are fitted one by one, since their weeks would be too few to show a trend.
_FEWEST_FOR_WEEKS = 28
_PATTERN_WEEKS = 6


@dataclass(frozen=True)
class Blocks:
    """What the filter sees: `values`, each the known `share` of a count over `spans` days up to `ends`.

    A value that is `under` a limit of detection is that limit.
    """

    ends: np.ndarray
    spans: np.ndarray
    values: np.ndarray
    share: np.ndarray
    doubt: np.ndarray
    under: np.ndarray | bool = False

    @property
    def rates(self) -> np.ndarray:
        """Each value as a complete count a day. One under a limit stands at half of it."""
        return self.values / self.share / self.spans / (1 + self.under)

    def logs(self, counts: bool) -> np.ndarray:
        """The logarithms of the `rates`, with half a case added to `counts`."""
        return np.log(self.rates + 0.5 * counts / self.spans + 1e-300)

    def given(self, calendar: Calendar) -> "Blocks":
        """The same values, as the share of a usual report that the calendar makes them."""
        share, doubt = calendar.factor(self.ends, self.spans), calendar.doubt(self.ends, self.spans)
        return dataclasses.replace(self, share=self.share * share, doubt=self.doubt + doubt)

    def steady_rates(self, least: float) -> np.ndarray:
        """The rates, each cut to about four times its higher neighbour, so that a wild one sets no scale."""
        padded = np.pad(self.rates, 1, "reflect")
        return np.minimum(self.rates, 4 * (np.maximum(padded[:-2], padded[2:]) + least / self.spans))

    def oddities(self, counts: bool) -> tuple[np.ndarray, np.ndarray]:
        """Which values may be gross errors, and before which the level may step."""
        return standing_out(self.values, self.rates + 0.5 * counts / self.spans, self.doubt, counts)


@dataclass(frozen=True)
class Place:
    """One location's stream, as it was reported and as it is fitted.

    days, periods, reported: the rows as they were reported.
    rows, blocks: the local cases report by report, and as the filter sees them.
    weekdays: each weekday's usual multiple of its week's mean, by day % 7.
    scatter: the dispersion of daily counts about that pattern, or that which replicates leave in a mean.
    revisions, unsettled: how the counts that are not yet final will change, and their days.
    covariates, covariate_days: each covariate's values, and the days of those.
    imported: the cases a day from elsewhere in each of the `rows`, if the data say.
    effort: the tests behind each of the `days`, as a multiple of their recent level.
    calendar: what holidays and the turn of the year do to the reports. The shares of the `rows` and `blocks`
        allow for it.
    signal: the second series on the `covariate_days`, if one was named.
    """

    name: str
    days: np.ndarray
    periods: np.ndarray
    reported: np.ndarray
    blocks: Blocks
    weekdays: np.ndarray
    scatter: float
    revisions: Revisions | None
    unsettled: np.ndarray
    covariates: dict[str, np.ndarray]
    covariate_days: np.ndarray
    rows: Blocks
    imported: np.ndarray | None
    effort: np.ndarray
    calendar: Calendar
    signal: np.ndarray | None

    @property
    def last(self) -> int:
        """The day of the last report."""
        return int(self.days[-1])

    @property
    def daily(self) -> bool:
        """Whether the latest reports come more often than weekly, and so are forecast by the day."""
        return bool(np.median(self.periods[-8:]) < 6)

    @property
    def block_of_rows(self) -> np.ndarray:
        """For each of the `rows`, the position of the block that holds it."""
        return np.searchsorted(self.blocks.ends, self.rows.ends).clip(max=len(self.blocks.ends) - 1)

    @property
    def cases(self) -> Reports:
        """All the reported cases, local and imported, as the branching process takes them."""
        rows = self.rows
        values = rows.values if self.imported is None else rows.values + self.imported * rows.spans
        return Reports(rows.ends, rows.spans, values, rows.share)

    def with_turn_of_year(self, size: float) -> "Place":
        """A copy whose reports are expected to rise by this much, on the log scale, around the New Year."""
        if not size:
            return self
        bump = Calendar(effects={NEW_YEAR: size})
        calendar = dataclasses.replace(self.calendar, effects={**self.calendar.effects, NEW_YEAR: size})
        return dataclasses.replace(
            self, rows=self.rows.given(bump), blocks=self.blocks.given(bump), calendar=calendar
        )

    def imports(self, days: np.ndarray) -> np.ndarray:
        """The imported cases on each of these days. After the reports they stay at their recent level."""
        if self.imported is None:
            return np.zeros(len(days))
        ends = self.rows.ends
        return np.append(self.imported, recent_level(self.imported, ends))[np.searchsorted(ends, days)]

    def inputs(self, days: np.ndarray) -> np.ndarray:
        """The covariates on these days, (day, covariate)."""
        own = [on_each_day(name, self.covariate_days, v, days) for name, v in self.covariates.items()]
        return np.reshape(own, (len(own), len(days))).T


def _weekly_pattern(days: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float, float]:
    """From the last weeks' single days: weekday multiples, the dispersion about them, and daily growth."""
    first = days[-1] - WEEK * _PATTERN_WEEKS + 1
    grid = np.full(WEEK * _PATTERN_WEEKS, np.nan)
    grid[days[days >= first] - first] = values[days >= first]
    weeks = grid.reshape(-1, WEEK)
    weeks = weeks[np.isfinite(weeks).all(axis=1) & (weeks.sum(axis=1) > 0)]
    if len(weeks) < 2:
        return np.ones(WEEK), 0.0, 0.0
    totals = weeks.sum(axis=1, keepdims=True)
    growth = np.gradient(np.log(totals[:, 0] + 5)) / WEEK
    trend = np.exp(growth[:, None] * (np.arange(WEEK) - 3))
    trend = totals * trend / trend.sum(axis=1, keepdims=True)
    say = totals / (totals + 100)
    multiples = ((say * weeks / trend).sum(axis=0) + 0.1) / (say.sum() + 0.1)
    expected = trend * multiples
    scatter = (say * ((weeks - expected) ** 2 - expected) / trend**2).sum() / (say * multiples**2).sum()
    scatter *= len(weeks) / (len(weeks) - 1)
    return np.roll(multiples / multiples.mean(), first % WEEK), max(float(scatter), 0), float(growth[-1])


def _by_week(rows: Blocks, weekdays: np.ndarray, scatter: float, growth: float) -> Blocks:
    """Sums of reports, back from the last. Days that are missing lower a sum's share."""
    starts, firsts, end = rows.ends - rows.spans, [], len(rows.ends)
    while end > 0:
        first = int(np.searchsorted(rows.ends, rows.ends[end - 1] - WEEK, "right"))
        firsts.append(end := min(first, end - 1))
    at = np.array(firsts[::-1])
    ends = rows.ends[np.append(at[1:], len(starts)) - 1]
    begins = np.minimum(starts[at], np.maximum(ends - WEEK, np.append(starts[0], ends[:-1])))
    days = np.arange(begins[0], ends[-1] + 1)
    recent = np.exp(growth * np.maximum(days - ends[-1], -4 * WEEK))
    plain, usual = np.cumsum(recent), np.cumsum(recent * weekdays[days % WEEK])
    weights = usual[rows.ends - days[0]] - usual[starts - days[0]]
    whole = plain[ends - days[0]] - plain[begins - days[0]]
    spans, covered = ends - begins, np.add.reduceat(rows.spans, at)
    share = np.add.reduceat(weights * rows.share, at)
    doubt = np.add.reduceat(weights * rows.share * np.sqrt(rows.doubt), at) ** 2 / share**2
    complete = (covered == spans) & (spans % WEEK == 0)
    share = share / np.where(complete, np.add.reduceat(weights, at), whole)
    doubt = doubt + scatter * np.maximum(1 / covered - 1 / np.maximum(spans, WEEK), 0)
    return Blocks(ends, spans, np.add.reduceat(rows.values, at), np.maximum(share, 1e-3), doubt)


def _beside(series: xr.Dataset, name: str, k: int) -> np.ndarray | None:
    """Stream k's imported cases, tests or the like, if the data have them."""
    return (
        series[name].values[:, k] if name in series and np.isfinite(series[name].values[:, k]).any() else None
    )


def place_of(
    name: str,
    series: xr.Dataset,
    kind: str,
    *,
    new: bool,
    positive: bool,
    weekday: bool,
    window: int,
    signal: str | None = None,
) -> Place:
    """Prepare the last `window` days of a location's stream. A `positive` likelihood leaves out zeros."""
    k, days = list(series["stream"].values).index(kind), days_of(series)
    raw = as_reported(series)
    values, reported = series["observed"].values[:, k], raw["observed"].values[:, k]
    periods, spans = (own["period"].values[:, k].astype(int) ** new for own in (raw, series))
    if np.isinf(values).any() or (values < 0).any():
        raise InputError(f"{kind} has a value that is negative or not finite. Mark it as missing.")
    listed = np.isfinite(reported)
    listed &= days > days[listed].max(initial=days[0]) - window
    seen = listed & np.isfinite(values)
    share, doubt, unsettled = np.ones(len(days)), np.zeros(len(days)), np.zeros(len(days), bool)
    if revisions := Revisions.of(series, kind):
        revisions = revisions.at(np.isin(revisions.time, series["time"].values[listed]))
        unsettled = np.isin(series["time"].values, revisions.time)
        share[unsettled], doubt[unsettled] = revisions.share, revisions.doubt
    if seen.sum() < 2:
        raise InputError(f"{kind} has a value at fewer than two times. A forecast needs two or more.")
    imported, tests = (_beside(series, name, k) for name in ("imported", "effort"))
    effort = np.ones(len(days))
    if tests is not None:
        effort[seen] = tests[seen] / spans[seen] / recent_level(tests[seen] / spans[seen], days[seen])
    limit, replicates = (_beside(series, name, k) for name in ("limit", "doubt"))
    under = np.zeros(len(days), bool) if limit is None else values <= limit
    doubt += 0 if replicates is None else np.nan_to_num(replicates)
    local = values if imported is None else values - imported
    rows = blocks = Blocks(
        days[seen], spans[seen], local[seen], (share * effort)[seen], doubt[seen], under[seen]
    )
    calendar = Calendar()
    if new and (holidays := holidays_in(series)) is not None:
        calendar = Calendar(holidays).learnt(HOLIDAY_SHAPES, rows.ends, rows.spans, rows.logs(not positive))
        rows = blocks = rows.given(calendar)
    weekdays, scatter = np.ones(WEEK), 0.0 if replicates is None else float(np.nanmedian(replicates))
    if new and np.median(periods[listed]) < 6 and np.ptp(days[seen]) + 1 >= _FEWEST_FOR_WEEKS:
        single, growth = listed & (periods == 1) & (share > 0.8), 0.0
        if single.any():
            usual = calendar.factor(days, periods)
            weekdays, scatter, growth = _weekly_pattern(
                days[single], (reported / share / effort / usual)[single]
            )
        weekdays = weekdays if weekday else np.ones(WEEK)
        blocks = _by_week(blocks, weekdays, scatter, growth)
    if positive:
        if (kept := blocks.values > 0).sum() < 2:
            raise InputError(f"{kind} is above zero at fewer than two times, so it has no logarithm.")
        blocks = Blocks(*(np.broadcast_to(column, kept.shape)[kept] for column in vars(blocks).values()))
    covariates: dict[Any, np.ndarray] = known_in(series)
    place = Place(
        name=name,
        days=days[listed],
        periods=periods[listed],
        reported=reported[listed],
        blocks=blocks,
        weekdays=weekdays,
        scatter=scatter,
        revisions=revisions,
        unsettled=days[unsettled],
        signal=covariates.pop(signal, None),
        covariates=covariates,
        covariate_days=days,
        rows=rows,
        imported=None if imported is None else imported[seen] / spans[seen],
        effort=effort[listed],
        calendar=calendar,
    )
    place.inputs(days[:1])
    return place


def pooled(places: list[Place], origin: int, counts: bool) -> Blocks:
    """The course that the locations share, on the scale of their sum.

    It follows the mean of their square roots, each relative to its own average, so that neither the largest
    location nor a wild one leads it. It is chained from time to time, so a late location moves nothing.
    """
    step = max(int(np.median([np.median(np.diff(place.blocks.ends[-9:])) for place in places])), 1)
    count = -(-(origin - min(place.blocks.ends[0] for place in places) + 1) // step)
    first, summed = origin - count * step + 1, any((place.blocks.spans > 1).any() for place in places)
    table = np.full((2, len(places), count * step), np.nan)
    for k, own in enumerate(place.blocks for place in places):
        days = np.repeat(own.ends - np.cumsum(own.spans), own.spans) + np.arange(own.spans.sum()) + 1
        rates = np.where((own.share > 0.2) & (own.doubt < 1), own.steady_rates(5 * counts), np.nan)
        table[:, k, days[days >= first] - first] = np.repeat([rates, own.doubt], own.spans, 1)[
            :, days >= first
        ]
    table = table.reshape(2, len(places), count, step)
    days_seen = np.isfinite(table[0]).sum(axis=2)
    seen, span = days_seen > (step / 2 if summed else 0), step if summed else 1
    values, doubts = np.where(np.isfinite(table[0]), table, 0).sum(axis=3) / np.maximum(days_seen, 1)
    values, times = values * span * seen, np.maximum(seen.sum(axis=1), 1)
    sizes, roots = values.sum(axis=1) / times, np.sqrt(values + 0.25 * counts) * seen
    weights = (sizes + 0.01) / (sizes + 20) if counts else np.ones(len(places))
    roots /= roots.sum(axis=1, keepdims=True) / times[:, None] + 1e-300
    index, standing, level = np.full(count, np.nan), np.full(len(places), np.nan), 1.0
    for t in np.flatnonzero(seen.any(axis=0)):
        both = seen[:, t] & np.isfinite(standing)
        if both.any():
            level = weights[both] @ roots[both, t] / (weights[both] @ standing[both])
        # A time that few locations have reported says little of all.
        due = weights[np.isfinite(standing) & seen[:, max(t - 3, 0) : t + 1].any(axis=1)].sum()
        index[t] = level**2 if weights[both].sum() >= 0.3 * due else np.nan
        standing[seen[:, t]] = roots[seen[:, t], t] / level
    kept = np.isfinite(index)
    shared = max(
        (float(p.revisions.together[-2:].mean()) for p in places if len(p.unsettled) and p.revisions),
        default=0,
    )
    doubt = (weights @ (doubts * seen))[kept] / (weights @ seen)[kept]
    return Blocks(
        (first - 1 + step * np.arange(1, count + 1))[kept],
        np.full(kept.sum(), span),
        index[kept] / index[kept].mean() * sizes.sum(),
        np.ones(kept.sum()),
        doubt * (shared + (1 - shared) / seen.sum(axis=0)[kept]),
    )
