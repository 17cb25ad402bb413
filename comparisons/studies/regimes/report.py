"""The map: coverage and error along each axis."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import NONE, Block, Heading, Picture, Table, listing
from comparisons.reporting.study import answers, findings, parts
from comparisons.results import Results
from comparisons.scoring.verdicts import TRUSTED
from comparisons.studies.regimes.design import AXES, METHODS, PAPERS_TUNING


def _regimes(results: Results) -> list[str]:
    return [setting for setting in results.description["settings"] if setting != PAPERS_TUNING]


def _verdicts(results: Results) -> dict[str, dict[str, str]]:
    present = [method for method in METHODS if method in findings.methods_of(results, "matched")]
    return {
        method: {
            s: findings.verdict_of(results, s, method)
            for s in _regimes(results)
            if (s, method) in results.scores
        }
        for method in present
    }


def _where(verdicts: dict[str, str], *names: str) -> list[str]:
    return [setting for setting, verdict in verdicts.items() if verdict in names]


def headline(results: Results) -> str:
    regimes = _regimes(results)
    counts = []
    for method, verdicts in _verdicts(results).items():
        undecided = len(_where(verdicts, "undecided"))
        counts.append(
            f"{method} in {len(_where(verdicts, *TRUSTED))}" + f" ({undecided} undecided)" * bool(undecided)
        )
    unserved = [setting for setting in regimes if not results.recommendations[setting].method]
    gaps = f" No method is recommended in {listing(unserved) if len(unserved) < len(regimes) else 'any'}."
    return f"Of {len(regimes)} regimes, trust is earned by {listing(counts)}.{gaps * bool(unserved)}" * bool(
        counts
    )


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
    return [*found, *_collapse(results)]


def _map(results: Results, rate: str) -> Picture:
    figure, axes = style.panels(2 * len(AXES), 2, 2.0)
    for row, (name, points) in enumerate(AXES.items()):
        for axis, (metric, level, scale) in zip(
            axes[2 * row :], (("coverage", 0.95, 100), ("rmse", None, 1)), strict=False
        ):
            for k, method in enumerate(_verdicts(results)):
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
        f"map-{rate}",
        style.legend(figure),
        f"Coverage and error for {rate} along each axis, within two standard errors, on the replicates "
        "that every method fitted. A calibrated method stays on the dashed line.",
    )


def blocks(results: Results) -> Iterator[Block]:
    if verdicts := _verdicts(results):
        yield Heading("The map")
        rows = [
            [
                setting,
                *(
                    answers.brief(results.verdicts[setting, m]) if setting in verdicts[m] else NONE
                    for m in verdicts
                ),
                results.recommendations[setting].method or NONE,
            ]
            for setting in _regimes(results)
        ]
        yield Table(
            "Verdicts on beta and gamma, each with the coverage that it rests on, from all of its method's "
            "replicates. The samplers have fewer, so theirs are more often undecided.",
            ["regime", *verdicts, "recommended"],
            rows,
        )
        yield from (_map(results, rate) for rate in ("beta", "gamma"))
    yield from parts.referee_table(results)
