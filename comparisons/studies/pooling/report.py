"""The error and the coverage of the regions' betas, taken together, and the rank test."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import Block, Heading, Picture, Table, number
from comparisons.reporting.study import findings, parts
from comparisons.results import Results
from comparisons.scoring import ranks
from comparisons.scoring.metrics import Measure, measure
from comparisons.studies.pooling.design import BETAS, METHODS

_WORDS = {"apart": "Fitted apart", "pooled": "Pooled", "as-one": "Fitted as one"}


def _methods(results: Results) -> list[str]:
    return [method for method in METHODS if findings.has(results, BETAS[0], ("matched", method))]


def over_regions(results: Results, method: str, metric: str, level: float | None = None) -> Measure:
    """A metric over all regions. Its error is between replicates, since one replicate's regions are alike."""
    return measure(
        np.mean([results.scores["matched", method][b, metric, level] for b in BETAS], axis=0), metric
    )


def rank_tests(results: Results, method: str) -> dict[str, float]:
    """The p-value of the test of uniform ranks, for each region's beta and for the likelihood."""
    found = results.pair("matched", method)[1]["rank"]
    return {str(name): ranks.uniformity(found.sel(quantity=name).values) for name in found["quantity"].values}


def headline(results: Results) -> str:
    if not {"apart", "pooled"} <= set(_methods(results)):
        return ""
    apart, pooled = (over_regions(results.alike, m, findings.POINT_ERROR).value for m in ("apart", "pooled"))
    return (
        f"Pooled, a region's beta has {pooled / apart:.2f} times the error that it has when fitted apart, "
        "and its 95% interval holds the truth "
        f"{over_regions(results, 'pooled', 'coverage', 0.95).value:.0%} of the time."
    )


def conclusions(results: Results) -> list[str]:
    return [
        f"{_WORDS[method]}, a region's beta has an RMSE of "
        f"{findings.figure(over_regions(results, method, findings.POINT_ERROR))}, and its 95% interval holds "
        f"{findings.share(over_regions(results, method, 'coverage', 0.95))}. That model "
        f"{'passes' if ranks.passes(rank_tests(results, method)) else 'fails'} the rank test of a true "
        "posterior."
        for method in _methods(results)
    ]


def opening(results: Results) -> Picture | None:
    if not (methods := _methods(results)):
        return None
    figure, (error, cover) = style.panels(2, height=2.2)
    errors = [over_regions(results, method, findings.POINT_ERROR) for method in methods]
    held = [over_regions(results, method, "coverage", 0.95) for method in methods]
    parts.dot_plot(error, methods, [parts.Dots("nuts", errors)], "RMSE of beta (per day)")
    parts.dot_plot(cover, methods, [parts.Dots("nuts", held)], "95% coverage (%)", coverage=True)
    return Picture("pooling", figure, f"A region's beta by each model. {parts.BARS}")


def blocks(results: Results) -> Iterator[Block]:
    if not (methods := _methods(results)):
        return
    yield Heading("The rank test")
    tests = {method: rank_tests(results, method) for method in methods}
    yield Table(
        "The p-value of the test that the truth's rank among the draws is uniform, as it is for a true "
        f"posterior. A model fails if its least p-value, times their number, is under {ranks.SIGNIFICANCE}.",
        ["quantity", *methods],
        [[name, *(number(tests[m].get(name, np.nan), 2) for m in methods)] for name in tests[methods[0]]],
    )
