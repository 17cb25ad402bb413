"""The map: coverage and error along each axis."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import NONE, Block, Heading, Picture, Table, duration, listing
from comparisons.reporting.study import answers, findings, lead, parts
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

_SHADES = {"✓": "#a8ddc8", "?": "#eceff1", "✗": "#f4b58a"}
_MODIFIERS = {"conservative": "+", "often fails": "✗"}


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


def _trusted(verdicts: dict[str, str]) -> list[str]:
    return [regime for regime, verdict in verdicts.items() if verdict in TRUSTED]


def headline(results: Results) -> str:
    trusted = {method: len(_trusted(verdicts)) for method, verdicts in _verdicts(results).items()}
    regimes, most = _regimes(results), max(trusted.values(), default=0)
    if not most:
        return "No method earns trust in any regime at this number of replicates." * bool(trusted)
    best = listing([method for method, count in trusted.items() if count == most])
    unserved = listing([regime for regime in regimes if not _recommended(results, regime)])
    gaps = unserved and f" No method is recommended in {unserved}."
    return f"Trust is earned most widely by {best}, in {most} of {len(regimes)} regimes.{gaps}"


def opening(results: Results) -> Picture | None:
    verdicts, regimes = _verdicts(results), _regimes(results)
    if not verdicts:
        return None
    figure, (axis,) = style.panels(1, height=1 + 0.28 * len(regimes))
    figure.set_figwidth(style.WIDTH)
    for column, found in enumerate(verdicts.values()):
        for regime, verdict in found.items():
            row, sign = regimes.index(regime), lead.sign(verdict)
            axis.barh(row, 0.94, 0.9, column - 0.47, color=_SHADES[sign])
            axis.text(column, row, sign + _MODIFIERS.get(verdict, ""), ha="center", va="center")
    axis.set_xticks(range(len(verdicts)), [method.replace("-", "-\n") for method in verdicts])
    axis.set_yticks(range(len(regimes)), regimes)
    axis.set(xlim=(-0.5, len(verdicts) - 0.5), ylim=(len(regimes) - 0.5, -0.5))
    axis.tick_params(length=0, labeltop=True, labelbottom=False)
    axis.grid(False)
    axis.spines[:].set_visible(False)
    settings = {method: setting for setting, method in results.fits() if method in verdicts}
    caption = (
        "Verdicts on beta and gamma: ✓ calibrated, ✓+ conservative, ✗ overconfident, ✗✗ often fails, and ? "
        "too few replicates to say. A blank was not run. "
    )
    explained = " ".join(lead.explained(results, settings[method], [method]) for method in verdicts)
    return Picture("lead", figure, caption + explained)


def _auto_against_nuts(results: Results) -> list[str]:
    verdicts = _verdicts(results)
    if not {"auto", "nuts"} <= set(verdicts):
        return []
    exact = _trusted(verdicts["nuts"])
    both = [regime for regime in exact if verdicts["auto"][regime] in TRUSTED]
    auto, nuts = (
        float(np.mean([findings.seconds(results, r, m) for r in verdicts[m]])) for m in ("auto", "nuts")
    )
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
    return [*_auto_against_nuts(results), *_collapse(results)]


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
