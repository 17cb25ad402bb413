"""Waning immunity, seasons, covariates and users' own inputs."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import bayessir
from bayessir import Flow, Model, Stream
from bayessir.fitting import results
from kalman import InputError

WAVES = {"season_cos1": 0.2, "season_sin1": -0.1, "season_cos2": 0.0, "season_sin2": 0.03}


def test_a_seasonal_sirs_follows_its_differential_equations():
    rates = {"beta": 0.4, "gamma": 0.2, "waning": 0.004, "i0": 500, "removed0": 4e5}
    model = bayessir.sirs(1e6, season=True, noise="none", **rates, **WAVES)
    states = bayessir.simulate(model, 730)["states"].isel(replicate=0)

    def slope(t, x):
        angle = 2 * np.pi * np.floor(t) / 365.25
        beta = 0.4 * np.exp(0.2 * np.cos(angle) - 0.1 * np.sin(angle) + 0.03 * np.sin(2 * angle))
        infections = beta * x[0] * x[1] / 1e6
        return [0.004 * (1e6 - x.sum()) - infections, infections - 0.2 * x[1]]

    start = states.sel(state=["S", "I"]).values[0]
    exact = integrate.solve_ivp(slope, (0, 730), start, t_eval=range(731), max_step=0.25).y
    assert_allclose(states.sel(state=["S", "I"]).values.T, exact, rtol=0.02)


def test_a_covariates_effect_is_recovered_and_known_ahead():
    closed = 1.0 * (np.arange(71) >= 25) * (np.arange(71) < 55)
    options = {"observe": "prevalence", "covariates": ["closed"], "noise": "none", "gamma": 0.2}
    true = bayessir.sir(1e7, **options, beta=0.32, i0=200, effect_closed=-0.7, dispersion=0.003)
    counts = bayessir.simulate(true, 70, inputs={"closed": closed})["observed"].values.ravel()
    closed = np.append(0, closed[:-1])  # in a file, a value stands on the day on which its step ends
    table = pd.DataFrame({"prevalence": counts, "closed": closed}, pd.date_range("2024-01-01", periods=71))
    table.iloc[51:, 0] = np.nan
    fit = bayessir.fit(bayessir.sir(1e7, **options), table, forecast=20)
    assert abs(float(fit.posterior["effect_closed"].mean()) + 0.7) < 0.05
    # The reopening lies ahead, and only the covariate tells of it.
    assert_allclose(fit.predictions["prevalence"].median(("chain", "draw"))[-1], counts[-1], rtol=0.25)
    assert results.stored_model(fit).inputs == ["closed"]


def test_a_simulation_with_a_covariate_is_fitted_as_it_was_made():
    options = {"covariates": ["closed"], "noise": "none", "gamma": 0.2, "beta": 0.3, "i0": 1e4}
    true = bayessir.sir(1e9, **options, effect_closed=-0.7, dispersion=1e-4)
    truth = bayessir.simulate(true, 30, inputs={"closed": np.arange(31) % 2})
    fit = bayessir.fit(bayessir.sir(1e9, **options, dispersion=1e-4), truth)
    assert_allclose(
        fit.posterior["I"].median(("chain", "draw")), truth["states"].sel(state="I")[0], rtol=0.01
    )


def own_model(**options):
    flows = [Flow("S", "I", lambda m: m.beta * m.contacts, contact=lambda m: m.I / 1e4), Flow("I", None, 0.2)]
    parameters = {"beta": "LogNormal(mu=-1, sigma=0.5)", "dispersion_ill": 0.01}
    return Model({"S": 9950.0, "I": 50.0}, flows, [Stream("ill", "I")], parameters, **options)


def test_an_input_of_ones_own_reaches_pymc():
    model = own_model(inputs=["contacts"])
    truth = bayessir.simulate(model.with_parameters(beta=0.4), 12, inputs={"contacts": np.linspace(1, 0, 13)})
    built = bayessir.to_pymc(model, truth.sel(replicate=0))
    states = built["states"].eval({built["beta"]: 0.4}, mode="FAST_COMPILE")
    assert_allclose(states, truth["states"][0], rtol=1e-8)


def test_a_missing_or_clashing_input_is_named():
    with pytest.raises(InputError, match="'contacts' on each of the 6 days"):
        bayessir.simulate(own_model(inputs=["contacts"]), 5)
    with pytest.raises(InputError, match="'contacts' has no values"):
        bayessir.fit(own_model(inputs=["contacts"]), [50, 60, 70])
    with pytest.raises(InputError, match="another use for 'beta'"):
        own_model(inputs=["beta"])


@pytest.mark.parametrize("every", [1, 7])
def test_a_files_covariate_acts_on_the_period_of_its_own_row(every):
    """Arrivals are 100 a day times the covariate, so a row's count is known exactly."""
    model = bayessir.Model(
        {"I": 1.0},
        [bayessir.Flow(None, "I", lambda m: m.rate * m.open, pool=1.0)],
        [bayessir.Stream("incidence", flow=(None, "I"), likelihood="poisson")],
        {"rate": "LogNormal(4, 1)"},
        inputs=["open"],
        integrator="euler",
    )
    opened = np.array([1, 1, 3, 1, 5, 2, 1, 4.0])
    dates = pd.date_range("2024-01-07", periods=8, freq=f"{every}D")
    table = pd.DataFrame({"date": dates, "open": opened, "incidence": 100 * every * opened})
    fit = bayessir.fit(
        model, table.assign(incidence=table["incidence"].mask(table.index == 0)), start=dates[0]
    )
    expected = fit["posterior_predictive"]["incidence"].median(("chain", "draw"))
    np.testing.assert_allclose(expected, table["incidence"][1:], rtol=0.03)


def test_a_prior_that_is_cut_says_so():
    parts = {"I": 10.0}, [bayessir.Flow("I", None, "effect")], [bayessir.Stream("ill", "I")]
    with pytest.warns(bayessir.FitWarning, match="50% of the prior .* ranges="):
        cut = bayessir.Model(*parts, {"effect": "Normal(0, 0.5)"})
    assert "effect ~ Normal(mu=0, sigma=0.5), cut to 0 to inf" in repr(cut)
    with warnings.catch_warnings(action="error"):
        whole = bayessir.Model(*parts, {"effect": "Normal(0, 0.5)"}, ranges={"effect": (-np.inf, np.inf)})
        bayessir.Model(*parts, {"effect": "Normal(2, 0.5)"})
    assert "cut" not in repr(whole)
