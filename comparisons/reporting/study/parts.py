"""Sentences, tables and figures that several studies' sections share."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from comparisons.reporting import style
from comparisons.reporting.document import Heading, Picture, Table, with_error
from comparisons.reporting.study import findings
from comparisons.results import Results
from comparisons.scoring import scores
from comparisons.scoring.metrics import Measure, measure
from comparisons.scoring.verdicts import LEVEL

Fit = tuple[str, str]
Column = tuple[str, str, str, float | None]
FROM_THIS_RUN = Heading("The paper's figures, from this run")
# Said in both studies, since a reader may meet either first.
TWO_VERDICTS = (
    "Before the peak, a method such as kalman-ml can be trusted in the study calibration and not in regimes. "
    "Both fit 20 days of such waves. But calibration scores the number infectious on those days alone, while "
    "regimes also scores its forecast for the next 80 days, through the peak, which is the harder test."
)
BARS = "Bars are two standard errors."


class Dots(NamedTuple):
    """One method's measure in each row of a dot plot. A `hollow` marker shows a variant of the method."""

    method: str
    measures: Sequence[Measure]
    label: str = ""
    hollow: bool = False


class PathPanel(NamedTuple):
    fit: Fit
    state: str
    title: str = ""


def metric_table(results: Results, caption: str, columns: Sequence[Column]) -> list[Table]:
    """A row for each fit that has any of the columns, which are (heading, target, metric, level)."""
    results = results.alike
    rows = [
        [setting, method, *(findings.shown(results, setting, method, *column[1:]) for column in columns)]
        for setting, method in results.fits()
        if any(findings.measured(results, setting, method, *column[1:]).n for column in columns)
    ]
    return [Table(caption, ["setting", "method", *(column[0] for column in columns)], rows)] if rows else []


def referee_table(results: Results) -> list[Table]:
    """Paired by outbreak: the log-likelihood varies far more between outbreaks than between filters."""
    rows = []
    for setting in results.description["settings"]:
        exact, gaussian = (
            results.scores.get((setting, method), {}).get(("all", "log_likelihood", None))
            for method in ("particle", "ekf")
        )
        if exact is not None and gaussian is not None:
            lead = measure(exact - gaussian[: len(exact)])
            rows.append([setting, with_error(lead.value, lead.mcse), f"{lead.n:,}"])
    caption = (
        "What the Kalman filter's Gaussian approximation loses. The particle filter's likelihood is exact "
        "but for sampling noise, so the loss is its log-likelihood less that of ekf on the same outbreaks."
    )
    header = ["setting", "log-likelihood, particle less ekf", "outbreaks"]
    return [Table(caption, header, rows)] if rows else []


def bears_out(smaller: Measure | float, larger: Measure | float) -> str:
    """For a claim that the first is below the second. Their errors are taken as independent."""
    (low, low_error), (high, high_error) = (
        m[:2] if isinstance(m, Measure) else (m, 0.0) for m in (smaller, larger)
    )
    clear = abs(high - low) > 2 * np.hypot(low_error, high_error)
    return verdict_on(["lower than" if low < high else "higher than"] if clear else [])


def verdict_on(relations: Collection[str]) -> str:
    """For a claim that each of these relations is "lower than"."""
    if "higher than" in relations:
        return "this run does not bear that out"
    return (
        "this run bears that out"
        if set(relations) == {"lower than"}
        else "this run cannot tell, as the difference is within noise"
    )


def error_densities(
    results: Results, setting: str, states: Sequence[str], name: str, caption: str
) -> Picture:
    figure, axes = style.panels(len(states))
    day = results.description["initial_day"]
    pairs = {m: results.alike.pair(setting, m) for m in findings.methods_of(results, setting)}
    for axis, state in zip(axes, states, strict=True):
        samples = [
            (m, m, scores.errors(*pair, "state", state)[:, day])
            for m, pair in pairs.items()
            if "state_mean" in pair[1]
        ]
        spreads = sorted(
            np.nanquantile(np.abs(values), 0.9) for *_, values in samples if np.isfinite(values).any()
        ) or [1.0]
        reach = 1.6 * max(spreads[(len(spreads) - 1) // 2], 1e-3)
        style.densities(axis, samples, (-reach, reach))
        top = max((max(line.get_ydata()) for line in axis.lines), default=1.0)
        axis.set(yscale="log", ylim=(0.002 / reach, 2 * max(top, 0.1 / reach)))
        style.label(axis, f"error in {style.unit(state)}", "density")
    return Picture(name, style.legend(figure), caption)


def draw_path(axis: Any, results: Results, fit: Fit, state: str, with_truth: bool = True) -> None:
    """The first replicate's truth, and a method's estimate with its 95% band."""
    truth, estimates = results.pair(*fit, slice(1))
    time = truth["time"].values
    if state in scores.common_names(truth, estimates, "state"):
        ends = [end[0] for end in scores.interval(estimates, "state", state, 0.95)]
        style.band(
            axis, time, estimates["state_mean"].sel(state=state).values[0], ends, style.colour(fit[1]), fit[1]
        )
    if with_truth:
        axis.plot(
            time,
            truth["states"].sel(state=state).values[0],
            "--",
            color=style.TRUTH,
            linewidth=1,
            label="simulated truth",
        )


def paths(
    results: Results, panels: Sequence[PathPanel], *layout: Any, **options: Any
) -> tuple[Figure, list[Any]]:
    """A figure with a labelled `draw_path` in each panel. The other arguments are those of `style.panels`."""
    figure, axes = style.panels(len(panels), *layout, **options)
    for axis, (fit, state, title) in zip(axes, panels, strict=True):
        draw_path(axis, results, fit, state)
        style.label(axis, "day", style.unit("R(t)" if state == "R_t" else state), title)
    return figure, axes


def dot_plot(
    axis: Any,
    rows: Sequence[str],
    series: Sequence[Dots],
    label: str,
    title: str = "",
    coverage: bool = False,
) -> None:
    """Each measure in its row, within two standard errors. A `coverage` is in percent, beside its level."""
    scale = 100 if coverage else 1
    for k, dots in enumerate(series):
        value, mcse, _ = scale * np.array(dots.measures, float).T
        if np.isfinite(value).any():
            heights = np.arange(len(rows)) + 0.7 * ((k + 0.5) / len(series) - 0.5)
            look = (
                style.mark(dots.method) | {"markerfacecolor": "white"}
                if dots.hollow
                else style.mark(dots.method)
            )
            name = style.literal(dots.label or dots.method)
            axis.errorbar(
                value, heights, None, style.error_bars(value, mcse), ls="", ms=5, label=name, **look
            )
    if coverage:
        axis.axvline(100 * LEVEL, color=style.TRUTH, linestyle="--", linewidth=0.8)
    axis.set_xlim(-3 if coverage else 0, 103 if coverage else None)
    axis.locator_params("x", nbins=5)
    axis.set(yticks=range(len(rows)), yticklabels=rows, ylim=(len(rows) - 0.5, -0.5))
    axis.tick_params(labelleft=axis.get_subplotspec().is_first_col())
    style.label(axis, label, "", title)


def picture(name: str, figure: Figure, caption: str) -> Picture:
    """The figure, with one legend above its panels."""
    return Picture(name, style.legend(figure), caption)
