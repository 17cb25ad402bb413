"""A table that has been parsed once, and gives each location's series as it stood on any day."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common.days import days_of, show, times_of
from bayessir.common.wording import option
from bayessir.data.schedule import LONGEST_FIT
from bayessir.reading.notes import Notes, some
from bayessir.reading.series import assembly, delays, increments, versions
from bayessir.reading.series.known_delay import ReportDelay, with_known_delay
from bayessir.reading.series.records import Records, Request
from bayessir.reading.series.silences import with_silences
from bayessir.reading.times import calendars
from bayessir.reading.times.cadence import Spacing, shared_spacing
from bayessir.reading.times.times import Times
from kalman.errors import InputError

SETTLED = 28  # days


@dataclass(frozen=True)
class Locations:
    """Each location's series, and the reason for each that has none."""

    series: dict[str, xr.Dataset]
    failed: dict[str, str] = field(default_factory=dict)

    def notes(self, kind: str) -> list[str]:
        """The reader's "decisions" or "warnings", each once, with its locations unless it holds for all."""
        found: dict[str, list[str]] = {}
        for name, own in self.series.items():
            for line in own.attrs.get(kind, "").splitlines():
                found.setdefault(line, []).append(repr(name))
        return [
            f"In {some(names)}: " * (len(names) < len(self.series)) + line for line, names in found.items()
        ]


@dataclass(frozen=True)
class Source:
    """A parsed table, from which each location's series can be built as it stood on any day.

    `records` has each location's rows, and `failed` the reason for each location that could not be parsed.
    `window` and `as_of` are whole days. `new` are those of the `kinds` that count new events, and `totals`
    those given as running totals. `lacks_zeros` says that the table seems to leave out its rows of 0. The
    rest are as `read` takes them.
    """

    records: Mapping[str, list[Records]]
    failed: Mapping[str, str]
    request: Request
    notes: Notes
    kinds: list[str]
    new: list[str]
    window: tuple[float, float] = (-np.inf, np.inf)
    totals: Sequence[str] = ()
    tested: str | int | None = None
    zeros: str | None = None
    as_of: float = np.inf
    settled: int = SETTLED
    report_delay: ReportDelay | None = None
    lacks_zeros: bool = False
    holidays: np.ndarray | None = None

    @property
    def dated(self) -> bool:
        return next(iter(self.records.values()))[0].times.dated

    def versions(self) -> np.ndarray:
        """The days on which the data could have been looked at: for a list of cases, every day."""
        known = np.unique(np.concatenate([found[0].known for found in self.records.values()]))  # type: ignore[arg-type]
        if known[0] > self.as_of:
            first = show(known[0], self.dated)
            raise InputError(f"Nothing was known before {first}. Give a later {option('as_of')}.")
        if self._adds_up:
            last = self.as_of if self.as_of < known[-1] + LONGEST_FIT else known[-1]
            if self.request.content == "cases":
                return np.arange(known[0], last + 1)
            step = calendars.step_of(known)
            known = np.append(
                calendars.filled(known, Times(known, self.dated)), np.arange(known[-1] + step, last + 1, step)
            )
        return known[known <= self.as_of]

    @property
    def _adds_up(self) -> bool:
        """Whether a later row adds to its time's count, and does not replace it."""
        return self.request.content == "cases" or bool(self.request.increments)

    @functools.cached_property
    def _soonest(self) -> float:
        """The fewest days after its time at which any count became known."""
        waits = [own.known - own.times.days for (own,) in self.records.values()]
        return max(np.concatenate(waits).min(), 0)

    def _end(self, found: Records, now: float | None) -> float:
        """The last time to read. Zeros for absent rows stop at what could have been reported."""
        end = self.window[1]
        if self.request.content != "cases" and found.listed is None:
            return min(end, now) if now is not None and self.request.increments else end
        if self.report_delay:
            return min(end, self.as_of)
        if now is None or found.listed is None:
            return min(end, np.inf if now is None else now)
        return min(end if end < np.inf else found.listed[-1], now - self._soonest)

    def _series(self, found: list[Records], now: float | None, spacing: Spacing | None) -> xr.Dataset:
        notes, request = Notes(list(self.notes.decisions), list(self.notes.warnings)), self.request
        line_list, window = request.content == "cases", (self.window[0], self._end(found[0], now))
        if now is not None:
            if not len(found[0].counts) and found[0].listed is None:
                raise InputError(f"Nothing had been reported by {show(now, self.dated)}.")
            notes.decisions.append(f"The data are as they stood on {show(now, self.dated)}.")
            if not line_list:
                stood = increments.added_up if request.increments else versions.standing
                found = [stood(found[0], request.sum_rows)]
        series = assembly.series_of(
            found, self.kinds, self.new, request, notes, window, self.totals, self.tested, spacing
        )
        if self.holidays is not None:
            series["holidays"] = ("holiday", times_of(self.holidays, self.dated))
        if self.report_delay:
            series = with_known_delay(series, self.new, self.report_delay, self.as_of)
        return with_silences(
            series, self.new if not line_list or self.zeros == "unreported" else [], self.zeros
        )

    def _spacings(self, known: Mapping[str, list[Records]]) -> Sequence[Spacing | None]:
        """Locations are read by one rule, not each by where its own rows happen to be absent."""
        if len(known) == 1 or self.request.content == "cases":
            return [None] * len(known)
        days = [np.unique(found[0].times.days) for found in known.values()]
        return shared_spacing([own[own <= self.window[1]] for own in days], habits=not self.lacks_zeros)

    def _with_revisions(self, series: dict[str, xr.Dataset], known: Mapping[str, list[Records]]) -> None:
        """Add to each series how its latest counts are likely to be revised, for `Revisions.of` to read."""
        seen, days = self.versions(), {name: days_of(own) for name, own in series.items()}
        found = []
        for kind in self.kinds:
            how = "cases" if self._adds_up else "totals" if kind in self.totals else "counts"
            triangles = [
                versions.triangle(
                    known[name][0],
                    kind,
                    own[own <= seen[-1]],
                    seen,
                    self.settled,
                    how=how,
                    add=self.request.sum_rows,
                )
                for name, own in days.items()
            ]
            found.append(delays.learnt(triangles, self.settled))
        unsettled, measures, shapes, counts = zip(*found, strict=True)
        for k, (name, own) in enumerate(series.items()):
            rows, attrs = np.isin(unsettled[0], days[name]), dict(own.attrs)
            table = np.stack([each[k, rows] for each in measures], axis=1)
            if rows.any() and not any(counts):
                line = "No earlier version shows how reports get revised, so the latest were taken as final."
                attrs["warnings"] = f"{attrs['warnings']}\n{line}".strip()
            elif rows.any():
                shares = ", ".join(f"{share:.0%}" for share in table[-4:, 0, 0])
                attrs["decisions"] += (
                    f"\nCounts are taken as final after {self.settled} days. Going by past revisions, the "
                    f"last ones of {self.kinds[0]} stand at {shares} of that."
                )
            times = own["time"].values[np.isin(days[name], unsettled[0])]
            variables = delays.revision_variables(times, table, np.stack(shapes, axis=1)[rows])
            series[name] = own.assign(variables).assign_attrs(attrs)

    def locations(self) -> Locations:
        """Build each location's series. A location with a fault is listed as failed, and stops no other."""
        now, known = None, dict(self.records)
        if self.request.reported:
            now = self.versions()[-1]
            known = {name: [own.at(own.known <= now)] for name, (own,) in known.items()}
        series, failed = {}, dict(self.failed)
        for (name, found), spacing in zip(known.items(), self._spacings(known), strict=True):
            try:
                series[name] = self._series(found, now, spacing)
            except InputError as error:
                if not self.request.by:
                    raise
                failed[name] = str(error)
        check_any(series, failed)
        if now is not None:
            self._with_revisions(series, known)
        return Locations(series, failed)

    def until(self, day: float) -> "Source":
        """The source as it stood on `day`, or cut off there if its rows do not say when they became known."""
        if self.request.reported:
            return dataclasses.replace(self, as_of=min(day, self.as_of))
        return dataclasses.replace(self, window=(self.window[0], min(day, self.window[1])))


def check_any(good: Mapping[str, Any], failed: Mapping[str, str]) -> None:
    """Raise InputError, with the first failure's reason, if no location is left."""
    if not good:
        name, reason = next(iter(failed.items()))
        raise InputError(reason if name == assembly.WHOLE else f"No location is left. For {name!r}: {reason}")
