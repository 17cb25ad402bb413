"""Runvik's estimators of the hidden states on one day."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import special

import kalman
from bayessir.common.seeds import whole_number
from bayessir.methods.filters.gaussian import given_parameters
from bayessir.methods.protocol import FIT_DRAWS, QUANTILES, Estimate, Paths, Problem
from bayessir.methods.shared.marginals import state_marginal
from kalman.gaussian.passes import initial_state

# The paper's window: from day 19 for the state on day 30, with 12 more days after it.
_DAYS_BEFORE = 11
_DAYS_AFTER = 12


def _without_cases(status: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The status, set to "no-cases" where the running total never rises and so shows no outbreak."""
    flat = ~(np.fmax.reduce(y, axis=1) > np.fmin.reduce(y, axis=1)).any(axis=1)
    return np.where(flat & (status == "ok"), "no-cases", status)


def rts(problem: Problem) -> Estimate:
    """Smooth the states with the parameters at their priors' medians, and fail if they are unobservable."""
    batch = problem.batch()
    estimate = given_parameters(problem, batch, smoothing=True)
    start = np.nan_to_num(initial_state(problem.model.state_space, batch.theta[:1])[0][0])
    if not kalman.observability(problem.model.state_space, batch.theta[0], state=start).observable:
        return dataclasses.replace(estimate, status=np.full(len(problem), "unobservable"))
    return dataclasses.replace(estimate, status=_without_cases(estimate.status, batch.y))


def _least_squares(method: str) -> Callable[[Problem], Estimate]:
    def estimate(problem: Problem) -> Estimate:
        space = problem.model.state_space
        batch = problem.batch()
        options = problem.options
        times, n = batch.y.shape[1], len(space.states)
        day = whole_number("day", options.get("day", max(times - 1 - _DAYS_AFTER, times // 2)), 0, times - 1)
        first = whole_number("first", options.get("first", max(day - _DAYS_BEFORE, 0)), 0, day)
        window = {"day": day, "first": first, "truncate": options.get("truncate", 0.0)}
        window["weights"] = options.get("weights", "backcast")
        found = kalman.backcast(space, batch.y, batch.theta, method=method, inputs=batch.u, **window)
        mean = np.full((len(problem), times, n), np.nan)
        cov = np.full((len(problem), times, n, n), np.nan)
        mean[:, day], cov[:, day] = found.mean, found.cov
        states, paths = state_marginal(space, batch, mean, cov), None
        if method != "ols":
            sd = np.sqrt(np.einsum("btii->bti", states.cov))
            quantiles = np.maximum(states.mean[..., None] + sd[..., None] * special.ndtri(QUANTILES), 0)
            states = dataclasses.replace(states, quantiles=quantiles)
        if problem.with_paths and np.isfinite(found.cov).all():
            x = np.full((1, FIT_DRAWS, times, n), np.nan)
            draws = problem.rng(0, "paths").multivariate_normal(
                found.mean[0], found.cov[0], FIT_DRAWS, "ignore", method="eigh"
            )
            x[0, :, day] = draws if method == "ols" else np.maximum(draws, 0)
            paths = Paths(np.tile(batch.theta, (1, FIT_DRAWS, 1)), x)
        diagnostics = {"iterations": found.iterations, "truncated_modes": found.truncated}
        return Estimate(
            _without_cases(found.status, batch.y[:, first:]),
            states=states,
            diagnostics=diagnostics,
            paths=paths,
        )

    return estimate


ols, nnls, nls = map(_least_squares, ("ols", "nnls", "nls"))
