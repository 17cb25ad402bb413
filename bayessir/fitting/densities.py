"""The densities and prior draws that cross-validation and checks of the prior need."""

import dataclasses

import numpy as np

from bayessir.data.schedule import apply_lags
from bayessir.methods.protocol import Problem
from bayessir.methods.registry import Method
from bayessir.methods.shared.starts import initial_prior
from bayessir.model.jumps import with_random_jumps
from bayessir.model.priors import Prior
from bayessir.simulation import starting_state
from kalman import outputs
from kalman.gaussian import held_out, iterated, passes

# The attribute `states` of the group `log_likelihood`. Without it, a stored one is given the states.
INTEGRATED = "integrated out"
PRIOR_OUTBREAKS = 200
# A filter step costs about (states)³. Beyond this much work in all, only some draws are filtered.
_MOST_WORK = 2e9
_FEWEST_DRAWS = 200


def log_prior(prior: Prior, values: np.ndarray) -> np.ndarray:
    """The normalised log density of a prior at these values, which is −inf outside its range."""
    inside = (prior.lower <= values) & (values <= prior.upper)
    return np.where(inside, prior.log_density(values) + prior.log_normaliser, -np.inf)


def thinning(problem: Problem, draws: int) -> int:
    """The step between the draws for which densities are computed. It is 1 except for a large model."""
    work = draws * len(problem.schedule.time) * len(problem.model.state_space.states) ** 3
    return max(1, min(int(work / _MOST_WORK), draws // _FEWEST_DRAWS))


def of_reports(problem: Problem, method: Method, theta: np.ndarray) -> held_out.Densities:
    """The log density of each report given the others, and of each day's given the earlier ones.

    There is a row for each row of theta. The states are integrated out, in the model as `method` takes it.
    """
    space, batch = problem.model.state_space, problem.batch().at(theta)
    if not method.process_noise:  # the parameters fix the states
        x = iterated.follow_noise(space, batch, np.zeros((1, batch.y.shape[1], space.noises)))
        given = outputs.log_densities(space, x, theta, batch.u, batch.y)
        return held_out.Densities(apply_lags(problem.model, given, 1), given.sum(axis=2))
    if "initial_cov" in method.options:
        start = passes.starting_carry(space, batch, **initial_prior(problem))
    else:
        start = passes.fixed_start(space, theta)
    found = held_out.log_densities(space, batch, start)
    return found._replace(given_others=apply_lags(problem.model, found.given_others, 1))


def prior_reports(problem: Problem, method: Method, theta: np.ndarray) -> np.ndarray:
    """Reports (draw, time, stream) of a new outbreak for each row of theta. NaN where one diverges."""
    model, space, rng = problem.model, problem.model.state_space, problem.rng(0, "prior predictive")
    batch = problem.batch().at(theta)
    batch = dataclasses.replace(batch, u=with_random_jumps(model, batch.u, theta, rng))
    if space.exact and method.process_noise:
        from kalman.monte_carlo.sampling import simulate_path  # with it comes Numba

        inputs = np.broadcast_to(batch.u, (len(theta), *batch.u.shape[1:]))
        outbreaks = zip(starting_state(model, theta), theta, inputs, strict=True)
        x = np.array([simulate_path(space, *outbreak, rng) for outbreak in outbreaks])
    else:
        noise = rng.standard_normal((len(theta), batch.y.shape[1], space.noises))
        x = iterated.follow_noise(space, batch, noise * method.process_noise)
    return problem.schedule.as_reports(model, outputs.observe(space, x, theta, batch.u, rng))
