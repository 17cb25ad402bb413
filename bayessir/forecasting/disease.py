"""R(t) in the terms of a user's own disease, from the growth that the forecasts' model finds."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayessir.common.wording import option
from bayessir.fitting.assessment.growth import Generation
from bayessir.forecasting.choices import Choices
from bayessir.forecasting.dynamics import RECOVERY
from bayessir.methods.particles.branching import Assumptions
from bayessir.model.definition import SUPERSPREADING
from bayessir.model.intervals import Interval
from bayessir.model.kinds import LEVELS
from bayessir.model.priors import typical
from bayessir.model.stages import Stages, generation_chances
from bayessir.model.timing import USUAL_GENERATION, timing_of, usual_delay, usual_share
from kalman.errors import InputError

_MEMORY = 120  # days
_STEP = 0.15  # in the log of the level, in one day
# Parameters that the filter does not use, with their ranges. The last two serve forecasts by whole people.
OF_THE_DISEASE = {"generation_time": (1.1, 365), "fraction": (1e-6, 1), "superspreading": SUPERSPREADING}


@dataclass(frozen=True)
class Disease:
    """What a forecast knows of the disease.

    assumed: its timing and reporting, with the usual values where the user gave none.
    timed, delayed: whether the user gave the generation time, and the delay.
    doubt: the sd of the generation time's mean, as a share of that mean.
    immune: the share of the population that is immune.
    """

    assumed: Assumptions = dataclasses.field(default_factory=Assumptions)
    timed: bool = False
    delayed: bool = False
    doubt: float = 0.0
    immune: float = 0.0

    def _renewed(self, growth: np.ndarray, ratio: np.ndarray | None, stretch: float) -> np.ndarray:
        """R on each day by the renewal equation, with `ratio` imported cases for each local one.

        Before the first day, both were as on that day. The generation time is `stretch` times as long.
        """
        mean, sd = (stretch * days for days in self.assumed.generation)
        local = np.exp(np.cumsum(np.pad(growth, (_MEMORY, 0), "edge")))
        infectious = local if ratio is None else local * (1 + np.pad(ratio, (_MEMORY, 0), "edge"))
        chances = generation_chances(Interval(max(mean, 1.1), sd), _MEMORY)[::-1]
        return local[_MEMORY:] / (sliding_window_view(infectious[:-1], _MEMORY) @ chances)

    def reproduction(
        self, own: np.ndarray, level: np.ndarray, drift: float, ratio: np.ndarray | None
    ) -> np.ndarray:
        """Convert the model's R(t), which is for a generation of five days, to that of this disease.

        `own` and the result are a mean and an sd, (2, day). `level` has the local cases that the model
        expects by day, and `ratio` the imported cases for each of those. With a delay, R(t) is dated by
        infection. Its last days then lie beyond the reports, where the model's walk has the daily sd `drift`.
        """
        if not (self.timed or self.delayed or ratio is not None):
            return own
        later = round(self.assumed.delay.mean) * self.delayed
        mean, sd = np.pad(own, ((0, 0), (0, later)), "edge")
        sd = np.hypot(sd, drift * np.sqrt((np.arange(len(sd)) - own.shape[1] + 1).clip(0)))
        growth, found, realised = RECOVERY * (mean - 1), [], np.diff(np.log(level))
        # Past growth includes the level's daily jitter, but no step in reporting.
        past = growth[1 : len(level)]
        past[:] = np.where(np.abs(realised - past) < _STEP, realised, past)
        ratio = None if ratio is None else np.pad(ratio, (0, later), "edge")
        for shift, stretch in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)):
            tried = growth + shift * RECOVERY * sd
            found.append(self._renewed(tried, ratio, 1 + stretch * self.doubt)[later:])
        return np.array([found[0], np.hypot(found[1] - found[2], found[3] - found[4]) / 2])


def disease_of(kind: str, choices: Choices, kinds: Sequence[str] = ()) -> Disease:
    """What the user told of the disease, for one of the `kinds` of stream that are forecast."""
    named = [*kinds] or [kind, *(choices.delay if isinstance(choices.delay, Mapping) else ())]
    timing = timing_of(
        choices.generation_time, choices.delay, choices.disease, [k for k in named if k not in LEVELS]
    )
    given = {name: value for name, value in choices.parameters.items() if name in OF_THE_DISEASE}
    if "generation_time" in given and not timing.generation:
        raise InputError(
            f"The generation time has no sd yet. Give its mean and sd with {option('generation_time')} too."
        )
    told = {"generation_time": timing.means.get("generation_time", USUAL_GENERATION.mean)} | given
    values = {name: typical(name, value, *OF_THE_DISEASE[name]) for name, value in told.items()}
    (mean, doubt), generation = values["generation_time"], timing.generation or USUAL_GENERATION
    waited = typical("delay", timing.means.get(kind, usual_delay(kind)), 0, 365)[0]
    usual, immune = Assumptions(), typical("immune", choices.immune or 0, 0, 0.999)[0]
    assumed = Assumptions(
        Interval(mean, generation.sd * mean / generation.mean),
        timing.delays.get(kind) or Interval(waited, math.sqrt(waited * (1 + waited / 3))),
        values.get("fraction", [usual_share(kind)])[0],
        values.get("superspreading", [usual.dispersion])[0],
    )
    return Disease(assumed, timing.generation is not None, kind in timing.means, doubt, immune)


def generation_of(told: Sequence[float] | None) -> Generation:
    """The generation time behind a forecast's R(t): the mean and sd that were `told`, or the model's own."""
    return (
        Generation(Stages.matching(Interval(*told), 1), True)
        if told
        else Generation(Stages([1 / RECOVERY], [1]), False)
    )
