"""One day's state by batch least squares, for a linear model (Runvik and others 2020, sections 3.2 to 3.4).

With w[j] the process noise from day j to j + 1, and m the day wanted:

    y[k] = H F^(k−m) x[m] + e[k] + Σ ± H F^(k−1−j) w[j]

over j from m to k − 1 with a plus, or from k to m − 1 with a minus. Stacked, Y = Φ x[m] + noise with
covariance Ω. Going back multiplies by powers of F⁻¹, so Ω is only ever handled through a square root,
and an estimate's covariance is worked forwards from the window's first day, where nothing is inverted.
"""

import numbers
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from kalman.batch import Batch, Parameters, check_model, prepare
from kalman.engine.graph import column
from kalman.errors import InputError, expect, unknown
from kalman.identification import observability
from kalman.model import StateSpaceModel
from kalman.outputs import Linearisation

METHODS = ("ols", "nnls", "nls")
WEIGHTS = ("backcast", "path")
# A mode that would grow by more than this on the way back leaves too few digits for the others.
_MOST_GROWTH = 1e12
_SETTLED = 1e-3
_ITERATIONS = 50
# Algorithm 1 can cycle between sets of zeroed days. After this many rounds, a zeroed day stays so.
_FREE_ROUNDS = 10


@dataclass(frozen=True)
class Backcast:
    """The result of `backcast`. Every field has a leading replicate axis if an argument had one.

    mean, cov: (state,) and (state, state), the estimate of the state on the chosen day.
    status: "ok", "not-converged", "unobservable" or "too-few-observations".
    iterations: the number of weighted fits that "nls" made.
    truncated: the number of modes of the transition matrix that were dropped.
    """

    mean: np.ndarray
    cov: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    truncated: np.ndarray


class Window:
    """The regression for days first..last of a batch's one series, about the state on `day`."""

    def __init__(self, model: StateSpaceModel, batch: Batch, day: int, first: int, truncate: float) -> None:
        self.model, self.theta, self.u = model, batch.theta, batch.u[:, first:]
        n = len(model.states)
        times = np.arange(batch.y.shape[1] - first)
        m = day - first
        local = Linearisation(model, np.zeros((1, 1, n)), batch.theta, batch.u[:, :1])
        F, H = local.F[0, 0], local.H[0, 0]
        least = max(truncate, _MOST_GROWTH ** (-1 / m)) if m else truncate
        T, Z, kept = linalg.schur(F, sort=lambda real, imaginary: np.hypot(real, imaginary) >= least)
        self.basis, self.dropped = Z[:, :kept], Z[:, kept:].T
        # Projects onto the kept modes along the dropped ones.
        mixing = (
            linalg.solve_sylvester(T[:kept, :kept], -T[kept:, kept:], T[:kept, kept:]) if 0 < kept < n else 0
        )
        onto = self.basis.T + (mixing @ self.dropped if 0 < kept < n else 0)
        back = [self.basis @ np.linalg.matrix_power(T[:kept, :kept], j) @ onto for j in range(-m, 0)]
        powers = np.array([*back, *(np.linalg.matrix_power(F, j) for j in times)])
        self.paths = powers[times]
        k, j = times[:, None], times[None, :]
        sign = 1.0 * ((j >= m) & (j < k)) - ((j >= k) & (j < m))
        responses = (H @ powers)[np.clip(k - 1 - j + m, 0, None)].transpose(0, 2, 1, 3)
        self.reach = sign[:, None, :, None] * responses
        self.regressors = (H @ self.paths).reshape(-1, n)
        # Forwards: y from the first day's state, and y and x[m] from each day's noise.
        self.onward = powers[m:]
        self.from_first = (H @ self.onward).reshape(-1, n)
        self.onward_reach = (j < k)[:, None, :, None] * responses
        self.to_day = (times < m)[:, None, None] * self.onward[np.clip(m - 1 - times, 0, None)]

    def fitted_path(self, y: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The noise-free path from the non-negative first state that best fits the `seen` observations."""
        return self.onward @ optimize.nnls(self.from_first[seen], y, maxiter=1000)[0]

    def backcast(self, state: np.ndarray) -> np.ndarray:
        """The noise-free path through `state`, with zero for any day on which it goes negative."""
        path = self.paths @ state
        return np.where(
            (path < -1e-9 * np.abs(path).max(axis=1, keepdims=True)).any(axis=1, keepdims=True), 0, path
        )

    def _root(self, reach: np.ndarray, local: Linearisation) -> np.ndarray:
        process = np.einsum("ksjn,jnq->ksjq", reach, local.G[0]).reshape(len(self.regressors), -1)
        return np.hstack([process, np.diag(local.precision[0].ravel() ** -0.5)])

    def noise_root(self, path: np.ndarray) -> np.ndarray:
        """S with Ω = S Sᵀ, where the noise levels are those along `path` (time, state)."""
        return self._root(self.reach, Linearisation(self.model, path[None], self.theta, self.u))

    def error_cov(self, gain: np.ndarray, seen: np.ndarray, path: np.ndarray) -> np.ndarray:
        """The covariance of gain y − x[m], where the noise levels are those along `path`.

        It equals gain Ω gainᵀ, in which terms as large as Φ's condition number would have to cancel.
        """
        local = Linearisation(self.model, path[None], self.theta, self.u)
        spread = gain @ self._root(self.onward_reach, local)[seen]
        moved = np.hstack(self.to_day @ local.G[0])
        spread[:, : moved.shape[1]] -= moved
        return spread @ spread.T

    def solve(
        self, regressors: np.ndarray, y: np.ndarray, nonnegative: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimate, and the linear map from y to the unconstrained one."""
        Q, R = np.linalg.qr(regressors @ self.basis)
        gain = self.basis @ linalg.solve_triangular(R, Q.T, check_finite=False)
        state = gain @ y
        if nonnegative and (state < 0).any():
            weight = 1e3 * np.linalg.norm(R)
            system = np.vstack([R @ self.basis.T, weight * self.dropped])
            state = optimize.nnls(
                system, np.concatenate([Q.T @ y, np.zeros(len(self.dropped))]), maxiter=1000
            )[0]
        return state, gain


def _weighted(
    window: Window, y: np.ndarray, seen: np.ndarray, path: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The non-negative estimate under Ω along `path`, the gain of the unconstrained one, and the misfit."""
    root, regressors = window.noise_root(path)[seen], window.regressors[seen]
    whiten = linalg.solve_triangular(np.linalg.qr(root.T).R.T, np.eye(len(y)), lower=True)
    state, gain = window.solve(whiten @ regressors, whiten @ y, True)
    return state, gain @ whiten, float(np.sum((whiten @ (y - regressors @ state)) ** 2))


def _algorithm_1(
    window: Window, y: np.ndarray, seen: np.ndarray, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray, str, int]:
    misfit, kept = np.inf, np.ones(1, bool)
    for iteration in range(1, _ITERATIONS + 1):
        path, previous = window.backcast(state), misfit
        kept = path.any(axis=1, keepdims=True) & (kept | (iteration <= _FREE_ROUNDS))
        state, gain, misfit = _weighted(window, y, seen, path * kept)
        if abs(previous - misfit) < _SETTLED:
            return state, gain, "ok", iteration
    return state, gain, "not-converged", _ITERATIONS


def _estimate(
    window: Window, y: np.ndarray, method: str, weights: str
) -> tuple[np.ndarray, np.ndarray, str, int]:
    seen, n = ~np.isnan(y), window.basis.shape[0]
    if seen.sum() < window.basis.shape[1]:
        return np.full(n, np.nan), np.full((n, n), np.nan), "too-few-observations", 0
    y, status, iterations = y[seen], "ok", 0
    path = window.fitted_path(y, seen)
    state, gain = window.solve(window.regressors[seen], y, method != "ols")
    if method == "nls" and weights == "path":
        (state, gain, _), iterations = _weighted(window, y, seen, path), 1
    elif method == "nls":
        state, gain, status, iterations = _algorithm_1(window, y, seen, state)
    return state, window.error_cov(gain, seen, path), status, iterations


def check_linear(model: StateSpaceModel) -> None:
    t = model.trace
    mean = column(
        [ca.substitute(t.following, t.v, ca.SX.zeros(t.v.shape)), *(f.predictor() for f in t.families)]
    )
    if (
        not ca.is_linear(mean, t.x)
        or (t.u.numel() and ca.depends_on(mean, t.u))
        or any(f.counts for f in t.families)
    ):
        raise InputError(
            "Batch least squares needs a linear, time-invariant model with normal observations. Use a "
            "smoother."
        )


def backcast(
    model: StateSpaceModel,
    observations: ArrayLike,
    parameters: Parameters = None,
    *,
    day: int,
    method: str = "nls",
    first: int = 0,
    truncate: float = 0.0,
    inputs: ArrayLike | None = None,
    weights: str = "backcast",
) -> Backcast:
    """Estimate the state on one day by least squares on a window of observations, with no prior.

    The model must be linear, with no constant term and normal observations. Its noise may depend on the
    state. F is its transition matrix, and Ω the covariance of the stacked observations given x[day].

    Parameters
    ----------
    model, observations, parameters, inputs
        As for `filter`.
    day
        The position in time of the state to estimate.
    first
        The position of the first observation to use. The window runs to the last, 400 days at most.
    method
        "ols" for ordinary least squares; "nnls", which keeps the state non-negative; or "nls" (Algorithm 1 of
        Runvik and others), which also weights by Ω at its own estimate.
    weights
        Where "nls" takes Ω. "backcast" is Algorithm 1, whose path back from the estimate is often zero before
        `day`, and with it any noise that depends on the state. "path" uses the path that best fits.
    truncate
        Modes of F with a smaller modulus are taken as zero. So are any that would grow too much on the way
        back to `first`.

    Returns
    -------
    Backcast
        A `Backcast`, with `mean` (state,), `cov` (state, state) and a `status`. The covariance is that of the
        unconstrained estimate, with the noise levels along the non-negative path that best fits the window.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if weights not in WEIGHTS:
        raise unknown("weights", weights, WEIGHTS)
    check_model(model)
    check_linear(model)
    expect("truncate", truncate, numbers.Real, "a number from 0 to 1")
    batch = prepare(model, observations, parameters, inputs)
    n = len(model.states)
    whole = all(isinstance(value, int | np.integer) for value in (first, day))
    if not (whole and 0 <= first <= day < batch.y.shape[1] <= first + 400 and 0 <= truncate < 1):
        raise InputError(
            f"Got day {day}, first {first} and truncate {truncate}. Give whole days with 0 ≤ first ≤ day < "
            f"{batch.y.shape[1]}, a window of 400 days at most, and 0 ≤ truncate < 1."
        )
    windows: dict[bytes, tuple[Window, bool]] = {}
    rows = []
    for row in range(len(batch)):
        one = batch.take(np.array([row]))
        if (key := one.theta.tobytes() + one.u.tobytes()) not in windows:
            windows[key] = (
                Window(model, one, day, first, truncate),
                observability(model, one.theta[0]).observable,
            )
        window, observable = windows[key]
        failed = (np.full(n, np.nan), np.full((n, n), np.nan), "unobservable", 0)
        found = _estimate(window, one.y[0, first:].ravel(), method, weights) if observable else failed
        rows.append((*found, len(window.dropped)))
    return batch.shaped(Backcast(*map(np.array, zip(*rows, strict=True))))
