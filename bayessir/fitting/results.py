"""A single fit as a DataTree, in ArviZ's layout."""

import dataclasses
import functools
import json
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common import storage
from bayessir.common.deferred import deferred
from bayessir.data.nowcasting import final_counts
from bayessir.data.schedule import apply_lags
from bayessir.fitting import densities
from bayessir.fitting.changes import jumps_group
from bayessir.fitting.evidence import reviewed
from bayessir.methods.protocol import Estimate, Paths, Problem
from bayessir.methods.registry import METHODS, Method
from bayessir.model import recipes, streams
from bayessir.model.definition import Model
from bayessir.model.parts import evaluate
from bayessir.simulation import draw_parameters
from kalman import outputs
from kalman.engine.graph import column, symbol
from kalman.engine.scan import NO_CARRY, pointwise
from kalman.errors import InputError
from kalman.model import named

_DRAWS = ("chain", "draw")
_PRIOR_DRAWS = 1000
_LATENT_DRAWS = 200

_ADVICE = {
    "not-converged": "it stopped before it settled. Tighter priors or a simpler model may help",
    "diverged": "its numbers left their valid range. Check the population, the priors and the start",
    "no-finite-start": (
        "no starting point gave finite numbers. Check the population, the priors and the start"
    ),
    "high-r-hat": "its chains disagree. Raise `draws` (and `tune` for nuts), or tighten the priors",
    "low-ess": "it has too few effective draws. Raise `draws`",
    "divergences": "1% or more of its transitions diverged. Raise `target_accept`, or tighten the priors",
    "poor-mixing": "its particles did not spread over the posterior. Raise `particles`, or use nuts",
    "no-cases": "the data hold no case, so the result is the prior's",
    "unobservable": "the data cannot tell some states apart",
    "unidentifiable": "the data cannot tell some parameters apart",
    "too-few-observations": "its window holds fewer observations than there are states",
    "lost-track": "its predictions missed the data by far more than it expected. Tighten the priors",
    "degenerate": "too few particles explained some observation. Raise `particles`",
    "ridge": "its likelihood has a ridge, so its intervals are too narrow. Use pmmh, or bayessir.profile",
    "unconfirmed": (
        "particles were too noisy to confirm the filter's likelihood, or to replace it. Use pmmh with more "
        "`particles`"
    ),
}


def explain(method: str, status: str) -> str:
    """The sentence that says why a method with this failed status cannot be relied on, and what to try."""
    return f"Do not rely on {method} ({status}): {_ADVICE.get(status, 'it failed its checks')}."


def parameter_draws(model: Model, theta: np.ndarray, names: list[str]) -> dict[str, Any]:
    """The parameters `names` and the model's summaries, from theta (chain, draw, parameter)."""
    variables = {name: theta[..., list(model.parameters).index(name)] for name in names}
    if model.summaries and names:
        symbols = symbol(len(model.parameters))
        values = column(evaluate(f, named(list(model.parameters), symbols)) for f in model.summaries.values())
        summaries = pointwise(symbol(0), [symbols], [values])(NO_CARRY, NO_CARRY, theta)[1]
        variables |= {name: summaries[..., k] for k, name in enumerate(model.summaries)}
    return {name: (_DRAWS, values) for name, values in variables.items()}


def _draws(variables: dict[str, Any], **coords: Any) -> xr.Dataset:
    dataset = xr.Dataset(variables, coords, {"sample_dims": ["chain", "draw"]})
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in _DRAWS})


def _by_stream(problem: Problem, values: np.ndarray, wanted: np.ndarray, units: str = "") -> xr.Dataset:
    """A variable for each stream, on its own times, since ArviZ takes no missing observations."""
    leading = _DRAWS[: values.ndim - 2]
    variables, coords = {}, {}
    for k, stream in enumerate(problem.model.streams):
        name, attrs = stream.name, {"units": units or ("own units" if stream.scaled else "people")}
        variables[name] = ((*leading, f"{name}_time"), values[..., wanted[:, k], k], attrs)
        coords[f"{name}_time"] = problem.schedule.time[wanted[:, k]]
    return _draws(variables, **coords) if leading else xr.Dataset(variables, coords)


def _with_nowcasts(
    problem: Problem, x: np.ndarray, theta: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The draws y with final counts at the unsettled times, and where y is then a prediction."""
    model, schedule, wanted = problem.model, problem.schedule, problem.schedule.future()
    if not schedule.revisions:
        return y, wanted
    space, t = model.state_space, model.state_space.trace
    moments = [column(f.expected() for f in t.families), column(map(streams.variance, t.families))]
    complete = dataclasses.replace(schedule, revisions={}).inputs(model)
    found = pointwise(t.theta, [t.x, t.u], moments)(NO_CARRY, theta, x, complete)[1:]
    found.append(outputs.gross_chances(space, x, theta, schedule.inputs(model), schedule.aligned(model)))
    y, rng = y.copy(), problem.rng(0, "nowcasts")
    for name, revisions in schedule.revisions.items():
        k, rows = model.stream_names.index(name), np.searchsorted(schedule.time, revisions.time)
        mean, variance, gross = (apply_lags(model, each, 1)[:, rows, k] for each in found)
        final = final_counts(revisions, schedule.observed[0, rows, k], mean, variance, gross, rng)
        final = np.rint(final) if model.streams[k].family.counts else final
        y[:, :, rows, k], wanted[rows, k] = final.reshape(*y.shape[:2], -1), True
    return y, wanted


def _vetted(problem: Problem, u: np.ndarray) -> np.ndarray:
    """The inputs without the last report's extra risk of a gross error, which a new draw does not share."""
    marks = [stream.own("lasting") for stream in problem.model.streams]
    return np.where(np.isin(list(problem.model.state_space.inputs), marks), u.clip(min=0), u)


def _sampled_groups(
    problem: Problem, paths: Paths, free: list[str], seen: np.ndarray
) -> dict[str, xr.Dataset]:
    model = problem.model
    schedule = problem.schedule
    space = problem.model.state_space
    chains, length = paths.theta.shape[:2]
    theta = np.concatenate(paths.theta)
    x = np.concatenate(paths.x)
    u = schedule.inputs(model)
    states = outputs.derived(space, x, theta, u).reshape(chains, length, len(schedule.time), -1)
    variables = parameter_draws(model, paths.theta, free)
    variables |= {
        name: (("chain", "draw", "time"), states[..., k]) for k, name in enumerate(model.state_names)
    }
    y = outputs.observe(space, x, theta, _vetted(problem, u), problem.rng(0, "predictive"), capped=True)
    y = schedule.as_reports(model, y)
    y = y.reshape(chains, length, *y.shape[1:])
    kept = slice(None, None, max(1, len(x) // _LATENT_DRAWS))
    latent = {"theta": (("path", "parameter"), theta[kept]), "x": (("path", "time", "component"), x[kept])}
    groups = {
        "posterior": _draws(variables, time=schedule.time),
        "posterior_predictive": _by_stream(problem, y, seen),
        "latent": xr.Dataset(latent, {"parameter": list(model.parameters), "component": list(space.states)}),
    }
    if schedule.future().any() or schedule.revisions:
        groups["predictions"] = _by_stream(problem, *_with_nowcasts(problem, x, theta, y))
    if paths.sample_stats is not None:
        groups["sample_stats"] = paths.sample_stats
    return groups


def _density_groups(
    problem: Problem, method: Method, paths: Paths, free: list[str], seen: np.ndarray
) -> dict[str, xr.Dataset]:
    """Filtering every draw would add a fifth to a quick fit's time, so it waits until it is wanted."""
    model, batch, (chains, length) = problem.model, problem.batch(), paths.theta.shape[:2]
    x, theta = np.concatenate(paths.x), np.concatenate(paths.theta)
    given = apply_lags(model, outputs.log_densities(model.state_space, x, theta, batch.u, batch.y), 1)
    conditional = _by_stream(problem, given.reshape(chains, length, *seen.shape), seen, "nats")
    kept = slice(None, None, densities.thinning(problem, chains * length))
    marginal, theta = conditional.isel(draw=kept), np.concatenate(paths.theta[:, kept])
    found = functools.cache(lambda: densities.of_reports(problem, method, theta))

    def later(pick: Callable[..., Any], times: np.ndarray, *stream: int) -> Any:
        shape = (chains, marginal.sizes["draw"], int(times.sum()))
        return deferred(shape, lambda: pick(found())[:, times, *stream].reshape(shape))

    names, days = model.stream_names, ~np.isnan(batch.y[0]).all(axis=1)
    others = {name: later(attrgetter("given_others"), seen[:, k], k) for k, name in enumerate(names)}
    ahead = {
        "reports": ((*_DRAWS, "report_time"), later(attrgetter("given_earlier"), days), {"units": "nats"})
    }
    groups = {
        "log_likelihood": marginal.copy(data=others).assign_attrs(states=densities.INTEGRATED),
        "one_step_log_likelihood": _draws(ahead, report_time=problem.schedule.time[days]).assign_coords(
            draw=marginal["draw"]
        ),
        "conditional_log_likelihood": conditional,
    }
    if free:
        values = dict(zip(model.parameters, np.moveaxis(paths.theta, -1, 0), strict=True))
        groups["log_prior"] = _draws(
            {k: (_DRAWS, densities.log_prior(model.priors[k], values[k])) for k in free}
        )
    return groups


def _prior_groups(problem: Problem, method: Method, seen: np.ndarray) -> dict[str, xr.Dataset]:
    """The groups `prior` and `prior_predictive`.

    An outbreak whose numbers overflow is left out of the second, whose `draw` says which of the prior's
    remain.
    """
    model = problem.model
    theta = draw_parameters(model, problem.rng(0, "prior"), _PRIOR_DRAWS)
    groups = (
        {"prior": _draws(parameter_draws(model, theta[None], list(model.priors)))} if model.priors else {}
    )
    y = densities.prior_reports(problem, method, theta[: densities.PRIOR_OUTBREAKS])
    if (kept := np.flatnonzero(np.isfinite(y[:, seen]).all(axis=1))).size:
        groups["prior_predictive"] = _by_stream(problem, y[None, kept], seen).assign_coords(draw=kept)
    return groups


def tree(problem: Problem, method: str, estimate: Estimate, seconds: float) -> xr.DataTree:
    """Assemble one series' estimate into a DataTree, with its predictions, densities, status and warnings."""
    model = problem.model
    schedule = problem.schedule
    seen = ~np.isnan(apply_lags(model, schedule.aligned(model), 1)[0])
    groups = {
        "estimate": estimate.to_dataset(problem).isel(replicate=0, drop=True).assign(seconds=seconds),
        "observed_data": _by_stream(problem, schedule.observed[0], seen),
        "constant_data": schedule.to_dataset(model.stream_names),
    }
    groups |= _prior_groups(problem, METHODS[method], seen)
    draws = "none"
    if estimate.paths:
        free = list(estimate.parameters.names) if estimate.parameters else []
        groups |= _sampled_groups(problem, estimate.paths, free, seen)
        groups |= _density_groups(problem, METHODS[method], estimate.paths, free, seen)
        draws = estimate.paths.kind if estimate.paths.sample_stats is None else "mcmc"
        groups["posterior"].attrs["draws"] = draws
        groups |= (
            {"jumps": jumps_group(problem, groups["posterior"])} if problem.changes and model.jumping else {}
        )
    if problem.changes:
        groups["constant_data"].attrs["log_evidence_of_jumps"] = problem.changes.log_evidence_change
    status = str(estimate.status[0])
    if status == "ok" and not np.nansum(np.abs(schedule.observed)):
        status = "no-cases"
    scalars = [v for v in groups["posterior"].values() if v.ndim == 2] if estimate.paths else []
    forecasts = groups["predictions"].values() if "predictions" in groups else []
    if status == "ok" and not all(np.isfinite(draws.values).all() for draws in [*scalars, *forecasts]):
        status = "diverged"
    groups["estimate"]["status"] = ((), np.array(status, object))
    recipe = recipes.recipe(model)
    settings = {"options": problem.options, "model": recipe, "parameters": recipes.parameter_texts(model)}
    attrs = storage.provenance(problem.seed, settings)
    attrs |= {"method": method, "status": status, "draws": draws, "model": repr(model)}
    attrs["whole_people"] = int(any(flow.whole for flow in model.flows))
    good = status == "ok"
    attrs |= (
        reviewed(problem, method, estimate, groups.get("posterior"), recipe) if good else {"warnings": ""}
    )
    attrs |= {"choice": estimate.choice} if estimate.choice else {}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def stored_model(fit: xr.DataTree, own: Model | None = None) -> Model:
    """A fit's model with the priors that it used. A model with the user's own parts has to be given."""
    settings = json.loads(fit.attrs["settings"])
    if own is None and settings["model"] is None:
        raise InputError(
            "That fit has a model of your own, and functions are not stored. Give the model too."
        )
    model = own or recipes.from_recipe(settings["model"])
    if not set(settings["parameters"]) <= set(model.parameters):
        jumps, unsteady = "jump_size" in settings["parameters"], "passing_shares" in fit["constant_data"]
        model = model.for_fitting(jumps=jumps, unsteady=unsteady)
        model = model.with_holidays() if "holidays" in fit["constant_data"] else model
    return model.with_parameters(**settings["parameters"])
