"""Abrupt changes: when they may come, and how they enter a model.

A jump adds the variance jump_size² to a walk, on one day or spread over a week. A passing change unsettles a
stream's reporting for some days. The model is told of each through a daily input, and given those inputs it
is Gaussian again.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayessir.model.parts import JUMP
from bayessir.model.reporting import PASSING_CHANCE, PASSING_WIDTHS

if TYPE_CHECKING:
    from bayessir.model.definition import Model

WIDTHS = (1, 7)  # days, each as likely as the other


class Shape(NamedTuple):
    """One form of abrupt change: it adds `height` to the model's `input` on `width` days in a row.

    `often` is its daily chance over that of its kind. A `small` one is not looked for, and is not listed.
    """

    input: str
    width: int
    height: float
    often: float
    small: bool = False


JUMPS = tuple(Shape(JUMP, width, 1 / width, 1 / len(WIDTHS)) for width in WIDTHS)
_SMALL_JUMP = Shape(JUMP, 1, 1 / 16, 5, small=True)


def shapes_of(model: "Model") -> list[Shape]:
    """The abrupt changes that a model allows: a walk's jumps, and then each stream's passing changes."""
    unsteady = dict.fromkeys(stream.own("passing") for stream in model.streams if stream.unsteady)
    passing = [
        Shape(name, width, 1, 1 / len(PASSING_WIDTHS)) for name in unsteady for width in PASSING_WIDTHS
    ]
    walk = model.jumping
    return [*JUMPS, *[_SMALL_JUMP] * walk.small_jumps, *passing] if walk else passing


def daily_chances(model: "Model", theta: np.ndarray) -> np.ndarray:
    """The prior's chance (row of theta, shape) that a change of each shape starts on a given day."""
    jump = theta[:, model.state_space.index(["jump_chance"])] if model.jumping else np.zeros((len(theta), 1))
    shapes = shapes_of(model)
    return np.where([own.input == JUMP for own in shapes], jump, PASSING_CHANCE) * [
        own.often for own in shapes
    ]


def shares_of(starts: np.ndarray, shapes: Sequence[Shape]) -> dict[str, np.ndarray]:
    """Each input (..., day), from how many changes of each shape start on each day (..., shape, day)."""
    shares = {shape.input: np.zeros(starts[..., 0, :].shape) for shape in shapes}
    days = starts.shape[-1]
    for k, shape in enumerate(shapes):
        for later in range(min(shape.width, days)):
            shares[shape.input][..., later:] += shape.height * starts[..., k, : days - later]
    return shares


def with_changes(model: "Model", u: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The inputs u (1, day, input) with the changes of each row of `starts` (draw, shape, day)."""
    u = np.repeat(u, len(starts), axis=0)
    for name, shares in shares_of(starts, shapes_of(model)).items():
        u[..., list(model.state_space.inputs).index(name)] = shares
    return u


def with_random_jumps(
    model: "Model", u: np.ndarray, theta: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The inputs with changes from the prior for each row of `theta`, or `u` itself if the model has none."""
    if not shapes_of(model):
        return u
    chances = daily_chances(model, theta)[..., None]
    return with_changes(model, u, rng.random((*chances.shape[:2], u.shape[1])) < chances)
