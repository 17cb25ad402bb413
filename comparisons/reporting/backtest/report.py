"""The report of a backtest."""

import numpy as np
import pandas as pd

from comparisons.reporting import style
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
from comparisons.scoring.forecasts import BASELINE


def _cell(metrics: pd.DataFrame, metric: str, level: float | None = None) -> tuple[float, float]:
    row = metrics[(metrics["metric"] == metric) & ((metrics["level"] == level) | (level is None))].iloc[0]
    return row["value"], row["mcse"]


def summary_table(metrics: pd.DataFrame) -> Table:
    rows = [
        [
            stream,
            method,
            target.removeprefix("forecast").replace("_", " ").strip() or "both",
            with_error(*_cell(own, "relative_wis")),
            *(percent(*_cell(own, "coverage", level)) for level in (0.5, 0.95)),
            f"{own['failed'].iloc[0]}/{own['n'].iloc[0]}",
            duration(_cell(own, "seconds")[0]),
        ]
        for (stream, method, target), own in metrics.groupby(["setting", "method", "target"])
    ]
    caption = (
        "Weighted interval score over the flat baseline's: below 1 is better. A failed fit counts as a "
        "miss in coverage. Standard errors take the origins as independent, so they are somewhat too small."
    )
    return Table(
        caption,
        ["stream", "method", "horizon", "relative WIS", "50% cover", "95% cover", "failed", "time"],
        rows,
    )


def _findings(metrics: pd.DataFrame) -> list[str]:
    found = []
    for (stream, method), own in metrics[
        (metrics["target"] == "forecast") & (metrics["method"] != BASELINE)
    ].groupby(["setting", "method"]):
        value, mcse = _cell(own, "relative_wis")
        relation = "within noise of"
        if abs(value - 1) > 2 * mcse:
            relation = "better than" if value < 1 else "worse than"
        found.append(
            f"On {stream}, {method} is {relation} the flat baseline, with a relative WIS of "
            f"{with_error(value, mcse)}. Its 95% intervals held {percent(*_cell(own, 'coverage', 0.95))} of "
            "the weekly values."
        )
    return [
        *found,
        "If the file holds later revisions, forecasts made at the time would likely have done worse.",
    ]


def _fans(forecasts: pd.DataFrame) -> Picture:
    groups = forecasts[forecasts["method"] != BASELINE].groupby(["stream", "method", "horizon"])
    figure, axes = style.panels(len(groups), 2, 2.8)
    for axis, ((stream, method, horizon), own) in zip(axes, groups, strict=True):
        origins = own["origin"].to_numpy()
        ends = origins + (np.timedelta64(7 * horizon, "D") if origins.dtype.kind == "M" else 7 * horizon)
        style.band(
            axis, ends, own["q0.5"].to_numpy(), [own["q0.025"], own["q0.975"]], style.colour(method), method
        )
        axis.plot(ends, own["observed"], ".", color=style.TRUTH, label="observed")
        axis.set_yscale("symlog", linthresh=10)
        style.over_time(axis, ends, f"weekly {stream} (people)", f"week {horizon} ahead")
    return Picture(
        "forecasts",
        style.legend(figure),
        "Each week's value with the median and 95% interval that were forecast for it, on a log scale. "
        "Points outside the band are misses.",
    )


def document(forecasts: pd.DataFrame, metrics: pd.DataFrame, source: str, command: str) -> Document:
    blocks: list[Block] = [
        Findings(_findings(metrics)),
        summary_table(metrics),
        _fans(forecasts),
        Heading("To reproduce"),
        Code(command),
    ]
    return Document(
        "How well would it have forecast?",
        f"Backtest of {source}, from {forecasts['origin'].nunique()} weekly origins.",
        blocks,
    )
