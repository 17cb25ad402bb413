"""The audit's answer, in plain words."""

from comparisons.reporting.document import duration, percent
from comparisons.reporting.study import answers, findings
from comparisons.results import Results
from comparisons.scoring.verdicts import LEVEL


def _priors_at_odds(results: Results, setting: str) -> list[str]:
    """An exact posterior is calibrated for truths from its priors, and an audit's come from the posterior."""
    method = results.exact_method(setting)
    if method is None or results.verdicts[setting, method].name != "overconfident":
        return []
    estimated = results.estimates[setting][method].coords.get("parameter")
    held = {
        name: findings.measured(results, setting, method, name, "coverage", LEVEL)
        for name in ([] if estimated is None else map(str, estimated.values))
    }
    if not (names := [name for name, own in held.items() if own.n]):
        return []
    worst = min(names, key=lambda name: held[name].value)
    return [
        f"{method} gives the exact posterior, which is calibrated only on average over the priors. That it "
        "falls short on outbreaks like yours suggests a prior at odds with your data. Look first at that of "
        f"{worst}, which its 95% intervals hold {percent(held[worst].value, held[worst].mcse)} of the time."
    ]


def conclusions(results: Results) -> list[str]:
    found, alike = [], results.alike
    for fit in results.fits():
        claims = [
            f"{target} {findings.shown(alike, *fit, target, 'coverage', 0.95)} of the time, with an error "
            f"(RMSE) of {findings.shown(alike, *fit, target, findings.POINT_ERROR)}"
            for target in results.description["focus"][:2]
            if findings.has(alike, target, fit)
        ]
        outcome = (
            f"its 95% intervals hold {', and '.join(claims)}. A fit takes "
            f"{duration(findings.seconds(alike, *fit))}"
            if claims
            else "it gave no estimate"
        )
        found.append(f"{fit[1]}, {answers.brief(results.verdicts[fit])}: on data like yours, {outcome}.")
    return [
        *(line for setting in results.description["settings"] for line in _priors_at_odds(results, setting)),
        *found,
        "The audit assumes that the model is right. It cannot see what the model leaves out; the fit "
        "report's checks are for that.",
    ]
