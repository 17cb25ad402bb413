"""Outbreaks that are small or have ended, on counts that none of our models made."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessir
import kalman
from bayessir.methods.particles import branching
from bayessir.model.intervals import Interval
from comparisons.scoring.forecasts import log_baseline, weighted_interval_score
from kalman.batch import Batch
from kalman.monte_carlo.redrawing import redrawn

pytestmark = pytest.mark.filterwarnings("ignore::bayessir.FitWarning")
CASES = {"incidence": "cases"}
WAVE = np.random.default_rng(0).poisson(12 * np.exp(-(((np.arange(30) - 14) / 7) ** 2)))


def table(counts, **columns):
    return pd.DataFrame(
        {"date": pd.date_range(end="2025-06-01", periods=len(counts)), "cases": counts, **columns}
    )


def ended(weeks):
    return np.append(np.trim_zeros(WAVE), np.zeros(7 * weeks, int))


def upper(found):
    return found["quantiles"].sel(quantile=0.975).isel(time=-1).squeeze()


@pytest.mark.parametrize("weeks", [7, 30])
def test_an_ended_outbreak_is_over_and_has_no_r(weeks):
    found = bayessir.forecast(table(ended(weeks)), CASES, week_ending="sunday").isel(stream=0)
    assert upper(found) <= 10 and found["chance_over"] > 0.95 and np.isnan(found["growing"])
    assert "probably over" in found["ending"].item() and "hold no case" in found["note"].item()


def test_so_it_is_among_locations_that_grow(command):
    rng, days = np.random.default_rng(1), np.arange(len(ended(8)))
    growing = [table(rng.poisson(size * 1.03**days), town=f"town {size}") for size in (10, 40, 90)]
    pd.concat([table(ended(8), town="quiet"), *growing]).to_csv("towns.csv", index=False)
    status, output, _ = command(
        "forecast",
        "towns.csv",
        "--observe",
        "incidence=cases",
        "--by",
        "town",
        "--week-ending",
        "sunday",
        "--out",
        "out",
    )
    assert status == 0 and "probably over in 1 (" in output and "growing in 3 of 4" in output
    assert (
        pd.read_csv("out/forecast.csv")
        .query("location == 'quiet' and output_type_id == 0.975")["value"]
        .max()
        <= 10
    )


def test_a_fit_has_sound_bands_over_a_long_run_of_zeros():
    fit = bayessir.fit(bayessir.sir(1e6, observe="incidence", transmission="varying"), ended(7), forecast=28)
    assert (
        fit.attrs["status"] == "ok" and fit.attrs["chance_over"] > 0.95 and "too few" in fit.attrs["warnings"]
    )
    assert np.quantile(fit["predictions"]["incidence"].sum("incidence_time"), 0.975) <= 10
    assert np.quantile(fit["posterior_predictive"]["incidence"][..., -28:], 0.975, axis=(0, 1)).max() <= 1


def test_a_trickle_goes_on_and_is_forecast_better_than_by_the_baseline():
    ours, baseline, outcomes = [], [], []
    for counts in np.random.default_rng(2).poisson(0.15, (8, 112)):
        found = bayessir.forecast(table(counts[:84]), CASES, week_ending="sunday").isel(stream=0)
        weeks = counts.reshape(-1, 7).sum(axis=1)
        assert upper(found) >= 2
        ours += list(found["quantiles"].transpose("time", "quantile").values)
        baseline += [log_baseline(weeks[:12], horizon) for horizon in range(1, 5)]
        outcomes += list(weeks[12:])
    scores = [weighted_interval_score(np.array(outcomes, float), np.array(own)) for own in (ours, baseline)]
    assert scores[0].mean() < scores[1].mean()


def test_redrawn_paths_have_the_posterior_of_a_dense_grid():
    """One step of a walk in log level from 0, and then a count of 0."""
    model = kalman.StateSpaceModel(
        ["x"], lambda x, p, v, u: [x[0] + v[0]], lambda x, p, u: [kalman.Poisson(np.e ** x[0])], noises=1
    )
    batch = Batch(np.array([[[np.nan], [0.0]]]), np.empty((4000, 0)), np.empty((1, 2, 0)))
    x = redrawn(model, batch, np.zeros((4000, 2, 1)), 0, np.random.default_rng(0))[:, 1, 0]
    grid = np.linspace(-8, 5, 2000)
    weights = stats.norm.pdf(grid) * np.exp(-np.exp(grid))
    mean = np.average(grid, weights=weights)
    assert (x.mean(), x.var()) == pytest.approx(
        (mean, np.average((grid - mean) ** 2, weights=weights)), abs=0.05
    )


def chain_of_cases(rng):
    """Person by person: R is 1.6 and then 0.7, with superspreading. Half are reported, after 4 days or so."""
    times = [0.0] * 5
    for time in times:
        offspring = rng.poisson(rng.gamma(0.5, (1.6 if time < 15 else 0.7) / 0.5))
        times += list(time + rng.gamma(4, 1.25, offspring))
    seen = np.array(times)[rng.random(len(times)) < 0.5]
    return np.bincount((seen + rng.gamma(4, 1, len(seen))).astype(int), minlength=400)


@pytest.mark.slow
def test_the_chance_that_it_is_over_is_near_how_often_it_is():
    rng, said, over = np.random.default_rng(3), [], []
    assumed = branching.Assumptions(Interval(5, 2.5), Interval(4, 2), 0.5)
    while len(said) < 100:
        counts = chain_of_cases(rng)
        quiet = np.flatnonzero((np.convolve(counts, np.ones(8))[:400] == 0) & (counts.cumsum()[:400] > 2))
        if quiet.size:
            days = quiet[0] + 1
            reports = branching.Reports(
                np.arange(days), np.ones(days, int), 1.0 * counts[:days], np.ones(days)
            )
            found = branching.ending(reports, assumed, rng)
            said.append(found.chance)
            over.append(not counts[days:].any())
            assert found.chance >= 0.95 or found.day > days - 1
    assert np.mean(said) == pytest.approx(np.mean(over), abs=0.15)


def test_a_doubt_about_the_last_days_comes_first_and_changes_the_answer(command):
    complete = np.random.default_rng(4).poisson(200 * 1.02 ** np.arange(56))
    table(np.rint(complete * np.append(np.ones(51), [0.8, 0.6, 0.45, 0.3, 0.1])).astype(int)).to_csv(
        "late.csv", index=False
    )
    table(complete).to_csv("whole.csv", index=False)
    output = command("forecast", "late.csv", "--observe", "incidence=cases", "--out", "late")[1]
    assert (
        "may be incomplete" in output.splitlines()[0]
        and "cannot be told" in output
        and "chance of" not in output
    )
    assert "incomplete" not in "".join(
        command("forecast", "whole.csv", "--observe", "incidence=cases", "--out", "whole")[1:]
    )


def test_a_forecast_gives_r_for_the_users_generation_time_imports_and_tests():
    rng, days = np.random.default_rng(5), np.arange(70)
    growing = table(rng.poisson(200 * np.exp(0.05 * days)))

    def last_r(data, **given):
        return float(bayessir.forecast(data, CASES, **given)["R_t"].isel(past=-1).squeeze())

    assert last_r(growing, generation_time=(12, 3)) == pytest.approx((1 + 0.05 * 0.75) ** 16, rel=0.07)
    assert last_r(growing.assign(tests=np.rint(2000 * np.exp(0.05 * days))), effort="tests") == pytest.approx(
        1, abs=0.04
    )
    local, abroad = rng.poisson(100, 70), rng.poisson(300, 70)
    assert last_r(table(local + abroad, abroad=abroad), imported="abroad") == pytest.approx(0.25, abs=0.03)


def test_a_small_outbreak_that_has_grown_steadily_may_well_go_on():
    means = 0.3 * np.exp(0.07 * np.arange(70))
    counts = np.random.default_rng(3).poisson(means[:42])
    found = bayessir.forecast(table(counts), CASES, week_ending="sunday")
    assert "whole people" in found.attrs["settings"] and upper(found) > means[-7:].sum()
    assert found["growing"].item() > 0.5 and found["R_t"].isel(past=-1).item() > 1


@pytest.mark.parametrize(("last", "by_people"), [([1, 0, 2], False), ([0, 0, 0], True)])
def test_a_seasonal_disease_keeps_its_seasons_while_it_has_any_case(last, by_people):
    weeks = np.arange(88)
    counts = np.random.default_rng(0).poisson(1 + 200 * np.exp(-(((weeks % 52 - 10) / 5) ** 2)))
    series = pd.Series([*counts, *last], pd.date_range("2022-01-01", periods=91, freq="7D"))
    assert ("whole people" in bayessir.forecast(series, "incidence").attrs["settings"]) == by_people
