"""The unscented filter, as a linearisation by sigma points.

Let the points lie c standard deviations either way along each axis j of a belief, with c² = α² (n + κ). With
a[j] the central difference of f per standard deviation, b[j] the mean of the pair less f(mean), and
δ = Σ b / c², the usual weights give

    E f = f(mean) + δ,  cov f = Σ a aᵀ + Σ b bᵀ / c² + (β − α²) δ δᵀ.

No weight here is negative, though the centre's usual one often is, so the factored update serves as it is.
"""

import math
import numbers
from dataclasses import dataclass

import casadi as ca

from kalman.engine.algebra import LEAST_PIVOT
from kalman.engine.graph import Expr, column
from kalman.errors import InputError
from kalman.gaussian.step import Extended
from kalman.gaussian.update import Observe, Update, in_blocks, in_turn
from kalman.model import StateSpaceModel
from kalman.size import algebra_for, is_large

# Differences of f carry its rounding, about 1e-16 f / c. Along a conserved total that is all the variance
# there is, and the smoother would take it for information. A noise this much of f / c drowns it.
_RESOLUTION = 1e-12


@dataclass(frozen=True)
class Unscented(Extended):
    """Makes `filter` and `smooth` unscented when given as their `kind`, with Van der Merwe's scaled points.

    The sigma points lie alpha √(states + kappa) standard deviations from the mean, along the columns of the
    covariance's Cholesky factor and along each process noise.

    Parameters
    ----------
    alpha
        Scales how far out the points lie, and is at least 0.0001.
    beta
        The centre point's extra weight in the covariance, at least alpha². 2 suits a Gaussian.
    kappa
        0 or more, which also moves the points out.
    """

    alpha: float = 0.5
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        finite = all(isinstance(v, numbers.Real) and math.isfinite(v) for v in vars(self).values())
        if not (finite and self.alpha >= 1e-4 and self.beta >= self.alpha**2 and self.kappa >= 0):
            raise InputError(f"{self} is not valid. Give alpha ≥ 0.0001, beta ≥ alpha² and kappa ≥ 0.")

    def _reach(self, model: StateSpaceModel) -> float:
        return self.alpha * math.sqrt(len(model.states) + self.kappa)

    def _transform(
        self, model: StateSpaceModel, values: Expr, mean: Expr, L: Expr, d: Expr, noises: int
    ) -> tuple[Expr, Expr, Expr, Expr, Expr]:
        """For values(x, v) with x = mean + L ξ: f(mean), δ, the slopes in ξ, further rows, their weights."""
        t, n = model.trace, len(model.states)
        f = ca.Function("f", [column([t.x, t.v]), t.theta, t.u], [values], {"cse": True})
        c, sd = self._reach(model), ca.sqrt(d)
        centre = column([mean, ca.SX.zeros(model.noises)])
        axes = ca.horzsplit(ca.diagcat(L @ ca.diag(sd), ca.SX.eye(model.noises)))[: n + noises]
        middle = f(centre, t.theta, t.u)
        above, below = (
            ca.horzcat(*(f(centre + side * axis, t.theta, t.u) - middle for axis in axes)) for side in (c, -c)
        )
        slopes, bends = (above - below) / (2 * c), (above + below) / 2
        delta = ca.sum2(bends) / c**2
        weights = column([ca.SX.ones(noises), ca.SX.ones(n + noises) / c**2, self.beta - self.alpha**2])
        further = ca.horzcat(slopes[:, n:], bends, delta)
        return middle, delta, slopes[:, :n] @ ca.diag(1 / (sd + LEAST_PIVOT)), further, weights

    def updated(self, model: StateSpaceModel, observe: Observe, mean: Expr, L: Expr, d: Expr) -> Update:
        """What a straight line leaves of the predictors is further noise, updated along with ξ."""
        maths, n = algebra_for(model), len(model.states)
        predictors = column(family.predictor() for family in model.trace.families)
        _, delta, slopes, further, weights = self._transform(model, predictors, mean, L, d, 0)
        rest, variances, _, _ = maths.orthogonalise(further, weights)
        found = (in_blocks if is_large(model) else in_turn)(
            lambda stream, shift, variance: observe(stream, delta[stream] + shift, variance),
            ca.horzcat(slopes, rest),
            ca.SX.eye(n + model.streams),
            column([d, variances]),
        )
        shift, C = found.shift[:n], found.C[:n, :]
        return Update(shift, C, maths.product(L, shift), maths.product(L, C), found.weights)

    def moved(self, model: StateSpaceModel, mean: Expr, root: Expr, weights: Expr) -> tuple[Expr, Expr, Expr]:
        maths = algebra_for(model)
        L, d, W, _ = maths.orthogonalise(root, weights)
        middle, delta, slopes, further, more = self._transform(
            model, model.trace.following, mean, L, d, model.noises
        )
        rows = ca.horzcat(maths.product(slopes, W), further, ca.SX.eye(len(model.states)))
        return middle + delta, rows, column([weights, more, (_RESOLUTION / self._reach(model) * middle) ** 2])
