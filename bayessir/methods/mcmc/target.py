"""What a PyMC model is built from."""

from dataclasses import dataclass

import numpy as np

from bayessir.methods.shared.parameter_space import ParameterSpace
from bayessir.model.definition import Model
from kalman.batch import Batch
from kalman.model import StateSpaceModel
from kalman.posterior.newton import Minimum


@dataclass(frozen=True)
class Target:
    """One series to fit. `space` is the model's own state-space form, or that without noise.

    `mode` is the posterior's, if it has been found already.
    """

    model: Model
    space: StateSpaceModel
    parameters: ParameterSpace
    batch: Batch
    time: np.ndarray
    mode: Minimum | None = None
