"""What a fit or a forecast doubts in its data, in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayessir.common.days import show
from bayessir.common.wording import option
from bayessir.methods.screening.stretches import GROSS, JUMP, LASTING, PASSING, Stretch
from bayessir.reading.notes import some

_HELD_OUT = (1, 2, 3, 5, 7)
_RECENT_DAYS = 21
_FEW_DAYS = 3
_MOST_NAMED = 6
# Reports look incomplete if they fall this far short of what was expected, and chance would hardly do that.
_INCOMPLETE_SHARE = 0.85
_INCOMPLETE_CHANCE = 0.01
_LARGEST_CHANGE_IN_R = 1.2


class Doubt(NamedTuple):
    """A warning about the data. It `undermines` if it questions whether cases are growing at the end."""

    text: str
    undermines: bool = False


@dataclass(frozen=True)
class Reported:
    """One stream's reports on the `days`, with NaN for none, and the odd `stretches` among them.

    unchecked: whether they are new counts whose last ones could be incomplete without a nowcast knowing it.
    holidays: their days, if the user gave a calendar.
    """

    name: str
    days: np.ndarray
    dated: bool
    observed: np.ndarray
    stretches: Sequence[Stretch]
    unchecked: bool
    holidays: np.ndarray | None = None

    def taken_for(self, *kinds: str) -> list[Stretch]:
        """The stretches of these kinds."""
        return [stretch for stretch in self.stretches if stretch.kind in kinds]

    def reaches_the_end(self, stretch: Stretch) -> bool:
        """Whether no report follows the stretch."""
        return bool(np.isnan(self.observed[stretch.last + 1 :]).all())

    def day(self, row: int | np.integer) -> str:
        """The day of the report at this position, as a message names it."""
        return show(self.days[row], self.dated)

    def last(self, rows: np.ndarray) -> str:
        """Words for the last reports, at these positions, such as "last 3 reports (from 2020-03-01)"."""
        day = self.day(rows[0])
        return f"last {len(rows)} reports (from {day})" if len(rows) > 1 else f"last report ({day})"


@dataclass(frozen=True)
class HeldOut:
    """What a fit expects when the reports at the positions `rows` are left out.

    `draws` (draw, row, stream) are its predictions of them, and `reproduction` is its last R(t).
    """

    rows: np.ndarray
    draws: np.ndarray
    reproduction: float


def held_out_counts(days: np.ndarray) -> list[int]:
    """How many of the last reports, made on these days, are held out in turn."""
    recent = max((days > days[-1] - _RECENT_DAYS).sum(), 1)
    return [count for count in _HELD_OUT if count <= min(recent, len(days) / 3)]


def _gross_errors(stream: Reported) -> Iterator[Doubt]:
    if rows := [stretch.first for stretch in stream.taken_for(GROSS)]:
        days = ", ".join(f"{stream.day(row)} ({stream.observed[row]:,.10g})" for row in rows)
        yield Doubt(
            f"Doubtful reports of {stream.name}, taken for gross errors and given almost no weight: {days}. "
            f"If they are real, say {option('outliers', False)}."
        )


def _passing_changes(stream: Reported) -> Iterator[Doubt]:
    changes, named = stream.taken_for(PASSING), []
    for own in changes:
        days = " to ".join(dict.fromkeys([stream.day(own.first), stream.day(own.last)]))
        named.append(f"{days} ({'down' if own.factor < 1 else 'up'} to {own.factor:.0%} of the usual)")
    advice = f" If holidays are the cause, give {option('holidays')}." * (stream.holidays is None)
    if changes and stream.reaches_the_end(last := changes[-1]):
        since = stream.days[last.first] - (np.empty(0) if stream.holidays is None else stream.holidays)
        if not (np.abs(since) <= _FEW_DAYS).any():
            passing, lasting = ("dip", "fall") if last.factor < 1 else ("surge", "rise")
            yield Doubt(
                f"The last reports of {stream.name}, {named.pop()}, may be a passing {passing} in reporting "
                f"or the start of a {lasting} in transmission. Only later reports can tell, and R(t) and the "
                f"forecast allow for both.{advice}",
                True,
            )
            advice = ""
    if named:
        kind = "dip" if all(own.factor < 1 for own in changes[: len(named)]) else "change"
        yield Doubt(
            f"A passing {kind} in the reporting of {stream.name}, and no change in transmission, explains "
            f"{some(named[::-1], _MOST_NAMED)}.{advice}"
        )


def _lasting_changes(stream: Reported) -> Iterator[Doubt]:
    if changes := stream.taken_for(LASTING, JUMP):
        spans = [f"between {stream.day(own.first)} and {stream.day(own.last)}" for own in changes]
        late = stream.reaches_the_end(changes[-1])
        taken_for, other = ("transmission", "reporting")[:: 1 if changes[0].kind == JUMP else -1]
        yield Doubt(
            f"{stream.name} changes abruptly {', and '.join(spans)}. The change lasts, so it was taken as "
            f"one in {taken_for}. If it is one in {other}{', or the last reports are incomplete' * late}, "
            f"R(t) and the forecast are wrong: leave out one side of it with {option('first')} or "
            f"{option('last')}.",
            late,
        )


def _incomplete(stream: Reported, k: int, trials: Sequence[HeldOut]) -> Iterator[Doubt]:
    # Within an abrupt change, the earlier reports say little of what to expect.
    earliest = trials[-1].rows.min(initial=len(stream.days))
    if not stream.unchecked or any(own.last >= earliest for own in stream.taken_for(LASTING, JUMP)):
        return
    for trial in reversed(trials[1:]):
        seen = ~np.isnan(stream.observed[trial.rows])
        observed, draws = stream.observed[trial.rows[seen]], trial.draws[:, seen, k]
        totals = draws.sum(axis=1)
        if (
            seen.any()
            and ((draws <= observed).mean(axis=0) < 0.25).all()
            and (totals <= observed.sum()).mean() < _INCOMPLETE_CHANCE
            and observed.sum() < _INCOMPLETE_SHARE * np.median(totals)
        ):
            yield Doubt(
                f"In {stream.name}, the {stream.last(trial.rows[seen])} may be incomplete, at "
                f"{observed.sum() / np.median(totals):.0%} of what the earlier ones lead one to expect. If "
                f"more is still to be reported, give the delay with {option('report_delay')}, or end the "
                f"data sooner with {option('last')}.",
                True,
            )
            return


def _carried(stream: Reported, trials: Sequence[HeldOut]) -> Iterator[Doubt]:
    for trial in (trial for trial in trials[1:] if np.ptp(stream.days[trial.rows]) < _FEW_DAYS):
        pair = (trials[0].reproduction, trial.reproduction)
        if max(pair) > _LARGEST_CHANGE_IN_R * min(pair):
            yield Doubt(
                f"The last R(t), {pair[0]:.2f}, rests on the {stream.last(trial.rows)} alone, and would "
                f"otherwise be {pair[1]:.2f}. A backlog or late reports would do that too, so check "
                "before you rely on it or on the forecast.",
                True,
            )
            return


def of_stretches(stream: Reported) -> list[Doubt]:
    """The doubts that a stream's odd stretches raise."""
    return [*_gross_errors(stream), *_passing_changes(stream), *_lasting_changes(stream)]


def of_last_reports(streams: Sequence[Reported], trials: Sequence[HeldOut]) -> list[Doubt]:
    """The doubts that the last reports are incomplete or decisive.

    `trials` leave out no report, and then ever more of the last ones.
    """
    if not trials:
        return []
    incomplete = [doubt for k, stream in enumerate(streams) for doubt in _incomplete(stream, k, trials)]
    return [*incomplete, *_carried(streams[0], trials)]
