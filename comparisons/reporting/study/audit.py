"""The audit's answer, in plain words."""

from comparisons.reporting.document import duration
from comparisons.reporting.study import answers, findings
from comparisons.results import Results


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
        *found,
        "The audit assumes that the model is right. It cannot see what the model leaves out; the fit "
        "report's checks are for that.",
    ]
