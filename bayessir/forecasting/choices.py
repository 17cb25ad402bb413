"""What a user asks of a forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayessir.data.schedule import HUB_QUANTILES
from bayessir.model.options import Told

SAMPLES = 100


@dataclass(frozen=True, kw_only=True)
class Choices(Told):
    """The arguments of `bayessir.forecast`."""

    days: int = 28
    week_ending: str | None = None
    signal: str | None = None
    waning: bool = True
    parameters: Mapping[str, Any] = field(default_factory=dict)
    levels: np.ndarray = field(default_factory=lambda: HUB_QUANTILES)
    seed: int = 0
    samples: int = SAMPLES
