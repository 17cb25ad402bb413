"""Each location's forecast, from the fits. A part of the locations is one task, which can run anywhere."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from bayessir.common.days import WEEK
from bayessir.common.seeds import generator
from bayessir.forecasting import counts, dynamics, evidence, trajectories
from bayessir.forecasting.choices import Choices
from bayessir.forecasting.preparation import Place
from bayessir.forecasting.signal import Shift
from bayessir.forecasting.trajectories import Smoothed
from bayessir.forecasting.two_fits import DRAWS, WHOLE_YEAR, Common, Local, Setup
from bayessir.forecasting.varying_fit import VaryingFit, varying_fit
from bayessir.methods.particles.branching import REPORT_SIZE, Branching
from bayessir.model.parts import Stream
from bayessir.review.doubts import Doubt
from bayessir.review.reviewing import Review
from kalman.families import NegativeBinomial

MOST_SAMPLES = 1000  # up to 1% of the DRAWS may be dropped as unsound
# Whole people give half of a location's forecast if no three weeks held many cases.
_WAVE_DAYS, _MANY_CASES = 21, 150
_NO_FIT = Doubt("The model of `fit` could not be fitted, so R(t) is worked out from the reports' growth.")
# The median of R(t), its sd, its 95% interval and the chance that it is above 1.
REPRODUCTION = ("R_t", "R_t_sd", "R_t_lower", "R_t_upper", "growing")


@dataclass(frozen=True)
class Wanted:
    """What to forecast in one location.

    due: the day of the last report, and then those of the reports to forecast.
    week_end: any day that ends a week, if weekly totals are wanted.
    population: the cap on the counts.
    series: the location's data as they were read, if `fit`'s model is to give R(t).
    shift: what a signal changes.
    """

    place: Place
    due: np.ndarray
    week_end: int | None
    population: float
    series: xr.Dataset | None = None
    shift: Shift | None = None


@dataclass(frozen=True)
class Outlook:
    """One location's forecast.

    quantiles, samples, mean: (level, day), (sample, day) and (day,), for the reports on the `days`.
    reproduction: (5, day), R(t) up to the origin, as `REPRODUCTION` names its rows. It is NaN where unknown.
    theta: (draw, parameter), which is NaN for a forecast by whole people.
    review: what the user should be told of the data.
    last_week: (level,), the quantiles of the last seven days' total, if new counts are forecast by the day.
    signal_factor: (day,), what a signal multiplied the median by.
    """

    days: np.ndarray
    quantiles: np.ndarray
    samples: np.ndarray
    mean: np.ndarray
    reproduction: np.ndarray
    theta: np.ndarray
    review: Review = dataclasses.field(default_factory=Review)
    last_week: np.ndarray | None = None
    signal_factor: np.ndarray | None = None


def is_sparse(place: Place, stream: Stream, generation: float) -> bool:
    """Whether so few cases came of late that only whole people can describe them.

    A long record with a large wave in it shows how the disease comes back, which whole people would ignore.
    Such a location stays with the filter for as long as it has any case.
    """
    if not (stream.new and stream.family.counts):
        return False
    cases = place.cases
    recurrent = np.ptp(cases.ends) >= WHOLE_YEAR and cases.most(_WAVE_DAYS) >= _MANY_CASES
    return not cases.recent(_WAVE_DAYS) if recurrent else bool(cases.few(generation)[-1])


def is_small(place: Place, stream: Stream) -> bool:
    """Whether the cases were never many, and the user told nothing that whole people would ignore."""
    plain = stream.new and stream.family.counts and place.imported is None and not place.covariates
    return plain and place.cases.most(_WAVE_DAYS) < _MANY_CASES


def _reports(
    wanted: Wanted, course: counts.Course, rng: np.random.Generator, fit: VaryingFit | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The days that are forecast, and draws (draw, day) of their reports. A `fit` gives those ahead."""
    place = wanted.place
    week_end = place.last if wanted.week_end is None else wanted.week_end
    if fit:
        ahead = fit.reports[np.arange(len(course.expected)) % len(fit.reports)][:, wanted.due[1:] - fit.first]
    else:
        ahead = counts.future_reports(course, place, wanted.due[1:], np.diff(wanted.due), week_end, rng)
    days = np.append(place.unsettled, wanted.due[1:])
    draws = np.hstack([counts.unsettled_reports(course, place, rng), ahead])
    if wanted.week_end is not None and place.daily:
        days, draws = counts.by_week(course, place, days, draws, week_end, rng)
    return days, np.minimum(draws, wanted.population)


def _between(draws: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each draw (draw, day) moved halfway, on the log scale, to the other draw of its rank on that day."""
    ranks = draws.argsort(axis=0).argsort(axis=0) * len(others) // len(draws)
    return np.rint(
        np.sqrt((1 + draws) * (1 + np.take_along_axis(np.sort(others, axis=0), ranks, axis=0))) - 1
    )


def _of_normal(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return np.array(
        [mean, sd, np.maximum(mean - 1.96 * sd, 0), mean + 1.96 * sd, special.ndtr((mean - 1) / sd)]
    )


def _of_fit(fit: VaryingFit, days: np.ndarray) -> np.ndarray:
    draws = fit.reproduction[:, (days - fit.first).clip(0)]
    median, lower, upper = np.quantile(draws, [0.5, 0.025, 0.975], axis=0)
    summary = [median, draws.std(axis=0), lower, upper, (draws > 1).mean(axis=0)]
    return np.where(days < fit.first, np.nan, summary)


def _moments(past: Smoothed) -> tuple[np.ndarray, np.ndarray]:
    return past.reproduction.mean(axis=0), past.reproduction.var(axis=0) + past.reproduction_variance.mean(
        axis=0
    )


@dataclass(frozen=True)
class Task:
    """The forecasts of some locations from the finished fits, as a callable that any process can run."""

    setup: Setup
    common: Common | None
    local: Local | None
    wanted: Sequence[Wanted]
    choices: Choices

    def _drawn(
        self,
        wanted: Wanted,
        courses: Sequence[counts.Course],
        fit: VaryingFit | None,
        rng: np.random.Generator,
    ) -> Outlook:
        """The forecast to which each course gives an equal share, with nothing yet said of R(t).

        On daily counts a `fit` forecasts better, above all in the first week, so it is met halfway.
        """
        (days, *_), parts = zip(*(_reports(wanted, course, rng) for course in courses), strict=True)
        count = min(map(len, parts))
        draws = np.stack([part[:count] for part in parts], axis=1).reshape(-1, len(days))
        totalled = draws[:, -WEEK:].sum(axis=1, keepdims=True)
        if fit and fit.forecasts(wanted.place, wanted.due[1:]):
            others = _reports(wanted, courses[0], rng, fit)[1]
            draws, totalled = (
                _between(draws, others),
                _between(totalled, others[:, -WEEK:].sum(axis=1, keepdims=True)),
            )
        quantiles, last_week = (
            np.quantile(own, self.choices.levels, axis=0, method="inverted_cdf")
            for own in (draws, totalled[:, 0])
        )
        by_day = courses[0].new and len(days) >= WEEK and days[-1] - days[-WEEK] == WEEK - 1
        unknown = (
            np.full((len(REPRODUCTION), self.setup.kept), np.nan),
            np.full((1, len(self.setup.model.parameters)), np.nan),
        )
        return Outlook(
            days,
            quantiles,
            draws[: self.choices.samples],
            draws.mean(axis=0),
            *unknown,
            last_week=last_week if by_day else None,
        )

    def _course_of_people(self, wanted: Wanted, rng: np.random.Generator) -> counts.Course:
        people = Branching(wanted.place.cases, self.setup.disease.assumed, rng)
        expected = people.course(int(wanted.due[-1]) - people.last)
        spread, never = np.full(len(expected), 1 / (REPORT_SIZE * WEEK**0.5)), np.zeros(len(expected))
        sound = np.zeros(expected.shape[1])
        return counts.Course(
            people.first, expected, spread, never, sound, NegativeBinomial, new=True, local=False
        )

    def _by_whole_people(self, wanted: Wanted, rng: np.random.Generator) -> Outlook:
        outlook = self._drawn(wanted, [self._course_of_people(wanted, rng)], None, rng)
        return dataclasses.replace(outlook, review=evidence.reviewed(wanted.place, self.setup, rng))

    def _by_filter(
        self,
        wanted: Wanted,
        past: Smoothed,
        rows: np.ndarray,
        future: np.ndarray,
        without_last: float,
        rng: np.random.Generator,
    ) -> Outlook | None:
        setup, place, model, stream = self.setup, wanted.place, self.setup.model, self.setup.model.streams[0]
        expected = trajectories.expected_by_day(model, past, rows, future)
        if (sound := np.isfinite(expected).all(axis=1)).mean() < 0.99:
            return None
        theta, name = (
            dict(zip(model.parameters, past.theta[rows[sound]].T, strict=True)),
            dynamics.spread_name(model),
        )
        first, doubted = setup.origin - setup.kept + 1, past.gross.mean(axis=0)
        spread = theta[name] if name else np.zeros(sound.sum())
        course = counts.Course(
            first, expected[sound], spread, theta[stream.own("gross")], doubted, stream.family, stream.new
        )
        others = [self._course_of_people(wanted, rng)] if is_small(place, stream) else []
        fit = None
        if wanted.series is not None:
            fit = varying_fit(wanted.series, setup.kind, wanted.population, self.choices, wanted.due[-1])
        told = course
        if shift := wanted.shift:
            told = dataclasses.replace(
                course, expected=shift.applied(course.expected, first + np.arange(expected.shape[1]))
            )
        outlook = self._drawn(wanted, [told, *others], None if shift else fit, rng)
        if shift:
            middles = (
                outlook.days
                - (np.diff(outlook.days, prepend=2 * outlook.days[0] - outlook.days[:2][-1]) - 1) / 2
            )
            outlook = dataclasses.replace(
                outlook, signal_factor=np.exp(np.interp(middles, shift.days, shift.logs))
            )
        if fit:
            reproduction, review = _of_fit(fit, first + np.arange(setup.kept)), fit.review
        else:
            reproduction, review = self._own_account(place, past, course, theta, without_last, rng)
            doubts = [*review.doubts, *[_NO_FIT] * (wanted.series is not None)]
            review = dataclasses.replace(review, doubts=doubts)
        if review.too_few:
            reproduction[:, -1] = np.nan
        return dataclasses.replace(outlook, reproduction=reproduction, theta=past.theta, review=review)

    def _own_account(
        self,
        place: Place,
        past: Smoothed,
        course: counts.Course,
        theta: dict[str, np.ndarray],
        without_last: float,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, Review]:
        """R(t) and the review, by the forecasts' own model."""
        setup, first, (mean, variance) = self.setup, course.first, _moments(past)
        if self.local:
            # The locations were fitted as if the common course were known.
            variance = variance + np.mean(theta["loading"] ** 2) * _moments(self.local.common.past)[1]
        level = np.median(course.expected[:, : setup.kept], axis=0)
        ratio = None if place.imported is None else place.imports(first + np.arange(setup.kept)) / level
        own = np.array([mean, np.sqrt(variance)])
        reproduction = setup.disease.reproduction(own, level, theta["drift"].mean(), ratio)
        last = reproduction[0, -1], reproduction[0, -1] * (1 + without_last / mean[-1])
        doubted = first + np.flatnonzero(course.doubted > 0.5)
        return _of_normal(*reproduction), evidence.reviewed(place, setup, rng, (doubted, last))

    def _filtered(
        self, wanted: Sequence[Wanted], rngs: Sequence[np.random.Generator]
    ) -> Iterator[Outlook | None]:
        if self.local is None:
            common = self.common
            assert common is not None
            yield self._by_filter(
                wanted[0], common.past, common.rows, common.future, common.without_last, rngs[0]
            )
            return
        pasts = self.local.pasts([own.place for own in wanted], rngs)
        for own, (past, u, without_last), rng in zip(wanted, pasts, rngs, strict=True):
            if not len(past.theta):
                yield None
                continue
            rows = np.arange(DRAWS) % len(past.theta)
            future = trajectories.futures(self.setup.model.state_space, past, rows, u, rng)
            yield self._by_filter(own, past, rows, future, without_last, rng)

    @np.errstate(all="ignore")
    def __call__(self) -> list[Outlook | None]:
        """Make each location's forecast, which is None if its numbers left their valid range."""
        rngs = [generator(self.choices.seed, 0, f"forecast {wanted.place.name}") for wanted in self.wanted]
        stream, generation = self.setup.model.streams[0], self.setup.disease.assumed.generation.mean
        dense = [k for k, wanted in enumerate(self.wanted) if not is_sparse(wanted.place, stream, generation)]
        filtered = dict(
            zip(
                dense, self._filtered([self.wanted[k] for k in dense], [rngs[k] for k in dense]), strict=False
            )
        )
        return [
            filtered[k] if k in filtered else self._by_whole_people(wanted, rngs[k])
            for k, wanted in enumerate(self.wanted)
        ]


def through_weeks(due: np.ndarray, week_end: int | None) -> np.ndarray:
    """The daily days `due`, extended to the end of their last week if weekly totals are wanted."""
    return due if week_end is None else np.arange(due[0], due[-1] + (week_end - due[-1]) % WEEK + 1)
