"""Many bootstrap filters of one series, each giving its likelihood and one trajectory."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from kalman.batch import Batch
from kalman.engine import machine
from kalman.engine.numba_bridge import kernel, run_scan
from kalman.model import StateSpaceModel, steps_of
from kalman.monte_carlo.particles import resample, weighing
from kalman.monte_carlo.sampling import advance, daily_arguments, sampler

_MOST_VALUES = 50_000_000
# Resampling adds noise, so it waits until the effective share of the particles is below this.
_RESAMPLE_BELOW = 0.5
# Runs are dealt into this many lots, each with its own random numbers, so no result depends on the threads.
_LOTS = 8
# Below this many steps of a particle in all, starting a thread costs more than it saves.
_STEPS_PER_THREAD = 100_000


class Runs(NamedTuple):
    log_likelihood: np.ndarray  # (run,); its exponential is unbiased, and it is −inf if no particle survives
    x: np.ndarray  # (run, time, state), the ancestry of one particle drawn at the end


def most_particles(model: StateSpaceModel, batch: Batch) -> int:
    """As many as memory allows, since a run keeps every day's."""
    return _MOST_VALUES // (len(model.states) * batch.y.shape[1])


@kernel
def _run(
    code: np.ndarray,
    scans: Any,
    fixed: np.ndarray,
    seen: np.ndarray,
    history: np.ndarray,
    carried: np.ndarray,
    path: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, np.ndarray]:
    """From particles history[0] with log weights `carried`: the log-likelihood and the last day's draws."""
    times, count, _ = history.shape
    parents, drawn = np.empty((times, count), np.uint32), np.empty_like(history[0])
    logs, weights, resampled = np.zeros(count + 1), np.empty(count), np.zeros(times, np.bool_)
    total = 0.0
    for k in range(times):
        x, last = history[k], k == times - 1
        if seen[k]:
            run_scan(scans[0], (None, fixed[k], x, logs), count)
            for i in range(count):
                carried[i] += logs[i]
        if seen[k] or last:
            largest = -np.inf
            for i in range(count):
                largest = carried[i] if carried[i] > largest else largest
            if not np.isfinite(largest):
                path[:] = np.nan
                return -np.inf, history[0]
            logs[count] = largest
            run_scan(scans[1], (None, logs[count:], carried, weights), count)
            mass = squares = 0.0
            for i in range(count):
                mass, squares = mass + weights[i], squares + weights[i] ** 2
            if last or mass**2 < _RESAMPLE_BELOW * count * squares:
                total += largest + np.log(mass / count)
                parents[k] = resample(weights, mass, rng.random(), x, drawn)
                x, carried[:], resampled[k] = drawn, 0.0, True
        if not last:
            advance(code, x, history[k + 1], fixed[k], rng)
    chosen = int(rng.random() * count)
    for k in range(times - 1, -1, -1):
        chosen = int(parents[k, chosen]) if resampled[k] else chosen
        for j in range(path.shape[1]):
            path[k, j] = history[k, chosen, j]
    return total, drawn


class Bootstrap:
    """The filter for the series of `batch`, with this many particles."""

    def __init__(self, model: StateSpaceModel, batch: Batch, particles: int) -> None:
        self.particles = particles
        self._code = sampler(model, quick=True), weighing(model)
        self._fixed = daily_arguments(batch.theta[0], batch.u[0], batch.y[0])
        self._seen = ~np.isnan(batch.y[0]).all(axis=1)
        self._shape = (len(self._seen), particles, len(model.states))
        self._most_threads = max(1, most_particles(model, batch) // particles)
        # The cost of a run: how many steps its particles take.
        self.work = particles * len(self._seen) * steps_of(model.exact)

    def sweep(
        self, theta: np.ndarray, start: np.ndarray, log_weights: Any, rng: np.random.Generator
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """From weighted particles x[0]: the log-likelihood, one trajectory, and the last day's particles."""
        return self._sweep(np.empty(self._shape), theta, start, log_weights, rng)

    def _sweep(
        self,
        history: np.ndarray,
        theta: np.ndarray,
        start: np.ndarray,
        log_weights: Any,
        rng: np.random.Generator,
    ) -> tuple[float, np.ndarray, np.ndarray]:
        fixed = self._fixed.copy()
        fixed[:, : len(theta)], history[0] = theta, start
        carried, path = np.full(self.particles, log_weights, float), np.empty_like(history[:, 0])
        total, final = _run(*self._code, fixed, self._seen, history, carried, path, rng)
        return total, path, final

    def runs(self, theta: np.ndarray, start: np.ndarray, rng: np.random.Generator) -> Runs:
        """One run for each row of theta (run, parameter), from its x[0] in `start` (run, state)."""
        found = Runs(np.empty(len(theta)), np.empty((len(theta), self._shape[0], self._shape[2])))

        def run(rows: np.ndarray, seed: int) -> None:
            history, own = np.empty(self._shape), np.random.default_rng(seed)
            for row in rows:
                found.log_likelihood[row], found.x[row], _ = self._sweep(
                    history, theta[row], start[row], 0, own
                )

        lots = np.array_split(np.arange(len(theta)), max(1, min(_LOTS, len(theta))))
        seeds = rng.integers(2**63, size=len(lots))
        threads = min(machine.threads(), self._most_threads, len(theta) * self.work // _STEPS_PER_THREAD)
        if threads < 2:
            list(map(run, lots, seeds))
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, lots, seeds))
        return found
