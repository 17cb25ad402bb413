"""The plain build: the readable statement of the model, and the reference for the fast ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayessir.mcmc.replay import replay
from bayessir.mcmc.target import Target
from bayessir.priors import Prior
from kalman.engine.graph import column


def series_data(target: Target) -> dict[str, np.ndarray]:
    data = {"fixed": target.parameters.typical, "inputs": target.batch.u[0]}
    for k, stream in enumerate(target.model.streams):
        seen = np.flatnonzero(~np.isnan(target.batch.y[0, :, k]))
        values = target.batch.y[0, seen, k]
        data[stream.own("days")] = seen
        data[stream.own("values")] = values if stream.likelihood == "normal" else np.rint(values).astype(int)
    return data


def _observe(target: Target, data: Mapping[str, Any], arguments: list[Any]) -> None:
    """The likelihood, from each stream's two arguments at every time."""
    for k, stream in enumerate(target.model.streams):
        location, second = (argument[data[stream.own("days")]] for argument in arguments[2 * k : 2 * k + 2])
        observed = data[stream.own("values")]
        if stream.likelihood == "normal":
            pm.Normal(stream.name, location, second, observed=observed)
        elif stream.likelihood == "poisson":
            pm.Poisson(stream.name, location, observed=observed)
        elif stream.likelihood == "negbin":
            pm.NegativeBinomial(stream.name, mu=location, alpha=second, observed=observed)
        else:
            pm.Binomial(stream.name, n=second.astype("int64"), p=location, observed=observed)


def _prior_variable(name: str, prior: Prior) -> Any:
    family = getattr(pm, prior.family)
    if (prior.lower, prior.upper) == prior.support:
        return family(name, **prior.arguments)
    if prior.family == "Uniform":
        return pm.Uniform(name, prior.lower, prior.upper)
    bounds = {"lower": prior.lower, "upper": None if np.isinf(prior.upper) else prior.upper}
    return pm.Truncated(name, family.dist(**prior.arguments), **bounds)


def plain(target: Target, values: Mapping[str, np.ndarray]) -> pm.Model:
    """Priors, standard normal process noise, a `scan` through the transition, and the likelihood."""
    t, times = target.space.trace, target.batch.y.shape[1]
    with pm.Model(coords={"state": target.model.state_names}) as model:
        data = {name: pm.Data(name, value) for name, value in values.items()}
        free = {name: _prior_variable(name, prior) for name, prior in target.model.priors.items()}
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

        pm.Deterministic("states", pt.stack(over_time(t.derived.values()), axis=1))
        _observe(target, data, over_time(value for family in t.families for value in family.arguments()))
    return model
