"""`bayessir scenario`, on a fit of simulated counts."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr


def test_a_stored_fit_gives_a_scenario_that_can_be_drawn_again(command, undrawn):
    counts = np.random.default_rng(0).poisson(300 * 1.02 ** np.arange(45))
    pd.Series(counts, pd.date_range("2024-01-01", periods=45, name="date"), name="cases").to_csv("cases.csv")
    assert command("fit", "cases.csv", "--disease", "covid", "--methods", "kalman-ml", "--out", "fit")[0] == 0
    status, output, _ = command("scenario", "fit", "--scale", "beta=0.7", "--from", "2024-02-01")
    assert status == 0 and "averts" in output and "your assumption" in " ".join(output.split())
    totals = xr.load_dataset("fit/scenario/scenario.nc")["incidence"].sel(time=slice("2024-02-01", None))
    baseline, changed = totals.sum("time").values
    assert (changed < baseline).all()
    Path("fit/scenario/report.html").unlink()
    assert command("report", "fit/scenario")[0] == 0 and Path("fit/scenario/report.html").exists()
    status, _, errors = command("scenario", "fit", "--scale", "beta=less", "--overwrite")
    assert status == 2 and "Give a number" in errors
