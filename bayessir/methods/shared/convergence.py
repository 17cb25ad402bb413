"""Whether chains have converged."""

import numpy as np
from arviz_stats.base import array_stats

LARGEST_R_HAT = 1.05
LEAST_ESS = 100
LARGEST_DIVERGENT_SHARE = 0.01


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised R-hat and bulk effective sample size, from draws (chain, draw, parameter)."""
    if len(draws) == 1:
        draws = np.stack(np.split(draws[0, draws.shape[1] % 2 :], 2))  # R-hat needs two chains
    axes = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        return array_stats.rhat(draws, **axes), array_stats.ess(draws, method="bulk", **axes)


def diagnose(draws: np.ndarray, diverging: np.ndarray) -> tuple[str, dict[str, np.ndarray]]:
    """Judge MCMC draws (chain, draw, parameter). Returns a status, and the diagnostics behind it.

    Those are the worst R-hat and effective sample size over the parameters, and the number of divergences.
    """
    r_hat, ess = r_hat_and_ess(draws)
    status = "ok"
    if not r_hat.max() < LARGEST_R_HAT:
        status = "high-r-hat"
    elif not ess.min() >= LEAST_ESS:
        status = "low-ess"
    elif diverging.mean() >= LARGEST_DIVERGENT_SHARE:
        status = "divergences"
    numbers = {"r_hat": r_hat.max(), "ess": ess.min(), "divergences": diverging.sum()}
    return status, {name: np.array([value], float) for name, value in numbers.items()}
