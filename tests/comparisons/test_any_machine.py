"""Every command where the terminal and the locale know little of Unicode."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

READ = ["cases.csv", "--observe", "incidence=Fälle λ", "--disease", "covid"]
COMMANDS = [
    ["list"],
    *([name, "--help"] for name in ("fit", "forecast", "scenario")),
    ["inspect", *READ[:3]],
    ["fit", *READ, "--methods", "kalman-ml", "--out", "fit"],
    ["scenario", "fit", "--scale", "beta=0.7"],
    ["audit", "fit", "--methods", "kalman-ml", "--replicates", "2", "--workers", "1"],
    ["forecast", *READ, "--out", "forecast", "--no-report"],
    ["report", "forecast", "--markdown", "pages"],
    ["backtest", *READ, "--out", "backtest", "--forecast", "7", "--workers", "1"],
    ["compare", "--methods", "kalman-ml", "--replicates", "2", "--workers", "1", "--out", "study"],
]
SCRIPT = f"""
from comparisons.cli import main
from comparisons.reporting import render
render._png = lambda *_: b""
for words in {COMMANDS!a}:
    try:
        status = main(words)
    except SystemExit as stop:
        status = stop.code
    assert not status, words
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"PYTHONIOENCODING": "cp1252"}, {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}],
    ids=["cp1252", "C"],
)
def test_every_command_runs(settings, tmp_path):
    counts = np.random.default_rng(0).poisson(300 * 1.02 ** np.arange(45))
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=45), "Fälle λ": counts})
    table.to_csv(tmp_path / "cases.csv", index=False)
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-2000:]
