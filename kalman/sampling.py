"""Draws from a model's exact transition."""

import casadi as ca
import numpy as np

from kalman.engine.graph import column, symbol
from kalman.engine.loop import address_of, kernel, run_scan
from kalman.engine.scan import Scan, pointwise
from kalman.model import StateSpaceModel, named, per_model


@per_model
def _steps(model: StateSpaceModel) -> tuple[Scan, Scan, int]:
    """A scan that writes the laws of the jumps, and one that writes the next state.

    Their rows are particles, (x, draws), and the day's (theta, u) is fixed.
    """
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
    fixed, rows = column([t.theta, t.u]), [t.x, column([t.v[:noises, :], counts])]
    return pointwise(fixed, rows, [laws]), pointwise(fixed, rows, [following]), noises


def sampler(model: StateSpaceModel) -> np.ndarray:
    """What `advance` needs: the two steps' addresses, and the numbers of normal draws and of jumps."""
    laws, move, noises = _steps(model)
    return np.array([laws.native.address, move.native.address, noises, laws.output_sizes[0] // 2])


@kernel
def advance(
    steps: np.ndarray, x: np.ndarray, following: np.ndarray, fixed: np.ndarray, rng: np.random.Generator
) -> int:
    """Write the next state of each row of x. `fixed` starts with (theta, u)."""
    count, noises, jumps = len(x), steps[2], steps[3]
    draws = np.zeros((count, noises + jumps))
    laws = np.empty((count, 2 * jumps))
    given = (0, address_of(fixed), address_of(x), address_of(draws))
    for row in range(count):
        for j in range(noises):
            draws[row, j] = rng.standard_normal()
    for j in range(jumps):
        run_scan(steps[0], (*given, address_of(laws)), count)
        for row in range(count):
            trials, chance = laws[row, 2 * j], laws[row, 2 * j + 1]
            if not (chance < 1e15 and trials < 1e15):
                drawn = np.nan
            elif chance <= 0 or trials == 0:
                drawn = 0
            elif trials < 0:
                drawn = rng.poisson(chance)
            else:
                drawn = trials if chance >= 1 else float(rng.binomial(np.int64(trials), chance))
            draws[row, noises + j] = drawn
    run_scan(steps[1], (*given, address_of(following)), count)
    return draws.size  # keeps it alive while the scans read it by address


@kernel
def _fill(steps: np.ndarray, path: np.ndarray, fixed: np.ndarray, rng: np.random.Generator) -> None:
    for k in range(1, len(path)):
        advance(steps, path[k - 1 : k], path[k : k + 1], fixed[k - 1], rng)


def daily_arguments(theta: np.ndarray, *rows: np.ndarray) -> np.ndarray:
    """(time, size): theta, then each day's row of each array."""
    return np.ascontiguousarray(np.column_stack([np.tile(theta, (len(rows[0]), 1)), *rows]), float)


def simulate_path(
    model: StateSpaceModel, start: np.ndarray, theta: np.ndarray, u: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One trajectory (time, state) from x[0] = start, with inputs u (time, input)."""
    path = np.empty((len(u), len(start)))
    path[0] = start
    _fill(sampler(model), path, daily_arguments(theta, u), rng)
    return path
