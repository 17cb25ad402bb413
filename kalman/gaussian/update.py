"""What a day's observations make of a belief x = m + L ξ, with ξ ~ N(0, diag d).

Both forms act on the factors, so the covariance stays positive semi-definite, singular or not.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from kalman.engine.algebra import LEAST_PIVOT, inverse_above
from kalman.engine.graph import Expr, column
from kalman.engine.loops.matrices import orthogonalise, product, weighted_transpose

_STREAMS_IN_BLOCK = 8

# (stream, the mean of its element of H L ξ, its variance) -> (seen, and the family's e and r)
Observe = Callable[[int, Expr, Expr], tuple[Expr, Expr, Expr]]


class Update(NamedTuple):
    """ξ = shift + C ε and x = m + move + root ε, with ε ~ N(0, diag weights)."""

    shift: Expr
    C: Expr
    move: Expr
    root: Expr
    weights: Expr


def in_turn(observe: Observe, H: Expr, L: Expr, d: Expr) -> Update:
    """Bierman's update, one stream at a time. With f = h L, α = r and b = 0, for each column j from the last:

        α' = α + d[j] f[j]²,  L[j] ← L[j] − b f[j] / α,  b ← b + d[j] f[j] (the old L[j]),  d[j] ← d[j] α / α'

    At the end b / α is the gain. ξ and x are updated as one vector. A pass drops the half it does not use.
    """
    n = L.size1()
    factors, means, weights = ca.horzsplit(ca.vertcat(ca.SX.eye(n), L)), ca.SX(2 * n, 1), ca.vertsplit(d)
    for stream in range(H.size1()):
        h = ca.horzcat(ca.SX(1, n), H[stream, :])
        f = h @ ca.hcat(factors)
        reached = sorted(f.sparsity().get_col(), reverse=True)
        pulls = {j: weights[j] * f[j] for j in reached}
        seen, e, total = observe(stream, h @ means, sum((pulls[j] * f[j] for j in reached), ca.SX(0)))
        # Only an observation without noise can leave α at 0, and then b is 0 too.
        inverse, gain = inverse_above(total, LEAST_PIVOT), ca.SX(2 * n, 1)
        for j in reached:
            pull = seen * pulls[j]
            factors[j], gain = factors[j] - gain * (f[j] * inverse), gain + factors[j] * pull
            before, total = total, total + pull * f[j]
            inverse = inverse_above(total, LEAST_PIVOT)
            weights[j] = ca.if_else(total > LEAST_PIVOT, weights[j] * (before * inverse), weights[j])
        means = means + gain * (e * inverse)
    both = ca.hcat(factors)
    return Update(means[:n], both[:n, :], means[n:], both[n:, :], column(weights))


def in_blocks(observe: Observe, H: Expr, L: Expr, d: Expr) -> Update:
    """The same for a large model, in matrix products.

    A block of streams sees only ζ = W ε, from its orthogonalised rows. They update ζ in turn, which leaves it
    distributed as T ζ about its new mean. The rest follows by its regression B on ζ, so a factor C becomes
    C + B (T − I) W. That is Potter's form: the weights stay as they are, and so does the factor's size.
    """
    n = L.size1()
    means, factors = [ca.SX(n, 1), ca.SX(n, 1)], [ca.SX.eye(n), L]
    for first in range(0, H.size1(), _STREAMS_IN_BLOCK):
        block = H[first : min(first + _STREAMS_IN_BLOCK, H.size1()), :]
        A, variances, W, inverse = orthogonalise(product(block, factors[1]), d)
        identity = ca.SX.eye(A.size1())
        inner = in_turn(_from(observe, first, product(block, means[1])), A, identity, variances)
        shrunk = inner.root @ ca.diag(_root(inner.weights * inverse))
        # B is C Wᵀ over the variances of ζ. That division goes on the small matrices.
        weighted, move = weighted_transpose(W, d), inverse * inner.move
        change = product(ca.diag(inverse) @ (shrunk - identity), W)
        for k, factor in enumerate(factors):
            B = product(factor, weighted)
            means[k] = means[k] + product(B, move)
            factors[k] = product(B, change, plus=factor)
    return Update(means[0], factors[0], means[1], factors[1], d)


def _root(shares: Expr) -> Expr:
    """The square root, with a finite derivative at 0, which an observation without noise leads to."""
    kept = shares > 0
    return kept * ca.sqrt(shares + ca.logic_not(kept))


def _from(observe: Observe, first: int, offsets: Expr) -> Observe:
    return lambda stream, mean, variance: observe(first + stream, offsets[stream] + mean, variance)
