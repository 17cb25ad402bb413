"""Draws from a model's exact transition."""

import casadi as ca
import numpy as np

from kalman.engine.graph import Expr, column, symbol
from kalman.engine.numba_bridge import kernel, run_scan
from kalman.engine.scan import Scan, pointwise
from kalman.model import StateSpaceModel, named, per_model
from kalman.monte_carlo.binomials import draw_binomials, rejection

# Up to these means, summing a law's terms is quicker than NumPy's Poisson draw, or than `draw_binomials`.
_LARGEST_SUMMED_MEAN = 120
_LARGEST_SUMMED_BINOMIAL = 25


def _series(trials: Expr, chance: Expr) -> list[Expr]:
    """(P(0), a, b) with P(k + 1) = P(k) (a − b k) / (k + 1). P(0) is 0 where the sum would be long."""
    poisson, odds = trials < 0, chance / (1 - chance)
    first = ca.exp(ca.if_else(poisson, -chance, trials * ca.log1p(-chance)))
    a = ca.if_else(poisson, chance, trials * odds)
    usable = (a >= 0) * (a < ca.if_else(poisson, _LARGEST_SUMMED_MEAN, _LARGEST_SUMMED_BINOMIAL))
    return [ca.if_else(usable, first, 0), a, ca.if_else(poisson, 0, odds)]


@per_model
def _steps(model: StateSpaceModel, quick: bool) -> tuple[Scan, Scan, int]:
    """A scan that writes the laws of the jumps, and one that writes the next state.

    Their rows are particles, (x, draws), and the day's (theta, u) is fixed.
    """
    t, exact = model.trace, model.exact
    counts = symbol(exact.jumps if exact else 0)
    laws, following = symbol(0), t.following
    if exact:
        symbols = [named(model.states, t.x), named(model.parameters, t.theta), ca.vertsplit(t.v)]
        symbols += [named(model.inputs, t.u), ca.vertsplit(counts)]
        pairs = [[ca.SX(value) for value in law] for law in exact.laws(*symbols)]
        laws = column(value for law in pairs for value in law + (_series(*law) if quick else []))
        following = column(exact.apply(*symbols))
    used = column([laws, following])
    noises = model.noises if model.noises and ca.depends_on(used, t.v) else 0
    fixed, rows = column([t.theta, t.u]), [t.x, column([t.v[:noises, :], counts])]
    return pointwise(fixed, rows, [laws]), pointwise(fixed, rows, [following]), noises


def sampler(model: StateSpaceModel, quick: bool = False) -> np.ndarray:
    """What `advance` needs: the steps' addresses, the numbers of normal draws and jumps, a law's size, and
    the address of the step that draws large binomials.

    `quick` draws counts from the same laws by other random numbers, which released seeds do not use.
    """
    laws, move, noises = _steps(model, quick)
    size = 5 if quick else 2
    jumps = laws.output_sizes[0] // size
    binomials = rejection().native.address if quick and jumps else 0
    return np.array([laws.native.address, move.native.address, noises, jumps, size, binomials], np.int64)


@kernel
def _by_inversion(laws: np.ndarray, left: np.ndarray) -> np.ndarray:
    """The count at which each row's `_series` sums to the uniform `left`, or −1. All rows go in step."""
    term, a, b = laws[:, 2].copy(), laws[:, 3].copy(), laws[:, 4].copy()
    counts = np.zeros(len(left))
    for i in range(len(left)):
        if not (term[i] > 0 and laws[i, 0] == np.floor(laws[i, 0])):
            counts[i], term[i] = -1.0, 0.0
    for k in range(4 * _LARGEST_SUMMED_MEAN):
        reciprocal, going = 1 / (k + 1), 0
        for i in range(len(left)):
            left[i] -= term[i]
            following = term[i] * (a[i] - b[i] * k) * reciprocal
            more = (left[i] >= 0) & (following > 0)
            term[i] = following if more else 0.0
            counts[i] += 1.0 if more else 0.0
            going += more
        if not going:
            break
    return counts


@kernel
def _draw(laws: np.ndarray, drawn: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> None:
    for row in rows:
        trials, chance = laws[row, 0], laws[row, 1]
        if not (chance < 1e15 and trials < 1e15):
            drawn[row] = np.nan
        elif chance <= 0 or trials == 0:
            drawn[row] = 0
        elif trials < 0:
            drawn[row] = rng.poisson(chance)
        else:
            drawn[row] = trials if chance >= 1 else float(rng.binomial(np.int64(trials), chance))


@kernel
def advance(
    steps: np.ndarray, x: np.ndarray, following: np.ndarray, fixed: np.ndarray, rng: np.random.Generator
) -> None:
    """Write the next state of each row of x. `fixed` starts with (theta, u)."""
    count, noises, jumps, size = len(x), steps[2], steps[3], steps[4]
    draws = np.zeros((count, noises + jumps))
    laws = np.empty((count, size * jumps))
    for row in range(count):
        for j in range(noises):
            draws[row, j] = rng.standard_normal()
    for j in range(jumps):
        run_scan(steps[0], (None, fixed, x, draws, laws), count)
        own, rows = laws[:, size * j : size * (j + 1)], np.arange(count)
        if size > 2:
            counts = _by_inversion(own, rng.random(count))
            draw_binomials(steps[5], own, counts, rng)
            for row in range(count):
                draws[row, noises + j] = counts[row]
            rows = np.flatnonzero(counts < 0)
        _draw(own, draws[:, noises + j], rows, rng)
    run_scan(steps[1], (None, fixed, x, draws, following), count)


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
