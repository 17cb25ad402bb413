"""Prior distributions, named and parameterised as in PyMC."""

import copy
import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from kalman.errors import InputError, unknown

_WORTH_SHOWING = 0.001


class _Family(NamedTuple):
    arguments: tuple[str, ...]
    support: Callable[..., tuple[float, float]]
    log_density: Callable[..., Any]  # up to a constant
    slope: Callable[..., Any]
    cdf: Callable[..., Any]
    quantile: Callable[..., Any]


def _log(x: Any) -> Any:
    return ca.log(x) if isinstance(x, ca.SX) else np.log(x)


def _positive(*_: float) -> tuple[float, float]:
    return 0.0, math.inf


_FAMILIES = {
    "Normal": _Family(
        ("mu", "sigma"),
        lambda mu, sigma: (-math.inf, math.inf),
        lambda x, mu, sigma: -0.5 * ((x - mu) / sigma) ** 2,
        lambda x, mu, sigma: (mu - x) / sigma**2,
        lambda x, mu, sigma: special.ndtr((x - mu) / sigma),
        lambda p, mu, sigma: mu + sigma * special.ndtri(p),
    ),
    "LogNormal": _Family(
        ("mu", "sigma"),
        _positive,
        lambda x, mu, sigma: -0.5 * ((_log(x) - mu) / sigma) ** 2 - _log(x),
        lambda x, mu, sigma: ((mu - np.log(x)) / sigma**2 - 1) / x,
        lambda x, mu, sigma: special.ndtr((np.log(x) - mu) / sigma),
        lambda p, mu, sigma: np.exp(mu + sigma * special.ndtri(p)),
    ),
    "HalfNormal": _Family(
        ("sigma",),
        _positive,
        lambda x, sigma: -0.5 * (x / sigma) ** 2,
        lambda x, sigma: -x / sigma**2,
        lambda x, sigma: special.erf(x / sigma / math.sqrt(2)),
        lambda p, sigma: sigma * math.sqrt(2) * special.erfinv(p),
    ),
    "Exponential": _Family(
        ("lam",),
        _positive,
        lambda x, lam: -lam * x,
        lambda x, lam: np.full_like(x, -lam),
        lambda x, lam: -np.expm1(-lam * x),
        lambda p, lam: -np.log1p(-p) / lam,
    ),
    "Gamma": _Family(
        ("alpha", "beta"),
        _positive,
        lambda x, alpha, beta: (alpha - 1) * _log(x) - beta * x,
        lambda x, alpha, beta: (alpha - 1) / x - beta,
        lambda x, alpha, beta: special.gammainc(alpha, beta * x),
        lambda p, alpha, beta: special.gammaincinv(alpha, p) / beta,
    ),
    "Beta": _Family(
        ("alpha", "beta"),
        lambda alpha, beta: (0.0, 1.0),
        lambda x, alpha, beta: (alpha - 1) * _log(x) + (beta - 1) * _log(1 - x),
        lambda x, alpha, beta: (alpha - 1) / x - (beta - 1) / (1 - x),
        lambda x, alpha, beta: special.betainc(alpha, beta, x),
        lambda p, alpha, beta: special.betaincinv(alpha, beta, p),
    ),
    "Uniform": _Family(
        ("lower", "upper"),
        lambda lower, upper: (lower, upper),
        lambda x, lower, upper: 0 * x,
        lambda x, lower, upper: 0 * x,
        lambda x, lower, upper: (x - lower) / (upper - lower),
        lambda p, lower, upper: lower + p * (upper - lower),
    ),
}


class Prior:
    """A parameter's prior distribution, such as `Prior("LogNormal", mu=-0.9, sigma=0.5)`.

    The distribution is of the parameter in its own units, such as per day for a rate. A model truncates it to
    the parameter's range, so a Normal prior on a rate stays positive. Wherever a prior is taken, so is its
    text, "LogNormal(mu=-0.9, sigma=0.5)".

    Parameters
    ----------
    family, **arguments
        As in PyMC, one of Normal(mu, sigma), LogNormal(mu, sigma), HalfNormal(sigma), Exponential(lam),
        Gamma(alpha, beta), Beta(alpha, beta) and Uniform(lower, upper). Any family also takes `lower`, which
        cuts off the values below it.
    """

    def __init__(self, family: str, **arguments: float) -> None:
        if family not in _FAMILIES:
            raise unknown("prior family", family, _FAMILIES)
        names = _FAMILIES[family].arguments
        self.floor = (
            _number(arguments.pop("lower"), "lower") if "lower" in set(arguments) - set(names) else None
        )
        if set(arguments) != set(names):
            raise InputError(
                f"{family} takes {' and '.join(names)}; got {', '.join(arguments) or 'nothing'}."
            )
        self.family = family
        self.arguments = {name: _number(arguments[name], f"{family}'s {name}") for name in names}
        for name, value in self.arguments.items():
            if value <= 0 and name not in ("mu", "lower", "upper"):
                raise InputError(f"{family}'s {name} is {value:g}. Give a value above 0.")
        self.lower, self.upper = self._own_range
        if self.lower >= self.upper:
            raise InputError(f"{self} is empty. Give a lower bound below the upper one.")

    def __repr__(self) -> str:
        cut = f", cut to {self.lower:g} to {self.upper:g}" if self.lost > _WORTH_SHOWING else ""
        return self.text(".4g") + cut

    @property
    def lost(self) -> float:
        """The share of the prior, as it was given, that lies outside its parameter's range."""
        whole = self._apply("cdf", list(self._own_range))
        return float(1 - self._mass()[1] / (whole[1] - whole[0])) if whole[1] > whole[0] else 0.0

    def text(self, style: str = "") -> str:
        """The prior as text. Unless `style` is a number format, it has every digit, for `parse` to read."""
        arguments = self.arguments | ({} if self.floor is None else {"lower": self.floor})
        return f"{self.family}({', '.join(f'{k}={v:{style}}' for k, v in arguments.items())})"

    @property
    def _own_range(self) -> tuple[float, float]:
        return max(self.support[0], -math.inf if self.floor is None else self.floor), self.support[1]

    @property
    def support(self) -> tuple[float, float]:
        """The family's own range, before any truncation."""
        return _FAMILIES[self.family].support(*self.arguments.values())

    def _apply(self, function: str, x: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return getattr(_FAMILIES[self.family], function)(np.asarray(x, float), *self.arguments.values())

    def within(self, lower: float, upper: float, name: str) -> "Prior":
        """This prior truncated to the range of the parameter `name`."""
        truncated = copy.copy(self)
        vars(truncated).pop("moments", None)
        truncated.lower = max(lower, self._own_range[0])
        truncated.upper = min(upper, self._own_range[1])
        if truncated.lower >= truncated.upper or truncated._mass()[1] < 1e-6:
            raise InputError(
                f"The prior {self} lies outside the range of {name}, {lower:g} to {upper:g}. Move it inside."
            )
        return truncated

    def _mass(self) -> tuple[float, float]:
        below, above = self._apply("cdf", [self.lower, self.upper])
        return below, above - below

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """The log density at x, up to the constant `log_normaliser`."""
        return self._apply("log_density", x)

    @property
    def log_normaliser(self) -> float:
        """The constant that `log_density` leaves out, found from the slope of the quantile function."""
        below, median, above = self.quantile([0.5 - 1e-5, 0.5, 0.5 + 1e-5])
        return float(np.log(2e-5 / (above - below)) - self.log_density(median))

    def log_density_of(self, x: Any, arguments: list[Any]) -> Any:
        """`log_density` as a CasADi expression, where x and the family's arguments are symbols."""
        return _FAMILIES[self.family].log_density(x, *arguments[: len(self.arguments)])

    def slope(self, x: np.ndarray) -> np.ndarray:
        """The derivative of the log density at x."""
        return self._apply("slope", x)

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        """The quantiles of the truncated prior at these probabilities."""
        below, mass = self._mass()
        return self._apply("quantile", below + mass * np.asarray(probability))

    @functools.cached_property
    def moments(self) -> tuple[float, float]:
        """Mean and standard deviation, by the trapezoid rule over normal scores."""
        scores = np.linspace(-7, 7, 281)
        weights = np.exp(-0.5 * scores**2)
        values = self.quantile(special.ndtr(scores))
        usable = np.isfinite(values)
        mean = np.average(values[usable], weights=weights[usable])
        return float(mean), math.sqrt(np.average((values[usable] - mean) ** 2, weights=weights[usable]))


# A number fixes a parameter, and a prior or its text has it estimated. Groups may each have their own.
_OneValue: TypeAlias = float | Prior | str
ParameterValue: TypeAlias = _OneValue | Sequence[_OneValue] | Mapping[str, _OneValue]


def log_normal(median: float, log_sd: float, **limit: float) -> Prior:
    """A LogNormal prior with this median, whose logarithm has the sd `log_sd`. `limit` may give `lower`."""
    return Prior("LogNormal", mu=math.log(median), sigma=log_sd, **limit)


def _number(value: Any, what: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} is {value!r}. Give a finite number.")
    return number


def parse(value: "Prior | str | float", name: str) -> "Prior | float":
    """A prior or a fixed number, from either or from their text. The text is matched, never evaluated."""
    if isinstance(value, Prior):
        return value
    if not isinstance(value, str) or "(" not in value:
        return _number(value, name)
    match = re.fullmatch(r"\s*(\w+)\s*\(([^()]*)\)\s*", value)
    if not match:
        raise InputError(
            f"Cannot read the prior {value!r} of {name}. Write it like LogNormal(mu=-0.9, sigma=0.5)."
        )
    family = next((known for known in _FAMILIES if known.casefold() == match[1].casefold()), match[1])
    names = _FAMILIES[family].arguments if family in _FAMILIES else ()
    arguments: dict[str, Any] = {}
    for position, part in enumerate(part for part in match[2].split(",") if part.strip()):
        key, _, text = (piece.strip() for piece in part.rpartition("="))
        key = key or (names[position] if position < len(names) else "more")
        if key in arguments or key == "family":
            raise InputError(f"The prior {value!r} of {name} gives {key} twice. Give each argument once.")
        arguments[key] = text
    return Prior(family, **arguments)


def typical(name: str, given: Any, lower: float, upper: float) -> tuple[float, float]:
    """A number or a prior as its median, and its sd over that."""
    if isinstance(value := parse(given, name), Prior):
        value = value.within(lower, upper, name)
        return float(value.quantile(0.5)), value.moments[1] / float(value.quantile(0.5))
    if not lower <= value <= upper:
        raise InputError(f"{name} is {value:g}. Give a value from {lower:g} to {upper:g}.")
    return value, 0.0
