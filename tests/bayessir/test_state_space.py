"""`bayessir.StateSpace` through PyMC's whole workflow, on simulated series."""

import warnings

import arviz_stats
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayessir
import kalman
from bayessir.data import daily

pytestmark = pytest.mark.filterwarnings("error::bayessir.FitWarning")
KNOWN = {"gamma": 0.2, "i0": 50, "dispersion": 0.02, "noise_beta": 0.05, "noise_gamma": 0.05}
MODEL = bayessir.sir(50_000, **KNOWN)
BETAS, REGIONS = np.array([0.33, 0.4, 0.37, 0.45, 0.3]), list("abcde")
TRUTHS = [bayessir.simulate(MODEL.with_parameters(beta=b), 39, seed=k) for k, b in enumerate(BETAS)]
COUNTS = np.concatenate([truth["observed"].values for truth in TRUTHS])
COUNTS[1, 5:9] = np.nan
QUIET = {"progressbar": False, "random_seed": 1}
TREND = kalman.StateSpaceModel(
    ["level", "slope"],
    lambda x, p, v, u: [x.level + x.slope + p.a * v[0], x.slope + p.b * v[1]],
    lambda x, p, u: [kalman.Normal(x.level + u.offset, p.sd)],
    ["a", "b", "sd"],
    noises=2,
    inputs=["offset"],
)
SERIES = np.random.default_rng(0).normal(0.3, 1, 40).cumsum()
SERIES[7] = np.nan


def pooled(observed=lambda: COUNTS, name=""):
    with pm.Model(name, coords={"region": REGIONS}) as model:
        mu, tau = pm.Normal("mu", -1, 0.5), pm.HalfNormal("tau", 0.3)
        beta = pm.LogNormal("beta", mu, tau, dims="region")
        bayessir.StateSpace(
            "ill", MODEL, {"beta": beta}, observed=observed(), dims=("region", "day", "stream")
        )
    return model


def filtered(betas=BETAS, counts=COUNTS):
    inputs = daily(MODEL, counts.shape[1] - 1).inputs(MODEL)[0]
    return kalman.filter(MODEL.state_space, counts, {**MODEL.parameters, "beta": betas}, inputs=inputs)


def medians(trace, name="beta"):
    return trace.posterior[name].median(("chain", "draw")).values


@pytest.fixture(scope="module")
def sampled():
    model = pooled()
    return model, pm.sample(300, tune=300, chains=2, cores=2, nuts_sampler="nutpie", model=model, **QUIET)


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_the_log_density_is_the_filters_and_its_gradient_passes_differences(mode):
    beta = pt.dvector()
    each = pm.logp(bayessir.StateSpace.dist(MODEL, {"beta": beta}, shape=COUNTS.shape), COUNTS)
    evaluate = pytensor.function([beta], [each, pytensor.grad(each.sum(), beta)], mode=mode)
    density, gradient = evaluate(BETAS)
    assert_allclose(density, filtered().log_likelihood, rtol=1e-12)
    differences = (filtered(BETAS + 1e-6).log_likelihood - filtered(BETAS - 1e-6).log_likelihood) / 2e-6
    assert_allclose(gradient, differences, rtol=1e-5)
    density, gradient = evaluate([-0.1, 1e9, np.nan, np.inf, 0.3])
    assert (density[:4] == -np.inf).all() and np.isfinite([density[4], *gradient]).all()


def test_a_linear_model_agrees_with_statsmodels_and_has_every_gradient():
    values = pt.dvector()
    given = {
        "mean": values[3:5],
        "cov": pt.diag(values[5:7]),
        "inputs": {"offset": values[7] * np.arange(40)},
    }
    series = bayessir.StateSpace.dist(
        TREND, {"a": values[0], "b": values[1], "sd": values[2]}, shape=40, **given
    )
    density = pm.logp(series, SERIES)
    evaluate = pytensor.function([values], [density, pytensor.grad(density, values)], mode="FAST_COMPILE")

    def theirs(at):
        model = UnobservedComponents(SERIES - at[7] * np.arange(40), "lltrend", loglikelihood_burn=0)
        model.ssm.initialize_known(at[3:5], np.diag(at[5:7]))
        return model.loglike(at[[2, 0, 1]] ** 2)

    at = np.array([0.8, 0.1, 0.5, 0.2, 0.1, 2.0, 0.3, 0.05])
    assert evaluate(at)[0] == pytest.approx(theirs(at), rel=1e-9)
    differences = [(theirs(at + step) - theirs(at - step)) / 2e-5 for step in 1e-5 * np.eye(8)]
    assert_allclose(evaluate(at)[1], differences, rtol=1e-4, atol=1e-6)
    assert evaluate(at * [1, 1, 1, 1, 1, -1, 1, 1])[0] == -np.inf


def test_nutpie_finds_each_regions_beta(sampled):
    assert_allclose(medians(sampled[1]), BETAS, atol=0.025)
    assert list(sampled[1].posterior["region"].values) == REGIONS


def test_pymcs_own_nuts_agrees_on_several_cores(sampled):
    options = {"chains": 2, "cores": 2, "nuts_sampler": "pymc", "mp_ctx": "spawn"}
    trace = pm.sample(150, tune=200, model=pooled(), compute_convergence_checks=False, **options, **QUIET)
    assert_allclose(medians(trace), medians(sampled[1]), atol=0.004)


def test_draws_are_the_simulators(sampled):
    draws = pm.draw(bayessir.StateSpace.dist(MODEL, {"beta": 0.4}, shape=(400, 40, 1)), random_seed=0)
    simulated = bayessir.simulate(MODEL.with_parameters(beta=0.4), 39, 400)["observed"].values
    for summary, tolerance in ((np.mean, 0.05), (np.std, 0.2)):
        assert_allclose(summary(draws, axis=0)[::8], summary(simulated, axis=0)[::8], rtol=tolerance)
    model, trace = sampled
    prior = pm.sample_prior_predictive(20, model=model, random_seed=0).prior_predictive["ill"]
    assert prior.dims[2:] == ("region", "day", "stream") and np.isfinite(prior).all()
    again = pm.sample_posterior_predictive(trace, model, **QUIET).posterior_predictive["ill"]
    assert_allclose(again.median(("chain", "draw"))[:, 30], COUNTS[:, 30], rtol=0.5)


def test_loo_is_by_series(sampled):
    model, trace = sampled
    trace = pm.compute_log_likelihood(trace.copy(), model=model, progressbar=False)
    own = trace.log_likelihood["ill"]
    assert own.dims == ("chain", "draw", "region")
    assert_allclose(own[0, 0], filtered(trace.posterior["beta"].values[0, 0]).log_likelihood)
    with warnings.catch_warnings(action="ignore"):  # a region's own beta makes its Pareto k high
        assert arviz_stats.loo(trace, pointwise=True).elpd_i.shape == (5,)


def test_do_and_set_data_change_the_density():
    model = pooled(lambda: pm.Data("counts", np.nan_to_num(COUNTS, nan=np.inf)))
    done = pm.do(model, {"beta": BETAS})
    evaluate = done.compile_logp([done["ill"]], sum=False)
    assert_allclose(evaluate(done.initial_point())[0], filtered().log_likelihood)
    pm.set_data({"counts": COUNTS[::-1, 10:]}, model=done)
    assert_allclose(evaluate(done.initial_point())[0], filtered(counts=COUNTS[::-1, 10:]).log_likelihood)


# PyMC 6.5 announces a new return type, which older versions cannot be asked for.
@pytest.mark.filterwarnings("ignore:.*find_MAP:FutureWarning")
def test_the_mode_and_smc(sampled):
    assert_allclose(pm.find_MAP(model=pooled(), progressbar=False)["beta"], medians(sampled[1]), atol=0.003)
    with pm.Model() as one:
        bayessir.StateSpace("ill", MODEL, observed=COUNTS[0, :, 0])
    smc = pm.sample_smc(300, chains=1, cores=1, model=one, compute_convergence_checks=False, **QUIET)
    assert medians(smc) == pytest.approx(medians(sampled[1])[0], abs=0.005)


def test_pathfinder(sampled):
    # Only the extra "benchmarks" has it, since it holds PyMC back from its newest version.
    extras = pytest.importorskip("pymc_extras")
    with pm.Model() as one:
        bayessir.StateSpace("ill", MODEL, observed=COUNTS[0, :, 0])
    with warnings.catch_warnings(action="ignore"):
        path = extras.fit_pathfinder(model=one, num_paths=1, jitter=0.3, **QUIET)
    assert medians(path) == pytest.approx(medians(sampled[1])[0], abs=0.005)


def test_what_cannot_work_names_what_does():
    beta = pt.dscalar()
    density = pm.logp(bayessir.StateSpace.dist(MODEL, {"beta": beta}, shape=40), COUNTS[0, :, 0])
    with pytest.raises(Exception, match="no second derivatives"):
        pytensor.grad(pytensor.grad(density, beta), beta)
    pytest.importorskip("jax")
    with pytest.raises(NotImplementedError, match="PyMC's own NUTS"):
        pytensor.function([beta], density, mode="JAX")


def test_nested_models_have_their_prefix_once():
    with pm.Model() as outer:
        with pm.Model("north"):
            bayessir.StateSpace("ill", MODEL, observed=COUNTS[0])
        with pm.Model("south"):
            bayessir.to_pymc(MODEL, COUNTS[1])
    assert {"north::ill", "north::beta", "south::beta", "south::prevalence"} <= set(outer.named_vars)
    assert len(outer.named_vars_to_dims["south::states"]) == 2


def test_states_hold_the_truth_and_run_on(sampled):
    states = bayessir.draw_states(sampled[1], sampled[0], forecast=7)
    assert states["I"].dims == ("chain", "draw", "region", "time") and states.sizes["time"] == 47
    lower, upper = states["I"].quantile([0.025, 0.975], ("chain", "draw")).values[..., 1:40]
    true = np.concatenate([truth["states"].sel(state="I").values[:, 1:] for truth in TRUTHS])
    assert np.mean((lower < true) & (true < upper)) > 0.85 and np.median(upper / lower) < 1.3
    assert np.isfinite(states["prevalence"]).all()


def fixed_trace(**draws):
    return pd.DataFrame(draws).rename_axis("draw").to_xarray().expand_dims(chain=[0])


def test_states_from_a_random_start_are_the_smoothers():
    start = {"mean": [0, 0], "cov": np.eye(2)}
    with pm.Model() as model:
        values = {"a": pm.HalfNormal("a"), "b": 0.1, "sd": 0.5}
        bayessir.StateSpace("y", TREND, values, observed=SERIES, inputs={"offset": 0}, **start)
    level = bayessir.draw_states(fixed_trace(a=np.full(2000, 0.8)), model)["level"][0]
    smoothed = kalman.smooth(TREND, SERIES, [0.8, 0.1, 0.5], inputs=np.zeros((40, 1)), **start)
    assert_allclose(level.mean("draw"), smoothed.mean[:, 0], atol=0.06)
    assert_allclose(level.var("draw"), smoothed.cov[:, 0, 0], rtol=0.15)


def test_a_poor_filter_is_warned_of():
    folded = kalman.StateSpaceModel(
        ["x"],
        lambda x, p, v, u: [p.a * v[0]],
        lambda x, p, u: [kalman.Normal(x.x**2, 0.3)],
        ["a"],
        1,
        initial=lambda p: [0],
    )
    reports = np.append(0, np.random.default_rng(0).normal(size=30) ** 2)
    with pm.Model() as model:
        bayessir.StateSpace("y", folded, {"a": pm.HalfNormal("a")}, observed=reports)
    with pytest.warns(bayessir.FitWarning, match="poor stand-in"):
        bayessir.draw_states(fixed_trace(a=np.linspace(0.6, 1.4, 64)), model)


@pytest.mark.parametrize("weekly", [False, True])
def test_data_as_fit_takes_them_give_the_likelihood_of_fit(weekly):
    from bayessir.fitting import problem_of
    from kalman.gaussian.likelihood import log_likelihood

    known = {"beta": 0.3, "i0": 900, "fraction": 0.3, "dispersion": 0.02, "noise_beta": 0.05}
    model = bayessir.sir(1e6, observe="incidence", disease="covid", outliers=False, **known)
    cases = pd.Series(np.rint(50 * 1.07 ** np.arange(42)), pd.date_range("2024-01-01", periods=42))
    data = cases.resample("W").sum() if weekly else cases.to_numpy()
    with pm.Model() as built:
        bayessir.StateSpace("cases", model, {"fraction": pm.Uniform("fraction")}, observed=data)
    problem = problem_of(model.with_parameters(fraction=0.5), data)
    ours = built.compile_logp([built["cases"]])(built.initial_point())
    assert ours == pytest.approx(log_likelihood(problem.model.state_space, problem.batch())[0])
    ahead = bayessir.draw_states(fixed_trace(fraction=np.linspace(0.29, 0.31, 50)), built, 7)["incidence"]
    assert 0.5 < float(ahead[..., -1].median()) / (1300 * (6 if weekly else 1)) < 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"parameters": {"betta": 1}, "observed": COUNTS}, "betta"),
        ({"observed": -COUNTS}, "missing"),
        ({}, "shape"),
        ({"parameters": {"beta": BETAS}, "observed": COUNTS[0]}, "more axes"),
        ({"observed": COUNTS, "inputs": {"rain": 1}}, "rain"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pm.Model(), pytest.raises(kalman.InputError, match=cause):
        bayessir.StateSpace("ill", MODEL, **arguments)


@pytest.mark.parametrize("build", ["guided", "marginal"])
def test_do_works_on_the_fast_builds(build):
    free = MODEL.with_parameters(gamma="LogNormal(-1.6, 0.3)")
    done = pm.do(bayessir.to_pymc(free, COUNTS[0], build=build), {"gamma": 0.25})
    trace = pm.sample(300, tune=300, chains=2, nuts_sampler="nutpie", model=done, **QUIET)
    wanted = bayessir.fit(MODEL.with_parameters(gamma=0.25), COUNTS[0])["posterior"]["beta"]
    assert medians(trace) == pytest.approx(float(wanted.median()), abs=0.003)
