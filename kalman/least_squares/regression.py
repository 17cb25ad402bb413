"""Parameters by least squares on a state trajectory (Liu, Hendeby and Gustafsson 2022, (10) to (16))."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from kalman.batch import Batch, Parameters, as_floats, batched, check_model, prepare
from kalman.engine import algebra
from kalman.engine.graph import column, flat, symbol
from kalman.engine.scan import Scan
from kalman.errors import InputError, expect
from kalman.gaussian.filtering import States
from kalman.gaussian.step import linearised_transition, noise_shift
from kalman.model import StateSpaceModel, per_model


@dataclass(frozen=True)
class Estimate:
    """Parameter estimates. Every array has a leading replicate axis if an argument had one.

    mean: (parameter,) and cov: (parameter, parameter), in the order of `names`.
    status: "ok", "not-converged", "diverged", "far-from-data" or "unidentifiable".
    states: where the method estimates them.
    """

    names: tuple[str, ...]
    mean: np.ndarray
    cov: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    states: States | None = None


@per_model
def _normal_equations(model: StateSpaceModel, names: tuple[str, ...], weighted: bool) -> Scan:
    """Sums Φᵀ W Φ, the covariance of Φᵀ W e, and Φᵀ W e, over the residuals e = x[k+1] − E f(x[k])."""
    t, n = model.trace, len(model.states)
    following, eta = symbol(n), symbol(1)
    predicted, _, G, by_theta = linearised_transition(model)(t.x, t.theta, ca.SX.zeros(model.noises), t.u)
    regressors = by_theta[:, model.index(names)]
    residual = following - predicted - noise_shift(model)(t.x, t.theta, t.u)
    if weighted:
        L, _, weights = algebra.factorise(G @ G.T + eta * ca.SX.eye(n))
        whiten = algebra.invert_unit_lower(L)
        regressors, residual = whiten @ regressors, whiten @ residual
        information = spread = algebra.weighted_square(regressors.T, weights)
        residual = weights * residual
    else:
        information = regressors.T @ regressors
        spread = regressors.T @ G @ G.T @ regressors
    terms = column([flat(information), flat(spread), regressors.T @ residual])
    total = symbol(terms.numel())
    return Scan(total, column([t.theta, eta]), [t.x, following, t.u], total + terms, [])


def check_regression(model: StateSpaceModel, names: Sequence[str], eta: float | None, times: int) -> None:
    check_model(model)
    expect("eta", eta, numbers.Real | None, "a number, or None for plain least squares")
    if not model.index(names) or len(set(names)) < len(names):
        raise InputError("`estimate` must name at least one parameter, and each only once.")
    if eta is not None and not 0 <= eta < np.inf:
        raise InputError(f"eta is {eta}. Give a finite value of 0 or more, or None for plain least squares.")
    if times < 2:
        raise InputError("A regression needs states at two times or more.")


def regress(
    model: StateSpaceModel, batch: Batch, states: np.ndarray, names: tuple[str, ...], eta: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Mean (replicate, parameter) and covariance; NaN where the normal equations are singular."""
    p = len(names)
    fixed = np.column_stack([batch.theta, np.full(len(batch.theta), eta or 0.0)])
    scan = _normal_equations(model, names, eta is not None)
    (total,) = scan(np.zeros((1, 2 * p * p + p)), fixed, states[:, :-1], states[:, 1:], batch.u[:, :-1])
    information, spread = (total[:, k * p * p : (k + 1) * p * p].reshape(-1, p, p) for k in range(2))
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.einsum("bii->bi", information))
        usable = np.linalg.det(information / scale[:, :, None] / scale[:, None, :]) > 1e-13
        inverse = np.full_like(information, np.nan)
        inverse[usable] = np.linalg.inv(information[usable])
        mean = batch.theta[:, model.index(names)] + (inverse @ total[:, -p:, None])[..., 0]
        cov = inverse @ spread @ inverse
    return mean, (cov + cov.mT) / 2


def wls(
    model: StateSpaceModel,
    states: ArrayLike,
    parameters: Parameters,
    estimate: Sequence[str],
    *,
    eta: float | None = 0.0,
    inputs: ArrayLike | None = None,
) -> Estimate:
    """Estimate parameters from a known trajectory of the states, by weighted least squares on its steps.

    Parameters
    ----------
    model, parameters, inputs
        As for `filter`.
    states
        (time, state), the trajectory.
    estimate
        The names of the parameters to estimate.
    eta
        Each step is weighted by the inverse of (process covariance + eta I), with eta in squared state units.
        None gives plain least squares, with a sandwich covariance.

    Returns
    -------
    Estimate
        An `Estimate`, with `mean` (parameter,) and `cov` (parameter, parameter) in the order of `estimate`,
        and a `status` of "ok" or "unidentifiable". The answer is exact where the transition is linear in
        those parameters, and otherwise one Gauss-Newton step from their values in `parameters`.
    """
    path = as_floats("states", states)
    times = path.shape[-2] if path.ndim > 1 else 0
    check_regression(model, estimate, eta, times)
    batch = prepare(model, np.zeros((*path.shape[:-1], model.streams)), parameters, inputs)
    mean, cov = regress(model, batch, batched("states", path, (times, len(model.states))), (*estimate,), eta)
    status = np.where(np.isfinite(mean).all(axis=1), "ok", "unidentifiable")
    return batch.shaped(Estimate((*estimate,), mean, cov, status, np.ones(len(mean), int)))
