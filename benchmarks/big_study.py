"""100,000 replicates of kalman-ml through the command line, against 10,000. It needs 6 GB of scratch disk."""

import contextlib
import subprocess
import sys
import tempfile
import time

import psutil

from benchmarks.timing import show


def cost(replicates: int) -> tuple[float, float]:
    """Seconds, and the peak of the summed resident memory of the command and its workers."""
    with tempfile.TemporaryDirectory() as folder:
        words = ["compare", "--methods", "kalman-ml", "--replicates", str(replicates), "--out", folder]
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(
            [sys.executable, "-m", "comparisons", *words],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(
                    peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)])
                )
            time.sleep(0.1)
        assert process.returncode == 0, "the study failed"
        return time.perf_counter() - began, peak / 1e9


def main() -> None:
    cost(2)  # fills the caches
    small, large = cost(10_000), cost(100_000)
    show("10,000 replicates", "{:.0f} s, {:.2f} GB".format(*small))
    show(
        "100,000 replicates",
        "{:.0f} s, {:.2f} GB".format(*large) + f"  ({large[0] / small[0]:.1f}x the time)",
    )
