"""A level of reporting that comes back after a passing change, and what holidays do to it.

A report is its expected count times exp(level + holiday effects), where

    level' = 0.6 level − 0.12 passing + sqrt(0.25² passing + holiday_sd² near) v

The input `passing` is 1 during a passing change in reporting, and `near` is 1 on and just after a holiday.
"""

from typing import Any

import casadi as ca
import numpy as np

from bayessir.model.parts import Stream
from bayessir.model.priors import Prior, log_normal
from kalman.model import Named

# The share of the level that is left after a day. It is all but gone in a week.
_KEPT = 0.6
# A day of a passing change: reports fall behind more often than they run ahead.
_PULL, _UNREST = 0.12, 0.25
# One passing change in 200 days, over a long weekend or a week or so.
PASSING_CHANCE, PASSING_WIDTHS = 0.005, (3, 8)
# Nobody has yet had time to correct the last report, so it is this many times as often a gross error.
LAST_REPORT_RISK = 20
# Each effect of a holiday, with the days after it on which it acts.
HOLIDAY_EFFECTS = {"holiday": (0,), "holiday_next": (1,), "holiday_later": (2, 3)}
# How much each holiday may differ from the others, by the days after it, as a share of holiday_sd².
_NEAR = {-1: 0.3, 0: 1.0, 1: 1.0, 2: 0.5, 3: 0.25}


def default_priors(stream: Stream) -> dict[str, Prior]:
    """The priors of the parameters that holidays bring, by their roles."""
    effects = dict.fromkeys(HOLIDAY_EFFECTS, Prior("Normal", mu=0, sigma=0.2))
    return effects | {"holiday_sd": log_normal(0.12, 0.7)} if stream.holidays else {}


def input_names(stream: Stream) -> list[str]:
    """The inputs that the stream's level of reporting and its holidays need."""
    roles = ["passing"] * bool(stream.unsteady)
    roles += ["near_holiday", *(f"on_{effect}" for effect in HOLIDAY_EFFECTS)] * stream.holidays
    return [stream.own(role) for role in roles]


def next_level(stream: Stream, names: Named, v: Any) -> Any:
    """Tomorrow's level of reporting, driven by the standard normal `v`."""
    passing = names[stream.own("passing")]
    variance = _UNREST**2 * passing + 1e-12
    if stream.holidays:
        variance += names[stream.own("holiday_sd")] ** 2 * names[stream.own("near_holiday")]
    return _KEPT * names[stream.own("reporting")] - _PULL * passing + ca.sqrt(variance) * v


def log_factor(stream: Stream, names: Named) -> Any:
    """The logarithm of the factor by which today's report departs from a usual day's."""
    total = names[stream.own("reporting")] if stream.unsteady else 0
    for effect in HOLIDAY_EFFECTS if stream.holidays else ():
        total += names[stream.own(effect)] * names[stream.own(f"on_{effect}")]
    return total


def holiday_days(holidays: np.ndarray, ends: np.ndarray, periods: np.ndarray) -> dict[str, np.ndarray]:
    """How far each effect of holidays acts on each report, and how near it is to one, by the input's role.

    A report covers `periods` days up to its day among the `ends`, and has the mean of those days.
    """
    days = np.arange((ends - periods).min(), ends.max() + 1)
    daily = {
        f"on_{effect}": np.mean([np.isin(days - later, holidays) for later in delays], axis=0)
        for effect, delays in HOLIDAY_EFFECTS.items()
    }
    daily["near_holiday"] = np.max([own * np.isin(days - k, holidays) for k, own in _NEAR.items()], axis=0)
    last, totals = ends - days[0], {role: values.cumsum() for role, values in daily.items()}
    return {role: ((own[last] - own[last - periods]) / periods).clip(0) for role, own in totals.items()}
