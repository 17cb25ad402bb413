"""The plain build: the readable statement of the model, and the reference for the fast ones."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayessir.methods.mcmc.internals import PartOfModel
from bayessir.methods.mcmc.replay import replay
from bayessir.methods.mcmc.target import Target
from bayessir.model.priors import Prior
from kalman.engine.graph import column, symbol
from kalman.families import Family


def series_data(target: Target) -> dict[str, np.ndarray]:
    """The values of the plain build's `pm.Data`: fixed parameters, inputs, and each stream's reports."""
    data = {"fixed": target.parameters.typical, "inputs": target.batch.u[0]}
    for k, stream in enumerate(target.model.streams):
        seen = np.flatnonzero(~np.isnan(target.batch.y[0, :, k]))
        values = target.batch.y[0, seen, k]
        data[stream.own("days")] = seen
        data[stream.own("values")] = np.rint(values).astype(int) if stream.family.counts else values
    return data


def _traced(name: str, family: Family, arguments: list[Any], observed: Any) -> None:
    """A variable with the family's own density and draws, for one that PyMC does not have."""
    symbols, y = symbol(len(arguments)), symbol(1)
    free = family.with_arguments(*ca.vertsplit(symbols))
    density = free.log_density(free.predictor(), y)

    def logp(value: Any, *values: Any) -> Any:
        return replay(density, [y, symbols], [[value.astype("float64")], values])[0]

    def random(*values: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        shape = np.broadcast_shapes(*map(np.shape, values)) if size is None else size
        return family.draw(rng, *(np.broadcast_to(value, shape) for value in values))

    dtype = "int64" if family.counts else "float64"
    pm.CustomDist(name, *arguments, logp=logp, random=random, dtype=dtype, observed=observed)


def _observe(name: str, family: Family, arguments: list[Any], observed: Any) -> None:
    if not family.pymc:
        _traced(name, family, arguments, observed)
        return
    distribution, *keys = family.pymc
    getattr(pm, distribution)(name, **dict(zip(keys, arguments, strict=False)), observed=observed)


def prior_variable(name: str, prior: Prior) -> Any:
    """A variable of the current PyMC model with this prior."""
    family = getattr(pm, prior.family)
    if (prior.lower, prior.upper) == prior.support:
        return family(name, **prior.arguments)
    if prior.family == "Uniform":
        return pm.Uniform(name, prior.lower, prior.upper)
    bounds = {"lower": prior.lower, "upper": None if np.isinf(prior.upper) else prior.upper}
    return pm.Truncated(name, family.dist(**prior.arguments), **bounds)


def _dimension(model: pm.Model, name: str, labels: Any) -> str:
    """Add a dimension to the model, under a longer name if an outer model has another use for this one."""
    if name in model.coords and not np.array_equal(model.coords[name], labels):
        name = model.name_for(f"states_{name}")
    model.add_coord(name, labels)
    return name


def plain(target: Target, values: Mapping[str, np.ndarray]) -> pm.Model:
    """The plain PyMC model: priors, standard normal noise, a `scan` of the transition, and the likelihood."""
    t, times = target.space.trace, target.batch.y.shape[1]
    with PartOfModel() as model:
        dims = [_dimension(model, "time", target.time), _dimension(model, "state", target.model.state_names)]
        data = {name: pm.Data(name, value) for name, value in values.items()}
        free = {name: prior_variable(name, prior) for name, prior in target.model.priors.items()}
        theta = [free.get(name, data["fixed"][k]) for k, name in enumerate(target.space.parameters)]
        noise = pm.Normal("process_noise", shape=(times, target.space.noises))

        def day(v: Any, u: Any, x: Any, theta: Any) -> Any:
            return pt.stack(replay(t.following, [t.x, t.theta, t.v, t.u], [x, theta, v, u]))

        first = pt.stack(replay(t.initial, [t.theta], [theta]))
        later = pytensor.scan(
            day, [noise[:-1], data["inputs"][:-1]], [first], [pt.stack(theta)], return_updates=False
        )
        x = pt.concatenate([first[None], later])

        def over_time(expressions: Any) -> list[Any]:
            results = replay(column(expressions), [t.x, t.theta, t.u], [x.T, theta, data["inputs"].T])
            return [pt.broadcast_to(result, (times,)) for result in results]

        pm.Deterministic("states", pt.stack(over_time(t.derived.values()), axis=1), dims=dims)
        for stream, family in zip(target.model.streams, t.families, strict=True):
            arguments = [argument[data[stream.own("days")]] for argument in over_time(family.arguments())]
            _observe(stream.name, family, arguments, data[stream.own("values")])
    return model
