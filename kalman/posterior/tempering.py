"""Tempered sequential Monte Carlo: from the prior to the posterior through prior × likelihood^t.

The particles live on islands that are weighted and resampled apart, so that they can be checked against each
other. Each half of the islands moves by proposals learnt from the other half, never from itself. The last
proposals, drawn independently from a known mixture, also give the evidence, by importance sampling.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalman.posterior.proposals import Mixture
from kalman.posterior.resampling import resampled

ISLANDS = 4
_KEPT_SHARE = 0.5  # of the effective sample size, at each temperature
_MOST_TEMPERATURES = 200
# Particles move until they keep less than this correlation with where they were, or for this many rounds.
_ON_THE_WAY = (0.3, 6)
_AT_THE_END = (0.1, 12)
_STUCK = 0.5  # the correlation at which they count as not having moved
_LARGEST_DRIFT = 0.04  # of a mean within the last round, in sd, beyond noise

# Points (count, size) -> their normalised log prior and log likelihood, each −inf where it is not finite.
Densities = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Tempered(NamedTuple):
    points: np.ndarray  # (island, particle, size), equally weighted
    log_evidence: float
    log_evidence_mcse: float
    temperatures: int
    likelihoods: int
    settled: bool  # whether the particles reached the posterior, forgot where they began and ceased to drift


def _next_step(log_likelihood: np.ndarray, room: float) -> float:
    """The rise in temperature that keeps _KEPT_SHARE of the possible particles effective."""
    relative = log_likelihood[np.isfinite(log_likelihood)]
    relative = relative - relative.max()

    def kept(step: float) -> float:
        weights = np.exp(step * relative)
        return weights.sum() ** 2 / (weights @ weights) / len(weights)

    if kept(room) >= _KEPT_SHARE:
        return room
    low, high = np.log(room) - 60, np.log(room)
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (middle, high) if kept(np.exp(middle)) >= _KEPT_SHARE else (low, middle)
    return float(np.exp(low))


def _resampled(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling within each island, as positions among all particles."""
    return (resampled(log_weights, rng) + log_weights.shape[1] * np.arange(ISLANDS)[:, None]).ravel()


class _Population:
    def __init__(self, densities: Densities, points: np.ndarray, rng: np.random.Generator) -> None:
        self.densities, self.points, self.rng = densities, points, rng
        self.prior, self.likelihood = densities(points)
        self.evaluations = len(points)
        self.log_weights: list[np.ndarray] = []  # of the latest jumps, as importance samples

    def keep(self, rows: np.ndarray) -> None:
        self.points, self.prior, self.likelihood = self.points[rows], self.prior[rows], self.likelihood[rows]

    def _metropolis(self, proposed: np.ndarray, log_ratio: np.ndarray, temperature: float) -> np.ndarray:
        """`log_ratio` is that of the way back to the way there. Gives the proposals' log posterior."""
        prior, likelihood = self.densities(proposed)
        gain = prior - self.prior + temperature * (likelihood - self.likelihood) + log_ratio
        accepted = gain > -self.rng.standard_exponential(len(gain))
        for kept, new in ((self.points, proposed), (self.prior, prior), (self.likelihood, likelihood)):
            kept[accepted] = new[accepted]
        self.evaluations += len(gain)
        return prior + likelihood

    def _jump(self, mixtures: list[Mixture], temperature: float) -> None:
        pairs = list(zip(mixtures, np.split(self.points, 2), strict=True))
        drawn = [mixture.draw(len(own), self.rng) for mixture, own in pairs]
        back = np.concatenate([mixture.log_density(own) for mixture, own in pairs])
        there = np.concatenate(
            [mixture.log_density(new) for mixture, new in zip(mixtures, drawn, strict=True)]
        )
        posterior = self._metropolis(np.concatenate(drawn), back - there, temperature)
        self.log_weights = [*self.log_weights[-3:], posterior - there]

    def _step(self, temperature: float) -> None:
        """Along the difference of two particles of the other half. It frees those that no jump can move."""
        count, size = self.points.shape
        pairs = self.rng.integers(count // 2, size=(2, count)) + count // 2 * (np.arange(count) < count // 2)
        lengths = 2.38 / np.sqrt(2 * size) * 0.2 ** self.rng.random((count, 1))
        steps = lengths * (self.points[pairs[0]] - self.points[pairs[1]])
        self._metropolis(self.points + steps, np.zeros(count), temperature)

    def _summary(self) -> np.ndarray:
        return np.column_stack([self.points, self.likelihood])

    def move(self, temperature: float) -> bool:
        """Rounds of moves, with the proposals learnt anew for each. Whether the particles settled."""
        correlation, rounds = _AT_THE_END if temperature == 1 else _ON_THE_WAY
        first, noise = self._summary(), 2 / np.sqrt(len(self.points))
        for done in range(rounds):
            before, mixtures = (
                self._summary(),
                [Mixture.of_clusters(half) for half in np.split(self.points, 2)[::-1]],
            )
            if done:
                self._step(temperature)
            for _ in range(2):
                self._jump(mixtures, temperature)
            now = self._summary()
            sd = now.std(axis=0) + 1e-300
            kept = (
                ((now - now.mean(axis=0)) * (first - first.mean(axis=0))).mean(axis=0)
                / sd
                / (first.std(axis=0) + 1e-300)
            )
            drift = np.abs(now.mean(axis=0) - before.mean(axis=0)) / sd
            still = drift.max() < _LARGEST_DRIFT + noise
            if still and kept.max() < correlation + noise and (done or temperature < 1):
                break
        return bool(still and kept.max() < _STUCK)


@np.errstate(invalid="ignore", over="ignore")
def temper(densities: Densities, start: np.ndarray, rng: np.random.Generator) -> Tempered:
    """`start` (particle, size) are draws from the prior, a multiple of ISLANDS."""
    population, shape = _Population(densities, start.copy(), rng), (ISLANDS, -1, start.shape[1])
    if not np.isfinite(population.likelihood).reshape(ISLANDS, -1).any(axis=1).all():
        return Tempered(start.reshape(shape), np.nan, np.nan, 0, len(start), False)
    temperature, used, settled = 0.0, 0, False
    while temperature < 1 and used < _MOST_TEMPERATURES:
        step = _next_step(population.likelihood, 1 - temperature)
        temperature, used = (1.0 if step == 1 - temperature else temperature + step), used + 1
        population.keep(_resampled(step * population.likelihood.reshape(ISLANDS, -1), rng))
        settled = population.move(temperature) and temperature == 1
    log_weights = np.concatenate(population.log_weights)
    weights = np.exp(log_weights - log_weights.max())
    evidence = (
        log_weights.max() + np.log(weights.mean()),
        weights.std() / weights.mean() / len(weights) ** 0.5,
    )
    return Tempered(population.points.reshape(shape), *evidence, used, population.evaluations, settled)
