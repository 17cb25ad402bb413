"""Our model against the field's methods: on past days, on the last day, and told a wrong generation time."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from comparisons.reporting import style
from comparisons.reporting.document import Block, Heading, Picture, listing
from comparisons.reporting.study import answers, findings, parts
from comparisons.results import Results
from comparisons.scoring.scores import LAST_R
from comparisons.scoring.verdicts import LEVEL
from comparisons.studies.reproduction_number.design import CASES, MAIN, MISTAKEN, RIVALS

_SCORE = "interval_score"
_OURS = ("auto", "kalman-ml")
_PERIODS = {"R_t": "past days", LAST_R: "the last day"}
# Each setting in words that can follow "with".
_NAMES = {
    "fast-steps-large": "a fast disease, sudden changes and large counts",
    "fast-smooth-small": "a fast disease, smooth changes and small counts",
    "slow-steps-small": "a slow disease, sudden changes and small counts",
    "slow-smooth-large": "a slow disease, smooth changes and large counts",
    MISTAKEN: "the first case, told too long a generation time",
}


class _Contest(NamedTuple):
    """Our method against the best rival of one case, on the outbreaks that ours fitted.

    ratio: our interval score over the rival's, so that above 1 the rival is ahead.
    clear: the difference is beyond noise.
    """

    rival: str
    ratio: float
    clear: bool


def _contests(results: Results, method: str, target: str) -> dict[str, _Contest]:
    """By case."""
    found = {}
    for case in (case for case in CASES if method in findings.estimating(results, case, "R_t")):
        own = {
            m: findings.measured(results, case, m, target, _SCORE, first=results.count(case, method)).value
            for m in findings.estimating(results, case, "R_t")
        }
        if best := min((m for m in own if m in RIVALS), key=own.__getitem__, default=None):
            ratio = own[method] / own[best]
            relation = findings.compare(results, (case, method), (case, best), target, _SCORE)
            found[case] = _Contest(best, ratio, relation == ("higher than" if ratio > 1 else "lower than"))
    return found


def _outcome(contests: Collection[_Contest]) -> str:
    """How our method fares, as the rest of a sentence whose subject it is."""
    won = sum(contest.clear and contest.ratio < 1 for contest in contests)
    victors = [RIVALS[contest.rival] for contest in contests if contest.clear and contest.ratio > 1]
    close = len(contests) - won - len(victors)
    return (
        f"beats the field's methods in {won or 'none'} of the {len(contests)} cases"
        + f" and loses to {' or '.join(dict.fromkeys(victors))} in {len(victors)}" * bool(victors)
        + f", with {close} too close to call" * bool(close)
    )


def headline(results: Results) -> str:
    for method in _OURS:
        past, last = (_contests(results, method, target).values() for target in _PERIODS)
        if past and last:
            return (
                f"For past days, our method {method} {_outcome(past)}. For the last day, it {_outcome(last)}."
            )
    return ""


def _standings(results: Results, method: str) -> Iterator[str]:
    for target, period in _PERIODS.items():
        if not (contests := _contests(results, method, target)):
            continue
        ratios = [contest.ratio for contest in contests.values()]
        lost = [
            f" With {_NAMES[case]}, {rival} {'clearly beats it' if clear else 'is ahead, within noise'}: "
            f"there the ratio is {ratio:.2f}."
            for case, (rival, ratio, clear) in contests.items()
            if ratio > 1
        ]
        yield (
            f"For {period}, the interval score of {method} is {min(ratios):.2f} to "
            f"{max(ratios):.2f} times that of the best rival, and lower is better."
            f"{''.join(lost) or ' No rival is ahead in any case.'}"
        )


def _mistaken(results: Results) -> Iterator[str]:
    for method in (m for m in ("kalman-ml", "cori") if m in findings.estimating(results, MISTAKEN, "R_t")):
        held, called = (
            [findings.shown(results, setting, method, *score) for setting in (MAIN, MISTAKEN)]
            for score in (("R_t", "coverage", LEVEL), (LAST_R, "right_call_rate"))
        )
        yield (
            f"If {method} is told a generation time that is a third too long, its 95% bands hold R(t) "
            f"{held[1]} of the time, against {held[0]} with the right one. Its last day's call of growing or "
            f"shrinking is then right in {called[1]} of the outbreaks, against {called[0]}."
        )


def _sampled(results: Results) -> Iterator[str]:
    methods = [method for method in findings.estimating(results, MAIN, "R_t") if method not in RIVALS]
    if "nuts" in methods:
        alike = results.alike
        found = findings.for_each(alike, MAIN, methods, "R_t", _SCORE)
        yield (
            f"On the first {alike.count(MAIN, 'nuts')} outbreaks with {_NAMES[MAIN]}, the interval score "
            f"for past days is {found}. "
            f"Of the fits of nuts, {results.failed(MAIN, 'nuts')} failed."
        )


def conclusions(results: Results) -> list[str]:
    return [
        *(line for method in _OURS for line in _standings(results, method)),
        *(
            line
            for case in CASES
            for line in answers.advice(results, case, f"For past days, with {_NAMES[case]}", figure=False)
        ),
        *_mistaken(results),
        *_sampled(results),
    ]


def opening(results: Results) -> Picture | None:
    if not (
        settings := [
            setting for setting in (*CASES, MISTAKEN) if findings.estimating(results, setting, "R_t")
        ]
    ):
        return None
    figure, axes = style.panels(3, height=0.9 + 0.6 * len(settings))
    rows = [_NAMES[name].replace(", ", ",\n") for name in settings]
    methods = dict.fromkeys(
        method for setting in settings for method in findings.estimating(results, setting, "R_t")
    )
    panels: list[tuple[Any, str, str]] = [
        (("R_t", "coverage", LEVEL), "95% bands that hold R(t) (%)", "Can it be trusted?"),
        (("R_t", _SCORE), "interval score", "Past days"),
        ((LAST_R, _SCORE), "interval score", "The last day"),
    ]
    for axis, (score, label, title) in zip(axes, panels, strict=True):
        series = [
            parts.Dots(
                RIVALS.get(method, method),
                [findings.measured(results.alike, setting, method, *score) for setting in settings],
                method,
                hollow=RIVALS.get(method, method) != method,
            )
            for method in methods
        ]
        parts.dot_plot(axis, rows, series, label, title, coverage=axis is axes[0])
    caption = (
        "R(t) is the number of people that one case infects. Our methods are auto, kalman-ml and nuts; the "
        "field's usual ones are cori, as in EpiEstim, and epifilter, each also with a smoother tuning "
        "(hollow markers). Left: how often the 95% bands hold R(t) on past days, which should be on the "
        "dashed line. Middle and right: the interval score, a measure of error that counts both wide bands "
        "and misses, so further left is better. A fast disease has a short generation time, the days from "
        "one infection to the next. Bars are two standard errors."
    )
    return parts.picture("lead", figure, caption)


def _examples(results: Results, cases: list[str], methods: Sequence[str]) -> Picture:
    panels = [parts.PathPanel((case, method), "R_t", case) for case in cases for method in methods]
    figure, _ = parts.paths(results, panels, len(methods), 1.9, subplot_kw={"ylim": (0.3, 2.2)})
    caption = f"The first outbreak of each case, with the 95% bands of {listing(methods)}."
    return parts.picture("examples", figure, caption)


def blocks(results: Results) -> Iterator[Block]:
    yield Heading("Past days and the last day")
    columns: list[parts.Column] = [
        (f"{when}: {heading}", target, metric, level)
        for when, target in (("past", "R_t"), ("last", LAST_R))
        for heading, metric, level in (("score", _SCORE, None), ("95% cover", "coverage", LEVEL))
    ]
    yield from parts.metric_table(
        results,
        "The interval score and coverage of R(t), on past days and on the last. A fit makes the right call "
        "if its last median is on the same side of 1 as the truth. A failed fit misses, and its call is "
        "wrong.",
        [*columns, ("right call", LAST_R, "right_call_rate", None)],
    )
    cases = [case for case in CASES if findings.estimating(results, case, "R_t")]
    if cases and (
        methods := [
            m for m in ("auto", "cori", "epifilter") if m in findings.estimating(results, cases[0], "R_t")
        ]
    ):
        yield _examples(results, cases, methods)
