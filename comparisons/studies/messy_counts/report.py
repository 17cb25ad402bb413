"""What each fault does to R(t), what the remedy mends, and what it costs where nothing is wrong."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import Block, Heading, Picture, Table, listing, with_error
from comparisons.reporting.study import findings, parts
from comparisons.results import Results
from comparisons.scoring import scores
from comparisons.scoring.metrics import Measure, measure
from comparisons.scoring.scores import LAST_R
from comparisons.studies.messy_counts.design import DAYS, FAULTS, PLAIN, REMEDY, SURGE_DAY

_PLANTED = {
    "backlogs": "a backlog of reports",
    "typing-errors": "a typing error",
    "silent-weekends": "a weekend without reports",
    "mild-errors": "a mildly wrong report",
    "high-last-report": "a last report that is half too high",
    "holiday-dips": "a dip in reporting",
}
_SOUND = {"surge": "a real surge", "clean": "no fault"}
_MILD = ("mild-errors", "high-last-report")
# A fault fools a fit if it raises the error of R(t) by more than this.
_FOOLED = 0.1


def _faults(results: Results) -> list[str]:
    return [truth for truth in FAULTS if truth in results.truths]


def _methods(results: Results) -> list[str]:
    fits = [(prefix + truth) for truth in _faults(results) for prefix in (REMEDY, PLAIN)]
    methods = findings.methods_of(results, REMEDY + "clean")
    return [method for method in methods if findings.has(results, "R_t", *((s, method) for s in fits))]


def extra_error(results: Results, setting: str, base: str, method: str, target: str = "R_t") -> Measure:
    """How much larger the RMSE of the target is than in `base`, as a share, paired by outbreak."""
    count = min(results.count(s, method) for s in (setting, base))
    own, other = (
        results.scores[s, method][target, findings.POINT_ERROR, None][:count] for s in (setting, base)
    )
    both = np.isfinite(own + other)
    ratio = own[both].mean() / other[both].mean()
    error = measure(own[both] - ratio * other[both]).mcse / other[both].mean()
    return Measure(np.sqrt(ratio) - 1, error / (2 * np.sqrt(ratio)), int(both.sum()))


def _last(results: Results, setting: str, method: str) -> tuple[np.ndarray, np.ndarray]:
    """The last day's R(t), in truth and by each fit's median."""
    truth, estimates = (data.isel(time=-1) for data in results.pair(setting, method))
    return truth["states"].sel(state="R_t").values, scores.median(estimates, "state", "R_t")


def _added(results: Results, method: str, target: str, prefix: str = REMEDY) -> list[tuple[Measure, str]]:
    """What each planted fault adds to the error on clean reports, with the fault in words."""
    return [
        (extra_error(results, prefix + fault, PLAIN + "clean", method, target), _PLANTED[fault])
        for fault in _faults(results)
        if fault in _PLANTED
    ]


def headline(results: Results) -> str:
    if not (methods := _methods(results)):
        return ""
    overall, last = (_added(results, methods[0], target) for target in ("R_t", LAST_R))
    fooling = {fault: None for more, fault in overall + last if more.value - 2 * more.mcse > _FOOLED}
    borne = [
        fault for more, fault in overall if more.value + 2 * more.mcse < _FOOLED and fault not in fooling
    ]
    first = f"is still fooled by {listing(list(fooling))}" if fooling else "none clearly fools it here"
    second = (
        f"Its R(t) over the whole series is hardly harmed by {listing(borne)}."
        if borne
        else "More outbreaks are needed to tell which faults it withstands."
    )
    return f"A fit allows for faulty reports by default, and {first}. {second}"


def _harm(results: Results, method: str) -> Iterator[str]:
    for target, period in (("R_t", "over all days"), (LAST_R, "on the last day")):
        remedied, plain = (max(_added(results, method, target, prefix)) for prefix in (REMEDY, PLAIN))
        yield (
            f"With the remedy, the worst fault raises the RMSE of R(t) {period} by "
            f"{findings.share(remedied[0])} ({remedied[1]}). Without it, the worst raises it by "
            f"{findings.share(plain[0])} ({plain[1]})."
        )
    for fault in (fault for fault in _MILD if fault in results.truths):
        added = [
            findings.share(extra_error(results, prefix + fault, PLAIN + "clean", method, LAST_R))
            for prefix in (REMEDY, PLAIN)
        ]
        yield (
            f"Suppose that {FAULTS[fault][1][0].lower()}{FAULTS[fault][1][1:]} That changes the last day's "
            f"RMSE by {added[0]} with the remedy, and by {added[1]} without."
        )


def conclusions(results: Results) -> list[str]:
    found = []
    for method in _methods(results):
        cost = extra_error(results, REMEDY + "clean", PLAIN + "clean", method)
        alarms = findings.measured(results, REMEDY + "clean", method, "flags", "false_alarm_rate")
        true, _ = _last(results, REMEDY + "surge", method)
        last = [measure(_last(results, prefix + "surge", method)[1]) for prefix in (REMEDY, PLAIN)]
        found += [
            "The remedy is the model that a fit uses by default: transmission may jump, reporting may dip, "
            "any report may be a gross error, and a zero may be a day without a report. On clean "
            "reports it changes the RMSE of "
            f"R(t) from {method} by {findings.share(cost)}, "
            f"and wrongly flags {with_error(100 * alarms.value, 100 * alarms.mcse)}% of the days.",
            *_harm(results, method),
            f"A real surge could be mistaken for faulty reports. {DAYS - SURGE_DAY} days after infections "
            f"start to surge, which is about a week after reports do, {method} puts R(t) at "
            f"{findings.figure(last[0])} with the remedy and {findings.figure(last[1])} without. The truth "
            f"is {true.mean():.2f}.",
        ]
    return found


def opening(results: Results) -> Picture | None:
    if not (methods := _methods(results)):
        return None
    results, faults = results.alike, _faults(results)
    figure, axes = style.panels(len(methods), height=2.9, sharex=True)
    for axis, method in zip(axes, methods, strict=True):
        series = [
            parts.Dots(
                method,
                [
                    findings.measured(results, prefix + t, method, LAST_R, findings.POINT_ERROR)
                    for t in faults
                ],
                f"{method}, {name}",
                hollow=prefix == PLAIN,
            )
            for prefix, name in ((REMEDY, "with the remedy"), (PLAIN, "without"))
        ]
        parts.dot_plot(
            axis, [(_PLANTED | _SOUND)[t] for t in faults], series, "RMSE of the last day's R(t)", method
        )
    caption = (
        "The error of the last day's R(t) under each fault, when the fit allows for faulty reports (the "
        "remedy) and when it does not. Left is better. Bars are two standard errors."
    )
    return parts.picture("last-error", figure, caption)


def blocks(results: Results) -> Iterator[Block]:
    if not (methods := _methods(results)):
        return
    yield Heading("Each fault, with the remedy and without")
    columns: list[tuple[str, str, str, float | None]] = [
        *((prefix, "R_t", findings.POINT_ERROR, None) for prefix in (REMEDY, PLAIN)),
        *((prefix, LAST_R, findings.POINT_ERROR, None) for prefix in (REMEDY, PLAIN)),
        *((prefix, "R_t", "coverage", 0.95) for prefix in (REMEDY, PLAIN)),
        (REMEDY, "flags", "sensitivity", None),
        (REMEDY, "flags", "false_alarm_rate", None),
    ]
    rows = [
        [
            truth,
            method,
            *(findings.shown(results.alike, column[0] + truth, method, *column[1:]) for column in columns),
        ]
        for truth in _faults(results)
        for method in methods
    ]
    header = [
        "RMSE with",
        "RMSE without",
        "last day's RMSE with",
        "last day's RMSE without",
        "95% cover with",
        "95% cover without",
        "faults flagged",
        "good days flagged",
    ]
    yield Table(
        "The error and coverage of R(t) with the remedy and without it, on the outbreaks that every method "
        "fitted. The last two columns are the shares of faulty and of good reports that the remedy flags.",
        ["reports", "method", *header],
        rows,
    )
