"""The mode of the filter's likelihood times the priors, and the curvature there."""

import numpy as np

from bayessir.methods.protocol import Problem
from bayessir.methods.shared.marginals import standardised
from bayessir.methods.shared.parameter_space import ParameterSpace
from kalman.batch import Batch
from kalman.errors import InputError
from kalman.gaussian import likelihood, passes
from kalman.gaussian.filtering import filter_batch
from kalman.model import StateSpaceModel
from kalman.posterior import importance, newton

_CANDIDATES = 24
_STARTS = 3


class NegativeLogPosterior:
    """Minus the log of the filter's likelihood times the priors, in the form that `newton` minimises.

    Its methods take unconstrained `points` (row, parameter), and the `rows` of the batch to which they
    belong. A subclass may let several series share a point.
    """

    def __init__(self, space: StateSpaceModel, parameters: ParameterSpace, batch: Batch) -> None:
        self.space, self.parameters, self.batch = space, parameters, batch.to_last_observation()

    def series_at(self, theta: np.ndarray, rows: np.ndarray) -> Batch:
        """The batch to filter at theta. It has equally many series for each row of theta, in their order."""
        return self.batch.take(rows).at(theta)

    def in_shared(self, slopes: np.ndarray) -> np.ndarray:
        """The gradient in theta, from that (row, series, parameter) in each series' own parameters."""
        return slopes.sum(axis=1)

    def value(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            each = likelihood.log_likelihood(self.space, self.series_at(self.parameters.theta(points), rows))
            total = -each.reshape(len(points), -1).sum(axis=1) - self.parameters.log_prior(points)[0]
        return np.where(np.isfinite(total), total, np.inf)

    def value_and_gradient(self, points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        batch = self.series_at(self.parameters.theta(points), rows)
        each, slopes = likelihood.log_likelihood_and_gradient(self.space, batch)
        prior, prior_gradient = self.parameters.log_prior(points)
        gradient = self.in_shared(slopes.reshape(len(points), -1, slopes.shape[1]))
        gradient = gradient[:, self.parameters.columns] * self.parameters.slopes(points)
        return -each.reshape(len(points), -1).sum(axis=1) - prior, -gradient - prior_gradient


def _ranked_starts(objective: NegativeLogPosterior, count: int) -> np.ndarray:
    """The best few of a fixed spread of prior quantiles, (rank, replicate, parameter)."""
    spread = importance.even_points(_CANDIDATES, len(objective.parameters.names))
    candidates = objective.parameters.prior_points(0.02 + 0.96 * spread)
    rows = np.arange(count)
    values = objective.value(np.tile(candidates, (count, 1)), np.repeat(rows, _CANDIDATES))
    return candidates[np.argsort(values.reshape(count, -1), axis=1, kind="stable")[:, :_STARTS].T]


def best_start(objective: NegativeLogPosterior) -> np.ndarray:
    """The point (1, parameter) at which to start one series' search: the best of a spread of the prior."""
    return _ranked_starts(objective, 1)[0]


def check_free(parameters: ParameterSpace) -> None:
    """Raise InputError if the model has no parameter to estimate."""
    if not parameters.names:
        raise InputError(
            "Every parameter is fixed, so there is nothing to estimate. Give one a prior, or use eks."
        )


def posterior_mode(
    space: StateSpaceModel, parameters: ParameterSpace, batch: Batch, guesses: np.ndarray | None = None
) -> newton.Minimum:
    """Find each series' posterior mode by Newton's method, from the `guesses` or the best prior point.

    A search that fails is tried again from the next best start.
    """
    check_free(parameters)
    starts = list(_ranked_starts(NegativeLogPosterior(space, parameters, batch), len(batch)))
    starts = starts if guesses is None else [guesses, *starts]
    best = newton.minimise(NegativeLogPosterior(space, parameters, batch), starts[0])
    for start in starts[1:]:
        rows = np.flatnonzero(best.status != "ok")
        if not rows.size:
            break
        again = newton.minimise(NegativeLogPosterior(space, parameters, batch.take(rows)), start[rows])
        better = again.value < best.value[rows] + 1e-3
        for kept, found in zip(best, again, strict=True):
            kept[rows[better]] = found[better]
    return best


def laplace_evidence(problem: Problem) -> float:
    """log p(data) of one series, from the mode and its curvature. NaN if there is no mode."""
    space, parameters, batch = problem.model.state_space, ParameterSpace(problem.model), problem.batch()
    change = problem.changes.log_evidence_change if problem.changes else 0
    if not parameters.names:
        return float(likelihood.log_likelihood(space, batch)[0]) + change
    best = problem.mode or posterior_mode(space, parameters, batch)
    volume = np.linalg.slogdet(best.root[0] * np.sqrt(2 * np.pi))[1] + parameters.log_normaliser
    return float(volume - best.value[0] + change) if best.status[0] == "ok" else np.nan


def innovations_at(space: StateSpaceModel, batch: Batch) -> np.ndarray:
    """The filter's standardised innovations (replicate, time, stream) at the batch's parameters."""
    start = passes.fixed_start(space, batch.theta)
    return standardised(filter_batch(space, batch, start))
