"""All locations as small plots, and summary.csv."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayessir.common import WEEK, option, show_time
from bayessir.forecasting import METHOD, STATISTICS, generation_of, remarks
from bayessir.reading import some
from comparisons.reporting import standing
from comparisons.reporting.document import (
    NONE,
    Block,
    Code,
    Document,
    Findings,
    Gallery,
    Heading,
    Table,
    listing,
    number,
    with_interval,
)
from comparisons.reporting.forecast.tiles import tile

_SURE, _OVER = 0.9, 0.95
# More remarks than this would push the answer off the first screen.
_MOST_REMARKS = 3
_LEAST_CHANGE, _LEAST_TOLD = 0.01, 0.1


def _last_reproduction(own: xr.Dataset) -> list[Any]:
    """The last R(t) and its 95% interval, which a release stored only as an sd."""
    last = own.sel(past=own["origin"])
    if "R_t_lower" in last:
        return [last[name].values for name in ("R_t", "R_t_lower", "R_t_upper")]
    mean, reach = last["R_t"].values, 1.96 * last["R_t_sd"].values
    return [mean, np.maximum(mean - reach, 0), mean + reach]


def summary(forecasts: xr.Dataset) -> pd.DataFrame:
    """In the columns of a fit's. `growing` is the chance that the last R(t) is above 1, and `over` that
    no further case follows from local spread.
    """
    rows, names = [], forecasts["parameter"].values
    for j, stream in enumerate(forecasts["stream"].values):
        own = forecasts.isel(stream=j)
        (mean, lower, upper), sd = _last_reproduction(own), own["R_t_sd"].sel(past=own["origin"]).values
        status, growing, parameters = (own[name].values for name in ("status", "growing", "parameters"))
        for k, location in enumerate(own["location"].values):
            found = {"R_t": [mean[k], sd[k], lower[k], upper[k]]}
            over = own["chance_over"].values[k] if "chance_over" in own else np.nan
            found |= {
                "growing": [growing[k], *[np.nan] * 3],
                "over": [over, *[np.nan] * 3],
                **dict(zip(names, parameters[k], strict=True)),
            }
            kept = {name: v for name, v in found.items() if np.isfinite(v[0])} or {"": [np.nan] * 4}
            rows += [(location, METHOD, stream, name, *values, status[k]) for name, values in kept.items()]
    return pd.DataFrame(rows, columns=["location", "method", "stream", "parameter", *STATISTICS, "status"])


def _chance(value: float) -> str:
    if np.isnan(value):
        return "too few cases"
    return "over 99%" if value > 0.99 else "under 1%" if value < 0.01 else f"{value:.0%}"


def _ranked(own: xr.Dataset) -> np.ndarray:
    """The locations that have a forecast, the most surely growing first."""
    last = own.sel(past=own["origin"])
    order = np.lexsort([-((last["R_t"] - 1) / last["R_t_sd"]).values, -own["growing"].values])
    return order[own["status"].values[order] == "ok"]


def _standing(own: xr.Dataset, stream: str, settings: dict[str, Any]) -> Iterator[str]:
    """Of a lone location. What undermines the answer comes before it."""
    texts = {
        name: str(own[name].item()) if name in own else "" for name in ("undermined", "too_few", "ending")
    }
    if texts["too_few"]:
        yield from filter(None, [texts["ending"], texts["too_few"]])
        return
    yield from texts["undermined"].splitlines()
    R, generation = list(map(float, _last_reproduction(own))), generation_of(settings.get("generation"))
    rates = generation.stages.growth(np.array(R)).tolist()
    subject = f"local spread of {stream}, without the imported cases," if settings.get("imported") else stream
    first = standing.direction(
        show_time(own["origin"].values), float(own["growing"]), bool(texts["undermined"]), subject
    )
    if R[0] < _LEAST_TOLD and not generation.told:
        yield (
            f"{first} It falls faster than the assumed generation time of 5 days allows, so R(t) cannot be "
            f"told. Give your disease's own with {option('generation_time')} or {option('disease')}."
        )
        return
    yield f"{first} {standing.speed(rates)}"
    yield standing.reproduction(R, generation, rates[0])
    if settings.get("immune_share"):
        share = settings["immune_share"]
        yield f"With {share:.0%} immune, as you gave, R(t) would be {R[0] / (1 - share):.2f} if none were."


def _among(own: xr.Dataset, stream: str) -> Iterator[str]:
    """Of many locations. Those whose answer is in doubt are counted apart."""
    own = own.isel(location=_ranked(own))
    names, growing = own["location"].values, own["growing"].values
    doubted = own["undermined"].values != "" if "undermined" in own else np.zeros(len(names), bool)
    up, down = list(names[(growing > _SURE) & ~doubted]), list(names[(growing < 1 - _SURE) & ~doubted][::-1])
    yield (
        f"On {show_time(own['origin'].values)}, with a chance of over {_SURE:.0%}, {stream} is growing in "
        f"{len(up)} of {len(names)} locations{f' ({some(up, 6)})' * bool(up)} and shrinking in {len(down)}"
        f"{f' ({some(down, 6)})' * bool(down)}."
    )
    if doubted.any():
        yield f"Growth cannot be told in {some(list(names[doubted]), 6)}, whose last reports are in doubt."
    if (few := np.isnan(growing)).any():
        yield f"Cases are too few to tell in {few.sum()} ({some(list(names[few]), 6)})."
    if "chance_over" in own and (over := own["chance_over"].values >= _OVER).any():
        yield (
            f"The outbreak is probably over in {over.sum()} ({some(list(names[over]), 6)}). The remarks at "
            "the end of the report say what that assumes."
        )


def _findings(own: xr.Dataset, stream: str, settings: dict[str, Any]) -> Iterator[str]:
    order = _ranked(own)
    yield from (
        _among(own, stream) if len(own["location"]) > 1 else _standing(own.isel(location=0), stream, settings)
    )
    if "signal" in own:
        yield _of_signal(own, stream, settings["signal"])
    effects = own["parameters"].isel(location=order[0]).to_pandas().filter(regex="^effect_", axis=0)
    for name, (mean, _, lower, upper) in effects.dropna().iterrows():
        yield (
            f"{name} is {number(mean)} (95% interval {number(lower)} to {number(upper)}): each unit "
            f"multiplies transmission by {number(math.exp(mean))}."
        )


def _signal_on_scale(own: xr.Dataset, past: pd.Series) -> pd.Series | None:
    """One location's signal, stretched so that its highest value is that of the reports."""
    if "signal" not in own or (values := own["signal"].to_pandas().dropna()).empty:
        return None
    values = values - min(values.min(), 0)
    return values * past.max() / values.max() if values.max() > 0 and len(past) else None


def _of_signal(own: xr.Dataset, stream: str, signal: str) -> str:
    factors = own["signal_factor"][_ranked(own)].to_pandas().ffill(axis=1).iloc[:, -1]
    if np.abs(np.log(factors)).max() < _LEAST_CHANGE:
        return (
            f"The signal {signal} changed the forecast of {stream} by under {_LEAST_CHANGE:.0%}. It has too "
            "short a past, has foretold nothing in it, or shows nothing now that the counts do not."
        )
    among = f" in the median location, and by {factors.min():.2f} to {factors.max():.2f} in all" * (
        len(factors) > 1
    )
    return (
        f"Going by what it foretold in the past, the signal {signal} multiplied the furthest forecast of "
        f"{stream} by {factors.median():.2f}{among}."
    )


def _views(own: xr.Dataset, stream: str, settings: dict[str, Any]) -> tuple[Gallery, Table]:
    tiles, rows, origin = [], [], own["origin"].values
    reproduction, spread = (own[name].sel(past=origin).values for name in ("R_t", "R_t_sd"))
    quantiles, observed, growing = (own[name].values for name in ("quantiles", "observed", "growing"))
    # A single day's report says more of its weekday than of the outbreak.
    weekly = "last_week" in own and bool(own["last_week"][_ranked(own)].notnull().all())
    for k in _ranked(own):
        name = str(own["location"].values[k]) or stream
        levels = pd.DataFrame(quantiles[k], own["time"].values, own["quantile"].values).dropna()
        past = pd.Series(observed[k], own["past"].values).dropna()
        chance, told = _chance(growing[k]), np.isfinite(growing[k])
        chance = "in doubt" if "undermined" in own and own["undermined"].values[k] else chance
        R = f"{reproduction[k]:.2f} ± {spread[k]:.2f}" if told else NONE
        note = f"growing: {chance}; R {reproduction[k]:.2f}" if told else "too few cases to tell R"
        tiles.append(
            tile(name, note, past, levels, origin, beside=_signal_on_scale(own.isel(location=k), past))
        )
        furthest, latest = levels.iloc[-1], past.iloc[-1] if len(past) else np.nan
        if weekly:
            furthest = own["last_week"][k].to_pandas()
            latest = pd.Series(observed[k][own["past"].values <= origin][-WEEK:]).sum(min_count=1)
        rows.append([name, chance, R, number(latest), with_interval(*furthest[[0.5, 0.025, 0.975]])])
        if "signal" in own:
            rows[-1].append(f"× {own['signal_factor'][k].dropna('time').values[-1]:.2f}")
    gallery = Gallery(
        f"Reports of {stream} as dots, and the forecast's median with its 50% and 95% bands, cut off at the "
        "top. The data end at the upright line; a band to its left is a nowcast of what will have been "
        f"reported.{' The most surely growing come first.' * (len(tiles) > 1)}"
        + " The dashed line is the signal, stretched to the reports' height."
        * ("signal" in own),
        tiles,
    )
    header = [
        "location" if any(own["location"].values) else "stream",
        "growing",
        "R(t) ± sd",
        "last 7 days" if weekly else "last report",
        f"{'7 days to ' * weekly}{show_time(own['time'].values[-1])} (95% interval)",
        *["of which the signal"] * ("signal" in own),
    ]
    generation = generation_of(settings.get("generation"))
    basis = f"the given generation time of {generation.interval}"
    if not generation.told:
        basis = (
            "an assumed generation time of 5 days. An R(t) of 1.2 would be 1.1 with 2.5 days, and 1.5 with "
            f"12.5. Give your disease's own with {option('generation_time')} or {option('disease')}"
        )
    dated = "is dated by infection" if settings.get("dated_by_infection") else "is as late as the reports are"
    return gallery, Table(f"R(t) {dated}, and is for {basis}.", header, rows)


def document(forecasts: xr.Dataset) -> Document:
    about, streams = json.loads(forecasts.attrs["command"]), list(map(str, forecasts["stream"].values))
    settings, many = json.loads(forecasts.attrs["settings"]), len(forecasts["location"]) > 1
    found = [line for stream in streams for line in _findings(forecasts.sel(stream=stream), stream, settings)]
    doubts = sorted(remarks(forecasts), key=lambda line: not line.startswith("No forecast"))
    doubts = [line for line in doubts if line not in found]
    first = doubts
    if many and len(doubts) > _MOST_REMARKS:
        first = [line for line in doubts[:_MOST_REMARKS] if line.startswith("No forecast")]
    later = doubts[len(first) :]
    more = f"The end of the report has more warnings about single locations, {len(later)} in all."
    blocks: list[Block] = [Findings([*found, *first, *[more] * bool(later)])]
    for stream in streams:
        title = stream[:1].upper() + stream[1:]
        blocks += [Heading(title), *_views(forecasts.sel(stream=stream), stream, settings)]
    endings = forecasts["ending"].to_series().items() if many and "ending" in forecasts else []
    rest = later + [f"In {name!r}: {text}" for (name, _), text in endings if text]
    blocks += [Heading("Further remarks"), Findings(rest)] if rest else []
    blocks += [Heading("How the data were read"), Code("\n".join(about["notes"]))]
    return Document(
        f"Forecast of {about['source']}",
        "The forecast combines several versions of an SIRS model in which transmission varies: "
        f"{listing(settings['variants'])}. Where cases are few, it follows them one by one instead.",
        [*blocks, Heading("To reproduce"), Code(about["line"])],
    )
