"""Intervals as the literature gives them: a mean and a standard deviation, in days."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from bayessir.model.priors import Prior, parse
from kalman.errors import InputError

_LONGEST = 365  # days
# As a user gives an interval: (mean, sd), whose mean may be a prior, or the text "mean,sd".
MeanAndSd: TypeAlias = tuple[float | Prior | str, float] | str


class Interval(NamedTuple):
    """The time between two events, such as infection and report, as a mean and an sd in days."""

    mean: float
    sd: float

    def __str__(self) -> str:
        return f"{self.mean:.3g} ± {self.sd:.3g} days"

    def then(self, later: "Interval") -> "Interval":
        """This interval followed by an independent one."""
        return Interval(self.mean + later.mean, math.hypot(self.sd, later.sd))


def is_interval(given: Any) -> bool:
    """Whether `given` is meant as a mean and an sd, and not as one number or a prior."""
    if isinstance(given, str):
        return "," in given.rpartition(")")[2]
    return isinstance(given, Sequence) or getattr(given, "ndim", 0) == 1


def interval_of(given: Any, what: str, shortest: float = 0) -> tuple[Interval, Prior | float]:
    """Read (mean, sd) or "mean,sd", whose mean may be a prior.

    Returns the interval, at the prior's median if there is one, and the mean as it was given.
    """
    if not is_interval(given) or len(parts := given.rsplit(",", 1) if isinstance(given, str) else given) != 2:
        raise InputError(f"{what} is {given!r}. Give its mean and its sd in days, such as 5.5,2.1.")
    told, sd = parse(parts[0], f"The mean of {what}"), parse(parts[1], f"The sd of {what}")
    if isinstance(sd, Prior):
        raise InputError(f"The sd of {what} is a prior. Give a number: only the mean can be uncertain.")
    mean = float(told.within(shortest, _LONGEST, what).quantile(0.5)) if isinstance(told, Prior) else told
    if not shortest <= mean <= _LONGEST:
        raise InputError(f"The mean of {what} is {mean:g}. Give from {shortest:g} to {_LONGEST} days.")
    if sd < 0:
        raise InputError(f"The sd of {what} is {sd:g}. Give 0 or more.")
    if sd > 2 * mean:
        raise InputError(
            f"The sd of {what}, {sd:g}, is over twice its mean of {mean:g}. Give the mean first, and then "
            "the standard deviation, not the variance."
        )
    return Interval(mean, sd), told
