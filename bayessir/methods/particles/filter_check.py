"""Whether the filter's likelihood is the model's own, across a posterior.

At some draws of the parameters, particles estimate the exact log-likelihood, twice and independently. A
constant gap from the filter's changes no posterior. What matters is the gap's variance, and the covariance of
the two estimates gives that free of their own noise. Its root is about the posterior's shift, in sd.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayessir.methods.protocol import Problem
from bayessir.simulation import starting_state
from kalman.batch import Batch
from kalman.gaussian import iterated, likelihood

_DRAWS = 16
_GUIDED_PARTICLES = 12
_BOOTSTRAP_PARTICLES = 100
# From this many people on, the flows out of a compartment are as good as normal.
_FEW_PEOPLE = 100
_LARGEST_SHIFT = 0.5
# A run that loses every particle counts as this far below the others.
_FARTHEST = 20


class Gap(NamedTuple):
    """How far the filter's likelihood shifts the posterior: the `least` and the `most`, in posterior sd.

    `guided` says that the exact likelihood was estimated by guided particles, and not by a bootstrap filter.
    """

    least: float
    most: float
    guided: bool

    @property
    def confirms(self) -> bool:
        """Whether the shift is small enough to trust the filter.

        The bound is stricter with a bootstrap filter, which is used where people are few and the Gaussian is
        suspect.
        """
        return self.least <= _LARGEST_SHIFT and self.most < (2 if self.guided else 1) * _LARGEST_SHIFT

    @property
    def refutes(self) -> bool:
        """Whether the filter's likelihood is shown to be off.

        Noisy estimates count against it only if they are guided: a bootstrap filter is often noisy, while
        guided particles are so only if the states are far from Gaussian.
        """
        return self.least > _LARGEST_SHIFT or (self.guided and not self.confirms)

    def __str__(self) -> str:
        if self.confirms:
            return f"by particles, the filter's likelihood moves the posterior by at most {self.most:.1f} sd"
        if self.least > _LARGEST_SHIFT:
            return f"particles find that the filter's likelihood is off by at least {self.least:.1f} sd"
        if self.guided:
            return "particles find that the filter's likelihood is off, as the states are far from Gaussian"
        return "particles could not confirm the filter's likelihood"


def moves_whole_people(problem: Problem) -> bool:
    """Whether any flow of the problem's model is binomial or Poisson."""
    return any(flow.whole for flow in problem.model.flows)


def _needs_exact_draws(problem: Problem, theta: np.ndarray) -> bool:
    """Guided particles take the flows as normal, which they are not with few people or with gamma noise."""
    model = problem.model
    if model.multinomial and any(flow.sd != 0 for flow in model.flows):
        return True
    people = np.median(starting_state(model, theta), axis=0)[
        np.isin(model.state_space.states, list(model.compartments))
    ]
    return moves_whole_people(problem) and people[people > 0].min(initial=np.inf) < _FEW_PEOPLE


def _estimates(problem: Problem, batch: Batch, guided: bool, effort: int) -> np.ndarray:
    """Two independent particle estimates of the log-likelihood at each draw, (draw, 2)."""
    space, rng = problem.model.state_space, problem.rng(0, f"filter check {effort}")
    if guided:
        log_weights = iterated.guided_log_weights(space, batch, 2 * effort * _GUIDED_PARTICLES, rng)
        return special.logsumexp(log_weights.reshape(len(log_weights), 2, -1), axis=2)
    from kalman.monte_carlo.particle_runs import Bootstrap  # with it comes Numba

    theta = np.repeat(batch.theta, 2, axis=0)
    runs = Bootstrap(space, batch, effort * _BOOTSTRAP_PARTICLES).runs(
        theta, starting_state(problem.model, theta), rng
    )
    return runs.log_likelihood.reshape(-1, 2)


@np.errstate(all="ignore")
def _gap(problem: Problem, theta: np.ndarray, effort: int) -> Gap:
    batch = problem.batch().to_last_observation().at(theta)
    guided = not _needs_exact_draws(problem, batch.theta)
    exact = _estimates(problem, batch, guided, effort)
    gaps = exact - likelihood.log_likelihood(problem.model.state_space, batch)[:, None]
    if np.isfinite(gaps).mean() < 0.5:
        return Gap(0, np.inf, guided)
    gaps = np.nan_to_num(gaps - np.median(gaps[np.isfinite(gaps)]), nan=-np.inf).clip(-_FARTHEST, _FARTHEST)
    variance, noise = np.cov(gaps.T)[0, 1], np.var(gaps[:, 0] - gaps[:, 1], ddof=1) / 2
    reach = 2 * np.sqrt(noise * (noise + 2 * max(variance, 0)) / (len(gaps) - 1))
    least, most = np.sqrt(np.maximum([variance - reach, variance + reach], 0))
    return Gap(least, most, guided)


def filter_gap(problem: Problem, theta: np.ndarray) -> Gap:
    """Measure the `Gap` of one series, from nearly independent posterior draws theta (draw, parameter).

    A few wild estimates can fake a gap, so one that is not ruled out is measured again, with more particles.
    """
    gap = _gap(problem, theta[:_DRAWS], 1)
    return gap if gap.confirms else _gap(problem, theta[-2 * _DRAWS :], 4)
