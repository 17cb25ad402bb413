"""How far a posterior moves when its priors, or its likelihood, are raised to a power near 1.

The measure is that of Kallioinen, Paananen, Bürkner and Vehtari (2024). ArviZ has it as `psense`, which a
test compares with, but importing ArviZ takes longer than a Kalman fit does.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayessir.fitting.assessment.draws import is_marginal, parameters_only

# The paper's bound, from which a sensitivity counts.
THRESHOLD = 0.05
_POWERS = (0.99, 1.01)


def _distance(values: np.ndarray, weights: np.ndarray) -> float:
    """The cumulative Jensen-Shannon distance between equally weighted draws and the same draws reweighted."""
    order = np.argsort(values)
    gaps = np.diff(values[order])
    plain, weighted = np.arange(1, len(values)) / len(values), np.cumsum(weights[order])[:-1]
    middle = (plain + weighted) / 2
    bits = (special.rel_entr(plain, middle) + special.rel_entr(weighted, middle)) / np.log(2)
    return float(np.sqrt(max(bits @ gaps, 0) / (2 * middle @ gaps)))


def _weights(log_density: np.ndarray, power: float) -> np.ndarray:
    """Importance weights for the density to this power. They are capped, so that no wild draw takes over."""
    weights = np.minimum(special.softmax((power - 1) * log_density), len(log_density) ** -0.5)
    return weights / weights.sum()


def _power_scaling(values: np.ndarray, log_density: np.ndarray) -> float:
    """The distance for each doubling of the power. Of the distribution's two tails, the worse one counts."""
    slopes = [
        max(_distance(sign * values, _weights(log_density, power)) for sign in (1, -1)) / abs(np.log2(power))
        for power in _POWERS
    ]
    return float(np.mean(slopes))


def sensitivity(fit: xr.DataTree, **further: xr.DataArray) -> pd.DataFrame:
    """How sensitive each parameter, and each `further` quantity, is to the priors and to the likelihood.

    Returns a table with the columns `prior` and `likelihood`, which is empty if the fit lacks finite
    densities. The likelihood of a time series is the product of its one-step densities.
    """
    if not is_marginal(fit) or "log_prior" not in fit.children:
        return pd.DataFrame(columns=["prior", "likelihood"])
    fit = parameters_only(fit)
    draws = fit["posterior"].to_dataset()
    draws = draws.assign({name: values.sel(draw=draws["draw"]) for name, values in further.items()})
    varying = {name: values.values.ravel() for name, values in draws.items() if np.ptp(values.values) > 0}
    columns = {}
    for part, group in (("prior", "log_prior"), ("likelihood", "one_step_log_likelihood")):
        terms = [values.transpose("chain", "draw", ...).values for values in fit[group].data_vars.values()]
        total = np.sum([term.sum(axis=tuple(range(2, term.ndim))) for term in terms], axis=0).ravel()
        if not np.isfinite(total).all():
            return pd.DataFrame(columns=["prior", "likelihood"])
        columns[part] = {name: _power_scaling(values, total) for name, values in varying.items()}
    return pd.DataFrame(columns)
