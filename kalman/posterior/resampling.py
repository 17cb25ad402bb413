"""Systematic resampling. The compiled particle filter has the same rule in its own loop."""

import numpy as np
from scipy import special


def resampled(log_weights: np.ndarray, rng: np.random.Generator, count: int | None = None) -> np.ndarray:
    """Positions (..., count) along the last axis, in rising order, each as often as its weight says.

    Evenly spaced points with one random offset are laid on the weights' running sum. By default there are as
    many as there are weights. A weight that is NaN counts as 0.
    """
    size = log_weights.shape[-1]
    count = size if count is None else count
    weights = special.softmax(np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300), axis=-1)
    offsets = rng.random((*weights.shape[:-1], 1))
    reached = np.ceil(weights.cumsum(axis=-1) * count - offsets).clip(0, count).astype(int)
    reached[..., -1] = count
    copies = np.diff(reached, prepend=0, axis=-1).ravel()
    return np.repeat(np.arange(weights.size) % size, copies).reshape(*weights.shape[:-1], count)
