"""What holidays and the turn of the year do to the reports, as the file's own past shows it.

The log of a report, less the mean of those a week before and a week after, holds no weekday effect and no
steady growth. It is regressed on the same contrast of each known shape, with a prior that it has no effect.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayessir.common.days import WEEK
from bayessir.model import reporting
from bayessir.model.forcing import YEAR

NEW_YEAR = "new_year"
HOLIDAY_SHAPES = [f"on_{effect}" for effect in reporting.HOLIDAY_EFFECTS]
# The turn of the year is a bell with this sd, in days, around 1 January.
_NEW_YEAR_SD = 6
_PRIOR_SD = 0.2
_ROUNDS = 5
# Degrees of freedom of Student's t, by which a wild report loses its weight.
_FREEDOM = 4


@dataclass(frozen=True)
class Calendar:
    """The `holidays` as whole days, and the log `effects` of each shape, by name.

    `unrest` is the variance by which one holiday's effect on a day's report differs from another's.
    """

    holidays: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    effects: Mapping[str, float] = field(default_factory=dict)
    unrest: float = 0.0

    def shapes(self, ends: np.ndarray, spans: np.ndarray) -> dict[str, np.ndarray]:
        """Each shape's mean over the reports that cover `spans` days up to `ends`."""
        days = np.arange((ends - spans).min(), ends.max() + 1)
        bump = np.exp(-0.5 * (((days + YEAR / 2) % YEAR - YEAR / 2) / _NEW_YEAR_SD) ** 2).cumsum()
        around = (bump[ends - days[0]] - bump[ends - spans - days[0]]) / spans
        return reporting.holiday_days(self.holidays, ends, spans) | {NEW_YEAR: around}

    def factor(self, ends: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """The size of each of these reports, over what it would be on usual days."""
        shapes = self.shapes(ends, spans) if self.effects and len(ends) else {}
        return np.exp(sum((size * shapes[name] for name, size in self.effects.items()), np.zeros(len(ends))))

    def doubt(self, ends: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """The dispersion that holidays add to each of these reports."""
        return self.unrest * self.shapes(ends, spans)["near_holiday"] / spans if self.unrest else 0.0 * ends

    def learnt(
        self, names: Sequence[str], ends: np.ndarray, spans: np.ndarray, logs: np.ndarray
    ) -> "Calendar":
        """A copy with the effects of these shapes too, from the `logs` of the reports' sizes a day."""
        before, after = (np.searchsorted(ends, ends + days).clip(max=len(ends) - 1) for days in (-WEEK, WEEK))
        rows = np.flatnonzero((ends[before] == ends - WEEK) & (ends[after] == ends + WEEK))
        if not rows.size or not names:
            return self
        before, after, shapes = before[rows], after[rows], self.shapes(ends, spans)
        y, *columns = (
            own[rows] - (own[before] + own[after]) / 2 for own in (logs, *(shapes[name] for name in names))
        )
        near = shapes["near_holiday"] / spans
        near, design = near[rows] + (near[before] + near[after]) / 4, np.transpose(columns)
        errors, unrest = y, 0.0
        for _ in range(_ROUNDS):
            usual = (1.48 * np.median(np.abs(errors))) ** 2 + 1e-4
            if near.any():
                unrest = max(near @ (np.minimum(errors**2, 1) - usual) / (near @ near), 0)
            variance = usual + unrest * near
            weighted = design.T * (_FREEDOM + 1) / (_FREEDOM * variance + errors**2)
            sizes = np.linalg.solve(weighted @ design + np.eye(len(names)) / _PRIOR_SD**2, weighted @ y)
            errors = y - design @ sizes
        effects = {**self.effects, **dict(zip(names, sizes.tolist(), strict=True))}
        return Calendar(self.holidays, effects, self.unrest or unrest)


def turn_of_year(ends: np.ndarray, spans: np.ndarray, logs: np.ndarray) -> float:
    """The log of the reports' rise around the New Year in earlier winters, or 0 if they hold none.

    The present winter is left out, since half of its bell cannot be told from a wave.
    """
    passed = (ends[-1] - 8 * _NEW_YEAR_SD) // YEAR * YEAR
    if ends[0] > passed - 3 * _NEW_YEAR_SD:
        return 0.0
    earlier = ends < passed + YEAR / 2
    return (
        Calendar().learnt([NEW_YEAR], ends[earlier], spans[earlier], logs[earlier]).effects.get(NEW_YEAR, 0.0)
    )
