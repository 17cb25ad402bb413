"""The estimated parameters on an unconstrained scale: log for rates, logit for shares."""

import numpy as np
from scipy import special

from bayessir.model.definition import Model
from bayessir.priors import Prior

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_HERMITE_TERMS = 12


def typical_values(model: Model) -> np.ndarray:
    """Every parameter at its fixed value or its prior's median."""
    return np.array([p.quantile(0.5) if isinstance(p, Prior) else p for p in model.parameters.values()])


class ParameterSpace:
    """Maps points (..., free parameter) to values: lower + e^u, lower + width · expit(u), or scale · u."""

    def __init__(self, model: Model) -> None:
        self.names, self.priors = list(model.priors), list(model.priors.values())
        self.columns = model.state_space.index(self.names)
        self.typical = typical_values(model)
        self.kinds = [
            "real" if np.isinf(prior.lower) else "positive" if np.isinf(prior.upper) else "bounded"
            for prior in self.priors
        ]
        self.offset = np.array([0 if np.isinf(prior.lower) else prior.lower for prior in self.priors])
        self.scale = np.array(
            [
                prior.moments[1] if kind == "real" else 1 if kind == "positive" else prior.upper - prior.lower
                for prior, kind in zip(self.priors, self.kinds, strict=True)
            ]
        )

    def _by_kind(self, real: object, positive: object, bounded: object) -> np.ndarray:
        kinds = np.array(self.kinds, str)
        return np.where(kinds == "real", real, np.where(kinds == "positive", positive, bounded))  # type: ignore[arg-type]

    def values(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.offset + self.scale * self._by_kind(points, np.exp(points), special.expit(points))

    def points(self, values: np.ndarray) -> np.ndarray:
        unit = (values - self.offset) / self.scale
        with np.errstate(all="ignore"):
            return self._by_kind(unit, np.log(unit), special.logit(unit))

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """d value / d point."""
        with np.errstate(over="ignore"):
            return self.scale * self._by_kind(
                1, np.exp(points), special.expit(points) * special.expit(-points)
            )

    def theta(self, points: np.ndarray) -> np.ndarray:
        """All the model's parameters, with the free ones at `points`."""
        theta = np.tile(self.typical, (*points.shape[:-1], 1))
        theta[..., self.columns] = self.values(points)
        return theta

    def log_prior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density of points (row, parameter), up to a constant, and its gradient."""
        values, slopes = self.values(points), self.slopes(points)
        total, gradient = np.log(slopes).sum(axis=1), self._by_kind(0, 1, -np.tanh(points / 2))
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
