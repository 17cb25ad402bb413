"""Draws the end of each trajectory again, by a small particle filter of its own.

A zero bounds a log level from above only, so a Gaussian over the states reaches far too high where counts are
small. Particles that follow the model itself, and are weighted by the reports' exact densities, do not.
"""

import numpy as np

from kalman import outputs
from kalman.batch import Batch
from kalman.gaussian.iterated import run_on
from kalman.model import StateSpaceModel
from kalman.posterior.resampling import resampled

_PARTICLES = 32
# Particles run this many days between one resampling and the next.
_STRETCH = 7
_ROWS_AT_ONCE = 250


def _noise(model: StateSpaceModel, batch: Batch, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Process noise (row, time − 1, noise) given the reports, from each row's first state x."""
    count, days = len(x), batch.y.shape[1]
    v, rows = rng.standard_normal((count, _PARTICLES, days - 1, model.noises)), np.arange(count)[:, None]
    many, state = batch.take(np.repeat(rows, _PARTICLES)), np.repeat(x, _PARTICLES, axis=0)
    last, ancestors = batch.to_last_observation().y.shape[1] - 1, []
    for first in range(0, last, _STRETCH):
        steps = slice(first, min(first + _STRETCH, last))
        reached = slice(steps.start + 1, steps.stop + 1)
        path = run_on(model, state, many.theta, np.concatenate(v[:, :, steps]), many.u[:, steps])[:, 1:]
        densities = outputs.log_densities(model, path, many.theta, many.u[:, reached], many.y[:, reached])
        picked = rng.permuted(resampled(densities.sum(axis=(1, 2)).reshape(count, -1), rng), axis=1)
        state = np.concatenate(path[:, -1].reshape(count, _PARTICLES, -1)[rows, picked])
        ancestors.append((steps, picked))
    noise, line = v[:, 0].copy(), np.zeros((count, 1), int)
    for steps, picked in reversed(ancestors):
        line = picked[rows, line]
        noise[:, steps] = v[rows, line, steps][:, 0]
    return noise


def redrawn(
    model: StateSpaceModel, batch: Batch, x: np.ndarray, day: int, rng: np.random.Generator
) -> np.ndarray:
    """The trajectories x (row, time, state) of one series, drawn afresh from their states on `day`."""
    x, later = x.copy(), Batch(batch.y[:, day:], batch.theta, batch.u[:, day:])
    for first in range(0, len(x), _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, len(x)))
        part = later.take(rows)
        noise = _noise(model, part, x[rows, day], rng)
        x[rows, day:] = run_on(model, x[rows, day], part.theta, noise, part.u[:, :-1])
    return x
