"""`ukf` and `enkf`: one pass of a filter with the parameters in its state, and then its smoother."""

import numpy as np
from scipy import special

from bayessir.common.seeds import whole_number
from bayessir.methods.protocol import FIT_DRAWS, Estimate, Marginal, Paths, Problem, one_by_one, thinned
from bayessir.methods.shared.in_state import in_state
from bayessir.methods.shared.laplace import posterior_mode
from bayessir.methods.shared.marginals import (
    gaussian_draws,
    gaussian_marginal,
    prior_spread,
    skewed_states,
    standardised,
)
from bayessir.methods.shared.parameter_space import ParameterSpace
from bayessir.methods.shared.starts import free_rates, priors_used_by
from bayessir.model.definition import Model
from bayessir.model.lowering import Lowering
from kalman import outputs
from kalman.batch import Batch
from kalman.errors import InputError
from kalman.gaussian import passes
from kalman.gaussian.filtering import smooth_batch
from kalman.gaussian.unscented import Unscented
from kalman.monte_carlo import ensemble

# A filter has lost track if its squared innovations average over this, and chance would hardly do that.
_LOST_SQUARE = 2
_LOST_CHANCE = 1e-6
# On the log scale, one member with a compartment run dry would otherwise rule every regression.
_FEWEST_PEOPLE = 1e-3
_RAREST = 1e-9
_MOST_VALUES = 50_000_000


def _learnable(problem: Problem) -> tuple[ParameterSpace, Batch]:
    """The parameters that a regression on the reports can learn, and the batch with the others tuned.

    A noise level moves no mean, so it is held at the mode of the extended filter's posterior.
    """
    model, batch = problem.model, problem.batch()
    learnt = free_rates(model, True, False) + priors_used_by(model, [model.state_space.trace.initial])
    held = [name for name in model.priors if name not in learnt]
    if held:
        every, columns = ParameterSpace(model), model.state_space.index(held)
        best = problem.mode or posterior_mode(model.state_space, every, batch)
        tuned = np.where(np.isfinite(best.value)[:, None], every.theta(best.point), batch.theta)
        batch.theta[:, columns] = tuned[:, columns]
    fixed = {name: float(model.priors[name].quantile(0.5)) for name in held}
    return ParameterSpace(model.with_parameters(**fixed)), batch


def _theta(parameters: ParameterSpace, held: np.ndarray, points: np.ndarray) -> np.ndarray:
    theta = np.tile(held, (len(points), 1))
    theta[:, parameters.columns] = parameters.values(points)
    return theta


def _members(
    problem: Problem, parameters: ParameterSpace, held: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The larger x[0] for each of the points."""
    start = passes.initial_state(problem.model.state_space, _theta(parameters, held, points))[0]
    return np.column_stack([start, points])


@np.errstate(all="ignore")
def _tracking(innovations: np.ndarray) -> np.ndarray:
    """The status of each replicate: "lost-track" if its standardised innovations are far too large."""
    count, total = (~np.isnan(innovations)).sum(axis=(1, 2)), np.nansum(innovations**2, axis=(1, 2))
    lost = (total > _LOST_SQUARE * count) & (special.chdtrc(count, total) < _LOST_CHANCE)
    return np.where(lost, "lost-track", "ok")


@np.errstate(all="ignore")
def ukf(problem: Problem) -> Estimate:
    """Estimate the parameters and the states by an unscented smoother with the parameters in its state."""
    kind = Unscented(**problem.options)
    parameters, batch = _learnable(problem)
    n, spread = len(problem.model.state_space.states), prior_spread(parameters)
    space, larger = in_state(problem.model.state_space, parameters, batch)
    members = _members(problem, parameters, batch.theta[0], spread)
    centred = members - members[0]
    cov = np.atleast_2d(np.cov(centred.T))
    if not np.isfinite(cov).all():
        return Estimate(np.full(len(problem), "no-finite-start"))
    start = passes.starting_carry(space, larger, members[0] + centred.mean(axis=0), cov)
    states = smooth_batch(space, larger, start, kind)
    centre, innovations = states.mean[:, -1, n:], standardised(states)
    variances, axes = np.linalg.eigh(np.nan_to_num(states.cov[:, -1, n:, n:], posinf=0, neginf=0))
    root, paths = axes * np.sqrt(np.maximum(variances, 0))[:, None], None
    if problem.with_paths and states.status[0] == "ok":
        x = passes.draw_smoothed(space, larger, start, FIT_DRAWS, problem.rng(0, "paths"), kind)
        paths = Paths(_theta(parameters, batch.theta[0], x[:, -1, n:])[None], x[None, ..., :n])
    batch.theta[:, parameters.columns] = parameters.values(centre)
    return Estimate(
        np.where(states.status == "ok", _tracking(innovations), states.status),
        gaussian_marginal(parameters, centre, root) if parameters.names else None,
        skewed_states(
            problem, *outputs.derived_gaussian(space, states.mean, states.cov, larger.theta, larger.u)
        ),
        gaussian_draws(problem, parameters, centre, root) if parameters.names else None,
        innovations,
        {"log_likelihood": states.log_likelihood},
        paths=paths,
        gross=problem.gross(states.mean[..., :n], batch.theta),
    )


def _limits(model: Model, parameters: ParameterSpace) -> ensemble.Limits:
    """The bounds that keep each member within the population and the priors' range after an update."""
    sizes = [model.parameters[name] for name in model.parameters_called("N")]
    size = sum(value if isinstance(value, float) else np.inf for value in sizes) or np.inf
    logged = Lowering(model).logged
    ends = [
        ((np.log(_FEWEST_PEOPLE), np.log(size)) if name in logged else (0, size))
        if name in model.compartments
        else (-np.inf, np.inf)
        for name in model.state_space.states
    ]
    if parameters.names:
        ends += list(parameters.prior_points(np.tile([[_RAREST], [1 - _RAREST]], len(parameters.names))).T)
    return np.array(ends)[:, 0], np.array(ends)[:, 1]


@one_by_one
@np.errstate(all="ignore")
def enkf(problem: Problem) -> Estimate:
    """Estimate the parameters and the states by an ensemble adjustment filter and its smoother."""
    model, rng = problem.model, problem.rng(0, "ensemble")
    inflation = problem.options.get("inflation", 1.0)
    if not 1 <= inflation <= 2:
        raise InputError(f"inflation is {inflation!r}. Give a number from 1 to 2, such as 1.02.")
    parameters, batch = _learnable(problem)
    space, larger = in_state(model.state_space, parameters, batch)
    n, most = len(model.state_space.states), _MOST_VALUES // (len(space.states) * batch.y.shape[1])
    count = whole_number("members", problem.options.get("members", min(FIT_DRAWS, most)), 10, most)
    points = prior_spread(parameters, count, rng)
    limits = _limits(model, parameters)
    members = _members(problem, parameters, batch.theta[0], points)
    found = ensemble.adjustment_filter(space, larger, members, limits, inflation, rng)
    if not np.isfinite(found.filtered).all() or np.abs(found.predicted).max() > 1e100:
        return Estimate(np.array(["diverged"]))
    x = ensemble.smoothed(found, limits)
    theta = _theta(parameters, batch.theta[0], x[:, -1, n:])
    values, x = theta[:, parameters.columns], x[..., :n]
    return Estimate(
        _tracking(found.innovations[None]),
        Marginal.of_draws(parameters.names, values) if parameters.names else None,
        problem.states(x, theta),
        thinned(values)[None] if parameters.names else None,
        found.innovations[None],
        {"log_likelihood": np.array([found.log_likelihood])},
        paths=Paths(theta[None], x[None], kind="particles") if problem.with_paths else None,
        gross=problem.gross(x, theta),
    )
