"""The built-in studies. Each is a folder, imported only when it is wanted.

Its design.py has `study()`. Its report.py may have `headline(results)`, which answers the study's title,
`conclusions(results)` and `blocks(results)`.
Any method may have been left out of a run, so each part of a report is drawn only if its results are there.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING

from kalman.errors import unknown

if TYPE_CHECKING:
    from comparisons.design.study import Study

STUDIES = {
    "prevalence": "states and rates from noisy prevalence (Liu, Hendeby and Gustafsson)",
    "initialization": "hidden states from cumulative cases (Runvik and others)",
    "initialization-network": "the same on a Markov chain over 21 regions",
    "multinomial": "whole people, with immigration and deaths (Sebastian and Victor)",
    "varying-beta": "a changing beta from the recovered alone",
    "rate-tracking": "daily rates, and flags on doubtful counts (Putra and others)",
    "sensors": "what antibody, death, ICU and hospital counts each add",
    "reported-counts": "R(t) from delayed, partial counts with a weekday effect",
    "reproduction-number": "R(t) against cori and epifilter, on outbreaks from a renewal process",
    "messy-counts": "R(t) from reports with backlogs, typing errors and silent weekends",
    "pooling": "many small regions, fitted apart, pooled and as one, by bayessir.StateSpace",
    "wrong-model": "what a wrong model does to R0 and forecasts, and whether it is noticed",
    "calibration": "simulation-based calibration, and the Bayesian Cramér-Rao bound",
    "regimes": "where each method can be trusted",
}


def find(name: str) -> "Study":
    """A built-in study by name, or the user's own from a TOML file."""
    if name in STUDIES:
        return importlib.import_module(f"{__name__}.{name.replace('-', '_')}.design").study()
    if name.lower().endswith(".toml"):
        from comparisons.design.study_file import read_study

        return read_study(Path(name))
    raise unknown("study", name, [*STUDIES, "FILE.toml"])
