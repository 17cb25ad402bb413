"""What the data say of a walk's abrupt changes."""

from dataclasses import dataclass

import numpy as np

from bayessir.model import jumps


@dataclass(frozen=True)
class JumpPosterior:
    """The posterior of where a walk's abrupt changes fall, for one series.

    found: (jump, width, day), for each jump that was found, the chance that it starts there.

    sure: (jump,), the chance that each is there at all.
    further: (width, day), the chance of another jump starting there. After the data, it is the prior's.
    log_evidence_change: what averaging over the jumps adds to the log evidence that is given their `shares`.
    """

    found: np.ndarray
    sure: np.ndarray
    further: np.ndarray
    log_evidence_change: float = 0.0

    def shares(self, chance: float) -> np.ndarray:
        """One input `jump` (day,) that summarises the posterior. `chance` is the prior's chance a day.

        Where the data rule out most further jumps, they also leave room for small ones only. The variance
        left is about the square of the Bayes factor.
        """
        left = np.minimum(self.further * len(jumps.WIDTHS) / max(chance, 1e-300), 1) ** 2
        return jumps.shares_of(self.found.sum(axis=0) + self.further * left)

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the input `jump`, (count, day)."""
        starts = 1.0 * (rng.random((count, *self.further.shape)) < self.further)
        for chances in self.found:
            places = rng.choice(chances.size, count, p=chances.ravel())
            starts[np.arange(count), *np.unravel_index(places, chances.shape)] += 1
        return jumps.shares_of(starts)
