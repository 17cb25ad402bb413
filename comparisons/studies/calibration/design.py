"""Truth drawn from the prior, where a right posterior must be calibrated and the Bayesian bound holds."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayessir import sources
from bayessir.priors import log_normal
from bayessir.schedule import daily
from bayessir.seeds import generator
from comparisons.design.study import Scope, Setting, Study
from comparisons.scoring.ranks import with_ranks
from kalman.batch import Batch
from kalman.bounds import noise_information

DAYS = 100
# Narrower than in `prevalence`, since one Euler step a day is no epidemic once beta passes 1.
PRIORS = {"beta": log_normal(0.25, 0.4), "gamma": log_normal(0.05, 0.4), "i0": log_normal(1e5, 0.7)}


def _bound(study: Study, truths: Mapping[str, xr.Dataset], seed: int) -> xr.Dataset:
    """Van Trees' bound on each parameter's RMSE, worked on the log scale where the priors are normal."""
    model, theta = study.truth, truths["truth"]["parameters"].values
    space, schedule, p = model.state_space, daily(model, DAYS), len(PRIORS)
    columns, size = space.index(list(PRIORS)), p + (DAYS + 1) * space.noises
    prior = np.diag([*(prior.arguments["sigma"] ** -2 for prior in PRIORS.values()), *np.ones(size - p)])
    total, local = np.zeros((size, size)), []
    for row, values in enumerate(theta):
        v = generator(seed, row, "bound").standard_normal((1, DAYS + 1, space.noises))
        information = noise_information(
            space, Batch(schedule.observed, values[None], schedule.inputs(model)), v, columns
        )[0]
        slopes = np.concatenate([values[columns], np.ones(size - p)])
        information = prior + information * np.outer(slopes, slopes)
        total += information / len(theta)
        local.append(np.diag(np.linalg.inv(information))[:p] * values[columns] ** 2)
    means = np.array([prior.moments[0] for prior in PRIORS.values()])
    bounds = {
        "bayesian": means * np.sqrt(np.diag(np.linalg.inv(total))[:p]),
        "local": np.sqrt(np.mean(local, axis=0)),
    }
    return xr.Dataset(
        {name: ("parameter", values) for name, values in bounds.items()}, {"parameter": list(PRIORS)}
    )


def study() -> Study:
    model = sources.sensors().with_parameters(**PRIORS)
    methods = ["iterative-wls", "augmented", "kalman-ml", "nuts", "nuts-marginal", "nuts-ode"]
    return Study(
        "calibration",
        model,
        [Setting("matched", model, methods)],
        days=DAYS,
        replicates=300,
        description=(
            "Simulation-based calibration on the model of Liu, Hendeby and Gustafsson. Each outbreak's "
            "parameters are drawn from the very prior that the methods are given, so a method that finds "
            "the posterior must be calibrated in every respect."
        ),
        scope=Scope(
            "Which methods find the true posterior?",
            "calibration",
            assess=with_ranks,
            extras={"bound": _bound},
        ),
    )
