"""A scenario's factors, as a number for each day."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bayessir.common.arguments import Time
from bayessir.common.days import day_number
from bayessir.methods.shared.starts import used_after_the_start
from bayessir.model.definition import Model
from bayessir.model.groups import Within
from bayessir.model.parts import group_of, in_group, without_group
from bayessir.model.streams import default_priors
from kalman.batch import as_floats
from kalman.errors import InputError, expect, unknown

# A number, one for each day, one for each date, or any of those for each group.
Factor: TypeAlias = ArrayLike | Mapping[Time, float] | Mapping[str, "Factor"]


def _by_day(name: str, factor: Any, days: np.ndarray, dated: bool) -> np.ndarray:
    """A number holds on all `days`. A series holds on its own, or from the first, and is 1 on the rest."""
    daily = np.ones(len(days))
    if hasattr(factor, "items"):
        given = {
            day_number(day, dated, f"the day of {name}'s factor"): value for day, value in factor.items()
        }
        if min(given, default=days[0]) < days[0]:
            raise InputError(
                f"The factor of {name} begins before the scenario's start. Move the start earlier."
            )
        values = as_floats(name, [given.get(day, 1) for day in days.tolist()])
    else:
        values = as_floats(name, factor)
    if values.ndim > 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"A factor of {name} is a number from 0 up, or one such for each day.")
    daily[: len(values) if values.ndim else None] = values[: len(days)] if values.ndim else values
    return daily


def daily_factors(model: Model, scales: Any, days: np.ndarray, dated: bool) -> dict[str, np.ndarray]:
    """The factor (day,) of each parameter. One that groups share is named like beta[young] for a group."""
    expect("a scenario", scales, Mapping, '{parameter: factor}, such as {"beta": 0.7}')
    factors: dict[str, np.ndarray] = {}
    for name, factor in scales.items():
        bare, group = without_group(name), group_of(name)
        if group and name not in model.parameters:
            name, factor = bare, {group: factor}
        if not (meant := model.parameters_called(name)):
            raise unknown("parameter", name, model.parameters)
        if not set(meant) <= set(used_after_the_start(model)):
            raise InputError(
                f"{name} acts on no day after the first, so no scenario can change it. Scale another."
            )
        if not (isinstance(factor, Mapping) and (group or set(factor) & set(model.groups))):
            factors |= dict.fromkeys(meant, _by_day(name, factor, days, dated))
            continue
        for group, own in factor.items():
            if group not in model.groups:
                raise unknown("group", group, model.groups)
            named = dict.fromkeys(in_group(without_group(parameter), group) for parameter in meant)
            factors |= dict.fromkeys(named, _by_day(name, own, days, dated))
    return factors


def _scaled(parameter: str, factor: str, names: Any) -> Any:
    return names[parameter] * names[factor]


def with_group_factors(model: Model, names: Iterable[str]) -> Model:
    """A copy with an input for each name such as beta[young], which multiplies beta in that group's flows."""
    if not (names := list(dict.fromkeys(names))):
        return model
    of_streams = {name for stream in model.streams for name in default_priors(stream)}
    for name in sorted(of_streams & set(map(without_group, names))):
        raise InputError(f"All groups' reports share {name}. Give it one factor.")
    flows = []
    for flow in model.flows:
        group = group_of(str(flow.source or flow.target))
        own = [name for name in names if name == in_group(without_group(name), group)]
        scaled = {without_group(name): functools.partial(_scaled, without_group(name), name) for name in own}
        flows.append(dataclasses.replace(flow, rate=Within(flow.rate, scaled), sd=Within(flow.sd, scaled)))
    return dataclasses.replace(model, flows=flows, inputs=[*model.inputs, *names])
