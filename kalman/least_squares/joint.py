"""States and parameters together, by the two methods of Liu, Hendeby and Gustafsson (2022)."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from kalman.batch import Batch, Parameters, as_floats, batched, prepare, take
from kalman.errors import InputError
from kalman.gaussian.filtering import filter_batch, smooth_batch, with_start
from kalman.gaussian.passes import smoothed_means, starting_carry
from kalman.least_squares.regression import Estimate, check_regression, regress
from kalman.model import StateSpaceModel, augment

# Steps are measured in standard errors. Iteration stops at the first; the second still counts as converged.
_SETTLED = 1e-8
_CONVERGED = 1e-2
# A fit is far from the data if one of its values, times one of these, raises the log-likelihood this much.
_FACTORS = (0.5, 0.8, 1.25, 2)
_DECISIVE = 8


def _likelihood_nearby(
    model: StateSpaceModel, batch: Batch, start: np.ndarray, names: Sequence[str]
) -> np.ndarray:
    """The greatest log-likelihood with one parameter changed by one of _FACTORS."""
    best = np.full(len(batch.theta), -np.inf)
    for column, factor in itertools.product(model.index(names), _FACTORS):
        theta = batch.theta.copy()
        theta[:, column] *= factor
        best = np.fmax(best, filter_batch(model, batch.at(theta), start).log_likelihood)
    return best


def iterative_wls(
    model: StateSpaceModel,
    observations: ArrayLike,
    parameters: Parameters,
    estimate: Sequence[str],
    *,
    mean: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    eta: float | None = 0.0,
    iterations: int = 100,
    inputs: ArrayLike | None = None,
) -> Estimate:
    """Estimate parameters and states by turns: smooth the states, regress the parameters on them, repeat.

    This is Algorithm 1 of Liu, Hendeby and Gustafsson (2022).

    Parameters
    ----------
    model, observations, mean, cov, inputs
        As for `filter`.
    parameters
        Every parameter's value, which for those in `estimate` is the starting guess.
    estimate
        The names of the parameters to estimate.
    eta
        As for `wls`.
    iterations
        The most rounds to make.

    Returns
    -------
    Estimate
        An `Estimate`, with `mean` (parameter,) and `cov` (parameter, parameter) in the order of `estimate`,
        and the smoothed `states`. The covariance is the last regression's, which ignores the error in the
        states. The `status` is "not-converged" where the last step exceeded a hundredth of a standard error.
        The iteration has fixed points that the data rule out, where the smoother only echoes the guess; there
        the status is "far-from-data".
    """
    batch, start = with_start(model, prepare(model, observations, parameters, inputs), mean, cov)
    check_regression(model, estimate, eta, batch.y.shape[1])
    if not isinstance(iterations, int | np.integer) or iterations < 1:
        raise InputError(f"`iterations` is {iterations}. Give 1 or more.")
    names = (*estimate,)
    columns = model.index(estimate)
    count = max(len(batch), len(start))
    theta = np.array(np.broadcast_to(batch.theta, (count, len(model.parameters))))
    covariance = np.empty((count, len(names), len(names)))
    moved, used, active = np.empty(count), np.zeros(count, int), np.arange(count)
    for _ in range(iterations):
        part = batch.at(theta).take(active)
        path = smoothed_means(model, part, take(start, active))
        values, covariance[active] = regress(model, part, path, names, eta)
        with np.errstate(all="ignore"):
            error = np.sqrt(np.einsum("bii->bi", covariance[active]))
            moved[active] = (np.abs(values - part.theta[:, columns]) / error).max(axis=1)
        theta[active[:, None], columns] = values
        used[active] += 1
        active = active[moved[active] > _SETTLED]
        if not active.size:
            break
    states = smooth_batch(model, batch.at(theta), start)
    status = np.where(states.status != "ok", "diverged", np.where(moved < _CONVERGED, "ok", "not-converged"))
    far = _likelihood_nearby(model, batch.at(theta), start, names) > states.log_likelihood + _DECISIVE
    status = np.where(far & (status == "ok"), "far-from-data", status)
    return batch.shaped(Estimate(names, theta[:, columns], covariance, status, used, batch.shaped(states)))


def augmented_problem(
    model: StateSpaceModel,
    batch: Batch,
    names: Sequence[str],
    mean: ArrayLike,
    cov: ArrayLike,
    sd: Parameters,
) -> tuple[StateSpaceModel, Batch, np.ndarray]:
    """The model with `names` in its state, its batch, and the forward carry of its joint prior."""
    model.index(names)
    if isinstance(sd, Mapping):
        if set(sd) != set(names):
            raise InputError(f"`sd` names {list(sd)}. Give one for each of {list(names)}.")
        sd = as_floats("sd", [sd[name] for name in names])
    n, p, larger = len(model.states), len(names), augment(model, (*names,))
    means = batched("mean", mean, (n,), len(batch))
    covs = batched("cov", cov, (n, n), len(batch))
    sds = batched("sd", sd, (p,), len(batch))
    if (sds < 0).any():
        raise InputError("`sd` holds a negative value. Give standard deviations of 0 or more.")
    count = max(len(means), len(covs), len(sds), len(batch.theta))
    joint_mean = np.empty((count, n + p))
    joint_cov = np.zeros((count, n + p, n + p))
    joint_mean[:, :n] = means
    joint_mean[:, n:] = batch.theta[:, model.index(names)]
    joint_cov[:, :n, :n] = covs
    joint_cov[:, n:, n:] = sds[:, :, None] ** 2 * np.eye(p)
    rest = dataclasses.replace(
        batch, theta=batch.theta[:, model.index(larger.parameters)], single=batch.single and count == 1
    )
    return larger, rest, starting_carry(larger, rest, joint_mean, joint_cov)


def augmented(
    model: StateSpaceModel,
    observations: ArrayLike,
    parameters: Parameters,
    estimate: Sequence[str],
    *,
    mean: ArrayLike,
    cov: ArrayLike,
    sd: Parameters,
    inputs: ArrayLike | None = None,
) -> Estimate:
    """Estimate parameters and states together, by appending the parameters to the state and smoothing once.

    Parameters
    ----------
    model, observations, mean, cov, inputs
        As for `filter`.
    parameters
        Every parameter's value, which for those in `estimate` is the prior mean.
    estimate
        The names of the parameters to estimate.
    sd
        Their prior standard deviations, (parameter,) in that order or {name: sd}.

    Returns
    -------
    Estimate
        An `Estimate`, with `mean` (parameter,) and `cov` (parameter, parameter) in the order of `estimate`, a
        `status`, and the smoothed `states`, whose last columns are these parameters.
    """
    batch = prepare(model, observations, parameters, inputs)
    larger, batch, start = augmented_problem(model, batch, estimate, mean, cov, sd)
    states, n = smooth_batch(larger, batch, start), len(model.states)
    values, covariance = states.mean[:, -1, n:], states.cov[:, -1, n:, n:]
    once = np.ones(len(values), int)
    return batch.shaped(Estimate((*estimate,), values, covariance, states.status, once, batch.shaped(states)))
