"""Liu, Hendeby and Gustafsson (2022): states and rates from daily, noisy prevalence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

import kalman
from bayessir import sources
from bayessir.data import apply_lags, daily
from bayessir.model import Model
from comparisons.design.study import Scope, Setting, Study
from kalman.bounds import Bound

POPULATION = 1e7
DAYS = 200
# Table I, in people.
TRUE: dict[str, Any] = {
    "beta": 0.2256,
    "gamma": 0.0237,
    "i0": 0.0109 * POPULATION,
    "noise_beta": 0.02,
    "noise_gamma": 0.006,
}
FILTER_NOISE: dict[str, Any] = {"noise_beta": 0.04, "noise_gamma": 0.012}
START: dict[str, Any] = {"initial_mean": [POPULATION, 0], "initial_cov": (0.02 * POPULATION) ** 2 * np.eye(2)}
GUESSES = {"beta": "Uniform(0.1, 0.9)", "gamma": "Uniform(0, 0.1)"}
GUESS_SD = {"beta": 0.23, "gamma": 0.029}
# Table II's columns, and the setting that has each.
ETAS: dict[Any, str] = {
    "ls": "published-ls",
    1e-5: "published-eta-1e-5",
    1e-6: "published",
    1e-7: "published-eta-1e-7",
    1e-8: "published-eta-1e-8",
}
PUBLISHED_OPTIONS = {
    "iterative-wls": START | {"guesses": GUESSES, "eta": 1e-6},
    "augmented": START | {"guesses": GUESSES, "sd": GUESS_SD},
}


def cramer_rao(model: Model, truth: xr.Dataset, cov: np.ndarray, sd: list[float]) -> Bound:
    """Recursion (19) along each true path, from this prior of the initial state and of the two rates."""
    space, streams = model.state_space, truth.sel(stream=model.stream_names)
    schedule = daily(model, truth.sizes["time"] - 1)
    return kalman.crlb(
        space,
        truth["states"].sel(state=list(space.states)).values,
        truth["parameters"].sel(parameter=list(space.parameters)).values,
        list(GUESS_SD),
        cov=cov,
        sd=sd,
        observations=apply_lags(model, streams["observed"].values, -1),
        inputs=schedule.inputs(model),
    )


def _bound(study: Study, truths: Mapping[str, xr.Dataset], seed: int) -> xr.Dataset:
    model = study.truth
    assert isinstance(model, Model)
    bound = cramer_rao(model, truths["truth"], START["initial_cov"], list(GUESS_SD.values()))
    variance = np.einsum("btii->bti", bound.cov)
    variables = {
        "sd": (("time", "name"), np.sqrt(variance.mean(axis=0))),
        "spread": (("end", "time", "name"), np.sqrt(np.quantile(variance, [0.025, 0.975], axis=0))),
        "identifiable": ("name", bound.identifiable.mean(axis=0)),
        "shrinks": bound.shrinks.mean(),
    }
    return xr.Dataset(variables, {"time": truths["truth"]["time"].values, "name": list(bound.names)})


def study() -> Study:
    matched = sources.sensors()
    published = matched.with_parameters(**FILTER_NOISE)
    settings = [
        Setting("published", published, list(PUBLISHED_OPTIONS), options=PUBLISHED_OPTIONS),
        *(
            Setting(
                name,
                published,
                ["iterative-wls"],
                options={"iterative-wls": PUBLISHED_OPTIONS["iterative-wls"] | {"eta": eta}},
            )
            for eta, name in ETAS.items()
            if name != "published"
        ),
        Setting("published-known-rates", published, ["ekf", "eks"], options={"ekf": START, "eks": START}),
        Setting(
            "matched",
            matched,
            [
                "iterative-wls",
                "augmented",
                "kalman-ml",
                "nuts",
                "nuts-marginal",
                "nuts-ode",
                "ekf",
                "eks",
                "wls",
            ],
        ),
    ]
    return Study(
        "prevalence",
        matched.with_parameters(**TRUE),
        settings,
        days=DAYS,
        replicates=200,
        description=(
            "The study of Liu, Hendeby and Gustafsson (2022): a stochastic SIR wave among ten million "
            "people, seen through a noisy daily count of the infectious. The published settings use the "
            "paper's tuning, with doubled process noise and wild starting guesses."
        ),
        scope=Scope(
            "Which SIR fit can be trusted on noisy prevalence?",
            "prevalence",
            focus=["beta", "gamma", "I", "initial_state"],
            shown=["published"],
            extras={"bound": _bound},
        ),
    )
