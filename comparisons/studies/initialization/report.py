"""Figure 2 of Runvik and others, and their conclusion that the smoother is best for the infected."""

from collections.abc import Iterator, Mapping

from comparisons.reporting.document import Block, Heading, Paragraph
from comparisons.reporting.study import answers, findings, parts
from comparisons.results import Results

ERRORS: list[parts.Column] = [
    (f"RMSE {state}", state, "rmse", None) for state in ("Ic", "I", "A", "E", "phi")
]


def smoother_is_best(results: Results, settings: Mapping[str, str]) -> list[str]:
    """A conclusion on the paper's main claim. `settings` gives the words that open each one's sentence."""
    found: list[str] = []
    verdicts: set[str] = set()
    for setting, where in settings.items():
        rts = setting, "rts"
        rivals = [m for m in ("ols", "nnls", "nls") if findings.has(results, "I", rts, (setting, m))]
        if not rivals:
            continue
        verdict = parts.verdict_on([findings.compare(results, rts, (setting, m), "I") for m in rivals])
        errors = findings.for_each(results, setting, rivals, "I", "rmse")
        found.append(
            f"{where}, the verdict is the same."
            if verdicts == {verdict}
            else f"{where}, its RMSE is {findings.shown(results, *rts, 'I', 'rmse')} people, against "
            f"{errors}, so {verdict}."
        )
        verdicts.add(verdict)
    claim = "The paper of Runvik and others finds that the smoother, rts, is best for the number infectious."
    return [" ".join([claim, *found])] * bool(found)


def _best(results: Results) -> tuple[str, float, float] | None:
    """The recommended method or else the most accurate, its RMSE of I, and the mean of the true I."""
    alike = results.alike
    errors = {
        method: findings.measured(alike, "matched", method, "I", "rmse").value
        for method in findings.estimating(alike, "matched", "I")
    }
    if not errors:
        return None
    best = results.recommendations["matched"].method or min(errors, key=errors.__getitem__)
    truth = alike.pair("matched", best)[0]["states"].isel(time=results.description["initial_day"])
    return best, errors[best], float(truth.sel(state="I").mean())


def headline(results: Results) -> str:
    if not (best := _best(results)):
        return ""
    method, error, infectious = best
    return (
        f"From cumulative cases alone, {method} finds how many people are infectious with a typical error of "
        f"about {error / infectious:.0%}. {answers.answer(results, 'matched')}"
    )


def conclusions(results: Results) -> list[str]:
    found = answers.advice(results, "matched", "In the main setting")
    if best := _best(results):
        found.append(
            f"About {best[2]:.0f} people are infectious on day {results.description['initial_day']}, and "
            f"{best[0]} estimates their number with an RMSE of "
            f"{findings.shown(results.alike, 'matched', best[0], 'I', 'rmse')}."
        )
    found += smoother_is_best(results, {"published": "With the paper's tuning"})
    if findings.has(results, "I", ("published-truncated", "nls")):
        found.append(
            "The smoother has a prior and all 42 days of data, and the least-squares methods (ols, nnls and "
            "nls) have neither. They run the model backwards, which magnifies the part of the state that "
            "dies out fastest. Dropping that part gives nls an RMSE of "
            f"{findings.shown(results, 'published-truncated', 'nls', 'I', 'rmse')} for the number infectious."
        )
    fits = [(setting, "nls") for setting in ("published", "matched")]
    if findings.has(results, "E", *fits) and results.description["settings"]["matched"]["methods"]["nls"][
        "options"
    ].get("weights"):
        held = [findings.shown(results, *fit, "states", "chi2_coverage", 0.95) for fit in fits]
        errors = [findings.shown(results, *fit, "E", "rmse") for fit in fits]
        found.append(
            "The paper gives no uncertainty for the least-squares methods, so we derived one. With it, the "
            f"joint 95% region of nls holds the true state {held[0]} of the time if the days are weighted as "
            f"in the paper, and {held[1]} if the weights follow a fitted outbreak. The latter weights also "
            f"take its RMSE of the number exposed (E) from {errors[0]} to {errors[1]}."
        )
    return found


def blocks(results: Results) -> Iterator[Block]:
    yield Heading("The paper's figure, from this run")
    yield Paragraph(f"At these parameters the model is {results.extra('observability').attrs['finding']}.")
    if findings.methods_of(results, "published"):
        caption = (
            "Figure 2. Densities of the error on day 30, on a log scale. A tall, narrow curve is a good "
            "estimator; a flat one has errors far wider than the panel."
        )
        yield parts.error_densities(
            results, "published", ["Ic", "I", "A", "E", "phi"], "error-densities", caption
        )
    joint: parts.Column = ("95% region holds the state", "states", "chi2_coverage", 0.95)
    yield from parts.metric_table(
        results,
        "The error of each state on day 30, with its standard error. Ic is the cumulative cases, I the "
        "infectious, A the asymptomatic and E the exposed, all in people. phi is the infectious pressure.",
        [*ERRORS, joint],
    )
