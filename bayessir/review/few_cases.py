"""What can be said of an outbreak whose last reports hold few cases, or none."""

import numpy as np

from bayessir.common.days import WEEK, show
from bayessir.data.cases import Reports, telling_days
from bayessir.methods.particles.branching import SURE, Assumptions, Ending
from bayessir.model.intervals import Interval


def too_few(reports: Reports, generation: Interval) -> str:
    """A sentence if the last reports cannot tell R(t)."""
    if not reports.few(generation.mean)[-1]:
        return ""
    days = telling_days(generation.mean)
    cases = reports.recent(days)
    held = "no case" if not cases else "1 case" if cases == 1 else f"{cases:.0f} cases"
    return f"The reports of the last {days} days hold {held}, too few to tell R(t) or the direction."


def has_stopped(reports: Reports, generation: Interval) -> bool:
    """Whether there were cases, and then none for a week and a generation time at least."""
    return bool(reports.values.any() and not reports.recent(max(generation.mean, WEEK)))


def ending_in_words(reports: Reports, assumed: Assumptions, ending: Ending, dated: bool) -> str:
    """A paragraph on whether the outbreak is over, with the assumptions on which that rests."""
    chance = "over 99%" if ending.chance > 0.99 else f"{np.floor(100 * ending.chance):.0f}%"
    verdict = "probably over" if ending.chance >= SURE else "not yet known to be over"
    when = ""
    if ending.chance < SURE and ending.day is not None:
        when = f" If no case comes, that will pass {SURE:.0%} on {show(ending.day, dated)}."
    return (
        f"The outbreak is {verdict}: the last case was reported by "
        f"{show(reports.ends[reports.values > 0][-1], dated)}, and the chance that no further case follows "
        f"from local spread is {chance}.{when} This assumes a generation time of {assumed.generation}, a "
        f"delay of {assumed.delay}, that {assumed.fraction * 100:.2g}% of infections are reported, and "
        f"superspreading with a dispersion of {assumed.dispersion:g}. New cases can still come from "
        "elsewhere."
    )
