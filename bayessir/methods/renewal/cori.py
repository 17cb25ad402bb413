"""`cori`: R(t) over a sliding window, as in the R package EpiEstim."""

import numpy as np
from scipy import special

from bayessir.common.days import WEEK
from bayessir.methods.protocol import QUANTILES, Estimate, Problem, one_by_one
from bayessir.methods.renewal.infectiousness import estimate_of, renewal_of

# EpiEstim's gamma prior, with a mean of 5 and an sd of 5.
_PRIOR_SHAPE, _PRIOR_RATE = 1, 0.2


@one_by_one
def cori(problem: Problem) -> Estimate:
    """Estimate R(t) by Cori's method, which takes R to be constant over a sliding window.

    The posterior is then Gamma(shape + Σ cases, rate + Σ infectiousness). A day that has no window of its
    own, at either end of the series, takes the nearest one.
    """
    series = renewal_of(problem, "cori", WEEK)
    if not (ends := np.flatnonzero(series.usable)).size:
        return Estimate(np.array(["too-few-observations"]))
    wanted = np.arange(len(series.usable)) + series.shift
    ends = ends[np.searchsorted((ends[1:] + ends[:-1]) / 2, wanted)]
    shape, rate = _PRIOR_SHAPE + series.cases[ends], _PRIOR_RATE + series.infectiousness[ends]
    quantiles = special.gammaincinv(shape[:, None], QUANTILES) / rate[:, None]
    return estimate_of(shape / rate, shape / rate**2, quantiles)
