"""The filter's marginal log-likelihood with its exact gradient."""

import numpy as np

from kalman.batch import Batch
from kalman.gaussian.passes import certain_start, fixed_start, forward_pass, initial_state
from kalman.model import StateSpaceModel


def log_likelihood(model: StateSpaceModel, batch: Batch) -> np.ndarray:
    """log p(y | theta), (replicate,), with x[0] = initial(theta)."""
    start = fixed_start(model, batch.theta)
    return forward_pass(model, ())(start, batch.theta, batch.y, batch.u)[0][:, -1]


def log_likelihood_and_gradient(model: StateSpaceModel, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """The same with its gradient (replicate, parameter), by reverse-mode differentiation of the filter."""
    forward = forward_pass(model, ("carry",))
    state, jacobian = initial_state(model, batch.theta)
    final, history = forward(certain_start(state), batch.theta, batch.y, batch.u)
    size = final.shape[1]
    seed = np.zeros((1, size + len(model.parameters)))
    seed[0, size - 1] = 1
    (total,) = forward.adjoint()(seed, batch.theta, history, batch.y, batch.u)
    with np.errstate(invalid="ignore", over="ignore"):
        return final[:, -1], total[:, size:] + (total[:, : state.shape[1], None] * jacobian).sum(axis=1)
