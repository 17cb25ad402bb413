"""Observation distributions, and what one observation does to a Gaussian belief.

Each family has a linear predictor η (its mean on the identity, log or logit scale). With η ~ N(a, s), an
observation acts as a Gaussian one with innovation e and variance r: exactly for `Normal` and `LogNormal`, and
by Laplace's method for counts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import casadi as ca
import numpy as np

from kalman.engine.graph import Expr
from kalman.errors import InputError

# An expected count never reaches zero, so a case where none was expected has a finite log density.
_LEAST_MEAN = 1e-9
_LEAST_PROBABILITY = 1e-15
_LEAST_VALUE = 1e-40
_NEWTON_STEPS = 4


def _log_gamma(x: Expr) -> Expr:
    """Stirling's series at x + 6, good to 1e-10 for x > 0. CasADi has no log-gamma."""
    z = x + 6
    w = 1 / z**2
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / z
    rising = math.prod(x + k for k in range(6))
    return (z - 0.5) * ca.log(z) - z + 0.5 * math.log(2 * math.pi) + series - ca.log(rising)


class Family:
    """The distribution of one observation stream, with all that a model, a simulator or PyMC needs of it.

    counts: its values are whole numbers. positive: they are above zero. signed: they can be negative.
    spread: the name of its own parameter in a model, with the median and log sd of a weak prior.
    tested: it needs the number tested. pymc: PyMC's name for it, and for each of its `arguments`.
    """

    counts: ClassVar[bool] = True
    positive: ClassVar[bool] = False
    signed: ClassVar[bool] = False
    tested: ClassVar[bool] = False
    spread: ClassVar[tuple[str, float, float] | None] = None
    pymc: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def around(cls, people: Expr, given: Callable[[str], Expr]) -> "Family":
        """The reports of this many people. `given` looks up its `spread`, "tested" and "population"."""
        raise NotImplementedError

    def arguments(self) -> tuple[Expr, ...]:
        """The location first, as `draw` and PyMC take them."""
        raise NotImplementedError

    def with_arguments(self, *arguments: Expr) -> "Family":
        return type(self)(*arguments[: len(vars(self))])

    def unwrapped(self) -> "Family":
        """The family without any gross errors or limit of detection."""
        return self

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

    def draw(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def gross_log_density(self, eta: Expr, y: Expr) -> Expr:
        """Of a gross error: the location times a factor with P(factor > f) = (1 + f / 2)⁻².

        That tail is a power, so however wild a report is, its pull on η stays bounded.
        """
        c = 2 * ca.exp(eta)
        if not self.counts:
            return math.log(2) + 2 * ca.log(c) - 3 * ca.log(c + y)
        return ca.log((2 * (c + y) + 1) * (c / (c + y) / (c + y + 1)) ** 2)

    def gross_log_cdf(self, eta: Expr, y: Expr) -> Expr:
        """The log chance that a gross error in a measurement lies under y."""
        c = 2 * ca.exp(eta)
        return ca.log((ca.fabs(y) + _LEAST_VALUE) * (2 * c + y)) - 2 * ca.log(c + y)

    def draw_gross(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        values = 2 * arguments[0] * rng.pareto(2, arguments[0].shape)
        return np.floor(values) if self.counts else values

    def gross_chance(self, eta: Expr, y: Expr) -> Expr:
        """The probability, given η, that y is a gross error."""
        return 0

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
    """A Gaussian observation, for a model's `observation` to return.

    Parameters
    ----------
    mean, sd
        The mean and the standard deviation, as numbers or expressions in the observation's units.
    """

    mean: Expr
    sd: Expr
    counts: ClassVar = False
    signed: ClassVar = True
    spread: ClassVar = ("sd", 10, 1.5)
    pymc: ClassVar = ("Normal", "mu", "sigma")

    @classmethod
    def around(cls, people: Expr, given: Callable[[str], Expr]) -> Family:
        return cls(people, given("sd"))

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

    def draw(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return rng.normal(*arguments)

    def gross_log_density(self, eta: Expr, y: Expr) -> Expr:
        """Student's t with two degrees of freedom, as wide as the mean is large and ten sd at least."""
        square = 2 * (eta**2 + 100 * self.sd**2)
        return ca.log(square / 2) - 1.5 * ca.log(square + (y - eta) ** 2)

    def gross_log_cdf(self, eta: Expr, y: Expr) -> Expr:
        return ca.log(0.5 + (y - eta) / (2 * ca.sqrt(2 * (eta**2 + 100 * self.sd**2) + (y - eta) ** 2)))

    def draw_gross(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        mean, sd = arguments
        return mean + np.hypot(mean, 10 * sd) * rng.standard_t(2, mean.shape)


@dataclass(frozen=True)
class LogNormal(Family):
    """A positive value with this median, whose logarithm has this standard deviation."""

    median: Expr
    sd: Expr
    counts: ClassVar = False
    positive: ClassVar = True
    spread: ClassVar = ("sd", 0.15, 1)
    pymc: ClassVar = ()  # PyMC's takes the logarithm of the median

    @classmethod
    def around(cls, people: Expr, given: Callable[[str], Expr]) -> Family:
        return cls(people, given("sd"))

    def arguments(self) -> tuple[Expr, Expr]:
        return ca.fmax(self.median, 0) + _LEAST_VALUE, self.sd

    def expected(self) -> Expr:
        return self.arguments()[0] * ca.exp(self.sd**2 / 2)

    def link(self, value: Expr) -> Expr:
        return ca.log(value + _LEAST_VALUE)

    def log_density(self, eta: Expr, y: Expr) -> Expr:
        return self.assimilate(eta, 0, y)[0]

    def slopes(self, eta: Expr, y: Expr) -> tuple[Expr, Expr]:
        return Normal(eta, self.sd).slopes(eta, self.link(y))

    def assimilate(self, a: Expr, s: Expr, y: Expr) -> tuple[Expr, Expr, Expr]:
        log_density, e, r = Normal(a, self.sd).assimilate(a, s, self.link(y))
        return log_density - self.link(y), e, r

    def draw(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return rng.lognormal(np.log(arguments[0]), arguments[1])


@dataclass(frozen=True)
class Poisson(Family):
    """A Poisson count, for a model's `observation` to return.

    Parameters
    ----------
    mean
        A number or a scalar expression.
    """

    mean: Expr
    pymc: ClassVar = ("Poisson", "mu")

    @classmethod
    def around(cls, people: Expr, given: Callable[[str], Expr]) -> Family:
        return cls(people)

    def arguments(self) -> tuple[Expr, Expr]:
        return ca.fmax(self.mean, 0) + _LEAST_MEAN, 0

    def log_density(self, eta: Expr, y: Expr) -> Expr:
        return y * eta - ca.exp(eta) - _log_gamma(y + 1)

    def slopes(self, eta: Expr, y: Expr) -> tuple[Expr, Expr]:
        return y - ca.exp(eta), ca.exp(eta)

    def draw(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return rng.poisson(arguments[0])


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """A count with the variance mean + mean² / phi, for a model's `observation` to return.

    Parameters
    ----------
    mean, phi
        Numbers or scalar expressions. The `dispersion` of a bayessir model is 1 / phi.
    """

    mean: Expr
    phi: Expr
    spread: ClassVar = ("dispersion", 0.03, 1.5)
    pymc: ClassVar = ("NegativeBinomial", "mu", "alpha")

    @classmethod
    def around(cls, people: Expr, given: Callable[[str], Expr]) -> Family:
        return cls(people, 1 / given("dispersion"))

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

    def draw(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        mean, phi = arguments
        return rng.poisson(rng.gamma(phi, mean / phi))


@dataclass(frozen=True)
class Binomial(Family):
    """A count of successes, for a model's `observation` to return.

    Parameters
    ----------
    probability, trials
        The chance of each success, and the number of trials, as numbers or expressions.
    """

    probability: Expr
    trials: Expr
    tested: ClassVar = True
    pymc: ClassVar = ("Binomial", "p", "n")

    @classmethod
    def around(cls, people: Expr, given: Callable[[str], Expr]) -> Family:
        return cls(people / given("population"), given("tested"))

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

    def draw(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return rng.binomial(np.rint(arguments[1]).astype(np.int64), arguments[0])

    def gross_log_density(self, eta: Expr, y: Expr) -> Expr:
        """Any number of successes is as likely as any other."""
        return -ca.log(self.trials + 1)

    def draw_gross(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return rng.integers(np.rint(arguments[1]).astype(np.int64) + 1)


@dataclass(frozen=True)
class Wrapped(Family):
    """A `sound` family with a fault in its reports, which brings one more argument, the last."""

    sound: Family

    def __post_init__(self) -> None:
        for name in ("counts", "positive", "signed"):
            object.__setattr__(self, name, getattr(self.sound, name))

    def with_arguments(self, *arguments: Expr) -> Family:
        return type(self)(self.sound.with_arguments(*arguments[:-1]), *arguments[-1:])

    def unwrapped(self) -> Family:
        return self.sound.unwrapped()

    def predictor(self) -> Expr:
        return self.sound.predictor()

    def expected(self) -> Expr:
        """Of a sound report."""
        return self.sound.expected()


def masked(y: Expr) -> tuple[Expr, Expr]:
    """(1, y) for an observation, and (0, 0) for a missing one, which is NaN."""
    seen = ca.fabs(y) < 1e300
    return seen, ca.if_else(seen, y, 0)
