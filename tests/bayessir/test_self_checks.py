import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayessir
from bayessir import sources
from bayessir.fitting.interface import problem_of
from bayessir.methods import auto
from bayessir.methods.particles import filter_check
from bayessir.methods.protocol import QUANTILES, Estimate
from bayessir.methods.registry import Method
from bayessir.model.priors import log_normal
from kalman.gaussian import likelihood
from kalman.posterior import tempering

TOLD = sources.sensors()
WAVE = bayessir.simulate(TOLD.with_parameters(beta=0.2256, gamma=0.0237, i0=109_000), 100, seed=3)
EARLY = WAVE.isel(time=slice(21))


def on_a_grid(model, data, points=161):
    """Each free parameter's values, and the log of likelihood × prior mass in each cell."""
    problem = problem_of(model, data)
    scores = np.linspace(-5, 5, points)
    axes = [prior.quantile(special.ndtr(scores)) for prior in model.priors.values()]
    theta = np.tile(problem.batch().theta, (points**2, 1))
    theta[:, model.state_space.index(list(model.priors))] = np.stack(
        np.meshgrid(*axes, indexing="ij"), -1
    ).reshape(-1, 2)
    mass = stats.norm.logpdf(scores) + np.log(scores[1] - scores[0])
    values = likelihood.log_likelihood(model.state_space, problem.batch().at(theta)).reshape(points, points)
    return axes, np.nan_to_num(values, nan=-np.inf) + mass + mass[:, None]


@pytest.mark.parametrize(
    ("method", "data"), [("kalman-smc", EARLY), ("kalman-smc", WAVE), ("kalman-ml", WAVE)]
)
def test_the_evidence_and_the_quantiles_are_those_of_quadrature(method, data):
    model = TOLD.with_parameters(i0=109_000, beta=log_normal(0.3, 0.3), gamma=log_normal(0.03, 0.5))
    axes, cells = on_a_grid(model, data, 401)
    estimate = bayessir.fit(model, data, method)["estimate"]
    assert float(estimate["log_evidence"]) == pytest.approx(special.logsumexp(cells), abs=0.1)
    for k, (name, values) in enumerate(zip(model.priors, axes, strict=True)):
        mass = special.softmax(cells).sum(axis=1 - k)
        sd = np.sqrt(mass @ (values - mass @ values) ** 2)
        expected = np.interp(QUANTILES[2:-2], np.cumsum(mass) - mass / 2, values)
        assert_allclose(estimate["parameter_quantiles"].sel(parameter=name)[2:-2], expected, atol=0.2 * sd)


def test_tempering_weighs_two_modes_rightly():
    def densities(points):
        modes = [np.log(0.25) + stats.norm(-3, 0.05).logpdf(points).sum(axis=1)]
        modes += [np.log(0.75) + stats.norm(2, 0.2).logpdf(points).sum(axis=1)]
        prior = stats.norm(0, 3).logpdf(points).sum(axis=1)
        return prior, np.logaddexp(*modes) - prior - 7

    rng = np.random.default_rng(0)
    run = tempering.temper(densities, 3 * rng.standard_normal((2000, 2)), rng)
    assert run.settled and (run.points[..., 0] < 0).mean() == pytest.approx(0.25, abs=0.04)
    assert run.log_evidence == pytest.approx(-7, abs=0.05)


def test_kalman_ml_warns_before_the_peak_and_not_after():
    with pytest.warns(bayessir.FitWarning, match="poor stand-in.*Use auto or kalman-smc"):
        early = bayessir.fit(TOLD, EARLY)
    with warnings.catch_warnings(action="error", category=bayessir.FitWarning):
        whole = bayessir.fit(TOLD, WAVE)
    assert [float(fit["estimate"]["poor_gaussian"]) for fit in (early, whole)] == [1, 0]


def test_auto_takes_the_cheapest_method_that_passes_and_says_why():
    whole, early = (bayessir.fit(TOLD, data, "auto") for data in (WAVE, EARLY))
    assert whole.attrs["choice"].startswith("auto used kalman-ml") and whole.attrs["draws"] == "gaussian"
    assert (
        early.attrs["choice"].startswith("auto used kalman-smc: the Gaussian") and not early.attrs["warnings"]
    )
    assert early["estimate"]["method_used"] == "kalman-smc" and early.attrs["status"] == "ok"


def test_particles_confirm_an_exact_filter_and_expose_a_poor_one(monkeypatch):
    linear = bayessir.Model(
        {"I": "i0"},
        [bayessir.Flow("I", None, "gamma")],
        [bayessir.Stream("prevalence", "I", likelihood="normal")],
        {"i0": 1000, "gamma": "LogNormal(-3, 0.3)", "sd_prevalence": 10},
        integrator="euler",
        disturbances={"I": 20},
    )
    problem = problem_of(linear, bayessir.simulate(linear, 30))
    theta = bayessir.simulation.draw_parameters(linear, np.random.default_rng(0), 16)
    assert filter_check.filter_gap(problem, theta).most < 1e-6

    known = {"noise_gamma": 0.1, "i0": 20, "gamma": 0.3, "dispersion": 0.01}
    wild = bayessir.sir(1e4, noise_beta=log_normal(1.5, 0.3), beta=log_normal(0.3, 0.5), **known)
    counts = bayessir.simulate(wild.with_parameters(noise_beta=1.5, beta=0.25), 30)
    monkeypatch.setattr(Method, "load", lambda self: lambda _: Estimate(np.array([self.location])))
    chosen = auto.auto(problem_of(wild, counts))
    assert chosen.status[0] == "mcmc.methods:nuts" and "likelihood is off" in chosen.choice
