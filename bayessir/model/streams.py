"""What an observation stream adds to a model: parameters, states, inputs and its distribution."""

import math
from typing import Any

import casadi as ca

from bayessir.common.wording import option
from bayessir.model import delays, reporting
from bayessir.model.intervals import Interval
from bayessir.model.movement import soft_positive
from bayessir.model.parts import Stream, evaluate, in_group
from bayessir.model.priors import Prior, log_normal
from kalman import families
from kalman.censoring import Censored
from kalman.errors import InputError
from kalman.families import Family
from kalman.gross import WithGrossErrors
from kalman.model import Named

GROSS_CHANCE, _MOST_GROSS = 0.01, 0.5
# Sunday's effect is what makes the week's log effects sum to zero.
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday")


def default_priors(stream: Stream) -> dict[str, Prior | float]:
    """The default prior or value of each parameter that a stream brings into a model."""
    priors: dict[str, Prior | float] = {}
    if stream.family.spread:
        role, median, log_sd = stream.family.spread
        priors[role] = log_normal(median, log_sd)
    if stream.scaled:
        priors["scale"] = log_normal(1, 1.5)
    if stream.partial:
        priors["fraction"] = log_normal(0.2, 1)
    if stream.delayed:
        priors["delay"] = log_normal(5, 0.3)
    if stream.stay:
        priors |= {"stay": log_normal(10, 0.4), "turnover": log_normal(1, 0.5)}
    if stream.weekday:
        priors |= dict.fromkeys(WEEKDAYS, Prior("Normal", mu=0, sigma=0.3))
    if stream.outliers:
        priors["gross"] = GROSS_CHANCE
    priors |= reporting.default_priors(stream)
    return {stream.own(role): prior for role, prior in priors.items()}


def ranges(stream: Stream) -> dict[str, tuple[float, float]]:
    """The bounds of those of a stream's parameters that are not simply positive."""
    limits: dict[str, tuple[float, float]] = {"fraction": (0, 1), "gross": (0, _MOST_GROSS)} | dict.fromkeys(
        [*WEEKDAYS, *reporting.HOLIDAY_EFFECTS], (-math.inf, math.inf)
    )
    if stream.portions:
        limits["delay"] = (stream.lag, math.inf)
    return {stream.own(role): ends for role, ends in limits.items()}


def stages(stream: Stream) -> list[str]:
    """The names of the states that delay a stream's signal. An undelayed flow has one, to hold its count."""
    count = len(stream.portions or range(delays.STAGES)) if stream.delayed else int(stream.flow is not None)
    return [stream.own(f"stage{k}") for k in range(count)]


def states(stream: Stream, summed: bool) -> list[str]:
    """The names of all the states that a stream adds to a model. The last is what a report shows."""
    return stages(stream) + [stream.own("staying")] * stream.stay + [stream.own("sum")] * summed


def signal_state(stream: Stream) -> str:
    """The name of the state that holds one day's signal, before it is summed or scaled.

    For a level with no delay, that is the level itself.
    """
    return (stages(stream) or [str(stream.level)])[-1]


def _kept(stream: Stream, names: Named) -> Any:
    """The share that stays on each day, for a geometric stay with this mean."""
    return 1 / (1 + 1 / names[stream.own("stay")])


def _weekday_factor(stream: Stream, names: Named, weekday: Any) -> Any:
    if not stream.weekday:
        return 1
    effects = [names[stream.own(day)] for day in WEEKDAYS]
    effects.append(-sum(effects))
    return ca.exp(sum((weekday == (day - stream.lag) % 7) * effect for day, effect in enumerate(effects)))


def _passed_on(stream: Stream, names: Named) -> dict[str, Any]:
    """The share p of what it holds that each stage passes on, a geometric delay with mean (1 − p) / p."""
    if not stream.delayed:
        return dict.fromkeys(stages(stream), 1)
    mean = names[stream.own("delay")]
    if not stream.portions:
        return dict.fromkeys(stages(stream), 1 / (1 + mean / delays.STAGES))
    portions = zip(stages(stream), stream.portions, strict=True)
    return {stage: 1 / (1 + portion * (mean - stream.lag)) for stage, portion in portions}


def first_values(stream: Stream, names: Named, signal: Any, growth: Any, smooth: bool) -> dict[str, Any]:
    """The stream's states on the first day, as if the signal had long grown at this rate, or been steady."""
    rising = (growth + ca.sqrt(growth**2 + 1e-4)) / 2
    values = {}
    if stream.flow:
        # The first day's count is of the day before it, within which a `smooth` flow was still growing.
        signal = signal * (-ca.expm1(-rising) / rising if smooth else ca.exp(-rising))
    for stage, share in _passed_on(stream, names).items():
        signal = values[stage] = signal * share / (1 - (1 - share) * ca.exp(-rising))
    if stream.stay:
        kept = _kept(stream, names)
        values[stream.own("staying")] = signal * kept / (1 - kept * ca.exp(-rising))
    return values | {stream.own("sum"): signal}


def advance(stream: Stream, summed: bool, today: Named, signal: Any, v: Any) -> dict[str, Any]:
    """The stream's states for tomorrow, when the flow or level is `signal`. `v` is the noise of a stay."""
    following = {}
    for stage, share in _passed_on(stream, today).items():
        signal = following[stage] = (1 - share) * today[stage] + share * signal
    if stream.stay:
        # Who is in a bed today is mostly there tomorrow, so chance arrivals and departures persist. With
        # turnover = 1, their variance is that of Poisson flows.
        kept, staying = _kept(stream, today), today[stream.own("staying")]
        seen = today[stream.own("fraction")] if stream.partial else 1
        sd = today[stream.own("turnover")] * ca.sqrt(2 * (1 - kept) / (1 + seen * ca.fabs(staying)))
        following[stream.own("staying")] = kept * (staying + signal) * ca.exp(sd * v)
    if summed:
        # A sum is held without its latest day's weekday effect, which is only known on that day.
        earlier = (1 - today[stream.own("restart")]) * today[stream.own("sum")]
        if stream.weekday:
            tomorrow = (today.weekday + 1) * (today.weekday < 6)
            earlier *= _weekday_factor(stream, today, today.weekday) / _weekday_factor(
                stream, today, tomorrow
            )
        following[stream.own("sum")] = earlier + signal
    return following


def _widened(family: Family, doubt: Any) -> Family:
    """With `doubt` times the squared mean added to its variance."""
    if isinstance(family, families.Poisson):
        return families.NegativeBinomial(family.mean, 1 / (doubt + 1e-7))
    if isinstance(family, families.NegativeBinomial):
        return families.NegativeBinomial(family.mean, 1 / (1 / family.phi + doubt))
    if isinstance(family, families.LogNormal):
        return families.LogNormal(family.median, ca.sqrt(family.sd**2 + doubt))
    if isinstance(family, families.Normal):
        return families.Normal(family.mean, ca.sqrt(family.sd**2 + doubt * family.mean**2))
    raise InputError(f"A survey's positives cannot be nowcast. Leave out {option('reported')}.")


def variance(family: Family) -> Any:
    """The variance of a report with this distribution, given that it is no gross error."""
    family = family.unwrapped()
    mean, spread = family.expected(), family.arguments()[1]
    if isinstance(family, families.NegativeBinomial):
        return mean + mean**2 / spread
    if isinstance(family, families.LogNormal):
        return mean**2 * ca.expm1(spread**2)
    return spread**2 if isinstance(family, families.Normal) else mean


def distribution(
    stream: Stream, summed: bool, names: Named, signed: bool, incomplete: bool = False, censored: bool = False
) -> Family:
    """The distribution of a stream's report, given the model's states and parameters in `names`.

    `summed` says that the report sums several days, and `signed` that a filter's estimate of the signal can
    dip below zero. An `incomplete` report shows a known share of the count, and the doubt about that share
    adds to its noise. A `censored` one has a limit of detection.
    """
    held = states(stream, summed)
    mean = names[held[-1]] if held else evaluate(stream.level or 0.0, names)
    if signed and not stream.family.signed:
        mean = soft_positive(mean)
    for role, present in (("fraction", stream.partial), ("scale", stream.scaled)):
        if present:
            mean = mean * names[stream.own(role)]
    mean = mean * _weekday_factor(stream, names, names.weekday) * ca.exp(reporting.log_factor(stream, names))
    if incomplete:
        mean = mean * names[stream.own("share")]
    size = in_group("N", stream.group)
    family = stream.family.around(
        mean, lambda role: names[size if role == "population" else stream.own(role)]
    )
    if incomplete:
        family = _widened(family, names[stream.own("doubt")])
    if censored:
        family = Censored(family, names[stream.own("limit")])
    if stream.outliers:
        chance = names[stream.own("gross")] * (1 - names[stream.own("lasting")])
        return WithGrossErrors(family, ca.fmin(chance, _MOST_GROSS) if stream.unsteady else chance)
    return family


def delay_of(stream: Stream, values: Any) -> Interval:
    """The time from the stream's flow to its report, with the parameters at these `values`, by name."""
    stays = [1 / share - 1 for share in _passed_on(stream, values).values()]
    return Interval(stream.lag + sum(stays), math.sqrt(sum(stay * (stay + 1) for stay in stays)))
