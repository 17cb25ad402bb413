"""ArviZ's workflow on a fit."""

import dataclasses
import pickle

import arviz_plots
import arviz_stats
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayessir
from bayessir.common import storage
from bayessir.data.grouping import flattened
from bayessir.fitting import densities
from bayessir.fitting import interface as fitting
from bayessir.fitting.assessment.draws import is_marginal
from bayessir.fitting.assessment.sensitivity import sensitivity
from bayessir.model.catalogue import stream_of
from kalman import InputError
from kalman.gaussian import likelihood

SCHOOL, COUNTS = bayessir.example()


@pytest.fixture(scope="module")
def school():
    return bayessir.fit(SCHOOL, COUNTS)


def messy():
    """Two streams: one lagged with gaps, and one with weekly sums and a gross error."""
    streams = [stream_of("prevalence", lag=2), stream_of("incidence")]
    model = bayessir.sir(1e5, observe=streams, i0=50, fraction=0.3, delay=3)
    truth = bayessir.simulate(model.with_parameters(beta=0.4, gamma=0.2, dispersion=0.02), 41)
    observed, period = truth["observed"].values[0].copy(), truth["period"].values.copy()
    observed[[5, 6, 20], 0], observed[30, 1] = np.nan, 40 * observed[30, 1]
    observed[14, 1], observed[8:14, 1], period[14, 1] = observed[8:15, 1].sum(), np.nan, 7
    dims = ("time", "stream")
    return model, xr.Dataset({"observed": (dims, observed), "period": (dims, period)}, truth["period"].coords)


def grouped():
    model = bayessir.sir({"a": 2e4, "b": 1e4}, contacts=[[3, 1], [2, 3]], noise="binomial", i0=30)
    return model, bayessir.simulate(model.with_parameters(beta=0.5, gamma=0.2, dispersion=0.02), 25)


@pytest.mark.filterwarnings("ignore::bayessir.FitWarning")
@pytest.mark.slow
@pytest.mark.parametrize("case", [messy, grouped])
def test_each_density_is_what_filtering_again_without_that_report_gives(case):
    model, data = case()
    fit = flattened(bayessir.fit(model, data))
    problem = fitting.problem_of(model, data)
    schedule, theta = problem.schedule, fit["latent"]["theta"].values[:1]

    def filtered(observed):
        changed = dataclasses.replace(problem, schedule=dataclasses.replace(schedule, observed=observed))
        return likelihood.log_likelihood(problem.model.state_space, changed.batch().at(theta))[0]

    whole = filtered(schedule.observed)
    assert float(fit["one_step_log_likelihood"]["reports"][0, 0].sum()) == pytest.approx(whole)
    for k, name in enumerate(model.stream_names):
        ours = fit["log_likelihood"][name][0, 0]
        assert ours.size == fit["observed_data"][name].size == fit["prior_predictive"][name].shape[-1]
        for day, density in zip(ours[f"{name}_time"].values, ours.values, strict=True):
            others = schedule.observed.copy()
            others[0, day, k] = np.nan
            assert density == pytest.approx(whole - filtered(others), abs=0.1)


@pytest.mark.slow
def test_loo_of_the_school_is_that_of_refits_and_the_same_for_both_samplers():
    exact, marginal = (
        arviz_stats.loo(bayessir.fit(SCHOOL, COUNTS, method), pointwise=True)
        for method in ("nuts", "nuts-marginal")
    )
    assert abs(exact.elpd - marginal.elpd) < 1
    assert max((found.pareto_k > found.good_k).sum() for found in (exact, marginal)) <= 1
    # The first day, the most surprising and the last, on which the filter's score is known to be 0.2 too low.
    for day, shortfall in ((1, 0), (5, 0), (14, 0.2)):
        others = COUNTS.copy(deep=True)
        others["observed"][day] = np.nan
        draws = bayessir.fit(SCHOOL, others, "nuts", forecast=1, draws=4000)["posterior"]
        mean, phi = draws["I"].values[..., day], 1 / draws["dispersion_prevalence"].values
        refit = stats.nbinom.pmf(COUNTS["observed"].values[day], phi, phi / (phi + mean)).mean()
        assert float(exact.elpd_i[day - 1]) == pytest.approx(np.log(refit) - shortfall, abs=0.25)


def test_with_no_process_noise_there_are_no_states_to_integrate_out():
    fit = bayessir.fit(bayessir.sir(763, i0=1, noise="none"), COUNTS)
    given = fit["conditional_log_likelihood"]["prevalence"].values
    assert_allclose(fit["log_likelihood"]["prevalence"], given, atol=1e-6)
    assert_allclose(fit["one_step_log_likelihood"]["reports"], given, atol=1e-6)


@pytest.mark.parametrize("text", ["Normal(0.4, 0.5)", "LogNormal(-1, 1)", "Beta(2, 3)", "Gamma(3, 5)"])
def test_a_truncated_priors_density_integrates_to_one(text):
    prior = SCHOOL.with_parameters(gamma=text).priors["gamma"].within(0, 0.9, "gamma")
    assert integrate.quad(lambda x: np.exp(densities.log_prior(prior, x)), 0, 0.9)[0] == pytest.approx(1)


def test_the_log_prior_is_of_the_posteriors_draws(school):
    expected = stats.truncnorm.logpdf(school["posterior"]["gamma"], -0.8, np.inf, 0.4, 0.5)
    assert_allclose(school["log_prior"]["gamma"], expected, atol=1e-6)


@pytest.mark.parametrize("noise", ["lognormal", "binomial"])
def test_prior_predictive_reports_are_like_simulated_ones(noise):
    model = bayessir.sir(763, i0=1, noise=noise, beta="LogNormal(0.4, 0.2)", gamma="LogNormal(-0.7, 0.2)")
    ours = bayessir.fit(model, COUNTS, "ekf")["prior_predictive"]["prevalence"].values[0]
    simulated = bayessir.simulate(model, 14, 500, seed=1)["observed"].values[:, 1:, 0]
    assert len(ours) == densities.PRIOR_OUTBREAKS
    assert min(stats.ks_2samp(ours[:, day], simulated[:, day]).pvalue for day in (2, 7, 13)) > 1e-3


def test_arviz_needs_no_arguments(school):
    short = bayessir.parameters_only(school)
    assert list(arviz_stats.psense_summary(short).index) == list(school["prior"].data_vars)
    assert len(arviz_plots.plot_prior_posterior(short).viz["plot"]) == len(school["prior"])
    arviz_plots.plot_ppc_dist(school, group="prior_predictive")
    pyplot.close("all")
    with pytest.raises(InputError, match="no draws of parameters"):
        bayessir.parameters_only(bayessir.fit(SCHOOL, COUNTS, "ekf"))


def test_sensitivity_finds_a_prior_that_fights_the_data(school):
    strained = bayessir.fit(SCHOOL.with_parameters(beta="Normal(1.2, 0.07)"), COUNTS)
    assert sensitivity(school)["prior"]["beta"] < 0.05 < 0.1 < sensitivity(strained)["prior"]["beta"]


def test_sensitivity_is_that_of_arviz(school):
    short = bayessir.parameters_only(school)
    short["log_likelihood"] = short["one_step_log_likelihood"].to_dataset()
    for part, ours in sensitivity(school).items():
        theirs = arviz_stats.psense(short, group=part)
        # ArviZ smooths the largest weights, where we cap them.
        assert_allclose(ours, [theirs[name] for name in ours.index], rtol=0.05)


def test_a_large_model_has_densities_for_some_of_its_draws(school, monkeypatch):
    monkeypatch.setattr(densities, "_MOST_WORK", 1)
    fit = bayessir.fit(SCHOOL, COUNTS)
    assert fit["log_likelihood"].equals(school["log_likelihood"].isel(draw=slice(None, None, 5)))
    assert np.isfinite(arviz_stats.psense_summary(bayessir.parameters_only(fit))["prior"]).all()


def test_a_fit_prints_briefly_and_is_still_a_tree(school, tmp_path):
    lines = repr(school).splitlines()
    assert len(lines) < 16 and max(map(len, lines)) <= 100 and str(school) == repr(school)
    row = next(line for line in lines if line.startswith("R0"))
    assert float(row.split()[1]) == pytest.approx(float(school["posterior"]["R0"].median()), abs=1e-3)
    assert "Dimensions" in repr(school["posterior"]) and "Dimensions" in repr(school.isel(draw=0))
    assert pickle.loads(pickle.dumps(school)).identical(school)
    storage.save(school, tmp_path / "fit.nc")
    assert is_marginal(storage.load_tree(tmp_path / "fit.nc"))


def test_a_saved_fit_is_what_xarray_itself_would_write(school, tmp_path):
    storage.save(school, tmp_path / "ours.nc")
    school.to_netcdf(tmp_path / "theirs.nc", engine="h5netcdf")
    ours, theirs = (xr.load_datatree(tmp_path / f"{name}.nc", decode_cf=False) for name in ("ours", "theirs"))
    xr.testing.assert_identical(ours, theirs)


def test_a_fit_of_the_first_release_is_not_taken_to_have_the_states_integrated_out(school):
    old = school.copy()
    old["log_likelihood"] = school["conditional_log_likelihood"].to_dataset()
    assert not is_marginal(old) and sensitivity(old).empty


def test_the_draws_are_filtered_once_and_only_when_that_is_wanted(school, monkeypatch):
    calls, of_reports = [], densities.of_reports
    expected = school["log_likelihood"]["prevalence"].values
    monkeypatch.setattr(densities, "of_reports", lambda *given: calls.append(1) or of_reports(*given))
    fit = bayessir.fit(SCHOOL, COUNTS)
    fit["posterior"]["beta"].values[:] = 0
    assert repr(fit) and not calls
    for copy in (pickle.loads(pickle.dumps(fit)), fit.copy(deep=True), fit):
        assert_allclose(copy["log_likelihood"]["prevalence"][:, [3, 1]], expected[:, [3, 1]])
        copy["log_likelihood"]["prevalence"][0, 1] = 7
        assert (copy["log_likelihood"]["prevalence"][0, 1] == 7).all()
    assert np.isfinite(fit["one_step_log_likelihood"]["reports"]).all() and len(calls) == 1
