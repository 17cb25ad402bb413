"""Ten scenarios beside one warm fit."""

import warnings

import numpy as np

import bayessir
from benchmarks.timing import show, timed


def main() -> None:
    warnings.simplefilter("ignore")
    model = bayessir.sir(1e7, observe="incidence", transmission="varying", disease="covid", weekday=True)
    cases = np.random.default_rng(0).negative_binomial(
        50, 50 / (50 + 500 * np.exp(np.sin(np.arange(120) / 25)))
    )
    fit = timed(lambda: bayessir.fit(model, cases))
    changes = {f"{factor:.2f}": {"beta": factor} for factor in np.linspace(0.5, 0.95, 10)}
    ten = timed(lambda: bayessir.scenarios(fit.result, changes, days=28))
    show(
        "ten scenarios of 28 days, on 120 days of data", f"{ten.warm / fit.warm:.2f}× the time of a warm fit"
    )
