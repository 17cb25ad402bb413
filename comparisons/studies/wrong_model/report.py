"""What each wrong model costs in coverage, beside how often it is noticed."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import Block, Heading, Picture, Table, listing, percent
from comparisons.reporting.study import findings, lead
from comparisons.results import Results
from comparisons.scoring.metrics import Measure, measure
from comparisons.scoring.verdicts import LEVEL
from comparisons.studies.wrong_model.design import CHECKER, TRUTHS
from comparisons.studies.wrong_model.models import REPORTS

_TARGETS = {"R0": "R0", REPORTS: "the forecast"}
_CHECKS = {
    "misfit": "misfit checks",
    "evidence": "evidence",
    "loo": "leave-one-out",
    "one_step": "one step ahead",
    "any": "any of them",
}


def _held(results: Results, setting: str, method: str, target: str) -> Measure:
    return findings.measured(results, setting, method, target, "coverage", LEVEL)


def _alarms(results: Results) -> dict[str, dict[str, np.ndarray]]:
    """By setting and check, for each outbreak that was checked. NaN where a fit failed."""
    found = {}
    for setting in results.description["settings"]:
        if CHECKER in findings.methods_of(results, setting):
            alarm = results.extra(setting)["alarm"]
            own = {str(check): alarm.sel(check=check).values for check in alarm["check"].values}
            found[setting] = own | {"any": np.fmax.reduce(alarm.values, axis=1)}
    return found


def _share(alarms: np.ndarray) -> str:
    return f"{np.nansum(alarms):.0f} of {np.isfinite(alarms).sum()}"


def headline(results: Results) -> str:
    alarms = _alarms(results)
    wrong = [setting for setting in alarms if setting != "matched"]
    if not wrong or "matched" not in alarms:
        return ""

    def span(target: str) -> str:
        held = [_held(results, setting, CHECKER, target).value for setting in wrong]
        return f"{min(held):.0%} to {max(held):.0%}"

    right = listing([f"{_held(results, 'matched', CHECKER, target).value:.0%}" for target in _TARGETS])
    noticed = [measure(alarms[setting]["any"]).value for setting in wrong]
    return (
        f"Under {len(wrong)} wrong models, the 95% intervals of {CHECKER} hold R0 {span('R0')} of the time, "
        f"and the forecast {span(REPORTS)}, against {right} under the right one. A check notices in "
        f"{min(noticed):.0%} to {max(noticed):.0%} of outbreaks, and raises a false alarm in "
        f"{_share(alarms['matched']['any'])}."
    )


def conclusions(results: Results) -> list[str]:
    found = []
    for setting, alarms in _alarms(results).items():
        if setting != "matched":
            held = [
                f"{title} {percent(*_held(results, setting, CHECKER, k)[:2])}"
                for k, title in _TARGETS.items()
            ]
            bias = findings.shown(results, setting, CHECKER, "R0", "bias")
            found.append(
                f"With {TRUTHS[setting][1]}, {CHECKER} holds {listing(held)} of the time, and its R0 is off "
                f"by {bias}. The misfit checks notice in {_share(alarms['misfit'])} outbreaks, and the "
                f"evidence in {_share(alarms['evidence'])}."
            )
    return found


def opening(results: Results) -> Picture:
    settings = list(results.description["settings"])
    methods = list(dict.fromkeys(method for _, method in results.fits()))
    figure, axes = style.panels(len(_TARGETS), 1, 2.4)
    for axis, (target, title) in zip(axes, _TARGETS.items(), strict=True):
        for k, method in enumerate(methods):
            held = 100 * np.array([_held(results, setting, method, target)[:2] for setting in settings])
            x = np.arange(len(settings)) + 0.7 * ((k + 0.5) / len(methods) - 0.5)
            look = {"linestyle": "", "markersize": 5, "linewidth": 0.8, **style.mark(method)}
            axis.errorbar(x, held[:, 0], 2 * held[:, 1], label=style.literal(method), **look)
        axis.axhline(100 * LEVEL, color=style.TRUTH, linestyle="--", linewidth=0.8)
        axis.set(xticks=range(len(settings)), xticklabels=settings, ylim=(-4, 104))
        style.label(axis, "truth", "95% coverage (%)", f"Of {title}")
    caption = (
        "How often each method's 95% intervals held the truth, with failed fits as misses. Bars are two "
        "standard errors, on all the replicates that a method fitted. "
        + lead.explained(results, settings[0], findings.methods_of(results, settings[0]))
    )
    return Picture("lead", style.legend(figure), caption)


def blocks(results: Results) -> Iterator[Block]:
    if alarms := _alarms(results):
        yield Heading("How often it is noticed")
        yield Table(
            f"Outbreaks in which a check speaks, of those whose fits by {CHECKER} passed. The misfit checks "
            "are those of a fit's report. A score speaks if it clearly prefers SEIR or varying transmission "
            "to the SIR model, which need not mean that the rival is right. In matched, each is a false "
            "alarm.",
            ["truth", *_CHECKS.values()],
            [[setting, *(_share(own[check]) for check in _CHECKS)] for setting, own in alarms.items()],
        )
