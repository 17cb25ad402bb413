"""A gradient of `bayessir.StateSpace` through PyMC, beside its peers, in processor time."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import pymc as pm

import bayessir
import kalman
from benchmarks.timing import show

SERIES, DAYS = 32, 70
GAMMA, NOISE, SD = 0.2, 0.03, 0.1
FIRST, FIRST_COV = np.array([0.999, np.log(1e-3)]), np.diag([1e-8, 0.1])


def _step(susceptible: Any, log_ill: Any, beta: Any, exp: Callable[[Any], Any]) -> list[Any]:
    return [susceptible - beta * susceptible * exp(log_ill), log_ill + beta * susceptible - GAMMA]


def _transition(x: Any, theta: Any, v: Any, u: Any) -> list[Any]:
    susceptible, log_ill = _step(x.S, x.log_I, theta.beta, ca.exp)
    return [susceptible + 1e-4 * v[0], log_ill + NOISE * v[1]]


SIR = kalman.StateSpaceModel(
    ["S", "log_I"], _transition, lambda x, *_: [kalman.Normal(x.log_I, SD)], ["beta"], 2
)
TREND = kalman.StateSpaceModel(
    ["level", "slope"],
    lambda x, theta, v, u: [x.level + x.slope + theta.a * v[0], x.slope + theta.b * v[1]],
    lambda x, theta, u: [kalman.Normal(x.level, SD)],
    ["a", "b"],
    2,
)


def _seconds(work: Callable[[], Any]) -> float:
    """The least mean of five rounds, each of a fifth of a second or more."""
    work()
    rounds = []
    for _ in range(5):
        began, calls = time.process_time(), 0
        while (spent := time.process_time() - began) < 0.2:
            work()
            calls += 1
        rounds.append(spent / calls)
    return min(rounds)


def _gradient(model: pm.Model, point: np.ndarray) -> Callable[[], Any]:
    function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
    function.set_extra_values({})
    return lambda: function(point)


def _outbreaks(count: int) -> tuple[np.ndarray, np.ndarray]:
    betas = np.linspace(0.3, 0.45, count)
    series = bayessir.StateSpace.dist(SIR, {"beta": betas}, shape=(count, DAYS, 1), mean=FIRST, cov=FIRST_COV)
    return betas, pm.draw(series, random_seed=0)


def _ours(betas: np.ndarray, y: np.ndarray) -> Callable[[], Any]:
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=len(betas))
        bayessir.StateSpace("y", SIR, {"beta": beta}, observed=y, mean=FIRST, cov=FIRST_COV)
    return _gradient(model, betas)


def _dynestyx(betas: np.ndarray, y: np.ndarray, source: str) -> Callable[[], Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    import dynestyx
    import jax.numpy as jnp
    from dynestyx.inference.configs.filter import EKFConfig
    from numpyro import distributions

    def log_likelihood(beta: Any, own: Any) -> Any:
        dynamics = dynestyx.DynamicalModel(
            initial_condition=distributions.MultivariateNormal(jnp.array(FIRST), jnp.array(FIRST_COV)),
            state_evolution=dynestyx.GaussianStateEvolution(
                lambda x, u, t_now, t_next: jnp.stack(_step(x[0], x[1], beta, jnp.exp)),
                jnp.diag(jnp.array([1e-4, NOISE]) ** 2),
            ),
            observation_model=dynestyx.GaussianObservation(lambda x, u, t: x[1:], jnp.array([[SD**2]])),
        )
        with dynestyx.Filter(filter_config=EKFConfig(filter_source=source, crn_seed=jax.random.key(0))):
            return dynestyx.condition(
                "f", dynamics, obs_times=jnp.arange(float(DAYS)), obs_values=own
            ).marginal_loglik

    both = jax.jit(jax.value_and_grad(lambda values: jax.vmap(log_likelihood)(values, jnp.array(y)).sum()))
    return lambda: jax.block_until_ready(both(betas))


def _linear(y: np.ndarray, point: np.ndarray) -> list[Callable[[], Any]]:
    """Ours and pymc-extras' on one series, which is all that theirs takes."""
    from pymc_extras.statespace import structural

    with pm.Model() as ours:
        sds = pm.Flat("sds", shape=2)
        bayessir.StateSpace("y", TREND, {"a": sds[0], "b": sds[1]}, observed=y, mean=[0, 0], cov=np.eye(2))
    trend = (structural.LevelTrend(order=2, name="trend") + structural.MeasurementError("noise")).build(
        verbose=False
    )
    with pm.Model(coords=trend.coords) as theirs:
        pm.Flat("sigma_trend", shape=2)
        for name, value in {
            "initial_trend": np.zeros(2),
            "P0": np.eye(2),
            "sigma_noise": np.array(SD),
        }.items():
            pm.Data(name, value)
        trend.build_statespace_graph(y)
    return [_gradient(model, point) for model in (ours, theirs)]


def _compare(name: str, ours: Callable[[], Any], theirs: Callable[[], Any]) -> None:
    own, other = _seconds(ours), _seconds(theirs)
    gap = abs(float(ours()[0]) / float(theirs()[0]) - 1)
    show(
        name,
        f"{1e3 * other:.2f} ms against our {1e3 * own:.3f}: {other / own:.0f}×; likelihoods within {gap:.0e}",
    )


def main() -> None:
    warnings.simplefilter("ignore")
    betas, y = _outbreaks(SERIES)
    ours = _ours(betas, y)
    for source in ("cuthbert", "cd_dynamax"):
        _compare(f"dynestyx's EKF from {source}, {SERIES} series", ours, _dynestyx(betas, y, source))
    _compare("pymc-extras' statespace, one linear series", *_linear(y[0] - FIRST[1], np.array([0.05, 0.01])))
    show(
        f"{10 * SERIES} series",
        f"{_seconds(_ours(*_outbreaks(10 * SERIES))) / _seconds(ours):.1f}× the time of {SERIES}",
    )
