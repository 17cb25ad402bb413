import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayessir
from comparisons.reporting.fit.misfit import misfit

DATES = pd.date_range("2023-03-06", periods=70)


@pytest.fixture
def cases(tmp_path):
    """Simulated cases that grow by 1% a day."""
    values = np.random.default_rng(0).negative_binomial(200, 200 / (200 + 900 * 1.01 ** np.arange(70)))
    pd.DataFrame({"day": DATES, "n": values}).to_csv(tmp_path / "cases.csv", index=False)
    return "cases.csv"


def test_a_file_and_a_disease_are_enough(command, cases):
    status, output, errors = command("fit", cases, "--disease", "covid", "--no-report")
    assert status == 0 and "R(t), the number that each case infects, is 1.0" in output
    assert all(words in errors for words in ("as new cases", "Transmission may vary", "method is auto"))


def test_a_command_that_worked_keeps_its_defaults(command, cases):
    flags = ("--observe", "incidence", "--population", 1e6, "--methods", "kalman-ml", "--no-report")
    status, _, errors = command("fit", cases, "--disease", "covid", *flags)
    assert status == 0 and "drift" not in errors and "may vary" not in errors


def test_a_backtest_shows_how_r_was_revised(command, cases, undrawn, tmp_path):
    flags = ("--disease", "covid", "--holidays", "DE", "--methods", "kalman-ml,cori,forecast", "--out", "out")
    status, output, _ = command("backtest", cases, *flags)
    assert status == 0 and " ".join(output.split()).count("held its own later estimate") == 3
    assert "as it looked on that date" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    table = xr.load_dataset(tmp_path / "out/backtest.nc").to_dataframe().query("method == 'kalman-ml'")
    assert table["R_t_latest"].to_numpy() == pytest.approx(1.05, abs=0.05)
    assert table["R_t_latest_after"].max() == 35


@pytest.mark.filterwarnings("ignore::bayessir.FitWarning")
def test_a_misfit_names_a_flag():
    values = np.random.default_rng(0).negative_binomial(20, 20 / 1020, 70).astype(float)
    options = {"likelihood": "poisson", "outliers": False, "walk": "normal", "drift": 0.02, "delay": 5}
    fit = bayessir.fit(bayessir.sir(observe="incidence", transmission="varying", **options), values)
    assert 'likelihood="negbin"' in misfit(fit)[0]
