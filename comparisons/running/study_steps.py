"""The work that a worker process does. Each function takes the study first."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import psutil
import xarray as xr

from bayessir.data import Schedule
from bayessir.fitting import as_in_fit, solve, with_silences_found
from bayessir.methods import METHODS, Estimator, Problem
from comparisons.design.own_methods import estimate_with
from comparisons.design.study import Setting, Study
from kalman.engine.native import running_time

_EXAMPLE_DRAWS = 100


def job(_: None, function: Callable[[Any], Any], item: Any) -> Any:
    """Work that belongs to no study."""
    return function(item)


def simulate(study: Study, name: str, replicates: Sequence[int], seed: int) -> xr.Dataset:
    return study.scenarios[name].simulate(replicates, seed)


def problem_for(setting: Setting, method: str, truth: xr.Dataset, seed: int) -> Problem:
    seen = truth.sel(stream=setting.model.stream_names)
    schedule = Schedule.of(seen)
    return Problem(
        schedule.summed(setting.model),
        schedule,
        seed,
        truth["replicate"].values.tolist(),
        setting.options.get(method, {}),
        truth if setting.is_oracle(method) else None,
    )


def _estimator(setting: Setting, method: str) -> Estimator:
    chosen = METHODS[setting.methods[method]]
    screening = chosen.fits_model and any(stream.outliers for stream in setting.model.streams)
    return as_in_fit(chosen.load()) if screening else chosen.load()


def rehearse(study: Study, index: int, method: str, truth: xr.Dataset, seed: int) -> None:
    """Compile whatever a built-in method needs, so that it counts against no fit's time."""
    setting = study.settings[index]
    problem = dataclasses.replace(problem_for(setting, method, truth, seed), rehearsal=True)
    _estimator(setting, method)(problem)


def _time_of_children() -> float:
    """The processor time of the processes that a user's function has started, ended or not."""
    process = psutil.Process()
    total = sum(process.cpu_times()[2:4])
    for child in process.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            total += sum(child.cpu_times()[:4])
    return total


def estimate(study: Study, index: int, method: str, truth: xr.Dataset, seed: int) -> xr.Dataset:
    setting = study.settings[index]
    problem = problem_for(setting, method, truth, seed)
    chosen = setting.methods[method]
    # Every method is timed by the processor, which a busy machine does not sway.
    others, began = _time_of_children(), running_time()
    result = estimate_with(chosen, problem) if callable(chosen) else _estimator(setting, method)(problem)
    spent = running_time() - began + max(_time_of_children() - others, 0)
    seconds = np.full(len(problem), spent / len(problem))
    dataset = result.to_dataset(problem).assign(seconds=("replicate", seconds))
    return study.scope.assess(problem, truth, dataset) if study.scope.assess else dataset


def example(study: Study, index: int, method: str, truth: xr.Dataset, seed: int) -> xr.DataTree:
    """One replicate's whole fit, cut down to what ArviZ's plots need."""
    setting = study.settings[index]
    problem = dataclasses.replace(problem_for(setting, method, truth, seed), with_paths=True)
    fit = solve(with_silences_found(problem), setting.methods[method])
    if "sample_stats" not in fit.children:
        return xr.DataTree()
    groups = {name: fit[name].to_dataset() for name in ("sample_stats", "observed_data")}
    groups["posterior"] = fit["posterior"].to_dataset().drop_dims("time")
    step = max(1, fit["posterior"].sizes["draw"] // _EXAMPLE_DRAWS)
    groups["posterior_predictive"] = (
        fit["posterior_predictive"].to_dataset().isel(draw=slice(None, None, step))
    )
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs={"setting": setting.name, "method": method}), **groups}
    )


def extra(study: Study, name: str, truths: Mapping[str, xr.Dataset], seed: int) -> xr.Dataset:
    return study.scope.extras[name](study, truths, seed)
