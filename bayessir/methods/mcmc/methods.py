"""The PyMC methods."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayessir.common.seeds import whole_number
from bayessir.methods.mcmc import sampler, whitened
from bayessir.methods.mcmc.sampler import BUILDS
from bayessir.methods.mcmc.target import Target
from bayessir.methods.protocol import Estimate, Marginal, Paths, Problem, one_by_one, thinned
from bayessir.methods.shared.convergence import diagnose
from bayessir.methods.shared.laplace import innovations_at
from bayessir.methods.shared.parameter_space import ParameterSpace
from bayessir.methods.shared.starts import dynamic_priors, noise_priors
from kalman import outputs
from kalman.errors import InputError, unknown
from kalman.gaussian import iterated
from kalman.model import without_noise

_STATE_DRAWS = 400
# nutpie's names, and those that ArviZ looks for.
_SAMPLE_STATS = {
    **{name: name for name in ("diverging", "energy", "step_size", "n_steps")},
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
}


def target_of(problem: Problem, process_noise: bool = True) -> Target:
    """The `Target` for one series. Without `process_noise`, the noise and its levels are left out."""
    model = problem.model
    if not process_noise:
        model = model.with_parameters(
            **{k: float(model.priors[k].quantile(0.5)) for k in noise_priors(model)}
        )
    space = model.state_space if process_noise else without_noise(model.state_space)
    return Target(
        model,
        space,
        ParameterSpace(model),
        problem.batch(),
        problem.schedule.time,
        problem.mode if process_noise else None,
    )


def build_model(problem: Problem, build: str, process_noise: bool = True) -> pm.Model:
    """The PyMC model of one series, in the named build: "plain", "guided", "reguided" or "marginal"."""
    if build not in BUILDS:
        raise unknown("build", build, BUILDS)
    target = target_of(problem, process_noise)
    (prepare, construct) = BUILDS[build]
    return construct(target, prepare(target), **({} if build == "plain" else {"open_to_do": True}))


def chosen_build(problem: Problem) -> str:
    """The build of the joint posterior that the options name, or else the one that suits the model."""
    model, builds = problem.model, ("guided", "reguided", "plain")
    # One guide serves all parameter values unless they set the noise, or trade off against a walk.
    curved = noise_priors(model) or (model.walks and dynamic_priors(model))
    build = problem.options.get("build", "reguided" if curved else "guided")
    if build not in builds:
        raise unknown("build", build, builds)
    return build


def sampler_settings(problem: Problem, build: str) -> dict[str, Any]:
    """The sampler's draws, tuning steps, chains and target acceptance, from the options or the defaults.

    The acceptance is higher for a curved posterior, which needs shorter steps, and for a single fit, which
    can afford them.
    """
    accept = 0.95 if problem.with_paths or build == "reguided" else 0.8
    accept = min(accept, 0.9) if problem.model.walks else accept
    defaults = {
        "draws": 1000,
        "tune": 1000 if build == "plain" else 300,
        "chains": 2,
        "target_accept": accept,
    }
    settings: dict[str, Any] = {name: problem.options.get(name, value) for name, value in defaults.items()}
    for name, least in (("draws", 50), ("tune", 50), ("chains", 2)):
        whole_number(name, settings[name], least, 1_000_000)
    if not (isinstance(settings["target_accept"], float) and 0 < settings["target_accept"] < 1):
        raise InputError(f"target_accept is {settings['target_accept']!r}. Give a number between 0 and 1.")
    return settings | {"draws": 50, "tune": 50} if problem.rehearsal else settings


def _states(
    target: Target,
    build: str,
    data: Mapping[str, np.ndarray],
    chosen: Mapping[str, np.ndarray],
    theta: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The trajectory of each chosen draw."""
    space, batch = target.space, target.batch.at(theta)
    if build == "marginal":
        return iterated.draw_states(space, batch, rng)
    if build == "plain":
        return iterated.follow_noise(space, batch, chosen["process_noise"])
    z = chosen.get("whitened_noise", np.empty((1, batch.y.shape[1], 0)))
    return whitened.trajectories(target, build, data, theta, z)[0]


def summarise(names: list[str], draws: np.ndarray, stats: xr.Dataset, states: Marginal | None) -> Estimate:
    """An estimate from one replicate's draws (chain, draw, parameter)."""
    status, diagnostics = diagnose(draws, stats["diverging"].values)
    pooled = draws.reshape(-1, len(names))
    return Estimate(
        np.array([status]), Marginal.of_draws(names, pooled), states, thinned(pooled)[None], None, diagnostics
    )


def _sample(problem: Problem, build: str, process_noise: bool = True) -> Estimate:
    target, rng = target_of(problem, process_noise), problem.rng(0, "nuts")
    parameters, data = target.parameters, BUILDS[build][0](target)
    if not np.isfinite(data.get("guide", 0)).all():
        return Estimate(np.array(["no-finite-start"]))
    settings = sampler_settings(problem, build)
    # A whitened posterior that needs longer paths than this will fail its checks anyway, so it fails sooner.
    settings["maxdepth"] = {"plain": 10, "marginal": 5}.get(build, 7)
    try:
        posterior, stats = sampler.sample(target, build, data, int(rng.integers(2**62)), **settings)
    except sampler.NoFiniteStart:
        return Estimate(np.array(["no-finite-start"]))
    if build == "plain":
        draws = np.stack([posterior[name].values for name in parameters.names], axis=-1)
    else:
        draws = parameters.values(whitened.points_of(target, data, posterior["whitened"].values))
    chains, length = draws.shape[:2]
    every = slice(None, None, 1 if problem.with_paths else max(1, chains * length // _STATE_DRAWS))
    chosen = {name: np.concatenate(variable.values[:, every]) for name, variable in posterior.items()}
    theta = np.tile(parameters.typical, (draws[:, every, 0].size, 1))
    theta[:, parameters.columns] = np.concatenate(draws[:, every])
    x = _states(target, build, data, chosen, theta, rng)
    states = Marginal.of_draws(
        problem.model.state_names, outputs.derived(target.space, x, theta, target.batch.u)
    )
    estimate = summarise(parameters.names, draws, stats, states)
    estimate = dataclasses.replace(estimate, gross=problem.gross(x, theta))
    if not problem.with_paths:
        return estimate
    kept = stats[list(_SAMPLE_STATS)].rename(_SAMPLE_STATS).drop_attrs()
    paths = Paths(theta.reshape(chains, length, -1), x.reshape(chains, length, *x.shape[1:]), kept)
    innovations = innovations_at(target.space, target.batch.at(np.median(theta, axis=0)[None]))
    return dataclasses.replace(estimate, paths=paths, innovations=innovations)


def _fit(problem: Problem, build: str, process_noise: bool = True) -> Estimate:
    """Sample a build. A run that fails is repeated with shorter steps, unless the user chose their length."""
    estimate = _sample(problem, build, process_noise)
    again = estimate.status[0] != "ok" and not problem.rehearsal and "target_accept" not in problem.options
    if again:
        estimate = _sample(
            problem.with_options({**problem.options, "target_accept": 0.99}), build, process_noise
        )
    return dataclasses.replace(
        estimate, diagnostics={**estimate.diagnostics, "second_run": np.array([again], float)}
    )


@one_by_one
def nuts(problem: Problem) -> Estimate:
    """Sample the joint posterior of the parameters and the states with NUTS."""
    return _fit(problem, chosen_build(problem))


@one_by_one
def nuts_ode(problem: Problem) -> Estimate:
    """Sample the parameters with NUTS, in the model without its process noise."""
    return _fit(problem, "guided", process_noise=False)


@one_by_one
def nuts_marginal(problem: Problem) -> Estimate:
    """Sample the parameters with NUTS, with the states integrated out by the Kalman filter."""
    return _fit(problem, "marginal")
