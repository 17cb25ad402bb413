"""The figure of a profile likelihood."""

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

from comparisons.reporting import style
from kalman.errors import InputError

# Values that span more than this ratio are drawn on a log scale.
_WIDE = 30


def plot_profile(profile: xr.Dataset) -> Figure:
    """Draw a profile likelihood: each estimate, the smoothed curve and the 95% interval.

    Parameters
    ----------
    profile
        The Dataset that `bayessir.profile` returns.

    Returns
    -------
    matplotlib.figure.Figure
        A Matplotlib `Figure` of the log-likelihood against the profiled parameter.
    """
    if not isinstance(profile, xr.Dataset) or "profiled" not in profile.attrs:
        raise InputError("Give the Dataset that bayessir.profile returns.")
    name, shade = profile.attrs["profiled"], style.colour(profile.attrs["method"])
    values, heights, errors = (profile[key].values for key in (name, "log_likelihood", "mcse"))
    figure, (axis,) = style.panels(1, height=3.4)
    if values[0] > 0 and values[-1] > _WIDE * values[0]:
        axis.set_xscale("log")
        axis.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    if errors.any():
        look = {"fmt": "o", "color": style.DATA, "markersize": 3, "linewidth": 0.9}
        axis.errorbar(values, heights, 2 * errors, label="estimates, ± 2 standard errors", **look)
    axis.plot(values, profile["smoothed"].values, color=shade, linewidth=1.6, label="profile")
    ends, open_ended = profile["interval"].values, profile["open_ended"].values
    axis.axvspan(*np.clip(ends, values[0], values[-1]), color=shade, alpha=0.12, lw=0, label="95% interval")
    low, high = (
        f"{end:.3g}" + " (the end of its range)" * bool(reached)
        for end, reached in zip(ends, open_ended, strict=True)
    )
    failed = "" if profile.attrs["status"] == "ok" else f"Not to be relied on ({profile.attrs['status']}): "
    style.label(axis, style.unit(name), "log-likelihood", f"{failed}{name} from {low} to {high}")
    return style.legend(figure)
