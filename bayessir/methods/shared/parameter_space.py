"""The estimated parameters on an unconstrained scale: log for rates, logit for shares."""

import numpy as np
from scipy import special

from bayessir.model.definition import Model
from bayessir.model.priors import Prior

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_HERMITE_TERMS = 12


def typical_values(model: Model) -> np.ndarray:
    """An array of all the model's parameters, each at its fixed value or its prior's median."""
    return np.array([p.quantile(0.5) if isinstance(p, Prior) else p for p in model.parameters.values()])


def _sharpness(prior: Prior, least: float) -> float:
    """How abruptly the map turns from exponential to its upper limit: 0 for no limit, and 1 for the logit.

    A log-normal parameter stays on the log scale until near its limit, so that a ridge along which its
    product with another is constant, as with i0 and a reported fraction, stays straight.
    """
    return 0 if np.isinf(prior.upper) else max(least, 4 if prior.family == "LogNormal" else 1)


class ParameterSpace:
    """Maps points u (..., free parameter) to values offset + scale · g(u).

    g(u) is u for a parameter with no limits, and otherwise e^u / (1 + e^(k u))^(1/k) with k its sharpness.
    Every parameter with two limits has at least the `sharpness` given.
    """

    def __init__(self, model: Model, sharpness: float = 1) -> None:
        self.names, self.priors = list(model.priors), list(model.priors.values())
        self.columns = model.state_space.index(self.names)
        self.typical = typical_values(model)
        self.real = np.array([np.isinf(prior.lower) for prior in self.priors], bool)
        self.signed = [prior.lower < 0 for prior in self.priors]
        self.sharpness = np.array([_sharpness(prior, sharpness) for prior in self.priors], float)
        self.offset = np.array([0 if np.isinf(prior.lower) else prior.lower for prior in self.priors])
        widths = [prior.upper - prior.lower if np.isfinite(prior.upper) else 1 for prior in self.priors]
        self.scale = np.array(
            [p.moments[1] if np.isinf(p.lower) else w for p, w in zip(self.priors, widths, strict=True)]
        )
        self._k = np.maximum(self.sharpness, 1)

    def _bend(self, points: np.ndarray) -> np.ndarray:
        """log(1 + e^(k u)), or 0 where there is no upper limit."""
        with np.errstate(invalid="ignore"):
            return np.where(self.sharpness > 0, np.logaddexp(0, self._k * points), 0)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The estimated parameters in their own units, from unconstrained points."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.offset + self.scale * np.where(
                self.real, points, np.exp(points - self._bend(points) / self._k)
            )

    def points(self, values: np.ndarray) -> np.ndarray:
        """The unconstrained points of these values. It is the inverse of `values`."""
        unit = (values - self.offset) / self.scale
        with np.errstate(all="ignore"):
            bend = np.where(self.sharpness > 0, np.log1p(-(unit**self._k)) / self._k, 0)
            return np.where(self.real, unit, np.log(unit) - bend)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """The derivative of each value with respect to its point."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.scale * np.where(
                self.real, 1, np.exp(points - self._bend(points) * (1 + 1 / self._k))
            )

    def theta(self, points: np.ndarray) -> np.ndarray:
        """All the model's parameters, with the free ones at `points`."""
        return self.with_values(self.values(points))

    def with_values(self, values: np.ndarray) -> np.ndarray:
        """All the model's parameters, with the estimated ones at these values."""
        theta = np.tile(self.typical, (*values.shape[:-1], 1))
        theta[..., self.columns] = values
        return theta

    @property
    def log_normaliser(self) -> float:
        """The constant that `log_prior` leaves out."""
        return sum(prior.log_normaliser for prior in self.priors)

    def log_prior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density of points (row, parameter), up to a constant, and its gradient."""
        values, slopes = self.values(points), self.slopes(points)
        turn = (self.sharpness > 0) * (self._k + 1) * special.expit(self._k * points)
        total = np.log(slopes).sum(axis=1)
        gradient = np.where(self.real, 0, 1 - turn)
        for k, prior in enumerate(self.priors):
            total += prior.log_density(values[:, k])
            gradient[:, k] += prior.slope(values[:, k]) * slopes[:, k]
        return total, gradient

    def prior_points(self, probabilities: np.ndarray) -> np.ndarray:
        """The points at these prior quantiles, (row, parameter)."""
        return self.points(
            np.column_stack([p.quantile(probabilities[:, k]) for k, p in enumerate(self.priors)])
        )

    def moments(self, centre: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and covariance of the values, where the points are N(centre, root rootᵀ).

        By Mehler's formula: with each value expanded in Hermite polynomials, cov = Σ a[k] a[k]ᵀ ρ^k.
        """
        cov = root @ root.mT
        sd = np.sqrt(np.einsum("bii->bi", cov))
        correlation = cov / sd[:, :, None] / sd[:, None, :]
        values = self.values(centre[:, None] + sd[:, None] * _NODES[:, None])
        basis = (
            np.polynomial.hermite_e.hermevander(_NODES, _HERMITE_TERMS) * _WEIGHTS[:, None] / _WEIGHTS.sum()
        )
        terms = (basis / np.sqrt(special.factorial(np.arange(_HERMITE_TERMS + 1)))).T @ values
        orders = range(1, _HERMITE_TERMS + 1)
        return terms[:, 0], np.sum(
            [terms[:, k, :, None] * terms[:, k, None] * correlation**k for k in orders], 0
        )
