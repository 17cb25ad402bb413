"""Runs the page for R's users, on simulated cases that grow by 3% a day."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.in_r import in_r

# Debian 12's reticulate, 1.28, imports a module that Python 3.12 lacks.
NEEDS = "require(reticulate)" + " && packageVersion('reticulate') > '1.28'" * (sys.version_info >= (3, 12))


def test_r_gets_r_and_a_forecast_as_data_frames(monkeypatch, tmp_path):
    page = (Path(__file__).parents[1] / "docs/r.md").read_text()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RETICULATE_PYTHON", sys.executable)
    Path("from-r.R").write_text(re.search(r"```r\n(.*?)```", page, re.DOTALL)[1])
    cases = np.random.default_rng(0).poisson(300 * 1.03 ** np.arange(42))
    pd.DataFrame({"date": pd.date_range("2024-01-01", periods=42), "cases": cases}).to_csv(
        "cases.csv", index=False
    )
    last = "cat('', tail(rt$time, 1), tail(rt[['0.5']], 1), nrow(forecast), forecast[['0.5']][1])"
    day, R, days, tomorrow = in_r(f"source('from-r.R'); {last}", NEEDS).split()[-4:]
    assert (day, days) == ("2024-02-11", "14")
    assert float(R) == pytest.approx(np.exp(0.03 * 4.7), abs=0.05)
    assert float(tomorrow) == pytest.approx(300 * 1.03**42, rel=0.1)
