"""What an observation stream adds to a model: parameters, states, inputs and its distribution."""

import math
from typing import Any

import casadi as ca

from bayessir.model.movement import soft_positive
from bayessir.model.parts import Stream, evaluate
from bayessir.priors import Prior, log_normal
from kalman import families
from kalman.model import Named

DELAY_STAGES = 3
# Sunday's effect is what makes the week's log effects sum to zero.
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday")


def default_priors(stream: Stream) -> dict[str, Prior]:
    priors = {}
    if stream.likelihood == "normal":
        priors["sd"] = log_normal(10, 1.5)
    if stream.likelihood == "negbin":
        priors["dispersion"] = log_normal(0.03, 1.5)
    if stream.partial:
        priors["fraction"] = log_normal(0.2, 1)
    if stream.delayed:
        priors["delay"] = log_normal(5, 0.3)
    if stream.weekday:
        priors |= dict.fromkeys(WEEKDAYS, Prior("Normal", mu=0, sigma=0.3))
    return {stream.own(role): prior for role, prior in priors.items()}


def ranges(stream: Stream) -> dict[str, tuple[float, float]]:
    return {stream.own("fraction"): (0, 1)} | {stream.own(day): (-math.inf, math.inf) for day in WEEKDAYS}


def stages(stream: Stream) -> list[str]:
    """States that hold the stream's signal as it is delayed. An undelayed flow needs one to remember it."""
    count = DELAY_STAGES if stream.delayed else int(stream.flow is not None)
    return [stream.own(f"stage{k}") for k in range(count)]


def _passed_on(stream: Stream, names: Named) -> Any:
    """Each stage passes on a share p of what it holds, a geometric delay with mean (1 − p) / p."""
    return 1 / (1 + names[stream.own("delay")] / DELAY_STAGES) if stream.delayed else 1


def first_values(stream: Stream, names: Named, signal: Any, growth: Any, smooth: bool) -> dict[str, Any]:
    """The stream's states on the first day, as if the signal had long grown at this rate, or been steady."""
    share = _passed_on(stream, names)
    rising = (growth + ca.sqrt(growth**2 + 1e-4)) / 2
    values = {}
    if stream.flow:
        # The first day's count is of the day before it, within which a `smooth` flow was still growing.
        signal = signal * (-ca.expm1(-rising) / rising if smooth else ca.exp(-rising))
    for stage in stages(stream):
        signal = values[stage] = signal * share / (1 - (1 - share) * ca.exp(-rising))
    return values | {stream.own("sum"): signal}


def advance(stream: Stream, summed: bool, today: Named, signal: Any) -> dict[str, Any]:
    """The stream's states for tomorrow, when the flow or level is `signal`."""
    share, following = _passed_on(stream, today), {}
    for stage in stages(stream):
        signal = following[stage] = (1 - share) * today[stage] + share * signal
    if summed:
        following[stream.own("sum")] = (1 - today[stream.own("restart")]) * today[stream.own("sum")] + signal
    return following


def distribution(stream: Stream, summed: bool, names: Named, signed: bool) -> families.Family:
    """`signed` says that a filter's estimate of the signal can dip below zero."""
    held = [*stages(stream), stream.own("sum")] if summed else stages(stream)
    mean = names[held[-1]] if held else evaluate(stream.level or 0.0, names)
    if signed and stream.likelihood != "normal":
        mean = soft_positive(mean)
    if stream.partial:
        mean = mean * names[stream.own("fraction")]
    if stream.weekday:
        effects = [names[stream.own(day)] for day in WEEKDAYS]
        effects.append(-sum(effects))
        mean = mean * ca.exp(sum((names.weekday == day) * effect for day, effect in enumerate(effects)))
    if stream.likelihood == "normal":
        return families.Normal(mean, names[stream.own("sd")])
    if stream.likelihood == "negbin":
        return families.NegativeBinomial(mean, 1 / names[stream.own("dispersion")])
    if stream.likelihood == "binomial":
        return families.Binomial(mean / names.N, names[stream.own("tested")])
    return families.Poisson(mean)
