"""Many small regions whose betas are alike, fitted apart, pooled and as one."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

import bayessir
from bayessir import Flow, Model, Stream
from bayessir.common import generator
from bayessir.data import daily
from bayessir.model import log_normal
from bayessir.simulation import simulate_on
from comparisons.design.study import Scenario, Scope, Setting, Study
from comparisons.scoring.ranks import with_ranks

REGIONS, DAYS = 8, 20
BETAS = [f"beta{k + 1}" for k in range(REGIONS)]
METHODS = ("apart", "pooled", "as-one")
# log beta is normal about mu with the sd tau. mu is normal, and tau half-normal.
_MU, _MU_SD, _TAU_SD = -1.1, 0.2, 0.08
_ONE_BETA = log_normal(np.exp(_MU), np.hypot(_MU_SD, _TAU_SD))
_KNOWN = {"N": 5000.0, "gamma": 0.2, "i0": 20.0, "noise_beta": 0.2, "dispersion": 0.1}


def _share_ill(region: int, m: Any) -> Any:
    return m[f"I{region}"] / m.N


def _regions(count: int) -> Model:
    """Regions that never meet, each with a beta of its own."""
    compartments: dict[str, Any] = {}
    flows, streams, values = [], [], {name: _KNOWN[name] for name in ("N", "gamma", "i0", "noise_beta")}
    for k in range(1, count + 1):
        compartments |= {f"S{k}": lambda m: m.N - m.i0, f"I{k}": "i0"}
        flows += [
            Flow(
                f"S{k}",
                f"I{k}",
                f"beta{k}",
                contact=functools.partial(_share_ill, k),
                noise="lognormal",
                sd="noise_beta",
            ),
            Flow(f"I{k}", None, "gamma"),
        ]
        streams.append(Stream(f"ill{k}", f"I{k}"))
    model = Model(
        compartments,
        flows,
        streams,
        values | dict.fromkeys(BETAS[:count], _ONE_BETA),
        name="regions",
        integrator="daily",
    )
    return model.with_parameters(dispersion=_KNOWN["dispersion"])


def _outbreaks(model: Model, replicates: Sequence[int], seed: int) -> xr.Dataset:
    parts = []
    for replicate in replicates:
        rng = generator(seed, replicate, "betas")
        betas = rng.lognormal(rng.normal(_MU, _MU_SD), abs(rng.normal(0, _TAU_SD)), REGIONS)
        own = model.with_parameters(**dict(zip(BETAS, betas, strict=True)))
        parts.append(simulate_on(own, daily(model, DAYS), [replicate], seed))
    return xr.concat(parts, "replicate", data_vars="minimal", coords="minimal", compat="override")


@functools.cache
def _compiled(method: str) -> Any:
    import pymc as pm

    from bayessir.methods import compile_model

    with pm.Model() as model:
        if method == "pooled":
            mu, tau = pm.Normal("mu", _MU, _MU_SD), pm.HalfNormal("tau", _TAU_SD)
            logs = mu + tau * pm.Normal("departure", shape=REGIONS)
        else:
            logs = pm.Normal("logs", *_ONE_BETA.arguments.values(), shape=REGIONS if method == "apart" else 1)
        beta = pm.Deterministic("beta", pm.math.exp(logs) * np.ones(REGIONS))
        counts = pm.Data("counts", np.ones((REGIONS, DAYS + 1)))
        bayessir.StateSpace("ill", _regions(1), {"beta1": beta}, observed=counts)
    return compile_model(model)


def _fit(method: str, model: Model, data: xr.Dataset) -> xr.DataTree:
    from bayessir.methods import run_chains

    compiled = _compiled(method).with_data(counts=data["observed"].values.T.copy())
    posterior, stats = run_chains(
        compiled, data.attrs["seed"], chains=2, draws=400, tune=250, target_accept=0.9
    )
    betas = posterior["beta"].values
    draws = {name: (("chain", "draw"), betas[..., k]) for k, name in enumerate(BETAS)}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(draws), "sample_stats": stats[["diverging"]]})


def study() -> Study:
    model = _regions(REGIONS)
    methods = {name: functools.partial(_fit, name) for name in METHODS}
    return Study(
        "pooling",
        {"regions": Scenario(model, daily(model, DAYS), functools.partial(_outbreaks, model))},
        [Setting("matched", model, methods)],
        replicates=200,
        description=(
            f"{REGIONS} regions of {_KNOWN['N']:,.0f} people each count their ill for {DAYS + 1} days, from "
            f"{_KNOWN['i0']:.0f} at the start. Their betas scatter about a common value, by a spread that is "
            "itself unknown. Each method is a PyMC model around bayessir.StateSpace, sampled by nutpie. "
            "apart gives each region a prior of its own, as-one gives all one beta, and pooled has the "
            "hierarchy from which the truth was drawn."
        ),
        scope=Scope(
            "Should small regions be fitted together?",
            "pooling",
            focus=BETAS,
            assess=with_ranks,
            method_shares={"apart": 0.5, "as-one": 0.5},
        ),
    )
