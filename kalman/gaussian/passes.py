"""The forward and the backward pass, which serve every filter and smoother."""

import functools
from typing import Any

import casadi as ca
import numpy as np

from kalman.batch import Batch, batched, is_covariance, is_diagonal
from kalman.engine.graph import column, symbol, unflat
from kalman.engine.scan import NO_CARRY, Scan, pointwise
from kalman.errors import InputError
from kalman.gaussian.step import (
    EXTENDED,
    Extended,
    belief_size,
    filter_step,
    pack_belief,
    smoother_step,
    unpack_belief,
)
from kalman.model import StateSpaceModel, per_model
from kalman.size import algebra_for


def forward_pass(model: StateSpaceModel, outputs: tuple[str, ...], kind: Extended = EXTENDED) -> Scan:
    """Carries (belief, log-likelihood so far) over (y, u), and writes the named fields of each step."""
    return _forward_pass(model, outputs, kind)


@per_model
def _forward_pass(model: StateSpaceModel, outputs: tuple[str, ...], kind: Extended) -> Scan:
    step, total = filter_step(model, kind=kind), symbol(1)
    carry = column([step.belief, total])
    written = [carry if name == "carry" else getattr(step, name) for name in outputs]
    following = column([step.following, total + step.log_likelihood])
    return Scan(carry, model.trace.theta, [step.y, model.trace.u], following, written)


@per_model
def _backward_pass(model: StateSpaceModel, with_cov: bool, kind: Extended) -> Scan:
    """Recomputes each step from the forward carry, which is cheaper than storing its gains."""
    step, n = filter_step(model, kind=kind), len(model.states)
    later = symbol(belief_size(n))
    earlier, mean, cov = smoother_step(model, step, later)
    rows = [column([step.belief, symbol(1)]), step.y, model.trace.u]
    if with_cov:
        return Scan(later, model.trace.theta, rows, earlier, [mean, cov], reverse=True)
    return Scan(later[:n], model.trace.theta, rows, earlier[:n], [mean], reverse=True)


@functools.cache
def _diagonal(n: int) -> np.ndarray:
    """Where a packed belief holds d."""
    return n + np.cumsum(np.arange(1, n + 1)) - 1


def backward(
    model: StateSpaceModel,
    batch: Batch,
    final: np.ndarray,
    history: np.ndarray,
    with_cov: bool = True,
    kind: Extended = EXTENDED,
    eager: bool = False,
) -> list[np.ndarray]:
    """Smoothed means, and flat covariances if asked, from the forward pass's last carry and history."""
    n = len(model.states)
    later = np.zeros((len(final), belief_size(n) if with_cov else n))
    if with_cov:
        later[:, _diagonal(n)] = final[:, _diagonal(n)]
    return _backward_pass(model, with_cov, kind)(later, batch.theta, history, batch.y, batch.u, eager=eager)[
        1:
    ]


def smoothed_means(model: StateSpaceModel, batch: Batch, start: np.ndarray) -> np.ndarray:
    final, history = forward_pass(model, ("carry",))(start, batch.theta, batch.y, batch.u)
    return backward(model, batch, final, history, with_cov=False)[0]


@per_model
def _initial(model: StateSpaceModel) -> Scan:
    t = model.trace
    return pointwise(t.theta, [symbol(0)], [t.initial, ca.jacobian(t.initial, t.theta)])


def initial_state(model: StateSpaceModel, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x[0] as the parameters fix it, (replicate, state), and its Jacobian (replicate, state, parameter)."""
    _, state, jacobian = _initial(model)(NO_CARRY, theta, np.empty((1, 1, 0)))
    return state[:, 0], jacobian.reshape(len(theta), len(model.states), len(model.parameters))


@per_model
def _factoriser(model: StateSpaceModel) -> Scan:
    n = len(model.states)
    mean, cov = symbol(n), symbol(n * n)
    L, d, _ = algebra_for(model).factorise(unflat(cov, n, n))
    return pointwise(mean, [cov], [column([pack_belief(mean, L, d), 0])])


def certain_start(state: np.ndarray) -> np.ndarray:
    """The forward carry for a known x[0]."""
    start = np.zeros((len(state), belief_size(state.shape[1]) + 1))
    start[:, : state.shape[1]] = state
    return start


def fixed_start(model: StateSpaceModel, theta: np.ndarray) -> np.ndarray:
    """The forward carry for the x[0] that the parameters fix."""
    return certain_start(initial_state(model, theta)[0])


def starting_carry(model: StateSpaceModel, batch: Batch, mean: Any, cov: Any) -> np.ndarray:
    """The forward carry for the prior N(mean, cov) of x[0], checked."""
    n = len(model.states)
    if mean is None and model.initial is None:
        raise InputError("The model has no `initial` function, so give the `mean` of the initial state.")
    mean = initial_state(model, batch.theta)[0] if mean is None else batched("mean", mean, (n,), len(batch))
    if cov is None:
        return certain_start(mean)
    cov = batched("cov", cov, (n, n), max(len(batch), len(mean)))
    if not is_covariance(cov):
        raise InputError("`cov` is no covariance matrix. Give a symmetric, positive semi-definite one.")
    if len(cov) == 1 and is_diagonal(cov):
        start = certain_start(mean)  # a diagonal matrix is its own factorisation
        start[:, _diagonal(n)] = cov[0].diagonal()
        return start
    return _factoriser(model)(NO_CARRY, mean, cov.reshape(len(cov), 1, n * n))[1][:, 0]


@per_model
def _backward_laws(model: StateSpaceModel, kind: Extended) -> Scan:
    """ξ[k] = shift + gain ξ[k+1] + root z and x[k] = predicted + L ξ[k], which all draws share."""
    step, n = filter_step(model, kind=kind), len(model.states)
    gain, spread = step.gain_and_spread()
    factor, d, _ = algebra_for(model).factorise(spread)
    predicted, L, _ = unpack_belief(step.belief, n)
    law = ca.horzcat(step.shift, predicted, gain, factor @ ca.diag(ca.sqrt(d)), L)
    return pointwise(model.trace.theta, [column([step.belief, symbol(1)]), step.y, model.trace.u], [law.T])


def draw_smoothed(
    model: StateSpaceModel,
    batch: Batch,
    start: np.ndarray,
    draws: int,
    rng: np.random.Generator,
    kind: Extended = EXTENDED,
) -> np.ndarray:
    """Trajectories (draw, time, state) from the smoother's joint distribution for one series.

    The batch has one row of parameters for all draws, or one for each.
    """
    n = len(model.states)
    final, history = forward_pass(model, ("carry",), kind)(start, batch.theta, batch.y, batch.u)
    z = rng.standard_normal((draws, history.shape[1] + 1, n))
    x = np.empty((draws, history.shape[1], n))

    def times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        return rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]

    laws = _backward_laws(model, kind)(NO_CARRY, batch.theta, history, batch.y, batch.u)[1]
    laws = laws.reshape(len(laws), -1, 2 + 3 * n, n)
    with np.errstate(all="ignore"):
        whitened = z[:, -1] * np.sqrt(final[:, _diagonal(n)])
        for k in reversed(range(x.shape[1])):
            shift, predicted, gain, root, L = np.split(laws[:, k], [1, 2, 2 + n, 2 + 2 * n], axis=1)
            whitened = shift[:, 0] + times(whitened, gain) + times(z[:, k], root)
            x[:, k] = predicted[:, 0] + times(whitened, L)
    return x
