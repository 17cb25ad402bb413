"""Moves a Laplace approximation to the posterior's own mean and covariance, by importance sampling."""

import numpy as np
from scipy import special

from kalman.newton import Minimum, Objective

# Points come in mirrored pairs, so that a symmetric posterior keeps its centre.
_FEWEST_PAIRS = 128
_PAIRS_PER_VARIABLE = 25
_ROUNDS = 2
# The proposal is Student's t, whose tails reach what the Gaussian misses.
_DEGREES = 5
_MOST_SERIES_AT_ONCE = 4000


def even_points(count: int, size: int) -> np.ndarray:
    """(count, size) in the unit cube, from its centre on. Irrational steps fill it evenly."""
    steps = np.sqrt([k for k in range(2, 4 * size + 3) if all(k % (d * d) for d in range(2, k))][:size])
    return (0.5 + np.arange(count)[:, None] * steps) % 1


def _matched(
    objective: Objective, rows: np.ndarray, centre: np.ndarray, root: np.ndarray, standard: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted moments of centre + root @ standard, in the coordinates of `standard` for accuracy."""
    count, size = standard.shape
    points = (centre[:, None] + standard @ root.mT).reshape(-1, size)
    values = objective.value(points, np.repeat(rows, count)).reshape(-1, count)
    log_proposal = -(_DEGREES + size) / 2 * np.log1p((standard**2).sum(axis=1) / _DEGREES)
    weights = special.softmax(-np.minimum(values, 1e300) - log_proposal, axis=1)[:, None]
    mean = weights @ standard
    cov = (weights * (standard - mean).mT) @ (standard - mean)
    # Few effective points say little, so the old Gaussian keeps the weight of one point a variable.
    trust = 1 / (1 + size * (weights**2).sum(axis=2, keepdims=True))
    factor = np.linalg.cholesky(trust * cov + (1 - trust) * np.eye(size))
    return centre + (trust * mean @ root.mT)[:, 0], root @ factor


def refined(objective: Objective, best: Minimum) -> Minimum:
    """`best` with the point and root of each good problem replaced. The objective is −log posterior."""
    size = best.point.shape[1]
    cube = even_points(max(_FEWEST_PAIRS, _PAIRS_PER_VARIABLE * size) + 1, size + 1)[1:]
    standard = special.ndtri(cube[:, 1:]) / np.sqrt(special.chdtri(_DEGREES, cube[:, :1]) / _DEGREES)
    standard = np.concatenate([standard, -standard])
    point = best.point.copy()
    root = best.root.copy()
    good = np.flatnonzero(best.status == "ok")
    block = max(1, _MOST_SERIES_AT_ONCE // len(standard))
    for first in range(0, len(good), block):
        rows = good[first : first + block]
        for _ in range(_ROUNDS):
            point[rows], root[rows] = _matched(objective, rows, point[rows], root[rows], standard)
    return best._replace(point=point, root=root)
