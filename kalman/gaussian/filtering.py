"""The Kalman filter and smoother, extended or unscented."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kalman.batch import Batch, Parameters, prepare
from kalman.errors import expect
from kalman.gaussian.passes import backward, forward_pass, starting_carry
from kalman.gaussian.step import EXTENDED, Extended
from kalman.model import StateSpaceModel

_FILTER_OUTPUTS = ("mean", "cov", "innovations", "innovation_variances")


@dataclass(frozen=True)
class States:
    """Gaussian state estimates. Every field has a leading replicate axis if an argument had one.

    mean: (time, state). cov: (time, state, state).
    innovations, innovation_variances: (time, stream); a missing observation has a NaN innovation. For
    counts both are on the log or logit scale.
    status: "ok", or "diverged" where the numbers are not finite.
    """

    mean: np.ndarray
    cov: np.ndarray
    innovations: np.ndarray
    innovation_variances: np.ndarray
    log_likelihood: np.ndarray
    status: np.ndarray


def _states(final: np.ndarray, mean: np.ndarray, cov: np.ndarray, *innovations: np.ndarray) -> States:
    # A NaN or infinity spreads along the pass, so the two ends tell.
    ends = [final[:, -1:], mean[:, 0], mean[:, -1], cov[:, 0], cov[:, -1]]
    status = np.where(np.isfinite(np.concatenate(ends, axis=1)).all(axis=1), "ok", "diverged")
    return States(mean, cov.reshape(*mean.shape, -1), innovations[0], innovations[1], final[:, -1], status)


def filter_batch(
    model: StateSpaceModel, batch: Batch, start: np.ndarray, kind: Extended = EXTENDED
) -> States:
    return _states(*forward_pass(model, _FILTER_OUTPUTS, kind)(start, batch.theta, batch.y, batch.u))


def smooth_batch(
    model: StateSpaceModel, batch: Batch, start: np.ndarray, kind: Extended = EXTENDED
) -> States:
    scan = forward_pass(model, ("carry", *_FILTER_OUTPUTS[2:]), kind)
    final, history, *innovations = scan(start, batch.theta, batch.y, batch.u)
    return _states(final, *backward(model, batch, final, history, kind=kind), *innovations)


def with_start(model: StateSpaceModel, batch: Batch, mean: object, cov: object) -> tuple[Batch, np.ndarray]:
    start = starting_carry(model, batch, mean, cov)
    return dataclasses.replace(batch, single=batch.single and len(start) == 1), start


def filter(
    model: StateSpaceModel,
    observations: ArrayLike,
    parameters: Parameters = None,
    *,
    mean: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    kind: Extended = EXTENDED,
) -> States:
    """Extended Kalman filter: each x[k] given y[0..k].

    observations: (time, stream), NaN where missing. parameters: by name, or (parameter,).
    mean (state,) and cov (state, state): the prior of x[0], which y[0] updates; by default the model's
    `initial` state with no uncertainty. inputs: (time, input). kind: `Unscented()` for that filter.
    Any argument may have a leading replicate axis. Process noise is evaluated at the filtered mean.
    """
    expect("kind", kind, Extended, "kalman.Unscented(), or leave it out for the extended filter")
    batch, start = with_start(model, prepare(model, observations, parameters, inputs), mean, cov)
    return batch.shaped(filter_batch(model, batch, start, kind))


def smooth(
    model: StateSpaceModel,
    observations: ArrayLike,
    parameters: Parameters = None,
    *,
    mean: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    kind: Extended = EXTENDED,
) -> States:
    """Extended Rauch-Tung-Striebel smoother: each x[k] given all of y. Arguments are those of `filter`."""
    expect("kind", kind, Extended, "kalman.Unscented(), or leave it out for the extended filter")
    batch, start = with_start(model, prepare(model, observations, parameters, inputs), mean, cov)
    return batch.shaped(smooth_batch(model, batch, start, kind))
