"""`kalman-smc`: tempered sequential Monte Carlo over the parameters, on the filter's likelihood."""

import dataclasses

import numpy as np

from bayessir.common.seeds import whole_number
from bayessir.methods.protocol import (
    FIT_DRAWS,
    Estimate,
    Marginal,
    Paths,
    Problem,
    of_one,
    one_by_one,
    thinned,
)
from bayessir.methods.shared.laplace import check_free, innovations_at
from bayessir.methods.shared.parameter_space import ParameterSpace
from kalman.gaussian import likelihood
from kalman.posterior import tempering
from kalman.posterior.tempering import ISLANDS, Tempered

_PARTICLES = 2000
_STATE_DRAWS = 200
# The checks: on the islands' agreement, on mass that the particles missed, and on draws with no trajectory.
_LARGEST_ISLAND_SPREAD = 0.3  # the sd of their means, in posterior sd
_LARGEST_EVIDENCE_ERROR = 0.3
_MOST_REJECTED = 0.05


class _Densities:
    """On the log scale where a parameter is positive, whatever its limits, so that ridges stay straight."""

    def __init__(self, problem: Problem, parameters: ParameterSpace) -> None:
        self.space, self.parameters = problem.model.state_space, parameters
        self.batch = problem.batch().to_last_observation()
        self.normaliser = parameters.log_normaliser
        self.logged = ~np.array(parameters.signed, bool)
        self.limits = np.array([(prior.lower, prior.upper) for prior in parameters.priors]).T

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.logged, np.exp(points * self.logged), points)

    def prior_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        values = np.column_stack([prior.quantile(rng.random(count)) for prior in self.parameters.priors])
        return np.where(self.logged, np.log(np.abs(values) + 1e-300), values)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, found = self.values(points), np.full((2, len(points)), -np.inf)
        inside = ((values > self.limits[0]) & (values < self.limits[1])).all(axis=1)
        if inside.any():
            own = zip(self.parameters.priors, values[inside].T, strict=True)
            found[0, inside] = sum(prior.log_density(x) for prior, x in own) + points[inside] @ self.logged
            batch = self.batch.at(self.parameters.with_values(values[inside]))
            found[1, inside] = likelihood.log_likelihood(self.space, batch)
            found[0] += self.normaliser
        found[:, ~np.isfinite(found).all(axis=0)] = -np.inf
        return found[0], found[1]


def _sample(problem: Problem, parameters: ParameterSpace) -> tuple[Tempered, np.ndarray]:
    """The run, and its particles as values (particle, parameter) in random order."""
    check_free(parameters)
    count = whole_number("particles", problem.options.get("particles", _PARTICLES), 200, 10**6)
    densities, rng = _Densities(problem, parameters), problem.rng(0, "smc")
    run = tempering.temper(densities, densities.prior_draws(-(-count // ISLANDS) * ISLANDS, rng), rng)
    return run, densities.values(rng.permutation(np.concatenate(run.points)))


def _status(run: Tempered) -> str:
    if not run.temperatures:
        return "no-finite-start"
    with np.errstate(all="ignore"):
        spread = run.points.mean(axis=1).std(axis=0, ddof=1) / run.points.std(axis=(0, 1))
    agree = spread.max() < _LARGEST_ISLAND_SPREAD and run.log_evidence_mcse < _LARGEST_EVIDENCE_ERROR
    return "ok" if agree and run.settled else "poor-mixing"


def log_evidence(problem: Problem) -> tuple[float, float]:
    """log p(data) under the filter's likelihood, with its standard error. NaN if the run fails its checks."""
    run, _ = _sample(problem.with_options({}), ParameterSpace(problem.model))
    return (run.log_evidence, run.log_evidence_mcse) if _status(run) == "ok" else (np.nan, np.nan)


@one_by_one
def kalman_smc(problem: Problem) -> Estimate:
    """Sample the parameters by tempered sequential Monte Carlo, with the filter's likelihood."""
    model, parameters = problem.model, ParameterSpace(problem.model)
    run, values = _sample(problem, parameters)
    if not run.temperatures:
        return Estimate(np.array([_status(run)]))
    theta = parameters.with_values(values[: FIT_DRAWS if problem.with_paths else _STATE_DRAWS])
    batch = problem.batch().at(theta)
    x = problem.draw_states(theta, problem.rng(0, "paths"))
    finite = problem.representable(x)
    if (rejected := 1 - finite.mean()) <= _MOST_REJECTED:
        theta, x = theta[finite], x[finite]
    numbers = {"log_evidence": run.log_evidence, "log_evidence_mcse": run.log_evidence_mcse}
    numbers |= {"iterations": run.temperatures, "likelihoods": run.likelihoods, "rejected_draws": rejected}
    estimate = Estimate(
        np.array([_status(run)]),
        Marginal.of_draws(parameters.names, values),
        problem.states(x, theta),
        thinned(values)[None],
        innovations_at(model.state_space, batch.at(np.median(theta, axis=0)[None])),
        of_one(**numbers),
        gross=problem.gross(x, theta),
    )
    return (
        dataclasses.replace(estimate, paths=Paths(theta[None], x[None], kind="particles", own_jumps=True))
        if problem.with_paths
        else estimate
    )
