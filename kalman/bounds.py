"""Cramér-Rao bounds along true trajectories."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kalman.batch import Batch, Parameters, as_floats, batched, check_model, prepare
from kalman.engine.scan import Scan
from kalman.errors import InputError
from kalman.gaussian.iterated import follow_noise
from kalman.gaussian.passes import initial_state
from kalman.gaussian.step import filter_step
from kalman.least_squares.joint import augmented_problem
from kalman.model import StateSpaceModel, per_model
from kalman.outputs import Linearisation


@dataclass(frozen=True)
class Bound:
    """The result of `crlb`. Every array has a leading replicate axis if an argument had one.

    names: the states, and then the estimated parameters.
    cov: (time, name, name), the lower bound on the covariance of a filter's errors.
    identifiable: (name,), true where the last variance is below the prior's.
    shrinks: whether P[T|T] ≤ P[0|0] as matrices, condition (18) of Liu, Hendeby and Gustafsson.
    """

    names: tuple[str, ...]
    cov: np.ndarray
    identifiable: np.ndarray
    shrinks: np.ndarray


@per_model
def _bound_pass(model: StateSpaceModel) -> Scan:
    """The filter's covariance recursion, with the truth in place of its mean."""
    step, t, n = filter_step(model, True), model.trace, len(model.states)
    return Scan(step.belief[n:], t.theta, [step.belief[:n], step.y, t.u], step.following[n:], [step.cov])


def crlb(
    model: StateSpaceModel,
    states: ArrayLike,
    parameters: Parameters = None,
    estimate: Sequence[str] = (),
    *,
    cov: ArrayLike,
    sd: Parameters = (),
    observations: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
) -> Bound:
    """The Cramér-Rao lower bound on a filter's error covariance, along a true trajectory.

    It is recursion (19) of Liu, Hendeby and Gustafsson (2022), with every Jacobian taken at the truth.

    Parameters
    ----------
    states
        (time, state), the true trajectory.
    estimate
        The names of the parameters that are unknown too. `parameters` has their true values.
    cov
        (state, state), the prior covariance of x[0].
    sd
        The prior standard deviations of the parameters in `estimate`, in order or by name.
    observations
        (time, stream). Only the pattern of missing values matters, and by default none is missing.
    model, parameters, inputs
        As for `filter`.

    Returns
    -------
    Bound
        A `Bound`, whose `cov` is (time, name, name) over the states and then those parameters, in the model's
        own units. Its `identifiable`, (name,), says which of them the data tell anything about.
    """
    check_model(model)
    path, n = as_floats("states", states), len(model.states)
    if path.ndim < 2:
        raise InputError(f"`states` has shape {path.shape}. Give (time, {n}).")
    pattern = np.zeros((*path.shape[:-1], model.streams)) if observations is None else observations
    batch = prepare(model, pattern, parameters, inputs)
    path = batched("states", path, (batch.y.shape[1], n), len(batch))
    larger, rest, start = augmented_problem(model, batch, estimate, np.zeros(n), cov, sd)
    size = len(larger.states)
    truth = np.empty((max(len(path), len(batch)), path.shape[1], size))
    truth[..., :n] = path
    truth[..., n:] = batch.theta[:, None, model.index(estimate)]

    def recursion(y: np.ndarray) -> np.ndarray:
        times = y.shape[1]
        _, flat = _bound_pass(larger)(start[:, size:-1], rest.theta, truth[:, :times], y, rest.u[:, :times])
        return flat.reshape(-1, times, size, size)

    bound = recursion(rest.y)
    prior = recursion(np.full_like(rest.y[:, :1], np.nan))[:, 0]
    before = np.einsum("bii->bi", prior)
    after = np.einsum("bii->bi", bound[:, -1])
    scale = np.sqrt(np.maximum(before, after))
    scale[scale == 0] = 1
    gained = np.nan_to_num((prior - bound[:, -1]) / scale[:, :, None] / scale[:, None, :], nan=-1)
    shrinks = np.linalg.eigvalsh(gained).min(axis=1) > -1e-9
    rest = rest if len(bound) == 1 else rest.take(np.arange(len(bound)))
    return rest.shaped(Bound((*larger.states,), bound, after < before * (1 - 1e-9), shrinks))


def noise_information(
    model: StateSpaceModel, batch: Batch, v: np.ndarray, columns: Sequence[int]
) -> np.ndarray:
    """The Fisher information of the observations about (theta[columns], every v[k]), for each trajectory.

    Averaged over the prior and added to the prior's own information, it is the matrix whose inverse is the
    Bayesian (Van Trees) bound. The noise stands in for the states, whose own covariance may be singular.
    """
    count, times, q = v.shape
    p = len(columns)
    local = Linearisation(model, follow_noise(model, batch, v), batch.theta, batch.u, v)
    sensitivity = np.zeros((count, len(model.states), p + times * q))
    sensitivity[..., :p] = initial_state(model, batch.theta)[1][..., columns]
    rows = []
    for k in range(times):
        slope = local.H[:, k] @ sensitivity
        slope[..., :p] += local.H_theta[:, k][..., columns]
        rows.append(slope * np.sqrt(local.precision[:, k] * ~np.isnan(batch.y[:, k]))[..., None])
        sensitivity = local.F[:, k] @ sensitivity
        sensitivity[..., :p] += local.F_theta[:, k][..., columns]
        sensitivity[..., p + k * q : p + (k + 1) * q] += local.G[:, k]
    stacked = np.concatenate(rows, axis=1)
    return stacked.mT @ stacked
