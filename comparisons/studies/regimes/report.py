"""The map: coverage and error along each axis."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import NONE, Block, Heading, Picture, Table, listing
from comparisons.reporting.study import findings, parts
from comparisons.results import Results
from comparisons.scoring.verdicts import TRUSTED
from comparisons.studies.regimes.design import AXES, METHODS


def _verdicts(results: Results) -> dict[str, dict[str, str]]:
    present = [method for method in METHODS if method in findings.methods_of(results, "matched")]
    return {
        method: {
            s: findings.verdict_of(results, s, method)
            for s in results.description["settings"]
            if (s, method) in results.scores
        }
        for method in present
    }


def conclusions(results: Results) -> list[str]:
    found = []
    for method, verdicts in _verdicts(results).items():
        trusted = [setting for setting, verdict in verdicts.items() if verdict in TRUSTED]
        others = [setting for setting in verdicts if setting not in trusted]
        if "no verdict" not in verdicts.values():
            detail = (
                f": all but {listing(others)}" if len(trusted) > len(others) else f": only {listing(trusted)}"
            )
            found.append(
                f"{method} can be trusted in {len(trusted)} of {len(verdicts)} "
                f"regimes{detail * bool(trusted and others)}."
            )
    return found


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
                        [findings.measured(results, s, method, rate, metric, level) for s in points.values()]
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
        f"Coverage and error for {rate} along each axis, within two standard errors. A method can be "
        "trusted where it stays on the dashed line.",
    )


def blocks(results: Results) -> Iterator[Block]:
    if verdicts := _verdicts(results):
        yield Heading("The map")
        rows = [
            [setting, *(own.get(setting, NONE) for own in verdicts.values())]
            for setting in results.description["settings"]
        ]
        yield Table(
            "Verdicts on beta and gamma. The samplers have fewer replicates, so only a larger fault shows "
            "in theirs.",
            ["regime", *verdicts],
            rows,
        )
        yield from (_map(results, rate) for rate in ("beta", "gamma"))
    yield from parts.referee_table(results)
