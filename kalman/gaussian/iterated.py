"""The iterated (Gauss-Newton) smoother: the most probable process noise, given the parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kalman.batch import Batch, take
from kalman.engine.algebra import triangle_size
from kalman.engine.scan import Scan
from kalman.gaussian.guide import descent_pass, riccati_pass, rollout_pass, spread_pass
from kalman.gaussian.passes import fixed_start, initial_state, smoothed_means
from kalman.model import StateSpaceModel, per_model
from kalman.posterior.newton import backtrack

_HALVINGS = 12
# In log density. A draw itself lies about half its number of noises below the mode.
_DRAW_TOLERANCE = 0.05
# A guide holds its own Gauss-Newton step, so one that gains this little leaves an error of second order.
_GUIDE_TOLERANCE = 2.0
_STEPS_FROM_NEAR = 6
# Draws are made in blocks whose guides hold about this many numbers.
_GUIDE_NUMBERS = 2_000_000


class Mode(NamedTuple):
    x: np.ndarray  # (replicate, time, state)
    v: np.ndarray  # (replicate, time, noise)
    converged: np.ndarray


def guide_at(
    model: StateSpaceModel, batch: Batch, x: np.ndarray, v: np.ndarray, columns: Sequence[int] = ()
) -> np.ndarray:
    """Guide rows (replicate, time, size) around a trajectory."""
    scan = riccati_pass(model, (*columns,))
    x_next = np.concatenate([x[:, 1:], x[:, -1:]], axis=1)
    return scan(np.zeros((1, scan.input_sizes[0])), batch.theta, x, v, x_next, batch.y, batch.u)[1]


def _with_column(array: np.ndarray, value: float) -> np.ndarray:
    return np.column_stack([array, np.full(len(array), value)])


def _descend(
    model: StateSpaceModel, batch: Batch, x: np.ndarray, v: np.ndarray, tolerance: float, iterations: int
) -> tuple[Mode, np.ndarray]:
    """Gauss-Newton steps from (x, v), which are overwritten. Also gives each series' last guide."""
    count = len(x)
    start = _with_column(initial_state(model, batch.theta)[0], 0)
    cost = np.full(count, np.inf)
    gain = np.full(count, np.inf)

    def step(rows: np.ndarray) -> np.ndarray:
        whole = batch.take(rows)
        guide = guide_at(model, whole, x[rows], v[rows])

        def improves(which: np.ndarray, fraction: float) -> np.ndarray:
            part, at = whole.take(which), rows[which]
            fixed, laws = _with_column(part.theta, fraction), guide if len(at) == len(rows) else guide[which]
            final, new_x, new_v = descent_pass(model)(start[at], fixed, laws, part.y, part.u)
            fall = cost[at] - final[:, -1]
            better = fall > -tolerance
            kept = at[better]
            x[kept], v[kept] = new_x[better], new_v[better]
            cost[kept], gain[kept] = final[better, -1], fall[better]
            return better

        gain[rows[backtrack(improves, len(rows), _HALVINGS)]] = 0
        return guide

    with np.errstate(invalid="ignore"):
        guides = step(np.arange(count))
        for _ in range(iterations - 1):
            active = np.flatnonzero(gain > tolerance)
            if len(active) == count:
                guides = step(active)
            elif active.size:
                guides[active] = step(active)
            else:
                break
    return Mode(x, v, np.isfinite(cost) & (gain < max(1e-2, tolerance))), guides


def find_mode(model: StateSpaceModel, batch: Batch, tolerance: float = 1e-6, iterations: int = 60) -> Mode:
    """Minimise ½ Σ v² − log p(y | x) from the extended smoother's path, to within `tolerance`."""
    batch = batch.at(np.broadcast_to(batch.theta, (len(batch), len(model.parameters))))
    x = smoothed_means(model, batch, fixed_start(model, batch.theta))
    return _descend(model, batch, x, np.zeros((*x.shape[:2], model.noises)), tolerance, iterations)[0]


def roll_out(
    model: StateSpaceModel, batch: Batch, guide: np.ndarray, z: np.ndarray, delta: np.ndarray
) -> list[np.ndarray]:
    """States and process noise under the guide, for whitened noise z and parameter changes δ."""
    start = _with_column(initial_state(model, batch.theta)[0], 0)
    fixed = np.column_stack([batch.theta, delta])
    return rollout_pass(model, delta.shape[1])(start, fixed, z, guide, batch.y, batch.u)[1:]


def _guides_from(model: StateSpaceModel, batch: Batch, x: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The guide at each row's mode, from a start that should be near it. If it is not, from the smoother."""
    mode, guides = _descend(model, batch, x, v, _GUIDE_TOLERANCE, _STEPS_FROM_NEAR)
    if (far := np.flatnonzero(~mode.converged)).size:
        again = find_mode(model, batch.take(far), _DRAW_TOLERANCE)
        guides[far] = guide_at(model, batch.take(far), again.x, again.v)
    return guides


def draw_states(
    model: StateSpaceModel, batch: Batch, rng: np.random.Generator, inputs: np.ndarray | None = None
) -> np.ndarray:
    """A trajectory of one series for each row of parameters, from the Gauss-Newton p(x | theta, y).

    The guide at a middling row says where each other row's mode should be. `inputs` (row, time, input) are
    each row's own, where they differ a little from the batch's.
    """
    theta, count, times = batch.theta, len(batch), batch.y.shape[1]
    z = rng.standard_normal((count, times, model.noises))
    columns = np.flatnonzero(np.ptp(theta, axis=0) > 0).tolist()
    values = theta[:, columns]
    middle = np.abs(values.argsort(axis=0).argsort(axis=0) - count / 2).sum(axis=1).argmin(keepdims=True)
    centre = find_mode(model, batch.take(middle), _DRAW_TOLERANCE)
    common = guide_at(model, batch.take(middle), centre.x, centre.v, columns)
    with np.errstate(all="ignore"):  # positive parameters act by their ratios
        ratios = values[middle] * np.log(values / values[middle])
    delta = np.where((values > 0).all(axis=0), ratios, values - values[middle])
    block = 16 * max(1, _GUIDE_NUMBERS // (16 * common.size))
    x = np.empty((count, times, len(model.states)))
    for first in range(0, count, block):
        rows = np.arange(first, min(first + block, count))
        part = batch.take(rows)
        near = roll_out(model, part, common, 0 * z[:1], delta[rows])
        part = part if inputs is None else Batch(part.y, part.theta, inputs[rows])
        guides = _guides_from(model, part, *near)
        x[rows] = roll_out(model, part, guides, z[rows], delta[rows, :0])[0]
    return x


def guided_log_weights(
    model: StateSpaceModel, batch: Batch, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(row of parameters, count), for particles that follow the guide. A weight's mean is p(y | theta)."""
    mode = find_mode(model, batch, _DRAW_TOLERANCE)
    guides, start = (
        guide_at(model, batch, mode.x, mode.v),
        _with_column(initial_state(model, batch.theta)[0], 0),
    )
    z, scan = rng.standard_normal((len(guides), count, *mode.v.shape[1:])), rollout_pass(model, 0)
    totals = [
        scan(start[[k]], batch.theta[[k]], z[k], guides[[k]], batch.y, take(batch.u, np.array([k])))[0][:, -1]
        for k in range(len(z))
    ]
    return np.nan_to_num(np.array(totals) + (z**2).sum(axis=(2, 3)) / 2, nan=-np.inf)


def derived_moments(
    model: StateSpaceModel, batch: Batch, mode: Mode, columns: Sequence[int], root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derived quantities at the mode, and their covariance with the parameters' uncertainty included.

    The parameters at `columns` have covariance root rootᵀ, with root (replicate, column, column).
    """
    count, n = len(root), len(model.states)
    sensitivity = initial_state(model, batch.theta)[1][:, :, columns] @ root
    start = np.column_stack([np.zeros((count, triangle_size(n))), sensitivity.reshape(count, -1)])
    fixed = np.column_stack([batch.theta, root.reshape(count, -1)])
    guide = guide_at(model, batch, mode.x, mode.v, columns)
    _, mean, cov = spread_pass(model, (*columns,))(start, fixed, guide, batch.u)
    return mean, cov.reshape(*mean.shape, -1)


@per_model
def _open_loop(model: StateSpaceModel) -> Scan:
    t = model.trace
    return Scan(t.x, t.theta, [t.v, t.u], t.following, [t.x])


def follow_noise(model: StateSpaceModel, batch: Batch, v: np.ndarray) -> np.ndarray:
    """The states that the process noise v (replicate, time, noise) leads to."""
    return _open_loop(model)(initial_state(model, batch.theta)[0], batch.theta, v, batch.u)[1]


def run_on(
    model: StateSpaceModel, x: np.ndarray, theta: np.ndarray, v: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """The states x (replicate, state), and then those after each row of v."""
    last, earlier = _open_loop(model)(x, theta, v, u)
    return np.concatenate([earlier, last[:, None]], axis=1)
