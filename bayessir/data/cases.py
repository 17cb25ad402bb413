"""Counts of new cases, and the one rule for when they are few."""

from dataclasses import dataclass

import numpy as np

# Below this many cases, chance alone leaves R(t) unsure by over 30% (Cori and others, 2013).
FEW_CASES = 12


def telling_days(generation: float) -> int:
    """The days whose cases tell the present R(t): two mean generation times, and a fortnight at least."""
    return max(14, round(2 * generation))


@dataclass(frozen=True)
class Reports:
    """Counts of new cases: `values`, each the known `share` of a count over `spans` days up to `ends`."""

    ends: np.ndarray
    spans: np.ndarray
    values: np.ndarray
    share: np.ndarray

    def within(self, days: float) -> np.ndarray:
        """For each report, the cases in those that reach into the `days` days up to it."""
        totals = np.append(0, self.values.cumsum())
        return totals[1:] - totals[np.searchsorted(self.ends, self.ends - days, "right")]

    def recent(self, days: float) -> float:
        """The cases in the reports that reach into the last `days` days."""
        return float(self.within(days)[-1])

    def most(self, days: float) -> float:
        """The most cases that any `days` days have held."""
        return float(self.within(days).max())

    def few(self, generation: float) -> np.ndarray:
        """For each report, whether the cases up to it are too few to tell R(t), for this generation time."""
        return self.within(telling_days(generation)) < FEW_CASES
