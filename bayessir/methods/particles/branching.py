"""A branching process of whole people, filtered by particles, for counts that are small or have stopped.

    local infections(t) ~ NegativeBinomial(mean R(t) · pressure(t), size k · pressure(t))
    pressure(t) = Σ generation(s) · infections(t − s)
    reports(t) ~ NegativeBinomial(mean fraction · Σ delay(s) · infections(t − s))

Each case then infects a negative-binomial number of others, with dispersion k. Infections also come from
elsewhere, at a rate that the particles learn. Unlike a model on the log scale, this one can die out.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayessir.data.cases import Reports
from bayessir.model.delays import delay_chances
from bayessir.model.intervals import Interval
from bayessir.model.stages import generation_chances
from bayessir.model.timing import USUAL_DELAY, USUAL_GENERATION
from kalman.posterior.resampling import resampled

PARTICLES = 2400
_LONGEST_PAST, _SHORTEST_PAST = 182, 14  # days
# The filter starts after the last day with more cases than this, as far as it can.
_MANY = 25
# log R(t) wanders about a level of its own, and now and then jumps to a new one, drawn from this normal.
_LEVEL, _LEVEL_SD, _JUMP_CHANCE = np.log(0.9), 0.4, 0.003
# Its daily step, and its daily pull back to that level.
_DRIFT, _PULL = 0.02, 0.04
# Reported cases a day that come from elsewhere: a log-normal, from which it is drawn anew now and then.
_ARRIVALS, _ARRIVALS_SD, _ARRIVALS_DRIFT, _ARRIVALS_CHANGE = np.log(0.02), 2.2, 0.04, 0.004
# The negative binomial size of a day's report.
REPORT_SIZE = 10
_MOST_INFECTIONS = 1e9
SURE = 0.95


class Assumptions(NamedTuple):
    """What the branching process takes as known.

    generation, delay: the generation time, and the time from infection to report.
    fraction: the share of infections that are reported.
    dispersion: k, which is low where a few cases cause most infections.
    """

    generation: Interval = USUAL_GENERATION
    delay: Interval = USUAL_DELAY
    fraction: float = 0.3
    dispersion: float = 0.5


class Ending(NamedTuple):
    """The chance that no further case follows from local spread, and the first day on which that is over 95%
    if none comes. The day is None if it lies beyond all that was looked at."""

    chance: float
    day: int | None


def _span(interval: Interval) -> int:
    return int(interval.mean + 6 * interval.sd) + 2


class Branching:
    """A particle filter of the branching process, which has run up to the last day of the `reports`.

    `expected` has the expected reports (day, particle) from the day `first` on. No infection arrives from
    elsewhere after the day `closed`.
    """

    def __init__(
        self, reports: Reports, assumed: Assumptions, rng: np.random.Generator, closed: float = np.inf
    ) -> None:
        self.closed = closed
        self.assumed, self.rng, self.last = assumed, rng, int(reports.ends[-1])
        self.memory = max(_span(assumed.generation), _span(assumed.delay))
        self.kernels = np.array(
            [
                np.append(0, generation_chances(assumed.generation, self.memory)),
                assumed.fraction * delay_chances(assumed.delay, self.memory + 1),
            ]
        )[:, ::-1]
        rates = reports.values / reports.share / reports.spans
        starts, busy = reports.ends - reports.spans + 1, reports.ends[rates > _MANY]
        first = max(
            self.last - _LONGEST_PAST, min(busy.max(initial=starts[0] - 1) + 1, self.last - _SHORTEST_PAST)
        )
        used = np.flatnonzero(starts >= min(first, starts[-1]))
        self.first = int(starts[used[0]])
        around = (reports.ends >= self.first - 7) & (starts < self.first + 7)
        self._start(np.average(rates[around], weights=reports.spans[around]))
        self._filter(*(column[used] for column in vars(reports).values()))

    def _start(self, rate: float) -> None:
        """As if infections had long run at about the first reports' `rate`, with some growth or decline."""
        normal, fraction = self.rng.standard_normal, self.assumed.fraction
        self.level = self.log_r = _LEVEL + _LEVEL_SD * normal(PARTICLES)
        self.log_arrivals = _ARRIVALS + _ARRIVALS_SD * normal(PARTICLES)
        # A trickle may be all arrivals, however high it is.
        self.log_arrivals[::4] = np.log(rate + 0.02) + 0.7 * normal(PARTICLES // 4) - 0.5
        days = np.arange(-self.memory, 0)[:, None] + self.assumed.delay.mean
        course = (days * self.log_r / self.assumed.generation.mean).clip(max=2) + 0.5 * normal(PARTICLES)
        self.infections = (
            self.rng.poisson(np.minimum((rate + 0.02) / fraction * np.exp(course), _MOST_INFECTIONS)) * 1.0
        )
        self.expected = np.empty((0, PARTICLES))

    def _days(self, today: int, count: int) -> np.ndarray:
        """Move on from `today`, and give those days' expected reports (day, particle)."""
        rng, memory, k = self.rng, self.memory, self.assumed.dispersion
        infections = np.concatenate([self.infections, np.zeros((count, PARTICLES))])
        expected = np.empty((count, PARTICLES))
        pace = min(USUAL_GENERATION.mean / self.assumed.generation.mean, 1)
        for day in range(count):
            steps, chance = rng.standard_normal((2, PARTICLES)), rng.random((2, PARTICLES))
            jumping = chance[0] < _JUMP_CHANCE
            self.level = np.where(jumping, _LEVEL + _LEVEL_SD * steps[0], self.level)
            wandered = self.log_r + pace * _PULL * (self.level - self.log_r) + _DRIFT * steps[0]
            self.log_r = np.where(jumping, self.level, wandered)
            self.log_arrivals = np.where(
                chance[1] < _ARRIVALS_CHANGE,
                _ARRIVALS + _ARRIVALS_SD * steps[1],
                self.log_arrivals + _ARRIVALS_DRIFT * steps[1],
            )
            window = infections[day : day + memory + 1]
            mean = rng.standard_gamma(k * self.kernels[0] @ window) * np.exp(self.log_r) / k
            mean += (today + day < self.closed) * np.exp(self.log_arrivals) / self.assumed.fraction
            window[-1] = rng.poisson(np.minimum(mean, _MOST_INFECTIONS))
            expected[day] = self.kernels[1] @ window
        self.infections = infections[count:]
        return expected

    def _keep(self, log_weights: np.ndarray) -> None:
        kept = self.rng.permutation(resampled(log_weights, self.rng))
        for name in ("level", "log_r", "log_arrivals", "infections", "expected"):
            setattr(self, name, getattr(self, name)[..., kept])

    def _filter(self, ends: np.ndarray, spans: np.ndarray, values: np.ndarray, share: np.ndarray) -> None:
        log_weights, today, waiting = np.zeros(PARTICLES), self.first - 1, []
        for end, span, value, part in zip(ends, spans, values, share, strict=True):
            waiting.append(self._days(today, end - today))
            # The floor leaves room for a case from nowhere, so that some particle always survives.
            mean, today = part * waiting[-1][-span:].sum(axis=0) + 1e-4 * span, end
            size = REPORT_SIZE * np.sqrt(span)
            log_weights += value * np.log(mean) - (value + size) * np.log(size + mean)
            if (special.softmax(log_weights) ** 2).sum() * PARTICLES > 2 or end == self.last:
                self.expected = np.concatenate([self.expected, *waiting])
                self._keep(log_weights)
                log_weights, waiting = np.zeros(PARTICLES), []

    def course(self, days: int) -> np.ndarray:
        """Move on by `days`, and give the expected reports (particle, day) of all days from `first`."""
        return np.concatenate([self.expected, self._days(self.last, days)]).T


def ending(reports: Reports, assumed: Assumptions, rng: np.random.Generator) -> Ending:
    """Estimate whether the chains of infection under way at the last reported case have all died out.

    If Z(t) is the chance of no report by day t, that of none ever, given none by t, is Z(∞) / Z(t).
    """
    people = Branching(reports, assumed, rng, closed=reports.ends[reports.values > 0][-1])
    days = int(people.memory + 10 * assumed.generation.mean)
    silent = np.append(1, np.exp(-people.course(days)[:, -days:].cumsum(axis=1)).mean(axis=0))
    chances = silent[-1] / np.maximum(silent, 1e-300)
    # The last days pass by construction, and a chance that rests on a few particles is none.
    passed = np.flatnonzero(chances[: -int(3 * assumed.generation.mean)] >= SURE)
    known = passed.size and silent[-1] * PARTICLES > 10
    return Ending(float(chances[0]), people.last + int(passed[0]) if known else None)
