"""The report of a backtest."""

import numpy as np
import pandas as pd

from bayessir.common import is_dated
from comparisons.reporting import style
from comparisons.reporting.backtest import revisions
from comparisons.reporting.document import (
    Block,
    Code,
    Document,
    Findings,
    Heading,
    Picture,
    Table,
    duration,
    percent,
    with_error,
)
from comparisons.scoring.forecasts import BASELINES, table

_RATIOS = {
    "relative_wis": "relative WIS",
    "relative_log_wis": "relative log WIS",
    "log_wis_over_log_baseline": "same, to log-baseline",
}
_MOST_FANS = 12


def _relation(value: float, mcse: float) -> str:
    if not abs(value - 1) > 2 * mcse:
        return "not clearly different from"
    return "better than" if value < 1 else "worse than"


def _cell(metrics: pd.DataFrame, metric: str, level: float | None = None) -> tuple[float, float]:
    row = metrics[(metrics["metric"] == metric) & ((metrics["level"] == level) | (level is None))].iloc[0]
    return row["value"], row["mcse"]


def summary_table(metrics: pd.DataFrame) -> Table:
    ratios = {name: text for name, text in _RATIOS.items() if (metrics["metric"] == name).any()}
    rows = [
        [
            stream,
            method,
            target.removeprefix("forecast").replace("_", " ").strip() or "all",
            *(with_error(*_cell(own, name)) for name in ratios),
            *(percent(*_cell(own, "coverage", level)) for level in (0.5, 0.95)),
            f"{own['failed'].iloc[0]}/{own['n'].iloc[0]}",
            duration(_cell(own, "seconds")[0]),
        ]
        for (stream, method, target), own in metrics.groupby(["setting", "method", "target"])
    ]
    caption = (
        "WIS, the weighted interval score, is the error of a whole forecast. Relative WIS divides it by that "
        "of the baseline, which expects last week's value again, so below 1 is better. Log WIS scores "
        "log(1 + value), so small counts weigh as much as large ones; log-baseline is the baseline made for "
        "that scale. A failed fit counts as a miss in coverage. Standard errors take the forecast dates as "
        "independent, so they are somewhat too small."
    )
    return Table(
        caption,
        ["stream", "method", "horizon", *ratios.values(), "50% cover", "95% cover", "failed", "time"],
        rows,
    )


def _findings(metrics: pd.DataFrame, as_they_stood: bool) -> list[str]:
    found = []
    for (stream, method), own in metrics[
        (metrics["target"] == "forecast") & ~metrics["method"].isin(list(BASELINES))
    ].groupby(["setting", "method"]):
        value, mcse = _cell(own, "relative_wis")
        found.append(
            f"For {stream}, the method {method} is {_relation(value, mcse)} simply expecting last week's "
            f"value again: its error is {with_error(value, mcse)} times as large. Its 95% intervals held "
            f"{percent(*_cell(own, 'coverage', 0.95))} of the weekly values."
        )
        if (own["metric"] == "log_wis").any():
            logged = _cell(own, "log_wis_over_log_baseline")
            found[-1] += (
                f" Scored on the log scale, it is {_relation(*logged)} the same guess made for that scale, "
                f"with {with_error(*logged)} times the error."
            )
    if as_they_stood:
        return [*found, "Each forecast was made from the data as they stood at the time."]
    return [
        *found,
        "If the file holds later revisions, forecasts made at the time would likely have done worse.",
    ]


def _by_location(forecasts: pd.DataFrame) -> Table:
    rows = []
    for location, own in forecasts.groupby("location"):
        metrics = table(own, by_horizon=False)
        for (stream, method), part in metrics[~metrics["method"].isin(list(BASELINES))].groupby(
            ["setting", "method"]
        ):
            scores = (with_error(*_cell(part, name)) for name in _RATIOS)
            rows.append([str(location), stream, method, *scores, percent(*_cell(part, "coverage", 0.95))])
    return Table(
        "All horizons together.", ["location", "stream", "method", *_RATIOS.values(), "95% cover"], rows
    )


def _fans(forecasts: pd.DataFrame) -> Picture:
    """Of many locations, the largest ones at the furthest horizon."""
    forecasts = forecasts[~forecasts["method"].isin(list(BASELINES))]
    if "location" in forecasts:
        largest = forecasts.groupby("location")["observed"].mean().nlargest(_MOST_FANS).index
        forecasts = forecasts[
            forecasts["location"].isin(largest) & (forecasts["horizon"] == forecasts["horizon"].max())
        ]
    places = forecasts["location"] + ", " if "location" in forecasts else ""
    groups = forecasts.assign(place=places).groupby(["place", "stream", "method", "horizon"])
    figure, axes = style.panels(len(groups), 2, 2.8)
    for axis, ((place, stream, method, horizon), own) in zip(axes, groups, strict=True):
        origins = own["origin"].to_numpy()
        ends = origins + (np.timedelta64(7 * horizon, "D") if is_dated(origins) else 7 * horizon)
        style.band(
            axis, ends, own["q0.5"].to_numpy(), [own["q0.025"], own["q0.975"]], style.colour(method), method
        )
        axis.plot(ends, own["observed"], ".", color=style.TRUTH, label="observed")
        axis.set_yscale("symlog", linthresh=10)
        title = f"{place}week {horizon} ahead, by {method}"
        style.over_time(axis, ends, f"weekly {stream} (people)", title)
    return Picture(
        "forecasts",
        style.legend(figure),
        "Each week's value with the median and 95% interval that were forecast for it, on a log scale. "
        "Points outside the band are misses.",
    )


def document(
    forecasts: pd.DataFrame, metrics: pd.DataFrame, source: str, command: str, as_they_stood: bool = False
) -> Document:
    blocks: list[Block] = [
        Findings([*_findings(metrics, as_they_stood), *revisions.findings(forecasts)]),
        _fans(forecasts),
        *revisions.picture(forecasts),
        summary_table(metrics),
        *([_by_location(forecasts)] if "location" in forecasts else []),
        Heading("To reproduce"),
        Code(command),
    ]
    return Document(
        "How well would it have forecast?",
        f"Backtest of {source}, from {forecasts['origin'].nunique()} past dates, a week apart.",
        blocks,
    )
