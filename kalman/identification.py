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
    """The result of `observability`.

    observable: whether the observations determine every state.
    rank, condition: the rank and the condition number of the matrix [H; HF; HF²; ...].
    confounded: the states that take part in the directions that the observations cannot see.
    weakest: the states that take part in the direction that they see least.
    """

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
    """Test whether the observations determine the states, by the rank of [H; HF; HF²; ...].

    Parameters
    ----------
    model, parameters
        As for `filter`.
    state
        (state,), the point at which the Jacobians F and H are taken, by default all ones. Inputs are 0.

    Returns
    -------
    Observability
        An `Observability`: `observable`, the matrix's `rank` and `condition`, and the names of the states
        that are `confounded` and of those that are seen `weakest`. Printing it gives a one-line verdict.
    """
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
