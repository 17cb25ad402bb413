"""`epifilter`: Parag's smoother of R(t), which is exact on a grid of its values.

R[t] ~ Normal(R[t − 1], eta² R[t − 1]), from a uniform first value, and cases are Poisson as in `renewal`.
"""

import functools

import numpy as np

from bayessir.common.days import WEEK
from bayessir.methods.protocol import QUANTILES, Estimate, Problem, one_by_one
from bayessir.methods.renewal.infectiousness import estimate_of, renewal_of
from kalman.errors import InputError

GRID = np.linspace(0.01, 10, 1000)
_USUAL_ETA = 0.1
# No chance falls below this, so that a count far from its prediction cannot leave every value with none.
_LEAST_CHANCE = 1e-150


@functools.lru_cache(maxsize=1)
def _transition(eta: float) -> np.ndarray:
    """(from, to), with the steps that would leave the grid ruled out."""
    density = np.exp(-((GRID - GRID[:, None]) ** 2) / (2 * eta**2 * GRID[:, None]))
    return _normalised(density)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return np.maximum(weights / weights.sum(axis=-1, keepdims=True), _LEAST_CHANCE)


def smoothed(cases: np.ndarray, infectiousness: np.ndarray, eta: float) -> np.ndarray:
    """The posterior (time, GRID) of R given all the days. A day with no infectiousness says nothing."""
    log_likelihood = np.outer(cases * (infectiousness > 0), np.log(GRID)) - np.outer(infectiousness, GRID)
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    transition, posterior = _transition(eta), np.empty(likelihood.shape)
    predicted, later = np.ones(len(GRID)), np.ones(len(GRID))
    for t in range(len(cases)):
        posterior[t] = _normalised(predicted * likelihood[t])
        predicted = posterior[t] @ transition
    for t in reversed(range(len(cases) - 1)):
        later = transition @ _normalised(later * likelihood[t + 1])
        posterior[t] = _normalised(posterior[t] * later)
    return posterior


@one_by_one
def epifilter(problem: Problem) -> Estimate:
    """Estimate R(t) by Parag's smoother.

    Counts with a weekday effect are first averaged over a week. On days that the counts do not yet tell of, R
    goes on by its random walk alone.
    """
    eta = problem.options.get("eta", _USUAL_ETA)
    if isinstance(eta, str) or not 0.005 <= eta <= 10:
        raise InputError(f"eta is {eta!r}. Give a number from 0.005 to 10, such as {_USUAL_ETA}.")
    weekly = next((stream.weekday for stream in problem.model.streams if stream.new), False)
    series = renewal_of(problem, "epifilter", WEEK if weekly else 1)
    if not series.usable.any():
        return Estimate(np.array(["too-few-observations"]))
    cases, infectiousness = (
        np.pad(sums * series.usable / series.window, (0, series.shift)) for sums in series[:2]
    )
    posterior = smoothed(cases, infectiousness, float(eta))[series.shift :]
    mean = posterior @ GRID
    # Each value's chance is spread evenly over its cell of the grid.
    edges = np.append(GRID, 2 * GRID[-1] - GRID[-2]) - (GRID[1] - GRID[0]) / 2
    quantiles = [np.interp(QUANTILES, np.append(0, day.cumsum()), edges) for day in posterior]
    return estimate_of(mean, (posterior * (GRID - mean[:, None]) ** 2).sum(axis=1), np.array(quantiles))
