"""The guide: a feedback law that steers the process noise to where the data put it.

Around a trajectory (x̄, v̄), a backward Riccati pass gives the Gauss-Newton approximation of each
p(v[k] | x[k], theta, y) as

    v[k] = v̄[k] + f[k] + K[k] (x[k] − x̄[k]) + M[k] δ + L[k] z[k],    z[k] ~ N(0, I)

where δ is the change in the parameters and f the Gauss-Newton step, which vanishes at the mode. Rolled out
with z = 0 it is an iterated smoother; with random z it draws states; and as a change of variables from z to
v, triangular with constant blocks, it leaves a posterior exact and nearly white.
"""

from typing import NamedTuple

import casadi as ca

from kalman.engine import algebra
from kalman.engine.graph import Expr, column, flat, split, symbol, unflat
from kalman.engine.scan import Scan
from kalman.families import masked
from kalman.gaussian.step import linearised_transition
from kalman.model import StateSpaceModel, per_model
from kalman.outputs import observation_log_density
from kalman.size import algebra_for


class Law(NamedTuple):
    """One time's row of a guide."""

    x: Expr
    v: Expr
    f: Expr
    K: Expr
    M: Expr
    L: Expr


def law_symbols(model: StateSpaceModel, p: int) -> tuple[Expr, Law]:
    n, q = len(model.states), model.noises
    sizes = (n, q, q, q * n, q * p, algebra.triangle_size(q))
    row = symbol(sum(sizes))
    x, v, f, K, M, L = split(row, *sizes)
    return row, Law(x, v, f, unflat(K, q, n), unflat(M, q, p), algebra.unpack_lower(L, q).T)


@per_model
def riccati_pass(model: StateSpaceModel, columns: tuple[int, ...]) -> Scan:
    """(x̄[k], v̄[k], x̄[k+1], y, u) -> guide rows, with gains M on the parameters at `columns`.

    It carries the cost to go, ½ δxᵀ V δx + δxᵀ (W δ + g). The trajectory need not obey the dynamics.
    """
    t, n, q, p = model.trace, len(model.states), model.noises, len(columns)
    carry = symbol(algebra.triangle_size(n) + n * p + n)
    x_next = symbol(n)
    y = symbol(model.streams)
    V, W, g = split(carry, algebra.triangle_size(n), n * p, n)
    V, W = ca.tril2symm(algebra.unpack_lower(V, n)), unflat(W, n, p)
    following, F, G, by_theta = linearised_transition(model)(t.x, t.theta, t.v, t.u)
    # Columns of `linear`: the cost's slope in x[k+1] per unit of each parameter, then at δ = 0.
    maths = algebra_for(model)
    product = maths.product
    linear = ca.horzcat(W, g) + product(V, ca.horzcat(by_theta[:, list(columns)], following - x_next))
    VG = product(V, G)
    L, _, inverse = maths.factorise(algebra.symmetric(ca.SX.eye(q) + product(G.T, VG)))
    root = maths.invert_unit_lower(L).T @ ca.diag(ca.sqrt(inverse)) if q else ca.SX(0, 0)
    K = product(-root, product(root.T, product(VG.T, F)))
    gains = product(-root, product(root.T, product(G.T, linear) + ca.horzcat(ca.SX(q, p), t.v)))
    closed = product(G, K, plus=F)
    next_V = product(closed.T, V, closed, plus=product(K.T, K))
    next_linear = product(F.T, linear + product(VG, gains))
    for stream, family in enumerate(t.families):
        seen, value = masked(y[stream])
        eta = ca.SX(family.predictor())
        score, curvature = family.slopes(eta, value)
        h = ca.jacobian(eta, t.x)
        by_parameter = ca.jacobian(eta, t.theta)[:, list(columns)]
        next_V += seen * curvature * (h.T @ h)
        next_linear += seen * h.T @ ca.horzcat(curvature * by_parameter, -score)
    row = column([t.x, t.v, gains[:, p], flat(K), flat(gains[:, :p]), algebra.pack_lower(root.T)])
    earlier = column([algebra.pack_lower(next_V), flat(next_linear[:, :p]), next_linear[:, p]])
    return Scan(carry, t.theta, [t.x, t.v, x_next, y, t.u], earlier, [row], reverse=True)


def _steered(model: StateSpaceModel, law: Law, offset: Expr) -> tuple[Expr, Expr]:
    """The noise that the law chooses, and the state that follows."""
    t = model.trace
    v = law.v + law.K @ (t.x - law.x) + offset
    return v, ca.substitute(t.following, t.v, v)


@per_model
def descent_pass(model: StateSpaceModel) -> Scan:
    """Takes part of the Gauss-Newton step. Carries (x, −log p(v, y)) over (guide, y, u); writes x, v."""
    t, (row, law) = model.trace, law_symbols(model, 0)
    fraction, cost, y = symbol(1), symbol(1), symbol(model.streams)
    v, following = _steered(model, law, fraction * law.f)
    total = cost + ca.sumsqr(v) / 2 - observation_log_density(model, y)
    carry, fixed = column([t.x, cost]), column([t.theta, fraction])
    return Scan(carry, fixed, [row, y, t.u], column([following, total]), [t.x, v])


@per_model
def rollout_pass(model: StateSpaceModel, p: int) -> Scan:
    """Carries (x, log density of z and y) over (z, guide, y, u), with (theta, δ) fixed; writes x and v.

    The log density includes log det L, so it stays exact when the guide itself depends on the parameters.
    """
    t, (row, law) = model.trace, law_symbols(model, p)
    z = symbol(model.noises)
    delta = symbol(p)
    total = symbol(1)
    y = symbol(model.streams)
    v, following = _steered(model, law, law.f + law.M @ delta + law.L @ z)
    volume = sum(ca.log(law.L[k, k]) for k in range(model.noises))
    gained = observation_log_density(model, y) - ca.sumsqr(v) / 2 + volume
    carry, fixed = column([t.x, total]), column([t.theta, delta])
    return Scan(carry, fixed, [z, row, y, t.u], column([following, total + gained]), [t.x, v])


@per_model
def spread_pass(model: StateSpaceModel, columns: tuple[int, ...]) -> Scan:
    """Linearised covariance of the derived quantities under the law, with δ = S ε and ε ~ N(0, I).

    Carries the covariance P of x given the parameters and J = dx/dε over (guide, u), with (theta, S) fixed.
    """
    t, n, p = model.trace, len(model.states), len(columns)
    row, law = law_symbols(model, p)
    carry, root = symbol(algebra.triangle_size(n) + n * p), symbol(p * p)
    P, J = split(carry, algebra.triangle_size(n), n * p)
    P = ca.tril2symm(algebra.unpack_lower(P, n))
    J = unflat(J, n, p)
    S = unflat(root, p, p)
    _, F, G, by_theta = linearised_transition(model)(law.x, t.theta, law.v, t.u)
    product = algebra_for(model).product
    closed, driven = F + product(G, law.K), product(G, law.L)
    next_P = product(closed, P, closed.T) + product(driven, driven.T)
    next_J = product(closed, J) + product(by_theta[:, list(columns)] + product(G, law.M), S)
    derived = column(t.derived.values())
    slopes = [derived, ca.jacobian(derived, t.x), ca.jacobian(derived, t.theta)[:, list(columns)]]
    mean, H, by_parameter = ca.substitute(slopes, [t.x], [law.x])
    total = product(H, J) + product(by_parameter, S)
    cov = algebra.symmetric(product(H, P, H.T) + product(total, total.T))
    following = column([algebra.pack_lower(next_P), flat(next_J)])
    return Scan(carry, column([t.theta, root]), [row, t.u], following, [mean, cov])
