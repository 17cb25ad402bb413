"""What an average over days hides: coverage near the drop, and fits that find another epidemic."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import Block, Heading, Picture
from comparisons.reporting.study import answers, findings, parts, plots
from comparisons.results import Results
from comparisons.scoring import scores
from comparisons.scoring.evidence import lower_limit, upper_limit
from comparisons.scoring.metrics import measure
from comparisons.scoring.verdicts import FLOOR, LEVEL, RISK, SLACK, coverage_key
from comparisons.studies.reported_counts.design import DROP_DAY, FROM_MODEL, HEAVY, NORMAL

_NEAR = slice(DROP_DAY - 7, DROP_DAY + 8)
_TITLES = {
    "matched": "sudden drop",
    NORMAL: "drop, normal steps",
    HEAVY: "drop, heavy steps",
    FROM_MODEL: "truth from the model",
}


def _hits(results: Results, fit: tuple[str, str], state: str) -> np.ndarray:
    """(replicate, time). A failed fit misses."""
    truth, estimates = results.pair(*fit)
    true = truth["states"].sel(state=state).values
    lower, upper = scores.interval(estimates, "state", state, LEVEL)
    return 1.0 * ((lower <= true) & (true <= upper) & (estimates["status"].values == "ok")[:, None])


def _near_the_drop(results: Results, fit: tuple[str, str], first: int | None = None) -> str:
    return findings.share(measure(_hits(results, fit, "R_t")[:first, _NEAR].mean(axis=1)))


def _attack_rates(results: Results, fit: tuple[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The share infected by the last day, in truth and by the median of each good fit."""
    truth, estimates = (data.isel(time=-1) for data in results.pair(*fit))
    ok, size = estimates["status"].values == "ok", truth["parameters"].sel(parameter="N").values
    susceptible = truth["states"].sel(state="S").values, scores.median(estimates, "state", "S")
    return 1 - (susceptible[0] / size)[ok], 1 - (susceptible[1] / size)[ok]


def _far_too_large(true: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Which fits have over half of the people infected, and over twice as many as the truth."""
    return found > np.maximum(0.5, 2 * true)


def _fits(results: Results, *settings: str) -> list[tuple[str, str]]:
    return [fit for fit in results.fits() if fit[0] in settings and findings.has(results, "R_t", fit)]


def _walk(results: Results, setting: str) -> str:
    """How the setting's model lets transmission change. In older stored results, matched has no jumps."""
    if any("jump_chance" in line for line in results.description["settings"][setting]["model"]):
        return "jumps"
    return "heavy-tailed daily steps" if setting == HEAVY else "normal daily steps alone"


def _main_fit(results: Results) -> tuple[str, str] | None:
    """The recommended fit of the main setting, or else its first."""
    fits = _fits(results, "matched")
    return ("matched", results.recommendations["matched"].method or fits[0][1]) if fits else None


def headline(results: Results) -> str:
    if not (fit := _main_fit(results)):
        return ""
    hits = _hits(results, fit, "R_t")[:, _NEAR].mean(axis=1)
    mostly = bool(lower_limit(hits, RISK) > FLOOR)
    if upper_limit(hits, RISK) < LEVEL and hits.mean() < LEVEL - SLACK:
        near = f"miss the truth {'a little ' * mostly}too often"
    else:
        near = "can be trusted" if mostly else "cannot be judged yet"
    true, found = _attack_rates(results, fit)
    far = " Some fits infer far too large an epidemic." * bool(_far_too_large(true, found).any())
    return (
        f"{answers.yes_or_no(results, *fit)}: on an average day the bands of {fit[1]} "
        f"{answers.trust(results, *fit)}; near a sudden drop in transmission they {near}.{far}"
    )


def _main(results: Results) -> Iterator[str]:
    if fit := _main_fit(results):
        yield from answers.advice(results, "matched", "For R(t) on an average day")
        yield (
            f"Within a week of the drop in transmission, the 95% bands of {fit[1]} hold R(t) "
            f"{_near_the_drop(results, fit)} of the time."
        )


def _other_epidemics(results: Results) -> Iterator[str]:
    counts = []
    for fit in _fits(results, "matched", NORMAL):
        true, found = _attack_rates(results, fit)
        if (far := _far_too_large(true, found)).any():
            counts.append(
                f"With {_walk(results, fit[0])}, {far.sum():,} of the {len(far):,} such fits of {fit[1]} do: "
                f"they have {np.median(found[far]):.0%} infected at the median, where the truth is "
                f"{np.median(true[far]):.0%}."
            )
    if counts:
        yield (
            "Some fits that pass their checks explain the drop by running out of susceptible people, and so "
            "infer far too large an epidemic: over half of the people, and over twice the truth. "
            + " ".join(counts)
        )


def _other_steps(results: Results) -> Iterator[str]:
    for setting, method in _fits(results, NORMAL, HEAVY):
        both = (setting, method), ("matched", method)
        if findings.has(results, "R_t", *both):
            count = min(results.count(*fit) for fit in both)
            relation = findings.compare(results, *both, "R_t", "interval_score")
            other, own = (_near_the_drop(results, fit, count) for fit in both)
            yield (
                f"If transmission is modelled with {_walk(results, setting)}, the interval score of {method} "
                f"for R(t) is {relation} that with {_walk(results, 'matched')} (lower is better). Near the "
                f"drop its bands then hold R(t) {other} of the time, against {own}, on the same {count:,} "
                "outbreaks."
            )


def _all_targets(results: Results, setting: str, where: str) -> Iterator[str]:
    for fit in _fits(results, setting):
        if setting == "matched" and fit[1] == results.recommendations[setting].method:
            continue  # the first conclusion has it
        infectious, joint = (
            findings.shown(results, fit[0], fit[1], *coverage_key(t)) for t in ("I", "parameters")
        )
        others = answers.shortfalls(results.verdicts[fit])
        yield (
            f"{where}, {answers.standing(results, *fit)}. It holds the number infectious {infectious} of "
            f"the time, and the parameters jointly {joint}. "
            + (f"Among its good fits, {others}." if others else "No other target shows a clear fault.")
        )


def conclusions(results: Results) -> list[str]:
    return [
        *_main(results),
        *_other_epidemics(results),
        *_other_steps(results),
        *_all_targets(results, "matched", "On the outbreaks with a drop"),
        *_all_targets(results, FROM_MODEL, "On outbreaks drawn from the fitted model itself"),
    ]


def _by_day(results: Results, settings: list[str]) -> Picture:
    figure, axes = style.panels(2 * len(settings), len(settings), 2.4)
    for axis, (state, setting) in zip(
        axes, ((s, name) for s in ("R_t", "I") for name in settings), strict=True
    ):
        for fit in _fits(results, setting):
            hits = 100 * _hits(results, fit, state)
            plots.mean_over_replicates(axis, np.arange(hits.shape[1]), hits, fit[1], fit[1])
        axis.axhline(100 * LEVEL, color=style.TRUTH, linestyle="--", linewidth=0.8)
        axis.set_ylim(-3, 103)
        style.label(axis, "day", f"95% coverage of {state} (%)", _TITLES[setting])
    caption = (
        "How often the 95% bands hold R(t) (top) and the number infectious (bottom) on each day, within two "
        "standard errors. Each panel has the replicates that all of its methods fitted. "
        f"Transmission drops around day {DROP_DAY}, except where the truth is from the model."
    )
    return parts.picture("coverage-by-day", figure, caption)


def _attack_rate_figure(results: Results, settings: list[str]) -> Picture:
    figure, axes = style.panels(len(settings), height=2.9)
    for axis, setting in zip(axes, settings, strict=True):
        axis.plot([0, 100], [0, 100], color=style.TRUTH, linestyle="--", linewidth=0.8)
        for fit in _fits(results, setting):
            rates = 100 * np.array(_attack_rates(results, fit))
            axis.plot(*rates, linestyle="", markersize=3.5, alpha=0.6, label=fit[1], **style.mark(fit[1]))
        style.label(axis, "true attack rate (%)", "estimated attack rate (%)", _TITLES[setting])
    caption = (
        "The attack rate is the share of people infected by the last day. Each point is the median of one "
        "fit that passed its checks, and a panel's methods fitted the same replicates. A point far above the "
        "line explains the counts by a larger epidemic, less of which is reported."
    )
    return parts.picture("attack-rates", figure, caption)


def blocks(results: Results) -> Iterator[Block]:
    alike = results.alike
    if settings := [setting for setting in _TITLES if _fits(alike, setting)]:
        yield Heading("What the average hides")
        yield _by_day(alike, settings)
        yield _attack_rate_figure(alike, settings)
