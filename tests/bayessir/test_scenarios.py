"""Scenarios from fits of simulated outbreaks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayessir
from bayessir.fitting.scenarios.replay import coupled
from kalman import InputError, NegativeBinomial
from tests.waves import wave

pytestmark = pytest.mark.filterwarnings("ignore::bayessir.FitWarning")
DATES = pd.date_range("2024-01-01", periods=60)
CASES = pd.Series(
    np.random.default_rng(0).negative_binomial(100, 100 / (100 + 300 * 1.02 ** np.arange(60))), DATES
)
VARYING = bayessir.sir(observe="incidence", transmission="varying", disease="covid")


@pytest.fixture(scope="module")
def fit():
    return bayessir.fit(VARYING, CASES, forecast=14)


@pytest.mark.parametrize("start", [None, "2024-02-01", "2024-03-08"])
def test_a_factor_of_one_is_the_baseline_exactly(fit, start):
    found = bayessir.scenarios(fit, {"same": {"beta": 1, "fraction": [1, 1]}}, start=start, days=40)
    assert found["incidence"].dims == ("scenario", "draw", "time") and found.sizes["time"] == 40
    assert found["time"][0] == pd.Timestamp(start or "2024-03-01") and np.isfinite(found["incidence"]).all()
    for draws in found.data_vars.values():
        assert_array_equal(*draws.values)


def test_the_baseline_is_the_fits_forecast_and_its_past_the_data(fit):
    baseline = bayessir.scenarios(fit, {}, start="2024-02-20", days=24)["incidence"].sel(scenario="baseline")
    assert_array_equal(baseline[:, :10], np.tile(CASES["2024-02-20":], (1000, 1)))
    theirs = fit["predictions"]["incidence"][0].sum("incidence_time")
    # The 1% level of the test, for the 200 paths that a fit stores.
    assert stats.ks_2samp(baseline[:, 10:].sum("time"), theirs).statistic < 1.63 / 200**0.5


def test_the_walks_pull_does_not_undo_a_factor():
    fit = bayessir.fit(VARYING.with_parameters(reversion=0.1), CASES)
    R = bayessir.scenarios(fit, {"half": {"beta": 0.5}}, days=90)["R_t"]
    assert_allclose(R[1] / R[0], 0.5)


def test_a_past_span_changes_growth_as_the_equations_say():
    model = bayessir.sir(1e11, gamma=0.2)
    fit = bayessir.fit(model, CASES)
    span = pd.Series(0.6, pd.date_range("2024-02-01", "2024-02-07"))
    found = bayessir.scenarios(fit, {"sooner": {"beta": span}}, start="2024-01-25")
    logs = np.log(found["I"][1] / found["I"][0]).median("draw").to_pandas()
    assert logs["2024-01-31"] == 0 and logs["2024-02-01"] < 0
    assert logs["2024-02-07"] == pytest.approx(-0.4 * 7 * 0.22, rel=0.08)
    assert logs.iloc[-1] == pytest.approx(logs["2024-02-07"], abs=1e-3)


@pytest.mark.parametrize("ratio", [0.4, 2.5])
def test_coupled_counts_have_their_own_distribution(ratio):
    rng, usual = np.random.default_rng(0), np.tile([[30.0], [5.0]], 40_000)
    family = NegativeBinomial(30, 5)
    baseline = family.draw(rng, *usual).astype(float)
    own = coupled(family, baseline, usual, usual * [[ratio], [1]], rng)
    assert own.mean() == pytest.approx(30 * ratio, rel=0.02)
    assert own.var() == pytest.approx(30 * ratio + (30 * ratio) ** 2 / 5, rel=0.05)
    assert ((own - baseline) * (ratio - 1) >= 0).all()


def test_each_group_can_have_its_factor():
    options = {"contacts": np.eye(2), "noise": "none", "gamma": 0.2, "i0": 200, "dispersion": 0.01}
    model = bayessir.sir({"young": 1e8, "old": 1e8}, **options)
    fit = bayessir.fit(model, bayessir.simulate(model.with_parameters(beta=0.3), 20))
    ill = bayessir.scenarios(fit, {"shield": {"beta": {"old": 0.5}}}, days=10)["I"].isel(time=-1)
    assert_allclose((ill[1] / ill[0]).median("draw"), [1, np.exp(-1.5)], rtol=0.03)


def test_weekly_reports_and_a_model_of_ones_own():
    model = bayessir.Model(
        {"I": "first"},
        [bayessir.Flow(None, "I", "births", pool="I"), bayessir.Flow("I", None, 0.2)],
        [bayessir.Stream("cases", flow=(None, "I"))],
        {"first": "LogNormal(7, 1)", "births": "LogNormal(-1.5, 0.3)"},
    )
    fit = bayessir.fit(model, CASES[:56].resample("W").sum().rename("cases"))
    with pytest.raises(InputError, match="Give the model too"):
        bayessir.scenarios(fit, {"less": {"births": 0.9}})
    cases = bayessir.scenarios(fit, {"less": {"births": 0.9}}, model=model)["cases"].dropna("time")
    assert cases.sizes["time"] == 4 and cases[0, :, 0].median() == pytest.approx(7 * 300 * 1.02**59, rel=0.1)
    assert (cases[1] < cases[0]).all()


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"a": {"betta": 1}}, {}, "betta"),
        ({"a": {"beta": -1}}, {}, "from 0 up"),
        ({"a": {"i0": 2}}, {}, "no day after the first"),
        ({"baseline": {}}, {}, "another"),
        ({"beta": 0.7}, {}, "parameter: factor"),
        ({}, {"start": "2020-01-01"}, "first day"),
        ({}, {"days": 1000}, "Shorten"),
    ],
)
def test_bad_scenarios_are_refused(fit, changes, options, cause):
    with pytest.raises(InputError, match=cause):
        bayessir.scenarios(fit, changes, **options)


def test_a_fit_without_draws_or_that_failed_is_refused(fit):
    with pytest.raises(InputError, match="gives none"):
        bayessir.scenarios(bayessir.fit(VARYING, CASES, "cori"), {})
    failed = fit.copy()
    failed.attrs = fit.attrs | {"status": "diverged"}
    with pytest.raises(InputError, match="Do not rely on kalman-ml"):
        bayessir.scenarios(failed, {})


def holds_the_cases_averted(transmission, seed):
    """Another simulator runs one outbreak both ways. The runs share their past, and no later noise."""
    rng, today = np.random.default_rng(seed), 45
    R0, steps = rng.uniform(1.4, 1.8), np.exp(rng.normal(0, 0.02 * (transmission == "varying"), 80).cumsum())
    runs = [
        wave(
            500_000,
            R0,
            5,
            np.random.default_rng([seed, 1]),
            today + 28,
            lambda day, f=f: steps[day] * f ** (day >= today),
            first=100,
        )
        for f in (1, 0.7)
    ]
    timing = {"generation_time": (5, 2.74), "delay": (2.5, 1.94)}
    model = bayessir.sir(500_000, observe="incidence", transmission=transmission, fraction=0.5, **timing)
    fit = bayessir.fit(model, runs[0][:today])
    if fit.attrs["status"] != "ok":
        return False
    totals = bayessir.scenarios(fit, {"less": {"beta": 0.7}})["incidence"].sum("time")
    lower, upper = (totals[0] - totals[1]).quantile([0.025, 0.975])
    return bool(lower <= (runs[0] - runs[1])[today:].sum() <= upper)


@pytest.mark.parametrize("transmission", ["constant", "varying"])
def test_intervals_hold_the_cases_averted(transmission):
    assert sum(holds_the_cases_averted(transmission, seed) for seed in range(20)) >= 17
