"""What a user waits for at the command line."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import show, timed


def run(*words: str) -> None:
    subprocess.run([sys.executable, *words], check=True, capture_output=True)


def main() -> None:
    bare = timed(lambda: run("-c", ""))
    helping = timed(lambda: run("-m", "comparisons", "--help"))
    show("bayessir --help", f"{helping.warm:.2f} s, against {bare.warm:.2f} s for Python alone")
    with tempfile.TemporaryDirectory() as folder:
        fit = timed(
            lambda: run(
                "-m",
                "comparisons",
                "fit",
                "--example",
                "boarding-school",
                "--methods",
                "kalman-ml",
                "--out",
                folder,
            ),
            1,
        )
        show("a Kalman fit with its report", f"warm {fit.warm:.1f} s; cold {fit.cold:.1f} s")
        path = Path(folder) / "long.csv"
        places = 3300
        days = pd.date_range("2020-01-01", periods=1000).strftime("%Y-%m-%d")
        counts = np.random.default_rng(0).poisson(500, (2, places * len(days)))
        columns = {
            "date": np.tile(days, places),
            "place": np.repeat([f"place-{k:05}" for k in range(places)], len(days)),
        }
        pd.DataFrame(columns | {"cases": counts[0], "tests": counts[1]}).to_csv(path, index=False)
        ours = timed(
            lambda: run(
                "-m",
                "comparisons",
                "inspect",
                str(path),
                "--observe",
                "incidence",
                "--where",
                "place=place-00007",
            ),
            1,
        )
        plain = timed(lambda: run("-c", f"import pandas; pandas.read_csv({str(path)!r})"), 1)
        show(
            f"inspect a {path.stat().st_size / 1e6:.0f} MB table",
            f"{ours.warm:.1f} s, against {plain.warm:.1f} s for pandas.read_csv",
        )
