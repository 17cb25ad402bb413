"""Importance sampling from a Gaussian: to move it to a posterior's own moments, and to weigh it."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from kalman.posterior.newton import Minimum

# Minus the log posterior of the problems `rows`, from points (row, draw, variable).
Values = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Points come in mirrored pairs, so that a symmetric posterior keeps its centre.
_FEWEST_PAIRS = 128
_PAIRS_PER_VARIABLE = 25
_MOST_EVEN_DIMENSIONS = 7
_ROUNDS = 2
# The proposal is Student's t, whose tails reach what the Gaussian misses.
_DEGREES = 5
_MOST_SERIES_AT_ONCE = 4000


def even_points(count: int, size: int) -> np.ndarray:
    """(count, size) in the unit cube, from its centre on. Irrational steps fill it evenly."""
    steps = np.sqrt([k for k in range(2, 4 * size + 3) if all(k % (d * d) for d in range(2, k))][:size])
    return (0.5 + np.arange(count)[:, None] * steps) % 1


def _cube(count: int, size: int) -> np.ndarray:
    """In many dimensions a few hundred irrational steps fall into lines, so a Latin hypercube serves."""
    if size <= _MOST_EVEN_DIMENSIONS:
        return even_points(count + 1, size)[1:]
    return np.random.default_rng(0).permuted(np.tile(np.arange(0.5, count) / count, (size, 1)), axis=1).T


def even_normals(pairs: int, size: int) -> np.ndarray:
    """Mirrored points, this many pairs at least, that fill a standard normal evenly, with its covariance."""
    pairs = max(pairs, 4 * size)
    half = special.ndtri(_cube(pairs, size))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / pairs), half.T).T
    return np.concatenate([half, -half])


def _pairs(best: Minimum) -> int:
    return max(_FEWEST_PAIRS, _PAIRS_PER_VARIABLE * best.point.shape[1])


def _good_blocks(best: Minimum) -> Iterator[np.ndarray]:
    good, block = np.flatnonzero(best.status == "ok"), max(1, _MOST_SERIES_AT_ONCE // (2 * _pairs(best)))
    return (good[first : first + block] for first in range(0, len(good), block))


def _matched(
    value: Values, rows: np.ndarray, centre: np.ndarray, root: np.ndarray, standard: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted moments of centre + root @ standard, in the coordinates of `standard` for accuracy."""
    size = standard.shape[1]
    values = value(centre[:, None] + standard @ root.mT, rows)
    log_proposal = -(_DEGREES + size) / 2 * np.log1p((standard**2).sum(axis=1) / _DEGREES)
    weights = special.softmax(-np.minimum(values, 1e300) - log_proposal, axis=1)[:, None]
    mean = weights @ standard
    cov = (weights * (standard - mean).mT) @ (standard - mean)
    # Few effective points say little, so the old Gaussian keeps the weight of one point a variable.
    trust = 1 / (1 + size * (weights**2).sum(axis=2, keepdims=True))
    factor = np.linalg.cholesky(trust * cov + (1 - trust) * np.eye(size))
    return centre + (trust * mean @ root.mT)[:, 0], root @ factor


def refined(value: Values, best: Minimum) -> Minimum:
    """`best` with the point and root of each good problem replaced."""
    cube = even_points(_pairs(best) + 1, best.point.shape[1] + 1)[1:]
    standard = special.ndtri(cube[:, 1:]) / np.sqrt(special.chdtri(_DEGREES, cube[:, :1]) / _DEGREES)
    standard = np.concatenate([standard, -standard])
    point, root = best.point.copy(), best.root.copy()
    for rows in _good_blocks(best):
        for _ in range(_ROUNDS):
            point[rows], root[rows] = _matched(value, rows, point[rows], root[rows], standard)
    return best._replace(point=point, root=root)


def log_weights(value: Values, best: Minimum) -> np.ndarray:
    """(problem, draw): the log of the posterior over the Gaussian, at draws of that. NaN for a failed one."""
    z = even_normals(_FEWEST_PAIRS, best.point.shape[1])
    found = np.full((len(best.point), len(z)), np.nan)
    for rows in _good_blocks(best):
        volume = np.linalg.slogdet(best.root[rows])[1][:, None] + z.shape[1] / 2 * np.log(2 * np.pi)
        found[rows] = (
            volume + (z**2).sum(axis=1) / 2 - value(best.point[rows, None] + z @ best.root[rows].mT, rows)
        )
    return found
