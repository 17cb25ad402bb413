"""`pmmh`: particle marginal Metropolis-Hastings on the exact transition (Andrieu and others, 2010)."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayessir.common.seeds import whole_number
from bayessir.methods.particles.particle_posterior import (
    GOOD_EFFICIENCY,
    HOPELESS_VARIANCE,
    ParticlePosterior,
    Pilot,
)
from bayessir.methods.protocol import Estimate, Marginal, Paths, Problem, of_one, one_by_one, thinned
from bayessir.methods.shared.convergence import diagnose
from bayessir.methods.shared.laplace import innovations_at
from kalman.posterior.proposals import Mixture, effective_size, flattened

_CHAINS = 4
_BLOCK = 100
_WARM_UP = 20
# A limit is all but a wall on the log scale. A ridge that bent along it would hold a chain that got there.
_SHARPNESS = 64
# A proposal is fitted again to as many points as this, if they take under this share of the spare work.
_REFINING_POINTS, _REFINING_SHARE = 1500, 0.15


class _Effort(NamedTuple):
    particle_days: int  # of one run, at most
    variance: float  # of the log-likelihood. Near 1 is the cheapest; less keeps the chains from sticking.
    ess: int  # at which the chains may stop
    draws: int  # of a chain, at most
    spare_work: float  # steps of a particle that may go on a larger ESS, which the outer quantiles need


_IN_FIT = _Effort(400_000, 0.5, 400, 2500, 4e8)
_IN_STUDY = _Effort(100_000, 0.7, 150, 2000, 0)
_AMPLE_ESS = 4000


class _Draw(NamedTuple):
    point: np.ndarray
    log_posterior: float
    x: np.ndarray
    log_proposal: float


def _evaluated(posterior: ParticlePosterior, shape: Mixture, points: np.ndarray) -> list[_Draw]:
    return list(map(_Draw, *posterior.sample(points), shape.log_density(points)))


def _refined(posterior: ParticlePosterior, pilot: Pilot, spare_work: float) -> Pilot:
    """With a proposal fitted to enough points to follow a curved ridge, where those are cheap."""
    count = min(_REFINING_POINTS, int(_REFINING_SHARE * spare_work / posterior.bootstrap.work))
    if count < _REFINING_POINTS / 3:
        return pilot
    sample = posterior.sample(pilot.shape.draw(count, posterior.rng))
    log_weights = sample.log_posterior - pilot.shape.log_density(sample.points)
    shape = pilot.shape.refitted(sample.points, flattened(log_weights, count / 10), posterior.rng)
    return Pilot(shape, sample, log_weights, effective_size(log_weights) / count, pilot.variance)


def _starts(pilot: Pilot, rng: np.random.Generator) -> list[_Draw]:
    """The chains' first draws, from the pilot. They are distinct, so that R-hat can find a disagreement."""
    rows = np.argsort(-pilot.log_weights - rng.gumbel(size=len(pilot.log_weights)))[:_CHAINS]
    points, values, x = (part[rows] for part in pilot.sample)
    return list(map(_Draw, points, values, x, pilot.shape.log_density(points)))


def _extend(posterior: ParticlePosterior, shape: Mixture, chains: list[list[_Draw]], leaps: int) -> None:
    """Each chain makes `leaps` independent proposals, and one of a random walk, which can leave a tail."""
    rng, size = posterior.rng, len(shape.centre)
    proposed = _evaluated(posterior, shape, shape.draw(leaps * len(chains), rng))
    for k, new in enumerate(proposed):
        old = (chain := chains[k % len(chains)])[-1]
        gain = (new.log_posterior - new.log_proposal) - (old.log_posterior - old.log_proposal)
        chain.append(new if gain > -rng.exponential() else old)
    steps = rng.standard_normal((len(chains), size)) @ shape.root.T * (2 / np.sqrt(size))
    proposed = _evaluated(posterior, shape, np.array([chain[-1].point for chain in chains]) + steps)
    for chain, new in zip(chains, proposed, strict=True):
        chain.append(new if new.log_posterior - chain[-1].log_posterior > -rng.exponential() else chain[-1])


def _stacked(chains: list[list[_Draw]], field: str) -> np.ndarray:
    return np.array([[getattr(draw, field) for draw in chain] for chain in chains])


@one_by_one
def pmmh(problem: Problem) -> Estimate:
    """Sample the exact posterior of parameters and states by particle marginal Metropolis-Hastings."""
    effort = _IN_FIT if problem.with_paths else _IN_STUDY
    fixed_length = "draws" in problem.options
    length = whole_number("draws", problem.options.get("draws", effort.draws), 50, 1_000_000)
    posterior = ParticlePosterior(
        problem, problem.rng(0, "pmmh"), 0 if problem.rehearsal else effort.particle_days, _SHARPNESS
    )
    parameters, space, batch = posterior.parameters, posterior.space, posterior.batch
    pilot = posterior.pilot(effort.variance)
    hopeless = pilot.variance > HOPELESS_VARIANCE
    brief = problem.rehearsal or (hopeless and not fixed_length)
    pilot = pilot if brief else _refined(posterior, pilot, effort.spare_work)
    starts = _starts(pilot, posterior.rng)
    if not all(np.isfinite(start.x).all() for start in starts):
        return Estimate(np.array(["no-finite-start"]))
    length = 50 if brief else length
    chains, status = [[start] for start in starts], ""
    for end in [*range(_BLOCK, length, _BLOCK)] * (not fixed_length) + [length]:
        while len(chains[0]) < _WARM_UP + end:
            _extend(posterior, pilot.shape, chains, 9 if pilot.efficiency > GOOD_EFFICIENCY else 1)
        kept = [chain[_WARM_UP : _WARM_UP + end] for chain in chains]
        points = _stacked(kept, "point")
        status, diagnostics = diagnose(points, np.zeros(1))
        spent = _CHAINS * end * posterior.bootstrap.work > effort.spare_work
        if status == "ok" and diagnostics["ess"][0] >= (effort.ess if spent else _AMPLE_ESS):
            break
    moved = np.diff(points, axis=1, prepend=points[:, :1]).any(axis=2)
    numbers = {"particles": posterior.bootstrap.particles, "acceptance": moved.mean()}
    numbers["log_likelihood_sd"] = np.sqrt(pilot.variance)
    diagnostics |= of_one(**numbers)
    theta, x = parameters.theta(points), _stacked(kept, "x")
    all_theta, all_x = np.concatenate(theta), np.concatenate(x)
    values, paths, innovations = all_theta[:, parameters.columns], None, None
    if problem.with_paths:
        stats = {"lp": _stacked(kept, "log_posterior"), "accepted": moved, "diverging": moved & False}
        coords = {"chain": np.arange(_CHAINS), "draw": np.arange(points.shape[1])}
        paths = Paths(theta, x, xr.Dataset({k: (list(coords), v) for k, v in stats.items()}, coords))
        innovations = innovations_at(space, batch.at(np.median(all_theta, axis=0)[None]))
    return Estimate(
        np.array(["degenerate" if hopeless else status]),
        Marginal.of_draws(parameters.names, values),
        problem.states(all_x, all_theta),
        thinned(values)[None],
        innovations,
        diagnostics,
        paths=paths,
        gross=problem.gross(all_x, all_theta),
    )
