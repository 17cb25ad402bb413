"""Figures 1 to 3 of Sebastian and Victor, and what the printed Q costs."""

from collections.abc import Iterator

from comparisons.reporting import style
from comparisons.reporting.document import Block
from comparisons.reporting.study import answers, findings, parts
from comparisons.results import Results
from comparisons.scoring.metrics import measure
from comparisons.studies.multinomial.design import CASES, LAST_OBSERVED

_DERIVED, _PRINTED = ("published", "ekf"), ("published-printed-q", "ekf")


def headline(results: Results) -> str:
    if not findings.has(results, "I", _DERIVED, _PRINTED):
        return ""
    return (
        f"{answers.yes_or_no(results, *_DERIVED)}: the filter's intervals "
        f"{answers.trust(results, *_DERIVED)} when its process noise is derived from the flows of people. "
        f"With the noise as the paper prints it, they {answers.trust(results, *_PRINTED)}."
    )


def conclusions(results: Results) -> list[str]:
    found = answers.advice(results, "matched", "For an outbreak among 2,000 people")
    if findings.has(results, "I", _DERIVED, _PRINTED):
        truth, _ = results.pair(*_DERIVED)
        raw = measure(
            ((truth["observed"].sel(stream="prevalence") - truth["states"].sel(state="I")) ** 2)
            .mean("time")
            .values,
            "rmse",
        )
        error = findings.measured(results, *_DERIVED, "I", "rmse")
        found.append(
            "The paper of Sebastian and Victor finds that the filter follows the true state. Its RMSE of the "
            "number infectious (I) is "
            f"{findings.shown(results, *_DERIVED, 'I', 'rmse')} people, against {raw.value:.2f} for the raw "
            f"counts, so {parts.bears_out(error, raw)}."
        )
        held = [
            findings.shown(results, *fit, "states", "chi2_coverage", 0.95) for fit in (_PRINTED, _DERIVED)
        ]
        found.append(
            "Q is the covariance of the process noise, which is the randomness of the epidemic itself. With "
            f"Q derived from the flows, {answers.standing(results, *_DERIVED)}. With Q as the paper prints "
            f"it, {answers.standing(results, *_PRINTED)}."
        )
        found.append(
            f"With the printed Q, the RMSE of I is {findings.compare(results, _PRINTED, _DERIVED, 'I')} "
            f"that with the derived Q. The joint 95% region then holds the true state {held[0]} of the time, "
            f"against {held[1]}."
        )
    return found


def blocks(results: Results) -> Iterator[Block]:
    yield parts.FROM_THIS_RUN
    if findings.has(results, "I", _DERIVED):
        panels = [
            parts.PathPanel((f"published{ending}", "ekf"), state, case)
            for case, (_, ending) in CASES.items()
            for state in "SIR"
        ]
        figure, axes = parts.paths(results, panels, height=2.4)
        for axis in axes:
            axis.axvline(LAST_OBSERVED, color=style.DATA, linewidth=0.8)
        caption = (
            "Figures 1 to 3. One outbreak and the filter's 95% band, with the derived Q. Right of the grey "
            "line there are no data, and the band is a prediction."
        )
        yield parts.picture("estimates", figure, caption)
    columns: list[parts.Column] = [
        ("95% region holds the state", "states", "chi2_coverage", 0.95),
        ("RMSE of predicted I", "forecast", "rmse", None),
        ("95% cover of predicted I", "forecast", "coverage", 0.95),
    ]
    caption = f"How well the states are estimated to day {LAST_OBSERVED}, and I is predicted after it."
    yield from parts.metric_table(results, caption, columns)
    yield from parts.referee_table(results)
