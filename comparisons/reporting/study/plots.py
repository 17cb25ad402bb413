"""The figures that every study has."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayessir.common import whole_number
from bayessir.methods import LEVELS
from comparisons.design.study import main_setting
from comparisons.reporting import style
from comparisons.reporting.study import findings
from comparisons.results import Results
from comparisons.scoring import scores
from comparisons.scoring.verdicts import TRUSTED
from kalman.errors import expect, unknown


def _setting(results: Results, setting: str | None) -> str:
    expect("results", results, Results, "what comparisons.run or comparisons.load returns")
    names = list(results.description["settings"])
    if setting is not None and setting not in names:
        raise unknown("setting", setting, names)
    return setting or main_setting(names)


def _entry(results: Results, setting: str, method: str) -> dict[str, Any]:
    return style.mark(method) | {"label": style.literal(findings.name_of(results, setting, method))}


def plot_coverage(results: Results, setting: str | None = None) -> Figure:
    """Draw how often each method's intervals hold the truth, against how often they claim to.

    Parameters
    ----------
    results
        What `run` or `load` returns.
    setting
        A setting's name, by default the study's main one.

    Returns
    -------
    matplotlib.figure.Figure
        A Matplotlib `Figure`, with a panel for each of the study's main targets.
    """
    setting, results = _setting(results, setting), results.alike
    methods = findings.methods_of(results, setting)
    wanted = [
        *((t, "coverage") for t in results.description["focus"]),
        *((t, "chi2_coverage") for t in ("parameters", "initial_state")),
    ]
    targets = [
        pair for pair in wanted if any(findings.measured(results, setting, m, *pair, 0.5).n for m in methods)
    ]
    figure, axes = style.panels(len(targets), 2 if len(targets) == 4 else 3)
    for axis, (target, metric) in zip(axes, targets, strict=True):
        axis.plot([45, 100], [45, 100], color=style.TRUTH, linewidth=0.8, linestyle="--")
        for method in methods:
            value, mcse, n = np.array(
                [findings.measured(results, setting, method, target, metric, level) for level in LEVELS]
            ).T
            if n.any():
                axis.errorbar(
                    100 * np.array(LEVELS),
                    100 * value,
                    200 * mcse,
                    markersize=4,
                    linewidth=1,
                    **_entry(results, setting, method),
                )
        axis.set_ylim(-2, 103)
        style.label(
            axis,
            "nominal level (%)",
            "actual coverage (%)",
            target.replace("initial_", "initial ") + (", χ² region" if metric != "coverage" else ""),
        )
    return style.legend(figure)


def plot_cost(results: Results, setting: str | None = None) -> Figure:
    """Draw each method's error (the RMSE of its median) against the processor time of one fit.

    Parameters
    ----------
    results
        What `run` or `load` returns.
    setting
        A setting's name, by default the study's main one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    setting = _setting(results, setting)
    methods = [m for m in findings.methods_of(results, setting) if findings.seconds(results, setting, m) >= 0]
    trusted = [method for method in methods if results.verdicts[setting, method].name in TRUSTED]
    results = results.alike
    targets = [
        t
        for t in results.description["focus"]
        if any(findings.has(results, t, (setting, m)) for m in methods)
    ]
    figure, axes = style.panels(len(targets), height=3)
    for axis, target in zip(axes, targets, strict=True):
        errors = {
            m: findings.measured(results, setting, m, target, findings.POINT_ERROR)
            for m in methods
            if findings.has(results, target, (setting, m))
        }
        for method, (value, mcse, _) in errors.items():
            look = _entry(results, setting, method) | (
                {} if method in trusted else {"markerfacecolor": "white"}
            )
            reach = style.error_bars(value, mcse)
            axis.errorbar(
                [findings.seconds(results, setting, method)],
                [value],
                reach,
                markersize=7,
                linestyle="",
                **look,
            )
        values = [error.value for error in errors.values()]
        axis.set(xscale="log", yscale="log" if max(values) > 8 * min(values) > 0 else "linear")
        if axis.get_yscale() == "linear":
            axis.set_ylim(bottom=0)
        style.label(axis, "seconds a fit", f"RMSE of {style.unit(target)}")
    return style.legend(figure)


def plot_bands(
    results: Results, setting: str | None = None, state: str | None = None, replicate: int = 0
) -> Figure:
    """Draw one outbreak's true course with each method's 95% band, and beside it the method's error.

    Parameters
    ----------
    results
        What `run` or `load` returns.
    setting
        A setting's name, by default the study's main one.
    state
        The name of a state, such as "I".
    replicate
        The outbreak's position, counted from 0.

    Returns
    -------
    matplotlib.figure.Figure
    """
    setting = _setting(results, setting)
    truth = results.truths[results.description["settings"][setting]["truth"]]
    names = list(truth["state"].values) if "states" in truth else []
    if not (names or state):
        return style.panels(0)[0]
    state = state or next((name for name in results.description["focus"] if name in names), names[0])
    if state not in names:
        raise unknown("state", state, names)
    row = whole_number("replicate", replicate, 0, results.description["replicates"] - 1)
    pairs = {m: results.pair(setting, m, slice(row, row + 1)) for m in findings.methods_of(results, setting)}
    pairs = {
        m: pair
        for m, pair in pairs.items()
        if pair[1].sizes["replicate"] and state in scores.common_names(*pair, "state")
    }
    # Shared axes let bands be compared, unless a method that gives one day only would set them all.
    whole = all(np.isfinite(estimates["state_mean"]).all() for _, estimates in pairs.values())
    figure, axes = style.panels(2 * len(pairs), 2, 1.75, sharey=whole and "col")
    first = results.description["scored_days"][0]
    reach: tuple[list[np.ndarray], ...] = ([], [])
    for k, (method, (truth, estimates)) in enumerate(pairs.items()):
        time, true = truth["time"].values, truth["states"].sel(state=state).values[0]
        mean = estimates["state_mean"].sel(state=state).values[0]
        ends = [end[0] for end in scores.interval(estimates, "state", state, 0.95)]
        for axis, base, seen in zip(axes[2 * k : 2 * k + 2], (0 * true, true), reach, strict=True):
            seen += [true - base, *((end - base)[first:] for end in ends)]
            style.band(axis, time, mean - base, [end - base for end in ends], style.colour(method))
            if np.isfinite(mean).sum() == 1:
                axis.vlines(time, *(end - base for end in ends), color=style.colour(method))
                axis.plot(time, mean - base, **style.mark(method))
            axis.plot(
                time, true - base, color=style.TRUTH, linewidth=0.9, linestyle="--", label="simulated truth"
            )
        style.over_time(axes[2 * k], time, style.unit(state), findings.name_of(results, setting, method))
        style.over_time(axes[2 * k + 1], time, "estimate − truth")
    # A wild band before the scored days would flatten all the rest.
    for axis, seen in zip(axes, reach if whole and first and pairs else (), strict=False):
        low, high = np.nanmin(np.concatenate(seen)), np.nanmax(np.concatenate(seen))
        if 0 < high - low < np.inf:
            axis.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
    return style.legend(figure)


def mean_over_replicates(
    axis: Any, time: np.ndarray, values: np.ndarray, method: str, name: str, root: bool = False
) -> None:
    """The mean of the finite values (replicate, time), or its root, within two standard errors."""
    values = np.where(np.abs(values) < 1e150, values, np.nan).T
    count, mean = np.isfinite(values).sum(axis=1), scores.time_mean(values)
    with np.errstate(all="ignore"):
        reach = 2 * np.sqrt(scores.time_mean((values - mean[:, None]) ** 2) / (count - 1))
    curves = np.array([mean, np.maximum(mean - reach, mean / 10), mean + reach]) ** (0.5 if root else 1)
    seen = count > 0
    style.band(axis, time[seen], curves[0, seen], curves[1:, seen], style.colour(method), name)
    if seen.sum() == 1:
        axis.plot(time[seen], curves[0, seen], **style.mark(method))


def plot_consistency(results: Results, setting: str) -> Figure:
    figure, (states, innovations) = style.panels(2, height=3)
    for method in findings.methods_of(results, setting):
        truth, estimates = results.alike.pair(setting, method)
        ok = (estimates["status"].values == "ok")[:, None]
        time = truth["time"].values
        name = findings.name_of(results, setting, method)
        known = scores.common_names(truth, estimates, "state") if "state_cov" in estimates else []
        if vector := [
            state for state in results.description["settings"][setting]["state_vector"] if state in known
        ]:
            statistic, rank = scores.joint_statistic(truth, estimates, "state", vector)
            mean_over_replicates(
                states, time, np.where(ok & (rank > 0), statistic / np.maximum(rank, 1), np.nan), method, name
            )
        if "innovations" in estimates:
            squares = (estimates["innovations"] ** 2).mean("stream").values
            mean_over_replicates(innovations, time, np.where(ok, squares, np.nan), method, name)
    for axis, y in ((states, "NEES per degree of freedom"), (innovations, "NIS per stream")):
        axis.axhline(1, color=style.TRUTH, linewidth=0.8, linestyle="--")
        axis.set_yscale("log")
        axis.set_ylim(min(max(axis.get_ylim()[0], 1e-3), 0.3), max(min(axis.get_ylim()[1], 1e5), 3))
        style.over_time(axis, time, y)
        if len(axis.lines) == 1:
            axis.remove()
    return style.legend(figure)
