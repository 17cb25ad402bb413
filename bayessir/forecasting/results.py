"""Forecasts as a Dataset, and that as the hubverse's long table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayessir.common.days import WEEK, times_of
from bayessir.fitting.hub_table import long_rows
from bayessir.forecasting import dynamics
from bayessir.forecasting.choices import Choices
from bayessir.forecasting.engine import Forecast
from bayessir.forecasting.predictions import REPRODUCTION
from bayessir.forecasting.preparation import Place
from bayessir.model.forcing import covariate_names
from bayessir.model.kinds import is_new

STATISTICS = ("mean", "sd", "q2.5", "q97.5")
METHOD = "forecast"


def _shown(place: Place, ends: np.ndarray, weekly: bool, new: bool) -> pd.Series:
    """The reports by day, or summed into the same weeks as the forecasts."""
    reports = pd.Series(place.reported, place.days)
    if not (weekly and new and place.daily):
        return reports
    weeks = place.days + (ends[-1] - place.days) % WEEK
    return reports.groupby(weeks).sum()[pd.Series(place.periods).groupby(weeks).sum() == WEEK]


def _parameters(found: Forecast, name: str) -> dict[str, np.ndarray]:
    """With many locations, a covariate has an effect on what they share, and one on how they differ."""
    model, pooled = found.setup.model, found.pooled
    own, common = (
        dict(zip(model.parameters, t.T, strict=True)) for t in (found.outlooks[name].theta, found.theta)
    )
    spread = dynamics.spread_name(model)
    draws = {key: own[key] for key in (*dynamics.NOISE, *["loading"] * pooled)}
    draws |= {spread.partition("_")[0]: own[spread]} if spread else {}
    for k, covariate in enumerate(found.places[name].covariates):
        shown, held = (covariate_names(each)[0] for each in (covariate, dynamics.covariate_input(k)))
        draws |= {shown: common[held]} | ({f"{shown}_between": own[held]} if pooled else {})
    return draws


def _of_stream(found: Forecast, kind: str, names: list[str], choices: Choices, dated: bool) -> xr.Dataset:
    days = np.unique(np.concatenate([own.days for own in found.outlooks.values()]))
    past = found.setup.origin - np.arange(found.setup.kept)[::-1]
    labels = list(_parameters(found, next(iter(found.outlooks))))
    shapes = {
        "quantiles": {"time": len(days), "quantile": len(choices.levels)},
        "samples": {"time": len(days), "sample": choices.samples},
        "expected": {"time": len(days)},
        **{name: {"past": len(past)} for name in ("observed", *REPRODUCTION)},
        "last_week": {"quantile": len(choices.levels)},
        **({"signal": {"past": len(past)}, "signal_factor": {"time": len(days)}} if choices.signal else {}),
        "parameters": {"parameter": len(labels), "statistic": len(STATISTICS)},
    }
    arrays = {key: np.full((len(names), *shape.values()), np.nan) for key, shape in shapes.items()}
    texts = {key: np.full(len(names), "", object) for key in ("note", "undermined", "too_few", "ending")}
    over = np.full(len(names), np.nan)
    for k, name in enumerate(names):
        if (own := found.outlooks.get(name)) is None:
            texts["note"][k] = found.failed[name]
            continue
        at = np.searchsorted(days, own.days)
        arrays["quantiles"][k, at], arrays["samples"][k, at] = own.quantiles.T, own.samples.T
        arrays["expected"][k, at] = own.mean
        arrays["last_week"][k] = np.nan if own.last_week is None else own.last_week
        if choices.signal:
            place = found.places[name]
            arrays["signal"][k] = pd.Series(place.signal, place.covariate_days).reindex(past)
            arrays["signal_factor"][k, at] = 1 if own.signal_factor is None else own.signal_factor
        shown = _shown(found.places[name], own.days, choices.week_ending is not None, is_new(kind))
        arrays["observed"][k] = shown.reindex(past)
        for key, values in zip(REPRODUCTION, own.reproduction, strict=True):
            arrays[key][k] = values
        draws = np.array(list(_parameters(found, name).values()))
        mean, sd = draws.mean(axis=1), draws.std(axis=1)
        # The draws are too few to give their own tails.
        logged = np.array([not label.startswith(("effect", "loading")) for label in labels]) & (
            draws > 0
        ).all(axis=1)
        scaled = np.where(logged[:, None], np.log(np.abs(draws) + 1e-300), draws)
        ends = scaled.mean(axis=1) + np.outer([-1.96, 1.96], scaled.std(axis=1))
        arrays["parameters"][k] = np.array([mean, sd, *np.where(logged, np.exp(ends), ends)]).T
        texts["note"][k], texts["undermined"][k] = "\n".join(own.review.warnings), own.review.undermined
        texts["too_few"][k], texts["ending"][k] = own.review.too_few, own.review.ending
        over[k] = own.review.chance_over
    variables: dict = {key: (("location", *shapes[key]), values) for key, values in arrays.items()}
    variables |= {
        "growing": ("location", arrays["growing"][:, -1]),
        "status": ("location", np.array(["ok" if n in found.outlooks else "failed" for n in names], object)),
        **{key: ("location", values) for key, values in texts.items()},
        "chance_over": ("location", over),
        "origin": times_of(past, dated)[-1],
    }
    coords = {"time": times_of(days, dated), "past": times_of(past, dated), "parameter": labels}
    return xr.Dataset(variables, coords | {"quantile": choices.levels, "statistic": list(STATISTICS)})


@np.errstate(all="ignore")
def dataset(found: Mapping[str, Forecast], choices: Choices, dated: bool) -> xr.Dataset:
    """Combine each stream's forecasts into the Dataset that `bayessir.forecast` returns."""
    names = sorted({name for own in found.values() for name in (*own.outlooks, *own.failed)})
    parts = [_of_stream(own, kind, names, choices, dated) for kind, own in found.items()]
    whole = xr.concat(parts, "stream", data_vars="all", join="outer")
    return whole.assign_coords(stream=list(found), location=names).transpose("location", "stream", ...)


def long_table(forecasts: xr.Dataset) -> pd.DataFrame:
    """The forecasts' quantiles as the hubverse's long table, with the horizon in days after the data."""
    names = ("quantiles", "location", "stream", "origin", "time", "quantile")
    return long_rows(METHOD, *(forecasts[name].values for name in names))
