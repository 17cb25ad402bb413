"""What a user tells of a disease's timing: its generation time, and the delay of each kind of report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayessir.common.wording import option
from bayessir.model.diseases import disease_named
from bayessir.model.intervals import Interval, interval_of, is_interval
from bayessir.model.kinds import BEDS
from bayessir.model.priors import Prior, log_normal
from kalman.errors import InputError, unknown

# The model steps a day at a time, and nobody infects another on the day of their own infection.
SHORTEST_GENERATION = 1.1  # days
# What the built-in SIR model has where nothing is told: one stage of five days, and three of delay.
USUAL_GENERATION, USUAL_DELAY = Interval(5, 20**0.5), Interval(5, 3.65)
# Where nothing is told: the median share of infections that a stream shows, and the days until it does.
_USUAL_SHARES = {"incidence": 0.3, "hospital": 0.03, "icu": 0.003, "deaths": 0.007}
_USUAL_DELAYS = {"incidence": 5, "hospital": 10, "icu": 12, "deaths": 18}


def usual_delay(kind: str) -> int:
    """The default mean delay, in days, from infection to a report of this kind."""
    return _USUAL_DELAYS.get(BEDS.get(kind, kind), _USUAL_DELAYS["incidence"])


def usual_share(kind: str) -> float:
    """The default median share of infections that a stream of this kind reports."""
    return _USUAL_SHARES.get(BEDS.get(kind, kind), _USUAL_SHARES["incidence"])


def delay_beyond_cases(kind: str) -> int:
    """The days by which a kind's reports usually follow those of cases."""
    return usual_delay(kind) - usual_delay("incidence")


@dataclass(frozen=True)
class Timing:
    """The generation time and the reporting delays that the user gave, or that a named disease has.

    generation: the generation time, if there is one.
    delays: each delay whose mean and sd are both known, by kind of stream.
    means: each mean as a number or a prior, under "generation_time" or the kind of stream.
    """

    generation: Interval | None = None
    delays: Mapping[str, Interval] = field(default_factory=dict)
    means: Mapping[str, Any] = field(default_factory=dict)


def _delays_of(disease: str, kinds: Sequence[str]) -> dict[str, Any]:
    """A disease's delay from infection for each kind of stream, with cases dated by their onset.

    A kind that no paper times gets a prior around its usual wait.
    """
    known = disease_named(disease)
    incubation, later = Interval(*known.incubation[:2]), dict(known.after_onset)
    delays: dict[str, Any] = {}
    for kind in kinds:
        if figure := later.get(BEDS.get(kind, kind)):
            delays[kind] = incubation.then(Interval(*figure[:2]))
        elif wait := delay_beyond_cases(kind):
            delays[kind] = log_normal(incubation.mean + wait, 0.2)
        else:
            delays[kind] = incubation
    return delays


def timing_of(generation_time: Any, delay: Any, disease: str | None, kinds: Sequence[str]) -> Timing:
    """Read the arguments `generation_time`, `delay` and `disease` of `sir`.

    `kinds` are the model's streams that follow infections with a delay.
    """
    delays = {} if disease is None else _delays_of(disease, kinds)
    if generation_time is None and disease is not None:
        generation_time = disease_named(disease).serial_interval[:2]
    if delay is not None and not kinds:
        raise InputError(
            f"No stream here follows infections with a delay, as new cases do. Leave out {option('delay')}."
        )
    if isinstance(delay, Mapping):
        for kind in (kind for kind in delay if kind not in kinds):
            raise unknown("kind of stream with a delay", kind, kinds)
        delays |= delay
    elif delay is not None:
        delays = dict.fromkeys(kinds, delay)
    means: dict[str, Prior | float] = dict(delays)
    generation, intervals = None, {}
    if generation_time is not None:
        what = option("generation_time")
        generation, means["generation_time"] = interval_of(generation_time, what, SHORTEST_GENERATION)
    for kind in (kind for kind in delays if is_interval(delays[kind])):
        intervals[kind], means[kind] = interval_of(delays[kind], option("delay"))
    return Timing(generation, intervals, means)
