"""`forecast`: from a file or a table to each location's forecast."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from bayessir.common import storage
from bayessir.common.arguments import Source
from bayessir.common.days import is_dated
from bayessir.common.seeds import whole_number
from bayessir.common.wording import either
from bayessir.data.schedule import LONGEST_FORECAST
from bayessir.fitting.interface import FitWarning
from bayessir.forecasting import results
from bayessir.forecasting.choices import Choices
from bayessir.forecasting.engine import forecast_stream
from bayessir.model.intervals import MeanAndSd
from bayessir.model.kinds import DAYS_OF_WEEK
from bayessir.model.priors import ParameterValue
from bayessir.reading.series.assembly import WHOLE
from bayessir.reading.series.interface import parse
from bayessir.reading.series.regions import with_populations
from bayessir.reading.series.sources import Locations
from kalman.errors import InputError, expect, unknown


def forecast_locations(
    locations: Locations,
    populations: Mapping[str, float],
    choices: Choices,
    spread: Callable[..., Iterable[Any]] = map,
) -> xr.Dataset:
    """Forecast every stream, as `forecast` does, but keep the dimension `location` even for one."""
    whole_number(either("--forecast", "`days`"), choices.days, 1, LONGEST_FORECAST)
    if choices.week_ending not in (None, *DAYS_OF_WEEK):
        raise unknown("day of the week", choices.week_ending, DAYS_OF_WEEK)
    sample = next(iter(locations.series.values()))
    found = {
        kind: forecast_stream(locations, kind, populations, choices, spread)
        for kind in map(str, sample["stream"].values)
    }
    first = next(iter(found.values()))
    disease, settings = first.setup.disease, vars(choices) | {"variants": first.members}
    settings |= {
        "imported": "imported" in sample,
        "immune_share": disease.immune,
        "dated_by_infection": disease.delayed or disease.timed,
    }
    settings["generation"] = list(disease.assumed.generation) if disease.timed else None
    forecasts = results.dataset(found, choices, is_dated(sample["time"]))
    return forecasts.assign_attrs(storage.provenance(choices.seed, settings))


def remarks(forecasts: xr.Dataset) -> list[str]:
    """A line for each location that has no forecast, or a doubtful report."""
    lines = []
    for k, name in enumerate(map(str, forecasts["location"].values)):
        for status, note in zip(forecasts["status"].values[k], forecasts["note"].values[k], strict=True):
            start = f"No forecast for {name!r}: " if status != "ok" else f"In {name!r}: " * (name != WHOLE)
            lines += [start + line for line in note.splitlines()]
    return list(dict.fromkeys(lines))


def _is_series(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and "observed" in data and "period" in data


def _locations(
    data: Any, observe: Any, by: str | None, signal: str | None, reading: Mapping[str, Any]
) -> Locations:
    given = {WHOLE: data} if _is_series(data) else data
    if not (isinstance(given, Mapping) and given and all(map(_is_series, given.values()))):
        named = reading.get("covariates", ())
        if signal and isinstance(named, str | list | tuple):
            reading = {**reading, "covariates": [*([named] if isinstance(named, str) else named), signal]}
        return parse(data, observe or {}, by=by, **reading).locations()
    if observe or by or reading:
        extra = ", ".join(name for name, value in {"observe": observe, "by": by, **reading}.items() if value)
        raise InputError(
            f"Those data have been read already. Leave out {extra or 'the arguments of `read`'}."
        )
    if any(set(own["observed"].dims) != {"time", "stream"} for own in given.values()):
        raise InputError("The data hold several replicates. Choose one, as in truth.sel(replicate=0).")
    return Locations({str(name): own for name, own in given.items()})


def forecast(
    data: Source | Mapping[str, xr.Dataset],
    observe: str | Sequence[str] | Mapping[str, str | None] | None = None,
    *,
    by: str | None = None,
    populations: float | Mapping[str, float] | str | os.PathLike[str] | None = None,
    days: int = 28,
    week_ending: str | None = None,
    likelihood: str | None = None,
    season: bool | None = None,
    parameters: Mapping[str, ParameterValue] | None = None,
    generation_time: MeanAndSd | None = None,
    delay: MeanAndSd | ParameterValue | Mapping[str, MeanAndSd] | None = None,
    disease: str | None = None,
    immune: ParameterValue | None = None,
    signal: str | None = None,
    seed: int = 0,
    **reading: object,
) -> xr.Dataset:
    """Forecast each location's reports, and nowcast the counts that are still being reported.

    It needs no model: it fits one of its own to the course that the locations share, and then to each.

    Parameters
    ----------
    data, observe
        As for `read`. `data` may also be what `read` returned, alone or as {location: series}.
    by
        The column of locations.
    populations
        One number, {location: people}, or a table with the columns `by` and `population`. They check and cap
        the counts, and go to `fit`'s model.
    days
        How many days ahead to forecast.
    week_ending
        A day such as "saturday", to get weekly totals from daily data.
    likelihood
        "negbin" (default), "poisson" or "lognormal" (default for a proxy).
    season
        Whether transmission follows the year. By default half of the draws do, after a year of data.
    parameters
        Fixed values or priors, such as {"drift": 0.03}.
    generation_time, delay, disease
        As for `sir`. Given a generation time, R(t) is that of `fit` with varying transmission, which adds a
        fit for each location. They also time small outbreaks.
    immune
        As for `sir`. R(t) and the forecast allow for immunity already, so only the report uses it.
    signal
        The column of a second series that moves with the counts or before them, such as emergency visits.
        What it tells is learnt from the past. Data that were read already must have it among `covariates`.
    seed
        A whole number, from which all random draws follow.
    **reading
        Any other keyword of `read`.

    Returns
    -------
    xarray.Dataset
        A Dataset with the variables below, each after the dimensions (location, stream). Data without
        locations have no such dimension. Counts are in the data's own units.

        - `quantiles`, `samples`: the forecast, as (time, quantile) and as 100 draws (time, sample).
        - `last_week`: (quantile,), the total of the last seven days, where new counts are forecast by the
          day.
        - `signal`, `signal_factor`: with a signal, its recent values (past,), and its factor on the forecast
          (time,).
        - `observed`, `R_t`, `R_t_sd`: (past,), the recent reports, and the median and sd of R(t).
        - `R_t_lower`, `R_t_upper`: (past,), the 95% interval of R(t).
        - `growing`: the chance that the last R(t) is above 1.
        - `parameters`: (parameter, statistic), a summary of the fitted model.
        - `status`, `note`: "ok" or "failed", and any doubts. A location that fails has NaN, and raises a
          `FitWarning`.
        - `too_few`: a sentence if the last cases are too few to tell R(t), which is then NaN.
        - `chance_over`, `ending`: where cases have stopped, the chance that none follows from local spread,
          and that in words.

    Examples
    --------
    This forecasts two weeks from ten invented weekly counts:

    >>> import bayessir, pandas as pd
    >>> weeks = pd.date_range("2024-01-06", periods=10, freq="7D")
    >>> cases = pd.Series([100, 131, 124, 175, 204, 251, 297, 360, 428, 519], weeks)
    >>> ahead = bayessir.forecast(cases, "incidence", days=14).sel(stream="incidence")
    >>> print(ahead["time"].values.astype("datetime64[D]"))
    ['2024-03-16' '2024-03-23']
    >>> ahead["quantiles"].dims, ahead["growing"].item() > 0.5
    (('time', 'quantile'), True)
    """
    expect("parameters", parameters, Mapping | None, "a dictionary, by name")
    expect("signal", signal, str | None, "the name of a column")
    locations, sizes = with_populations(_locations(data, observe, by, signal, reading), populations, by)
    week_ending = None if week_ending is None else str(week_ending).lower()
    choices = Choices(
        days=days,
        week_ending=week_ending,
        likelihood=likelihood,
        season=None if season is None else bool(season),
        parameters=parameters or {},
        seed=seed,
        generation_time=generation_time,
        delay=delay,
        disease=disease,
        immune=immune,
        signal=signal,
    )
    forecasts = forecast_locations(locations, sizes, choices)
    for line in [*locations.notes("warnings"), *remarks(forecasts)]:
        warnings.warn(line, FitWarning, stacklevel=2)
    return forecasts.squeeze("location", drop=True) if WHOLE in locations.series else forecasts
