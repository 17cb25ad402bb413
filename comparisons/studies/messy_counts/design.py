"""R(t) from reports with the faults that real ones have, with and without the remedy that `fit` applies."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

import bayessir
from bayessir.common import generator
from bayessir.data import daily
from bayessir.methods import DOUBTFUL, Problem
from bayessir.model import Model, log_normal
from bayessir.simulation import simulate_on
from comparisons.design.study import Scenario, Scope, Setting, Study

DAYS = 83  # twelve weeks, from a Monday
SURGE_DAY, SURGE_GROWTH = 72, 0.12
REMEDY, PLAIN = "matched-", "plain-"
SAMPLED = "with-nuts"
_PRIORS = {
    "beta": log_normal(0.22, 0.15),
    "gamma": log_normal(0.2, 0.1),
    "i0": log_normal(2e4, 0.5),
    "drift": log_normal(0.03, 0.3),
    "fraction": log_normal(0.3, 0.4),
    "dispersion": log_normal(0.01, 0.7),
}

Fault = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]


def _none(y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each fault gives the reports, and which of them are at fault."""
    return y, np.zeros(len(y), bool)


def _backlogs(y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    planted = np.isin(np.arange(len(y)), [rng.integers(DAYS - 3), DAYS - rng.integers(3)])
    return np.rint(y * np.where(planted, rng.uniform(3, 8, len(y)), 1)), planted


def _typing_errors(y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    planted = rng.random(len(y)) < 0.03
    return np.floor(y * np.where(planted, rng.choice([0.1, 10], len(y)), 1)), planted


def _mild_errors(y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    planted = rng.random(len(y)) < 0.05
    factors = rng.uniform(1.3, 2, len(y)) ** rng.choice([-1, 1], len(y))
    return np.rint(y * np.where(planted, factors, 1)), planted


def _high_last_report(y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    planted = np.arange(len(y)) == DAYS
    return np.rint(y * np.where(planted, 1.5, 1)), planted


def _holiday_dips(y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    shares = np.ones(len(y))
    for first in (rng.integers(10, DAYS - 25), DAYS - rng.integers(2, 10)):
        shares[first : first + rng.integers(3, 7)] = rng.uniform(0.4, 0.7)
    return np.rint(y * shares), shares < 1


def _silent_weekends(y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    planted, reported = np.arange(len(y)) % 7 >= 5, np.zeros(len(y))
    reported[~planted] = np.diff(np.cumsum(y)[~planted], prepend=0)
    return reported, planted


FAULTS: dict[str, tuple[Fault, str]] = {
    "backlogs": (_backlogs, "Two reports, one among the last three, are 3 to 8 times too high."),
    "typing-errors": (_typing_errors, "3% of the reports gain or lose a digit."),
    "silent-weekends": (_silent_weekends, "Weekends are reported as 0, and Monday has their counts."),
    "mild-errors": (_mild_errors, "5% of the reports are 1.3 to 2 times too high or too low."),
    "high-last-report": (_high_last_report, "The last report is 1.5 times too high."),
    "holiday-dips": (
        _holiday_dips,
        "Twice, once near the end, 30 to 60% of 3 to 6 days' cases go unreported.",
    ),
    "surge": (_none, f"R is 1 until day {SURGE_DAY}, when infections start to grow by 12% a day."),
    "clean": (_none, "No report is at fault."),
}


def _with_fault(model: Model, fault: Fault, replicates: Sequence[int], seed: int) -> xr.Dataset:
    truth = simulate_on(model, daily(model, DAYS), replicates, seed)
    series = zip(truth["observed"].values[..., 0], replicates, strict=True)
    reported, planted = zip(*(fault(y, generator(seed, k, "faults")) for y, k in series), strict=True)
    truth["observed"].values[..., 0] = reported
    return truth.assign(planted=(("replicate", "time"), np.array(planted, float)))


def _surging_rate(m: Any) -> Any:
    return (m.gamma + np.log1p(SURGE_GROWTH) * (m.day >= SURGE_DAY)) * m.N / m.S


def _surging(model: Model) -> Model:
    return dataclasses.replace(
        model,
        flows=[dataclasses.replace(model.flows[0], rate=_surging_rate), model.flows[1]],
        walks=[],
        derived={"R_t": lambda m: _surging_rate(m) / m.gamma * m.S / m.N},
        summaries={},
        parameters={
            k: value for k, value in model.parameters.items() if k not in ("beta", "drift", "reversion")
        },
    )


def _with_flags(problem: Problem, truth: xr.Dataset, estimates: xr.Dataset) -> xr.Dataset:
    """A day is flagged if it is doubted, or was read as unreported and so has no probability."""
    if "gross_error_probability" not in estimates:
        return estimates
    return estimates.assign(
        flagged=1.0 * ~(estimates["gross_error_probability"].isel(stream=0, drop=True) <= DOUBTFUL)
    )


def study() -> Study:
    plain = bayessir.sir(1e8, observe="incidence", transmission="varying", **_PRIORS)
    truths, settings = {}, []
    for name, (fault, note) in FAULTS.items():
        model = _surging(plain) if name == "surge" else plain
        truths[name] = Scenario(model, daily(model, DAYS), functools.partial(_with_fault, model, fault), note)
        settings += [
            Setting(prefix + name, told, ["kalman-ml"], truth=name)
            for prefix, told in ((REMEDY, plain.for_fitting()), (PLAIN, plain))
        ]
    settings.append(Setting(SAMPLED, plain.for_fitting(), ["kalman-ml", "nuts"], truth="backlogs"))
    return Study(
        "messy-counts",
        truths,
        settings,
        replicates=100,
        description=(
            "Twelve weeks of daily cases, about 1,000 a day, with transmission drawn from the fitted model's "
            "own random walk but for the surge. Faults are then planted in the reports. The matched settings "
            "have the remedy that fit applies: transmission may jump, reporting may dip, any report may be a "
            "gross error, and "
            "zeros may be days without a report. The plain ones take every report as it stands. "
            f"In {SAMPLED}, the sampler meets the backlogs with the remedy, at its default length."
        ),
        scope=Scope(
            "Do faulty reports fool a fit?",
            "messy_counts",
            focus=["R_t"],
            shown=[PLAIN + "backlogs"],
            slow_share=0.2,
            assess=_with_flags,
        ),
    )
