"""Rank plots, the uniformity test, and errors against the Bayesian bound."""

import collections
from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import NONE, Block, Heading, Picture, Table, listing, number
from comparisons.reporting.ranks import plot_ranks
from comparisons.reporting.study import answers, findings, parts
from comparisons.results import Results
from comparisons.scoring import exact, ranks
from comparisons.scoring.verdicts import TRUSTED
from comparisons.studies.calibration.design import BUILDS, CASES

_FEWEST_REPLICATES = 20
_POOR_SHARE = 0.85
_EARLY = "matched-before-peak"
_WHERE = {"matched": "on whole waves", _EARLY: "before the peak", "matched-school": "on a school's outbreak"}
# regimes has the same model, priors and days of data, and runs more methods on them. If each study made
# a recommendation, chance alone could make the two differ.
ADVISERS = {_EARLY: "regimes"}


def _ranks(results: Results) -> dict[tuple[str, str], dict[str, np.ndarray]]:
    found = {
        fit: {key[0]: values for key, values in results.scores[fit].items() if key[1] == "rank"}
        for fit in results.fits()
        if fit[0] in CASES
    }
    return {fit: own for fit, own in found.items() if own and results.count(*fit) >= _FEWEST_REPLICATES}


def _p_values(results: Results) -> dict[tuple[str, str], dict[str, float]]:
    return {
        fit: {name: ranks.uniformity(values) for name, values in own.items()}
        for fit, own in _ranks(results).items()
    }


def _faults(results: Results) -> dict[str, list[str]]:
    """For each method that was tested, the settings in which it fails the test of ranks."""
    tests = _p_values(results)
    return {
        method: [setting for (setting, own), p in tests.items() if own == method and not ranks.passes(p)]
        for _, method in tests
    }


def headline(results: Results) -> str:
    if not (faults := _faults(results)):
        return (
            f"Too early to say: the test of a posterior needs at least {_FEWEST_REPLICATES} simulated "
            "outbreaks, and a method that gives draws."
        )
    passed = listing([method for method in faults if not faults[method]])
    failed = listing([method for method in faults if faults[method]])
    if not passed:
        return f"No method passes the test of a true posterior everywhere. It is failed by {failed}."
    return f"The test of a true posterior is passed by {passed}. " + (
        f"It is failed, on at least one kind of outbreak, by {failed}." if failed else "No method fails it."
    )


def _test(results: Results) -> list[str]:
    if not (faults := _faults(results)):
        return []
    groups = collections.defaultdict(list)
    for method, settings in faults.items():
        groups[listing([_WHERE[setting] for setting in settings])].append(method)
    failed = [
        f" {where.capitalize()}, it is failed by {listing(own)}." for where, own in groups.items() if where
    ]
    return [
        "The test ranks each true value among a method's draws from its posterior. If that posterior is "
        "right, every rank is equally likely. Not every method ran on every kind of outbreak."
        + "".join(failed)
    ]


def _advice(results: Results, setting: str) -> list[str]:
    if setting not in ADVISERS:
        return answers.advice(results, setting, _WHERE[setting], figure=False)
    if not (methods := findings.methods_of(results, setting)):
        return []
    trusted = listing([m for m in methods if findings.verdict_of(results, setting, m) in TRUSTED])
    return [
        f"For the method to use {_WHERE[setting]}, see the study {ADVISERS[setting]}, which compares more "
        f"methods on such data. Here, the methods that earn trust are: {trusted or 'none'}. "
        + parts.TWO_VERDICTS
    ]


def _builds(results: Results) -> list[str]:
    methods = findings.methods_of(results, BUILDS)
    held = findings.for_each(results, BUILDS, methods, "beta", "coverage", 0.95)
    return [
        "advi fits the model with its unknowns rescaled (whitened), as nuts does, and advi-plain fits it as "
        f"written. On the same whole waves, the share of 95% intervals that hold beta is {held}."
    ] * (len(methods) == 2)


def conclusions(results: Results) -> list[str]:
    """Uniform ranks can hide faults that cancel between outbreaks, which the exact posterior shows."""
    reference, found = results.exact_method("matched"), []
    for method in findings.methods_of(results, "matched"):
        shares = results.scores["matched", method].get(("beta", exact.METRIC, 0.95))
        if shares is not None and (shares := shares[~np.isnan(shares)]).size:
            found.append(f"{np.mean(shares < _POOR_SHARE):.0%} for {method}")
    poor = (
        "Faults that cancel between outbreaks can pass the test, so each fit is also set against the exact "
        f"posterior from {reference}. A 95% interval for beta is poor if it holds under {_POOR_SHARE:.0%} of "
        f"that posterior. On whole waves, the share of poor intervals is {listing(found)}."
    )
    advice = [line for setting in CASES for line in _advice(results, setting)]
    return [*_test(results), *advice, *[poor] * bool(found), *_builds(results)]


def blocks(results: Results) -> Iterator[Block]:
    if tests := _p_values(results):
        yield Heading("Simulation-based calibration")
        names = list(dict.fromkeys(name for p in sorted(tests.values(), key=len, reverse=True) for name in p))
        rows = [
            [
                CASES[fit[0]],
                fit[1],
                "passes" if ranks.passes(p) else "fails",
                *(number(p[n], 2) if n in p else NONE for n in names),
            ]
            for fit, p in tests.items()
        ]
        caption = (
            "Under a right posterior, the truth's rank among 99 draws is uniform. Each figure is the p-value "
            "of a test of that (Cramér-von Mises, for location and spread). A method fails if one is below "
            f"{ranks.SIGNIFICANCE} divided by its number of quantities. The log-likelihood depends on the "
            "data, so it catches a method that returns its prior."
        )
        yield Table(caption, ["data", "method", "result", *names], rows)
    for (setting, method), own in _ranks(results).items():
        if setting != "matched" and method not in ("auto", "kalman-ml"):
            continue
        panels = {name: [np.nan_to_num(values)] for name, values in own.items()}
        figure = plot_ranks(panels, [style.colour(method)], "rank of the truth")
        yield Picture(
            f"ranks-{method}{setting.removeprefix('matched')}",
            figure,
            f"How far the truth's ranks among the draws of {method} are from uniform, {_WHERE[setting]}. A "
            "right method stays within the grey envelope 19 times in 20. "
            "A hump is bias; a rise, a fall and a rise again is overconfidence.",
        )
    bound = results.extra("bound")
    names = list(bound["parameter"].values)
    rows = [
        [label, *(number(v) for v in bound[kind].values)]
        for kind, label in (("bayesian", "Bayesian bound"), ("local", "mean of each outbreak's own bound"))
    ]
    rows += [
        [m, *(findings.shown(results, "matched", m, name, "rmse") for name in names)]
        for m in findings.methods_of(results, "matched")
    ]
    yield Heading("Errors against the Bayesian Cramér-Rao bound")
    caption = (
        "Each method's RMSE on whole waves, whose parameters are drawn from the prior. "
        "No estimator can beat the Bayesian (Van Trees) bound, which averages the "
        f"information over {min(500, results.description['replicates'])} trajectories and then inverts "
        "it. It is loose where outbreaks differ much. Inverting first gives the second row, which is no "
        "bound, but is what an efficient method should be near."
    )
    yield Table(caption, ["", *names], rows)
