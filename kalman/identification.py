"""Which states the observations can tell apart."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kalman.batch import Parameters, batched, check_model, prepare
from kalman.model import StateSpaceModel
from kalman.outputs import Linearisation

_NULL = 1e-11
_INVOLVED = 0.2


@dataclass(frozen=True)
class Observability:
    """rank and condition are those of [H; HF; ...]. `confounded` names the states in the directions that it
    cannot see, and `weakest` those in the direction that it sees least."""

    observable: bool
    rank: int
    condition: float
    confounded: tuple[str, ...]
    weakest: tuple[str, ...]

    def __str__(self) -> str:
        if self.observable:
            return f"observable (condition {self.condition:.2g}); weakest in {', '.join(self.weakest)}"
        return f"unobservable (rank {self.rank}): the data cannot tell apart {', '.join(self.confounded)}"


def observability(
    model: StateSpaceModel, parameters: Parameters = None, *, state: ArrayLike | None = None
) -> Observability:
    """The rank test on the model linearised at `state`, (state,), by default all ones. Inputs are 0."""
    check_model(model)
    n = len(model.states)
    batch = prepare(model, np.zeros((1, model.streams)), parameters, np.zeros((1, len(model.inputs))))
    x = batched("state", np.ones(n) if state is None else state, (n,))
    local = Linearisation(model, x[:1, None], batch.theta[:1], batch.u)
    F, H = local.F[0, 0], local.H[0, 0]
    _, sizes, directions = np.linalg.svd(np.concatenate([H @ np.linalg.matrix_power(F, k) for k in range(n)]))
    rank = int((sizes > _NULL * sizes[0]).sum())

    def involved(vectors: np.ndarray, least: float) -> tuple[str, ...]:
        return tuple(
            name
            for name, weight in zip(model.states, np.linalg.norm(vectors, axis=0), strict=True)
            if weight > least
        )

    condition = float(sizes[0] / sizes[-1]) if rank == n else np.inf
    return Observability(
        rank == n, rank, condition, involved(directions[rank:], 1e-6), involved(directions[-1:], _INVOLVED)
    )
