"""Distributions in natural units, from those on the scale where a method works."""

import numpy as np
from scipy import special

from bayessir.methods.protocol import QUANTILES, Marginal, Problem
from bayessir.methods.shared.parameter_space import ParameterSpace
from kalman import outputs
from kalman.batch import Batch
from kalman.gaussian.filtering import States
from kalman.model import StateSpaceModel

_WIDEST_LOG_SD = 20


def prior_spread(
    parameters: ParameterSpace, count: int = 2000, rng: np.random.Generator | None = None
) -> np.ndarray:
    """A Latin hypercube (count, parameter) of the prior. Without `rng` it is always the same."""
    if not parameters.names:
        return np.empty((count, 0))
    levels = np.tile((np.arange(count)[:, None] + 0.5) / count, len(parameters.names))
    return parameters.prior_points((rng or np.random.default_rng(0)).permuted(levels, axis=0))


@np.errstate(all="ignore")
def gaussian_marginal(parameters: ParameterSpace, centre: np.ndarray, root: np.ndarray) -> Marginal:
    """The parameters' distribution in their own units, where their points are N(centre, root rootᵀ)."""
    sd = np.sqrt((root**2).sum(axis=2))
    quantiles = parameters.values(centre[:, None] + sd[:, None] * special.ndtri(QUANTILES)[:, None]).mT
    return Marginal(parameters.names, *parameters.moments(centre, root), quantiles)


def gaussian_draws(
    problem: Problem, parameters: ParameterSpace, centre: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """Draws of the parameters for `Estimate.draws`, where their points are N(centre, root rootᵀ)."""
    normals = problem.normals(len(parameters.names))
    return parameters.values(centre[:, None] + normals @ root.mT)


@np.errstate(all="ignore")
def skewed_states(problem: Problem, centre: np.ndarray, cov: np.ndarray) -> Marginal:
    """The states' distribution, from a filter's `centre` and `cov` of the reported quantities.

    What the model holds on the log scale is nearly Gaussian there, so it is taken as log-normal with `centre`
    as its median.
    """
    model = problem.model
    walks = [walk.state for walk in model.walks if walk.log]
    logged = np.array([model.on_log_scale or name in walks for name in model.state_names])
    if not logged.any():
        return Marginal(model.state_names, centre, cov)
    sd = np.sqrt(np.maximum(np.einsum("btii->bti", cov), 0))
    # Far wider than its centre, a quantity is a difference near zero, and is no log-normal.
    logged = logged & (centre > 0) & (sd < _WIDEST_LOG_SD * centre)
    offsets, middle = sd[..., None] * special.ndtri(QUANTILES), centre[..., None]
    quantiles = np.where(logged[..., None], middle * np.exp(offsets / middle), middle + offsets)
    mean = np.where(logged, centre * np.exp((sd / centre) ** 2 / 2), centre)
    if isinstance(size := model.parameters.get("N"), float):
        people = [name in model.people for name in model.state_names]
        mean = np.where(people, np.minimum(mean, np.maximum(centre, size)), mean)
    growth = np.where(logged, mean / centre, 1)
    products = centre[..., :, None] * centre[..., None, :]
    cov = np.where(logged[..., :, None] & logged[..., None, :], products * np.expm1(cov / products), cov)
    return Marginal(model.state_names, mean, growth[..., :, None] * cov * growth[..., None, :], quantiles)


def state_marginal(space: StateSpaceModel, batch: Batch, mean: np.ndarray, cov: np.ndarray) -> Marginal:
    """The Gaussian of the model's reported quantities, from that of its state vector, by linearising."""
    return Marginal(
        list(space.trace.derived), *outputs.derived_gaussian(space, mean, cov, batch.theta, batch.u)
    )


def standardised(states: States) -> np.ndarray:
    """The filter's innovations divided by their standard deviations, (replicate, time, stream)."""
    with np.errstate(all="ignore"):
        return states.innovations / np.sqrt(states.innovation_variances)
