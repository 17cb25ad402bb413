"""Whether the filter's likelihood is the model's own, across a posterior.

At some draws of the parameters, particles estimate the exact log-likelihood, twice and independently. A
constant gap from the filter's changes no posterior. What matters is the gap's variance, and the covariance of
the two estimates gives that free of their own noise. Its root is about the posterior's shift, in sd.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayessir.methods.protocol import Problem
from bayessir.model.definition import Model
from bayessir.simulation import starting_state
from kalman.batch import Batch, take
from kalman.gaussian import iterated, passes
from kalman.model import StateSpaceModel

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


class Suspect(NamedTuple):
    """One series whose filter is to be checked, with a row of the `batch` for each posterior draw.

    model: the `Model` behind the `space`, if there is one.
    carry, starts: where the first state is not the model's own, the filter's first carry for each row, and a
        function that gives so many draws of that state for one row.
    """

    space: StateSpaceModel
    model: Model | None
    batch: Batch
    carry: np.ndarray | None = None
    starts: Callable[[int, int], np.ndarray] | None = None


def _needs_exact_draws(suspect: Suspect, theta: np.ndarray) -> bool:
    """Guided particles take the flows as normal, which they are not with few people or with gamma noise."""
    model = suspect.model
    if model is None or suspect.starts:
        return bool(suspect.starts or suspect.space.exact)
    if model.multinomial and any(flow.sd != 0 for flow in model.flows):
        return True
    people = np.median(starting_state(model, theta), axis=0)[
        np.isin(model.state_space.states, list(model.compartments))
    ]
    return any(flow.whole for flow in model.flows) and people[people > 0].min(initial=np.inf) < _FEW_PEOPLE


def _estimates(
    suspect: Suspect, rows: np.ndarray, guided: bool, effort: int, rng: np.random.Generator
) -> np.ndarray:
    """Two independent particle estimates of the log-likelihood at each of the rows, (row, 2)."""
    space, batch = suspect.space, suspect.batch.to_last_observation().take(rows)
    if guided:
        log_weights = iterated.guided_log_weights(space, batch, 2 * effort * _GUIDED_PARTICLES, rng)
        return special.logsumexp(log_weights.reshape(len(log_weights), 2, -1), axis=2)
    # With these comes Numba.
    from kalman.monte_carlo.particle_runs import Bootstrap
    from kalman.monte_carlo.particles import particle_filter

    count = effort * _BOOTSTRAP_PARTICLES
    if suspect.model and not suspect.starts and len(batch.u) == 1:
        theta = np.repeat(batch.theta, 2, axis=0)
        runs = Bootstrap(space, batch, count).runs(theta, starting_state(suspect.model, theta), rng)
        return runs.log_likelihood.reshape(-1, 2)

    def estimate(k: int) -> float:
        own, first = batch.take(np.array([k])), suspect.starts(rows[k], count) if suspect.starts else count
        return particle_filter(
            space, own.y[0], own.theta[0], particles=first, inputs=own.u[0], seed=rng
        ).log_likelihood

    return np.array([[estimate(k), estimate(k)] for k in range(len(rows))])


@np.errstate(all="ignore")
def _gap(suspect: Suspect, rows: np.ndarray, effort: int, rng: np.random.Generator) -> Gap:
    space, batch = suspect.space, suspect.batch.to_last_observation().take(rows)
    guided = not _needs_exact_draws(suspect, batch.theta)
    carry = passes.fixed_start(space, batch.theta) if suspect.carry is None else take(suspect.carry, rows)
    filtered = passes.forward_pass(space, ())(carry, batch.theta, batch.y, batch.u)[0][:, -1:]
    gaps = _estimates(suspect, rows, guided, effort, rng) - filtered
    if np.isfinite(gaps).mean() < 0.5:
        return Gap(0, np.inf, guided)
    gaps = np.nan_to_num(gaps - np.median(gaps[np.isfinite(gaps)]), nan=-np.inf).clip(-_FARTHEST, _FARTHEST)
    variance, noise = np.cov(gaps.T)[0, 1], np.var(gaps[:, 0] - gaps[:, 1], ddof=1) / 2
    reach = 2 * np.sqrt(noise * (noise + 2 * max(variance, 0)) / (len(gaps) - 1))
    least, most = np.sqrt(np.maximum([variance - reach, variance + reach], 0))
    return Gap(least, most, guided)


def gap_of(suspect: Suspect, rows: np.ndarray, rng_for: Callable[[int], np.random.Generator]) -> Gap:
    """Measure the `Gap` at these `rows`, which should be nearly independent draws.

    A few wild estimates can fake a gap, so one that is not ruled out is measured again, with more particles.
    """
    gap = _gap(suspect, rows[:_DRAWS], 1, rng_for(1))
    return gap if gap.confirms else _gap(suspect, rows[-2 * _DRAWS :], 4, rng_for(4))


def filter_gap(problem: Problem, theta: np.ndarray) -> Gap:
    """The `Gap` of one series, from posterior draws theta (draw, parameter)."""
    suspect = Suspect(problem.model.state_space, problem.model, problem.batch().at(theta))
    return gap_of(suspect, np.arange(len(theta)), lambda effort: problem.rng(0, f"filter check {effort}"))
