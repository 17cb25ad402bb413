"""`rate-update` (Putra and others): a linear filter that takes its rates from its own last two estimates."""

import functools
from typing import Any

import casadi as ca
import numpy as np

import kalman
from bayessir.methods.protocol import Estimate, Marginal, Problem
from bayessir.model.movement import soft_positive
from kalman.engine.graph import column, split, symbol
from kalman.engine.scan import Scan
from kalman.errors import InputError, unknown
from kalman.gaussian.step import filter_step

_STREAMS = ("prevalence", "recovered")
_NOISES = ("q_I", "q_R", "r_I", "r_R")
# In people. Below it (19) and (20) would divide by next to nothing, so the rates stay as they were.
_FEWEST_CASES = 0.5
# No count is known better than its rounding.
_LEAST_SD = 12**-0.5
_SEARCH_STEPS = 60


@functools.cache
def _tracking_pass(printed: bool, poisson: bool) -> Scan:
    """The common filter step, with rates (19) and (20) fed into its prediction.

    Carries (belief, last filtered mean, rates, log-likelihood) over y, with the four noise levels fixed.
    """

    def transition(x: Any, theta: Any, v: Any, u: Any) -> list[Any]:
        infected, recovered = theta.beta * x.X, theta.gamma * x.X
        if not poisson:
            return [x.X + infected - recovered + theta.q_I * v[0], x.R + recovered + theta.q_R * v[1]]
        infected, recovered = (
            flow + ca.sqrt(soft_positive(flow)) * v[k] for k, flow in enumerate([infected, recovered])
        )
        return [x.X + infected - recovered, x.R + recovered]

    def observation(x: Any, theta: Any, u: Any) -> list[Any]:
        return [kalman.Normal(x.X - x.R if printed else x.X, theta.r_I), kalman.Normal(x.R, theta.r_R)]

    space = kalman.StateSpaceModel(["X", "R"], transition, observation, ["beta", "gamma", *_NOISES], noises=2)
    step = filter_step(space)
    (old_rates, noises) = split(space.trace.theta, 2, 4)
    before, total = symbol(2), symbol(1)
    change, enough = step.mean - before, before[0] > _FEWEST_CASES
    rates = ca.if_else(
        enough, column([change[0] + change[1], change[1]]) / ca.fmax(before[0], _FEWEST_CASES), old_rates
    )
    following = column(
        [ca.substitute(step.following, old_rates, rates), step.mean, rates, total + step.log_likelihood]
    )
    outputs = [step.mean, step.cov, rates, step.innovations / ca.sqrt(step.innovation_variances)]
    return Scan(column([step.belief, before, old_rates, total]), noises, [step.y], following, outputs)


def _tuned(scan: Scan, start: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Constant noise levels of greatest likelihood, by compass search on their logarithms."""
    rough = np.sqrt(np.nan_to_num(np.diff(y, 2, axis=1) ** 2).mean(axis=1)) if y.shape[1] > 2 else y[:, 0] * 0
    point = np.log(np.fmax(np.tile(rough, 2) / 2, _LEAST_SD))
    stride = np.ones(len(y))
    moves = np.vstack([np.zeros(4), np.eye(4), -np.eye(4)])
    rows = np.arange(len(y))
    starts, series = (np.repeat(array, len(moves), axis=0) for array in (start, y))
    for _ in range(_SEARCH_STEPS):
        trials = np.maximum(point[:, None] + stride[:, None, None] * moves, np.log(_LEAST_SD))
        likelihood = scan(starts, np.exp(trials).reshape(-1, 4), series)[0][:, -1].reshape(len(y), -1)
        best = np.nan_to_num(likelihood, nan=-np.inf).argmax(axis=1)
        point, stride = trials[rows, best], np.where(best == 0, stride / 2, stride)
    return np.exp(point)


def _choice(problem: Problem, option: str, *choices: str) -> bool:
    """Whether the option takes the second of its two values."""
    chosen = problem.options.get(option, choices[0])
    if chosen not in choices:
        raise unknown(option, chosen, choices)
    return chosen == choices[1]


def rate_update(problem: Problem) -> Estimate:
    """Track the active and the recovered by a linear filter, which re-estimates both rates every day."""
    model, batch = problem.model, problem.batch()
    printed = _choice(problem, "output", "consistent", "printed")
    told = _choice(problem, "noise", "tuned", "model")
    if not set(_STREAMS) <= set(model.stream_names):
        raise InputError(
            "rate-update needs the active and the recovered. Observe both prevalence and recovered."
        )
    order = [model.stream_names.index(name) for name in _STREAMS]
    y, scan = batch.y[..., order], _tracking_pass(printed, told)
    first = np.nan_to_num(np.take_along_axis(y, np.isnan(y).argmin(axis=1)[:, None], axis=1)[:, 0])
    first[:, 0] += printed * first[:, 1]
    # The first report is the starting point, held loosely; the rates start at zero.
    start = np.zeros((len(y), scan.input_sizes[0]))
    start[:, :2], start[:, [2, 4]] = first, 100 * (1 + np.abs(first))
    noises = np.ones((len(y), 4)) if told else _tuned(scan, start, y)
    if told:
        noises[:, 2:] = batch.theta[:, model.state_space.index([f"sd_{name}" for name in _STREAMS])]
    final, mean, cov, rates, innovations = scan(start, noises, y)
    cov, H = cov.reshape(*mean.shape, 2), np.array([[1.0, -printed], [0, 1]])
    joint = np.zeros((*mean.shape[:2], 4, 4))
    joint[..., :2, :2] = H @ cov @ H.T
    # The paper gives the rates no variance. This takes the errors of two days' estimates as independent.
    sums = np.stack([cov.sum(axis=(2, 3)), cov[..., 1, 1]], axis=-1)
    joint[:, 1:, [2, 3], [2, 3]] = (sums[:, 1:] + sums[:, :-1]) / np.maximum(
        mean[:, :-1, :1], _FEWEST_CASES
    ) ** 2
    joint[:, 0, [2, 3], [2, 3]] = 1
    seen = mean @ H.T
    error = np.abs(seen[..., 1] - y[..., 1]) / np.maximum(np.abs(y[..., 1]), 1)
    reach = np.abs(seen[..., 0]) * error
    flagged = np.where(np.isnan(y).any(axis=2), np.nan, np.abs(y[..., 0] - seen[..., 0]) > reach + 1e-9)
    standardised = np.full(batch.y.shape, np.nan)
    standardised[..., order] = innovations
    series = {"recovered_error": error, "band_half_width": reach, "flagged": flagged}
    return Estimate(
        np.where(np.isfinite(final).all(axis=1), "ok", "diverged"),
        states=Marginal(["I", "R", "beta_t", "gamma_t"], np.concatenate([seen, rates], axis=2), joint),
        innovations=standardised,
        diagnostics={"log_likelihood": final[:, -1]} | dict(zip(_NOISES, noises.T, strict=True)),
        extras={name: (("replicate", "time"), values) for name, values in series.items()},
    )
