"""Today's R(t) through dips and holidays, on simulated counts."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayessir
from bayessir.fitting import jumps_in_words, stored_model
from bayessir.forecasting.calendar import HOLIDAY_SHAPES, Calendar
from bayessir.methods.screening.change_posterior import ChangePosterior
from bayessir.model import jumps, recipes
from kalman import InputError

pytestmark = pytest.mark.filterwarnings("ignore::bayessir.FitWarning")
MODEL = bayessir.sir(observe="incidence", transmission="varying", disease="covid")
DATES = pd.date_range("2023-01-02", periods=140)
HOLIDAYS = DATES[[16, 37, 59, 80, 101, 139]].append(pd.DatetimeIndex(["2023-05-31"]))


def counts(course=1.0, days=84, seed=0):
    rng = np.random.default_rng(seed)
    return pd.Series(rng.poisson(2000 * course * rng.gamma(400, 1 / 400, days)), DATES[:days], name="cases")


def dipped(first, days=84, depth=0.5, length=4):
    return np.where((np.arange(days) >= first) & (np.arange(days) < first + length), depth, 1)


def with_holidays():
    """Each holiday halves its day's report, and the next day's catches up by a third."""
    after = DATES.isin(HOLIDAYS + pd.Timedelta(days=1))
    return counts(np.where(DATES.isin(HOLIDAYS), 0.5, np.where(after, 1.3, 1)), 140)


def median(fit, name="R_t"):
    return fit["posterior"][name].median(("chain", "draw"))


@pytest.mark.parametrize("first", [20, 55, 72, 77])
def test_a_dip_that_comes_back_is_named_and_is_no_jump(first):
    fit = bayessir.fit(MODEL, counts(dipped(first), seed=first))
    assert fit["jumps"].sizes["jump"] == 0 and float(np.abs(median(fit)[10:] - 1).max()) < 0.12
    assert "A passing dip in the reporting of incidence" in fit.attrs["warnings"]
    assert f"{DATES[first]:%F} to {DATES[first + 3]:%F}" in fit.attrs["warnings"]


@pytest.mark.parametrize("days_in", [1, 2, 3, 4, 6])
def test_counts_that_only_fell_give_no_rise(days_in):
    fit = bayessir.fit(MODEL, counts(dipped(84 - days_in, length=9), seed=days_in), forecast=14)
    lower, middle, upper = fit["posterior"]["R_t"].sel(time=DATES[83]).quantile([0.025, 0.5, 0.975])
    assert lower < 1 < upper and middle < 1.05
    assert 20_000 < fit["predictions"]["incidence"].sum("incidence_time").median() < 31_000
    assert "undermined" in fit.attrs


def test_a_fall_that_lasts_is_followed():
    fit = bayessir.fit(MODEL, counts(np.exp(-0.09 * np.maximum(np.arange(84) - 62, 0))))
    assert median(fit)[-1] < 0.8 and "passing" not in fit.attrs["warnings"]


def test_one_report_cannot_vouch_for_a_jump():
    model = bayessir.sir(observe="incidence", transmission="varying")
    fit = bayessir.fit(model, counts(dipped(83, depth=1.5)))
    assert fit["jumps"].sizes["jump"] == 0 and median(fit)[-1] == pytest.approx(1, abs=0.07)


def test_a_fit_learns_what_holidays_do_and_forecasts_the_next():
    fit = bayessir.fit(MODEL, bayessir.read(with_holidays(), "incidence", holidays=HOLIDAYS), forecast=14)
    assert median(fit, "holiday_incidence") == pytest.approx(np.log(0.5), abs=0.1)
    assert median(fit, "holiday_next_incidence") == pytest.approx(np.log(1.3), abs=0.1)
    assert median(fit).sel(time=DATES[-1]) == pytest.approx(1, abs=0.06) and "undermined" not in fit.attrs
    ahead = fit["predictions"]["incidence"].median(("chain", "draw")).to_pandas()
    assert ahead["2023-05-31"] / ahead["2023-05-29"] == pytest.approx(0.5, abs=0.08)
    again = stored_model(fit)
    assert again.streams[0].holidays and recipes.recipe(again) is not None


def test_a_forecast_learns_it_too():
    made = bayessir.forecast(with_holidays(), "incidence", holidays=HOLIDAYS, days=14).isel(stream=0)
    ahead = made["quantiles"].sel(quantile=0.5).to_pandas()
    assert ahead["2023-05-31"] / ahead["2023-05-24"] == pytest.approx(0.5, abs=0.1)
    assert ahead["2023-05-23":"2023-05-29"].sum() == pytest.approx(14_000, rel=0.08)


def test_holidays_that_do_nothing_are_learnt_to_do_nothing():
    days, logs = np.arange(300), 0.02 * np.arange(300) + np.random.default_rng(0).normal(0, 0.05, 300)
    learnt = Calendar(np.arange(20, 300, 23)).learnt(HOLIDAY_SHAPES, days, np.ones(300, int), logs)
    assert np.abs(list(learnt.effects.values())).max() < 0.06


def test_holidays_come_from_a_code_or_a_file(tmp_path):
    def named(given):
        return set(bayessir.read(counts(), "incidence", holidays=given)["holidays"].to_index().strftime("%F"))

    assert "2023-01-06" in named("de-by") - named("DE") and "2023-12-25" in named("DE")
    assert "2023-01-08" not in named("SE")  # a Sunday
    for text in ("2023-01-06\n2023-02-20\n", "name;day\nEpiphany;06.01.2023\nCarnival;20.02.2023\n"):
        (tmp_path / "off.csv").write_text(text)
        assert named(tmp_path / "off.csv") == {"2023-01-06", "2023-02-20"}


@pytest.mark.parametrize(
    ("given", "cause"),
    [("XX", "no country"), ("DE-ZZ", "no region"), ("none.csv", "Cannot read"), (3, "list")],
)
def test_wrong_holidays_are_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        bayessir.read(counts(), "incidence", holidays=given)


def test_draws_hold_a_jump_as_often_as_its_chance():
    found = np.zeros((1, 2, 30))
    found[0, 0, 10], found[0, 1, 12] = 0.4, 0.2
    changes = ChangePosterior(jumps.JUMPS, found, np.zeros((2, 30)), np.zeros((2, 30)))
    np.testing.assert_allclose(
        changes.drawn(20_000, np.random.default_rng(0)).mean(axis=0), found[0], atol=0.01
    )


def test_a_listed_jump_is_the_drawn_one_and_its_words_follow_its_chance():
    days = np.arange(84)
    fit = bayessir.fit(MODEL, counts(np.exp(np.where(days < 45, 0.1, -0.1) * (days - 45)) * 10))
    (jump,) = (fit["jumps"].to_dataset().isel(jump=k) for k in range(fit["jumps"].sizes["jump"]))
    before, after = median(fit).sel(time=jump["ends"].values).values
    assert jump["factor"].sel(level=0.5) == pytest.approx(after / before, rel=0.03)
    for chance, words in ((0.97, "Transmission fell"), (0.8, "probably fell"), (0.54, "may have fallen")):
        fit["jumps"]["chance"] = xr.full_like(fit["jumps"]["chance"], chance)
        assert f"{words} abruptly" in jumps_in_words(fit)[0]


def test_fit_and_forecast_give_one_r():
    cases = counts(np.exp(-0.12 * np.abs(np.arange(30) - 12)) / 50, 30)
    drawn = bayessir.fit(
        bayessir.sir(observe="incidence", transmission="varying", disease="influenza", weekday=True), cases
    )["posterior"]["R_t"][..., -1]
    made = bayessir.forecast(cases, "incidence", disease="influenza").isel(stream=0, past=-1)
    assert float(made["R_t"]) == pytest.approx(float(drawn.median()), abs=0.02)
    assert float(made["growing"]) == pytest.approx(float((drawn > 1).mean()), abs=0.03)


def test_a_warning_gives_the_r_that_the_fit_gives():
    model = bayessir.sir(observe="incidence", transmission="varying", outliers=False)
    fit = bayessir.fit(model, counts(dipped(83, depth=5)))
    assert f"The last R(t), {float(median(fit)[-1]):.2f}, rests on" in fit.attrs["warnings"]


def test_a_fit_does_not_fail_for_draws_that_explode():
    fit = bayessir.fit(MODEL, counts(1.25 ** np.arange(25) / 100, 25), forecast=60)
    totals = fit["predictions"]["incidence"].sum("incidence_time")
    assert fit.attrs["status"] == "ok" and np.isfinite(totals).all() and totals.max() > 1e14


def test_growth_too_fast_for_daily_steps_is_warned_of():
    model = bayessir.sir(observe="incidence", transmission="varying", generation_time=(6, 6), delay=(0, 0))
    fit = bayessir.fit(model, np.rint(np.exp(0.7 * np.arange(13))))
    smooth = float(fit.attrs["warnings"].split(" would be ")[1].split()[0])
    assert smooth == pytest.approx(1 + 0.7 * 6, rel=0.08)


def test_a_stream_can_do_without_passing_changes():
    steady = dataclasses.replace(MODEL.streams[0], unsteady=False)
    model = bayessir.sir(observe=steady, transmission="varying", disease="covid").for_fitting()
    assert "reporting_incidence" not in model.state_space.states


def test_the_band_of_the_reports_does_not_flare_on_the_last_day():
    drawn = bayessir.fit(MODEL, counts())["posterior_predictive"]["incidence"]
    low, high = drawn.quantile([0.025, 0.975], ("chain", "draw")).values
    assert high[-1] - low[-1] < 2 * (high[-2] - low[-2])
