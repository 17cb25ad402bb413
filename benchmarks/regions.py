"""Coupled SEIR regions with a stream of counts each: three states a region."""

from typing import Any

import numpy as np

import bayessir
from bayessir import Flow, Model, Stream

PEOPLE = 1e5
TRUE = {"beta": 0.45, "sigma": 0.3, "gamma": 0.2, "i0": 20.0, "noise": 0.1}


def contacts(count: int) -> np.ndarray:
    """Every region meets every other. Nine contacts in ten are at home."""
    away = np.random.default_rng(0).random((count, count))
    return 0.9 * np.eye(count) + 0.1 * away / away.sum(axis=1, keepdims=True)


def coupled(count: int) -> Model:
    """Rates are shared, and each region has its own dispersion and its own noise in both flows."""
    compartments: dict[str, Any] = {}
    flows = []
    for g, row in enumerate(contacts(count).tolist()):
        S, E, I = (f"{name}{g}" for name in "SEI")  # noqa: E741
        compartments |= {S: PEOPLE, E: lambda m, g=g: m.i0 / (1 + g), I: lambda m, g=g: m.i0 / (1 + g)}

        def met(m: Any, row: list[float] = row) -> Any:
            return sum(share / PEOPLE * m[f"I{h}"] for h, share in enumerate(row))

        flows += [
            Flow(S, E, "beta", contact=met, noise="lognormal", sd="noise"),
            Flow(E, I, "sigma"),
            Flow(I, None, "gamma", noise="lognormal", sd="noise"),
        ]
    priors = {
        name: bayessir.Prior("LogNormal", mu=np.log(1.2 * value), sigma=0.4) for name, value in TRUE.items()
    }
    return Model(compartments, flows, [Stream(f"ill{g}", f"I{g}") for g in range(count)], priors)


def outbreak(model: Model, days: int = 80) -> Any:
    dispersions = {stream.own("dispersion"): 0.03 for stream in model.streams}
    return bayessir.simulate(model.with_parameters(**TRUE, **dispersions), days - 1)
