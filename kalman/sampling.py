"""Draws from a model's exact transition."""

import casadi as ca
import numpy as np

from kalman.engine.graph import column, symbol
from kalman.engine.loop import call_step, kernel
from kalman.engine.scan import Scan
from kalman.model import StateSpaceModel, named, per_model


@per_model
def _steps(model: StateSpaceModel) -> tuple[Scan, Scan, int]:
    """One step that writes the laws of the jumps, and one that moves the state. Both read (draws, u)."""
    t, exact = model.trace, model.exact
    counts = symbol(exact.jumps if exact else 0)
    laws, following = symbol(0), t.following
    if exact:
        symbols = [named(model.states, t.x), named(model.parameters, t.theta), ca.vertsplit(t.v)]
        symbols += [named(model.inputs, t.u), ca.vertsplit(counts)]
        laws = column(value for law in exact.laws(*symbols) for value in law)
        following = column(exact.apply(*symbols))
    used = column([laws, following])
    noises = model.noises if model.noises and ca.depends_on(used, t.v) else 0
    rows = [column([t.v[:noises, :], counts]), t.u]
    return Scan(t.x, t.theta, rows, t.x, [laws]), Scan(t.x, t.theta, rows, following, []), noises


def sampler(model: StateSpaceModel) -> np.ndarray:
    """What `advance` needs: the two steps' addresses, and the numbers of normal draws and of jumps."""
    laws, move, noises = _steps(model)
    return np.array([laws.native.address, move.native.address, noises, laws.output_sizes[0] // 2])


@kernel
def advance(
    steps: np.ndarray, x: np.ndarray, theta: np.ndarray, u: np.ndarray, rng: np.random.Generator
) -> None:
    """Move each row of x one step on, in place."""
    noises, jumps = steps[2], steps[3]
    draws = np.zeros(noises + jumps)
    laws = np.zeros(2 * jumps + 1)
    table = np.empty(5, np.int64)
    table[1] = theta.ctypes.data
    table[2] = draws.ctypes.data
    table[3] = u.ctypes.data
    table[4] = laws.ctypes.data
    for row in range(len(x)):
        table[0] = np.int64(x.ctypes.data) + row * x.strides[0]
        for j in range(noises):
            draws[j] = rng.standard_normal()
        for j in range(jumps):
            call_step(steps[0], np.int64(table.ctypes.data), 0)
            trials, chance = laws[2 * j], laws[2 * j + 1]
            if not (chance < 1e15 and trials < 1e15):
                draws[noises + j] = np.nan
            elif chance <= 0 or trials == 0:
                draws[noises + j] = 0
            elif trials < 0:
                draws[noises + j] = rng.poisson(chance)
            else:
                draws[noises + j] = trials if chance >= 1 else rng.binomial(np.int64(trials), chance)
        call_step(steps[1], np.int64(table.ctypes.data), 0)
    # Keeps the arrays alive while the steps read them by address.
    table[0] = draws.size + laws.size + theta.size + u.size


@kernel
def _path(
    steps: np.ndarray, start: np.ndarray, theta: np.ndarray, u: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    path = np.empty((len(u), start.size))
    for k in range(len(u)):
        for j in range(start.size):
            path[k, j] = path[k - 1, j] if k else start[j]
        if k:
            advance(steps, path[k : k + 1], theta, u[k - 1], rng)
    return path


def simulate_path(
    model: StateSpaceModel, start: np.ndarray, theta: np.ndarray, u: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One trajectory (time, state) from x[0] = start, with inputs u (time, input)."""
    return _path(
        sampler(model), np.array(start, float), np.array(theta, float), np.array(u, float, order="C"), rng
    )
