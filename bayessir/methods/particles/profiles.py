"""Profile likelihood: the likelihood along one parameter, maximised over the others at each of its values.

The profile is walked outwards from its peak, and each search starts where the last two point. The priors give
only the first guess and the parameters' ranges.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from bayessir.methods.particles import surfaces
from bayessir.methods.particles.particle_posterior import HOPELESS_VARIANCE, ParticlePosterior
from bayessir.methods.particles.surfaces import Region
from bayessir.methods.protocol import Problem
from bayessir.methods.shared.laplace import posterior_mode
from bayessir.methods.shared.parameter_space import ParameterSpace
from kalman.gaussian import likelihood
from kalman.posterior import newton

# The 95% interval holds the values whose profile is within this of its peak.
CUTOFF = stats.chi2.ppf(0.95, 1) / 2
# A walk ends this far below the peak, and aims to fall by _STRIDE a step.
_DEPTH, _STRIDE = 4.0, 0.4
_MOST_STEPS, _LONGEST_STEP = 40, 1.0
# A walk has reached the end of the range once it is this far beyond the prior's 1% tail, on the log scale.
_BEYOND_PRIOR = 3.0
_NEIGHBOURS = 4  # on each side, in the smoothing
_PARTICLE_DAYS, _VARIANCE = 400_000, 0.5
_NEWTON_STEPS = 60


class _Best(NamedTuple):
    """The best that was found with the parameter held at one point."""

    held: float
    others: Region
    height: float
    error: float


class Profile(NamedTuple):
    """One parameter's profile likelihood at each step of the walk, with its 95% interval."""

    values: np.ndarray  # (step, parameter): the held one, and the others at their best
    log_likelihood: np.ndarray
    mcse: np.ndarray
    smoothed: np.ndarray
    interval: np.ndarray
    open_ended: np.ndarray  # for each end of the interval, whether it is the end of the parameter's range
    status: str


class _Held(NamedTuple):
    """Minus the filter's log-likelihood as `newton` takes it, with the variables in `places` at `held`."""

    filtered: "ByFilter"
    places: list[int]
    held: list[float]

    def value(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        own = self.filtered
        theta = own.parameters.theta(np.insert(points, self.places, self.held, axis=1))
        return np.nan_to_num(
            -likelihood.log_likelihood(own.space, own.batch.at(theta)), nan=np.inf, posinf=np.inf
        )

    def value_and_gradient(self, points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, points = self.filtered, np.insert(points, self.places, self.held, axis=1)
        batch = own.batch.at(own.parameters.theta(points))
        value, gradient = likelihood.log_likelihood_and_gradient(own.space, batch)
        gradient = gradient[:, own.parameters.columns] * own.parameters.slopes(points)
        return -value, -np.delete(gradient, self.places, axis=1)


class ByFilter:
    """Maximises the Kalman filter's likelihood for a profile, by Newton's method."""

    status = "ok"

    def __init__(self, problem: Problem) -> None:
        self.space, self.parameters = problem.model.state_space, ParameterSpace(problem.model)
        self.batch = problem.batch().to_last_observation()
        mode = problem.mode or posterior_mode(self.space, self.parameters, self.batch)
        self.mode = Region(mode.point[0], mode.root[0])

    @np.errstate(all="ignore")
    def _highest(self, objective: _Held, starts: np.ndarray) -> tuple[np.ndarray, float]:
        points = newton.minimise(objective, starts, _NEWTON_STEPS).point if starts.size else starts
        values = objective.value(points, np.zeros(len(points), int))
        return points[values.argmin()], -values.min()

    def peak(self) -> Region:
        """The region around the highest likelihood over all the estimated parameters."""
        return self.mode._replace(centre=self._highest(_Held(self, [], []), self.mode.centre[None])[0])

    def best(self, k: int, held: float, guess: Region) -> _Best:
        """The highest likelihood with the k-th parameter at the point `held`, searched for from `guess`."""
        # A noise level that has run to zero cannot come back, so a search also starts from the mode.
        starts = np.array([guess.centre, np.delete(self.mode.centre, k)])
        point, height = self._highest(_Held(self, [k], [held]), starts)
        return _Best(held, guess._replace(centre=point), height, 0.0)


class ByParticles:
    """Maximises the exact transition's likelihood for a profile, as a particle filter estimates it.

    The height at each best point is estimated afresh, so that no lucky run in the search raises it.
    """

    def __init__(self, problem: Problem) -> None:
        self.posterior = ParticlePosterior(problem, problem.rng(0, "profile"), _PARTICLE_DAYS)
        self.parameters, self.surface = self.posterior.parameters, self.posterior.surface(with_priors=False)
        pilot = self.posterior.pilot(_VARIANCE)
        self.mode = Region(pilot.shape.centre, pilot.shape.root)
        self.status = "degenerate" if pilot.variance > HOPELESS_VARIANCE else "ok"

    def peak(self) -> Region:
        """The region around the highest likelihood over all the estimated parameters."""
        return self.mode._replace(centre=surfaces.climb(self.surface, self.mode, self.posterior.rng).centre)

    def best(self, k: int, held: float, guess: Region) -> _Best:
        """The highest likelihood with the k-th parameter at the point `held`, searched for from `guess`."""
        surface = surfaces.holding(self.surface, k, held)
        found = surfaces.climb(surface, guess, self.posterior.rng)
        return _Best(held, found, *surfaces.height(surface, found.centre))


def _walk(search: ByFilter | ByParticles, k: int, first: _Best, peak: Region, limit: float) -> list[_Best]:
    """Step from `first` towards `limit`, until the profile has fallen well below its highest so far."""
    step = np.sign(limit - first.held) * min(np.linalg.norm(peak.root[k]) / 3, _LONGEST_STEP)
    slope = peak.given(k, 1).centre - peak.given(k, 0).centre
    found = [first]
    for _ in range(_MOST_STEPS):
        last = found[-1]
        if last.height < max(best.height for best in found) - _DEPTH or (limit - last.held) * step <= 0:
            break
        best = search.best(
            k, last.held + step, last.others._replace(centre=last.others.centre + slope * step)
        )
        if not last.height - best.height < _DEPTH:  # too long a step, or a search that lost the ridge
            step /= 2
            if abs(step) > 1e-3 or not np.isfinite(best.height):
                continue
        found.append(best)
        slope = (slope + (best.others.centre - last.others.centre) / (best.held - last.held)) / 2
        step *= np.clip(_STRIDE / (abs(best.height - last.height) + 1e-9), 0.7, 1.5)
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
    return found[1:]


def _smoother(held: np.ndarray) -> np.ndarray:
    """The matrix that takes heights to the value at each step of a quadratic through its neighbours."""
    rows = []
    for step, point in enumerate(held):
        distance = np.abs(np.arange(len(held)) - step) / (_NEIGHBOURS + 0.5)
        roots = np.maximum(1 - distance**3, 0) ** 1.5
        rows.append(np.linalg.pinv(np.vander(held - point, 3) * roots[:, None])[-1] * roots)
    return np.array(rows)


def crossings(held: np.ndarray, heights: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The smoothed heights, and the outermost points at the cutoff: ±inf where the profile stays above it.

    An error of sd s in the fall from the peak moves an end by s / 1.96 standard errors. Adding that variance
    to the statistical one raises the cutoff by s² / 2.
    """
    smoother = _smoother(held) if errors.any() else np.eye(len(held))
    smoothed, leftover = smoother @ heights, np.eye(len(held)) - smoother
    # The searches scatter too, and only the residuals show by how much.
    scatter = ((leftover @ heights) ** 2).sum() - (leftover**2 @ errors**2).sum()
    variances = errors**2 + max(scatter, 0) / max((leftover**2).sum(), 1e-9)
    cutoffs = CUTOFF + (smoother - smoother[smoothed.argmax()]) ** 2 @ variances / 2
    # The root of the fall is nearly straight between steps.
    beyond = np.sqrt(smoothed.max() - smoothed) - np.sqrt(cutoffs)
    inside, ends = np.flatnonzero(beyond <= 0), np.array([-np.inf, np.inf])
    for end, pair in enumerate(([inside[0], inside[0] - 1], [inside[-1], inside[-1] + 1])):
        if 0 <= pair[1] < len(held):
            ends[end] = np.interp(0, beyond[pair], held[pair])
    return smoothed, ends


def profile_of(search: ByFilter | ByParticles, k: int) -> Profile | None:
    """The profile of the k-th estimated parameter, or None if no finite likelihood was found."""
    parameters, peak = search.parameters, search.peak()
    if not (np.isfinite(peak.centre).all() and np.isfinite(peak.root).all()):
        return None
    prior, size = parameters.priors[k], len(peak.centre)
    tails = [*parameters.prior_points(np.tile([[0.01], [0.99]], size))[:, k], search.mode.centre[k]]
    low = min(tails) - _BEYOND_PRIOR
    # Near an upper limit, the gap to it closes `sharpness` times as fast.
    high = max(*tails, 0 if parameters.sharpness[k] else -np.inf) + _BEYOND_PRIOR / max(
        parameters.sharpness[k], 1
    )
    start = float(np.clip(peak.centre[k], low, high))
    first = search.best(k, start, Region(np.delete(peak.centre, k), peak.given(k, start).root))
    if not np.isfinite(first.height):
        return None
    steps = [*reversed(_walk(search, k, first, peak, low)), first, *_walk(search, k, first, peak, high)]
    points = np.array([np.insert(best.others.centre, k, best.held) for best in steps])
    heights, errors = np.array([(best.height, best.error) for best in steps]).T
    smoothed, ends = crossings(points[:, k], heights, errors)
    open_ended = np.isinf(ends)
    within = parameters.values(np.tile(np.where(open_ended, 0, ends)[:, None], size))[:, k]
    interval = np.where(open_ended, [prior.lower, prior.upper], within)
    cut_short = (open_ended & [points[0, k] > low, points[-1, k] < high]).any()
    status = "not-converged" if cut_short and search.status == "ok" else search.status
    return Profile(parameters.values(points), heights, errors, smoothed, interval, open_ended, status)
