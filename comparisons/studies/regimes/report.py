"""The map: coverage and error along each axis."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import NONE, Block, Heading, Picture, Table, duration, listing
from comparisons.reporting.study import answers, findings, parts
from comparisons.results import Results
from comparisons.scoring.verdicts import TRUSTED
from comparisons.studies.regimes.design import (
    AXES,
    COSTLY,
    COSTLY_PREFIX,
    FILTERS,
    LEADING,
    METHODS,
    PAPERS_TUNING,
)


def _regimes(results: Results) -> list[str]:
    names = dict.fromkeys(setting.removeprefix(COSTLY_PREFIX) for setting in results.description["settings"])
    return [name for name in names if name != PAPERS_TUNING]


def _verdicts(results: Results) -> dict[str, dict[str, str]]:
    """By method, and then by regime."""
    found = {
        method: {
            regime: findings.verdict_of(results, setting, method)
            for regime in _regimes(results)
            if (setting := COSTLY_PREFIX * (method in COSTLY) + regime, method) in results.scores
        }
        for method in (*METHODS, *COSTLY)
    }
    return {method: verdicts for method, verdicts in found.items() if verdicts}


def _recommended(results: Results, regime: str) -> str | None:
    return results.recommendations[regime].method if regime in results.recommendations else None


def _where(verdicts: dict[str, str], *names: str) -> list[str]:
    return [setting for setting, verdict in verdicts.items() if verdict in names]


def headline(results: Results) -> str:
    counts = []
    for method, verdicts in _verdicts(results).items():
        undecided = len(_where(verdicts, "undecided"))
        trusted = f"{method} in {len(_where(verdicts, *TRUSTED))} of {len(verdicts)}"
        counts.append(trusted + f" ({undecided} undecided)" * bool(undecided))
    regimes = _regimes(results)
    unserved = [regime for regime in regimes if not _recommended(results, regime)]
    gaps = f" No method is recommended in {listing(unserved) if len(unserved) < len(regimes) else 'any'}."
    return (
        f"Of the regimes that each met, trust is earned by {listing(counts)}.{gaps * bool(unserved)}"
        * bool(counts)
    )


def _auto_against_nuts(results: Results) -> list[str]:
    verdicts = _verdicts(results)
    if not {"auto", "nuts"} <= set(verdicts):
        return []
    exact = _where(verdicts["nuts"], *TRUSTED)
    both = [regime for regime in exact if verdicts["auto"][regime] in TRUSTED]
    auto, nuts = (np.mean([findings.seconds(results, r, m) for r in verdicts[m]]) for m in ("auto", "nuts"))
    return [
        f"auto is trusted in {len(both)} of the {len(exact)} regimes in which nuts is. Over all regimes a "
        f"fit costs it {duration(auto)} on average, and nuts {duration(nuts)}."
    ]


def _collapse(results: Results) -> list[str]:
    fits = [(setting, "iterative-wls") for setting in ("process-noise-low", PAPERS_TUNING)]
    if not findings.has(results, "beta", *fits):
        return []
    ours, papers = (
        f"{findings.shown(results, *fit, 'beta', 'rmse')}, and {results.failed(*fit):,} of "
        f"{results.count(*fit):,} fits fail"
        for fit in fits
    )
    return [
        "At low process noise, what iterative-wls does turns on its tuning. With ours, which is the true "
        f"noise and the priors' moments, its RMSE of beta is {ours}. With the paper's, which is doubled "
        f"noise and a loose initial state, it is {papers}."
    ]


def conclusions(results: Results) -> list[str]:
    found = []
    for method, verdicts in _verdicts(results).items():
        faults = [
            f"{verb} in {listing(settings)}"
            for name, verb in (("overconfident", "is overconfident"), ("often fails", "often fails"))
            if (settings := _where(verdicts, name))
        ]
        found += [f"{method} {'; it '.join(faults)}."] * bool(faults)
    return [*_auto_against_nuts(results), *found, *_collapse(results)]


def _map(results: Results, rate: str, methods: list[str], kind: str) -> Picture:
    figure, axes = style.panels(2 * len(AXES), 2, 2.0)
    for row, (name, points) in enumerate(AXES.items()):
        for axis, (metric, level, scale) in zip(
            axes[2 * row :], (("coverage", 0.95, 100), ("rmse", None, 1)), strict=False
        ):
            for k, method in enumerate(methods):
                value, mcse, _ = (
                    scale
                    * np.array(
                        [
                            findings.measured(results.alike, s, method, rate, metric, level)
                            for s in points.values()
                        ]
                    ).T
                )
                reach = [np.minimum(2 * mcse, 0.9 * value), 2 * mcse]
                axis.errorbar(
                    np.arange(len(points)) + 0.03 * (k - 2.5),
                    value,
                    reach,
                    markersize=4,
                    linewidth=1,
                    label=method,
                    **style.mark(method),
                )
            if level:
                axis.axhline(95, color=style.TRUTH, linestyle="--", linewidth=0.8)
            axis.set(**{"ylim": (-3, 105)} if level else {"yscale": "log"})
            axis.set_xticks(range(len(points)), list(points))
            style.label(axis, name, "95% coverage (%)" if level else f"RMSE of {rate}")
    return Picture(
        f"map-{rate}-{kind}",
        style.legend(figure),
        f"Coverage and error for {rate} along each axis, within two standard errors, on the replicates "
        "that every method fitted. A calibrated method stays on the dashed line.",
    )


def _table(results: Results, methods: list[str], last: bool) -> Table:
    def cell(regime: str, method: str) -> str:
        verdict = results.verdicts.get((COSTLY_PREFIX * (method in COSTLY) + regime, method))
        return answers.brief(verdict) if verdict else NONE

    rows = [
        [regime, *(cell(regime, m) for m in methods), *[_recommended(results, regime) or NONE] * last]
        for regime in _regimes(results)
    ]
    caption = (
        "Verdicts on beta and gamma, each from all of its method's replicates. The slower methods have "
        "fewer, so theirs are more often undecided."
    )
    return Table(caption, ["regime", *methods, *["recommended"] * last], rows)


def blocks(results: Results) -> Iterator[Block]:
    verdicts = _verdicts(results)
    for kind, group in (("posteriors", LEADING), ("rivals", [*FILTERS, *COSTLY])):
        if methods := [method for method in group if method in verdicts]:
            yield Heading("The map" if kind == "posteriors" else "The map for the other methods")
            yield _table(results, methods, kind == "posteriors")
        if everywhere := [method for method in methods if method not in COSTLY]:
            yield from (_map(results, rate, everywhere, kind) for rate in ("beta", "gamma"))
    yield from parts.referee_table(results)
