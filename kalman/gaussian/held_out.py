"""The density of each observation given all the others, with the states integrated out.

The filter turns each observation into a Gaussian one, z = η + noise of variance r. De Jong's backward pass
then gives η given every other z, with no refit, and the observation's own family is integrated over that.
It is exact for a linear Gaussian model, and otherwise as good as the filter.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from kalman.batch import Batch, take
from kalman.engine import algebra
from kalman.engine.graph import Expr, column, function, split, symbol
from kalman.engine.scan import Scan
from kalman.families import masked
from kalman.gaussian.passes import forward_pass
from kalman.gaussian.step import Step, belief_size, filter_step, linearised_transition, unpack_belief
from kalman.model import StateSpaceModel, per_model
from kalman.size import algebra_for

# Rows go in blocks whose filter history holds about this many numbers.
_HISTORY_NUMBERS = 500_000


class Densities(NamedTuple):
    given_others: np.ndarray  # log p(y[k, j] | all other y), (replicate, time, stream); 0 where missing
    given_earlier: np.ndarray  # log p(y[k] | y[0..k−1]), (replicate, time), which sum to the log-likelihood


def _gaussian_reports(step: Step, S: Expr) -> tuple[Expr, Expr, Expr, Expr]:
    """A day's (z − η, r), and T and w with (S + diag r)⁻¹ = Tᵀ diag(w) T, from the covariance S of its η.

    The filter took the streams in turn, so its innovations are T (z − η), with T unit lower triangular.
    """
    m = S.size1()
    A, gaps, r, w = ca.SX.eye(m), ca.SX(m, 1), ca.SX(m, 1), ca.SX(m, 1)
    left, e = ca.SX(m, m), ca.SX(m, 1)
    for j in range(m):
        seen = masked(step.y[j])[0]
        e[j], w[j] = (
            ca.if_else(seen, step.innovations[j], 0),
            ca.if_else(seen, 1 / step.innovation_variances[j], 0),
        )
        left[j:, j] = S[j:, j] - A[j:, :j] @ left[j, :j].T if j else S[:, 0]
        if j + 1 < m:
            A[j + 1 :, j] = left[j + 1 :, j] * w[j]
        gaps[j], r[j] = A[j, :] @ e, step.innovation_variances[j] - left[j, j]
    return gaps, r, algebra.invert_unit_lower(A), w


@per_model
def _backward_pass(model: StateSpaceModel) -> Scan:
    """Carries the slope g and curvature N of log p(later z) in the predicted state. On each day,

        K = P Hᵀ Σ⁻¹,  u = Σ⁻¹ (z − η) − Kᵀ g,  D = Σ⁻¹ + Kᵀ N K,  with Σ = H P Hᵀ + diag r

    and η[j] given the other z has mean z[j] − u[j] / D[j, j] and variance 1 / D[j, j] − r[j].
    """
    t, n, step = model.trace, len(model.states), filter_step(model)
    product, later = algebra_for(model).product, symbol(belief_size(n))
    predicted, L, d = unpack_belief(step.belief, n)
    predictors = column(family.predictor() for family in t.families)
    eta, H = ca.substitute([predictors, ca.jacobian(predictors, t.x)], [t.x], [predicted])
    F = linearised_transition(model)(step.mean, t.theta, ca.SX.zeros(model.noises), t.u)[1]
    g, N = split(later, n, algebra.triangle_size(n))
    g = product(F.T, g)
    N = algebra.symmetric(product(F.T, ca.tril2symm(algebra.unpack_lower(N, n)), F))
    B = product(L, ca.diag(d) @ product(H, L).T)
    S = product(H, B)
    gaps, r, T, w = _gaussian_reports(step, S)
    precision = product(T.T @ ca.diag(w), T)
    K = product(B, precision)
    NK = product(N, K)
    u, D = product(precision, gaps) - product(K.T, g), precision + product(K.T, NK)
    densities = []
    for j, family in enumerate(t.families):
        (seen, value), a, s = masked(step.y[j]), symbol(1), symbol(1)
        density = function([t.x, t.theta, t.u, step.y, a, s], [family.assimilate(a, s, value)[0]])
        # An observation with no weight has a vast r, whose rounding must not pass for a variance.
        variance = ca.fmin(ca.fmax(1 / D[j, j] - r[j], 0), S[j, j])
        mean = eta[j] + gaps[j] - u[j] / D[j, j]
        densities.append(ca.if_else(seen, density(predicted, t.theta, t.u, step.y, mean, variance), 0))
    half = product(product(H.T, D) / 2 - NK, H)
    earlier = column([g + product(H.T, u), algebra.pack_lower(N + half + half.T)])
    rows = [column([step.belief, symbol(1)]), step.y, t.u]
    return Scan(later, t.theta, rows, earlier, [column(densities)], reverse=True)


def log_densities(model: StateSpaceModel, batch: Batch, start: np.ndarray) -> Densities:
    """By one forward and one backward pass for each row, from the forward carry `start`."""
    size, parts = belief_size(len(model.states)), []
    block = 16 * max(1, _HISTORY_NUMBERS // (16 * size * batch.y.shape[1]))
    for first in range(0, len(batch), block):
        rows = np.arange(first, min(first + block, len(batch)))
        part = batch.take(rows)
        final, history = forward_pass(model, ("carry",))(take(start, rows), part.theta, part.y, part.u)
        others = _backward_pass(model)(np.zeros((1, size)), part.theta, history, part.y, part.u)[1]
        with np.errstate(invalid="ignore"):
            parts.append((others, np.diff(history[..., -1], append=final[:, -1:])))
    return Densities(*map(np.concatenate, zip(*parts, strict=True)))
