"""A scenario beside its baseline: one picture, the cases averted, and the peak."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayessir.common import WEEK, as_cells, as_days, show_time
from bayessir.data import HUB_QUANTILES
from bayessir.fitting import BASELINE
from bayessir.model import is_new, without_group
from comparisons.reporting import style
from comparisons.reporting.document import Code, Document, Findings, Heading, Picture, Table, with_interval

_LEVELS = (0.5, 0.025, 0.975)
_SHADES = ("#666666", "#0072b2")
_MOST_PANELS = 6


def _reports(found: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each stream's draws (scenario, draw, time), on the days of its reports."""
    streams = json.loads(found.attrs["settings"])["streams"]
    due = {stream: found[stream].dropna("time", how="all") for stream in streams}
    return {stream: draws for stream, draws in due.items() if draws.size}


def quantiles(found: xr.Dataset) -> pd.DataFrame:
    """The quantiles of each quantity on each day, in each scenario and in the baseline less the scenario."""
    parts = []
    for name, draws in found.data_vars.items():
        if "scenario" not in draws.dims or not (draws := draws.dropna("time", how="all")).size:
            continue
        cases = dict(zip(map(str, draws["scenario"].values), draws.values, strict=True))
        for case, values in (cases | {"averted": draws.values[0] - draws.values[1]}).items():
            index = [[case], [name], HUB_QUANTILES, as_cells(draws["time"].values)]
            rows = pd.MultiIndex.from_product(index, names=["scenario", "quantity", "quantile", "time"])
            parts.append(pd.DataFrame({"value": np.quantile(values, HUB_QUANTILES, axis=0).ravel()}, rows))
    return pd.concat(parts).reset_index()[["scenario", "quantity", "time", "quantile", "value"]]


def _described(draws: np.ndarray) -> str:
    return with_interval(*np.quantile(draws, _LEVELS))


def _peak(draws: xr.DataArray) -> list[str]:
    """The height and the day of one scenario's highest reports. Daily ones are averaged over a week first."""
    time = draws["time"].values
    if len(time) > WEEK and np.median(np.diff(as_days(time))) == 1:
        draws = draws.rolling(time=WEEK, center=True).mean().dropna("time", how="all")
        time = draws["time"].values
    middle, first, last = np.quantile(np.nan_to_num(draws.values).argmax(axis=1), _LEVELS, method="nearest")
    days = [
        show_time(time[k]) + (" or later" if k == len(time) - 1 else "" if k else " or earlier")
        for k in (middle, first, last)
    ]
    return [
        _described(draws.max("time").values),
        days[0] if first == last else f"{days[0]} ({days[1]} to {days[2]})",
    ]


def findings(found: xr.Dataset) -> Iterator[str]:
    """What was assumed, what it changes, and what that rests on."""
    about, (first, last) = json.loads(found.attrs["command"]), map(show_time, found["time"].values[[0, -1]])
    for stream, draws in _reports(found).items():
        if is_new(without_group(stream)):
            baseline, scenario = draws.sum("time").values
            fewer = np.median(baseline - scenario) >= 0
            yield (
                f"From {first} to {last}, the scenario {'averts' if fewer else 'adds'} "
                f"{_described((baseline - scenario) * (1 if fewer else -1))} of reported {stream}, against a "
                f"baseline of {_described(baseline)}. These are medians with 95% intervals."
            )
    yield (
        f"The scenario multiplies {about['scales']}. That size is your assumption, and the intervals hold no "
        "doubt about it. Nor does anyone react to the change: all else goes as in the baseline."
    )
    yield from found.attrs["warnings"].splitlines()


def peaks(found: xr.Dataset) -> Table:
    """The peak's height and day in the baseline and in the scenario."""
    rows = [
        [stream, str(name), *_peak(draws.sel(scenario=name))]
        for stream, draws in _reports(found).items()
        for name in draws["scenario"].values
    ]
    caption = (
        "The highest reports within these days, as medians with 95% intervals. Daily reports are averaged "
        "over seven days. A peak on the first or the last of the days may lie beyond them."
    )
    return Table(caption, ["stream", "scenario", "peak's height", "peak's day"], rows)


def _picture(found: xr.Dataset) -> Picture:
    shown = dict(list(_reports(found).items())[:_MOST_PANELS])
    figure, axes = style.narrow_panels(len(shown), 3 if len(shown) == 1 else 2)
    for axis, (stream, draws) in zip(axes, shown.items(), strict=True):
        time, earlier = draws["time"].values, found["observed"].sel(stream=stream).dropna("past")
        axis.plot(earlier["past"], earlier, ".", color=style.TRUTH, markersize=3, label="data")
        for name, shade in zip(draws["scenario"].values, _SHADES, strict=True):
            median, *ends = np.quantile(draws.sel(scenario=name).values, _LEVELS, axis=0)
            style.band(axis, time, median, ends, shade, str(name))
        highest = max(float(draws.quantile(0.75, "draw").max()), float(earlier.values.max(initial=0)))
        axis.set_ylim(0, min(axis.get_ylim()[1], 1.5 * highest) or 1)
        axis.axvline(found["time"].values[0], color=style.DATA, linewidth=0.8)
        style.over_time(axis, time, f"reported {stream}")
    caption = (
        f"The {BASELINE} and the scenario, with 95% bands that may be cut off at the top. The change starts "
        "at the upright line. The two share their draws, so their difference is surer than the bands suggest."
    )
    return Picture("scenario", style.legend(figure), caption, half=True)


def document(found: xr.Dataset) -> Document:
    """The report of a stored scenario."""
    about = json.loads(found.attrs["command"])
    blocks = [_picture(found), Findings(list(findings(found))), peaks(found)]
    return Document(
        "What if?",
        f"A scenario on the fit of {about['source']} by {about['method']}.",
        [*blocks, Heading("To reproduce"), Code(about["line"])],  # type: ignore[list-item]
    )
