"""Runvik, Medvedev, Eriksson and Engblom (2020), section 4.1: hidden states from cumulative cases."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

import kalman
from bayessir import sources
from bayessir.model import Model
from comparisons.design.study import Scope, Setting, Study

DAYS, DAY, FIRST = 42, 30, 19
START = {"I_start": 2, "A_start": 2, "E_start": 10, "phi_start": 5}
WINDOW = {"day": DAY, "first": FIRST}
BATCH_METHODS = ["ols", "nnls", "nls"]
SCOPE: dict[str, Any] = {"focus": ["I", "E", "A"], "initial_day": DAY, "scored_days": (DAY, DAY + 1)}


def published(name: str, model: Model, truth: str | None = None) -> Setting:
    options: dict[str, Any] = {"rts": {"initial_mean": np.zeros(5), "initial_cov": 100 * np.eye(5)}}
    return Setting(
        name,
        model,
        ["rts", *BATCH_METHODS],
        options=options | dict.fromkeys(BATCH_METHODS, WINDOW),
        truth=truth,
    )


def matched(name: str, model: Model, truth: str | None = None) -> Setting:
    methods = ["rts", *BATCH_METHODS, "kalman-ml", "nuts"]
    options = dict.fromkeys(BATCH_METHODS, WINDOW) | {"nls": WINDOW | {"weights": "path"}}
    return Setting(name, model, methods, options=options, truth=truth)


def _observability(study: Study, truths: Mapping[str, xr.Dataset], seed: int) -> xr.Dataset:
    model = study.truth
    assert isinstance(model, Model)
    return xr.Dataset(attrs={"finding": str(kalman.observability(model.state_space, model.parameters))})


def study() -> Study:
    model = sources.initialization()
    truncated = dict.fromkeys(BATCH_METHODS, WINDOW | {"truncate": 0.2})
    return Study(
        "initialization",
        model.with_parameters(**START, model_sd=0, sd_cases=0),
        [
            published("published", model),
            Setting("published-truncated", model, BATCH_METHODS, options=truncated),
            matched("matched", model.with_parameters(model_sd=0)),
        ],
        days=DAYS,
        replicates=200,
        description=(
            "The linear model of Runvik and others (2020): from 42 days of cumulative cases, estimate the "
            "infected, asymptomatic and exposed on day 30, where all states are scored. The truth moves "
            "whole people by Poisson flows; the filters and the PyMC twin use their normal approximation. "
            "The batch methods use days 19 to 42 and take no prior, in any setting. In published-truncated "
            "they drop the mode whose eigenvalue is near −0.1. In matched, nls takes its weights along a "
            "fitted path, since the paper's backcast is zero on most days before day 30."
        ),
        scope=Scope(
            "How well can hidden infections be initialized?",
            "initialization",
            shown=["published"],
            slow_share=0.75,
            extras={"observability": _observability},
            **SCOPE,
        ),
    )
