"""The same draws of an outbreak, run again under other parameters."""

import functools
from dataclasses import dataclass

import numpy as np

from bayessir.model.definition import Model
from kalman import families, outputs
from kalman.gaussian.iterated import run_on
from kalman.model import StateSpaceModel

_NEWTON_STEPS = 3


def _step(
    space: StateSpaceModel, x: np.ndarray, theta: np.ndarray, v: np.ndarray, u: np.ndarray
) -> np.ndarray:
    return run_on(space, x, theta, v[:, None], u[:, None])[:, 1]


def noise_of(space: StateSpaceModel, x: np.ndarray, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The process noise (draw, step, noise) that leads along the states x, by Gauss-Newton in each step."""
    v = np.zeros((len(x), x.shape[1] - 1, space.noises))
    for _ in range(_NEWTON_STEPS if v.size else 0):
        around = outputs.Linearisation(space, x[:, :-1], theta, u[:, : v.shape[1]], v)
        # Each noise is measured by its own effect, since those differ by many orders of magnitude.
        lengths = np.linalg.norm(np.nan_to_num(around.G), axis=2)
        scales = np.where(lengths > 1e-100, 1 / lengths, 0)
        G, gaps = np.nan_to_num(around.G) * scales[:, :, None], np.nan_to_num(x[:, 1:] - around.following)
        v += scales * np.linalg.solve(G.mT @ G + 1e-10 * np.eye(space.noises), G.mT @ gaps[..., None])[..., 0]
    return v


@dataclass(frozen=True)
class Baseline:
    """Draws of an outbreak: its states x, parameters theta, noise v and inputs u, as (draw, [day,] ...)."""

    model: Model
    x: np.ndarray
    theta: np.ndarray
    v: np.ndarray
    u: np.ndarray

    @functools.cached_property
    def _following(self) -> list[np.ndarray]:
        each = (np.moveaxis(own, 1, 0) for own in (self.x, self.v, self.u))
        return [_step(self.model.state_space, x, self.theta, v, u) for x, v, u in zip(*each, strict=False)]

    def rerun(self, factors: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states, and the parameters by day, under `factors` (day, parameter) and the inputs u.

        A day's factor drives the step that ends on it. A walk keeps the baseline's course, times its factor,
        so its pull towards R = 1 undoes nothing.
        """
        model, space = self.model, self.model.state_space
        ranges = np.array([model.range_of(name) for name in space.parameters]).T
        theta = np.where(factors == 1, self.theta[:, None], (self.theta[:, None] * factors).clip(*ranges))
        walking = [list(space.states).index(walk.state) for walk in model.walks]
        x = self.x.copy()
        for k, walk in zip(walking, model.walks, strict=True):
            own = factors[:, space.index([walk.parameter])[0]]
            x[..., k] = x[..., k] + np.log(own + 1e-300) if walk.log else x[..., k] * own
        for day in range(1, x.shape[1]):
            before, walked = x[:, day - 1].copy(), x[:, day, walking]
            for k, walk in zip(walking, model.walks, strict=True):
                factor = factors[day, space.index([walk.parameter])[0]]
                usual = self.x[:, day - 1, k]
                before[:, k] = usual + np.log(factor + 1e-300) if walk.log else usual * factor
            changed = _step(space, before, theta[:, day], self.v[:, day - 1], u[:, day - 1])
            # As a difference, so that whatever the noise does not account for is kept too.
            x[:, day] = self.x[:, day] + (changed - self._following[day - 1])
            x[:, day, walking] = walked
        return x, theta


def coupled(
    family: families.Family, reports: np.ndarray, usual: np.ndarray, own: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Reports under the family's arguments `own` (argument, ...), given the `reports` under the `usual` ones.

    A count keeps each of its cases with the chance by which its mean fell, or gains cases where that rose. So
    the two differ by the cases averted, and by no noise of their own.
    """
    if np.array_equal(usual, own, equal_nan=True):
        return reports
    sound = family.unwrapped()
    known = np.isfinite(reports) & np.isfinite(own).all(axis=0) & np.isfinite(usual).all(axis=0)
    y, usual, own = reports[known], usual[:, known], own[:, known]
    ratio, gain = own[0] / usual[0], np.maximum(own[0] - usual[0], 0)
    if not sound.counts:
        found = y + own[0] - usual[0] if sound.signed else y * ratio
    else:
        found = 1.0 * rng.binomial(y.astype(np.int64), np.minimum(ratio, 1))
        if isinstance(sound, families.Binomial):
            found += rng.binomial((usual[1] - y).clip(0).astype(np.int64), gain / (1 - usual[0]))
        elif isinstance(sound, families.NegativeBinomial):
            found += rng.poisson(np.minimum(gain * rng.gamma(usual[1] + y, 1 / (usual[1] + usual[0])), 1e15))
        else:
            found += rng.poisson(gain)
    # A report whose own noise was scaled has nothing in common with the baseline's.
    apart = (usual[1:] != own[1:]).any(axis=0)
    found[apart] = family.draw(rng, *own[:, apart])
    result = np.full(reports.shape, np.nan)
    result[known] = found
    return result
