"""The bootstrap particle filter, which moves particles by the model's exact transition."""

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from kalman.batch import Parameters, as_floats, prepare
from kalman.engine.graph import column, symbol
from kalman.engine.numba_bridge import kernel, run_scan
from kalman.engine.scan import Scan, pointwise
from kalman.errors import InputError
from kalman.gaussian.passes import initial_state
from kalman.model import StateSpaceModel, per_model
from kalman.monte_carlo.sampling import advance, daily_arguments, sampler
from kalman.outputs import observation_log_density

_MOST_VALUES = 250_000_000
# Below this many effective particles, a day's estimate rests on next to nothing.
_DEGENERATE = 5


@dataclass(frozen=True)
class Particles:
    """The result of `particle_filter`.

    particles: (time, particle, state), equally weighted draws of x[k] given y[0..k].
    effective: (time,), the effective sample size before resampling.
    log_likelihood: the logarithm of an unbiased estimate of the likelihood.
    status: "ok", or "degenerate" if some day had fewer than five effective particles.
    """

    particles: np.ndarray
    effective: np.ndarray
    log_likelihood: float
    status: str


@per_model
def _weigher(model: StateSpaceModel) -> Scan:
    """Its rows are particles, so the day's y and u are among its fixed arguments."""
    t, y = model.trace, symbol(model.streams)
    return pointwise(column([t.theta, t.u, y]), [t.x], [observation_log_density(model, y)])


@functools.cache
def _exponential() -> Scan:
    """Weights from their logarithms, relative to the largest. A NaN particle has none."""
    largest, log_weight = symbol(1), symbol(1)
    return pointwise(
        largest, [log_weight], [ca.if_else(log_weight > -np.inf, ca.exp(log_weight - largest), 0)]
    )


def weighing(model: StateSpaceModel) -> tuple[int, int]:
    """The addresses of the scans that give log weights, and weights from those."""
    return _weigher(model).native.address, _exponential().native.address


@kernel
def resample(weights: np.ndarray, mass: float, offset: float, x: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Systematic resampling into `drawn`. Returns the row of x that each came from.

    Marking where each particle's copies begin needs no unpredictable branch.
    """
    count, n = x.shape
    begins = np.zeros(count + 1, np.uint32)
    reached, scale = 0.0, count / mass
    for i in range(count):
        begins[np.uint32(min(reached * scale + offset, count))] = i
        reached += weights[i]
    source = begins[0]
    for i in range(count):
        source = begins[i] = max(source, begins[i])
        for j in range(n):
            drawn[i, j] = x[source, j]
    return begins[:count]


@kernel
def _run(
    code: np.ndarray,
    scans: Any,
    x: np.ndarray,
    fixed: np.ndarray,
    history: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """`fixed` has a row (theta, u, y) for each day. `scans` are the weigher and the exponential."""
    count, total = len(x), 0.0
    effective = np.zeros(len(fixed))
    logs, weights = np.empty(count + 1), np.empty(count)
    for k in range(len(fixed)):
        run_scan(scans[0], (None, fixed[k], x, logs), count)
        largest = -np.inf
        for i in range(count):
            largest = logs[i] if logs[i] > largest else largest
        logs[count] = largest
        run_scan(scans[1], (None, logs[count:], logs, weights), count)
        mass = squares = 0.0
        for i in range(count):
            mass, squares = mass + weights[i], squares + weights[i] ** 2
        if mass > 0:
            effective[k] = mass**2 / squares
        else:
            weights[:], mass = 1.0, count
        total += largest + np.log(mass / count)
        resample(weights, mass, rng.random(), x, history[k])
        advance(code, history[k], x, fixed[k], rng)
    return effective, total


def particle_filter(
    model: StateSpaceModel,
    observations: ArrayLike,
    parameters: Parameters = None,
    *,
    particles: int | ArrayLike = 2000,
    inputs: ArrayLike | None = None,
    seed: int | np.random.Generator = 0,
) -> Particles:
    """Run the bootstrap particle filter on one series, with no Gaussian approximation.

    Parameters
    ----------
    model, observations, parameters, inputs
        As for `filter`, but with no replicate axis.
    particles
        How many to start at the model's `initial` state, or draws of x[0], (particle, state).
    seed
        A whole number or a NumPy generator.

    Returns
    -------
    Particles
        `Particles`: `particles` (time, particle, state), which are equally weighted draws of x[k] given
        y[0..k]; their `effective` number (time,); a `log_likelihood` whose exponential is unbiased; and a
        `status` of "ok" or "degenerate".
    """
    batch = prepare(model, observations, parameters, inputs)
    n = len(model.states)
    count = particles if isinstance(particles, int) else len(np.atleast_1d(particles))
    if not batch.single or not 2 <= count <= _MOST_VALUES / (n * batch.y.shape[1]):
        raise InputError(
            f"Give one series, and from 2 to {_MOST_VALUES // (n * batch.y.shape[1]):,} particles."
        )
    counted = isinstance(particles, int)
    x = (
        np.tile(initial_state(model, batch.theta)[0], (count, 1))
        if counted
        else as_floats("particles", particles)
    )
    if x.shape != (count, n) or (counted and model.initial is None):
        raise InputError(f"Give `particles` as draws of the initial state, with shape (particle, {n}).")
    fixed = daily_arguments(batch.theta, batch.u[0], batch.y[0])
    history = np.empty((len(fixed), count, n))
    rng = np.random.default_rng(seed)
    code = sampler(model, quick=True)
    effective, total = _run(code, weighing(model), np.array(x, order="C"), fixed, history, rng)
    return Particles(history, effective, total, "ok" if effective.min() >= _DEGENERATE else "degenerate")
