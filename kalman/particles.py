"""The bootstrap particle filter, which moves particles by the model's exact transition."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kalman.batch import Parameters, as_floats, prepare
from kalman.engine.graph import column, symbol
from kalman.engine.loop import call_step, kernel
from kalman.engine.scan import Scan, pointwise
from kalman.errors import InputError
from kalman.model import StateSpaceModel, per_model
from kalman.outputs import observation_log_density
from kalman.passes import initial_state
from kalman.sampling import advance, sampler

_MOST_VALUES = 250_000_000
# Below this many effective particles, a day's estimate rests on next to nothing.
_DEGENERATE = 5


@dataclass(frozen=True)
class Particles:
    """particles: (time, particle, state), equally weighted draws of x[k] given y[0..k].

    effective: (time,), the effective sample size before resampling. status: "ok" or "degenerate".
    """

    particles: np.ndarray
    effective: np.ndarray
    log_likelihood: float
    status: str


@per_model
def _weigher(model: StateSpaceModel) -> Scan:
    """Its rows are particles, so the day's y and u are among its fixed arguments."""
    t, y = model.trace, symbol(model.streams)
    return pointwise(column([t.theta, y, t.u]), [t.x], [observation_log_density(model, y)])


@kernel
def _run(
    steps: np.ndarray, weigh: int, x: np.ndarray, fixed: np.ndarray, u: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """`fixed` has a row (theta, y, u) for each day. Resampling is systematic."""
    count, n = x.shape
    history = np.empty((len(u), count, n))
    effective = np.zeros(len(u))
    total = 0.0
    weights, table = np.empty(count), np.zeros(4, np.int64)
    for k in range(len(u)):
        table[1] = fixed[k].ctypes.data
        table[2] = x.ctypes.data
        table[3] = weights.ctypes.data
        largest = -np.inf
        for i in range(count):
            call_step(weigh, np.int64(table.ctypes.data), i)
            weights[i] = weights[i] if weights[i] > -np.inf else -np.inf  # a NaN particle has no weight
            largest = max(largest, weights[i])
        mass = squares = 0.0
        for i in range(count):
            weights[i] = np.exp(weights[i] - largest) if largest > -np.inf else 1.0
            mass, squares = mass + weights[i], squares + weights[i] ** 2
        total += largest + np.log(mass / count)
        effective[k] = mass**2 / squares if largest > -np.inf else 0.0
        source, reached, offset = 0, weights[0], rng.random()
        for i in range(count):
            while reached < (i + offset) * mass / count and source < count - 1:
                source += 1
                reached += weights[source]
            for j in range(n):
                history[k, i, j] = x[source, j]
        for i in range(count):
            for j in range(n):
                x[i, j] = history[k, i, j]
        advance(steps, x, fixed[k], u[k], rng)
    table[0] = fixed.size  # keeps both alive while the steps read them by address
    return history, effective, total


def particle_filter(
    model: StateSpaceModel,
    observations: ArrayLike,
    parameters: Parameters = None,
    *,
    particles: int | ArrayLike = 2000,
    inputs: ArrayLike | None = None,
    seed: int | np.random.Generator = 0,
) -> Particles:
    """Filter one series, (time, stream), with no Gaussian approximation. exp(log_likelihood) is unbiased.

    particles: how many to start at the model's `initial` state, or draws of x[0], (particle, state).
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
    fixed = np.column_stack([np.tile(batch.theta, (batch.y.shape[1], 1)), batch.y[0], batch.u[0]])
    arrays = (np.array(array, order="C") for array in (x, fixed, batch.u[0]))
    history, effective, total = _run(
        sampler(model), _weigher(model).native.address, *arrays, np.random.default_rng(seed)
    )
    return Particles(history, effective, total, "ok" if effective.min() >= _DEGENERATE else "degenerate")
