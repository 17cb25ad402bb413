"""The posterior density of one series under the exact transition, as a particle filter estimates it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayessir.common.seeds import whole_number
from bayessir.methods.particles.surfaces import Noisy
from bayessir.methods.protocol import Problem
from bayessir.methods.shared.laplace import NegativeLogPosterior, check_free, posterior_mode
from bayessir.methods.shared.marginals import prior_spread
from bayessir.methods.shared.parameter_space import ParameterSpace
from bayessir.simulation import starting_state
from kalman.monte_carlo.particle_runs import Bootstrap, Runs, most_particles
from kalman.posterior.proposals import Mixture, effective_size, flattened

# Of the log-likelihood. So noisy a one holds a chain or a search wherever it was once lucky.
HOPELESS_VARIANCE = 6
_FEWEST = 48
_FILTER_POINTS = 1500
_FILTER_ROUNDS = 6
_PAIRS = 24
_PILOT_POINTS = 200
_PILOT_ROUNDS = 10
# Noise may come of trying the wrong points, so it is not called hopeless before this round.
_FEWEST_ROUNDS = 4
GOOD_EFFICIENCY = 0.2


class Sample(NamedTuple):
    """Parameter points, each with the log posterior and the trajectory `x` from one particle filter run."""

    points: np.ndarray
    log_posterior: np.ndarray
    x: np.ndarray


class Pilot(NamedTuple):
    """A first look at the posterior. `efficiency` is that of the last proposal's importance weights."""

    shape: Mixture
    sample: Sample
    log_weights: np.ndarray
    efficiency: float
    variance: float  # of the log-likelihood


class ParticlePosterior:
    """The posterior of one series' parameters, with its likelihood estimated by a bootstrap filter.

    `budget` is the most particles times days that one run may take, unless the option `particles` is given.
    `sharpness` is passed to `ParameterSpace`: a plain logit would bend ridges that are straight in
    logarithms.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator, budget: int, sharpness: float = 4) -> None:
        self.problem, self.rng, self.batch = problem, rng, problem.batch()
        self.space, self.parameters = problem.model.state_space, ParameterSpace(problem.model, sharpness)
        check_free(self.parameters)
        room = most_particles(self.space, self.batch)
        self.chosen = "particles" in problem.options
        self.most = min(room, max(_FEWEST, budget // self.batch.y.shape[1]))
        self.use(whole_number("particles", problem.options.get("particles", min(_FEWEST, room)), 2, room))

    def use(self, particles: int) -> None:
        """Make later runs use this many particles."""
        self.bootstrap = Bootstrap(self.space, self.batch, particles)

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = self.parameters.log_prior(points)[0]
        return np.where(np.isfinite(values), values, -np.inf)

    def runs(self, points: np.ndarray) -> Runs:
        """Run the particle filter once at each of the points."""
        theta = self.parameters.theta(points)
        return self.bootstrap.runs(theta, starting_state(self.problem.model, theta), self.rng)

    def surface(self, with_priors: bool) -> Noisy:
        """A function that estimates the log-likelihood at points, plus the log prior if asked."""
        return lambda points: (
            self.runs(points).log_likelihood + (self.log_prior(points) if with_priors else 0)
        )

    def sample(self, points: np.ndarray) -> Sample:
        """Estimate the log posterior at each of the points, and draw a trajectory there."""
        runs = self.runs(points)
        return Sample(points, np.fmax(runs.log_likelihood + self.log_prior(points), -1e100), runs.x)

    def tune(self, points: np.ndarray, variance: float, most: int | None = None) -> float:
        """Add particles until the log-likelihood's variance is about `variance`. Returns what it reached."""
        most = min(self.most, most or self.most)
        while True:
            twice = np.repeat(points[self.rng.integers(len(points), size=_PAIRS)], 2, axis=0)
            values = np.maximum(self.runs(twice).log_likelihood, -1e100).reshape(-1, 2)
            # A quantile, since a few points lie in the tails: |N(0, 2)| is below 1.63 three times in four.
            found = float(np.quantile(np.ptp(values, axis=1), 0.75) / 1.63) ** 2
            count = self.bootstrap.particles
            if self.chosen or found < 1.3 * variance or count >= most:
                return found
            self.use(min(most, 8 * round(count * min(found / variance, 3) / 8)))

    def _prior_shape(self) -> Mixture:
        prior = prior_spread(self.parameters)
        return Mixture.around(prior.mean(axis=0), np.diag(prior.std(axis=0)))

    def _kalman_shape(self) -> tuple[Mixture, np.ndarray]:
        """A mixture fitted to the posterior under the Kalman filter's likelihood, and draws of that."""
        usual, shape = ParameterSpace(self.problem.model), self._prior_shape()
        best = self.problem.mode or posterior_mode(self.space, usual, self.batch)
        centre = self.parameters.points(usual.values(best.point[0]))
        if best.status[0] == "ok" and np.isfinite(centre).all():
            stretch = usual.slopes(best.point[0]) / self.parameters.slopes(centre)
            shape = Mixture.around(centre, stretch[:, None] * best.root[0])
        objective = NegativeLogPosterior(self.space, self.parameters, self.batch)
        for _ in range(_FILTER_ROUNDS):
            points = shape.draw(_FILTER_POINTS, self.rng)
            values = np.minimum(objective.value(points, np.zeros(len(points), int)), 1e100)
            log_weights = -values - shape.log_density(points)
            weights = flattened(log_weights, _FILTER_POINTS / 10)
            shape = shape.refitted(points, weights, self.rng)
            if effective_size(log_weights) > _FILTER_POINTS / 2:
                break
        return shape, self.rng.choice(points, _FILTER_POINTS // 10, p=weights)

    def pilot(self, variance: float) -> Pilot:
        """Find the posterior's shape, and the particles that give the log-likelihood about this variance.

        The Kalman posterior is only the first proposal. Where particles show it to be off, the prior is tried
        too, and each later proposal is fitted to all the points so far, weighted against all the proposals.
        """
        shape, typical = self._kalman_shape()
        count, rng = max(_PILOT_POINTS, 30 * typical.shape[1]), self.rng
        tried: list[tuple[Mixture, Sample]] = []
        for done in range(_PILOT_ROUNDS):
            found = self.tune(typical, variance, _FEWEST * 4 ** (done + 1))
            tried.append((shape, latest := self.sample(shape.draw(count, rng))))
            efficiency = effective_size(latest.log_posterior - shape.log_density(latest.points)) / count
            good, hopeless = (
                efficiency > GOOD_EFFICIENCY,
                found > HOPELESS_VARIANCE and done >= _FEWEST_ROUNDS,
            )
            if not (done or good or self.problem.rehearsal):
                tried.append((prior := self._prior_shape(), self.sample(prior.draw(count, rng))))
            pooled = Sample(*map(np.concatenate, zip(*(sample for _, sample in tried), strict=True)))
            proposed = special.logsumexp([each.log_density(pooled.points) for each, _ in tried], axis=0)
            log_weights = pooled.log_posterior - proposed
            weights = flattened(log_weights, GOOD_EFFICIENCY * count / (1 if good else 2))
            typical = rng.choice(pooled.points, count, p=weights)
            if good and not done:
                shape = shape.recentred(pooled.points, weights)
            else:
                shape = shape.refitted(pooled.points, weights, rng)
            if good or hopeless or self.problem.rehearsal:
                break
        return Pilot(shape, pooled, log_weights, efficiency, self.tune(typical, variance))
