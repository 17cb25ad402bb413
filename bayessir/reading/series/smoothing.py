"""Tells counts that are already a moving average or a moving sum.

The second differences of the logs are Gaussian under two models. In one, a level that wanders is seen through
independent noise. In the other that is then averaged over some days, and rounded. A day's noise enters such
an average once and leaves it once, which no wandering level imitates.
"""

import functools
import itertools
import re

import numpy as np
import pandas as pd
from scipy import linalg

from bayessir.common.days import WEEK
from bayessir.reading.notes import Notes, folded

_AVERAGE = re.compile(
    r"avg|average|\bmean\b|smooth|rolling|moving|\bs?ma ?\d+\b|\d+ ?d?ma\b|gleitend|geglattet"
    r"|mittelwert|moyenne|glissant|lisse|media mo[bv]|promedio|suaviz|gemiddeld|glidande"
)
_MEAN = re.compile(r"avg|average|\bmean\b|mittelwert|moyenne|promedio|gemiddeld")
_SEVERAL_DAYS = re.compile(r"(?<!\d)(7|14|seven) ?(d\b|days?|tage|jours|dias|giorni|dag)")
# The days averaged, each with the log likelihood ratio that convinces. A week is by far the most usual.
_WINDOWS = {3: 8, 7: 2, 14: 8}
_SHORTEST, _LONGEST = 28, 120  # days that are judged
_WIDEST = 30
_LARGE, _DOUBT_IF_LARGE = 1000, 3
_SMALLEST = 3  # a smaller average is mostly rounding
# The variances to try, relative to that of a day's noise: of the level's steps, of its slope's steps, and of
# a curvature that lasts.
_TRENDS = (
    *itertools.product((0, 0.1, 1), (1e-3, 0.03, 1, 100), [0]),
    *itertools.product([0], [0], (1e-3, 0.03, 1, 100)),
)
# Those of rounding and of the weekly pattern. An average keeps a trace of the pattern while the level moves.
_PLAIN = ((0, 0), (0, 3), (0, 30), (0, 1000))
_AVERAGED = ((1e-4, 0), (1e-4, 0.02), (1e-3, 0.2), (3e-3, 0))
# The correlation from one day to the next of the curvature and of the pattern, and that of its trace.
_LASTING, _FLEETING = 0.998, 0.98


@functools.cache
def _factors(window: int) -> np.ndarray:
    """The Cholesky factors of the covariances to try. Their leading blocks serve shorter series."""
    lags = np.arange(_LONGEST)

    def filtered(*filters: np.ndarray) -> np.ndarray:
        weights = functools.reduce(np.convolve, filters)
        return np.correlate(np.pad(weights, (0, _LONGEST - 1)), weights)

    mean, step, lasting = np.ones(window) / window, np.array([1.0, -1.0]), _LASTING**lags
    parts = [filtered(mean, step, step), filtered(mean, step), filtered(mean), lasting]
    parts += [
        filtered(step, step),
        (_FLEETING**lags if window > 1 else lasting) * ((lags % WEEK == 0) - 1 / WEEK),
    ]
    sizes = [(1, *a, *b) for a, b in itertools.product(_TRENDS, _AVERAGED if window > 1 else _PLAIN)]
    return np.linalg.cholesky((np.array(sizes) @ parts)[:, np.abs(lags[:, None] - lags)])


def _log_likelihood(bends: np.ndarray, window: int) -> float:
    """At the best of the variances, and but for a constant."""
    factors = _factors(window)[:, : len(bends), : len(bends)]
    errors = np.array(
        [linalg.solve_triangular(own, bends, lower=True, check_finite=False) for own in factors]
    )
    scales = np.log(np.diagonal(factors, 0, 1, 2)).sum(axis=1)
    return float(np.max(-scales - len(bends) / 2 * np.log((errors**2).sum(axis=1))))


def window_of(daily: pd.Series) -> int | None:
    """The number of days over which the daily counts seem to have been averaged, or None if they were not.

    It judges the end of their longest unbroken run.
    """
    known = daily[daily >= _SMALLEST]
    runs = known.index.to_numpy() - np.arange(len(known))
    values = known[runs == pd.Series(runs).mode().max()].to_numpy()[-_LONGEST:]
    # Noise is far from constant on the log scale where the counts differ a hundredfold.
    large = np.flatnonzero(values >= values.max(initial=0) / _WIDEST)
    values = values[large[0] : large[-1] + 1] if large.size else values
    if len(values) < _SHORTEST:
        return None
    steps = np.diff(np.log(values + 5))
    bends = np.diff(steps)
    # Independent noise takes back half of each step on the next day, which spares most series the test.
    if np.mean(bends == 0) > 0.5 or bends @ bends > 2.75 * len(steps) * steps.var():
        return None
    if bends[WEEK:] @ bends[:-WEEK] > 0.5 * bends @ bends:  # no average has so strong a weekly pattern
        return None
    fits = {window: _log_likelihood(bends, window) - needed for window, needed in _WINDOWS.items()}
    best = max(fits, key=fits.__getitem__)
    # In large counts, true changes from day to day can outweigh the noise, and look a little like an average.
    doubt = _DOUBT_IF_LARGE * (np.median(values) > _LARGE)
    return best if fits[best] - doubt > _log_likelihood(bends, 1) else None


def warn_if_smoothed(
    counts: pd.Series, periods: pd.Series, column: str, notes: Notes, measured: bool = False
) -> None:
    """Warn if the column's name or its values show that the counts are a moving average or sum."""
    words = re.sub(r"[\W_]+", " ", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column)))
    daily = counts[periods == 1]
    if measured:  # a laboratory's "mean" is that of its replicates
        words = _MEAN.sub("", words) if not re.search(r"\d|days?|week", words) else words
    if _AVERAGE.search(words) or (_SEVERAL_DAYS.search(words) and daily.count() > counts.count() / 2):
        sign = f"by the name {column!r}"
    elif window := window_of(daily):
        sign = f"as its rows vary like a moving average or sum of {window} days"
    else:
        return
    what, more = ("value", "") if measured else ("count", ", and a moving sum counts each case many times")
    notes.warnings.append(
        f"{counts.name} seems to be already smoothed, {sign}. Each row is taken as a {what} of its own, so "
        f"bands will be too narrow and changes will show late{more}. Give the {what}s as they were before "
        "smoothing."
    )
