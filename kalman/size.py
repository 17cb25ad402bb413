"""Whether a model's matrix algebra is written out, or runs in loops. The answers are the same to rounding."""

from typing import Any

import casadi as ca
import numpy as np

from kalman.engine import algebra
from kalman.engine.graph import column
from kalman.engine.loops import matrices
from kalman.model import StateSpaceModel, per_model

# Written out, a step has a series in each lane, and a batch of this size runs about twice as fast as in
# loops. But it takes several times as long to compile, and beyond this size that outweighs the gain.
LARGEST_WRITTEN_OUT = 12_000
# A large model's Jacobian is still written out, and stays sparse, if that takes about this much an element.
_CHEAP_JACOBIAN = 20


@per_model
def _jacobian_cost(model: StateSpaceModel) -> int:
    """The transition's operations, times the most states and noises that one state depends on."""
    t = model.trace
    transition = ca.Function("transition", [column([t.x, t.v]), t.theta, t.u], [t.following], {"cse": True})
    return int(transition.n_instructions() * np.diff(transition.jac_sparsity(0, 0).T.colind()).max())


def is_large(model: StateSpaceModel) -> bool:
    """Judged by a rough count of the filter step's multiplications, were they written out."""
    n, q, m = len(model.states), model.noises, model.streams
    return 2 * n * n * (n + q + m) + _jacobian_cost(model) > LARGEST_WRITTEN_OUT


def has_dear_jacobian(model: StateSpaceModel) -> bool:
    return is_large(model) and _jacobian_cost(model) > _CHEAP_JACOBIAN * len(model.states) ** 2


def algebra_for(model: StateSpaceModel) -> Any:
    """The module whose products and factorisations suit the model."""
    return matrices if is_large(model) else algebra
