"""Figure 2 of Runvik and others, and their conclusion that the smoother is best for the infected."""

from collections.abc import Iterator

from comparisons.reporting.document import Block, Heading, Paragraph, listing
from comparisons.reporting.study import findings, parts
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


def conclusions(results: Results) -> list[str]:
    found = smoother_is_best(results, "published", "With the paper's tuning")
    if findings.has(results, "I", ("published-truncated", "nls")):
        found.append(
            "The smoother has a prior and all 42 days, and the batch methods have neither. Dropping the "
            "mode near zero gives nls an RMSE of "
            f"{findings.shown(results, 'published-truncated', 'nls', 'I', 'rmse')} for the infected."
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
    yield from parts.metric_table(results, "Error on day 30, in people, with its standard error.", ERRORS)
