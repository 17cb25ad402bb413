"""R(t) from counts as they are reported, by the model that `bayessir fit --transmission varying` uses."""

import dataclasses
from typing import Any

import casadi as ca

import bayessir
from bayessir.model.catalogue import stream_of
from bayessir.priors import log_normal
from comparisons.design.study import Scope, Setting, Study

DAYS = 90


def _reproduction(m: Any) -> Any:
    """From 2 to 0.8 over about a week around day 30."""
    return 0.8 + 1.2 / (1 + ca.exp((m.day - 30) / 1.5))


def study() -> Study:
    stream = stream_of("incidence", weekday=True)
    told = bayessir.sir(1e7, observe=stream, transmission="varying", i0=log_normal(200, 1))
    infection = dataclasses.replace(told.flows[0], rate=lambda m: m.gamma * _reproduction(m))
    truth = dataclasses.replace(
        told,
        flows=[infection, told.flows[1]],
        walks=[],
        derived={"R_t": lambda m: _reproduction(m) * m.S / m.N},
        summaries={},
        parameters={
            k: value for k, value in told.parameters.items() if k not in ("beta", "drift", "reversion")
        },
    )
    return Study(
        "reported-counts",
        truth,
        [Setting("matched", told, ["kalman-ml", "nuts"])],
        days=DAYS,
        replicates=200,
        description=(
            "Transmission drops from R = 2 to 0.8 over about a week around day 30. Cases are reported in "
            "part, after a delay, with a weekday effect and negative-binomial noise, all drawn for each "
            "outbreak from the default priors. The drop is no random walk, so the bands are too narrow "
            "near it and too wide elsewhere; the coverage here is over all days. The counts cannot "
            "always tell a drop in transmission from a wave that ran out of susceptible people, few of whom "
            "were reported. The posterior then has two modes, and the sampler may fail its checks."
        ),
        scope=Scope("Do the bands for R(t) hold?", focus=["R_t"], slow_share=0.2),
    )
