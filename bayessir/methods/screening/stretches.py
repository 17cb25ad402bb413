"""The one account of an odd stretch of reports, and the rules that judge one from the reports around it.

| Kind | What it is | What follows it |
|---|---|---|
| GROSS | a report that does not measure the outbreak | nothing |
| PASSING | a change in reporting that comes back | the reports alone, for a while |
| LASTING | a change in reporting that stays | the level, and not the growth |
| JUMP | an abrupt change in transmission | R(t) |

`change_search` weighs the kinds against each other by a model's likelihood.
"""

import itertools
from typing import NamedTuple

import numpy as np

GROSS, PASSING, LASTING, JUMP = "gross", "passing", "lasting", "jump"
# The fewest doubtful (reports, days) on one side that are no chance, for frequent and for rare reports.
_RUNS = ((4, 4), (2, 14))
_NEIGHBOURS = 7
# A passing change may hold this many usual reports in a row.
_BRIDGED = 2
_WORTH_A_DOUBT = 0.25
# On the log scale: how far a value stands out to be odd, and a step to be abrupt.
_ODD, _ABRUPT = 0.2, 0.7


class Stretch(NamedTuple):
    """Odd reports from the position `first` to `last`, and the `kind` of thing that they were taken for.

    `chance` is how sure that is, and `factor` the oddest report's size over a usual one's.
    """

    kind: str
    first: int
    last: int
    chance: float = 1.0
    factor: float = np.nan


def account(reported: np.ndarray, gross: np.ndarray, lasting: np.ndarray, taken_for: str) -> list[Stretch]:
    """The stretches that these masks mark: each `gross` error, and each run of `lasting` reports.

    A run is `taken_for` LASTING or JUMP, as the model has it. Times that are not `reported` break no run.
    """
    rows = np.flatnonzero(reported)
    edges = np.flatnonzero(np.diff(lasting[rows], prepend=0, append=0)).reshape(-1, 2)
    errors = [Stretch(GROSS, row, row) for row in np.flatnonzero(gross).tolist()]
    return errors + [Stretch(taken_for, rows[first], rows[end - 1]) for first, end in edges]


def passing_runs(reported: np.ndarray, log_factors: np.ndarray) -> list[Stretch]:
    """The passing changes, from draws (draw, time) of the log of each report's factor of reporting.

    A run is of reports that are likely to be far off. The last one joins on a smaller chance, since there a
    dip cannot yet be told from a fall.
    """
    rows = np.flatnonzero(reported)
    factors = log_factors[:, rows]
    far = np.array([factors < -_ODD, factors > _ODD])
    chances, side = far.mean(axis=1).max(axis=0), far.mean(axis=1).argmax(axis=0)
    odd = np.flatnonzero(chances > np.append([0.5] * (len(rows) - 1), _WORTH_A_DOUBT))
    stretches = []
    for run in np.split(odd, np.flatnonzero(np.diff(odd) > _BRIDGED + 1) + 1) if odd.size else []:
        # Reports that catch up belong to the dip before them.
        own = run[side[run] == side[run].min()]
        sizes = [np.median(factors[far[side[k], :, k], k]) for k in own]
        factor = float(np.exp(max(sizes, key=abs)))
        stretches.append(Stretch(PASSING, rows[own[0]], rows[own[-1]], float(chances[own].max()), factor))
    return stretches


def lasting_runs(
    doubtful: np.ndarray, y: np.ndarray, expected: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """Which of a stream's reports lie in a run of doubtful ones, on one side of the fit, that does not pass.

    A run passes, as a holiday's does, if it stands out from the reports after it as from those before.
    """
    least = 1e-3 * np.abs(expected) + 1e-30
    level, gap = np.log(np.fmax(y, least) / periods), np.log(np.fmax(y, least) / np.fmax(expected, least))
    lasting = np.zeros(len(y), bool)
    for first, end in itertools.pairwise([0, *np.flatnonzero(np.diff(gap > 0)) + 1, len(y)]):
        rows = first + np.flatnonzero(doubtful[first:end])
        if any(len(rows) >= reports and periods[rows].sum() >= days for reports, days in _RUNS):
            before, after = level[: rows[0]][-_NEIGHBOURS:], level[rows[-1] + 1 :][:_NEIGHBOURS]
            heights = [np.median(level[rows]) - np.median(side) for side in (before, after) if side.size]
            passes = after.size and (np.array(heights) / np.median(gap[rows]) > 0.5).all()
            # A smooth fit rounds off a step, and would next doubt the reports on either side of it.
            lasting[max(rows[0] - len(rows), 0) : rows[-1] + 1 + len(rows)] |= not passes
    return lasting


def standing_out(
    values: np.ndarray, rates: np.ndarray, doubt: np.ndarray, counts: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Before any fit: which values may be gross errors, and before which the level may step.

    `rates` are the values a day, above zero, and `doubt` their known dispersion. Only the last value, or one
    that stands out from those around it, may be an error: a filter that could doubt every value of a steep
    rise would never catch up with it.
    """
    from scipy import ndimage  # a fit does without it

    logs = np.log(rates)
    odd = np.abs(logs - ndimage.median_filter(logs, 5, mode="nearest")) > _ODD
    odd[[0, -1]] = True
    rows, steps = np.flatnonzero(~odd | (np.arange(len(odd)) == len(odd) - 1)), np.zeros(len(odd), bool)
    changes = np.diff(logs[rows])
    if len(changes) > 2:
        sides = np.array([changes[1:-1] - changes[:-2], changes[1:-1] - changes[2:], changes[1:-1]])
        fewest = np.minimum(values[rows[1:-2]], values[rows[2:-1]])
        least = _ABRUPT + 4 * np.sqrt(counts / (fewest + 0.5) + doubt[rows[2:-1]])
        steps[rows[2:-1]] = (sides > least).all(axis=0) | (sides < -least).all(axis=0)
    return odd, steps
