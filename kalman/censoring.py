"""A limit of detection: a value under it is reported as the limit, and tells only that it lay under."""

import functools
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from kalman.engine.graph import Expr
from kalman.families import Wrapped

# This keeps a variance finite where a value was bound to lie under the limit.
_LEAST_INFORMATION = 1e-12


@functools.cache
def _tail_series() -> np.ndarray:
    """The Chebyshev series of log(erfcx(x) / t) in 2t − 1, with t = 2 / (2 + x). It is good to 1e-13."""
    from scipy import special

    return np.polynomial.chebyshev.chebinterpolate(
        lambda s: np.log(special.erfcx(4 / (s + 1) - 2) * 2 / (s + 1)), 22
    )


def log_normal_cdf(z: Expr) -> Expr:
    """log Φ(z), far into both tails. The engine has no error function."""
    x = ca.if_else(z < 0, -z, z) / math.sqrt(2)
    t = 2 / (2 + x)
    first, *rest = _tail_series().tolist()
    s, later, latest = 2 * t - 1, 0, 0
    for coefficient in reversed(rest):  # Clenshaw's recurrence
        later, latest = coefficient + 2 * s * later - latest, later
    tail = ca.log(t / 2) - x**2 + first + s * later - latest
    return ca.if_else(z < 0, tail, ca.log1p(-ca.exp(tail)))


@dataclass(frozen=True)
class Censored(Wrapped):
    """A `Normal` or `LogNormal` value, which is reported as `limit` if it lies under that. 0 is no limit."""

    limit: Expr

    def arguments(self) -> tuple[Expr, ...]:
        return *self.sound.arguments(), self.limit

    def _where_under(self, y: Expr, under: Expr, detected: Expr) -> Expr:
        return ca.if_else(ca.logic_and(self.limit > 0, y <= self.limit), under, detected)

    def _under(self, a: Expr, s: Expr, y: Expr) -> tuple[Expr, Expr, Expr]:
        """The log chance of a value under y for η ~ N(a, s), its slope in a, and minus its curvature."""
        sd = ca.sqrt(s + self.sound.arguments()[1] ** 2)
        z = ((self.sound.link(y) if self.positive else y) - a) / sd
        log_chance = log_normal_cdf(z)
        hazard = ca.exp(-(z**2) / 2 - math.log(2 * math.pi) / 2 - log_chance)
        information = ca.fmin(ca.fmax(hazard * (hazard + z), _LEAST_INFORMATION), 1)
        return log_chance, -hazard / sd, information / sd**2

    def log_density(self, eta: Expr, y: Expr) -> Expr:
        return self._where_under(y, self._under(eta, 0, y)[0], self.sound.log_density(eta, y))

    def slopes(self, eta: Expr, y: Expr) -> tuple[Expr, Expr]:
        pairs = zip(self._under(eta, 0, y)[1:], self.sound.slopes(eta, y), strict=True)
        score, curvature = (self._where_under(y, *pair) for pair in pairs)
        return score, curvature

    def assimilate(self, a: Expr, s: Expr, y: Expr) -> tuple[Expr, Expr, Expr]:
        """Under the limit, e and r give the exact mean and variance of η given that."""
        log_chance, slope, curvature = self._under(a, s, y)
        pairs = zip(
            (log_chance, slope / curvature, 1 / curvature - s), self.sound.assimilate(a, s, y), strict=True
        )
        log_density, e, r = (self._where_under(y, *pair) for pair in pairs)
        return log_density, e, r

    def gross_log_density(self, eta: Expr, y: Expr) -> Expr:
        return self._where_under(y, self.sound.gross_log_cdf(eta, y), self.sound.gross_log_density(eta, y))

    def draw(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return _at_least(self.sound.draw(rng, *arguments[:-1]), arguments[-1])

    def draw_gross(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return _at_least(self.sound.draw_gross(rng, *arguments[:-1]), arguments[-1])


def _at_least(values: np.ndarray, limit: np.ndarray) -> np.ndarray:
    return np.where(limit > 0, np.maximum(values, limit), values)
