"""Climbing a log-likelihood that particles estimate, by quadratics fitted to many noisy values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Points (count, size) -> an independent estimate at each, whose exponential is unbiased.
Noisy = Callable[[np.ndarray], np.ndarray]

_ROUNDS = 6
# In the units of the points tried: the longest step, and the least curvature that a step relies on.
_LONGEST_STEP, _LEAST_CURVATURE = 3.0, 0.4
# Along a flat direction the points tried spread no further than this.
_WIDEST = 1.0
_REPEATS = 32


class Region(NamedTuple):
    """A Gaussian region of the parameters: the points centre + root z, for standard normal z."""

    centre: np.ndarray
    root: np.ndarray

    def given(self, k: int, value: float) -> "Region":
        """The region of the other variables, given that the k-th has this value."""
        cov, others = self.root @ self.root.T, np.arange(len(self.centre)) != k
        slope = cov[others, k] / cov[k, k]
        variances, axes = np.linalg.eigh(cov[others][:, others] - np.outer(slope, cov[others, k]))
        return Region(
            self.centre[others] + slope * (value - self.centre[k]), axes * np.sqrt(np.abs(variances))
        )


def holding(surface: Noisy, k: int, value: float) -> Noisy:
    """The surface over the other variables, with the k-th at this value."""
    return lambda points: surface(np.insert(points, k, value, axis=1))


def quadratic(
    surface: Noisy, region: Region, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Gradient and minus the Hessian in z, of a quadratic fitted to `count` points of the region."""
    z = rng.standard_normal((count, size := len(region.centre)))
    values, (i, j) = surface(region.centre + z @ region.root.T), np.tril_indices(size)
    design = np.column_stack([np.ones(count), z, z[:, i] * z[:, j]])
    # Far from the peak the filter is noisier and the surface less quadratic, so such points count less.
    usable = np.isfinite(values)
    design, values, weights = design[usable], values[usable], np.ones(usable.sum())
    for _ in range(4):
        coefficients = np.linalg.lstsq(design * weights[:, None], values * weights)[0]
        fitted = design @ coefficients
        weights = 1 / (1 + (fitted.max(initial=-np.inf) - fitted) / size) / np.hypot(1, (values - fitted) / 3)
    lower = np.zeros((size, size))
    lower[i, j] = coefficients[1 + size :]
    return coefficients[1 : 1 + size], -(lower + lower.T)


def climb(surface: Noisy, region: Region, rng: np.random.Generator) -> Region:
    """Move the region up to the nearest peak, until that peak lies well among the points last tried."""
    size = len(region.centre)
    for _ in range(_ROUNDS if size else 0):
        gradient, information = quadratic(surface, region, 24 + 2 * (size + 1) * (size + 2), rng)
        curvatures, axes = np.linalg.eigh(information)
        whitening = axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
        step = whitening @ (gradient @ whitening)
        length = np.linalg.norm(step)
        axes, spreads, _ = np.linalg.svd(region.root @ whitening)
        centre = region.centre + region.root @ step / max(1, length / _LONGEST_STEP)
        region = Region(centre, axes * np.minimum(spreads, _WIDEST))
        if length < 1:
            break
    return region


def height(surface: Noisy, point: np.ndarray) -> tuple[float, float]:
    """The surface at a point, from fresh estimates averaged as likelihoods, with its standard error."""
    values = surface(np.tile(point, (_REPEATS, 1)))
    if not np.isfinite(largest := values.max()):
        return -np.inf, np.nan
    ratios = np.exp(values - largest)
    return largest + np.log(ratios.mean()), ratios.std(ddof=1) / ratios.mean() / np.sqrt(_REPEATS)
