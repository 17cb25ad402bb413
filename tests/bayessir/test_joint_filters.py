"""`ukf` and `enkf` as methods."""

import numpy as np
import pytest

import bayessir
from bayessir.fitting.interface import problem_of
from bayessir.methods.shared.in_state import in_state
from bayessir.methods.shared.parameter_space import ParameterSpace
from kalman import outputs
from kalman.errors import InputError
from tests.support import inflow

FILTERS = ["ukf", "enkf"]


@pytest.mark.parametrize("method", FILTERS)
def test_a_linear_model_gives_the_posterior_of_a_dense_solve(method):
    model, y, mean, cov = inflow()
    fit = bayessir.fit(model, y, method, forecast=2, **({"members": 5000} if method == "enkf" else {}))
    found, sd = fit["estimate"], np.sqrt(np.diag(cov))
    tolerance = 0.01 if method == "ukf" else 0.1
    assert fit.attrs["status"] == "ok"
    np.testing.assert_allclose((found["parameter_mean"] - mean) / sd, 0, atol=tolerance)
    np.testing.assert_allclose(found["parameter_cov"], cov, rtol=tolerance, atol=tolerance * sd.prod())
    np.testing.assert_allclose(fit["posterior"]["I"].std(["chain", "draw"])[0], sd[1], rtol=0.1)
    assert fit["predictions"].sizes["seen_time"] == 2


def test_the_state_holds_each_kind_of_parameter_as_the_samplers_do():
    model = bayessir.sir(1000, beta="Uniform(0.1, 2)", observe="incidence", weekday=True)
    problem = problem_of(model, np.arange(10.0))
    space, parameters = problem.model.state_space, ParameterSpace(problem.model)
    assert set(parameters.sharpness) == {0, 1, 4} and parameters.real.any()
    larger, batch = in_state(space, parameters, problem.batch())
    points = np.random.default_rng(0).normal(size=(5, len(parameters.names)))
    x = np.ones((5, 10, len(space.states)))
    both = np.concatenate([x, np.repeat(points[:, None], 10, axis=1)], axis=2)
    for quantity in (outputs.expected, outputs.derived):
        np.testing.assert_allclose(
            quantity(larger, both, batch.theta, batch.u),
            quantity(space, x, parameters.theta(points), batch.u),
        )


@pytest.mark.parametrize("method", FILTERS)
def test_a_filter_that_loses_track_says_so(method):
    model, y, _, _ = inflow()
    with pytest.warns(bayessir.FitWarning, match="lost-track"):
        bayessir.fit(model, y + 30 * (-1) ** np.arange(len(y)), method)


@pytest.mark.parametrize("method", FILTERS)
def test_with_every_parameter_fixed_it_is_a_smoother(method):
    model, y, _, _ = inflow()
    model = model.with_parameters(arrivals=5, first=50)
    found, exact = (bayessir.fit(model, y, name)["estimate"]["state_mean"] for name in (method, "eks"))
    np.testing.assert_allclose(found, exact, atol=1e-8 if method == "ukf" else 0.5)


@pytest.mark.parametrize(
    ("method", "options"), [("ukf", {"alpha": 0}), ("enkf", {"members": 2}), ("enkf", {"inflation": 0.5})]
)
def test_bad_options_are_named(method, options):
    with pytest.raises(InputError, match=next(iter(options))):
        bayessir.fit(*inflow()[:2], method, **options)


def test_a_member_whose_outbreak_burns_out_does_not_wreck_the_ensemble():
    model = bayessir.sir(1000, beta="LogNormal(0, 2)", gamma=0.3, i0=5)
    data = bayessir.simulate(model.with_parameters(beta=0.6), 30)
    fit = bayessir.fit(model, data, "enkf")
    assert fit.attrs["status"] == "ok"
    assert 1e-3 <= fit["posterior"]["S"].min() <= fit["posterior"]["S"].max() <= 1000.001
