"""A Gaussian that stands for a posterior, and how well it does."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayessir.methods.protocol import QUANTILES, Marginal
from bayessir.methods.shared.whitening import Whitening, shares
from kalman.posterior import importance
from kalman.posterior.newton import Minimum, Objective

_QUANTILE_POINTS = 2048


class Check(NamedTuple):
    """How well a Gaussian approximates a posterior, with one value for each replicate.

    `efficiency` is the effective share of the Gaussian's draws when the posterior weights them, which is 1 if
    the two are the same. The same weights give `log_evidence` and its Monte Carlo standard error.
    """

    efficiency: np.ndarray
    log_evidence: np.ndarray
    log_evidence_mcse: np.ndarray


@dataclass(frozen=True)
class Approximation:
    """A Gaussian approximation to each replicate's posterior.

    In the coordinates of `whitening`, its mean is `standard.point` and `standard.root` is a square root of
    its covariance. `objective` is minus the log posterior.
    """

    objective: Objective
    whitening: Whitening
    standard: Minimum

    @classmethod
    def at_mode(cls, objective: Objective, whitening: Whitening, best: Minimum) -> "Approximation":
        """The Laplace approximation, which is a standard normal in the coordinates of `whitening`."""
        identity = np.tile(np.eye(best.point.shape[1]), (len(best.point), 1, 1))
        return cls(objective, whitening, best._replace(point=np.zeros_like(best.point), root=identity))

    def _value(self, w: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Minus the log posterior at w (row, draw, parameter)."""
        points = self.whitening.take(rows).points(w)
        return self.objective.value(np.concatenate(points), np.repeat(rows, w.shape[1])).reshape(w.shape[:2])

    def refined(self) -> "Approximation":
        """The Gaussian moved to the posterior's own mean and covariance, found by importance sampling."""
        return dataclasses.replace(self, standard=importance.refined(self._value, self.standard))

    def points(self, z: np.ndarray) -> np.ndarray:
        """Turn standard normals ([replicate,] draw, parameter) into points (replicate, draw, parameter)."""
        return self.whitening.points(self.standard.point[:, None] + z @ self.standard.root.mT)

    @property
    def centre(self) -> np.ndarray:
        """The Gaussian's centre as unconstrained points, (replicate, parameter)."""
        return self.points(np.zeros((1, self.standard.point.shape[1])))[:, 0]

    @property
    def root(self) -> np.ndarray:
        """A square root of the points' covariance, (replicate, parameter, parameter)."""
        return self.whitening.root @ self.standard.root

    @np.errstate(all="ignore")
    def marginal(self) -> Marginal:
        """The distribution of the parameters in their own units."""
        parameters = self.whitening.parameters
        if not shares(parameters):
            reach = np.sqrt((self.root**2).sum(axis=2))[:, None] * special.ndtri(QUANTILES)[:, None]
            quantiles = parameters.values(self.centre[:, None] + reach).mT
            return Marginal(parameters.names, *parameters.moments(self.centre, self.root), quantiles)
        z = importance.even_normals(_QUANTILE_POINTS // 2, len(parameters.names))
        drawn = Marginal.of_draws(parameters.names, parameters.values(self.points(z)).swapaxes(0, 1))
        assert drawn.quantiles is not None
        return Marginal(parameters.names, drawn.mean[0], drawn.cov[0], drawn.quantiles[0])

    @np.errstate(all="ignore")
    def check(self) -> Check:
        """Compare the Gaussian with the posterior, by importance sampling."""
        log_weights = importance.log_weights(self._value, self.standard)
        count, total = log_weights.shape[1], special.logsumexp(log_weights, axis=1)
        efficiency = np.nan_to_num(np.exp(2 * total - special.logsumexp(2 * log_weights, axis=1)) / count)
        volume = np.linalg.slogdet(self.whitening.root)[1] + self.whitening.parameters.log_normaliser
        return Check(efficiency, total - np.log(count) + volume, np.sqrt(np.abs(1 / efficiency - 1) / count))
