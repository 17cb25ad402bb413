"""A model whose state ends with its estimated parameters, on their unconstrained scale."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from bayessir.methods.shared.parameter_space import ParameterSpace
from kalman.batch import Batch
from kalman.model import Named, StateSpaceModel, named, per_model, steps_of


class _Exact(NamedTuple):
    jumps: int
    laws: Callable[..., Any]
    apply: Callable[..., Any]
    steps: int


def _unit_value(point: Any, real: bool, sharpness: float) -> Any:
    """The map g of `ParameterSpace`, on a symbol."""
    if real or not sharpness:
        return point if real else ca.exp(point)
    return ca.exp(ca.fmin(point, 0) - ca.log1p(ca.exp(-sharpness * ca.fabs(point))) / sharpness)


@per_model
def _joint(
    space: StateSpaceModel, maps: tuple[tuple[str, bool, float], ...], walking: bool
) -> StateSpaceModel:
    names, q = [name for name, _, _ in maps], space.noises
    steps = [f"step {i} {j}" for i in range(len(names)) for j in range(i + 1) if walking]

    def original(x: Named, theta: Named) -> tuple[Named, Named]:
        values = {name: theta[name] for name in space.parameters}
        for name, *shape in maps:
            unit = _unit_value(x[f"{name} point"], *shape)  # type: ignore[arg-type]
            values[name] = theta[f"{name} offset"] + theta[f"{name} scale"] * unit
        return named(space.states, x), Named(values)

    def moving(move: Callable[..., Sequence[Any]], with_points: bool = True) -> Callable[..., list[Any]]:
        def moved(x: Named, theta: Named, v: Any, *rest: Any) -> list[Any]:
            points = [
                x[f"{name} point"] + sum(theta[f"step {i} {j}"] * v[q + j] for j in range(i + 1) if walking)
                for i, name in enumerate(names)
            ]
            return [*move(*original(x, theta), v[:q], *rest), *points * with_points]

        return moved

    exact: Any = space.exact
    derived = space.derived or (lambda x, theta, u: {name: x[name] for name in space.states})
    return StateSpaceModel(
        states=[*space.states, *(f"{name} point" for name in names)],
        parameters=[
            *space.parameters,
            *(f"{k} {part}" for part in ("offset", "scale") for k in names),
            *steps,
        ],
        noises=q + len(names) * walking,
        inputs=space.inputs,
        transition=moving(space.transition),
        observation=lambda x, theta, u: space.observation(*original(x, theta), u),
        derived=lambda x, theta, u: derived(*original(x, theta), u),
        exact=exact and _Exact(exact.jumps, moving(exact.laws, False), moving(exact.apply), steps_of(exact)),
    )


def in_state(
    space: StateSpaceModel, parameters: ParameterSpace, batch: Batch, walking: bool = False
) -> tuple[StateSpaceModel, Batch]:
    """The model with its estimated parameters appended to the state, and the batch that goes with it.

    The priors' numbers are passed as further parameters, so the model is compiled only once. If `walking`,
    the appended states step daily by R v, and the caller must add the lower triangle of R to theta, row by
    row.
    """
    maps = tuple(zip(parameters.names, parameters.real.tolist(), parameters.sharpness.tolist(), strict=True))
    extra = np.tile(np.append(parameters.offset, parameters.scale), (len(batch.theta), 1))
    return _joint(space, maps, walking), batch.at(np.column_stack([batch.theta, extra]))
