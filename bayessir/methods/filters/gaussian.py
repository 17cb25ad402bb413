"""The filter, the smoother and Liu's estimators, told the model's priors through their moments."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import kalman
from bayessir.methods.protocol import FIT_DRAWS, Estimate, Marginal, Paths, Problem
from bayessir.methods.shared.marginals import standardised, state_marginal
from bayessir.methods.shared.starts import (
    free_rates,
    guessed,
    initial_prior,
    told_parameters,
)
from bayessir.model.definition import Model
from bayessir.model.priors import parse
from kalman.batch import Batch
from kalman.errors import InputError
from kalman.gaussian import passes
from kalman.least_squares import regression
from kalman.least_squares.joint import augmented_problem
from kalman.model import StateSpaceModel


def true_states(model: Model, truth: Any) -> np.ndarray:
    """The state vector (replicate, time, state) from a study's truth."""
    if truth is None or model.on_log_scale or not set(model.state_space.states) <= set(model.state_names):
        raise InputError(
            "This method needs the true states, so it runs only in studies of daily-step models."
        )
    return truth["states"].sel(state=list(model.state_space.states)).values


def _smoothed_draws(problem: Problem, space: StateSpaceModel, batch: Batch, start: np.ndarray) -> np.ndarray:
    return passes.draw_smoothed(space, batch, start, FIT_DRAWS, problem.rng(0, "paths"))


def given_parameters(problem: Problem, batch: Batch, smoothing: bool) -> Estimate:
    """Filter or smooth the states, with the parameters held at their values in `batch`."""
    space, prior = problem.model.state_space, initial_prior(problem)
    states = (kalman.smooth if smoothing else kalman.filter)(
        space, batch.y, batch.theta, inputs=batch.u, **prior
    )
    paths = None
    if problem.with_paths and smoothing:
        x = _smoothed_draws(problem, space, batch, passes.starting_carry(space, batch, **prior))
        paths = Paths(np.tile(batch.theta, (1, FIT_DRAWS, 1)), x[None])
    return Estimate(
        states.status,
        states=state_marginal(space, batch, states.mean, states.cov),
        innovations=standardised(states),
        diagnostics={"log_likelihood": states.log_likelihood},
        gross=problem.gross(states.mean, batch.theta),
        paths=paths,
    )


def ekf(problem: Problem) -> Estimate:
    """Estimate the states by the extended Kalman filter, with the parameters of `told_parameters`."""
    return given_parameters(problem, told_parameters(problem), smoothing=False)


def eks(problem: Problem) -> Estimate:
    """Estimate the states by the extended Kalman smoother, with the parameters of `told_parameters`."""
    return given_parameters(problem, told_parameters(problem), smoothing=True)


def _eta(problem: Problem, default: float) -> float | None:
    """The option `eta` in the units of the state, or None if it is "ls", for no weights.

    The option is in squared fractions of the population, as the paper gives it.
    """
    eta = problem.options.get("eta", default)
    if eta == "ls":
        return None
    in_people = not problem.model.on_log_scale
    return float(parse(eta, "eta")) * (problem.model.parameters.get("N", 1) ** 2 if in_people else 1)  # type: ignore[arg-type]


def _status(model: Model, result: regression.Estimate) -> np.ndarray:
    """The regression's status, set to "diverged" where a rate lies outside its range."""
    ranges = np.array([(model.priors[name].lower, model.priors[name].upper) for name in result.names])
    inside = ((result.mean > ranges[:, 0]) & (result.mean < ranges[:, 1])).all(axis=1)
    return np.where(inside | (result.status != "ok"), result.status, "diverged")


def wls(problem: Problem) -> Estimate:
    """Estimate the rates by weighted least squares on the true states, which only a study has."""
    model, batch = problem.model, problem.batch()
    states = true_states(model, problem.truth)
    result = kalman.wls(
        model.state_space, states, batch.theta, free_rates(model), eta=_eta(problem, 0), inputs=batch.u
    )
    return Estimate(result.status, Marginal(result.names, result.mean, result.cov))


def _with_values(
    space: StateSpaceModel, theta: np.ndarray, names: Sequence[str], values: np.ndarray
) -> np.ndarray:
    theta = np.array(np.broadcast_to(theta, (len(values), theta.shape[1])))
    theta[:, space.index(names)] = values
    return theta


def iterative_wls(problem: Problem) -> Estimate:
    """Estimate the rates and the states by smoothing and weighted least squares in turn."""
    space = problem.model.state_space
    batch = guessed(problem)
    prior = initial_prior(problem)
    result = kalman.iterative_wls(
        space,
        batch.y,
        batch.theta,
        free_rates(problem.model),
        eta=_eta(problem, 1e-6),
        iterations=problem.options.get("iterations", 100),
        inputs=batch.u,
        **prior,
    )
    assert result.states
    batch = batch.at(_with_values(space, batch.theta, result.names, result.mean))
    paths = None
    if problem.with_paths and np.isfinite(result.cov).all():
        values = problem.rng(0, "draws").multivariate_normal(
            result.mean[0], result.cov[0], FIT_DRAWS, method="eigh"
        )
        x = _smoothed_draws(problem, space, batch, passes.starting_carry(space, batch, **prior))
        paths = Paths(_with_values(space, batch.theta, result.names, values)[None], x[None])
    return Estimate(
        _status(problem.model, result),
        Marginal(result.names, result.mean, result.cov),
        state_marginal(space, batch, result.states.mean, result.states.cov),
        innovations=standardised(result.states),
        diagnostics={"iterations": result.iterations},
        paths=paths,
    )


def augmented(problem: Problem) -> Estimate:
    """Estimate the parameters and the states by smoothing once, with the parameters in the state."""
    model = problem.model
    space = problem.model.state_space
    batch = guessed(problem)
    names = free_rates(model, with_observation=True)
    prior = initial_prior(problem)
    prior["sd"] = np.array([problem.options.get("sd", {}).get(k, model.priors[k].moments[1]) for k in names])
    result = kalman.augmented(space, batch.y, batch.theta, names, inputs=batch.u, **prior)
    assert result.states
    (larger, rest, start) = augmented_problem(space, batch, names, **prior)
    paths = None
    if problem.with_paths:
        x, n = _smoothed_draws(problem, larger, rest, start), len(space.states)
        paths = Paths(_with_values(space, batch.theta, names, x[:, -1, n:])[None], x[None, ..., :n])
    return Estimate(
        _status(model, result),
        Marginal(result.names, result.mean, result.cov),
        state_marginal(larger, rest, result.states.mean, result.states.cov),
        innovations=standardised(result.states),
        paths=paths,
    )
