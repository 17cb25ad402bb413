import subprocess
import sys

import arviz_stats
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayessir
import kalman
from bayessir import sources
from bayessir.data.schedule import schedule_of
from bayessir.fitting.interface import problem_of
from bayessir.methods.filters.kalman_ml import kalman_ml
from bayessir.methods.protocol import Problem
from kalman import InputError
from tests.support import dense_conditioning, differences

SCHOOL, COUNTS = bayessir.example()


@pytest.mark.parametrize("method", ["kalman-ml", "augmented", "iterative-wls"])
def test_a_gaussian_fit_is_ready_for_arviz(method):
    fit = bayessir.fit(SCHOOL, COUNTS, method, forecast=3)
    assert (fit.attrs["status"], fit.attrs["draws"], "sample_stats" in fit.children) == (
        "ok",
        "gaussian",
        False,
    )
    assert float(arviz_stats.summary(fit, var_names="R0", kind="stats")["mean"].iloc[0]) == pytest.approx(
        3.2, abs=0.3
    )
    assert [str(day)[:10] for day in fit["predictions"]["prevalence_time"].values] == [
        "1978-02-05",
        "1978-02-06",
        "1978-02-07",
    ]


def test_a_fit_keeps_the_density_of_each_count_given_the_states():
    fit = bayessir.fit(SCHOOL, COUNTS)
    mean, phi = (
        fit["posterior"]["I"][..., 1:].values,
        1 / fit["posterior"]["dispersion_prevalence"].values[..., None],
    )
    expected = stats.nbinom.logpmf(fit["observed_data"]["prevalence"].values, phi, phi / (phi + mean))
    assert_allclose(fit["conditional_log_likelihood"]["prevalence"], expected, atol=1e-5)


def test_a_masked_value_is_missing():
    counts = np.array([3, 8, 26, 700, 225, 298, 258])
    fits = [
        bayessir.fit(SCHOOL, data)["estimate"]["parameter_mean"]
        for data in (np.ma.masked_equal(counts, 700), np.where(counts == 700, np.nan, counts))
    ]
    assert fits[0].equals(fits[1])


@pytest.mark.filterwarnings("ignore:incidence hardly ever falls")
@pytest.mark.parametrize("kind", ["incidence", "prevalence"])
def test_the_prior_of_i0_follows_the_first_days_however_sparse_the_reports(kind):
    daily = pd.Series(np.rint(20 * 1.1 ** np.arange(70)), pd.date_range("2024-01-01", periods=70))
    weekly = daily.resample("W").sum() if kind == "incidence" else daily[::7]
    model = bayessir.sir(1e8, observe=kind)
    medians = [problem_of(model, data).model.priors["i0"].quantile(0.5) for data in (daily, weekly)]
    assert medians[1] == pytest.approx(medians[0], rel=0.1)


def test_kalman_ml_is_the_mode_and_curvature_that_scipy_finds():
    model = sources.sensors(i0=1e5)
    data = bayessir.simulate(model.with_parameters(beta=0.25, gamma=0.05), 80, seed=3)

    def cost(logs):
        values = model.parameters | {"beta": np.exp(logs[0]), "gamma": np.exp(logs[1])}
        likelihood = kalman.filter(
            model.state_space, data["observed"].values[0], values, inputs=np.zeros((81, 2))
        ).log_likelihood
        return ((logs - np.log([0.3, 0.05])) ** 2 / [0.49, 1]).sum() / 2 - likelihood

    mode = optimize.minimize(cost, np.log([0.3, 0.05]), method="Nelder-Mead", tol=1e-10).x
    sd = np.sqrt(np.diag(np.linalg.inv(differences(lambda p: differences(cost, p, 1e-4), mode, 1e-4))))
    quantiles = np.log(bayessir.fit(model, data)["estimate"]["parameter_quantiles"])
    assert_allclose(quantiles.sel(quantile=0.5), mode, atol=1e-4)
    assert_allclose(quantiles.sel(quantile=0.975) - mode, 1.96 * sd, rtol=2e-3)


def test_kalman_ml_converges_from_the_papers_wild_guesses():
    model = sources.sensors()
    truth = bayessir.simulate(model.with_parameters(beta=0.2256, gamma=0.0237, i0=109_000), 200, 60)
    problem = Problem(model, schedule_of(model, truth), replicates=range(60))
    wild = kalman_ml(
        problem.with_options({"guesses": {"beta": "Uniform(0.1, 0.9)", "gamma": "Uniform(0, 0.1)"}})
    )
    assert (wild.status == "ok").all()
    assert_allclose(wild.parameters.mean, kalman_ml(problem).parameters.mean, rtol=1e-3)


def test_rts_is_dense_gaussian_conditioning():
    linear = sources.initialization()
    flows = [bayessir.Flow(f.source, f.target, f.rate, pool=f.pool) for f in linear.flows]
    model = bayessir.Model(**{k: v for k, v in vars(linear).items() if k != "state_space"} | {"flows": flows})
    y = np.cumsum(np.arange(8.0))[:, None]
    estimate = bayessir.fit(model, y, "rts", initial_mean=np.zeros(5), initial_cov=100 * np.eye(5))[
        "estimate"
    ]
    s, g, kept = 1 / 6.2, 1 / 7, np.exp(-2.56)
    F = np.array(  # equation (1) of the paper, for (I, A, E, phi, Ic)
        [
            [1 - g, g * 0.1, s * 0.75, 0, 0],
            [0, 1 - g, s * 0.25, 0, 0],
            [0, 0, 1 - s, 0.2243, 0],
            [1 - kept] * 3 + [kept, 0],
            [0, g * 0.1, s * 0.75, 0, 1],
        ]
    )
    mean, cov, _ = dense_conditioning(
        F, 0.1 * np.eye(5), np.eye(5)[4:], [[0.1]], np.zeros(5), 100 * np.eye(5), y
    )
    assert_allclose(estimate["state_mean"], mean, atol=1e-9)
    assert_allclose(estimate["state_cov"], cov, atol=1e-9)


@pytest.mark.parametrize("output", ["consistent", "printed"])
def test_rate_update_is_the_papers_loop(output):
    model = sources.rate_tracking()
    y = bayessir.simulate(model, 30)["observed"].values[0]
    estimate = bayessir.fit(model, y, "rate-update", output=output)["estimate"]
    H = np.array([[1, -(output == "printed")], [0, 1.0]])
    Q, R = (np.diag([float(estimate[f"{kind}_{state}"]) ** 2 for state in "IR"]) for kind in "qr")
    x, rates, before = np.linalg.solve(H, y[0]), np.zeros(2), None
    P = np.diag(100 * (1 + np.abs(x)))
    for k, z in enumerate(y):
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + gain @ (z - H @ x), (np.eye(2) - gain @ H) @ P
        rates = rates if before is None else np.array([(x - before).sum(), x[1] - before[1]]) / before[0]
        assert_allclose(estimate["state_mean"][k], [*(H @ x), *rates], rtol=1e-6, atol=1e-9)
        A = np.array([[1 + rates[0] - rates[1], 0], [rates[1], 1]])
        before, x, P = x, A @ x, A @ P @ A.T + Q


@pytest.mark.parametrize("method", ["rts", "ols", "nnls", "nls"])
def test_degenerate_outbreaks_have_named_statuses(method):
    for model, y, status in (
        (sources.initialization(), np.zeros(43), "no-cases"),
        (sources.initialization(F1=0), np.arange(43.0) ** 2, "unobservable"),
    ):
        with pytest.warns(bayessir.FitWarning, match=status):
            assert bayessir.fit(model, y, method).attrs["status"] == status


@pytest.mark.filterwarnings("ignore::bayessir.FitWarning")
@pytest.mark.parametrize(
    "method", ["kalman-ml", "augmented", "iterative-wls", "ekf", "eks", "particle", "rate-update"]
)
@pytest.mark.parametrize(
    "active",
    [[0] * 12, [3, 2, 2, 1] + [0] * 8, [0, 0, 0, 1, 3, 9, 20, 40, 50, 40, 30, 20]],
    ids=["zeros", "dies-out", "late"],
)
def test_no_fit_is_nan_in_silence(method, active):
    fit = bayessir.fit(
        bayessir.sir(200, observe=["prevalence", "recovered"]),
        np.column_stack([active, np.cumsum(active) // 4]),
        method,
    )
    assert fit.attrs["status"] != "ok" or np.isfinite(fit["estimate"]["state_mean"]).all()
    assert any(active) or fit.attrs["status"] != "ok"


def test_tables_and_series_are_taken_and_never_changed():
    series = COUNTS["observed"].to_pandas()["prevalence"]
    model = SCHOOL
    for data in (series, series.to_frame().reset_index(), series.to_frame().to_xarray()):
        before = data.copy(deep=True)
        assert bayessir.fit(model, data, start="1978-01-21")["estimate"]["parameter_mean"].equals(
            bayessir.fit(model, COUNTS)["estimate"]["parameter_mean"]
        )
        assert data.equals(before)


def test_weekly_counts_are_fitted_and_forecast_by_the_week():
    model = bayessir.sir(1e5, observe=bayessir.Stream("incidence", flow=("S", "I")), noise="none", gamma=0.2)
    days = bayessir.simulate(model.with_parameters(beta=0.35, i0=20, dispersion=0.001), 69)[
        "observed"
    ].values.ravel()
    fit = bayessir.fit(
        model,
        pd.Series(days.reshape(10, 7).sum(axis=1), pd.date_range("2024-01-07", periods=10, freq="7D")),
        forecast=10,
    )
    assert float(fit["posterior"]["beta"].mean()) == pytest.approx(0.35, rel=0.03)
    assert [str(day)[:10] for day in fit["predictions"]["incidence_time"].values] == [
        "2024-03-17",
        "2024-03-24",
    ]


def test_default_priors_follow_the_data_and_given_ones_do_not():
    counts = np.full(20, 5000.0)
    assert problem_of(bayessir.sir(1e7), counts).model.priors["i0"].quantile(0.5) == pytest.approx(
        5000, rel=0.01
    )
    assert problem_of(bayessir.sir(1e7, i0="Uniform(1, 3)"), counts).model.priors["i0"].quantile(0.5) == 2


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([], {}, "some times"),
        ([4], {}, "only one time"),
        ([np.nan] * 3, {}, "missing"),
        ([1, np.inf], {}, "not finite"),
        ([1, -2], {}, "negative"),
        ([1, 2.5], {}, "no whole number"),
        ([1, 900], {}, "exceeds the population"),
        (COUNTS.isel(time=[1, 2, 2]), {}, "each day once"),
        (COUNTS.assign_coords(time=np.arange(15) / 2), {}, "whole day numbers"),
        (None, {}, "Cannot read a NoneType"),
        ([1, 2], {"method": "nutz"}, "Did you mean 'nuts'"),
        ([1, 2], {"drawz": 1}, "option of kalman-ml"),
        ([1, 2], {"forecast": -1}, "forecast"),
        ([1, 2], {"start": 5}, "after the first"),
        ([1, 2], {"start": -(10**6)}, "limit"),
        ([1, 2], {"method": "wls"}, "true states"),
        ([1, 2], {"method": "ols"}, "linear"),
        ([1, 2], {"method": "rate-update"}, "recovered"),
        ([1, 2], {"method": "iterative-wls", "iterations": "many"}, "iterations"),
        ([1, 2], {"method": "augmented", "sd": 3}, "sd"),
        ([1, 2], {"method": "kalman-ml", "guesses": 3}, "guesses"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(InputError, match=message):
        bayessir.fit(SCHOOL, data, **options)


def test_a_warm_kalman_fit_compiles_nothing_and_imports_no_pymc():
    bayessir.fit(SCHOOL, COUNTS)
    script = """
import sys, numba.core.event, bayessir, kalman.engine.native
kalman.engine.native._compile = None
model, data = bayessir.example()
with numba.core.event.install_recorder("numba:compile") as compiled:
    bayessir.fit(model, data)
assert not compiled.buffer and not {"pymc", "pytensor", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-W", "error", "-W", "ignore:The Gaussian", "-c", script], check=True)
