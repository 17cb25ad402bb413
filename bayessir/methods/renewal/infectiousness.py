"""What `cori` and `epifilter` share: daily cases, their total infectiousness, and the dating of R(t).

Both take cases[t] ~ Poisson(R[t] · infectiousness[t]), where infectiousness[t] = Σ w[k] cases[t − k] and w is
the generation time. They read nothing else of the model but that time and the mean delay.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayessir.common.seeds import whole_number
from bayessir.common.wording import option
from bayessir.methods.protocol import Estimate, Marginal, Problem
from kalman.errors import InputError

# A count that is still being reported is left out until this share of it is expected to be in.
_COMPLETE = 0.95


class Renewal(NamedTuple):
    """One series' sums over the `window` days that end on each day. A day without a report adds nothing.

    cases: those infected locally. usable: whether the day's sums say anything of R.
    shift: the days from the infections that a sum tells of to its own last day.
    """

    cases: np.ndarray
    infectiousness: np.ndarray
    usable: np.ndarray
    window: int
    shift: int


def generation_weights(mean: float, sd: float, days: int) -> np.ndarray:
    """The chance of a generation of 0, 1, ... days, as EpiEstim has it.

    That is one day plus a gamma variable, shared between the two nearest whole days by its distance to each.
    """
    sd = max(sd, 1e-6)
    shape, scale = ((mean - 1) / sd) ** 2, sd**2 / (mean - 1)
    x = np.maximum(np.arange(-2, days), 0)
    integral = x * special.gammainc(shape, x / scale) - (mean - 1) * special.gammainc(shape + 1, x / scale)
    return np.maximum(np.diff(integral, 2), 0)


def _by_day(counts: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Each count spread evenly over the days that it covers."""
    daily = np.full(len(counts), np.nan)
    for end in np.flatnonzero(~np.isnan(counts)):
        daily[max(end - periods[end] + 1, 0) : end + 1] = counts[end] / periods[end]
    return daily


def renewal_of(problem: Problem, method: str, window: int) -> Renewal:
    """The windowed sums of the first stream of new counts, in a problem with one series.

    `window` is the method's default in days, which the option of that name overrides.
    """
    model, schedule = problem.model, problem.schedule
    told = (model._options or {}).get("generation_time")
    k = next((k for k, stream in enumerate(model.streams) if stream.new), None)
    if k is None or model.groups:
        raise InputError(f"{method} needs new counts in one population. Observe incidence, with no groups.")
    if not told:
        raise InputError(
            f"{method} needs the generation time. Give {option('generation_time')} or {option('disease')}."
        )
    stream, length = model.streams[k], len(schedule.time)
    window = whole_number("window", problem.options.get("window", window), 1, 365)
    # A delay with a known sd has its lag within its mean.
    delay = stream.lag * (not stream.portions) + (model.typical(stream.own("delay")) if stream.delayed else 0)
    shift = whole_number("shift", problem.options.get("shift", round(delay + (window - 1) / 2)), 0, 1000)

    counts = np.maximum(schedule.observed[0, :, k], 0)
    if revisions := schedule.revisions.get(stream.name):
        counts[np.isin(schedule.time, revisions.time[revisions.share < _COMPLETE])] = np.nan
    imported = 0 if schedule.imported is None else schedule.imported[:, k]
    every, local = (_by_day(own, schedule.period[:, k]) for own in (counts, counts - imported))
    days, seen = np.arange(length), ~np.isnan(every)
    if not seen.any():
        return Renewal(np.zeros(length), np.zeros(length), seen, window, shift)
    first, last = days[seen][[0, -1]]
    mean = model.typical("generation_time")
    weights = generation_weights(mean, told[1], length)
    # Cases on a day without a report still infect others.
    infectiousness = np.convolve(np.interp(days, days[seen], every[seen], left=0), weights)[:length]
    cases, infectiousness, reports = (
        np.convolve(np.where(seen, values, 0), np.ones(window))[:length]
        for values in (local, infectiousness, 1)
    )
    # As in EpiEstim, no window holds the first day, or ends within the first generation.
    begun = (days - first >= window) & (days - first + 1 >= mean)
    return Renewal(cases, infectiousness, begun & (days <= last) & (reports > 0), window, shift)


def estimate_of(mean: np.ndarray, variance: np.ndarray, quantiles: np.ndarray) -> Estimate:
    """The estimate of one series' R(t), from its mean and variance (time,) and quantiles (time, quantile)."""
    states = Marginal(["R_t"], mean[None, :, None], variance[None, :, None, None], quantiles[None, :, None])
    return Estimate(np.array(["ok"]), states=states)
