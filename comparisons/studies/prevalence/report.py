"""Figures 2 to 5 and Tables II and III of Liu, Hendeby and Gustafsson, beside the printed values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from bayessir.methods import LEVELS
from comparisons.reporting import style
from comparisons.reporting.document import Block, Heading, Picture, Table, percent
from comparisons.reporting.study import answers, findings, parts, plots
from comparisons.results import Results
from comparisons.scoring import scores
from comparisons.studies.prevalence.design import ETAS

_TABLE_II = {
    "beta": (0.0101, 0.0096, 0.0098, 0.0101, 0.0103),
    "gamma": (0.0009, 0.0007, 0.0007, 0.0007, 0.0007),
}
_TABLE_III = {"iterative-wls": (51.2, 67.6, 85.4, 88.8, 95.8), "augmented": (16.7, 22.9, 34.1, 39.8, 48.6)}
_ITERATIVE = ("published", "iterative-wls")
_AUGMENTED = ("published", "augmented")


def headline(results: Results) -> str:
    return f"{answers.answer(results, 'matched')} {answers.warning(results, 'matched')}".strip()


def conclusions(results: Results) -> list[str]:
    found = answers.advice(results, "matched", "With the true noise levels and the same priors for all")
    if findings.has(results, "beta", _ITERATIVE, _AUGMENTED):
        relation = findings.compare(results, _ITERATIVE, _AUGMENTED, "beta")
        ours, theirs = (findings.shown(results, *fit, "beta", "rmse") for fit in (_ITERATIVE, _AUGMENTED))
        found.append(
            "The paper of Liu, Hendeby and Gustafsson finds its own method, iterative-wls, more accurate "
            f"than augmented. Here its RMSE of beta is {ours}, which is {relation} the {theirs} of "
            f"augmented, so {parts.verdict_on([relation])}."
        )
    if findings.has(results, "beta", _ITERATIVE):
        held = findings.shown(results, *_ITERATIVE, "parameters", "chi2_coverage", 0.95)
        found.append(
            "The paper does not test the uncertainty that iterative-wls gives for beta and gamma, which "
            "ignores the error in the states. With the paper's tuning, the method's joint 95% region for the "
            f"two rates holds the truth {held} of the time."
        )
    return found


def _state_errors(results: Results) -> Picture:
    figure, axes = style.panels(2, height=3)
    for method in findings.methods_of(results, "published-known-rates"):
        truth, estimates = results.pair("published-known-rates", method)
        for axis, state in zip(axes, "SI", strict=True):
            time = truth["time"].values
            squares = scores.errors(truth, estimates, "state", state) ** 2
            plots.mean_over_replicates(axis, time, squares, method, method, root=True)
            claimed = np.sqrt((scores.standard_deviation(estimates, "state", state) ** 2).mean(axis=0))
            axis.plot(time, claimed, color=style.colour(method), linestyle=":", label=f"{method}'s own sd")
            style.over_time(axis, time, f"RMSE of {style.unit(state)}")
    caption = (
        "Figure 2. State error of the filter and the smoother, given the true rates and the paper's "
        "doubled noise, within two standard errors. A dotted line above the solid one means that the "
        "method overstates its error."
    )
    return parts.picture("state-errors", figure, caption)


def _bound(results: Results) -> Picture:
    bound = results.extra("bound")
    figure, axes = style.panels(4, 2, 2.3)
    for axis, name in zip(axes, bound["name"].values, strict=True):
        one = bound.sel(name=name)
        style.band(axis, one["time"].values, one["sd"].values, one["spread"].values, style.TRUTH)
        axis.set_yscale("log")
        style.over_time(axis, one["time"].values, f"sd of {style.unit(name)}")
    identified = percent(float(bound["identifiable"].sel(name=["beta", "gamma"]).min()))
    caption = (
        "Figure 3. The Cramér-Rao bound, which is the least error that an unbiased estimator could have "
        "(the paper's equation 19). It is drawn as a standard deviation, and the band spans 95% of the "
        "outbreaks. A falling curve means that the data inform the quantity. Both rates end below their "
        f"prior in {identified} of outbreaks, and the paper's condition (18) holds in "
        f"{percent(float(bound['shrinks']))}. The bound averages over the paper's wide prior, while the "
        "truth is fixed and nearer, so a measured RMSE may lie below it."
    )
    return Picture("bound", figure, caption)


def _ellipse(axis: Any, centre: np.ndarray, cov: np.ndarray, shade: str) -> None:
    angles = np.linspace(0, 2 * np.pi, 100)
    values, vectors = np.linalg.eigh(cov)
    edge = (
        vectors * np.sqrt(stats.chi2.ppf(0.95, 2) * np.maximum(values, 0)) @ [np.cos(angles), np.sin(angles)]
    )
    axis.plot(*(centre[:, None] + edge), color=shade, linewidth=1.6)


def _estimates(results: Results, methods: list[str]) -> Picture:
    figure, (wide, near) = style.panels(2, height=3.4)
    wide.fill_between([0.1, 0.9], 0, 0.1, color="#eef0f2", label="starting guesses")
    outside = 0
    for method in reversed(methods):
        truth, estimates = results.pair("published", method)
        true, mean = (
            v.sel(parameter=["beta", "gamma"]).values
            for v in (truth["parameters"], estimates["parameter_mean"])
        )
        outside += (~((np.abs(mean - [0.45, 0.05]) < [0.5, 0.06]).all(axis=1))).sum()
        for axis in (wide, near):
            axis.plot(*mean.T, linestyle="", markersize=2.5, alpha=0.55, label=method, **style.mark(method))
        if (ok := estimates["status"].values == "ok").any():
            _ellipse(
                near, true[0], np.median(estimates["parameter_cov"].values[ok], axis=0), style.colour(method)
            )
    for axis, limits in ((wide, (-0.05, 0.95, -0.01, 0.11)), (near, (0.14, 0.31, 0.019, 0.0285))):
        axis.plot(*true[0], "+", color=style.TRUTH, markersize=12, markeredgewidth=2, label="truth")
        axis.axis(limits)
        style.label(axis, style.unit("beta"), style.unit("gamma"))
    caption = (
        f"Figure 4. Every estimate, and on the right a closer look; {outside} fall outside the left panel. "
        "Each ellipse is the method's median 95% region, centred on the truth: it should hold 95% of that "
        "method's points."
    )
    return parts.picture("estimates", figure, caption)


def _test_statistics(results: Results) -> Picture:
    truth, estimates = (data.isel(time=0) for data in results.pair(*_ITERATIVE))
    statistic, _ = scores.joint_statistic(truth, estimates, "state", ["S", "I"])
    figure, (axis,) = style.panels(1, height=3)
    clipped, grid = np.fmin(statistic, 19.9), np.linspace(0, 20, 200)
    axis.hist(
        clipped,
        np.linspace(0, 20, 41),
        density=True,
        color=style.colour("iterative-wls"),
        label="iterative-wls",
    )
    axis.plot(grid, stats.chi2.pdf(grid, 2), color=style.TRUTH, label="χ²(2)")
    limits = stats.chi2.ppf(LEVELS, 2)
    axis.plot(limits, stats.chi2.pdf(limits, 2), "x", color=style.TRUTH, label="limits of Table III")
    style.label(axis, "test statistic (20) of the initial state", "density")
    caption = (
        "Figure 5. If the smoother's covariance were right, the bars would follow the curve. The last bar "
        "holds everything beyond it."
    )
    return parts.picture("test-statistics", figure, caption)


def blocks(results: Results) -> Iterator[Block]:
    methods = [m for m in _TABLE_III if findings.has(results, "beta", ("published", m))]
    yield Heading("The paper's figures and tables, from this run")
    if findings.methods_of(results, "published-known-rates"):
        yield _state_errors(results)
    yield _bound(results)
    if methods:
        yield _estimates(results, methods)
    if "iterative-wls" in methods:
        rows = []
        for name, printed in _TABLE_II.items():
            rows.append(
                [
                    f"RMSE {name}",
                    *(findings.shown(results, s, "iterative-wls", name, "rmse") for s in ETAS.values()),
                ]
            )
            rows.append(["printed", *(f"{value:g}" for value in printed)])
        rows.append(
            [
                "95% region holds",
                *(
                    findings.shown(results, s, "iterative-wls", "parameters", "chi2_coverage", 0.95)
                    for s in ETAS.values()
                ),
            ]
        )
        header = ["η", *("LS" if eta == "ls" else f"{eta:.0e}" for eta in ETAS)]
        yield Table(
            "Table II. The error of iterative-wls as its regularisation η varies. Each printed row is the "
            "paper's value for the row above it. The paper does not give the last row.",
            header,
            rows,
        )
        yield _test_statistics(results)
    rows = []
    for method in methods:
        rows.append(
            [
                method,
                *(
                    findings.shown(results, "published", method, "initial_state", "chi2_coverage", level)
                    for level in LEVELS
                ),
            ]
        )
        rows.append(["printed", *(f"{value}%" for value in _TABLE_III[method])])
    if rows:
        caption = (
            "Table III. How often the joint region of the paper's equation 20 holds the true initial state. "
            "Each printed row is the paper's value for the row above it. The paper's caption speaks of "
            "parameters, but this is what it tests."
        )
        yield Table(caption, ["level", *(f"{level:.0%}" for level in LEVELS)], rows)
