"""`kalman-ml`: the mode of the filter's likelihood times the priors, with a Laplace covariance."""

import numpy as np
from scipy import special

from bayessir.methods.gaussian import FIT_DRAWS, guessed, noise_priors, standardised
from bayessir.methods.protocol import KEPT_DRAWS, QUANTILES, Estimate, Marginal, Paths, Problem
from bayessir.parameter_space import ParameterSpace
from kalman import importance, iterated, likelihood, newton, passes
from kalman.batch import Batch
from kalman.errors import InputError
from kalman.filtering import filter_batch
from kalman.model import StateSpaceModel

_CANDIDATES = 24
_STARTS = 3
_MOST_ROUNDS = 20
# How far the log posterior must fall below its Gaussian approximation for a draw to be impossible.
_IMPOSSIBLE = 25
_WIDEST_LOG_SD = 20


class NegativeLogPosterior:
    def __init__(self, space: StateSpaceModel, parameters: ParameterSpace, batch: Batch) -> None:
        self.space, self.parameters, self.batch = space, parameters, batch

    def _batch(self, points: np.ndarray, rows: np.ndarray) -> Batch:
        return self.batch.take(rows).at(self.parameters.theta(points))

    def value(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            prior = self.parameters.log_prior(points)[0]
            total = -likelihood.log_likelihood(self.space, self._batch(points, rows)) - prior
        return np.where(np.isfinite(total), total, np.inf)

    def value_and_gradient(self, points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = likelihood.log_likelihood_and_gradient(self.space, self._batch(points, rows))
        prior, prior_gradient = self.parameters.log_prior(points)
        gradient = gradient[:, self.parameters.columns] * self.parameters.slopes(points)
        return -value - prior, -gradient - prior_gradient


def _ranked_starts(objective: NegativeLogPosterior, count: int) -> np.ndarray:
    """The best few of a fixed spread of prior quantiles, (rank, replicate, parameter)."""
    spread = importance.even_points(_CANDIDATES, len(objective.parameters.names))
    candidates = objective.parameters.prior_points(0.02 + 0.96 * spread)
    rows = np.arange(count)
    values = objective.value(np.tile(candidates, (count, 1)), np.repeat(rows, _CANDIDATES))
    return candidates[np.argsort(values.reshape(count, -1), axis=1, kind="stable")[:, :_STARTS].T]


def posterior_mode(
    space: StateSpaceModel, parameters: ParameterSpace, batch: Batch, guesses: np.ndarray | None = None
) -> newton.Minimum:
    """Newton's method from the guesses or the best candidate. What fails is tried again from the next one."""
    if not parameters.names:
        raise InputError(
            "Every parameter is fixed, so there is nothing to estimate. Give one a prior, or use eks."
        )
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


def innovations_at(space: StateSpaceModel, batch: Batch) -> np.ndarray:
    start = passes.certain_start(passes.initial_state(space, batch.theta)[0])
    return standardised(filter_batch(space, batch, start))


@np.errstate(all="ignore")
def _state_marginal(problem: Problem, centre: np.ndarray, cov: np.ndarray) -> Marginal:
    """What the model holds on the log scale is nearly Gaussian there: log-normal, with this median."""
    model = problem.model
    walks = [walk.state for walk in model.walks if walk.log]
    logged = np.array([model.integrator == "rk4" or name in walks for name in model.state_names])
    if not logged.any():
        return Marginal(model.state_names, centre, cov)
    sd = np.sqrt(np.maximum(np.einsum("btii->bti", cov), 0))
    # Far wider than its centre, a quantity is a difference near zero, and is no log-normal.
    logged = logged & (centre > 0) & (sd < _WIDEST_LOG_SD * centre)
    offsets, middle = sd[..., None] * special.ndtri(QUANTILES), centre[..., None]
    quantiles = np.where(logged[..., None], middle * np.exp(offsets / middle), middle + offsets)
    mean = np.where(logged, centre * np.exp((sd / centre) ** 2 / 2), centre)
    if isinstance(size := model.parameters.get("N"), float):
        people = [name in model.compartments for name in model.state_names]
        mean = np.where(people, np.minimum(mean, np.maximum(centre, size)), mean)
    growth = np.where(logged, mean / centre, 1)
    products = centre[..., :, None] * centre[..., None, :]
    cov = np.where(logged[..., :, None] & logged[..., None, :], products * np.expm1(cov / products), cov)
    return Marginal(model.state_names, mean, growth[..., :, None] * cov * growth[..., None, :], quantiles)


def _paths(problem: Problem, parameters: ParameterSpace, best: newton.Minimum) -> tuple[Paths | None, float]:
    """Joint draws, and the share of the Gaussian that was cut off to get them.

    A Gaussian can reach where the data are impossible, such as a reported fraction too small for the deaths
    seen. No trajectory exists there, so those draws are replaced.
    """
    space = problem.model.state_space
    batch = problem.batch()
    rng = problem.rng(0, "paths")
    objective, kept = NegativeLogPosterior(space, parameters, batch), []
    for rounds in range(1, _MOST_ROUNDS + 1):
        normals = rng.standard_normal((FIT_DRAWS // 4, len(parameters.names)))
        points = best.point[0] + normals @ best.root[0].T
        excess = (
            objective.value(points, np.zeros(len(points), int)) - best.value[0] - (normals**2).sum(axis=1) / 2
        )
        if (possible := excess < _IMPOSSIBLE).any():
            theta = parameters.theta(points[possible])
            x = iterated.draw_states(space, batch.at(theta), rng)
            kept += [pair for pair in zip(theta, x, strict=True) if np.isfinite(pair[1]).all()]
        if len(kept) >= FIT_DRAWS:
            theta, x = (np.array(part)[None] for part in zip(*kept[:FIT_DRAWS], strict=True))
            return Paths(theta, x), 1 - len(kept) / (rounds * len(points))
    return None, 1.0


def kalman_ml(problem: Problem) -> Estimate:
    space = problem.model.state_space
    parameters = ParameterSpace(problem.model)
    batch = problem.batch()
    guesses = None
    if "guesses" in problem.options:
        guesses = parameters.points(guessed(problem).theta[:, parameters.columns])
    best = (
        problem.mode
        if problem.mode and guesses is None
        else posterior_mode(space, parameters, batch, guesses)
    )
    if noise_priors(problem.model) and not problem.model.walks:
        # A noise level has a long upper tail, in which every other parameter is less sure than at the mode.
        best = importance.refined(NegativeLogPosterior(space, parameters, batch), best)
    batch = batch.at(parameters.theta(best.point))
    mode = iterated.find_mode(space, batch, tolerance=1e-4)
    natural_root = parameters.slopes(best.point)[:, :, None] * best.root
    states = _state_marginal(
        problem, *iterated.derived_moments(space, batch, mode, parameters.columns, natural_root)
    )

    def draw_points(row: int) -> np.ndarray:
        normals = problem.rng(row, "draws").standard_normal((KEPT_DRAWS, len(parameters.names)))
        return best.point[row] + normals @ best.root[row].T

    paths, diagnostics = None, {"iterations": best.iterations}
    if problem.with_paths and best.status[0] != "diverged":
        paths, rejected = _paths(problem, parameters, best)
        diagnostics["rejected_draws"] = np.array([rejected])
    with np.errstate(all="ignore"):
        sd = np.sqrt((best.root**2).sum(axis=2))
        quantiles = parameters.values(
            best.point[:, None] + sd[:, None] * special.ndtri(QUANTILES)[:, None]
        ).mT
        marginal = Marginal(parameters.names, *parameters.moments(best.point, best.root), quantiles)
    settled = mode.converged & (paths is not None or not problem.with_paths)
    return Estimate(
        np.where((best.status == "ok") & ~settled, "not-converged", best.status),
        marginal,
        states,
        draws=parameters.values(np.array([draw_points(row) for row in range(len(problem))])),
        innovations=innovations_at(space, batch),
        diagnostics=diagnostics,
        paths=paths,
        gross=problem.gross(paths.x[0], paths.theta[0]) if paths else problem.gross(mode.x, batch.theta),
    )
