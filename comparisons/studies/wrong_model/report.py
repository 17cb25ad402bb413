"""What each wrong model costs in coverage, beside how often it is noticed."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import Block, Heading, Picture, Table, listing
from comparisons.reporting.study import findings, lead, parts
from comparisons.results import Results
from comparisons.scoring.evidence import lower_limit, upper_limit
from comparisons.scoring.metrics import Measure
from comparisons.scoring.verdicts import LEVEL, RISK
from comparisons.studies.wrong_model.design import CHECKER, TRUTHS
from comparisons.studies.wrong_model.models import REPORTS

_TARGETS = {"R0": "R0", REPORTS: "the forecast"}
# What each truth has that the fitted model lacks.
_FLAWS = {
    "exposed-stage": "an exposed stage",
    "gamma-period": "a staged infectious period",
    "reporting-change": "a change in reporting",
    "two-groups": "a split population",
}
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


def _noticed(alarms: dict[str, dict[str, np.ndarray]]) -> str:
    """The flaws that some check notices in clearly over half of the outbreaks, and in clearly under half."""
    known = {_FLAWS[s]: own["any"][np.isfinite(own["any"])] for s, own in alarms.items() if s in _FLAWS}
    groups = {
        "usually notice": [flaw for flaw, own in known.items() if lower_limit(own, RISK) > 0.5],
        "usually miss": [flaw for flaw, own in known.items() if upper_limit(own, RISK) < 0.5],
    }
    clauses = [f"{verb} {listing(flaws)}" for verb, flaws in groups.items() if flaws]
    if not clauses:
        return "Too few outbreaks were checked to say whether it is usually noticed."
    return f"The checks {', but '.join(clauses)}."


def headline(results: Results) -> str:
    alarms = _alarms(results)
    wrong = [findings.verdict_of(results, setting, CHECKER) for setting in alarms if setting != "matched"]
    if not wrong or "matched" not in alarms:
        return ""
    if spoilt := wrong.count("overconfident") + wrong.count("often fails"):
        harm = (
            f"In {spoilt} of the {len(wrong)} cases tried, a wrong model gives intervals for R0 or for the "
            "forecast that cannot be trusted."
        )
    elif "undecided" in wrong:
        harm = "It is too early to say whether a wrong model spoils the intervals for R0 and the forecast."
    else:
        harm = "The intervals for R0 and the forecast can be trusted under each wrong model that was tried."
    return f"{harm} {_noticed(alarms)}"


def conclusions(results: Results) -> list[str]:
    found = []
    for setting, alarms in _alarms(results).items():
        R0, forecast = (findings.share(_held(results, setting, CHECKER, target)) for target in _TARGETS)
        if setting == "matched":
            found.append(
                f"With the right model, the 95% intervals of {CHECKER} hold R0 {R0} of the time, and the "
                f"forecast {forecast}. The checks are of two kinds: tests of misfit, and comparisons with "
                f"other models, such as by their evidence. They raise a false alarm in "
                f"{_share(alarms['any'])} outbreaks."
            )
        else:
            found.append(
                f"If the truth has {TRUTHS[setting][1]}, the intervals hold R0 {R0} of the time and the "
                f"forecast {forecast}, and R0 is off by "
                f"{findings.shown(results, setting, CHECKER, 'R0', 'bias')} on average. Some check notices "
                f"in {_share(alarms['any'])} outbreaks: the tests of misfit in {_share(alarms['misfit'])}, "
                f"and the evidence in {_share(alarms['evidence'])}."
            )
    return found


def opening(results: Results) -> Picture:
    settings = list(results.description["settings"])
    methods = list(dict.fromkeys(method for _, method in results.fits()))
    labels = [_FLAWS.get(setting, "nothing") for setting in settings]
    figure, axes = style.panels(len(_TARGETS), height=0.9 + 0.6 * len(settings))
    for axis, (target, title) in zip(axes, _TARGETS.items(), strict=True):
        series = [
            parts.Dots(m, [_held(results, setting, m, target) for setting in settings]) for m in methods
        ]
        parts.dot_plot(axis, labels, series, "95% coverage (%)", f"Intervals for {title}", coverage=True)
    axes[0].set_ylabel("what the fitted model leaves out")
    caption = (
        "How often each method's 95% intervals held the truth, with failed fits as misses. Bars are two "
        "standard errors, on all the replicates that a method fitted. "
        + lead.explained(results, settings[0], findings.methods_of(results, settings[0]))
    )
    return parts.picture("lead", figure, caption)


def blocks(results: Results) -> Iterator[Block]:
    if alarms := _alarms(results):
        yield Heading("How often it is noticed")
        yield Table(
            f"The outbreaks in which each check raises an alarm, among those whose fits by {CHECKER} passed. "
            "The misfit checks are those of a fit's report. The next three columns are scores that compare "
            "models. A score raises an alarm if it clearly prefers SEIR or varying transmission to the SIR "
            "model, which need not mean that the preferred model is right. In the row matched the SIR model "
            "is right, so each alarm there is false.",
            ["truth", *_CHECKS.values()],
            [[setting, *(_share(own[check]) for check in _CHECKS)] for setting, own in alarms.items()],
        )
