"""The map: coverage and error along each axis."""

import collections
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from comparisons.reporting import style
from comparisons.reporting.document import NONE, Block, Heading, Picture, Table, duration, listing
from comparisons.reporting.study import answers, findings, lead, parts, tables, terms
from comparisons.results import Results
from comparisons.scoring.verdicts import TRUSTED
from comparisons.studies.regimes.design import (
    AXES,
    COSTLY,
    FILTERS,
    LEADING,
    METHODS,
    PAPERS_TUNING,
    POPULATIONS,
)

_SHADES = {"✓": "#a8ddc8", "?": "#eceff1", "✗": "#f4b58a"}
# Stored results may have the costly methods in settings of their own.
_COSTLY_PREFIX = "costly-"
_MODIFIERS = {"conservative": "+", "often fails": "✗"}
# Each regime in words that can follow "with".
_NAMES = {
    "matched": "the base case",
    **{f"population-{name}": f"a population of {size:,}" for name, size in POPULATIONS.items()},
    "process-noise-low": "an epidemic ¼ as random",
    "process-noise-high": "an epidemic 3 times as random",
    "observation-noise-low": "reports ¼ as noisy",
    "observation-noise-high": "reports 4 times as noisy",
    "seen-before-peak": "data that end before the peak",
    "seen-to-peak": "data that end at the peak",
    "told-low": "randomness assumed too low",
    "told-high": "randomness assumed too high",
    "told-nothing": "randomness left to estimate",
}


def _regimes(results: Results) -> list[str]:
    names = dict.fromkeys(setting.removeprefix(_COSTLY_PREFIX) for setting in results.description["settings"])
    return [name for name in names if name != PAPERS_TUNING]


def _fit(results: Results, regime: str, method: str) -> tuple[str, str]:
    return regime if (regime, method) in results.scores else _COSTLY_PREFIX + regime, method


def _verdicts(results: Results) -> dict[str, dict[str, str]]:
    """By method, and then by regime."""
    found = {
        method: {
            regime: findings.verdict_of(results, *_fit(results, regime, method))
            for regime in _regimes(results)
            if _fit(results, regime, method) in results.scores
        }
        for method in (*METHODS, *COSTLY)
    }
    return {method: verdicts for method, verdicts in found.items() if verdicts}


def _recommended(results: Results, regime: str) -> str | None:
    return results.recommendations[regime].method if regime in results.recommendations else None


def _trusted(verdicts: dict[str, str]) -> list[str]:
    return [regime for regime, verdict in verdicts.items() if verdict in TRUSTED]


def headline(results: Results) -> str:
    trusted = {method: len(_trusted(verdicts)) for method, verdicts in _verdicts(results.alike).items()}
    regimes, most = _regimes(results), max(trusted.values(), default=0)
    if not most:
        return "No method earns trust in any situation on this number of outbreaks." * bool(trusted)
    best = listing([method for method, count in trusted.items() if count == most])
    unserved = [f"with {_NAMES[regime]}" for regime in regimes if not _recommended(results, regime)]
    where = " or ".join(unserved) if len(unserved) <= 2 else f"in {len(unserved)} of them"
    return (
        f"Judged on the same outbreaks, {best} can be trusted most widely: in {most} of the {len(regimes)} "
        f"situations tried.{f' No method is recommended {where}.' * bool(unserved)}"
    )


def _cell(axis: Any, x: float, y: float, verdict: str, width: float = 0.94) -> None:
    sign = lead.sign(verdict)
    axis.add_patch(Rectangle((x - width / 2, y - 0.45), width, 0.9, facecolor=_SHADES[sign]))
    axis.text(x, y, sign + _MODIFIERS.get(verdict, ""), ha="center", va="center")


def _key(axis: Any) -> None:
    """Each verdict's cell beside its meaning, in two columns."""
    for k, (verdict, meaning) in enumerate(answers.MEANINGS.items()):
        x, y = (0, k) if k < 2 else (1.1, k - 2)
        _cell(axis, x + 0.05, y, verdict, 0.09)
        axis.text(x + 0.11, y, f"{verdict}: {meaning}", va="center", fontsize=8.5)
    axis.text(0.11, 2, "blank: the method was not run", va="center", fontsize=8.5)
    axis.set(xlim=(0, 2), ylim=(2.8, -0.5))
    axis.set_axis_off()


def opening(results: Results) -> Picture | None:
    verdicts, regimes = _verdicts(results), _regimes(results)
    if not verdicts:
        return None
    height = 1 + 0.28 * len(regimes)
    figure = Figure((style.WIDTH, 0.9 + height), layout="constrained")
    # In parts of their own, the key spans the figure's whole width, and the map leaves room for its labels.
    key, axis = (part.subplots() for part in figure.subfigures(2, height_ratios=[0.9, height]))
    _key(key)
    for column, found in enumerate(verdicts.values()):
        for regime, verdict in found.items():
            _cell(axis, column, regimes.index(regime), verdict)
    axis.set_xticks(range(len(verdicts)), [_wrapped(method) for method in verdicts])
    axis.set_yticks(range(len(regimes)), [_NAMES[regime] for regime in regimes])
    axis.set(xlim=(-0.5, len(verdicts) - 0.5), ylim=(len(regimes) - 0.5, -0.5))
    axis.tick_params(length=0, labelsize=8, labeltop=True, labelbottom=False)
    axis.spines[:].set_visible(False)
    settings = {method: setting for setting, method in results.fits() if method in verdicts}
    caption = (
        "Whether each method's intervals can be trusted, for "
        f"{listing([terms.in_words(target) for target in results.description['focus']])}. The base case is "
        "a whole wave among ten million people, with known noise levels. Each other row is a situation, or "
        "regime, that departs from it. The population rows are a different wave, of whole people. "
        "Randomness is the process noise: chance in the epidemic itself, not in its reports. In the last "
        "three rows the methods assume a quarter of the true randomness, assume four times it, or estimate "
        "it. "
    )
    explained = " ".join(lead.explained(results, settings[method], [method]) for method in verdicts)
    return Picture("lead", figure, caption + explained)


def _wrapped(method: str) -> str:
    """A name on two lines, to fit its column."""
    return method.replace("-", "-\n").replace("augmented", "aug-\nmented")


def _advice(results: Results) -> list[str]:
    """Each regime once, under the advice that it gets. The commonest advice comes last, for all the rest."""
    groups = collections.defaultdict(list)
    for regime in _regimes(results):
        groups[answers.choice(results, regime)].append(f"with {_NAMES[regime]}")
    if not groups:
        return []
    *rarer, commonest = sorted(groups, key=lambda choice: len(groups[choice]))
    return [
        *(answers.sentence(f"{listing(groups[choice])}, {choice}") for choice in rarer),
        f"In every {'other ' * bool(rarer)}situation, {commonest}.",
    ]


def _auto_against_nuts(results: Results) -> list[str]:
    """On the same outbreaks, since more replicates alone would earn auto more trust."""
    results = results.alike
    verdicts = _verdicts(results)
    if not {"auto", "nuts"} <= set(verdicts):
        return []
    exact = _trusted(verdicts["nuts"])
    both = [regime for regime in exact if verdicts["auto"][regime] in TRUSTED]
    auto, nuts = (
        float(np.mean([findings.seconds(results, r, m) for r in verdicts[m]])) for m in ("auto", "nuts")
    )
    others = [f"with {_NAMES[r]} its verdict is {verdicts['auto'][r]}" for r in exact if r not in both]
    return [
        f"On the same outbreaks, auto is trusted in {len(both)} of the {len(exact)} situations in which nuts "
        f"is{'; ' * bool(others)}{listing(others)}. Averaged over all situations, a fit by auto takes "
        f"{duration(auto)}, and one by nuts {duration(nuts)}."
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
        "When the epidemic is a quarter as random, the accuracy of iterative-wls depends on its tuning. "
        f"Given the true noise and the priors' means and variances, its RMSE of beta is {ours}. With its "
        f"paper's tuning, which doubles the noise and leaves the initial state loose, the RMSE is {papers}."
    ]


def conclusions(results: Results) -> list[str]:
    early = [parts.TWO_VERDICTS] * (("seen-before-peak", "kalman-ml") in results.scores)
    return [*_advice(results), *early, *_auto_against_nuts(results), *_collapse(results)]


def _along(axis: Any, results: Results, points: Mapping[str, str], methods: list[str], *score: Any) -> None:
    """Each method's (target, metric, level) at each point of one axis of the map."""
    scale = 100 if score[1] == "coverage" else 1
    for k, method in enumerate(methods):
        found = [findings.measured(results.alike, setting, method, *score) for setting in points.values()]
        value, mcse, _ = scale * np.array(found).T
        look = {"markersize": 4, "linewidth": 1, "label": method, **style.mark(method)}
        axis.errorbar(np.arange(len(points)) + 0.03 * (k - 2.5), value, style.error_bars(value, mcse), **look)
    axis.set_xticks(range(len(points)), list(points))


def _map(results: Results, rate: str, methods: list[str], kind: str) -> Picture:
    figure, axes = style.panels(2 * len(AXES), 2, 2.0)
    for cover, error, (name, points) in zip(axes[::2], axes[1::2], AXES.items(), strict=True):
        _along(cover, results, points, methods, rate, "coverage", 0.95)
        cover.axhline(95, color=style.TRUTH, linestyle="--", linewidth=0.8)
        cover.set_ylim(-3, 105)
        style.label(cover, name, "95% coverage (%)")
        _along(error, results, points, methods, rate, "rmse")
        error.set_yscale("log")
        style.label(error, name, f"RMSE of {rate}")
    return parts.picture(
        f"map-{rate}-{kind}",
        figure,
        f"Each row varies one thing. Left: how often the 95% intervals hold {terms.with_symbol(rate)}; a "
        "calibrated method stays on the dashed line. Right: the error of that rate. Bars are two standard "
        "errors, on the replicates that every method fitted.",
    )


def _table(results: Results, methods: list[str], recommending: bool) -> Table:
    def cell(regime: str, method: str) -> str:
        verdict = results.verdicts.get(_fit(results, regime, method))
        return answers.brief(verdict) if verdict else NONE

    header = ["situation", "setting", *methods, *["recommended"] * recommending]
    rows = [
        [
            _NAMES[regime],
            regime,
            *(cell(regime, method) for method in methods),
            *[_recommended(results, regime) or NONE] * recommending,
        ]
        for regime in _regimes(results)
    ]
    caption = (
        f"Verdicts on {listing(results.description['focus'])}. {tables.BRIEF_KEY} The slower methods have "
        "fewer replicates, so their verdicts are more often undecided."
    )
    return Table(caption, header, rows)


def blocks(results: Results) -> Iterator[Block]:
    verdicts = _verdicts(results)
    for kind, group in (("posteriors", LEADING), ("rivals", [*FILTERS, *COSTLY])):
        if methods := [method for method in group if method in verdicts]:
            yield Heading("The map" if kind == "posteriors" else "The map for the other methods")
            yield _table(results, methods, kind == "posteriors")
        if everywhere := [method for method in methods if method not in COSTLY]:
            yield from (_map(results, rate, everywhere, kind) for rate in ("beta", "gamma"))
    yield from parts.referee_table(results)
