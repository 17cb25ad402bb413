"""The models of the papers that the built-in studies follow. Each takes one step a day, as its paper does.

In each, a keyword fixes a parameter to a number or gives it a prior. docs/sources.md has the equations.
Rates are named functions and not lambdas, so that the models can be pickled.
"""

import math
import numbers
from collections.abc import Sequence
from functools import partial
from typing import Any

import casadi as ca

from bayessir.model import catalogue
from bayessir.model.definition import Model
from bayessir.model.parts import Flow, Stream, Walk
from bayessir.model.priors import ParameterValue, Prior, log_normal
from kalman.errors import expect, unknown

__all__ = ["initialization", "multinomial", "rate_tracking", "sensors", "varying_beta"]

# Share of the infectious that a sensor shows, its lag in days, and the sd of its noise in people.
# The share of deaths is Liu's; the paper gives none of the other numbers.
_SENSORS = {"deaths": (1.4583e-5, 18, 10.0), "icu": (7e-5, 12, 30.0), "hospital": (3e-4, 8, 120.0)}


_STEPS = ("euler", "exact")
# Of the series for expm: good to 1e-6 for rates up to 2 a day.
_TERMS = 13


def _branch(rate: str, share: str, taken: bool, m: Any) -> Any:
    return m[rate] * (m[share] if taken else 1 - m[share])


def _pressure(m: Any) -> Any:
    kept = ca.exp(-m.rho)
    return kept * m.phi + (1 - kept) * (m.I + m.theta_A * m.A + m.theta_E * m.E)


def _euler_flows() -> list[Flow]:
    return [
        Flow(None, "E", "beta", pool="phi", noise="poisson"),
        Flow("E", "I", partial(_branch, "sigma", "F0", True), noise="poisson"),
        Flow("E", "A", partial(_branch, "sigma", "F0", False), noise="poisson"),
        Flow("A", "I", partial(_branch, "gamma_A", "F1", True), noise="poisson"),
        Flow("A", None, partial(_branch, "gamma_A", "F1", False), noise="poisson"),
        Flow("I", None, "gamma_I", noise="poisson"),
    ]


def _after_a_day(m: Any, start: str) -> dict[str, Any]:
    """A column of expm(A): where one person is after a day, or those whom a unit of pressure infects.

    Ic is the chance of having become a case, and `out` that of having recovered without.
    """
    term = {name: ca.SX(name == start) for name in ("phi", "E", "A", "I", "Ic", "out")}
    total = dict(term)
    for k in range(1, _TERMS):
        from_e, from_a = m.sigma * term["E"], m.gamma_A * term["A"]
        cases = m.F0 * from_e + m.F1 * from_a
        slope = {
            "phi": 0,
            "E": m.beta * term["phi"] - from_e,
            "A": (1 - m.F0) * from_e - from_a,
            "I": cases - m.gamma_I * term["I"],
            "Ic": cases,
            "out": (1 - m.F1) * from_a,
        }
        term = {name: value / k for name, value in slope.items()}
        total = {name: total[name] + term[name] for name in total}
    return total


def _fate(start: str, end: str, m: Any) -> Any:
    return _after_a_day(m, start)[end]


def _recovery(m: Any) -> Any:
    return 1 - ca.exp(-m.gamma_I)


def _brief_cases(m: Any) -> Any:
    """Those who become cases and recover within the day."""
    fates = {start: _after_a_day(m, start) for start in ("phi", "E", "A")}
    return sum(m[start] * (fate["Ic"] - fate["I"]) for start, fate in fates.items())


def _exact_flows() -> list[Flow]:
    """Each person's fate over a day of continuous time, with the pressure held as it was at dawn."""
    arrivals = {"E": "E", "A": "A", "Ic": "I", "out": None}
    moves = [("E", "Ic"), ("E", "A"), ("E", "out"), ("A", "Ic"), ("A", "out")]
    return [
        *(
            Flow(None, arrivals[end], partial(_fate, "phi", end), pool="phi", noise="poisson")
            for end in ("E", "A", "Ic")
        ),
        *(Flow(start, arrivals[end], partial(_fate, start, end), noise="binomial") for start, end in moves),
        Flow("I", None, _recovery, noise="binomial"),
        Flow("I", None, 1.0, pool=_brief_cases, noise="poisson"),
    ]


def initialization(*, step: str = "euler", **parameters: ParameterValue) -> Model:
    """Build the linear model of Runvik and others, whose hidden first state is to be estimated.

    Its states are the symptomatic I, the asymptomatic A, the exposed E, the infectious pressure phi, and the
    cumulative cases Ic, which are observed as "cases".

    Parameters
    ----------
    step
        "euler" is the paper's transition matrix, F = I + A. "exact" has F = expm(A), for people who move in
        continuous time.
    **parameters
        A number or a prior for any parameter. Rates are per day. `model_sd` is the square root of each
        element of the paper's Q0, and `sd_cases` that of its R. X_start is the state X on the first day.

    Returns
    -------
    Model
    """
    if step not in _STEPS:
        raise unknown("step", step, _STEPS)
    rates = {"beta": 0.2243, "sigma": 1 / 6.2, "gamma_A": 1 / 7, "gamma_I": 1 / 7, "F0": 0.75, "F1": 0.1}
    shedding = {"rho": 2.56, "theta_A": 1, "theta_E": 1}
    starts = {f"{name}_start": Prior("HalfNormal", sigma=10) for name in ("I", "A", "E", "phi")}
    return Model(
        {name: f"{name}_start" for name in "IAE"},
        _euler_flows() if step == "euler" else _exact_flows(),
        [Stream("cases", "Ic", likelihood="normal")],
        {
            **rates,
            **shedding,
            **starts,
            "Ic_start": 0,
            "model_sd": math.sqrt(0.1),
            "sd_cases": math.sqrt(0.1),
        },
        name="initialization" if step == "euler" else "initialization, exact step",
        auxiliaries={"phi": ("phi_start", _pressure)},
        tallies={"Ic": ("Ic_start", "I")},
        disturbances=dict.fromkeys(["I", "A", "E", "phi", "Ic"], "model_sd"),
        ranges={"F0": (0, 1), "F1": (0, 1)},
    ).with_parameters(**parameters)


def _printed_covariance(m: Any) -> list[list[Any]]:
    """Equations (4) to (9), whose variances of I and R leave out the inflow."""
    leave_s, leave_i = m.eta_S + m.d_S, m.eta_I + m.d_I
    s_i, i_r = -m.S * m.eta_S * (1 - leave_s), -m.I * m.eta_I * (1 - leave_i)
    return [
        [m.S * (leave_s * (1 - leave_s) + m.mu_S * (1 - m.mu_S)), s_i, 0],
        [s_i, m.I * leave_i * (1 - leave_i), i_r],
        [0, i_r, m.R * m.d_R * (1 - m.d_R)],
    ]


def _everyone(m: Any) -> Any:
    return m.S + m.I + m.R


def multinomial(*, printed: bool = False, **parameters: ParameterValue) -> Model:
    """Build Sebastian and Victor's SIR chain of whole people, with births and deaths.

    It is observed as "prevalence" and "population", each with normal noise.

    Parameters
    ----------
    printed
        Whether the filters use the process covariance Q that the paper prints, in place of the one that
        follows from the flows.
    **parameters
        A number or a prior for any parameter. `mu_S` (birth), `eta_S` (infection), `eta_I` (recovery) and
        `d_S`, `d_I` and `d_R` (death) are chances a day. X_start is the people in X on the first day.

    Returns
    -------
    Model
    """
    routes = [
        ("S", "I", "eta_S"),
        ("S", None, "d_S"),
        ("I", "R", "eta_I"),
        ("I", None, "d_I"),
        ("R", None, "d_R"),
    ]
    chances = {"mu_S": 1e-4, "eta_S": 2.3e-5, "d_S": 0.00623, "eta_I": 1e-4, "d_I": 0.036, "d_R": 0.00623}
    starts = {
        "S_start": Prior("Normal", mu=50, sigma=3),
        "I_start": Prior("Normal", mu=10, sigma=2),
        "R_start": 1,
    }
    return Model(
        {name: f"{name}_start" for name in "SIR"},
        [
            Flow(None, "S", "mu_S", pool="S", noise="binomial"),
            *(Flow(*route, noise="binomial") for route in routes),
        ],
        [
            Stream("prevalence", "I", likelihood="normal"),
            Stream("population", _everyone, likelihood="normal"),
        ],
        {**chances, **starts, "sd_prevalence": 2, "sd_population": 2},
        name="multinomial",
        ranges=dict.fromkeys(chances, (0, 1)),
        process_covariance=_printed_covariance if printed else None,
    ).with_parameters(**parameters)


def _uninfected(m: Any) -> Any:
    return m.N - m.i0


def _infectious_share(m: Any) -> Any:
    return m.I / m.N


def varying_beta(*, log: bool = False, **parameters: ParameterValue) -> Model:
    """Build an SIR model of 1,000 people whose transmission rate beta is a random walk.

    Only "recovered" is observed, almost exactly.

    Parameters
    ----------
    log
        Whether beta walks on the log scale.
    **parameters
        A number or a prior for any parameter. `beta` and `gamma` are per day, `drift` is the sd of the walk's
        daily step, and `model_sd` is that of each compartment's daily noise, in people.

    Returns
    -------
    Model
    """
    values = {"N": 1000, "beta": log_normal(0.2, 0.7), "gamma": 0.04, "i0": log_normal(3, 0.7)}
    return Model(
        {"S": _uninfected, "I": "i0", "R": 0.0},
        [Flow("S", "I", "beta", contact=_infectious_share), Flow("I", "R", "gamma")],
        [Stream("recovered", "R", likelihood="normal")],
        {**values, "drift": 0.1 if log else 0.2, "model_sd": 0.1, "sd_recovered": 0.001},
        name="varying-beta",
        integrator="euler",
        walks=[Walk("beta", "drift", log)],
        disturbances=dict.fromkeys("SIR", "model_sd"),
    ).with_parameters(**parameters)


def rate_tracking(**parameters: ParameterValue) -> Model:
    """Build Putra's model, in which nearly all are susceptible and both rates drift over time.

    Its flows are Poisson, and it is observed as "prevalence" (the active cases) and "recovered".

    Parameters
    ----------
    **parameters
        A number or a prior for any parameter. `beta` and `gamma` are the first day's rates, per day. They
        walk on the log scale, with the daily sds `drift_beta` and `drift_gamma`.

    Returns
    -------
    Model
    """
    rates = {
        "beta": log_normal(0.12, 0.15),
        "gamma": log_normal(0.07, 0.15),
        "drift_beta": 0.02,
        "drift_gamma": 0.02,
    }
    return Model(
        {"I": "i0", "R": 0.0},
        [Flow(None, "I", "beta", pool="I", noise="poisson"), Flow("I", "R", "gamma", noise="poisson")],
        [Stream("prevalence", "I", likelihood="normal"), Stream("recovered", "R", likelihood="normal")],
        {**rates, "i0": log_normal(200, 0.3), "sd_prevalence": 10, "sd_recovered": 10},
        name="rate-tracking",
        walks=[Walk("beta", "drift_beta"), Walk("gamma", "drift_gamma")],
    ).with_parameters(**parameters)


def sensors(
    population: float = 1e7, *, observe: str | Sequence[str] = "prevalence", **parameters: ParameterValue
) -> Model:
    """Build Liu's SIR model, with the noise of that paper's Table I and the sensors (4) to (8).

    Parameters
    ----------
    population
        The number of people.
    observe
        One or more of "prevalence", "antibody", "deaths", "icu" and "hospital". The last three are a known
        fraction of the people who were infectious some days earlier.
    **parameters
        A number or a prior for any parameter, as for `bayessir.sir`. Rates are per day.

    Returns
    -------
    Model
    """
    expect("population", population, numbers.Real, "a number")
    streams = []
    values: dict[str, Any] = {}
    for kind in [observe] if isinstance(observe, str) else observe:
        if kind in _SENSORS:
            values[f"fraction_{kind}"], lag, values[f"sd_{kind}"] = _SENSORS[kind]
            streams.append(Stream(kind, "I", likelihood="normal", partial=True, lag=lag))
        elif kind in ("prevalence", "antibody"):
            values[f"sd_{kind}"] = 0.027524 * population
            streams.append(catalogue.stream_of(kind, "normal"))
        else:
            raise unknown("sensor", kind, ["prevalence", "antibody", *_SENSORS])
    model = catalogue.sir(
        population, observe=streams, noise="normal", noise_beta=0.02, noise_gamma=0.006, **values
    )
    priors = {
        "beta": log_normal(0.3, 0.7),
        "gamma": log_normal(0.05, 1),
        "i0": log_normal(0.01 * population, 1),
    }
    return model.with_parameters(**priors | parameters)
