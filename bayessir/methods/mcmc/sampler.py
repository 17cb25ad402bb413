"""Samples a build with nutpie, compiling each kind of model once."""

import functools
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numba
import numpy as np
import nutpie
import xarray as xr

from bayessir.methods.mcmc import plain, whitened
from bayessir.methods.mcmc.internals import data_names, group
from bayessir.methods.mcmc.target import Target
from bayessir.methods.shared.whitening import shares
from kalman.engine import machine
from kalman.model import StateSpaceModel, per_model

# How each build prepares a replicate's data, and makes its model from them.
BUILDS: dict[str, tuple[Any, Any]] = {
    "plain": (plain.series_data, plain.plain),
    "guided": (whitened.guided_data, functools.partial(whitened.model_of, "guided")),
    "reguided": (whitened.guided_data, functools.partial(whitened.model_of, "reguided")),
    "marginal": (whitened.marginal_data, functools.partial(whitened.model_of, "marginal")),
}
# nutpie does not wait for cancelled threads, and Python crashes if it exits under them.
_WIND_DOWN_SECONDS = 0.3


class NoFiniteStart(RuntimeError):
    """Raised when the sampler finds no starting point with a finite log density."""

    pass


@per_model
def _compiled_models(space: StateSpaceModel) -> dict[Any, Any]:
    return {}


def _compiled(target: Target, build: str, data: Mapping[str, np.ndarray]) -> Any:
    parameters = target.parameters
    # Only the plain build has the priors' numbers in its graph.
    priors = [(p.text(), p.lower, p.upper) if build == "plain" else p.family for p in parameters.priors]
    key = (
        build,
        target.batch.y.shape,
        *parameters.names,
        *parameters.real,
        *parameters.signed,
        *parameters.sharpness,
        *shares(parameters),
        *priors,
    )
    models = _compiled_models(target.space)
    if key not in models:
        models[key] = compile_model(
            BUILDS[build][1](target, data), var_names=parameters.names if build == "plain" else []
        )
    return models[key]


def compile_model(model: Any, **options: Any) -> Any:
    """Compile a PyMC model for nutpie, without Numba's warnings."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=numba.NumbaWarning)
        return nutpie.compile_pymc_model(model, **options)


def run_chains(compiled: Any, seed: int, **settings: Any) -> tuple[xr.Dataset, xr.Dataset]:
    """Sample a compiled model, in a way that Ctrl-C stops. Returns the posterior and the sampler's stats."""
    cores = min(settings["chains"], machine.threads())
    # A blocking call would swallow Ctrl-C, and pass off the draws so far as the whole run.
    running = nutpie.sample(
        compiled, seed=seed, cores=cores, progress_bar=False, save_warmup=False, blocking=False, **settings
    )
    try:
        trace = running.wait()
    except BaseException as error:
        running.cancel()
        time.sleep(_WIND_DOWN_SECONDS)
        if isinstance(error, RuntimeError) and "initialization" in str(error).lower():
            raise NoFiniteStart("The log density is not finite at any starting point.") from None
        raise
    return group(trace, "posterior"), group(trace, "sample_stats")


def sample(
    target: Target, build: str, data: Mapping[str, np.ndarray], seed: int, **settings: Any
) -> tuple[xr.Dataset, xr.Dataset]:
    """Sample a build on one replicate's `data`, reusing the compiled model of any earlier one like it."""
    compiled = _compiled(target, build, data)
    # Data that the graph does not use are unknown to the compiled model.
    used = {name: data[name] for name in data_names(compiled) & set(data)}
    return run_chains(compiled.with_data(**used), seed, **settings)
