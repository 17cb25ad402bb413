"""A model as plain data: a fingerprint for any, and a recipe that makes a built-in one again."""

import dataclasses
import hashlib
import json
import warnings
from collections.abc import Mapping
from typing import Any

from bayessir.common.wording import FitWarning
from bayessir.model import catalogue
from bayessir.model.definition import EULER_MULTINOMIAL, Model, without_idle_steps
from bayessir.model.equations import NOISE_LEVELS, Equations
from bayessir.model.forcing import Forcing
from bayessir.model.intervals import Interval
from bayessir.model.parts import Stream, without_group
from bayessir.model.priors import Prior
from bayessir.model.stages import Stages
from kalman.engine.graph import column, function
from kalman.errors import InputError
from kalman.model import Named


def parameter_texts(model: Model) -> dict[str, Any]:
    """The model's parameters as JSON can hold them: a number if fixed, or else the prior's text."""
    return {k: value.text() if isinstance(value, Prior) else value for k, value in model.parameters.items()}


def fingerprint(model: Model) -> str:
    """A hash that is equal for models with the same equations, noise, streams and priors."""
    t = model.state_space.trace
    arguments = [value for family in t.families for value in family.arguments()]
    equations = function([t.x, t.theta, t.v, t.u], [column([t.following, t.initial, *arguments])])
    streams = [(stream.name, stream.likelihood, stream.lag) for stream in model.streams]
    facts = [equations.serialize(), streams, [f.noise for f in model.flows], parameter_texts(model)]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:24]


def reported(model: Model) -> str:
    """A hash that is equal for models that report the same quantities over time."""
    t = model.state_space.trace
    quantities = function([t.x, t.theta, t.u], [column(t.derived.values())])
    return hashlib.sha256(json.dumps([list(t.derived), quantities.serialize()]).encode()).hexdigest()[:24]


def _ungrouped(stream: Stream) -> dict[str, Any]:
    if stream.group is None:
        return dataclasses.asdict(stream)
    level = without_group(stream.level) if isinstance(stream.level, str) else stream.level
    flow = stream.flow and tuple(without_group(str(end)) for end in stream.flow)
    return dataclasses.asdict(stream) | {"name": stream.kind, "level": level, "flow": flow, "group": None}


def recipe(model: Model) -> dict[str, Any] | None:
    """Plain data from which `from_recipe` makes a built-in model again.

    It is None for a model with parts of the user's own, since functions are never stored.
    """
    if model._options is None or any(callable(stream.level) for stream in model.streams):
        return None
    described = {
        "name": model.name,
        "options": {**model._options, "integrator": model.integrator, "steps": model.steps},
        "streams": [_ungrouped(s) for s in model.streams if s.group in (None, *model.groups[:1])],
        "parameters": parameter_texts(model),
    }
    try:
        rebuilt = (
            from_recipe(described)
            .summing(model._summed)
            .awaiting(model._incomplete)
            .importing(model._imported)
            .censoring(model._censored)
        )
        rebuilt = rebuilt.with_inputs_ahead() if model._inputs_ahead else rebuilt
    except InputError:  # it was given parameters that no built-in model has
        return None
    return described if fingerprint(rebuilt) == fingerprint(model) else None


def from_recipe(described: dict[str, Any]) -> Model:
    """Make the built-in model that `recipe` described."""
    # JSON has lists where a stream has tuples.
    streams = [
        Stream(**own | {name: tuple(value) for name, value in own.items() if isinstance(value, list)})
        for own in described["streams"]
    ]
    values, options = described["parameters"], dict(without_idle_steps(described["options"]))
    options |= {name: values[name] for name in NOISE_LEVELS if name in values}
    population = options.pop("population", values.get("N"))
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # given when it was first built
        model = catalogue.build(described["name"], population, observe=streams, **options).with_parameters(
            **values
        )
    # Parameters that a fit added come last, wherever building afresh would put them.
    return dataclasses.replace(model, parameters={**values, **model.parameters})


def infection_of(described: dict[str, Any], values: Mapping[str, Any]) -> tuple[Stages, Any]:
    """The stages of an infection in a recipe's model, and its R0, with the parameters at these values."""
    options, name = without_idle_steps(described["options"]), described["name"]
    generation = Interval(*options["generation_time"]) if "generation_time" in options else None
    told = catalogue.told_stages(name, generation, options["integrator"], options["steps"])
    step = catalogue.step_of(options["integrator"], options["steps"])
    equations = Equations(
        name, False, Forcing(), told=told, step=step * (options["integrator"] == EULER_MULTINOMIAL)
    )
    stages = equations.stages(Named(values))
    return dataclasses.replace(stages, step=step), equations.reproduction(Named(values))
