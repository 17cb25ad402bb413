"""Coordinates w in which a posterior is near a standard normal, from its mode and curvature.

The points are centre + root w, but for one correction. A share such as the reported fraction trades off
against other parameters along a ridge that is straight in its logarithm, and its own point bends away from
that near its limits. So the others follow the logarithm. That is a shear, which keeps volumes.
"""

from dataclasses import dataclass

import numpy as np

from bayessir.methods.shared.parameter_space import ParameterSpace


def shares(parameters: ParameterSpace) -> list[int]:
    """The positions of the estimated parameters that are shares: log-normal, and at most 1."""
    return [
        k for k, prior in enumerate(parameters.priors) if prior.family == "LogNormal" and prior.upper <= 1
    ]


@dataclass(frozen=True)
class Whitening:
    """The map from nearly standard normal coordinates w to each replicate's unconstrained points.

    `centre` is (replicate, parameter), and `root` is (replicate, parameter, parameter).
    """

    parameters: ParameterSpace
    centre: np.ndarray
    root: np.ndarray

    def take(self, rows: np.ndarray) -> "Whitening":
        """The whitening of the chosen replicates only."""
        return Whitening(self.parameters, self.centre[rows], self.root[rows])

    @property
    def stretch(self) -> np.ndarray:
        """d point / d log value of each share at the centre, (replicate, share)."""
        ratio = self.parameters.values(self.centre) / self.parameters.slopes(self.centre)
        return ratio[:, shares(self.parameters)]

    @property
    def shear(self) -> np.ndarray:
        """The regression of the other points on the shares', (replicate, parameter, share)."""
        bent = shares(self.parameters)
        shear = self.root @ np.linalg.pinv(np.nan_to_num(self.root[:, bent], posinf=0, neginf=0))
        shear[:, bent] = 0
        return shear

    def points(self, w: np.ndarray) -> np.ndarray:
        """The points (replicate, draw, parameter) at w, which may lack the replicate axis."""
        centre, bent = self.centre[:, None], shares(self.parameters)
        points = centre + w @ self.root.mT
        if not bent:
            return points
        with np.errstate(all="ignore"):
            ratios = (self.parameters.values(points) / self.parameters.values(centre))[..., bent]
            return (
                points
                + (np.log(ratios) * self.stretch[:, None] - (points - centre)[..., bent]) @ self.shear.mT
            )
