"""`particle`: the referee for the Gaussian filters, given the same parameters and the exact transition."""

import numpy as np

import kalman
from bayessir.common.seeds import whole_number
from bayessir.methods.protocol import Estimate, Problem, one_by_one
from bayessir.methods.shared.starts import told_parameters
from bayessir.simulation import draw_parameters, starting_state


@one_by_one
def particle(problem: Problem) -> Estimate:
    """Estimate the states by a bootstrap particle filter, with the parameters of `told_parameters`."""
    model = problem.model
    batch = told_parameters(problem)
    rng = problem.rng(0, "particles")
    count = whole_number("particles", problem.options.get("particles", 2000), 2, 10**6)
    # As for the Kalman filter, the initial state is known only through its prior.
    start = starting_state(model, draw_parameters(model, rng, count))
    found = kalman.particle_filter(
        model.state_space, batch.y[0], batch.theta[0], particles=start, inputs=batch.u[0], seed=rng
    )
    x = found.particles.transpose(1, 0, 2)
    return Estimate(
        np.array([found.status]),
        states=problem.states(x, batch.theta),
        gross=problem.gross(x, batch.theta),
        diagnostics={
            "log_likelihood": np.array([found.log_likelihood]),
            "least_particles": found.effective.min(keepdims=True),
        },
        extras={"effective_particles": (("replicate", "time"), found.effective[None])}
        if problem.with_paths
        else {},
    )
