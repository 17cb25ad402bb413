"""Records as one value a time, with the days that each new count covers."""

import numpy as np
import pandas as pd

from bayessir.reading.notes import Notes, some, tidy
from bayessir.reading.records import Records
from bayessir.reading.times import show
from bayessir.reading.values import is_number
from bayessir.schedule import LONGEST_FIT
from kalman.errors import InputError

_SUSPICIOUS_GAP = 300  # days
_FEWEST_TO_JUDGE = 10


def check_span(records: Records, inside: np.ndarray) -> None:
    days, dated = np.unique(records.times.days[inside]), records.times.dated
    if not days.size:
        ends = " to ".join(show(end, dated) for end in (records.times.days.min(), records.times.days.max()))
        raise InputError(f"No row lies between --from and --to. The data run from {ends}.")
    if len(days) < 2:
        return
    steps = np.diff(days)
    gap = int(steps.argmax())
    stray = days[gap] if gap < len(days) / 2 else days[gap + 1]
    lonely = min(gap + 1, len(days) - gap - 1) <= 2 and steps[gap] > max(
        _SUSPICIOUS_GAP, 20 * np.median(steps)
    )
    if lonely:
        line = records.counts.index[(records.times.days == stray).argmax()]
        raise InputError(
            f"Line {line} has the time {show(stray, dated)}, {steps[gap]:,.0f} days from the rest. "
            "Correct it, or leave it out with --from or --to."
        )
    order = np.diff(records.times.days[inside])
    if (
        len(order) > 5
        and (order > 0).mean() > 0.8
        and order.min() < -_SUSPICIOUS_GAP
        and len(days) == inside.sum()
    ):
        line = records.counts.index[inside][order.argmin() + 1]
        raise InputError(
            f"At line {line} the times jump back by {-order.min():,.0f} days. Correct the year there or "
            "just above, or sort the rows."
        )
    if days[-1] - days[0] >= LONGEST_FIT:
        raise InputError(
            f"The times run from {show(days[0], dated)} to {show(days[-1], dated)}, and the limit is "
            f"{LONGEST_FIT:,} days. Correct any mistyped year, or choose a part with --from and --to."
        )


def _several_rows(records: Records, clash: np.ndarray) -> InputError:
    day = records.times.days[clash.argmax()]
    same = records.times.days == day
    labels = records.labels[same]
    differing = {
        name: [tidy(text) for text in labels[name].unique()] for name in labels if labels[name].nunique() > 1
    }
    # A column of labels has few values in all, where another count has many.
    names = sorted(differing, key=lambda name: records.labels[name].nunique())[:3]
    hint = "; ".join(f"{name} is {some([repr(text) for text in differing[name]])}" for name in names)
    fix = f"They differ: {hint}. Choose with --where COLUMN=VALUE" if names else "Remove the wrong one"
    return InputError(
        f"{show(day, records.times.dated)} has {same.sum():,} rows (lines {some(list(labels.index))}). "
        f"{fix}, add them up with --sum, or use --line-list if each row is one case."
    )


def one_row_a_time(records: Records, inside: np.ndarray, add: bool, notes: Notes) -> pd.DataFrame:
    """Indexed by day. Rows outside the user's window are kept where they are not in doubt."""
    days, counts = records.times.days, records.counts.reset_index(drop=True)
    labels = records.labels.reset_index(drop=True)
    if pd.Series(days).duplicated().any():
        copies = (
            pd.concat([pd.Series(days), counts, labels], axis=1, ignore_index=True).duplicated().to_numpy()
        )
        # Many rows that are alike are separate cases or places, not slips.
        copies = copies & (copies.mean() <= 0.2) & (labels.shape[1] > 0 or not add)
        clash = pd.Series(days).duplicated().to_numpy() & ~copies & (not add)
        if (clash & inside).any():
            raise _several_rows(records, clash & inside)
        if (copies & inside).any():
            lines = some(list(records.counts.index[copies]))
            notes.warnings.append(f"Dropped exact copies of earlier rows: line {lines}.")
        kept = ~copies & ~np.isin(days, days[clash])
        days, counts, labels = days[kept], counts[kept], labels[kept]
    groups = counts.groupby(days)
    totals, parts = groups.sum(), groups.size()
    if parts.max() > 2:
        largest, total = groups.max().to_numpy(), totals.to_numpy()
        if (total > 20).any() and (np.abs(2 * largest - total) <= 0.02 * total)[total > 20].mean() > 0.9:
            raise InputError(
                "One row of each date is the total of the others, so --sum would count everyone twice. "
                "Choose the total or its parts with --where."
            )
    # Labels that recur from time to time name the parts, and a whole sum needs them all.
    naming = [
        name
        for name in labels
        if add
        and labels[name].nunique() <= 2 * parts.max()
        and not any(map(is_number, labels[name].unique()))
    ]
    named = len(labels[naming].drop_duplicates()) if naming and parts.max() > 1 else 0
    incomplete = groups.count() < max(parts.max(), named)
    if parts.max() > 1:
        notes.decisions.append(f"Added up {parts.max():,} rows for each time.")
        if incomplete.any(axis=None):
            notes.warnings.append(
                f"{incomplete.any(axis=1).sum():,} time(s) lack one of those rows, so their sum is missing."
            )
    return totals.mask(incomplete)


def cases_a_day(
    records: Records, inside: np.ndarray, window: tuple[float, float], notes: Notes
) -> pd.DataFrame:
    steps = np.diff(np.sort(records.times.days))
    if len(steps) >= _FEWEST_TO_JUDGE and steps.min() > 0 and np.mean(steps == steps.min()) > 0.9:
        raise InputError(
            "Each time has exactly one row, as in a table of counts and not a list of cases. Leave out "
            "--line-list."
        )
    counted = records.counts[inside].groupby(records.times.days[inside]).sum()
    notes.decisions.append(f"Counted {inside.sum():,} rows as one case each; a day with no row has zero.")
    step, (first, last) = records.times.step or 1, counted.index[[0, -1]]
    # The user's window says when the list was being kept.
    before, after = (
        int(gap // step) if gap < LONGEST_FIT else 0 for gap in (first - window[0], window[1] - last)
    )
    return counted.reindex(np.arange(first - before * step, last + after * step + 1, step), fill_value=0)


def periods(values: pd.Series, step: int | None, gaps: str | None, notes: Notes) -> pd.Series:
    """The days that each row's new count covers."""
    days = (values.dropna() if gaps == "summed" else values).index
    steps = np.diff(days).astype(int)
    if not steps.size:
        return pd.Series(step or 1, values.index)
    usual = step or int(np.bincount(steps).argmax())
    if usual >= 28:
        raise InputError(
            f"The rows are {usual} days apart, too far for a daily model. Give daily or weekly counts."
        )
    # A report moved by a holiday is still that week's, so a step need only be near a multiple.
    regular = bool(step) or (
        (steps == usual).mean() >= 0.5
        and (np.abs(steps - usual * np.rint(steps / usual)) <= usual // 3).all()
    )
    if gaps == "summed" or (gaps is None and not regular):
        notes.decisions.append(
            "Each new count is the sum since the one before it; --gaps missing changes that."
        )
        return pd.Series([int(np.median(steps)), *steps], days).reindex(values.index, fill_value=1)
    usual = usual if regular else 1
    notes.decisions.append(f"Each new count covers {usual} day(s), ending on its own.")
    reports = np.maximum(np.rint(steps / usual), 1)
    if absent := int((reports - 1).sum()):
        notes.decisions.append(
            f"{absent:,} absent row(s) are missing, not zero; use --gaps summed if the next count includes "
            "them."
        )
    return pd.Series([usual, *np.where(reports == 1, steps, usual)], days)


def differenced(totals: pd.Series, dated: bool, notes: Notes) -> tuple[pd.Series, pd.Series]:
    """New counts and their periods. The first total says nothing of its own day."""
    known = totals.dropna()
    if len(known) > _FEWEST_TO_JUDGE and (falls := (known.diff() < 0).mean()) > 0.25:
        raise InputError(
            f"{totals.name} falls in {falls:.0%} of its rows, so it is no running total. Leave out "
            "--cumulative, or name the running totals with --cumulative-only KIND."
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
    if revised := [f"{show(day, dated)} ({value:,.0f})" for day, value in new[new < 0].items()]:
        notes.warnings.append(
            f"{new.name} has {len(revised)} negative revision(s), each read as missing, with other days "
            f"left as reported: {some(revised)}."
        )
    return new.mask(new < 0)


def warn_of_doubts(series: pd.Series, new_counts: bool, dated: bool, notes: Notes) -> None:
    known = series.dropna()
    rises = np.diff(known)
    if new_counts and (rises > 0).sum() >= 6 and (rises >= 0).mean() >= 0.97:
        notes.warnings.append(
            f"{series.name} hardly ever falls. If it is a running total, add --cumulative, or beside other "
            f"new counts --cumulative-only {series.name}."
        )
    for doubtful, advice in (
        (known % 1 != 0, "no whole number: is it a rate or an average?"),
        (known < 0, "negative."),
    ):
        if doubtful.any():
            day = doubtful.idxmax()
            notes.warnings.append(f"{series.name} on {show(day, dated)} is {known[day]:g}, which is {advice}")
