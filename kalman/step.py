"""One step of the extended Kalman filter and of its smoother, in factored form.

A belief is x = m + L ξ with ξ ~ N(0, diag d) and L unit lower triangular. Updates and predictions act on
the factors, so every covariance is a weighted sum of squares: symmetric and positive semi-definite, singular
or not. The smoother works on ξ and never inverts a covariance.
"""

from typing import NamedTuple

import casadi as ca

from kalman.engine import algebra
from kalman.engine.graph import Expr, column, function, split, symbol
from kalman.families import masked
from kalman.model import StateSpaceModel, per_model


def belief_size(n: int) -> int:
    return n + algebra.triangle_size(n)


def pack_belief(mean: Expr, L: Expr, d: Expr) -> Expr:
    return column([mean, algebra.pack_lower(ca.tril(L, False) + ca.diag(d))])


def unpack_belief(belief: Expr, n: int) -> tuple[Expr, Expr, Expr]:
    mean, packed = split(belief, n, algebra.triangle_size(n))
    triangle = algebra.unpack_lower(packed, n)
    return mean, ca.tril(triangle, False) + ca.SX.eye(n), ca.diag(triangle)


@per_model
def linearised_transition(model: StateSpaceModel) -> ca.Function:
    """(x, theta, v, u) -> f and its Jacobians in x, v and theta, which keep their sparsity."""
    t = model.trace
    jacobians = [ca.jacobian(t.following, source) for source in (t.x, t.v, t.theta)]
    return ca.Function("linearised", [t.x, t.theta, t.v, t.u], ca.cse([t.following, *jacobians]))


@per_model
def noise_shift(model: StateSpaceModel) -> ca.Function:
    """(x, theta, u) -> E f − f at v = 0, to second order. It is exactly zero where the noise enters linearly.

    Without it, a rate multiplied by exp(sd v) would be estimated too high by exp(sd² / 2).
    """
    t, total = model.trace, ca.SX(len(model.states), 1)
    for v in ca.vertsplit(t.v) if model.noises else []:
        total += ca.jacobian(ca.jacobian(t.following, v), v) / 2
    return ca.Function("shift", [t.x, t.theta, t.u], [ca.substitute(total, t.v, ca.SX.zeros(model.noises))])


class Step(NamedTuple):
    """The symbols of a step and everything that follows from them."""

    belief: Expr  # packed prediction for time k
    y: Expr
    mean: Expr  # filtered
    cov: Expr
    innovations: Expr
    innovation_variances: Expr
    log_likelihood: Expr
    following: Expr  # packed prediction for time k + 1
    shift: Expr  # ξ[k] given y[0..k] and ξ[k+1] is N(shift + gain ξ[k+1], spread)
    gain: Expr
    spread: Expr


@per_model
def filter_step(model: StateSpaceModel, at_truth: bool = False) -> Step:
    """Update with y[k], one stream at a time, then predict k + 1.

    For a stream with Jacobian h at the predicted mean, and C the factor of ξ with weights w:
        f = h L C,  s = f diag(w) fᵀ,  k = C diag(w) fᵀ / (s + r),  C ← [C − k f, k],  w ← [w, r]
    which is Joseph's form. Then [F L C, G] is orthogonalised under the weights [w, 1], with F and G the
    Jacobians at the filtered mean. `at_truth` treats each observation as equal to its expectation.
    """
    t, n = model.trace, len(model.states)
    belief, y = symbol(belief_size(n)), symbol(model.streams)
    predicted, L, weights = unpack_belief(belief, n)
    C, shift = ca.SX.eye(n), ca.SX(n, 1)
    innovations, variances, log_likelihood = [], [], ca.SX(0)
    for stream, family in enumerate(t.families):
        seen, value = masked(y[stream])
        eta = ca.SX(family.predictor())
        offset, s = symbol(1), symbol(1)
        effect = list(family.assimilate(eta + offset, s, value))
        if at_truth:
            effect = [0, 0, 1 / family.slopes(eta, family.expected())[1]]
        h = ca.substitute(ca.jacobian(eta, t.x), t.x, predicted) @ L
        f = (h @ C).T
        variance = ca.dot(f * weights, f)
        assimilate = function([t.x, t.theta, t.u, y, offset, s], effect)
        log_density, e, r = assimilate(predicted, t.theta, t.u, y, h @ shift, variance)
        gain = C @ (weights * f) * (seen * (1 / (variance + r)))
        shift = shift + gain * e
        C, weights = ca.horzcat(C - gain @ f.T, gain), column([weights, r])
        # Adding 0 * y would be simplified away; this form keeps the NaN of a missing value.
        innovations.append(ca.if_else(seen, e, y[stream]))
        variances.append(variance + r)
        log_likelihood += ca.if_else(seen, log_density, 0)

    mean = predicted if at_truth else predicted + L @ shift
    following, F, G, _ = linearised_transition(model)(mean, t.theta, ca.SX.zeros(model.noises), t.u)
    cov = algebra.weighted_square(L @ C, weights)
    rows = ca.horzcat(F @ (L @ C), G)
    C = ca.horzcat(C, ca.SX(n, model.noises))
    weights = column([weights, ca.SX.ones(model.noises)])
    next_L, next_d, W, inverse_d = algebra.orthogonalise(rows, weights)
    gain = C @ ca.diag(weights) @ W.T @ ca.diag(inverse_d)
    return Step(
        belief,
        y,
        mean,
        cov,
        column(innovations),
        column(variances),
        log_likelihood,
        pack_belief(following + noise_shift(model)(mean, t.theta, t.u), next_L, next_d),
        shift,
        gain,
        algebra.weighted_square(C - gain @ W, weights),
    )


def smoother_step(step: Step, later: Expr) -> tuple[Expr, Expr, Expr]:
    """From the packed mean and covariance of ξ[k+1] given all data: those of ξ[k], and of x[k] unpacked."""
    n = step.mean.numel()
    later_mean, later_cov = split(later, n, algebra.triangle_size(n))
    later_cov = ca.tril2symm(algebra.unpack_lower(later_cov, n))
    mean = step.shift + step.gain @ later_mean
    cov = algebra.symmetric(step.gain @ later_cov @ step.gain.T + step.spread)
    predicted, L, _ = unpack_belief(step.belief, n)
    return column([mean, algebra.pack_lower(cov)]), predicted + L @ mean, algebra.symmetric(L @ cov @ L.T)
