"""The one review of a result's data, whichever command made the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayessir.data.cases import Reports
from bayessir.methods.particles import branching
from bayessir.methods.particles.branching import Assumptions
from bayessir.review import few_cases
from bayessir.review.doubts import Doubt, HeldOut, Reported, of_last_reports, of_stretches


@dataclass(frozen=True)
class Review:
    """What a user should be told of the data behind a result.

    too_few: a sentence if the last cases cannot tell R(t).
    ending, chance_over: where cases have stopped, whether the outbreak is over, in words and as a chance.
    """

    doubts: Sequence[Doubt] = ()
    too_few: str = ""
    ending: str = ""
    chance_over: float = np.nan

    @property
    def warnings(self) -> list[str]:
        """A line for each doubt, and one if the cases are too few."""
        return [*(doubt.text for doubt in self.doubts), *[self.too_few] * bool(self.too_few)]

    @property
    def undermined(self) -> str:
        """Those of the doubts that question the outbreak's direction, a line each."""
        return "\n".join(doubt.text for doubt in self.doubts if doubt.undermines)


def review(
    streams: Sequence[Reported],
    held_out: Callable[[], Sequence[HeldOut]],
    cases: tuple[Reports, Assumptions] | None,
    dated: bool,
    rng: np.random.Generator,
) -> Review:
    """Review the reports behind a fit or a forecast.

    held_out: gives what is expected with no report left out, and then with ever more of the last ones.
    cases: the new cases and what is assumed of the disease, if the streams count cases.
    """
    doubts = [doubt for stream in streams for doubt in of_stretches(stream)]
    if not (cases and (too_few := few_cases.too_few(cases[0], cases[1].generation))):
        return Review([*doubts, *of_last_reports(streams, held_out())])
    # Where no direction is claimed, there is none to undermine.
    doubts = [doubt for doubt in doubts if not doubt.undermines]
    if not few_cases.has_stopped(cases[0], cases[1].generation):
        return Review(doubts, too_few)
    ending = branching.ending(*cases, rng)
    return Review(doubts, too_few, few_cases.ending_in_words(*cases, ending, dated), ending.chance)
