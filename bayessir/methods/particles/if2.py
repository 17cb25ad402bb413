"""`if2`: iterated filtering (Ionides and others, 2015), with intervals from the likelihood's curvature."""

import numpy as np

from bayessir.common.seeds import whole_number
from bayessir.methods.particles import surfaces
from bayessir.methods.particles.particle_posterior import HOPELESS_VARIANCE, ParticlePosterior
from bayessir.methods.particles.surfaces import Noisy, Region
from bayessir.methods.protocol import FIT_DRAWS, Estimate, Paths, Problem, of_one, one_by_one
from bayessir.methods.shared.in_state import in_state
from bayessir.methods.shared.laplace import innovations_at
from bayessir.methods.shared.marginals import gaussian_draws, gaussian_marginal
from bayessir.simulation import starting_state
from kalman.monte_carlo.particle_runs import Bootstrap, most_particles
from kalman.posterior.proposals import Mixture

_SEARCHES = 3
_SMALLEST_SWARM = 300
# The perturbations over one pass, in standard deviations of the posterior, as they cool.
_FIRST_HEAT, _LAST_HEAT = 2.0, 0.3
_STUDY_PATHS = 100
# How far an estimate may lie from the peak of the fitted surface, in squared standard errors a parameter.
_FARTHEST = 1.0
# A curvature below this, where the points tried have unit variance, is not told from none.
_FLAT = 0.1
# At an interval's end the profile should be 1.92 below the peak. At this, the interval is a third too short.
_LEAST_FALL = 0.85


def _search(posterior: ParticlePosterior, shape: Mixture, iterations: int, with_priors: bool) -> np.ndarray:
    """From a dispersed start, the swarm's mean over the last third of the passes."""
    parameters, rng, size = posterior.parameters, posterior.rng, len(shape.centre)
    space, batch = in_state(posterior.space, parameters, posterior.batch, walking=True)
    count = posterior.bootstrap.particles
    count = min(count if posterior.chosen else max(_SMALLEST_SWARM, 2 * count), most_particles(space, batch))
    daily = shape.root[np.tril_indices(size)] / np.sqrt(batch.y.shape[1])
    bootstrap = Bootstrap(space, batch.at(np.append(batch.theta, daily)[None]), count)
    swarm, means = shape.centre + 2 * rng.standard_normal(size) @ shape.root.T, []
    for heat in np.geomspace(_FIRST_HEAT, _LAST_HEAT, iterations):
        swarm = swarm + heat * rng.standard_normal((count, size)) @ shape.root.T
        start = np.column_stack([starting_state(posterior.problem.model, parameters.theta(swarm)), swarm])
        weights = posterior.log_prior(swarm) if with_priors else 0
        swarm = bootstrap.sweep(np.append(batch.theta, heat * daily), start, weights, rng)[2][
            :, -size:
        ].copy()
        means.append(swarm.mean(axis=0))
    return np.mean(means[2 * iterations // 3 :], axis=0)


def _on_a_ridge(surface: Noisy, region: Region, shortfall: float, rng: np.random.Generator) -> bool:
    """Whether some parameter's profile is still high where its 95% interval ends.

    A ridge that bends, or is level, looks like a peak to a quadratic. `shortfall` is how far the centre
    lies below the peak.
    """
    top, top_error = surfaces.height(surface, region.centre)
    for k, sd in enumerate(np.linalg.norm(region.root, axis=1)):
        for end in region.centre[k] + np.array([-1.96, 1.96]) * sd:
            others = surfaces.holding(surface, k, end)
            there, error = surfaces.height(others, surfaces.climb(others, region.given(k, end), rng).centre)
            if top + shortfall - there + np.hypot(top_error, error) < _LEAST_FALL:
                return True
    return False


@one_by_one
def if2(problem: Problem) -> Estimate:
    """Find the peak of the exact likelihood, by default times the priors, by iterated particle filtering.

    The intervals come from a quadratic fitted around the peak. A fit fails if that shows a flat direction or
    a ridge.
    """
    with_priors, more = problem.options.get("priors", True), 3 if problem.with_paths else 1
    iterations = whole_number("iterations", problem.options.get("iterations", 30 * more), 1, 100_000)
    posterior = ParticlePosterior(problem, problem.rng(0, "if2"), 0 if problem.rehearsal else 100_000 * more)
    parameters, space, batch = posterior.parameters, posterior.space, posterior.batch
    pilot, surface = posterior.pilot(0.7), posterior.surface(with_priors)
    shape, variance, size = pilot.shape, pilot.variance, len(parameters.names)
    if variance > HOPELESS_VARIANCE:
        iterations = min(iterations, 10)
    found = np.array([_search(posterior, shape, iterations, with_priors) for _ in range(_SEARCHES)])
    centre, root = found.mean(axis=0), shape.root
    if not np.isfinite(centre).all():
        return Estimate(np.array(["diverged"]))
    count = more * max(150, 4 * (size + 1) * (size + 2))
    for share in (0.5, 1):
        gradient, information = surfaces.quadratic(
            surface, Region(centre, root), int(share * count), posterior.rng
        )
        curvatures, axes = np.linalg.eigh(information)
        # A flat direction is searched more widely, and if it stays flat the fit fails.
        whitening = axes / np.sqrt(np.maximum(curvatures, _FLAT))
        root = root @ whitening
    distance = float(((gradient @ whitening) ** 2).sum())
    checks = {
        "degenerate": variance > HOPELESS_VARIANCE,
        "not-converged": distance > _FARTHEST * size,
        "unidentifiable": curvatures.min() < _FLAT,
    }
    # The searches' own Monte Carlo error widens the intervals.
    errors = (found - centre).T / np.sqrt(_SEARCHES * (_SEARCHES - 1))
    root = np.transpose(np.linalg.qr(np.hstack([root, errors]).T, "r"))
    checks["ridge"] = not (any(checks.values()) or problem.rehearsal) and _on_a_ridge(
        surface, Region(centre, root), distance / 2, posterior.rng
    )
    normals = posterior.rng.standard_normal((FIT_DRAWS if problem.with_paths else _STUDY_PATHS, size))
    points = centre + normals @ root.T
    runs = posterior.runs(points)
    if (possible := np.isfinite(runs.log_likelihood)).mean() < 0.5:
        return Estimate(np.array(["diverged"]))
    theta, x = parameters.theta(points[possible]), runs.x[possible]
    numbers = {"particles": posterior.bootstrap.particles, "log_likelihood_sd": np.sqrt(variance)}
    numbers |= {"below_peak": distance / 2, "rejected_draws": 1 - possible.mean()}
    return Estimate(
        np.array([next((status for status, failed in checks.items() if failed), "ok")]),
        gaussian_marginal(parameters, centre[None], root[None]),
        problem.states(x, theta),
        gaussian_draws(problem, parameters, centre[None], root[None]),
        innovations_at(space, batch.at(parameters.theta(centre[None]))) if problem.with_paths else None,
        of_one(**numbers),
        paths=Paths(theta[None], x[None]) if problem.with_paths else None,
        gross=problem.gross(x, theta),
    )
