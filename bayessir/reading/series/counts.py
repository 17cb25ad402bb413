"""Reduces records to one value for each time, and checks those values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayessir.common.days import show
from bayessir.common.wording import either, option
from bayessir.data.schedule import LONGEST_FIT
from bayessir.model.kinds import PROXY
from bayessir.reading.notes import Notes, some, tidy
from bayessir.reading.series import sparse, sums, tables
from bayessir.reading.series.records import Records
from bayessir.reading.times import calendars, dates
from kalman.errors import InputError

_SUSPICIOUS_GAP = 300  # days
_FEWEST_TO_JUDGE = 10


def _only_unsorted(steps: np.ndarray, order: np.ndarray) -> bool:
    """Whether the times leave no gap once sorted, and their `order` is not what a wrong year would give."""
    years = (steps[0] - order.min()) / 365.25
    return not np.ptp(steps) and (abs(years - round(years)) > 0.01 or (order != steps[0]).sum() > 4)


def check_span(records: Records, inside: np.ndarray, window: tuple[float, float]) -> None:
    """Raise InputError if the window has no row, a time seems mistyped, or the series is too long.

    Where an absent row is a count of 0, the times that are checked are those of the whole table.
    """
    every = np.unique(records.times.days) if records.listed is None else records.listed
    days, dated = every[(every >= window[0]) & (every <= window[1])], records.times.dated
    if not days.size:
        ends = " to ".join(show(end, dated) for end in every[[0, -1]])
        raise InputError(
            f"No row lies between {option('first')} and {option('last')}. The data run from {ends}."
        )
    if len(days) < 2:
        return
    steps = np.diff(days)
    gap = int(steps.argmax())
    stray = days[gap] if gap < len(days) / 2 else days[gap + 1]
    lonely = min(gap + 1, len(days) - gap - 1) <= 2 and steps[gap] > max(
        _SUSPICIOUS_GAP, 20 * np.median(steps)
    )
    if lonely and (records.listed is None or not np.isfinite(window).all()):
        lines = records.counts.index[records.times.days == stray]
        row = f"Line {lines[0]}" if len(lines) else "A row"
        raise InputError(
            f"{row} has the time {show(stray, dated)}, {steps[gap]:,.0f} days from the rest. "
            f"Correct it, or leave it out with {option('first')} or {option('last')}."
        )
    order = np.diff(records.times.days[inside])
    if (
        len(order) > 5
        and (order > 0).mean() > 0.8
        and order.min() < -_SUSPICIOUS_GAP
        and len(days) == inside.sum()
        and records.listed is None
        and not _only_unsorted(steps, order)
    ):
        line = records.counts.index[inside][order.argmin() + 1]
        raise InputError(
            f"At line {line} the times jump back by {-order.min():,.0f} days. Correct the year there or "
            "just above, or sort the rows."
        )
    if days[-1] - days[0] >= LONGEST_FIT:
        raise InputError(
            f"The times run from {show(days[0], dated)} to {show(days[-1], dated)}, and the limit is "
            f"{LONGEST_FIT:,} days. Correct any mistyped year, or choose a part with {option('first')} and "
            f"{option('last')}."
        )


def several_rows(records: Records, clash: np.ndarray) -> InputError:
    """The error for a time that has several rows, which says how they differ and how to choose."""
    day = records.times.days[clash.argmax()]
    same = records.times.days == day
    labels = records.labels[same]
    differing = {
        name: [tidy(text) for text in labels[name].unique()] for name in labels if labels[name].nunique() > 1
    }
    # A column of labels has few values in all, where another count has many.
    names = sorted(differing, key=lambda name: records.labels[name].nunique())[:3]
    hint = "; ".join(f"{name} is {some([repr(text) for text in differing[name]])}" for name in names)
    where = either("--where COLUMN=VALUE", "where={COLUMN: VALUE}")
    late = [name for name in names if records.known is None and all(map(dates.is_date, differing[name]))]
    versions = "".join(
        f" If {name} says when each row became known, say {option('reported', name)}." for name in late[:1]
    )
    fix = f"They differ: {hint}. Choose with {where}" if names else "Remove the wrong one"
    combine = f"add them up with {option('sum_rows', True)}"
    combine += f", or use {option('line_list', True)} if each row is one case"
    if PROXY in records.counts:
        combine = f"or say {option('mean_rows', True)} if they are replicates"
    return InputError(
        f"{show(day, records.times.dated)} has {same.sum():,} rows (lines {some(list(labels.index))}). "
        f"{fix}, {combine}.{versions}"
    )


def one_row_a_time(
    records: Records, inside: np.ndarray, add: bool, totals: Sequence[str], notes: Notes
) -> pd.DataFrame:
    """The counts with one row for each day, indexed by day. With `add`, a day's rows are summed.

    Otherwise a day with several different rows is an error if it is `inside` the user's window, and is
    dropped if it is outside.
    """
    days, counts = records.times.days, records.counts.reset_index(drop=True)
    labels, lines = records.labels.reset_index(drop=True), records.counts.index
    if pd.Series(days).duplicated().any():
        labels = tables.tidied(labels)
        copies = (
            pd.concat([pd.Series(days), counts, labels], axis=1, ignore_index=True).duplicated().to_numpy()
        )
        # Many rows that are alike are separate cases or places, not slips.
        copies = copies & (copies.mean() <= 0.2) & (labels.shape[1] > 0 or not add)
        clash = pd.Series(days).duplicated().to_numpy() & ~copies & (not add)
        if (clash & inside).any():
            raise several_rows(records, clash & inside)
        if (copies & inside).any():
            notes.warnings.append(f"Dropped exact copies of earlier rows: line {some(list(lines[copies]))}.")
        kept = ~copies & ~np.isin(days, days[clash])
        days, counts, labels, lines = days[kept], counts[kept], labels[kept], lines[kept]
    if records.listed is not None:
        return sparse.summed(
            counts, labels, days, counts.columns.intersection(totals).tolist(), records.times.dated, notes
        )
    return sums.summed(counts.set_axis(lines), labels, days, records.times.dated, notes)


def cases_a_day(
    records: Records, inside: np.ndarray, window: tuple[float, float], notes: Notes
) -> pd.DataFrame:
    """Count a line list's cases on each day, with 0 for a day that has no row."""
    steps = np.diff(np.sort(records.times.days))
    if len(steps) >= _FEWEST_TO_JUDGE and steps.min() > 0 and np.mean(steps == steps.min()) > 0.9:
        raise InputError(
            "Each time has exactly one row, as in a table of counts and not a list of cases. Leave out "
            f"{option('line_list')}."
        )
    counted = records.counts[inside].groupby(records.times.days[inside]).sum()
    notes.decisions.append(f"Counted {inside.sum():,} rows as one case each; a day with no row has zero.")
    first, last = counted.index[[0, -1]]
    return counted.reindex(calendars.spanning(records.times, first, last, window), fill_value=0)


def _only_totals(kind: object) -> str:
    return either(f"--cumulative-only {kind}", f'cumulative="{kind}"')


def differenced(totals: pd.Series, dated: bool, notes: Notes) -> tuple[pd.Series, pd.Series]:
    """Turn running totals into new counts, and the days that each covers. The first total gives no count."""
    known = totals.dropna()
    if len(known) > _FEWEST_TO_JUDGE and (falls := (known.diff() < 0).mean()) > 0.25:
        raise InputError(
            f"{totals.name} falls in {falls:.0%} of its rows, so it is no running total. Leave out "
            f"{option('cumulative')}, or name the running totals with {_only_totals('KIND')}."
        )
    # A total that collapses and comes back is a lost report, and its return is no surge of new counts.
    highest = known.cummax()
    lost = (known < highest / 2) & ((known == 0) | (highest <= known[::-1].cummax()[::-1]))
    if lost.any():
        days = some([show(day, dated) for day in known.index[lost]])
        notes.warnings.append(
            f"The total of {totals.name} collapses on {days}, and was read as missing there."
        )
        known = known[~lost]
    spans = pd.Series(known.index, known.index).diff()
    return known.diff().reindex(totals.index), spans.reindex(totals.index).fillna(1)


def without_revisions(new: pd.Series, dated: bool, notes: Notes) -> pd.Series:
    """The new counts with each negative one, which revises earlier days, set to missing with a warning."""
    if revised := [f"{show(day, dated)} ({value:,.0f})" for day, value in new[new < 0].items()]:
        notes.warnings.append(
            f"{new.name} has {len(revised)} negative revision(s), each read as missing, with other days "
            f"left as reported: {some(revised)}."
        )
    return new.mask(new < 0)


def warn_of_doubts(series: pd.Series, new_counts: bool, dated: bool, notes: Notes) -> None:
    """Warn of new counts that look like a running total, and of values that are fractional or negative."""
    known = series.dropna()
    rises = np.diff(known)
    if new_counts and (rises > 0).sum() >= 6 and (rises >= 0).mean() >= 0.97:
        notes.warnings.append(
            f"{series.name} hardly ever falls. If it is a running total, add {option('cumulative', True)}, "
            f"or beside other new counts {_only_totals(series.name)}."
        )
    for doubtful, advice in (
        (known % 1 != 0, "no whole number: is it a rate or an average? Observe a rate as the kind proxy."),
        (known < 0, "negative."),
    ):
        if doubtful.any():
            day = doubtful.idxmax()
            notes.warnings.append(f"{series.name} on {show(day, dated)} is {known[day]:g}, which is {advice}")
