"""Exact binomial draws for many particles at once: by Hörmann's transformed rejection (BTRS).

Every particle has its own trials and chance, so the set-up that NumPy's sampler would repeat for each is most
of the cost. Here an attempt is one compiled step, in lanes: (trials, a chance up to ½, two uniforms) -> a
draw, or −1 if it is rejected. Simulations keep NumPy's sampler, and so their seeds.
"""

import functools
import math

import casadi as ca
import numpy as np

from kalman.engine.graph import Expr, symbol
from kalman.engine.numba_bridge import kernel, run_scan
from kalman.engine.scan import Scan, pointwise

# The method's envelope holds from this mean on.
_LEAST_MEAN = 10
_BLOCK = 512
_ROUNDER = 2.0**52


def _stirling_error(z: Expr, inverse: Expr, exact_below: int = 0) -> Expr:
    """log Γ(z) − [(z − ½) log z − z + ½ log 2π]. The series is good to 1e-13 from 9 on."""
    w = inverse**2
    error = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * (1 / 1188))))) * inverse
    for k in range(1, exact_below):
        exact = math.lgamma(k) - (k - 0.5) * math.log(k) + k - 0.5 * math.log(2 * math.pi)
        error = ca.if_else(z == k, exact, error)
    return error


def _floor(x: Expr) -> Expr:
    """For x ≥ 0. The sum rounds to a whole number; fmax keeps it from being simplified away."""
    nearest = ca.fmax(x + _ROUNDER, 0) - _ROUNDER
    return nearest - (nearest > x)


@functools.cache
def rejection() -> Scan:
    row = symbol(4)
    n, p, u, v = row[0], row[1], row[2] - 0.5, row[3]
    sd, inside = ca.sqrt(n * p * (1 - p)), 0.5 - ca.fabs(u)
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    point = (2 * a / inside + b) * u + n * p + 0.5
    k, mode = _floor(point), _floor((n + 1) * p)
    height = v * (2.83 * b + 5.1) * sd * inside**2 / (b * (a + b * inside**2))
    # The arguments of the four gamma functions. One division gives all their inverses.
    k1, rest1, mode1, others1 = k + 1, n - k + 1, mode + 1, n - mode + 1
    whole = 1 / (k1 * rest1 * (mode1 * others1))
    by_draw, by_mode = whole * (mode1 * others1), whole * (k1 * rest1)
    # log P(k) − log P(mode), arranged so that no two large terms cancel.
    ratio = (
        (k - mode) * ca.log(p / (1 - p) * rest1 * (by_draw * rest1))
        - (mode + 0.5) * ca.log1p((k - mode) * (by_mode * others1))
        + (n - mode + 0.5) * ca.log1p((k - mode) * (by_draw * k1))
        + (_stirling_error(mode1, by_mode * others1) + _stirling_error(others1, by_mode * mode1))
        - (_stirling_error(k1, by_draw * rest1, 9) + _stirling_error(rest1, by_draw * k1, 9))
    )
    kept = ca.logic_and(ca.logic_and(point >= 0, k <= n), ca.log(height) <= ratio)
    return pointwise(symbol(0), [row], [ca.if_else(kept, k, -1)])


@kernel
def draw_binomials(scan: int, laws: np.ndarray, drawn: np.ndarray, rng: np.random.Generator) -> None:
    """Fill `drawn` where it is −1 and the law, (trials, chance, ...), suits. `scan` is `rejection`'s."""
    block = min(_BLOCK, len(drawn))
    rows, found, owners = np.empty((block, 4)), np.empty(block), np.empty(block, np.uint64)
    waiting = particle = 0
    while waiting or particle < len(drawn):
        while waiting < block and particle < len(drawn):
            trials, chance = np.floor(laws[particle, 0]), min(laws[particle, 1], 1 - laws[particle, 1])
            rows[waiting, 0], rows[waiting, 1], owners[waiting] = trials, chance, particle
            waiting += (drawn[particle] == -1) & (0 < trials < 1e15) & (trials * chance >= _LEAST_MEAN)
            particle += 1
        for k in range(waiting):
            rows[k, 2], rows[k, 3] = rng.random(), rng.random()
        run_scan(scan, (None, None, rows, found), waiting)
        tried, waiting = waiting, 0
        for k in range(tried):
            owner = owners[k]
            drawn[owner] = rows[k, 0] - found[k] if laws[owner, 1] > 0.5 else found[k]
            rows[waiting, 0], rows[waiting, 1], owners[waiting] = rows[k, 0], rows[k, 1], owner
            waiting += found[k] < 0
