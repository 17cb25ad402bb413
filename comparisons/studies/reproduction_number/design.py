"""R(t) by our model and by the field's own methods, on outbreaks that none of them generated."""

import functools

import bayessir
from bayessir.model import Model, log_normal
from comparisons.design.study import Scope, Setting, Study
from comparisons.studies.reproduction_number.outbreaks import (
    POPULATION,
    Counts,
    Disease,
    outbreak,
    smooth,
    steps,
)

FAST, SLOW = Disease((3.5, 1.8), (4, 2), 70), Disease((12, 5), (10, 4), 140)
# Small counts are complete and have no scatter but chance, which is what cori and epifilter assume.
LARGE, SMALL = Counts(1000, 0.3, 0.12, True), Counts(8, 1, 0, False)
CASES = {
    "fast-steps-large": (FAST, steps, LARGE),
    "fast-smooth-small": (FAST, smooth, SMALL),
    "slow-steps-small": (SLOW, steps, SMALL),
    "slow-smooth-large": (SLOW, smooth, LARGE),
}
# The case that is also fitted by nuts, and with a mistaken generation time.
MAIN, MISTAKEN = "fast-steps-large", "generation-time-too-long"
# Each rival runs with its usual tuning, and with a smoother one.
RIVALS = {"cori": "cori", "cori-14": "cori", "epifilter": "epifilter", "epifilter-calm": "epifilter"}
_TUNING: dict[str, dict[str, float]] = {"cori-14": {"window": 14}, "epifilter-calm": {"eta": 0.04}}


def _told(case: str, stretch: float = 1) -> Model:
    """The model of `bayessir fit`. A study does not scale priors to the data, so i0 gets a vague one here."""
    disease, _, counts = CASES[case]
    mean, sd = disease.generation
    return bayessir.sir(
        POPULATION,
        observe="incidence",
        transmission="varying",
        walk="jumps",
        weekday=counts.weekday,
        generation_time=(stretch * mean, stretch * sd),
        delay=disease.delay,
        i0=log_normal(counts.first * mean, 2),
    )


def study() -> Study:
    methods = {"auto": "auto", "kalman-ml": "kalman-ml", **RIVALS}
    settings = [
        Setting(
            case,
            _told(case),
            methods | ({"nuts": "nuts"} if case == MAIN else {}),
            options=_TUNING,
            truth=case,
        )
        for case in CASES
    ]
    settings.append(Setting(MISTAKEN, _told(MAIN, 4 / 3), methods, options=_TUNING, truth=MAIN))
    return Study(
        "reproduction-number",
        {case: functools.partial(outbreak, *parts) for case, parts in CASES.items()},
        settings,
        replicates=50,
        description=(
            "The truth is a renewal process in steps of six hours, with a gamma generation time and a "
            "log-normal delay to each report. A fast disease has a generation time of 3.5 ± 1.8 days and a "
            "delay of 4 ± 2, and a slow one 12 ± 5 and 10 ± 4. R(t) falls and may rebound in sudden steps, "
            "or swings smoothly, differently in each outbreak. Large counts start near 300 a day, with a "
            "weekday effect and 12% of extra scatter. Small ones start near 8, and are complete and "
            "Poisson, as cori and epifilter assume. Every method is told the same generation time and "
            f"delay; in {MISTAKEN}, that time is a third too long. cori-14 has a window of 14 days for the "
            "usual 7, and epifilter-calm an eta of 0.04 for 0.1. The past is scored from day 21 until two "
            "weeks before the end, and the last day apart."
        ),
        scope=Scope(
            "Whose R(t) is best on outbreaks that our model did not generate?",
            "reproduction_number",
            focus=["R_t"],
            shown=[MAIN],
            scored_days=(21, -14),
            slow_share=0.4,
        ),
    )
