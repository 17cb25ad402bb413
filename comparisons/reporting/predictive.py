"""The posterior predictive check: whether the data are distributed like series drawn from the fit."""

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection

from comparisons.reporting import style
from comparisons.reporting.document import Picture

_SERIES = 50


def _staircase(values: np.ndarray) -> np.ndarray:
    """The corners (corner, 2) of the empirical distribution function of the finite values."""
    values = np.sort(values[np.isfinite(values)])
    return np.column_stack([values.repeat(2), np.linspace(0, 1, len(values) + 1).repeat(2)[1:-1]])


def predictive_check(fit: xr.DataTree, method: str) -> Picture:
    observed = fit["observed_data"].data_vars
    figure, axes = style.panels(len(observed), 3, 2.3)
    for axis, (stream, values) in zip(axes, observed.items(), strict=True):
        draws = np.concatenate(fit["posterior_predictive"][stream].values)
        drawn = [_staircase(series) for series in draws[:: max(1, len(draws) // _SERIES)]]
        axis.add_collection(LineCollection(drawn, color=style.colour(method), alpha=0.2, linewidth=1))
        axis.plot(*_staircase(values.values).T, color=style.TRUTH, linewidth=1.4)
        # A few drawn gross errors would otherwise set the scale.
        axis.set_xlim(right=1.05 * max(np.nanquantile(draws, 0.99), np.nanmax(values), 1))
        style.label(axis, "observation (people)", "share at or below", str(stream))
    return Picture(
        f"{method}-predictive",
        figure,
        f"Posterior predictive check of {method}: the distribution of the observations (dark) should lie "
        "among those of series drawn from the fit.",
    )
