"""`kalman-ml`: a Gaussian at the mode of the filter's likelihood times the priors, which checks itself."""

import numpy as np

from bayessir.methods.protocol import FIT_DRAWS, Estimate, Paths, Problem
from bayessir.methods.shared.approximation import Approximation
from bayessir.methods.shared.laplace import NegativeLogPosterior, innovations_at, posterior_mode
from bayessir.methods.shared.marginals import skewed_states
from bayessir.methods.shared.parameter_space import ParameterSpace
from bayessir.methods.shared.starts import guessed, noise_priors
from bayessir.methods.shared.whitening import Whitening
from kalman.gaussian import iterated

# A Gaussian in three parameters is poor below this efficiency. Small faults multiply, so more need less.
_LEAST_EFFICIENCY = 0.6
_MOST_ROUNDS = 20
_STUDY_DRAWS = 200
# How far the log posterior must fall below its Gaussian approximation for a draw to be impossible.
_IMPOSSIBLE = 25


def _paths(problem: Problem, gaussian: Approximation, count: int) -> tuple[Paths | None, float]:
    """Joint draws, and the share of the Gaussian that was cut off to get them.

    A Gaussian can reach where the data are impossible, such as a reported fraction too small for the deaths
    seen. No trajectory exists there, so those draws are replaced.
    """
    rng, parameters = problem.rng(0, "paths"), gaussian.whitening.parameters
    thetas: list[np.ndarray] = []
    xs: list[np.ndarray] = []
    tried = 0
    while (wanted := count - sum(map(len, xs))) > 0 and tried < _MOST_ROUNDS * count // 4:
        normals = rng.standard_normal((wanted + count // 40, len(parameters.names)))
        points, tried = gaussian.points(normals)[0], tried + len(normals)
        values = gaussian.objective.value(points, np.zeros(len(points), int))
        possible = values - gaussian.standard.value[0] - (normals**2).sum(axis=1) / 2 < _IMPOSSIBLE
        if possible.any():
            theta = parameters.theta(points[possible])
            x = problem.draw_states(theta, rng)
            finite = problem.representable(x)
            thetas.append(theta[finite])
            xs.append(x[finite])
    if wanted > 0:
        return None, 1.0
    theta, x = (np.concatenate(part)[None, :count] for part in (thetas, xs))
    return Paths(theta, x, own_jumps=True), 1 - (count - wanted) / tried


def _approximation(problem: Problem, parameters: ParameterSpace) -> Approximation:
    space, batch = problem.model.state_space, problem.batch()
    if "guesses" in problem.options:
        guesses = parameters.points(guessed(problem).theta[:, parameters.columns])
        best = posterior_mode(space, parameters, batch, guesses)
    else:
        best = problem.mode or posterior_mode(space, parameters, batch)
    objective = NegativeLogPosterior(space, parameters, batch)
    gaussian = Approximation.at_mode(objective, Whitening(parameters, best.point, best.root), best)
    # A noise level has a long upper tail, in which every other parameter is less sure than at the mode.
    return gaussian.refined() if noise_priors(problem.model) and not problem.model.walks else gaussian


def kalman_ml(problem: Problem) -> Estimate:
    """Approximate the parameters' posterior by a Gaussian near its mode, under the filter's likelihood.

    The Gaussian is on the unconstrained scale. Importance weights tell how good it is, and give the evidence.
    """
    space, parameters = problem.model.state_space, ParameterSpace(problem.model)
    gaussian = _approximation(problem, parameters)
    best, check = gaussian.standard, gaussian.check()
    batch = problem.batch().at(parameters.theta(gaussian.centre))
    mode = iterated.find_mode(space, batch, tolerance=1e-4)
    poor = check.efficiency < _LEAST_EFFICIENCY ** max(len(parameters.names) / 3, 1) ** 0.75
    diagnostics = {
        "iterations": best.iterations,
        "gaussian_efficiency": check.efficiency,
        "poor_gaussian": poor,
        "log_evidence": check.log_evidence,
        "log_evidence_mcse": check.log_evidence_mcse,
    }
    # No one Gaussian describes the states around a jump whose day is unsure, so a study needs draws too.
    paths, drawn = None, problem.with_paths or problem.changes is not None
    if drawn and best.status[0] != "diverged":
        paths, rejected = _paths(problem, gaussian, FIT_DRAWS if problem.with_paths else _STUDY_DRAWS)
        diagnostics["rejected_draws"] = np.array([rejected])
    if paths and (problem.changes or problem.sparse_from() is not None):
        states = problem.states(paths.x[0], paths.theta[0])
    else:
        root = parameters.slopes(gaussian.centre)[:, :, None] * gaussian.root
        states = skewed_states(
            problem, *iterated.derived_moments(space, batch, mode, parameters.columns, root)
        )
    normals = problem.normals(len(parameters.names))
    settled = mode.converged & (paths is not None or not drawn)
    warning = (
        "The Gaussian of kalman-ml is a poor stand-in for this posterior (its importance weights have an "
        f"efficiency of {check.efficiency[0]:.0%}), so its intervals may be far off. Use auto or kalman-smc."
    )
    return Estimate(
        np.where((best.status == "ok") & ~settled, "not-converged", best.status),
        gaussian.marginal(),
        states,
        draws=parameters.values(gaussian.points(normals)),
        innovations=innovations_at(space, batch),
        diagnostics=diagnostics,
        paths=paths if problem.with_paths else None,
        gross=problem.gross(paths.x[0], paths.theta[0]) if paths else problem.gross(mode.x, batch.theta),
        warnings=[warning] if poor[0] else [],
    )
