"""Figure 2 of Runvik and others, and their conclusion that the smoother is best for the infected."""

from collections.abc import Iterator

from comparisons.reporting.document import Block, Heading, Paragraph, listing
from comparisons.reporting.study import answers, findings, parts
from comparisons.results import Results

ERRORS: list[parts.Column] = [
    (f"RMSE {state}", state, "rmse", None) for state in ("Ic", "I", "A", "E", "phi")
]


def smoother_is_best(results: Results, setting: str, where: str) -> list[str]:
    rivals = [m for m in ("ols", "nnls", "nls") if findings.has(results, "I", (setting, "rts"), (setting, m))]
    if not rivals:
        return []
    relations = {m: findings.compare(results, (setting, "rts"), (setting, m), "I") for m in rivals}
    details = listing(
        [f"{relations[m]} {m} ({findings.shown(results, setting, m, 'I', 'rmse')})" for m in rivals]
    )
    return [
        f"The paper finds the smoother best for the infected. {where}, its RMSE of "
        f"{findings.shown(results, setting, 'rts', 'I', 'rmse')} is {details}, so "
        f"{parts.verdict_on(relations.values())}."
    ]


def headline(results: Results) -> str:
    alike = results.alike
    errors = {
        method: findings.measured(alike, "matched", method, "I", "rmse").value
        for method in findings.methods_of(results, "matched")
        if findings.has(alike, "I", ("matched", method))
    }
    if not errors:
        return ""
    best = "matched", results.recommendations["matched"].method or min(errors, key=errors.__getitem__)
    truth = alike.pair(*best)[0]["states"].isel(time=results.description["initial_day"]).sel(state="I")
    return (
        f"Of about {float(truth.mean()):.0f} infected, {best[1]} finds the number with an RMSE of "
        f"{findings.shown(alike, *best, 'I', 'rmse')}. {answers.advice(results, 'matched')}"
    )


def conclusions(results: Results) -> list[str]:
    found = smoother_is_best(results, "published", "With the paper's tuning")
    if findings.has(results, "I", ("published-truncated", "nls")):
        found.append(
            "The smoother has a prior and all 42 days, and the batch methods have neither. Dropping the "
            "mode near zero gives nls an RMSE of "
            f"{findings.shown(results, 'published-truncated', 'nls', 'I', 'rmse')} for the infected."
        )
    fits = [(setting, "nls") for setting in ("published", "matched")]
    if findings.has(results, "E", *fits) and results.description["settings"]["matched"]["methods"]["nls"][
        "options"
    ].get("weights"):
        held = [findings.shown(results, *fit, "states", "chi2_coverage", 0.95) for fit in fits]
        errors = [findings.shown(results, *fit, "E", "rmse") for fit in fits]
        found.append(
            f"The paper gives the batch methods no covariance. With ours, the joint 95% region of nls holds "
            f"the truth {held[0]} of the time with the paper's weights, and {held[1]} with weights along a "
            f"fitted path. Those also take its RMSE of E from {errors[0]} to {errors[1]}."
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
        results, "Error on day 30, in people, with its standard error.", [*ERRORS, joint]
    )
