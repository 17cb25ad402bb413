"""The command `forecast` on simulated locations: its time, and that for ten times as many."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import seconds, show

_LOCATIONS, _WEEKS = 53, 150


def versions(locations: int) -> pd.DataFrame:
    """Three seasons of weekly counts, each first reported a tenth short."""
    rng, dates = np.random.default_rng(0), pd.date_range("2022-02-05", periods=_WEEKS, freq="7D")
    common = 2 * np.cos(2 * np.pi * np.arange(4, _WEEKS + 4) / 52.2) + rng.normal(0, 0.1, _WEEKS).cumsum()
    own = rng.normal(4, 1, (locations, 1)) + rng.normal(0, 0.08, (locations, _WEEKS)).cumsum(axis=1)
    final = pd.DataFrame(rng.poisson(np.exp(common + own)).T, dates.rename("date"))
    final = final.melt(ignore_index=False, var_name="location").reset_index()
    first = final.assign(value=rng.binomial(final["value"], 0.9), known=final["date"] + pd.Timedelta(days=4))
    later = final.assign(known=final["date"] + pd.Timedelta(days=11))
    return pd.concat([first, later[later["date"] < dates[-1]]])


def cost(locations: int, folder: Path) -> np.ndarray:
    """Seconds on the clock and of the processors, from starting Python to the written report."""
    versions(locations).to_csv(folder / "counts.csv", index=False)
    command = [sys.executable, "-m", "comparisons", "forecast", str(folder / "counts.csv"), "--overwrite"]
    command += ["--observe", "hospital=value", "--time", "date", "--by", "location", "--reported", "known"]
    command += ["--out", str(folder / "out")]
    before = os.times()
    wall = seconds(lambda: subprocess.run(command, check=True, capture_output=True))[1]
    return np.array([wall, sum(os.times()[2:4]) - sum(before[2:4])])


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        cold, warm, large = (cost(count * _LOCATIONS, Path(scratch)) for count in (1, 1, 10))
    show(f"{_LOCATIONS} locations, empty caches", "{:.1f} s, {:.1f} s of processor time".format(*cold))
    show(f"{_LOCATIONS} locations", "{:.1f} s, {:.1f} s of processor time".format(*warm))
    show("10x the locations", "{:.1f}x the time, {:.1f}x the processor time".format(*large / warm))
