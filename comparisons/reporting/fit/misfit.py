"""Whether a model fits its data."""

from collections.abc import Iterator

import numpy as np
import scipy
import xarray as xr
from scipy import special

from bayessir.common import either, is_dated, option
from bayessir.methods import DOUBTFUL
from bayessir.model import is_new, without_group
from comparisons.reporting.document import listing, number
from comparisons.reporting.fit.tables import parameters

_LARGEST_AUTOCORRELATION = 0.3
_SMALLEST_WAVE = 60
_MOST_DOUBTFUL = 0.1
# With fewer reports than this, none of the checks could fail.
_FEWEST_REPORTS = 10


def doubtful(fit: xr.DataTree, stream: str) -> np.ndarray:
    """Which of the stream's reports the fit takes for gross errors."""
    times = fit["observed_data"][f"{stream}_time"].values
    if "gross_error_probability" not in fit["estimate"]:
        return np.zeros(len(times), bool)
    return fit["estimate"]["gross_error_probability"].sel(stream=stream, time=times).values > DOUBTFUL


def residuals(fit: xr.DataTree, stream: str) -> np.ndarray:
    """Each observation's place among its predictive draws, as a normal score."""
    draws = np.concatenate(fit["posterior_predictive"][stream].values)
    observed = fit["observed_data"][stream].values
    return special.ndtri(
        ((draws < observed).sum(axis=0) + (draws == observed).sum(axis=0) / 2 + 0.5) / (len(draws) + 1)
    )


def autocorrelation(values: np.ndarray, lag: int) -> float:
    centred = values - values.mean()
    return float(centred[lag:] @ centred[:-lag] / max(float(centred @ centred), 1e-300))


def waves(counts: np.ndarray, window: int) -> int:
    """Peaks of the sum over `window` reports that stand three times as high as a trough between them."""
    totals = np.convolve(np.maximum(counts, 0), np.ones(window), "valid")
    # The floor keeps the noise of small counts from passing for a wave.
    heights = np.log(np.maximum(totals, max(_SMALLEST_WAVE, totals.max() / 100) / 3))
    return len(scipy.signal.find_peaks(np.pad(heights, 1, constant_values=-np.inf), prominence=np.log(3))[0])


def _residual_faults(fit: xr.DataTree, stream: str) -> Iterator[str]:
    sound = ~doubtful(fit, stream)
    if (~sound).sum() > max(2, _MOST_DOUBTFUL * len(sound)):
        yield f"{(~sound).mean():.0%} of {stream} had to be taken for gross errors"
    scores, counts = residuals(fit, stream)[sound], fit["observed_data"][stream].values[sound]
    if len(scores) < 3:
        return
    # Large daily noise lets even a constant beta follow two waves, so the residuals alone would not tell.
    if "beta_t" not in fit["posterior"] and (count := waves(counts, 7 if len(counts) > 40 else 1)) > 1:
        yield f"{stream} has {count} waves, where the model makes one"
    noise, outside = 3 / np.sqrt(len(scores)), (np.abs(scores) > 1.96).mean()
    if (rho := autocorrelation(scores, 1)) > max(_LARGEST_AUTOCORRELATION, noise):
        yield f"errors in {stream} run in streaks (autocorrelation {rho:.2f})"
    if outside > 0.05 + max(0.05, 0.22 * noise):
        yield f"{outside:.0%} of {stream} lies outside the 95% band"


def _strained(fit: xr.DataTree, prefix: str, quantile: float) -> dict[str, float]:
    """The medians of the parameters of this kind that lie beyond that quantile of their prior."""
    prior = parameters(fit, "prior")
    medians = {name: np.median(draws) for name, draws in parameters(fit).items() if name.startswith(prefix)}
    return {
        name: float(value) for name, value in medians.items() if value > np.quantile(prior[name], quantile)
    }


def _fault_in_reporting(fit: xr.DataTree, stream: str) -> str:
    observed, scores = fit["observed_data"][stream].values, residuals(fit, stream)
    if (observed == 0).mean() > 0.1 and np.mean(observed) > 5:
        return f"zeros that are days without a report: try {option('zeros', 'unreported')}"
    if len(scores) > 21 and autocorrelation(scores, 7) > max(
        _LARGEST_AUTOCORRELATION, autocorrelation(scores, 1)
    ):
        return f"a weekly pattern of reporting: try {option('weekday', True)}"
    if "gross_error_probability" not in fit["estimate"] and observed.max() > 5 * np.quantile(observed, 0.9):
        return f"a few gross errors: try {option('outliers', True)}"
    return ""


def _cause_of_scatter(fit: xr.DataTree, stream: str) -> str:
    if fault := _fault_in_reporting(fit, stream):
        return fault
    if autocorrelation(residuals(fit, stream), 1) > _LARGEST_AUTOCORRELATION:
        return f"a course that the model cannot follow: fit a part of it, with {option('first')}"
    if (
        np.median(
            fit["constant_data"]["period"].sel(
                stream=stream, time=fit["observed_data"][f"{stream}_time"].values
            )
        )
        > 1
    ):
        return f"reports that come late or in batches: check how they are dated, with {option('dated')}"
    return f"reports that come in batches: give the days off with {option('holidays')}, or try weekly totals"


def _remedy(fit: xr.DataTree, strained: dict[str, float]) -> str:
    """The flag that is most likely to help a misfit with no plainer cause, from what the fit went without."""
    data, streams = fit["constant_data"], list(map(str, fit["observed_data"].data_vars))
    if "(poisson)" in fit.attrs["model"]:
        return f"Real counts scatter more than Poisson's: try {option('likelihood', 'negbin')}"
    if cause := next(filter(None, (_fault_in_reporting(fit, stream) for stream in streams)), None):
        return f"The likely cause is {cause}"
    if "jumps" not in fit.children:
        return f"Transmission may have changed abruptly: try {option('walk', 'jumps')}"
    if is_dated(data["time"]) and "holidays" not in data and any(is_new(without_group(s)) for s in streams):
        return f"Holidays are the likeliest cause: name the country with {option('holidays')}"
    for name, value in strained.items():
        prior = f"LogNormal({np.log(value):.1f}, 0.5)"
        wider = either(f"--prior '{name}={prior}'", f'{name}="{prior}"')
        return f"If infections do scatter so much, allow it with {wider}"
    return f"Reporting may have changed over so long a time: fit the later part alone, with {option('first')}"


def misfit(fit: xr.DataTree) -> list[str]:
    """A sentence if the model does not fit. A failed fit says nothing of the model, either way."""
    if "posterior_predictive" not in fit.children or fit.attrs["status"] != "ok":
        return []
    if "misfit" in fit.attrs:
        return [fit.attrs["misfit"]]
    faults = [
        fault for stream in fit["observed_data"].data_vars for fault in _residual_faults(fit, str(stream))
    ]
    if strained := _strained(fit, "noise_", 0.99):
        faults.append(f"it needs far more process noise than its prior allows ({listing(list(strained))})")
    advice = []
    if faults and "beta_t" not in fit["posterior"]:
        varying = option("transmission", "varying")
        advice.append(f"One constant beta cannot follow an intervention or a second wave: try {varying}")
    for name, value in _strained(fit, "dispersion_", 0.95).items():
        stream = name.removeprefix("dispersion_")
        if stream in fit["observed_data"]:
            faults.append(f"{stream} scatters far more than its prior allows (dispersion {number(value, 2)})")
            advice.append(f"The likely cause of the scatter is {_cause_of_scatter(fit, stream)}")
    if not faults:
        return []
    remedies = ". ".join(advice or [_remedy(fit, strained)])
    return [
        f"The model does not fit these data: {listing(faults)}. Do not rely on its intervals. {remedies}."
    ]


def assurance(fit: xr.DataTree) -> list[str]:
    """What may be said of a fit in which `misfit` finds nothing."""
    if "posterior_predictive" not in fit.children or fit.attrs["status"] != "ok":
        return ["The model's fit to the data was not checked, since that needs a good fit with draws."]
    if max(values.size for values in fit["observed_data"].data_vars.values()) < _FEWEST_REPORTS:
        return [f"With under {_FEWEST_REPORTS} reports, the model's fit to the data cannot be checked."]
    return ["The residuals show no misfit. That does not prove the model right."]
