"""How noisy each series has been of late, as multiples of the shared levels."""

import dataclasses

import numpy as np
from scipy import special

from bayessir.forecasting import dynamics
from bayessir.forecasting.pooling import Panel, Shared
from kalman.posterior.resampling import resampled

# The logs of the multiples that are tried: of the noise in transmission, and of that in reports.
_STEPS = np.stack(np.meshgrid(np.arange(-2, 3), np.arange(-2, 3)), axis=-1).reshape(-1, 2)
LOG_MULTIPLES = _STEPS * [0.45, 1.3]
PRIOR = special.softmax(-0.5 * (_STEPS**2).sum(axis=1))
_HALF_LIFE = 91  # days


def factors(panel: Panel, multiples: np.ndarray) -> dict[str, np.ndarray]:
    """The factor on each estimated noise parameter, by name, for each row of log `multiples`.

    A parameter that the user fixed gets none.
    """
    power = 1 if panel.model.streams[0].family.counts else 0.5
    logs = {"drift": multiples[:, 0], "jitter": multiples[:, 0]}
    logs[str(dynamics.spread_name(panel.model))] = power * multiples[:, 1]
    return {name: np.exp(values) for name, values in logs.items() if name in panel.model.priors}


def evidence(panel: Panel, shared: Shared) -> np.ndarray:
    """The log-likelihood (series, multiple) of each pair of multiples, with older reports discounted."""
    grid = panel.take(np.repeat(np.arange(len(panel)), len(_STEPS)))
    grid = dataclasses.replace(grid, factors=factors(panel, np.tile(LOG_MULTIPLES, (len(panel), 1))))
    (each,) = grid.filtered(grid.batch(shared.theta), "log_likelihood")
    total = each[..., 0] @ 0.5 ** (np.arange(each.shape[1])[::-1] / _HALF_LIFE)
    return np.nan_to_num(total, nan=-1e300, neginf=-1e300).reshape(len(panel), -1)


def weights(found: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The posterior chance of each pair of multiples, from its `evidence` and how common it is."""
    return special.softmax(found + np.log(frequencies), axis=-1)


def frequencies(found: np.ndarray) -> np.ndarray:
    """How common each multiple is among the series, by EM. The prior counts as ten series."""
    shares = PRIOR
    for _ in range(10):
        shares = (weights(found, shares).sum(axis=0) + 10 * PRIOR) / (len(found) + 10)
    return shares


def drawn(
    one: Panel, shared: Shared, chances: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw parameters (count, parameter) for one series, whose noise multiples have these `chances`."""
    chosen = rng.permutation(resampled(np.log(chances), rng, count))
    theta = one.batch(shared.draws(count, rng)).theta
    for name, values in factors(one, LOG_MULTIPLES[chosen]).items():
        theta[:, one.model.state_space.index([name])[0]] *= values
    return theta
