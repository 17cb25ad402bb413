"""`fit`'s model of varying transmission, which gives a forecast its R(t) once a generation time is known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common.days import as_days, days_of
from bayessir.data.schedule import LONGEST_FORECAST, known_in
from bayessir.fitting.evidence import review_of
from bayessir.fitting.interface import problem_of
from bayessir.fitting.usual import model_for
from bayessir.forecasting.choices import Choices
from bayessir.forecasting.preparation import Place
from bayessir.methods.filters.kalman_ml import kalman_ml
from bayessir.methods.screening.screen import screened
from bayessir.model import recipes
from bayessir.model.kinds import LEVELS
from bayessir.model.options import Options
from bayessir.review.reviewing import Review
from kalman import outputs
from kalman.errors import InputError

# Older reports tell nothing of the present R(t), and only slow the fit.
_LONGEST = 371  # days
# A weekday with less than this share of the usual reports has none of its own, which a fit would give it.
_SILENT_DAY = 0.05
_SHARED_PARAMETERS = ("generation_time", "fraction")


@dataclass(frozen=True)
class VaryingFit:
    """Draws (draw, day) of R(t) and of the `reports` from the day `first` on, and the review of the data."""

    first: int
    reproduction: np.ndarray
    reports: np.ndarray
    review: Review
    counts_daily: bool

    def forecasts(self, place: Place, days: np.ndarray) -> bool:
        """Whether it has draws of the reports on these days, as they come in this place."""
        reaches = days[-1] - self.first < self.reports.shape[1]
        return self.counts_daily and reaches and place.daily and place.weekdays.min() > _SILENT_DAY


def varying_fit(
    series: xr.Dataset, kind: str, population: float, choices: Choices, until: int
) -> VaryingFit | None:
    """Fit one stream as `fit` would, and run on to the day `until`. It is None if that fit cannot be had."""
    series = series.sel(stream=[kind])
    days = days_of(series)
    last = days[series["observed"].notnull().values[:, 0]][-1]
    series, size = series.isel(time=days > last - _LONGEST), population if population < np.inf else None
    told: dict[str, Any] = choices.told()
    told |= {"immune": choices.immune if size else None, "weekday": choices.weekday and None}
    if kind in LEVELS or isinstance(choices.delay, dict):
        told["delay"] = None if kind in LEVELS else choices.delay.get(kind)
    options = Options(
        **told,
        transmission="varying",
        covariates=[name for name in known_in(series) if name != choices.signal],
    )
    try:
        model = model_for(series, "sir", size, options)
        shared = [
            name
            for name in _SHARED_PARAMETERS
            if name in choices.parameters and model.parameters_called(name)
        ]
        model = model.with_parameters(**{name: choices.parameters[name] for name in shared})
        problem = screened(
            problem_of(model, series, forecast=min(until - last, LONGEST_FORECAST), seed=choices.seed)
        )
    except InputError:
        return None
    estimate = kalman_ml(problem)
    if estimate.status[0] != "ok" or not estimate.paths:
        return None
    model, schedule, x, theta = problem.model, problem.schedule, estimate.paths.x[0], estimate.paths.theta[0]
    space, u = model.state_space, schedule.inputs(model)
    reproduction = outputs.derived(space, x, theta, u)[..., model.state_names.index("R_t")]
    y = outputs.observe(space, x, theta, u, problem.rng(0, "predictive"), capped=True)
    stream = model.streams[0]
    counts_daily = stream.new and stream.family.counts and (schedule.period[schedule.future()] == 1).all()
    review = review_of(problem, estimate, recipes.recipe(model))
    return VaryingFit(
        int(as_days(schedule.time)[0]),
        reproduction,
        schedule.as_reports(model, y)[..., 0],
        review,
        counts_daily,
    )
