"""Simulated wastewater, with replicates and with samples under a limit of detection."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayessir

pytestmark = pytest.mark.filterwarnings("ignore::bayessir.FitWarning")
DATES = pd.date_range("2024-01-01", periods=70)


def fading(noise=0.2, seed=0):
    return 400 * np.exp(-0.06 * np.arange(70) + np.random.default_rng(seed).normal(0, noise, 70))


@pytest.mark.parametrize(
    ("cell", "limit"), [("<20", None), ("<LOD", 20), ("ND", 20), ("0", 20), ("0", "lod")]
)
def test_an_undetected_sample_is_read_at_its_limit(cell, limit):
    table = pd.DataFrame({"date": DATES[:4], "copies": ["90", "41", cell, "33"], "lod": 20})
    series = bayessir.read(table, {"proxy": "copies"}, detection_limit=limit)
    assert series["observed"].dropna("time").values.ravel().tolist() == [90, 41, 20, 33]
    assert series["limit"].sel(time=DATES[2]).item() == 20


def test_undetected_samples_keep_a_forecast_low_and_its_date_right():
    values = fading()
    table = pd.DataFrame({"date": DATES, "copies": np.where(values < 20, 0, values)})
    assert "detection_limit" in bayessir.read(table, {"proxy": "copies"}).attrs["warnings"]
    found = bayessir.forecast(bayessir.read(table, {"proxy": "copies"}, detection_limit=20), days=7)
    assert found["origin"] == DATES[-1] and (found["quantiles"].sel(quantile=0.5) <= 20).all()


def test_replicates_are_joined_by_their_geometric_mean():
    table = pd.DataFrame({"date": DATES[:3].repeat(2), "copies": [100, 400, 50, 50, 10, 90]})
    with pytest.raises(ValueError, match="mean"):
        bayessir.read(table, {"proxy": "copies"})
    series = bayessir.read(table, {"proxy": "copies"}, mean_rows=True)
    assert_allclose(series["observed"].dropna("time").values.ravel(), [200, 50, 30])


def days_held(method, seed, **options):
    """Whether each day's band holds R(t), with the lowest third of the samples under the limit."""
    timing = {"observe": "proxy", "transmission": "varying", "generation_time": (4.7, 2.9), "delay": (3, 2)}
    known = {"beta": 0.85 / 4.7, "i0": 20_000, "scale": 1, "sd": 0.25, "drift": 0.02, "reversion": 0}
    truth = bayessir.sir(**timing, noise="none").with_parameters(**known)
    limit = np.nanquantile(bayessir.simulate(truth, 59, seed=seed)["observed"], 1 / 3)
    data = bayessir.simulate(truth, 59, seed=seed, detection_limit=limit)
    assert (data["observed"] == limit).sum() >= 19
    fit = bayessir.fit(bayessir.sir(**timing), data, method, **options)
    lower, upper = fit["posterior"]["R_t"].quantile([0.025, 0.975], ("chain", "draw")).values
    R = data["states"].sel(state="R_t").values[0]
    return (lower <= R) & (upper >= R)


def test_the_band_of_r_holds_with_a_third_of_the_samples_censored():
    held = np.array([days_held("kalman-ml", seed) for seed in range(12)])
    assert held.mean() >= 0.9 and held[:, -7:].mean() >= 0.9


def test_the_censored_likelihood_is_the_log_normals_tail():
    model = bayessir.sir(observe="proxy", noise="none", generation_time=(5, 3), delay=(0, 0), outliers=False)
    model = model.with_parameters(beta=0.1, i0=1000, scale=1, sd=1e-9)
    medians = bayessir.simulate(model, 20)["observed"].values.ravel()
    limit = np.nanmedian(medians)
    data = bayessir.simulate(model.with_parameters(sd=0.3), 20, detection_limit=limit)
    y, family = data["observed"].values.ravel(), stats.lognorm(0.3, scale=medians)
    expected = np.nansum(np.where(y <= limit, family.logcdf(limit), family.logpdf(y)))
    with pm.Model() as own:
        bayessir.StateSpace("y", model.with_parameters(sd=0.3), observed=data.isel(replicate=0))
    assert own.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(expected, abs=1e-3)
