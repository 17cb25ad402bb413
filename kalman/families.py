"""Observation distributions, and what one observation does to a Gaussian belief.

Each family has a linear predictor η (its mean on the identity, log or logit scale). With η ~ N(a, s), an
observation acts as a Gaussian one with innovation e and variance r: exactly for `Normal`, and by Laplace's
method for counts.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import casadi as ca
import numpy as np

from kalman.engine.graph import Expr
from kalman.errors import InputError

# An expected count never reaches zero, so a case where none was expected has a finite log density.
_LEAST_MEAN = 1e-9
_LEAST_PROBABILITY = 1e-15
_NEWTON_STEPS = 4


def _log_gamma(x: Expr) -> Expr:
    """Stirling's series at x + 6, good to 1e-10 for x > 0. CasADi has no log-gamma."""
    z = x + 6
    w = 1 / z**2
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / z
    rising = math.prod(x + k for k in range(6))
    return (z - 0.5) * ca.log(z) - z + 0.5 * math.log(2 * math.pi) + series - ca.log(rising)


class Family:
    """The distribution of one observation stream."""

    counts: ClassVar[bool] = True

    def arguments(self) -> tuple[Expr, Expr]:
        """The location and the second argument, as `draw` and PyMC take them."""
        raise NotImplementedError

    def link(self, value: Expr) -> Expr:
        """The η at which `value` would be about the expected observation."""
        return ca.log(value + 0.5)

    def predictor(self) -> Expr:
        return ca.log(self.arguments()[0])

    def expected(self) -> Expr:
        return self.arguments()[0]

    def log_density(self, eta: Expr, y: Expr) -> Expr:
        raise NotImplementedError

    def slopes(self, eta: Expr, y: Expr) -> tuple[Expr, Expr]:
        """The first derivative of the log density in η, and minus the second."""
        raise NotImplementedError

    @staticmethod
    def draw(rng: np.random.Generator, location: np.ndarray, second: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def assimilate(self, a: Expr, s: Expr, y: Expr) -> tuple[Expr, Expr, Expr]:
        """(log p(y), e, r) for η ~ N(a, s)."""
        eta = self.link(y)
        for _ in range(_NEWTON_STEPS + 1):
            at = eta
            score, curvature = self.slopes(at, y)
            r = 1 / curvature
            e = at - a + score * r
            eta = a + s * e / (s + r)
        pull = e / (s + r)
        return self.log_density(eta, y) - 0.5 * (s * pull**2 + ca.log1p(s * curvature)), e, r


@dataclass(frozen=True)
class Normal(Family):
    """A Gaussian observation with this mean and standard deviation."""

    mean: Expr
    sd: Expr
    counts: ClassVar[bool] = False

    def arguments(self) -> tuple[Expr, Expr]:
        return self.mean, self.sd

    def __post_init__(self) -> None:
        if isinstance(self.sd, int | float) and self.sd < 0:
            raise InputError(f"The sd of a Normal is {self.sd}. Give 0 or more.")

    def predictor(self) -> Expr:
        return self.mean

    def log_density(self, eta: Expr, y: Expr) -> Expr:
        return self.assimilate(eta, 0, y)[0]

    def slopes(self, eta: Expr, y: Expr) -> tuple[Expr, Expr]:
        return (y - eta) / self.sd**2, 1 / self.sd**2

    def assimilate(self, a: Expr, s: Expr, y: Expr) -> tuple[Expr, Expr, Expr]:
        e, r = y - a, self.sd**2
        return -0.5 * (ca.log(2 * math.pi * (s + r)) + e**2 * (1 / (s + r))), e, r

    @staticmethod
    def draw(rng: np.random.Generator, location: np.ndarray, second: np.ndarray) -> np.ndarray:
        return rng.normal(location, second)


@dataclass(frozen=True)
class Poisson(Family):
    """A Poisson count with this mean."""

    mean: Expr

    def arguments(self) -> tuple[Expr, Expr]:
        return ca.fmax(self.mean, 0) + _LEAST_MEAN, 0

    def log_density(self, eta: Expr, y: Expr) -> Expr:
        return y * eta - ca.exp(eta) - _log_gamma(y + 1)

    def slopes(self, eta: Expr, y: Expr) -> tuple[Expr, Expr]:
        return y - ca.exp(eta), ca.exp(eta)

    @staticmethod
    def draw(rng: np.random.Generator, location: np.ndarray, second: np.ndarray) -> np.ndarray:
        return rng.poisson(location)


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """A count with variance mean + mean² / phi. The `dispersion` of a bayessir model is 1 / phi."""

    mean: Expr
    phi: Expr

    def arguments(self) -> tuple[Expr, Expr]:
        return ca.fmax(self.mean, 0) + _LEAST_MEAN, self.phi

    def log_density(self, eta: Expr, y: Expr) -> Expr:
        phi = self.phi
        ways = _log_gamma(y + phi) - _log_gamma(phi) - _log_gamma(y + 1)
        return ways + y * (eta - ca.log(phi)) - (y + phi) * ca.log1p(ca.exp(eta) / phi)

    def slopes(self, eta: Expr, y: Expr) -> tuple[Expr, Expr]:
        mean = ca.exp(eta)
        shrink = self.phi / (self.phi + mean)
        return (y - mean) * shrink, (1 + y / self.phi) * mean * shrink**2

    @staticmethod
    def draw(rng: np.random.Generator, location: np.ndarray, second: np.ndarray) -> np.ndarray:
        return rng.poisson(rng.gamma(second, location / second))


@dataclass(frozen=True)
class Binomial(Family):
    """Successes among `trials`, each with this probability."""

    probability: Expr
    trials: Expr

    def arguments(self) -> tuple[Expr, Expr]:
        return ca.fmin(ca.fmax(self.probability, _LEAST_PROBABILITY), 1 - 1e-9), self.trials

    def link(self, value: Expr) -> Expr:
        return ca.log((value + 0.5) / (self.trials - value + 0.5))

    def predictor(self) -> Expr:
        probability = self.arguments()[0]
        return ca.log(probability / (1 - probability))

    def expected(self) -> Expr:
        return self.arguments()[0] * self.trials

    def log_density(self, eta: Expr, y: Expr) -> Expr:
        n = self.trials
        ways = _log_gamma(n + 1) - _log_gamma(y + 1) - _log_gamma(n - y + 1)
        return ways + y * eta - n * ca.log1p(ca.exp(eta))

    def slopes(self, eta: Expr, y: Expr) -> tuple[Expr, Expr]:
        odds = ca.exp(eta)
        # With no trials there is no information, but the curvature must stay invertible.
        return y - self.trials * odds / (1 + odds), (self.trials + 1e-12) * odds / (1 + odds) ** 2

    @staticmethod
    def draw(rng: np.random.Generator, location: np.ndarray, second: np.ndarray) -> np.ndarray:
        return rng.binomial(np.rint(second).astype(np.int64), location)


def masked(y: Expr) -> tuple[Expr, Expr]:
    """(1, y) for an observation, and (0, 0) for a missing one, which is NaN."""
    seen = ca.fabs(y) < 1e300
    return seen, ca.if_else(seen, y, 0)
