"""Figures of single fits."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayessir.common import is_dated
from bayessir.data import flattened
from bayessir.fitting import growth
from bayessir.model import WEEKDAYS
from comparisons.reporting import style
from comparisons.reporting.document import number
from comparisons.reporting.fit import checks, labels, misfit
from comparisons.reporting.fit.tables import Fits, origin, over_time, parameters
from comparisons.scoring import scores
from kalman.errors import InputError

_LAGS = 14
_RECENT = 42
_DOUBTED = "#c1121f"


def _quantiles(draws: xr.DataArray, *levels: float) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # some methods give one day only
        return np.nanquantile(draws.values, levels, axis=(0, 1))


def _days_covered(fit: xr.DataTree, stream: str, time: np.ndarray) -> np.ndarray:
    return fit["constant_data"]["period"].sel(stream=stream, time=time).values


def _by_the_day(fit: xr.DataTree, stream: str) -> bool:
    """Sums over unequal periods would zigzag, so they are drawn as averages."""
    periods = _days_covered(fit, stream, fit["observed_data"][f"{stream}_time"].values)
    return bool(periods.max() > 1.2 * periods.min())


def _drawn(fit: xr.DataTree, group: str, stream: str) -> xr.DataArray:
    values = fit[group][stream]
    return values / _days_covered(fit, stream, values[f"{stream}_time"].values) ** _by_the_day(fit, stream)


def _axis_label(fit: xr.DataTree, stream: str) -> str:
    unit = fit["observed_data"][stream].attrs.get("units", "people") + " a day" * _by_the_day(fit, stream)
    return f"{stream} ({unit})"


def _observed(axis: Any, fit: xr.DataTree, stream: str, rows: slice) -> np.ndarray:
    """A gross error would set the scale, so one beyond the rest is drawn at the edge, with its value."""
    observed, doubted = _drawn(fit, "observed_data", stream)[rows], misfit.doubtful(fit, stream)[rows]
    time, values = observed[f"{stream}_time"].values, observed.values
    size = 3 if len(time) > 60 else 6
    data, under = fit["constant_data"], np.zeros(len(time), bool)
    if "limit" in data:
        limit = data["limit"].sel(stream=stream, time=time).values
        under = (values <= limit) & (limit > 0) & ~doubted
    plain = ~doubted & ~under
    axis.plot(time[plain], values[plain], ".", color=style.TRUTH, markersize=size, label="data")
    if under.any():
        look: dict[str, Any] = {
            "color": style.TRUTH,
            "mfc": "none",
            "markersize": 4,
            "label": "under the limit",
        }
        axis.plot(time[under], values[under], "v", **look)
    if doubted.any():
        edge = 1.15 * axis.get_ylim()[1]
        look = {"color": _DOUBTED, "markeredgewidth": 1.6, "label": "doubtful report"}
        axis.plot(time[doubted], np.minimum(values[doubted], edge), "x", **look)
        for day, value in zip(time[doubted], values[doubted], strict=True):
            if value > edge:
                place = {"xytext": (-6, 0), "textcoords": "offset points", "ha": "right", "va": "center"}
                axis.annotate(f"↑ {number(value)}", (day, edge), color=_DOUBTED, fontsize=8, **place)
    return time


def _fan(axis: Any, draws: xr.DataArray, method: str) -> None:
    time = draws[draws.dims[-1]].values
    (median, *ends) = _quantiles(draws, 0.5, 0.025, 0.975, 0.25, 0.75)
    style.band(axis, time, median, ends[:2], style.colour(method), method)
    axis.fill_between(time, *ends[2:], color=style.colour(method), alpha=0.25, linewidth=0)
    if len(time) < 3:
        axis.vlines(time, *ends[:2], color=style.colour(method))


def _by_stream(fits: Fits, group: str, rows: slice) -> Figure:
    pairs = [
        (method, str(s))
        for method, fit in fits.items()
        for s in fit["observed_data"].data_vars
        if group in fit.children or rows == slice(None)
    ]
    figure, axes = style.panels(len(pairs), 3 if len(pairs) % 3 == 0 else 2)
    for axis, (method, stream) in zip(axes, pairs, strict=True):
        fit = fits[method]
        if group in fit.children:
            _fan(axis, _drawn(fit, group, stream), method)
        style.over_time(axis, _observed(axis, fit, stream, rows), _axis_label(fit, stream), method)
    return style.legend(figure)


def plot_fit(*fits: xr.DataTree) -> Figure:
    """Draw the data with each fit's 50% and 95% predictive bands. A cross is a report that the fit doubts.

    Parameters
    ----------
    fits
        One or more results of `bayessir.fit`, each by a different method.

    Returns
    -------
    matplotlib.figure.Figure
        A Matplotlib `Figure`, with a panel for each method and stream, in the stream's own units.
    """
    if not fits or not all(isinstance(fit, xr.DataTree) and "method" in fit.attrs for fit in fits):
        raise InputError("Give one or more results of bayessir.fit.")
    return _by_stream(
        {fit.attrs["method"]: flattened(fit) for fit in fits}, "posterior_predictive", slice(None)
    )


def forecast(fits: Fits) -> Figure:
    return _by_stream(fits, "predictions", slice(-_RECENT, None))


def _end_of_data(axis: Any, fit: xr.DataTree) -> None:
    time, last = fit["constant_data"]["time"].values, origin(fit)
    if last < len(time) - 1:
        axis.axvspan(time[last], time[-1], color="#f1f3f5", zorder=0)


def course(fit: xr.DataTree, method: str) -> Figure:
    """Each stream's reports with the fit and its forecast."""
    streams = list(map(str, fit["observed_data"].data_vars))
    figure, axes = style.narrow_panels(len(streams), 2.7 if len(streams) == 1 else 1.9)
    for axis, stream in zip(axes, streams, strict=True):
        for group in (group for group in ("posterior_predictive", "predictions") if group in fit.children):
            _fan(axis, _drawn(fit, group, stream), method)
        _end_of_data(axis, fit)
        style.over_time(axis, _observed(axis, fit, stream, slice(None)), _axis_label(fit, stream))
    return style.legend(figure)


def reproduction(fits: Fits, base: str) -> Figure:
    """The base fit's bands, and the others' medians and 95% limits as lines."""
    figure, (axis,) = style.narrow_panels(1, 2.7)
    time = fits[base]["constant_data"]["time"].values
    for method, fit in fits.items():
        if method == base:
            _fan(axis, growth(fit)["R_t"], method)
        elif (quantiles := over_time(fit).get("R_t")) is not None:
            axis.plot(time, quantiles[0], color=style.colour(method), linewidth=1, label=method)
            axis.plot(time, quantiles[[1, -1]].T, ":", color=style.colour(method), linewidth=0.9)
    axis.axhline(1, color=style.TRUTH, linestyle="--", linewidth=0.8)
    _end_of_data(axis, fits[base])
    style.over_time(axis, time, "R(t)")
    return style.legend(figure)


def weekday_factors(fit: xr.DataTree) -> dict[str, np.ndarray]:
    """Draws (weekday, draw) of the factor on each day's reports, by stream. Their product is 1."""
    draws, found = parameters(fit), {}
    for stream in (name.removeprefix("monday_") for name in draws if name.startswith("monday_")):
        if all(f"{day}_{stream}" in draws for day in WEEKDAYS):
            effects = np.array([draws[f"{day}_{stream}"].ravel() for day in WEEKDAYS])
            found[stream] = np.exp(np.vstack([effects, -effects.sum(axis=0)]))
    return found


def weekdays(fit: xr.DataTree, method: str) -> Figure:
    factors = weekday_factors(fit)
    figure, axes = style.narrow_panels(len(factors), 1.4)
    dated = is_dated(fit["constant_data"]["time"])
    days = [day[:3].title() for day in (*WEEKDAYS, "sunday")] if dated else list("0123456")
    for axis, (stream, draws) in zip(axes, factors.items(), strict=True):
        median, *ends = np.quantile(draws, [0.5, 0.025, 0.975], axis=1)
        axis.axhline(1, color=style.TRUTH, linestyle="--", linewidth=0.8)
        axis.errorbar(days, median, np.abs(ends - median), linestyle="", markersize=4, **style.mark(method))
        style.label(axis, "" if dated else "day, modulo 7", "factor", stream)
    return figure


def state(fits: Fits, name: str) -> Figure:
    figure, (axis,) = style.panels(1, height=2.9)
    for method, fit in fits.items():
        estimate = fit["estimate"].to_dataset()
        time = fit["constant_data"]["time"].values
        if "state" in estimate and name in estimate["state"]:
            one = estimate.sel(state=name)
            centre = (
                one["state_quantiles"].sel(quantile=0.5) if "state_quantiles" in one else one["state_mean"]
            )
            style.band(
                axis,
                time,
                centre.values,
                scores.interval(estimate, "state", name, 0.95),
                style.colour(method),
                method,
            )
    axis.set_ylim(bottom=0)
    style.over_time(axis, time, style.unit(name))
    return style.legend(figure)


def prior_and_posterior(fits: Fits, base: str) -> Figure:
    prior = parameters(fits[base], "prior")
    names = [name for name in checks.narrowing(fits[base]) if not labels.is_weekday(name)]
    figure, axes = style.panels(len(names), 4 if len(names) > 6 else 3, 2.0)
    for axis, name in zip(axes, names, strict=True):
        samples = {"prior": prior[name]} | {
            m: parameters(fit)[name] for m, fit in fits.items() if name in parameters(fit)
        }
        logged = all(np.quantile(draws, 0.01) > 0 for draws in samples.values())
        with np.errstate(all="ignore"):
            values = {m: (np.log10(draws) if logged else draws).ravel() for m, draws in samples.items()}
        ends = np.array([np.nanquantile(draws, [0.01, 0.99]) for draws in values.values()])
        style.densities(axis, [(m, m, draws) for m, draws in values.items()], (ends.min(), ends.max()))
        style.label(axis, name, "density")
        axis.locator_params(axis="x", nbins=4)
        axis.set_yticks([])  # only the shapes matter
        if logged:
            axis.xaxis.set_major_formatter(
                lambda power, _: f"{10**power:.2g}" if power < 2 else f"{float(f'{10**power:.2g}'):,.0f}"
            )
    return style.legend(figure)


def innovations(fit: xr.DataTree, method: str) -> Figure:
    """The filter's innovations, or for a method with none, its predictive residuals."""
    streams = list(map(str, fit["observed_data"].data_vars))
    estimate = fit["estimate"]
    figure, axes = style.panels(2 * len(streams), 2, 2.3)
    for k, stream in enumerate(streams):
        if "innovations" in estimate:
            series = estimate["innovations"].sel(stream=stream).dropna("time")
            kind = "innovation"
            time, values = series["time"].values, series.values
        else:
            time = fit["observed_data"][f"{stream}_time"].values
            values = misfit.residuals(fit, stream)
            kind = "residual"
        lags = range(1, min(_LAGS, len(values) - 1) + 1)
        axes[2 * k].plot(time, values, ".", color=style.colour(method))
        axes[2 * k + 1].bar(
            lags, [misfit.autocorrelation(values, lag) for lag in lags], color=style.colour(method)
        )
        for axis, limit in ((axes[2 * k], 1.96), (axes[2 * k + 1], 1.96 / np.sqrt(max(len(values), 1)))):
            axis.axhspan(-limit, limit, color="#e3e7eb", zorder=0)
        style.over_time(axes[2 * k], time, f"standardised {kind}", f"{method}, {stream}")
        style.label(axes[2 * k + 1], "lag (reports)", "autocorrelation")
    return figure
