"""Forecasts one stream in all locations: picks the window, runs the two fits, and hands out the tasks."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayessir.common.days import WEEK, is_dated, show
from bayessir.common.seeds import generator
from bayessir.common.wording import option
from bayessir.data.schedule import due_days, known_in
from bayessir.forecasting import calendar, dynamics, predictions, preparation, signal, two_fits
from bayessir.forecasting.choices import Choices
from bayessir.forecasting.disease import OF_THE_DISEASE, disease_of
from bayessir.forecasting.pooling import LEAD_IN
from bayessir.forecasting.predictions import Outlook, Task, Wanted
from bayessir.forecasting.preparation import Place
from bayessir.model import forcing
from bayessir.model.definition import Model
from bayessir.model.kinds import DAYS_OF_WEEK, PROXY, is_new
from bayessir.model.timing import delay_beyond_cases
from bayessir.reading.series.sources import Locations, check_any
from kalman.errors import InputError, unknown

LIKELIHOODS = ("negbin", "poisson", "lognormal")
# In days: what the common course learns from, what a location's departures learn from, and what is shown.
_WINDOW, _LOCAL_WINDOW, _SHOWN = 1461, 273, 84
_STALE = 56  # days without a report, past which a location is not forecast
WHOLE_PEOPLE = "whole people"
_A_TASK = 16  # locations
_TUNABLE = (*dynamics.NOISE, "caution", "immunity", "dispersion", "sd", "gross")


@dataclass(frozen=True)
class Forecast:
    """One stream's forecasts in all locations.

    places, outlooks, failed: by location, the data, the forecast, and the reason if there is none.
    members: the variants of the model that were used.
    pooled: whether several locations share the common course.
    theta: (draw, parameter), the parameters of that course.
    """

    setup: two_fits.Setup
    places: dict[str, Place]
    outlooks: dict[str, Outlook]
    failed: dict[str, str]
    members: list[str]
    pooled: bool
    theta: np.ndarray


def _model(kind: str, choices: Choices, covariates: int) -> Model:
    likelihood = choices.likelihood or ("lognormal" if kind == PROXY else "negbin")
    if likelihood not in LIKELIHOODS:
        raise InputError(
            f"Forecasts take the likelihoods {', '.join(LIKELIHOODS)}. For {likelihood}, use `fit` with "
            f"{option('forecast')}."
        )
    model = dynamics.model_for(is_new(kind), likelihood, covariates)
    return model if choices.waning else model.with_parameters(waning=0, rested=1)


def _given(model: Model, kind: str, choices: Choices, covariates: list[str]) -> dict[str, Any]:
    """The user's priors and values, by the model's own names."""
    names = {name: own[0] for name in _TUNABLE if (own := model.parameters_called(name))}
    for k, name in enumerate(covariates):
        names[forcing.covariate_names(name)[0]] = forcing.covariate_names(dynamics.covariate_input(k))[0]
    given: dict[str, Any] = {} if choices.outliers is not False else {names["gross"]: 0.0}
    for name, value in choices.parameters.items():
        if name in OF_THE_DISEASE:
            continue
        if (bare := name if name in names else name.removesuffix(f"_{kind}")) not in names:
            raise unknown("parameter of the forecasts' model", name, [*names, *OF_THE_DISEASE])
        given[names[bare]] = value
    return given


def check_choices(kind: str, choices: Choices, covariates: list[str]) -> None:
    """Raise InputError if the choices do not suit a forecast of this kind of stream. Nothing is fitted."""
    disease_of(kind, choices)
    model = _model(kind, choices, len(covariates))
    model.with_parameters(**_given(model, kind, choices, covariates))


def _week_end(place: Place, choices: Choices, dated: bool) -> int | None:
    if choices.week_ending is None:
        return None
    end = DAYS_OF_WEEK.index(choices.week_ending) - 3 * dated
    if not place.daily and (place.periods[-1] != WEEK or (place.last - end) % WEEK):
        raise InputError(
            f"The last report covers {place.periods[-1]} days to {show(place.last, dated)}, and cannot be "
            f"cut into weeks that end on {choices.week_ending}. Leave out {option('week_ending')}."
        )
    return end


def latest_day(lasts: np.ndarray, period: int) -> int:
    """The latest of the locations' last days, leaving out any so far ahead that it must be a mistake."""
    usual = np.quantile(lasts, 0.75, method="lower" if len(lasts) > 2 else "higher")
    return int(lasts[lasts <= usual + max(2 * period, 14)].max())


def _current(found: dict[str, Place], dated: bool) -> tuple[int, dict[str, str]]:
    """The day from which forecasts run, and the locations whose reports end far from it."""
    lasts = np.array([place.last for place in found.values()])
    period = int(np.median([place.periods[-1] for place in found.values()]))
    origin = latest_day(lasts, period)
    return origin, {
        name: f"Its reports end on {show(place.last, dated)}, and the others' on {show(origin, dated)}. "
        "Check its dates."
        for name, place in found.items()
        if not 0 <= origin - place.last <= max(_STALE, 2 * period)
    }


def _check_population(place: Place, size: float, dated: bool) -> None:
    if (over := place.reported > size).any():
        raise InputError(
            f"The count of {place.reported[over][0]:,.10g} on {show(place.days[over][0], dated)} exceeds the "
            f"population of {size:,.0f}. Check both."
        )


def _members(choices: Choices, days: int) -> list[str]:
    """The variants of the model to mix. By default the seasonal ones join only after a year of data."""
    seasonal = days >= two_fits.WHOLE_YEAR if choices.season is None else choices.season
    kept = [name for name in dynamics.MEMBERS if seasonal or name not in dynamics.SEASONAL]
    return [*(dynamics.SEASONAL if choices.season else kept), dynamics.OUTBREAK]


def _shared_course(places: list[Place], origin: int, counts: bool) -> preparation.Blocks:
    return preparation.pooled(places, origin, counts) if len(places) > 1 else places[0].blocks


@np.errstate(all="ignore")
def forecast_stream(
    locations: Locations,
    kind: str,
    populations: Mapping[str, float],
    choices: Choices,
    spread: Callable[..., Iterable[Any]] = map,
) -> Forecast:
    """Forecast one kind of stream in every location.

    `spread` is a function like `map`, which may run the locations' tasks in other processes.
    """
    sample, failed, found = next(iter(locations.series.values())), dict(locations.failed), {}
    dated = is_dated(sample["time"])
    covariates = [name for name in known_in(sample) if name != choices.signal]
    if choices.signal and choices.signal not in known_in(sample):
        raise InputError(
            f"Those data were read without {choices.signal!r}. Read them with "
            f"covariates=[{choices.signal!r}]."
        )
    model = _model(kind, choices, len(covariates))
    stream, wanted = model.streams[0], {}
    disease = disease_of(kind, choices, list(map(str, sample["stream"].values)))
    how = {"new": stream.new, "positive": stream.family.positive, "weekday": choices.weekday is not False}
    for name, series in locations.series.items():
        try:
            place = preparation.place_of(name, series, kind, **how, window=_WINDOW, signal=choices.signal)
            size = math.inf if kind == PROXY else populations.get(name, math.inf)
            _check_population(place, size, dated)
            found[name], wanted[name] = place, (_week_end(place, choices, dated), size)
        except InputError as error:
            failed[name] = str(error)
    check_any(found, failed)
    origin, stale = _current(found, dated)
    found, failed = {name: place for name, place in found.items() if name not in stale}, failed | stale
    generation = disease.assumed.generation.mean
    # A location whose cases have all but stopped says nothing of the course that the others share.
    names = [name for name, place in found.items() if not predictions.is_sparse(place, stream, generation)]
    if names:
        course = _shared_course([found[name] for name in names], origin, stream.family.counts)
        turn = (
            calendar.turn_of_year(course.ends, course.spans, course.logs(stream.family.counts))
            if dated
            else 0
        )
        found = {name: place.with_turn_of_year(turn) for name, place in found.items()}
    dense = [found[name] for name in names]
    shifts = (
        signal.shifts(dense, origin, choices.days, stream.family.counts) if choices.signal and dense else {}
    )
    asked = []
    for name, place in found.items():
        steps = place.periods if stream.new else np.diff(place.days, prepend=place.days[0] - 1)
        due = due_days(place.days, steps, place.last, origin + choices.days - place.last, dated)
        due = predictions.through_weeks(due, wanted[name][0]) if due[1] - due[0] == 1 else due
        asked.append(
            Wanted(
                place, due, *wanted[name], locations.series[name] if disease.timed else None, shifts.get(name)
            )
        )
    everyone, pooled = list(found.values()), len(dense) > 1
    blocks = _shared_course(dense or everyone[:1], origin, stream.family.counts)
    first = min(int(own.ends[0] - own.spans[0]) for own in [blocks, *(p.blocks for p in dense)])
    needed = min(int(min([p.last, *p.unsettled]) - p.periods.max()) for p in everyone) - WEEK
    days = np.arange(min(first - LEAD_IN, needed), max(own.due[-1] for own in asked) + 1)
    kept = origin - min(needed, max(origin - _SHOWN, first)) + 1
    lag = delay_beyond_cases(kind) - 1  # a day's covariates drive the step that ends on it
    known = np.mean([place.inputs(days - lag) for place in dense or everyone], axis=0)
    widths = np.max([np.ptp(place.inputs(days), axis=0) for place in everyone], axis=0)
    effects = [forcing.effect_prior(width) for width in widths]
    setup = two_fits.Setup(
        model,
        days,
        origin,
        kept,
        _given(model, kind, choices, covariates),
        effects,
        lag,
        kind,
        dated,
        disease,
    )
    members, rng = _members(choices, origin - first), generator(choices.seed, 0, "common course")
    common = local = None
    if dense:
        common = two_fits.common_course(setup, blocks, known, members, pooled, rng)
        window = max(_LOCAL_WINDOW, 18 * int(np.median(blocks.spans)), kept)
        local = two_fits.local_fit(setup, common, dense, window) if pooled else None
    people = len(dense) < len(everyone) or any(predictions.is_small(place, stream) for place in dense)
    members = [*(members if dense else []), *[WHOLE_PEOPLE] * people]
    tasks = [
        Task(setup, common, local, asked[k : k + _A_TASK], choices) for k in range(0, len(asked), _A_TASK)
    ]
    made = dict(zip(found, (own for part in spread(operator.call, tasks) for own in part), strict=True))
    lost = "Its fit's numbers left their valid range. Check its counts."
    failed |= {name: lost for name, outlook in made.items() if outlook is None}
    good = {name: outlook for name, outlook in made.items() if outlook is not None}
    check_any(good, failed)
    return Forecast(
        setup,
        found,
        good,
        failed,
        members,
        pooled,
        common.past.theta if common else next(iter(good.values())).theta,
    )
