"""Forecasts on every date of simulated waves, with a second signal, and over the turn of the year."""

import numpy as np
import pandas as pd
import pytest

import bayessir
from tests.waves import wave

pytestmark = pytest.mark.filterwarnings("ignore::bayessir.FitWarning")


@pytest.mark.slow
def test_no_forecast_of_a_faded_wave_is_wild_and_the_intervals_hold():
    held, tops = [], []
    for size in (2000, 20_000, 1_000_000):
        for R0, generation in ((2.4, 2.5), (1.5, 3), (3, 6), (1.5, 6)):
            rng = np.random.default_rng([0, size, int(10 * R0), int(generation)])
            counts = wave(size, R0, generation, rng, 500)
            weeks = np.convolve(counts, np.ones(7))[:500]
            end = min(np.flatnonzero(counts).max() + 30, 471)
            for cut in range(7 + rng.integers(5), end, 5 if generation < 4 else 9):
                series = pd.Series(counts[: cut + 1], pd.date_range("2023-01-02", periods=cut + 1))
                found = bayessir.forecast(series, "incidence", week_ending=series.index[-1].day_name())
                lower, upper = found["quantiles"].isel(stream=0).sel(quantile=[0.025, 0.975]).values[-4:].T
                outcome = weeks[cut + 7 : cut + 29 : 7]
                held.append((lower <= outcome) & (outcome <= upper))
                if cut > weeks.argmax() and weeks[cut] < 0.02 * weeks.max():
                    tops.append(upper[-1] / weeks.max())
    assert len(tops) > 50 and np.mean(np.array(tops) < 0.25) >= 0.97 and max(tops) < 1
    assert np.mean(held) >= 0.9


def test_a_leading_signal_helps_and_one_of_noise_changes_little():
    rng, dates = np.random.default_rng(0), pd.date_range("2022-01-08", periods=82, freq="7D")
    level = np.exp(7 + rng.normal(0, 0.15, (30, 82)).cumsum(axis=1))
    columns = {"n": rng.poisson(level[:, :-1]), "ahead": level[:, 1:], "noise": rng.lognormal(size=(30, 81))}
    table = pd.DataFrame(
        {"place": np.repeat([f"p{k:02}" for k in range(30)], 81), "date": np.tile(dates[:-1], 30)}
        | {name: values.ravel() for name, values in columns.items()}
    )
    plain, led, noisy = (
        np.log(found["quantiles"].sel(quantile=0.5, time=dates[-1]).values.ravel() / level[:, -1])
        for signal in (None, "ahead", "noise")
        for found in [bayessir.forecast(table, {"hospital": "n"}, by="place", days=7, signal=signal)]
    )
    assert np.abs(led).mean() < 0.6 * np.abs(plain).mean()
    assert np.abs(noisy - plain).max() < 0.03


def test_the_turn_of_the_year_is_learnt_from_earlier_winters_alone():
    dates = pd.date_range("2021-07-03", "2023-12-16", freq="7D")
    from_new_year = (dates.day_of_year.values - 3 + 182) % 365 - 182
    bump = np.exp(0.4 * np.exp(-0.5 * (from_new_year / 6) ** 2))
    counts = pd.Series(np.random.default_rng(0).poisson(5000 * bump), dates)
    medians = [
        bayessir.forecast(own, "hospital", season=False)["quantiles"].sel(quantile=0.5).values.ravel() / 5000
        for own in (counts, counts["2023-03":])
    ]
    # The weeks to 30 December and 6 January.
    assert medians[0][1:3] == pytest.approx([1.35, 1.35], abs=0.12)
    assert medians[1] == pytest.approx(1, abs=0.05)
