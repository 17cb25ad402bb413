import sys

import arviz_stats
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayessir
from bayessir import sources
from bayessir.fitting.interface import problem_of
from bayessir.methods.mcmc import sampler, whitened
from bayessir.methods.mcmc.methods import target_of
from bayessir.methods.screening.screen import screened
from bayessir.methods.shared.convergence import diagnose
from bayessir.methods.shared.laplace import NegativeLogPosterior
from bayessir.model.catalogue import stream_of
from tests.support import differences

SCHOOL = bayessir.example()
LIU = sources.sensors()
WAVE = bayessir.simulate(LIU.with_parameters(beta=0.3, gamma=0.08, i0=2e5), 40, seed=1)
COUNTS = bayessir.sir(
    5000,
    observe=[stream_of("incidence"), stream_of("prevalence", "binomial"), stream_of("recovered", "poisson")],
    transmission="varying",
    steps=1,
    beta="Gamma(4, 8)",
    gamma="Uniform(0.1, 0.3)",
    i0="LogNormal(4, 0.3)",
    removed0=30,
)
SIGNALS = bayessir.sir(
    1e5, observe=["proxy", "icu-beds"], transmission="varying", walk="heavy", steps=1, i0=2000, scale=0.01
)
PYTHON = {"mode": "FAST_COMPILE"}


@pytest.mark.parametrize(
    ("model", "build"),
    [(LIU, "guided"), (COUNTS, "guided"), (COUNTS, "reguided"), (SIGNALS, "reguided")],
    ids=["liu", "counts", "counts-reguided", "signals"],
)
def test_a_guided_build_has_the_plain_density_and_gradient(model, build):
    data = bayessir.simulate(model, 6, seed=2, tested=200).isel(replicate=0)
    data["observed"][3, 0] = np.nan
    data["observed"][5, 0] *= 20 if model is not LIU else 1
    problem = screened(problem_of(model, data))
    target = target_of(problem)
    values, names, shape = (
        whitened.guided_data(target),
        target.parameters.names,
        (7, problem.model.state_space.noises),
    )
    fast, plain = (
        bayessir.to_pymc(model, data, build=build),
        pm.model.transform.conditioning.remove_value_transforms(bayessir.to_pymc(model, data)),
    )
    fast_logp, fast_gradient, plain_logp = (
        fast.compile_logp(**PYTHON),
        fast.compile_dlogp(**PYTHON),
        plain.compile_logp(**PYTHON),
    )

    def unwhitened(point):
        theta = target.parameters.theta(whitened.points_of(target, values, point[None, : len(names)])[0])
        _, v = whitened.trajectories(target, build, values, theta, point[len(names) :].reshape(1, *shape))
        return np.concatenate([theta[0, target.parameters.columns], v.ravel()])

    def through_plain(point):
        natural = unwhitened(point)
        density = plain_logp(
            dict(zip(names, natural, strict=False)) | {"process_noise": natural[len(names) :].reshape(shape)}
        )
        return density + np.linalg.slogdet(differences(unwhitened, point, 1e-4))[1]

    def named(point):
        return {"whitened": point[: len(names)], "whitened_noise": point[len(names) :].reshape(shape)}

    points = np.random.default_rng(0).standard_normal((4, len(names) + np.prod(shape)))
    assert np.ptp([fast_logp(named(point)) - through_plain(point) for point in points]) < 1e-5
    for direction in points[1:]:
        slope = (
            through_plain(points[0] + 1e-3 * direction) - through_plain(points[0] - 1e-3 * direction)
        ) / 2e-3
        assert fast_gradient(named(points[0])) @ direction == pytest.approx(slope, abs=2e-3)


def test_the_marginal_build_is_the_filter_likelihood_times_the_priors():
    target = target_of(problem_of(LIU, WAVE))
    values, logp = (
        whitened.marginal_data(target),
        bayessir.to_pymc(LIU, WAVE, build="marginal").compile_logp(**PYTHON),
    )
    points = np.random.default_rng(0).standard_normal((3, 3))
    expected = NegativeLogPosterior(target.space, target.parameters, target.batch).value(
        values["centre"] + points @ values["root"].T, np.zeros(3, int)
    )
    assert np.ptp([logp({"whitened": point}) for point in points] + expected) < 1e-8


@pytest.mark.slow
def test_all_builds_and_kalman_ml_give_one_posterior():
    plain = bayessir.fit(LIU, WAVE, "nuts", build="plain", draws=1500)["posterior"]
    for method in ("nuts", "nuts-marginal", "kalman-ml"):
        other = bayessir.fit(LIU, WAVE, method)["posterior"]
        for name in ("beta", "gamma", "i0", "I"):
            mean, sd = (getattr(plain[name], moment)(("chain", "draw")) for moment in ("mean", "std"))
            assert_allclose((other[name].mean(("chain", "draw")) - mean) / sd, 0, atol=0.2)
            assert_allclose(other[name].std(("chain", "draw")), sd, rtol=0.12)


def test_the_boarding_school_gives_the_published_posterior():
    fit = bayessir.fit(*SCHOOL, "nuts-ode")
    summary = arviz_stats.summary(fit, var_names=["beta", "gamma", "R0"]).astype(float)
    published = np.array([[1.74, 0.05], [0.54, 0.04], [3.21, 0.27]])
    means = [float(fit["posterior"][name].mean()) for name in summary.index]
    assert (np.abs(means - published[:, 0]) < published[:, 1] / 4).all()
    assert_allclose(
        [float(fit["posterior"][name].std()) for name in summary.index], published[:, 1], rtol=0.25
    )
    assert fit.attrs["draws"] == "mcmc"
    assert {"lp", "tree_depth", "reached_max_treedepth", "diverging"} <= set(fit["sample_stats"])
    assert (summary["r_hat"] < 1.02).all()


def test_a_poor_run_is_flagged():
    with pytest.warns(bayessir.FitWarning, match="nuts-ode"):
        fit = bayessir.fit(*SCHOOL, "nuts-ode", draws=50, tune=50, target_accept=0.05)
    assert fit.attrs["status"] in ("high-r-hat", "low-ess", "divergences")


def test_ctrl_c_while_sampling_gives_no_half_a_fit(monkeypatch):
    def interrupted(self, **_):
        raise KeyboardInterrupt

    monkeypatch.setattr(sys.modules["nutpie.sample"]._BackgroundSampler, "wait", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bayessir.fit(*SCHOOL, "nuts-ode")


def test_a_lone_chain_is_judged_by_its_halves():
    draws, none = np.random.default_rng(0).standard_normal((1, 2001, 1)), np.zeros(1, bool)
    assert diagnose(draws, none)[0] == "ok"
    assert diagnose(draws + np.linspace(0, 3, 2001)[:, None], none)[0] == "high-r-hat"


def test_a_density_that_is_nowhere_finite_is_a_named_status(monkeypatch):
    def broken(target):
        data = whitened.guided_data(target)
        return data | {"constants": np.full_like(data["constants"], np.inf)}

    bayessir.fit(*SCHOOL, "nuts-ode")
    monkeypatch.setitem(sampler.BUILDS, "guided", (broken, sampler.BUILDS["guided"][1]))
    with pytest.warns(bayessir.FitWarning, match="no-finite-start"):
        bayessir.fit(*SCHOOL, "nuts-ode")


def test_the_plain_build_draws_gross_errors_too():
    known = {"beta": 0.2, "gamma": 0.2, "i0": 1e4, "fraction": 0.5, "delay": 1, "gross": 0.3, "noise": "none"}
    model = bayessir.sir(1e10, observe="incidence", likelihood="poisson", outliers=True, **known)
    with bayessir.to_pymc(model, [1000] * 20):
        draws = pm.draw(pm.modelcontext(None)["incidence"], 200, random_seed=0, **PYTHON)
    assert (draws > 2000).mean() == pytest.approx(0.3 / 4, abs=0.02)
