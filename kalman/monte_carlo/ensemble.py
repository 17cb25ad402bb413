"""The ensemble adjustment Kalman filter (Anderson, 2001), and a Rauch-Tung-Striebel pass over its members."""

from typing import NamedTuple

import numpy as np

from kalman.batch import Batch
from kalman.engine.graph import column, symbol
from kalman.engine.scan import NO_CARRY, Scan, pointwise
from kalman.model import StateSpaceModel, per_model

# Directions in which the members differ less than this, relative to the widest, are rounding.
_NULL = 1e-7
# A member whose step overflows is replaced by a copy of another, up to this share in a day.
_MOST_LOST = 0.1

Limits = tuple[np.ndarray, np.ndarray]  # the least and the most of each state


class Ensemble(NamedTuple):
    predicted: np.ndarray  # (time, member, state)
    filtered: np.ndarray
    innovations: np.ndarray  # (time, stream), standardised
    log_likelihood: float


@per_model
def _scans(model: StateSpaceModel) -> tuple[Scan, Scan, list[Scan]]:
    """Over members: the transition and the predictors. For each stream: (log p(y), e, r) from (a, s, y)."""
    t, given = model.trace, symbol(3)
    fixed = column([t.theta, t.u])
    return (
        pointwise(fixed, [t.x, t.v], [t.following]),
        pointwise(fixed, [t.x], [column(family.predictor() for family in t.families)]),
        [
            pointwise(fixed, [t.x, given], [column(f.assimilate(given[0], given[1], given[2]))])
            for f in t.families
        ],
    )


@np.errstate(all="ignore")
def adjustment_filter(
    model: StateSpaceModel,
    batch: Batch,
    x: np.ndarray,
    limits: Limits,
    inflation: float,
    rng: np.random.Generator,
) -> Ensemble:
    """Filter one series from members x (member, state), keeping each state within its `limits`.

    Each report shifts and shrinks the members' predictors η ~ (a, s) to the Kalman posterior's moments,

        η ← a + s e / (s + r) + √(r / (s + r)) (η − a),

    and the states follow by their regression on η. Before a report, the spread grows by `inflation`.
    """
    move, predict, assimilate = _scans(model)
    y, (count, n) = batch.y[0], x.shape
    predicted, filtered = np.empty((2, len(y), count, n))
    innovations, total = np.full(y.shape, np.nan), 0.0
    for k in range(len(y)):
        fixed, seen = np.append(batch.theta[0], batch.u[0, k])[None], np.flatnonzero(~np.isnan(y[k]))
        if seen.size and inflation != 1:
            x = np.clip(x + (inflation - 1) * (x - x.mean(axis=0)), *limits)
        predicted[k] = x
        both = np.vstack([x.T, predict(NO_CARRY, fixed, x[None])[1][0].T])
        for stream in seen:
            mean = both.mean(axis=1)
            centred = both - mean[:, None]
            cov = centred @ centred[n + stream] / (count - 1)
            given = np.array([[[mean[n + stream], s := cov[n + stream], y[k, stream]]]])
            log_density, e, r = assimilate[stream](NO_CARRY, fixed, mean[None, None, :n], given)[1][0, 0]
            # (√(r / (s + r)) − 1) / s, in a form that holds at s = 0.
            shrink = -1 / (s + r + np.sqrt(r * (s + r)))
            both += np.outer(cov, e / (s + r) + shrink * centred[n + stream])
            innovations[k, stream], total = e / np.sqrt(s + r), total + log_density
        filtered[k] = np.clip(both[:n].T, *limits)
        v = rng.standard_normal((1, count, model.noises))
        x = np.clip(move(NO_CARRY, fixed, filtered[k][None], v - v.mean(axis=1))[1][0], *limits)
        lost = ~np.isfinite(x).all(axis=1)
        if 0 < lost.mean() <= _MOST_LOST:
            copied = rng.choice(np.flatnonzero(~lost), lost.sum())
            x[lost], filtered[k, lost] = x[copied], filtered[k, copied]
    return Ensemble(predicted, filtered, innovations, total)


def smoothed(found: Ensemble, limits: Limits) -> np.ndarray:
    """Joint draws (member, time, state): each day's members follow the next day's by regression."""
    x = found.filtered.copy()
    for k in reversed(range(len(x) - 1)):
        later = found.predicted[k + 1] - found.predicted[k + 1].mean(axis=0)
        # A state that all members share still differs from their mean by rounding.
        scale = later.std(axis=0) + _NULL * np.abs(found.predicted[k + 1]).mean(axis=0) + 1e-300
        gain = np.linalg.lstsq(later / scale, x[k] - x[k].mean(axis=0), rcond=_NULL)[0]
        x[k] += (x[k + 1] - found.predicted[k + 1]) / scale @ gain
    return np.clip(x, *limits).transpose(1, 0, 2)
