"""The iterated (Gauss-Newton) smoother: the most probable process noise, given the parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kalman.batch import Batch
from kalman.engine.algebra import triangle_size
from kalman.engine.scan import Scan
from kalman.guide import descent_pass, riccati_pass, rollout_pass, spread_pass
from kalman.model import StateSpaceModel, per_model
from kalman.newton import backtrack
from kalman.passes import certain_start, initial_state, smoothed_means

_HALVINGS = 12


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


def find_mode(model: StateSpaceModel, batch: Batch, tolerance: float = 1e-6, iterations: int = 60) -> Mode:
    """Minimise ½ Σ v² − log p(y | x) from the extended smoother's path, to within `tolerance`."""
    count = len(batch)
    batch = batch.at(np.broadcast_to(batch.theta, (count, len(model.parameters))))
    start = initial_state(model, batch.theta)[0]
    x = smoothed_means(model, batch, certain_start(start))
    v = np.zeros((*x.shape[:2], model.noises))
    cost = np.full(count, np.inf)
    gain = np.full(count, np.inf)
    active = np.arange(count)

    def descend(rows: np.ndarray) -> None:
        whole = batch.take(rows)
        guide = guide_at(model, whole, x[rows], v[rows])

        def improves(which: np.ndarray, fraction: float) -> np.ndarray:
            part, at = whole.take(which), rows[which]
            fixed = _with_column(part.theta, fraction)
            final, new_x, new_v = descent_pass(model)(
                _with_column(start[at], 0), fixed, guide[which], part.y, part.u
            )
            fall = cost[at] - final[:, -1]
            better = fall > -tolerance
            kept = at[better]
            x[kept], v[kept] = new_x[better], new_v[better]
            cost[kept], gain[kept] = final[better, -1], fall[better]
            return better

        gain[rows[backtrack(improves, len(rows), _HALVINGS)]] = 0

    with np.errstate(invalid="ignore"):
        for _ in range(iterations):
            descend(active)
            active = active[gain[active] > tolerance]
            if not active.size:
                break
    return Mode(x, v, np.isfinite(cost) & (gain < max(1e-2, tolerance)))


def roll_out(
    model: StateSpaceModel, batch: Batch, guide: np.ndarray, z: np.ndarray, delta: np.ndarray
) -> list[np.ndarray]:
    """States and process noise under the guide, for whitened noise z and parameter changes δ."""
    start = _with_column(initial_state(model, batch.theta)[0], 0)
    fixed = np.column_stack([batch.theta, delta])
    return rollout_pass(model, delta.shape[1])(start, fixed, z, guide, batch.y, batch.u)[1:]


def draw_states(model: StateSpaceModel, batch: Batch, rng: np.random.Generator) -> np.ndarray:
    """One trajectory for each row of parameters, from the Gauss-Newton approximation of p(x | theta, y)."""
    mode = find_mode(model, batch, tolerance=0.05)
    guide = guide_at(model, batch, mode.x, mode.v)
    return roll_out(model, batch, guide, rng.standard_normal(mode.v.shape), np.empty((len(batch.theta), 0)))[
        0
    ]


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
