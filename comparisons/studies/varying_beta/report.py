"""The exercise's figures, and whether the bands widen once beta can no longer be learnt."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import Block, Heading
from comparisons.reporting.study import answers, findings, parts
from comparisons.results import Results
from comparisons.scoring import scores
from comparisons.scoring.metrics import Measure, measure
from comparisons.studies.varying_beta.design import CASES, START

_FILTER, _SMOOTHER = ("published", "ekf"), ("published", "eks")
_FEW_SUSCEPTIBLE = 20
_SKEWED = (
    "Where beta cannot be learnt, its posterior is wide and skewed, so the mean lies far above the median. "
    "The main setting's table gives the error of both. ekf and eks have one value for the two."
)


def _by_phase(results: Results) -> tuple[list[Measure], list[Measure], Measure]:
    """The filter's RMSE and own sd in a strong wave and in a spent one, and the first guess's RMSE."""
    truth, estimates = results.pair(*_FILTER)
    susceptible, infected, beta = (truth["states"].sel(state=name).values for name in ("S", "I", "beta_t"))
    phases = ((susceptible > 200) & (infected > 100), susceptible < _FEW_SUSCEPTIBLE)

    def within(phase: np.ndarray, values: np.ndarray, metric: str = "") -> Measure:
        return measure(scores.time_mean(np.where(phase, values, np.nan)), metric)

    squares = scores.errors(truth, estimates, "state", "beta_t") ** 2
    sd = scores.standard_deviation(estimates, "state", "beta_t")
    return (
        [within(phase, squares, "rmse") for phase in phases],
        [within(phase, sd) for phase in phases],
        within(phases[0], (beta - START["initial_mean"][-1]) ** 2, "rmse"),
    )


def headline(results: Results) -> str:
    if not findings.has(results, "beta_t", _FILTER):
        return ""
    (strong, spent), _, guess = _by_phase(results)
    if strong.value >= guess.value:
        found = "No: even in a strong wave, the filter is no nearer the transmission rate than a fixed guess."
    elif spent.value < guess.value:
        found = "Yes: the filter follows the transmission rate, even once few people are left to infect."
    else:
        found = (
            "Only while the wave lasts: the filter follows the transmission rate in a strong wave, and loses "
            "it once few people are left to infect."
        )
    return f"{found} {answers.answer(results, 'matched')}"


def conclusions(results: Results) -> list[str]:
    advice = answers.advice(results, "matched", "With beta modelled on the log scale")
    if not findings.has(results, "beta_t", _FILTER):
        return [*advice, _SKEWED]
    errors, widths, guess = _by_phase(results)
    return [
        *advice,
        "The course exercise behind this study expects its filter to recover beta, the transmission rate. "
        f"While the wave is strong, the filter's RMSE is {findings.figure(errors[0])}, against "
        f"{guess.value:.3f} for keeping to its starting guess, so {parts.bears_out(errors[0], guess)}.",
        f"Once fewer than {_FEW_SUSCEPTIBLE} people are susceptible, the filter's RMSE is "
        f"{findings.figure(errors[1])}. The standard deviation that it claims goes from "
        f"{widths[0].value:.2f} to {widths[1].value:.2f}, so its band "
        f"{'shows' if widths[1].value > 2 * widths[0].value else 'does not show'} that beta can no longer "
        "be learnt.",
        _SKEWED,
    ]


def _first_forecast(days: int) -> np.ndarray:
    """(time, state): the noise-free model from the exercise's first guess."""
    path = [np.array(START["initial_mean"], float)]
    for _ in range(days - 1):
        s, i, _, beta = path[-1]
        path.append(
            path[-1] + np.array([-1, 1, 0, 0]) * beta * s * i / 1000 + np.array([0, -1, 1, 0]) * 0.04 * i
        )
    return np.array(path)


def blocks(results: Results) -> Iterator[Block]:
    yield Heading("The exercise's figures, from this run")
    if findings.has(results, "I", _FILTER):
        figure, axes = parts.paths(results, [parts.PathPanel(_FILTER, state) for state in "SIR"])
        for axis, guess in zip(axes, _first_forecast(results.truth.sizes["time"]).T, strict=False):
            axis.plot(guess, ":", color=style.DATA, label="forecast from the first guess")
        yield parts.picture(
            "states",
            figure,
            "Figures 1 and 2. The filter's states with their 95% band, beside what the first guess alone "
            "would forecast. Only R is observed.",
        )
    fits = [
        (kind, method)
        for kind, method in (_FILTER, _SMOOTHER, ("matched", "kalman-ml"), ("matched", "nuts"))
        if method in findings.methods_of(results, kind)
    ]
    panels = [
        parts.PathPanel((kind + CASES[case][2], method), "beta_t", f"{kind} {method}, {case}")
        for kind, method in fits
        for case in CASES
    ]
    if panels:
        figure, _ = parts.paths(results, panels, 2, 1.9, subplot_kw={"ylim": (-0.3, 0.9)})
        yield parts.picture(
            "beta",
            figure,
            "Beta in one outbreak, with 95% bands. A band that leaves the panel means that the data say "
            "nothing of beta on those days.",
        )
