import dataclasses

import numpy as np
import pandas as pd
import pytest

import bayessir
import bayessir.data
from bayessir.methods.protocol import Estimate, Marginal
from bayessir.methods.screening.stretches import lasting_runs
from bayessir.model import recipes
from bayessir.model.kinds import LIKELIHOODS

pytestmark = pytest.mark.filterwarnings("ignore::bayessir.FitWarning", "ignore:In incidence")
DAYS = 63
MODEL = bayessir.sir(1e7, observe="incidence", transmission="varying")


def counts(course=1.0, seed=0):
    """Simulated reports of about 500 a day, times `course`."""
    rng = np.random.default_rng(seed)
    return rng.poisson(500 * course * rng.gamma(200, 1 / 200, DAYS)).astype(float)


def outcome(values, model=MODEL, method="kalman-ml"):
    fit = bayessir.fit(model, values, method, forecast=7)
    assert fit.attrs["status"] == "ok"
    week = fit["predictions"]["incidence"].sum("incidence_time")
    return fit, float(fit["posterior"]["R_t"].sel(time=DAYS - 1).median()), float(week.median())


def doubted(fit):
    return list(np.flatnonzero(fit["estimate"]["gross_error_probability"].values[:, 0] > 0.5))


def changed(day, factor):
    values = counts()
    values[day] = np.rint(values[day] * factor)
    return values


def test_clean_counts_are_not_doubted():
    fit, _, week = outcome(counts())
    assert doubted(fit) == [] and fit.attrs["warnings"] == "" and week == pytest.approx(3500, rel=0.1)


@pytest.mark.parametrize(("day", "factor"), [(62, 5), (62, 1000), (30, 10), (61, 0.1), (0, 10)])
def test_a_gross_error_is_named_and_moves_nothing(day, factor):
    with pytest.warns(bayessir.FitWarning, match=f"Doubtful.* day {day} "):
        fit, reproduction, week = outcome(changed(day, factor))
    assert doubted(fit) == [day]
    assert reproduction == pytest.approx(1, abs=0.07) and week == pytest.approx(3500, rel=0.12)


def test_without_the_remedy_the_last_report_is_said_to_carry_r():
    model = bayessir.sir(1e7, observe="incidence", transmission="varying", outliers=False)
    fit, reproduction, _ = outcome(changed(62, 5), model)
    assert reproduction > 1.3 and "gross_error_probability" not in fit["estimate"]
    assert "rests on the last report (day 62) alone" in fit.attrs["warnings"]


@pytest.mark.parametrize("method", ["eks", "ekf", "particle", "augmented"])
def test_every_method_names_the_error(method):
    model = MODEL.with_parameters(beta=0.2, i0=8300, fraction=0.3, dispersion=0.005, drift=0.01)
    assert doubted(bayessir.fit(model, changed(30, 10), method)) == [30]


def test_a_surge_is_followed_within_a_week():
    course = 1.12 ** np.maximum(np.arange(DAYS) - 55, 0)
    fit, reproduction, week = outcome(counts(course))
    assert doubted(fit) == [] and reproduction > 1.25 and week > 7 * 500 * course[-1]


@pytest.mark.parametrize("days", [6, 25])
def test_a_step_that_lasts_is_followed(days):
    fit, _, week = outcome(changed(slice(-days, None), 3))
    assert len(doubted(fit)) <= 2 and 0.6 < week / 10_500 < 2.5


def test_a_run_lasts_unless_the_counts_come_back():
    doubtful, ones = (np.arange(30) >= 15) & (np.arange(30) < 20), np.ones(30)
    assert not lasting_runs(doubtful, np.where(doubtful, 30, 101.0), 100 * ones, ones).any()
    assert lasting_runs(doubtful, np.where(np.arange(30) >= 15, 30, 101.0), 100 * ones, ones)[doubtful].all()
    assert not lasting_runs(
        doubtful[:18], np.where(doubtful, 30, 101.0)[:18], 100 * ones[:18], ones[:18]
    ).any()


def test_incomplete_last_reports_are_named():
    fit, _, _ = outcome(changed(slice(-3, None), np.array([0.75, 0.5, 0.2])))
    assert "may be incomplete" in fit.attrs["undermined"]
    assert "day 60 to day 62" in fit.attrs["undermined"]


def test_a_forecast_runs_by_the_day_from_the_end_of_a_silent_weekend():
    weeks = []
    for seed in range(4):  # one series' forecast is 7% off by chance
        values = counts(1.02 ** np.arange(DAYS), seed).reshape(-1, 7)
        values[1:, 0] += values[:-1, 5:].sum(axis=1)
        values[:, 5:] = 0
        fit, _, week = outcome(values.ravel())
        assert list(fit["predictions"]["incidence_time"]) == list(range(DAYS, DAYS + 7))
        weeks.append(week)
    assert np.mean(weeks) == pytest.approx(500 * (1.02 ** np.arange(DAYS, DAYS + 7)).sum(), rel=0.1)


@pytest.mark.parametrize(
    ("times", "due"),
    [
        (["01-01", "01-03", "01-05", "01-08", "01-10", "01-12", "01-15"], ["01-16", "01-17", "01-18"]),
        (["01-07", "01-14", "01-21", "01-28", "02-11"], ["02-18"]),
    ],
)
def test_forecasts_are_daily_unless_reports_are_weekly_or_rarer(times, due):
    days = pd.to_datetime([f"2024-{time}" for time in times])
    data = bayessir.read(
        pd.Series(20 * days.day_of_year.values, days, name="cases"), "incidence", cumulative=True
    )
    fit = bayessir.fit(MODEL, data, forecast=3)
    predictions = fit["predictions"]["incidence"]
    assert [str(time)[5:10] for time in predictions["incidence_time"].values] == due
    assert float(predictions.median()) == pytest.approx(20 if len(due) > 1 else 140, rel=0.2)


def test_monthly_counts_are_forecast_for_calendar_months():
    months = pd.period_range("2023-01", "2023-12", freq="M")
    fit = bayessir.fit(MODEL, pd.Series(100 * months.days_in_month.values, months, name="cases"), forecast=45)
    predictions = fit["predictions"]["incidence"].median(("chain", "draw")).to_pandas()
    assert list(predictions.index) == [pd.Timestamp("2024-01-31"), pd.Timestamp("2024-02-29")]
    np.testing.assert_allclose(predictions, [3100, 2900], rtol=0.1)


def test_a_sum_over_days_holds_each_days_weekday_effect():
    effects = {"monday": 0.5, "friday": -0.3, "tuesday": 0, "wednesday": 0, "thursday": 0, "saturday": 0.1}
    known = {"beta": 0.3, "gamma": 0.2, "i0": 1000, "fraction": 0.5, "delay": 3, "sd": 0, **effects}
    model = bayessir.sir(1e6, observe="incidence", likelihood="normal", noise="none", weekday=True, **known)
    schedule = bayessir.data.daily(model, 20)
    daily = bayessir.simulation.simulate_on(model, schedule, [0], 0)["observed"].values.ravel()
    schedule.period[[7, 18], 0] = 3, 9
    summed = bayessir.simulation.simulate_on(model, schedule, [0], 0)["observed"].values.ravel()
    np.testing.assert_allclose(summed[[7, 8, 18]], [daily[5:8].sum(), daily[8], daily[10:19].sum()])


def test_simulation_has_gross_errors_only_if_asked():
    known = {"beta": 0.2, "gamma": 0.2, "i0": 1e4, "fraction": 0.5, "likelihood": "poisson", "noise": "none"}
    for options, share in (({}, 0), ({"outliers": True, "gross": 0.1}, 0.1 * (1 + 3 / 2) ** -2)):
        y = bayessir.simulate(bayessir.sir(1e10, observe="incidence", **known, **options), 99, 200)[
            "observed"
        ]
        assert float((y > 3000).mean()) == pytest.approx(share, rel=0.2)


def test_beds_in_use_are_admissions_times_their_stay():
    known = {"beta": 0.2, "gamma": 0.2, "i0": 1e5, "fraction": 0.01, "stay": 8, "turnover": 1, "sd": 0.3}
    model = bayessir.sir(1e11, observe="hospital-beds", noise="none", **known)
    beds = bayessir.simulate(model, 80, 600)["observed"].values[:, -1, 0]
    # The queue with Poisson arrivals has a Poisson number in it.
    assert beds.mean() == pytest.approx(200 * 8, rel=0.01) and beds.var() == pytest.approx(1600, rel=0.2)


def test_beds_from_a_simulated_ward_give_the_stay():
    rng, wave = np.random.default_rng(1), bayessir.sir(1e6, noise="none", beta=0.35, gamma=0.2, i0=500)
    infections = -np.diff(bayessir.simulate(wave, 140)["states"].sel(state="S").values[0])
    admissions, beds = rng.poisson(0.03 * infections), [0]
    for arrivals in admissions:
        beds.append(rng.binomial(beds[-1] + arrivals, 15 / 16))
    model = bayessir.sir(1e6, observe=["hospital", "hospital-beds"], noise="none", delay=0.01)
    fit = bayessir.fit(model, np.column_stack([admissions, beds[1:]])[25:])
    assert fit.attrs["status"] == "ok"
    assert float(fit["posterior"]["stay_hospital-beds"].median()) == pytest.approx(15, rel=0.15)


def test_a_proxy_gives_the_same_answer_in_any_units():
    signal = np.exp(0.03 * np.arange(DAYS) + 0.1 * np.random.default_rng(0).standard_normal(DAYS))
    model = bayessir.sir(1e6, observe="proxy", transmission="varying", gamma=0.2)
    found = [
        bayessir.fit(model, signal * unit)["posterior"]["R_t"].median(("chain", "draw"))
        for unit in (1e-4, 1e9)
    ]
    np.testing.assert_allclose(found[0], found[1], rtol=0.01)
    assert float(found[0][30]) == pytest.approx(1 + 0.03 / 0.2, abs=0.04)


def test_every_likelihood_is_its_own_family():
    families = [bayessir.sir(100, likelihood=name).state_space.trace.families[0] for name in LIKELIHOODS]
    assert [type(family).__name__ for family in families] == list(LIKELIHOODS.values())


def test_heavy_steps_have_the_same_variance_and_longer_tails():
    walk, v = bayessir.Walk("beta", 1.0, steps="heavy"), np.linspace(-12, 12, 4801)
    steps, weights = np.array(walk.step(v)).ravel(), np.exp(-(v**2) / 2)
    assert np.average(steps**2, weights=weights) == pytest.approx(1)
    assert np.average(steps**4, weights=weights) > 9


def test_kalman_ml_stores_the_mean_of_a_state():
    fit = bayessir.fit(MODEL, counts(), forecast=21)
    stored, draws = fit["estimate"].sel(state="beta_t", time=DAYS + 20), fit["posterior"]["beta_t"][..., -1]
    assert stored["state_mean"] > stored["state_quantiles"].sel(quantile=0.5)
    assert float(stored["state_mean"]) == pytest.approx(float(draws.mean()), rel=0.05)


@pytest.mark.parametrize("part", ["mean", "cov", "quantiles"])
def test_any_estimate_that_is_not_finite_is_failed(part):
    states = Marginal(["I"], np.ones((1, 5, 1)), np.ones((1, 5, 1, 1)), np.ones((1, 5, 1, 11)))
    assert Estimate(np.array(["ok"]), states=states).status[0] == "ok"
    broken = getattr(states, part).copy()
    broken[0, 2] = np.nan
    assert (
        Estimate(np.array(["ok"]), states=dataclasses.replace(states, **{part: broken})).status[0]
        == "diverged"
    )


def test_a_fit_of_several_streams_can_be_rebuilt():
    model = bayessir.sir(1e7, observe=["incidence", "deaths"]).for_fitting()
    assert recipes.fingerprint(recipes.from_recipe(recipes.recipe(model))) == recipes.fingerprint(model)
