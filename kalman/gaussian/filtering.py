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
    model: StateSpaceModel, batch: Batch, start: np.ndarray, kind: Extended = EXTENDED, eager: bool = False
) -> States:
    scan = forward_pass(model, _FILTER_OUTPUTS, kind)
    return _states(*scan(start, batch.theta, batch.y, batch.u, eager=eager))


def smooth_batch(
    model: StateSpaceModel, batch: Batch, start: np.ndarray, kind: Extended = EXTENDED, eager: bool = False
) -> States:
    scan = forward_pass(model, ("carry", *_FILTER_OUTPUTS[2:]), kind)
    final, history, *innovations = scan(start, batch.theta, batch.y, batch.u, eager=eager)
    return _states(final, *backward(model, batch, final, history, kind=kind, eager=eager), *innovations)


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
    """Run the Kalman filter, which estimates each state x[k] from the observations y[0..k].

    Any array may have a leading replicate axis, to filter many series at once, and the results then have one
    too. The extended filter evaluates the process noise at the filtered mean.

    Parameters
    ----------
    model
        A `StateSpaceModel`. Every array is in that model's own units.
    observations
        (time, stream), or (time,) for one stream, with NaN where one is missing.
    parameters
        {name: value}, or an array (parameter,) in the model's order.
    mean, cov
        (state,) and (state, state), the prior of x[0], which y[0] updates. By default it is the model's
        `initial` state, with no uncertainty.
    inputs
        (time, input), if the model has inputs.
    kind
        The extended filter by default, or `Unscented()` for the unscented one.

    Returns
    -------
    States
        `States`: `mean` (time, state), `cov` (time, state, state), `innovations` and `innovation_variances`
        (time, stream), the `log_likelihood`, and a `status` of "ok" or "diverged".

    Examples
    --------
    Here a random walk is seen through noise, and its second observation is missing:

    >>> import kalman
    >>> walk = kalman.StateSpaceModel(
    ...     states=["level"],
    ...     transition=lambda x, theta, v, u: [x.level + v[0]],
    ...     observation=lambda x, theta, u: [kalman.Normal(x.level, 1)],
    ...     noises=1,
    ... )
    >>> filtered = kalman.filter(walk, [2, float("nan"), 8], mean=[0], cov=[[1]])
    >>> filtered.mean.round(3).tolist()
    [[1.0], [1.0], [6.0]]
    """
    expect("kind", kind, Extended, "kalman.Unscented(), or leave it out for the extended filter")
    batch, start = with_start(model, prepare(model, observations, parameters, inputs), mean, cov)
    return batch.shaped(filter_batch(model, batch, start, kind, eager=True))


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
    """Run the Rauch-Tung-Striebel smoother, which estimates each state x[k] from all the observations.

    Parameters
    ----------
    model, observations, parameters, mean, cov, inputs, kind
        As for `filter`.

    Returns
    -------
    States
        `States`, with the smoothed `mean` (time, state) and `cov` (time, state, state). The innovations and
        the log-likelihood are the filter's.

    Examples
    --------
    In the example of `filter`, the last observation raises the estimates of the earlier states:

    >>> import kalman
    >>> walk = kalman.StateSpaceModel(
    ...     states=["level"],
    ...     transition=lambda x, theta, v, u: [x.level + v[0]],
    ...     observation=lambda x, theta, u: [kalman.Normal(x.level, 1)],
    ...     noises=1,
    ... )
    >>> smoothed = kalman.smooth(walk, [2, float("nan"), 8], mean=[0], cov=[[1]])
    >>> smoothed.mean.round(3).tolist()
    [[2.0], [4.0], [6.0]]
    """
    expect("kind", kind, Extended, "kalman.Unscented(), or leave it out for the extended filter")
    batch, start = with_start(model, prepare(model, observations, parameters, inputs), mean, cov)
    return batch.shaped(smooth_batch(model, batch, start, kind, eager=True))
