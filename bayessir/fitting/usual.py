"""The built-in model that suits a series, as the command `fit` and `forecast` both choose it."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common.days import is_dated
from bayessir.common.wording import option
from bayessir.model.catalogue import build, stream_of
from bayessir.model.definition import Model
from bayessir.model.kinds import LEVELS, is_new
from bayessir.model.options import Options
from kalman.errors import InputError

_FEWEST_FOR_WEEKDAYS = 28


def model_for(series: xr.Dataset, name: str, population: Any, options: Options) -> Model:
    """The built-in model `name` for the streams of a series, with the open `options` settled to suit it."""
    kinds, streams = list(map(str, series["stream"].values)), []
    for kind in kinds:
        own = series.sel(stream=kind)
        periods = own["period"].values[own["observed"].notnull()]
        # Reports from Tuesday to Friday are still daily ones.
        daily = is_new(kind) and np.mean(periods == 1) > 0.4
        if options.weekday and not daily and len(kinds) == 1:
            raise InputError(
                f"A weekday effect needs daily new counts, and {kind} is not. Leave out {option('weekday')}."
            )
        usual = is_dated(series["time"]) and periods.sum() >= _FEWEST_FOR_WEEKDAYS
        weekday = bool(daily and (usual if options.weekday is None else options.weekday))
        # Beside a survey, counts of new events have no number tested.
        counted = options.likelihood == "binomial" and kind not in LEVELS and set(kinds) & set(LEVELS)
        streams.append(stream_of(kind, None if counted else options.likelihood, name, weekday=weekday))
    model = build(name, population, **vars(dataclasses.replace(options, observe=streams))).for_fitting()
    return model.with_holidays() if "holidays" in series else model
