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


@per_model
def is_large(model: StateSpaceModel) -> bool:
    """Judged by a rough count of the filter step's multiplications, were they written out."""
    t, n, q, m = model.trace, len(model.states), model.noises, model.streams
    transition = ca.Function("transition", [column([t.x, t.v]), t.theta, t.u], [t.following], {"cse": True})
    most_arguments = np.diff(transition.jac_sparsity(0, 0).T.colind()).max()
    return bool(
        2 * n * n * (n + q + 2 * m) + transition.n_instructions() * most_arguments > LARGEST_WRITTEN_OUT
    )


def algebra_for(model: StateSpaceModel) -> Any:
    """The module with `product`, `weighted_square`, `orthogonalise`, `factorise` and `invert_unit_lower`."""
    return matrices if is_large(model) else algebra
