"""Newton's method for many small minimisations at once, each on its own course."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

_DIFFERENCE = 1e-5
_LONGEST_STEP = 1.5
_HALVINGS = 25
# Twice the predicted gain in the objective; 1e-8 is a ten-thousandth of a standard error from the mode.
_SETTLED = 1e-8
_CONVERGED = 1e-2


class Objective(Protocol):
    """Evaluates problem `rows[k]` at `points[k]`. Variables should have a scale of about 1."""

    def value(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray: ...

    def value_and_gradient(self, points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class Minimum(NamedTuple):
    point: np.ndarray  # (problem, variable)
    value: np.ndarray
    root: np.ndarray  # root @ root.T is the inverse Hessian
    status: np.ndarray
    iterations: np.ndarray


def _curvature(objective: Objective, points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Value, gradient, and the Hessian as differences of exact gradients."""
    count, size = points.shape
    probes = points[:, None] + _DIFFERENCE * np.eye(size + 1, size, -1)
    values, gradients = objective.value_and_gradient(probes.reshape(-1, size), np.repeat(rows, size + 1))
    gradients = gradients.reshape(count, size + 1, size)
    hessian = (gradients[:, 1:] - gradients[:, :1]) / _DIFFERENCE
    return values[:: size + 1], gradients[:, 0], (hessian + hessian.mT) / 2


def backtrack(improves: Callable[[np.ndarray, float], np.ndarray], count: int, halvings: int) -> np.ndarray:
    """Halve the step until `improves(which, fraction)` holds. Returns those for which it never did."""
    pending = np.arange(count)
    for halving in range(halvings):
        if not pending.size:
            break
        pending = pending[~improves(pending, 0.5**halving)]
    return pending


def minimise(
    objective: Objective, start: np.ndarray, iterations: int = 200, settled: float = _SETTLED
) -> Minimum:
    """Minimise from `start`, (problem, variable). Negative curvature is followed downhill."""
    count, size = start.shape
    point = start.copy()
    value = np.full(count, np.inf)
    root = np.full((count, size, size), np.nan)
    status = np.full(count, "diverged", "U16")
    used = np.zeros(count, int)
    active = np.arange(count)
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            values, gradient, hessian = _curvature(objective, point[active], active)
            finite = np.isfinite(values) & np.isfinite(hessian).all(axis=(1, 2))
            active, gradient = active[finite], gradient[finite]
            eigenvalues, vectors = np.linalg.eigh(hessian[finite])
            value[active] = values[finite]
            root[active] = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-8))[:, None, :]
            whitened = (root[active] * gradient[:, :, None]).sum(axis=1)
            gain = (whitened**2).sum(axis=1)
            status[active] = np.where((gain < _CONVERGED) & (eigenvalues[:, 0] > 0), "ok", "not-converged")
            used[active] += 1
            step = -(root[active] * whitened[:, None, :]).sum(axis=2)
            step *= np.minimum(1, _LONGEST_STEP / np.abs(step).max(axis=1, keepdims=True))
            moving = gain > settled
            active = _advance(objective, point, value, active[moving], step[moving])
            if not active.size:
                break
    return Minimum(point, value, root, status, used)


def _advance(
    objective: Objective, point: np.ndarray, value: np.ndarray, rows: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Move `point[rows]` downhill along `step`, and return the rows that moved."""

    def improves(which: np.ndarray, fraction: float) -> np.ndarray:
        trial = point[rows[which]] + fraction * step[which]
        better = objective.value(trial, rows[which]) < value[rows[which]]
        point[rows[which][better]] = trial[better]
        return better

    return np.delete(rows, backtrack(improves, len(rows), _HALVINGS))
