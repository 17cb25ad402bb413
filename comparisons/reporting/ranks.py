"""Ranks as a difference from uniform, inside the envelope that chance allows."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from comparisons.reporting import style

_GRID = np.linspace(0, 1, 51)
_TRIALS = 2000


def envelope(count: int) -> np.ndarray:
    """Half its width at each point of the grid. 19 in 20 samples of uniform ranks stay inside all the way."""
    cells = np.random.default_rng(0).multinomial(count, np.diff(_GRID), _TRIALS)
    sd = np.sqrt(_GRID * (1 - _GRID) / count)
    worst = (np.abs(cells.cumsum(axis=1)[:, :-1] / count - _GRID[1:-1]) / sd[1:-1]).max(axis=1)
    return np.quantile(worst, 0.95) * sd


def plot_ranks(
    panels: Mapping[str, Sequence[np.ndarray]], colours: Sequence[str], x: str, room: float = 1
) -> Figure:
    """Each panel has samples of ranks in (0, 1), of one size. `room` scales the envelope."""
    figure, axes = style.panels(len(panels), 4 if len(panels) == 4 else 3, 2.1)
    for axis, (name, samples) in zip(axes, panels.items(), strict=True):
        reach = room * envelope(len(samples[0]))
        axis.fill_between(_GRID, -reach, reach, color="#e3e7eb", linewidth=0)
        for ranks, colour in zip(samples, colours, strict=False):
            below = np.searchsorted(np.sort(ranks), _GRID, "right") / len(ranks)
            axis.plot(_GRID, below - _GRID, color=colour, linewidth=1.3)
        style.label(axis, x, "excess over uniform", name)
    return figure
