"""Scores to metrics, each with its Monte Carlo standard error."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from comparisons.scoring.ranks import uniformity
from comparisons.scoring.scores import FAILED, Scores

COLUMNS = ["study", "setting", "method", "target", "metric", "level", "value", "mcse", "n", "failed"]


class Measure(NamedTuple):
    value: float
    mcse: float
    n: int


def measure(scores: np.ndarray, metric: str = "") -> Measure:
    """The mean of the scores that exist. An RMSE is the root of it, with its error by the delta method."""
    values = scores[~np.isnan(scores)]
    if not values.size:
        return Measure(math.nan, math.nan, 0)
    with np.errstate(all="ignore"):
        mean = float(values.mean())
        mcse = float(values.std(ddof=1)) / math.sqrt(len(values)) if len(values) > 1 else math.nan
    if metric.endswith("rmse") and mean > 0:
        return Measure(math.sqrt(mean), mcse / (2 * math.sqrt(mean)), len(values))
    return Measure(mean, mcse, len(values))


def table(study: str, scores: Mapping[tuple[str, str], Scores]) -> pd.DataFrame:
    rows = [
        (study, setting, method, target, metric, level, *measured, int(own[FAILED].sum()))
        for (setting, method), own in scores.items()
        for (target, metric, level), values in own.items()
        if (measured := measure(values, metric)).n
    ]
    rows += [
        (
            study,
            setting,
            method,
            target,
            "uniformity_p",
            None,
            uniformity(values),
            math.nan,
            len(values),
            int(own[FAILED].sum()),
        )
        for (setting, method), own in scores.items()
        for (target, metric, _), values in own.items()
        if metric == "rank"
    ]
    return pd.DataFrame(rows, columns=COLUMNS).astype({"level": float})
