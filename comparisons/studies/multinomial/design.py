"""Sebastian and Victor (2017): a linear filter on a chain of whole people."""

from typing import Any

from bayessir import sources
from bayessir.data import daily
from comparisons.design.study import Scenario, Scope, Setting, Study

DAYS, LAST_OBSERVED = 80, 60
_OUTBREAK = {"eta_S": 0.03, "eta_I": 0.1, "S_start": "Normal(2000, 10)"}
# Each truth, its parameters, and the ending of its settings' names.
CASES: dict[str, tuple[dict[str, Any], str]] = {
    "outbreak": (_OUTBREAK, ""),
    "listed-rates": ({}, "-listed-rates"),
}

# The counts are precise, so 10,000 particles degenerate on about one outbreak in 13.
_REFEREE = {"particle": {"particles": 40_000}}


def study() -> Study:
    truths, settings = {}, []
    for name, (values, ending) in CASES.items():
        derived, printed = (sources.multinomial(printed=choice, **values) for choice in (False, True))
        truths[name] = Scenario(derived, daily(derived, DAYS).until(LAST_OBSERVED))
        methods = ["ekf", "eks", "particle", "kalman-ml", "nuts"]
        settings += [
            Setting(f"published{ending}", derived, ["ekf"], truth=name),
            Setting(f"published-printed-q{ending}", printed, ["ekf"], truth=name),
            Setting(f"matched{ending}", derived, methods, truth=name, options=_REFEREE),
        ]
    return Study(
        "multinomial",
        truths,
        settings,
        replicates=200,
        description=(
            "The chain-multinomial SIR of Sebastian and Victor (2017), with immigration and deaths. "
            f"Prevalence and the total population are observed to day {LAST_OBSERVED}; the later days are "
            "predictions, scored as the target forecast. With the paper's listed rates and 61 people "
            "almost nothing happens, so the main case is an outbreak among 2,000. The model is linear, so "
            "ekf is the plain Kalman filter. The truth and particle move whole people; the filters and the "
            "PyMC twin use the normal approximation of the flows."
        ),
        scope=Scope(
            "Does a Kalman filter work on whole people?",
            "multinomial",
            focus=["I", "S", "R"],
            shown=["published-printed-q", "matched-listed-rates"],
            scored_days=(0, LAST_OBSERVED + 1),
            forecast_from=LAST_OBSERVED + 1,
            slow_share=0.2,
            slow_shares={"matched": 1},
        ),
    )
