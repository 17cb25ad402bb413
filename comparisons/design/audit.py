"""A study made from a user's own fit."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from bayessir.common import storage
from bayessir.data import Schedule
from bayessir.fitting import stored_model
from bayessir.methods import METHODS, PREFERRED, free_rates
from bayessir.model import Model
from bayessir.simulation import simulate_on, starting_state
from comparisons.design.description import digest
from comparisons.design.study import Scenario, Scope, Setting, Study
from kalman.errors import InputError, expect
from kalman.monte_carlo.sampling import simulate_path

_NEED_FREE_RATES = ("augmented", "iterative-wls")
_LONG_SERIES = 60  # days


def _best_fit(folder: Path) -> xr.DataTree:
    fits = []
    for path in (folder / f"{method}.nc" for method in PREFERRED):
        if path.exists():
            fits.append(storage.load_tree(path))
    fits = [fit for fit in fits if "latent" in fit.children]
    if not fits:
        raise InputError(f"{folder} holds no fit with a posterior. Give the --out folder of `bayessir fit`.")
    return min(fits, key=lambda fit: fit.attrs["status"] != "ok")


def _outbreaks(
    model: Model, schedule: Schedule, theta: np.ndarray, x: np.ndarray, replicates: Sequence[int], seed: int
) -> xr.Dataset:
    u = schedule.inputs(model)[0]

    def path(replicate: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        k = rng.integers(len(theta))
        if model.walks:
            # A fresh random walk would give an epidemic unlike the user's, so the fitted course is kept.
            return theta[k], x[k]
        return theta[k], simulate_path(
            model.state_space, starting_state(model, theta[[k]])[0], theta[k], u, rng
        )

    return simulate_on(model, schedule, replicates, seed, path)


def audit_study(fit: xr.DataTree | str | os.PathLike[str], model: Model | None = None) -> Study:
    """Make a study that tests the methods on simulated outbreaks like the one that you fitted.

    The outbreaks take their parameters from the fit's posterior, and have its population, dates, gaps and
    kinds of observation.

    Parameters
    ----------
    fit
        What `bayessir.fit` returned, or the folder that `bayessir fit` wrote.
    model
        The model that was fitted. It is needed only if it is your own, since a fit stores no functions.

    Returns
    -------
    Study
        A `Study` of 200 replicates, for `run`.
    """
    expect("fit", fit, xr.DataTree | str | os.PathLike, "what bayessir.fit returns, or the folder of a fit")
    fit = fit if isinstance(fit, xr.DataTree) else _best_fit(Path(fit))
    if "latent" not in fit.children:
        raise InputError("That fit has no posterior to simulate from. Fit with kalman-ml or nuts.")
    data = fit["constant_data"].to_dataset()
    length = int(np.flatnonzero(data["observed"].notnull().any("stream"))[-1]) + 1
    data = data.isel(time=slice(length))
    schedule = Schedule.of(data)
    model = schedule.summed(stored_model(fit, model))
    theta = fit["latent"]["theta"].values
    x = fit["latent"]["x"].values[:, :length]
    course = (
        "its fitted course of transmission, and new reports"
        if model.walks
        else "new process noise and new reports"
    )
    source = f"{fit.attrs['method']} (status {fit.attrs['status']})"
    scenario = Scenario(
        model,
        schedule,
        functools.partial(_outbreaks, model, schedule, theta, x),
        f"Parameters come from the posterior {digest(theta)[:8]} of {source}.",
    )
    usual = [m for m in PREFERRED if METHODS[m].in_audit]
    methods = [m for m in usual if free_rates(model, required=False) or m not in _NEED_FREE_RATES]
    share = 0.1 if length > _LONG_SERIES else 1
    options = {method: {"draws": 500} for method in methods if method.startswith("nuts")}
    return Study(
        "audit",
        {"truth": scenario},
        [Setting("matched", model, methods, options=options)],
        replicates=200,
        description=(
            f"Each outbreak takes a draw from the posterior of {source}, with {course}, on your population, "
            "dates and gaps. Every method then fits it with your priors."
        ),
        scope=Scope(
            "Which method can be trusted on data like yours?",
            "audit",
            slow_share=share,
            method_shares={"auto": share},
        ),
    )
