"""What a second series, such as emergency visits, adds to a forecast, as learnt from the file's own past.

The coming change in the log counts is regressed on the signal's recent changes, in the location and in all,
but only on the part of those that the counts' own changes do not foretell. That is the part which the
forecasts' model has not seen. The result is scaled by how well it predicted stretches of the past that it was
not fitted to, so a signal that is noise comes to nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayessir.common.days import WEEK
from bayessir.forecasting.preparation import Place

# In steps of a week or more: the signal's changes that are looked at, from one past the counts' end
# backwards.
_LAGS = (-1, 0, 1, 2, 3)
_OWN_LAGS, _USUAL_RATIO = 4, 4
_FOLDS, _FEWEST_STEPS, _LONGEST_HORIZON = 6, 16, 6
_PENALTIES = (0.03, 0.2, 1.0)


@dataclass(frozen=True)
class Shift:
    """What the signal changes in one location, at each of the `days` after its last report.

    logs: the change in the log of the expected count.
    kept: the share of the forecast's spread that is left.
    """

    days: np.ndarray
    logs: np.ndarray
    kept: np.ndarray

    def applied(self, expected: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Draws (draw, day) of the expected counts on these days, with what the signal tells."""
        logs = np.log(expected + 1e-300)
        middle = np.median(logs, axis=0)
        shift, kept = (np.interp(days, self.days, values) for values in (self.logs, self.kept))
        return np.exp(middle + shift + kept * (logs - middle))


def _by_step(
    days: np.ndarray, values: np.ndarray, weights: np.ndarray, ends: np.ndarray, step: int
) -> np.ndarray:
    """The weighted mean of the values in the `step` days up to each of the `ends`, or else NaN."""
    at = np.searchsorted(ends, days)
    used = np.isfinite(values) & (at < len(ends)) & (days > ends[0] - step)
    total, weight = (np.bincount(at[used], own[used], len(ends)) for own in (values * weights, weights))
    return np.where(weight > 0, total / np.maximum(weight, 1e-300), np.nan)


def _logs(values: np.ndarray, least: float = 0) -> np.ndarray:
    """On the log scale, with a floor that keeps small values from ruling. A signed series keeps its scale."""
    seen = values[np.isfinite(values)]
    if not seen.size or not np.ptp(seen):
        return values * np.nan
    return values / seen.std() if seen.min() < 0 else np.log(values + least + 0.02 * seen.mean())


def _earlier(table: np.ndarray, steps: int) -> np.ndarray:
    """A table (location, step) as it stood so many steps before, or after if they are negative."""
    padded = np.pad(table, ((0, 0), (abs(steps), abs(steps))), constant_values=np.nan)
    return padded[:, abs(steps) - steps :][:, : table.shape[1]]


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the first axis, of those that are known."""
    return np.nansum(values, axis=0) / np.where(
        np.isfinite(values).any(axis=0), np.isfinite(values).sum(axis=0), np.nan
    )


def _with_pooled(features: list[np.ndarray]) -> np.ndarray:
    """(location, step, feature): each feature, and with several locations its mean over them too."""
    pooled = [np.broadcast_to(_mean(own), own.shape) for own in features if len(own) > 1]
    return np.stack(features + pooled, axis=-1)


def _unforeseen(features: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each feature less its regression on what is `known`, over its sd, and 0 where it is missing."""
    left = np.zeros(features.shape)
    for k, values in enumerate(features.T):
        if (rows := np.isfinite(values)).sum() > 2 * known.shape[1]:
            own = known[rows]
            errors = values[rows] - own @ np.linalg.lstsq(own.T @ own, own.T @ values[rows])[0]
            left[rows, k] = (errors / (errors.std() + 1e-12)).clip(-4, 4)
    return left


def _learnt(x: np.ndarray, y: np.ndarray, folds: np.ndarray) -> tuple[np.ndarray, float]:
    """Ridge coefficients, scaled by what they proved on held-out folds, and the share that they explain."""
    parts = [(x[folds == k], y[folds == k]) for k in np.unique(folds)]
    squares, products = (np.array([own.T @ (own, target)[j] for own, target in parts]) for j in (0, 1))
    best, most = np.zeros(x.shape[1]), 0.0
    for penalty in _PENALTIES:
        ridge = penalty * len(x) * np.eye(x.shape[1])
        held = np.linalg.solve(squares.sum(0) - squares + ridge, (products.sum(0) - products)[..., None])[
            ..., 0
        ]
        agreed, claimed = (held * products).sum(axis=1), np.einsum("ki,kij,kj->k", held, squares, held)
        # Only what exceeds its own standard error between the folds counts.
        proved = agreed.sum() - np.sqrt(len(parts)) * agreed.std(ddof=1)
        scale = np.clip(proved / (claimed.sum() + 1e-300), 0, 1)
        if (gain := 2 * scale * proved - scale**2 * claimed.sum()) > most:
            best, most = scale * np.linalg.solve(squares.sum(0) + ridge, products.sum(0)), gain
    return best, most / (y @ y + 1e-300)


def shifts(places: Sequence[Place], origin: int, ahead: int, counts: bool) -> Mapping[str, Shift]:
    """What the signal changes in each location's next `ahead` days. Without enough past, that is nothing."""
    step = max(WEEK, int(np.median([np.median(place.blocks.spans) for place in places])))
    first = min(int(place.blocks.ends[0]) for place in places)
    ends = np.arange(origin + step, first - 1, -step)[::-1]
    if len(ends) < _FEWEST_STEPS:
        return {}
    level, signal = np.empty((2, len(places), len(ends)))
    for k, place in enumerate(places):
        blocks, values = place.blocks, place.signal
        assert values is not None
        level[k] = _logs(_by_step(blocks.ends, blocks.rates, blocks.spans, ends, step), counts / step)
        signal[k] = _logs(_by_step(place.covariate_days, values, np.ones(len(values)), ends, step))
    growth, moved, ratio = level - _earlier(level, 1), signal - _earlier(signal, 1), signal - level
    usual_ratio = _mean(np.array([_earlier(ratio, lag + 1) for lag in range(_USUAL_RATIO)]))
    features = _with_pooled([*(_earlier(moved, lag) for lag in _LAGS), ratio - usual_ratio])
    # The past teaches only what can be used today.
    today = len(ends) - 2
    usable = np.isfinite(features[:, today]).any(axis=0)
    features, lags = features[..., usable], np.resize([*_LAGS, 0], len(usable))[usable]
    own = np.nan_to_num(_with_pooled([_earlier(growth, lag) for lag in range(_OWN_LAGS)]))
    used = np.isfinite(level)
    known = np.column_stack([np.ones(used.sum()), own[used]])
    news = np.zeros(features.shape)
    news[used] = _unforeseen(features[used], known)
    steps, logs, kept = np.nonzero(used)[1], [np.zeros(len(places))], [1.0]
    for horizon in range(1, min(-(-ahead // step), _LONGEST_HORIZON) + 1):
        change = (_earlier(level, -horizon) - level)[used]
        rows = np.isfinite(change) & news[used].any(axis=1)
        if len(np.unique(steps[rows])) < _FEWEST_STEPS - _LONGEST_HORIZON:
            break
        surprise = change[rows] - known[rows] @ np.linalg.lstsq(known[rows], change[rows])[0]
        order = np.unique(steps[rows], return_inverse=True)[1]
        folds = order * _FOLDS // (order.max() + 1)
        # How far back the signal tells anything is chosen like the penalty, by what it proves.
        tried = (
            _learnt(news[used][rows] * (lags <= oldest), surprise, folds) for oldest in (0, 1, _LAGS[-1])
        )
        effects, explained = max(tried, key=lambda learnt: learnt[1])
        logs.append(news[:, today] @ effects)
        kept.append(np.sqrt(1 - explained))
    days = origin + step * np.arange(len(logs)) - (step - 1) / 2
    told = [(k, place) for k, place in enumerate(places) if news[k, today].any()]
    return {place.name: Shift(days, np.array(logs)[:, k], np.array(kept)) for k, place in told}
