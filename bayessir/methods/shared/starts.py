"""Where an estimator starts: which parameters it can learn, their first values, and the first state."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from bayessir.methods.protocol import Problem
from bayessir.model.definition import Model
from bayessir.model.priors import parse
from kalman.batch import Batch, as_floats
from kalman.engine.graph import column
from kalman.errors import InputError
from kalman.gaussian import passes


def initial_prior(problem: Problem) -> dict[str, Any]:
    """Mean and covariance of x[0]: the options', or those that the parameters' priors imply."""
    model = problem.model
    moments = np.array(
        [model.priors[k].moments if k in model.priors else (v, 0) for k, v in model.parameters.items()]
    )
    mean, jacobian = passes.initial_state(model.state_space, moments[None, :, 0])
    root = jacobian[0] * moments[:, 1]
    return {
        "mean": as_floats("initial_mean", problem.options.get("initial_mean", mean[0])),
        "cov": as_floats("initial_cov", problem.options.get("initial_cov", root @ root.T)),
    }


def priors_used_by(model: Model, expressions: Sequence[Any]) -> list[str]:
    """The names of the estimated parameters on which any of these expressions depend."""
    used = ca.which_depends(column(expressions), model.state_space.trace.theta, 1, False)
    return [
        name for name, matters in zip(model.parameters, used, strict=True) if matters and name in model.priors
    ]


def _after_the_start(model: Model) -> list[Any]:
    t = model.state_space.trace
    return [t.following, *(value for family in t.families for value in family.arguments())]


def dynamic_priors(model: Model) -> list[str]:
    """The estimated parameters that matter after the first day."""
    return priors_used_by(model, _after_the_start(model))


def used_after_the_start(model: Model) -> list[str]:
    """All the parameters, fixed or estimated, that walk or that matter after the first day."""
    later, theta = column(_after_the_start(model)), model.state_space.trace.theta
    used = zip(model.parameters, ca.which_depends(later, theta, 1, False), strict=True)
    return [name for name, matters in used if matters] + [walk.parameter for walk in model.walks]


def noise_priors(model: Model) -> list[str]:
    """The estimated parameters that only the process noise uses."""
    t = model.state_space.trace
    noise_free = ca.substitute(t.following, t.v, ca.SX.zeros(t.v.shape))
    used = priors_used_by(
        model, [noise_free, t.initial, *(value for family in t.families for value in family.arguments())]
    )
    return [name for name in model.priors if name not in used]


def free_rates(model: Model, with_observation: bool = False, required: bool = True) -> list[str]:
    """The estimated parameters that shape the noise-free dynamics, or the expected observations too."""
    t = model.state_space.trace
    shaped = [ca.substitute(t.following, t.v, ca.SX.zeros(t.v.shape))]
    if with_observation:
        shaped += [family.predictor() for family in t.families]
    names = priors_used_by(model, shaped)
    if required and not names:
        raise InputError(
            "This method estimates rates, and the model has none with a prior. Give one a prior."
        )
    return names


def guessed(problem: Problem) -> Batch:
    """The batch at its starting guesses: the priors' means, or draws from the option `guesses`."""
    batch, model = problem.batch(), problem.model
    batch.theta[:, model.state_space.index(list(model.priors))] = [
        p.moments[0] for p in model.priors.values()
    ]
    if guesses := {k: parse(v, f"The guess for {k}") for k, v in problem.options.get("guesses", {}).items()}:
        chances = np.array([problem.rng(row, "guesses").random(len(guesses)) for row in range(len(problem))])
        for k, (index, guess) in enumerate(
            zip(model.state_space.index(list(guesses)), guesses.values(), strict=True)
        ):
            batch.theta[:, index] = guess if isinstance(guess, float) else guess.quantile(chances[:, k])
    return batch


def told_parameters(problem: Problem) -> Batch:
    """The batch with the true value of each free parameter in a study, and otherwise its prior's median."""
    batch, model = problem.batch(), problem.model
    if problem.truth is not None:
        names = [name for name in model.priors if name in problem.truth["parameter"].values]
        batch.theta[:, model.state_space.index(names)] = (
            problem.truth["parameters"].sel(parameter=names).values
        )
    return batch
