"""Reporting triangles: rows that add to their time's count, where a version would replace it."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayessir.common.wording import option
from bayessir.reading.notes import Notes
from bayessir.reading.series import counts, sums, versions
from bayessir.reading.series.records import Records
from kalman.errors import InputError

_FEWEST_REVISED = 3
# The latest rows hold this share of what the largest ones do, or less.
_REFUSED_BELOW = 0.6
_DOUBTED_BELOW = 0.9
_SMALL = 3
_TOO_MANY_TO_LACK = 5  # rows


def added_up(records: Records, add: bool) -> Records:
    """The records with each time's increments summed into one row.

    Rows that share both their time and their day of report, such as those of regions, are an error unless
    `add` is true.
    """
    days = records.times.days
    cell = pd.MultiIndex.from_arrays([days, records.known]).factorize()[0]
    if (clash := pd.Series(cell).duplicated().to_numpy()).any():
        if not add:
            raise counts.several_rows(records.at(cell == cell[clash.argmax()]), np.ones(1, bool))
        sums.check_no_total(records.counts, cell)
    first = records.at(np.unique(days, return_index=True)[1])
    return dataclasses.replace(
        first, counts=records.counts.groupby(days).sum(min_count=1).set_axis(first.counts.index)
    )


def last_time(found: Sequence[Records]) -> float:
    """The last time that a triangle covers, which may have no row yet.

    Where reports go on after the last time with a row, either the later times had no case, or they were cut
    from the table. They were cut if as many days before them already had many rows.
    """
    days = np.concatenate([own.times.days for own in found])
    known = np.concatenate([np.asarray(own.known) for own in found])
    last, soonest = days.max(), max((known - days).min(), 0)
    latest = known.max() - soonest
    before = (days > last - (latest - last)) & (known <= last + soonest)
    return max(last, latest) if before.sum() < _TOO_MANY_TO_LACK else last


def _histories(found: Sequence[Records], kind: str) -> pd.DataFrame:
    """The rows of each time and part, in the order in which they became known."""
    tables = [
        pd.DataFrame(
            {
                "location": k,
                "part": versions.parts_of(own, add=True),
                "day": own.times.days,
                "known": own.known,
                "count": own.counts[kind].to_numpy(),
            }
        )
        for k, own in enumerate(found)
    ]
    keys = ["location", "part", "day"]
    rows = pd.concat(tables).dropna().drop_duplicates([*keys, "known"], keep=False).sort_values("known")
    rows["version"], rows["history"] = pd.factorize(rows["known"])[0], rows.groupby(keys).ngroup()
    rows[["change", "wait"]] = rows.groupby("history")[["count", "version"]].diff().to_numpy()
    return rows


def check_versions(found: Sequence[Records], kind: str, notes: Notes) -> None:
    """Refuses, or warns of, rows that are taken for versions and behave like increments."""
    rows = _histories(found, kind)
    revised = rows["history"].duplicated(keep=False)
    # Whole snapshots list a time again in each version. Other versions have a row only for a change.
    snapshots = not (rows["wait"] > 1).any() and revised[rows["known"] < rows["known"].max()].all()
    every, rows = rows["history"].nunique(), rows[revised]
    histories, later = rows.groupby("history")["count"], rows.dropna()
    if histories.ngroups < 2 or histories.max().sum() <= 0:
        return
    # By the usual time, since one large correction would rule a sum.
    shares = (histories.last() / histories.max())[histories.max() > 0].clip(lower=0)
    kept = float(
        np.average(shares, weights=histories.max()[shares.index].clip(upper=histories.max().median() + 1))
    )
    fell = (histories.last() < histories.max()).sum()
    often = fell >= max(_FEWEST_REVISED, (histories.min() < histories.max()).sum() / 3)
    advice = (
        f"If each row adds to its time's count, say {option('increments', True)}; if it replaces that count, "
        f"say {option('increments', False)}."
    )
    lowered = (
        f"Taken as versions, the counts of {fell:,} times are revised down, by {1 - kept:.0%} on average."
    )
    odd = (later["change"] < 0 if snapshots else later["change"] <= 0).sum()
    if often and (shares < _REFUSED_BELOW).sum() > every / 2:
        raise InputError(f"{lowered} {advice}")
    if often and kept < _DOUBTED_BELOW:
        notes.warnings.append(f"{lowered} {advice}")
    elif odd >= max(2, len(later) / 5) and rows["count"].median() <= _SMALL:
        notes.warnings.append(
            f"Later rows often repeat or lower a small count, and were taken as versions. {advice}"
        )


def check_increments(found: Sequence[Records], kind: str, notes: Notes) -> None:
    """Warns of rows that are added up and behave like versions."""
    later = _histories(found, kind).dropna()
    if (later["change"] > 0).sum() >= 10 and (later["change"] < 0).sum() < 0.1 * (later["change"] > 0).sum():
        notes.warnings.append(
            "A time's later rows are hardly ever smaller, as if each held the count so far. If it does, "
            f"leave out {option('increments')}, which counts the same cases many times."
        )
