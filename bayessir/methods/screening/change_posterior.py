"""What the data say of the abrupt changes in one series: jumps, and passing changes in reporting."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayessir.model.jumps import Shape


@dataclass(frozen=True)
class ChangePosterior:
    """The posterior of where abrupt changes fall, and of which of the `shapes` they are.

    found: (change, shape, day), for each change that was found, the chance that it has that shape and starts
        on that day. What is left to 1 is the chance that it is not there at all.
    further: (shape, day), the chance of another change starting there. After the data, it is the `prior`.
    log_evidence_change: what averaging over the changes adds to the log evidence given their `summary`.
    """

    shapes: Sequence[Shape]
    found: np.ndarray
    further: np.ndarray
    prior: np.ndarray
    log_evidence_change: float = 0.0

    def summary(self) -> np.ndarray:
        """The expected starts (shape, day), which stand for the posterior where one set of inputs must.

        Where the data rule out most further changes, they also leave room for small ones only. The variance
        left is about the square of the Bayes factor.
        """
        left = np.minimum(self.further / np.maximum(self.prior, 1e-300), 1) ** 2
        return self.found.sum(axis=0) + self.further * left

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws (count, shape, day) of the starts. Each holds a change as often as its chance says."""
        starts = 1.0 * (rng.random((count, *self.further.shape)) < self.further)
        for chances in self.found:
            places = np.searchsorted(chances.cumsum(), rng.random(count))
            there = np.flatnonzero(places < chances.size)
            starts[there, *np.unravel_index(places[there], chances.shape)] += 1
        return starts

    def likely(self, name: str) -> list[np.ndarray]:
        """The chances (shape, day) of each change that is probably a large one in the input `name`."""
        own = np.array([shape.input == name and not shape.small for shape in self.shapes])[:, None]
        return [chances for chances in self.found * own if chances.sum() > 0.5]

    def days(self, chances: np.ndarray, through: float, levels: Sequence[float]) -> np.ndarray:
        """Quantiles of the day on which a change has gone `through` this share of its width."""
        length = chances.shape[1]
        offsets = np.ceil([through * shape.width for shape in self.shapes]).astype(int)
        days = (np.arange(length) + offsets[:, None]).clip(max=length - 1)
        return np.searchsorted(np.bincount(days.ravel(), chances.ravel()).cumsum() / chances.sum(), levels)
