"""Measurements as laboratories report them: under a limit of detection, and in replicates.

Until `with_limits` has seen them, a value of 0 or less stands for one under the limit. Its size is that
limit, if its cell gave one.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayessir.common.days import show
from bayessir.common.wording import option
from bayessir.reading.notes import Notes, some

LIMIT = "limit of detection"
# Beside replicates that were detected, one that was not stands at this share of the limit.
_SUBSTITUTE = 2**-0.5


def _limits(values: pd.Series, given: pd.Series | float) -> tuple[pd.Series, pd.Series]:
    """Each value's limit, which is NaN if it is not known, and whether the value lies under it."""
    limit = (-values).where(values < 0, given)
    limit = limit.where(limit > 0)
    return limit, (values <= 0) | (values < limit)


def with_limits(
    values: pd.Series, given: pd.Series | float, dated: bool, notes: Notes
) -> tuple[pd.Series, pd.Series]:
    """The values with each undetected one at its limit, and the limits. Without a limit it is missing."""
    limit, under = _limits(values, given)
    if lost := [show(day, dated) for day in values.index[under & limit.isna()]]:
        notes.warnings.append(
            f"{values.name} is zero, negative or below the limit of detection at {len(lost):,} time(s), each "
            f"read as missing: {some(lost, 10)}. Without those, the answer is too high. Give the limit with "
            f"{option('detection_limit')}, and they count as lying under it."
        )
    if known := int((under & limit.notna()).sum()):
        notes.decisions.append(f"{values.name} is under the limit of detection at {known:,} time(s).")
    # A value that equals its limit was detected.
    limit = limit.mask(values == limit, limit * (1 - 1e-9))
    return values.mask(under, limit), limit.where(values.notna())


def averaged(
    counts: pd.DataFrame, days: np.ndarray, measured: Sequence[str], given: float, notes: Notes
) -> pd.DataFrame:
    """A row for each day, with the geometric mean of its measurements, or the mean of its counts.

    The column "doubt of KIND" is the variance that the replicates' scatter leaves in the log of that mean,
    and "plain_mean of KIND" is a measurement's arithmetic mean.
    """
    counts = counts.reset_index(drop=True)
    frame: dict = dict(counts.groupby(days).mean().items())
    for kind in (kind for kind in counts if kind != LIMIT):
        values, chance = counts[kind], 0.0
        if kind in measured:
            limit, under = _limits(values, counts.get(LIMIT, given))
            values = values.mask(under, _SUBSTITUTE * limit)
            means = np.exp(np.log(values).groupby(days).mean())
            undetected = (under | counts[kind].isna()).groupby(days).all() & under.groupby(days).any()
            frame[kind] = means.mask(undetected, -limit.groupby(days).max().fillna(0))
            frame[f"plain_mean of {kind}"], values = (
                values.groupby(days).mean().mask(undetected),
                values.mask(under),
            )
        else:
            frame[kind], chance = frame[kind].round(), (1 / (frame[kind] + 1)).mean()
        logs = np.log(values.clip(lower=0) + 0.5 * (kind not in measured)).groupby(days)
        freedom = (logs.count() - 1).clip(lower=0)
        scatter = (logs.var().fillna(0) * freedom).sum() / max(freedom.sum(), 1) - chance
        frame[f"doubt of {kind}"] = max(scatter, 0) / counts[kind].groupby(days).count().clip(lower=1)
    how = "their geometric mean" if set(counts) & set(measured) else "their mean, rounded"
    notes.decisions.append(
        f"Up to {pd.Series(days).value_counts().max():,} rows of one time were combined by {how}. A time "
        "with more of them weighs more."
    )
    return pd.DataFrame(frame)
