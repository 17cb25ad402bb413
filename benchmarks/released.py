"""This code against commit 6cfed7f, which `git archive` fetches, so it needs a clone."""

import contextlib
import io
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import jobs
from benchmarks.timing import show

COMMIT = "6cfed7f"
# That commit compiles the 24-state smoother for minutes, so it is stopped once it is this far behind.
_FAR_BEHIND = 25


def agree(ours: dict[str, Any], theirs: dict[str, Any], within: float) -> None:
    assert ours["status"] == theirs["status"] == "ok", "a fit failed its checks"
    assert abs(ours["mean"] - theirs["mean"]) < within * ours["sd"], "the answers differ"


def times(work: str, kind: str, ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    show(
        f"{work}, {kind}",
        f"{theirs[kind] / ours[kind]:.1f}x  ({ours[kind]:.2f} s against {theirs[kind]:.2f} s)",
    )


@contextlib.contextmanager
def old_code() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        words = ["git", "-C", str(jobs.ROOT), "archive", COMMIT, "kalman", "bayessir", "comparisons"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(words))) as archive:
            archive.extractall(folder, filter="data")
        yield Path(folder).resolve()


def main() -> None:
    with old_code() as old:
        ours, theirs = jobs.run("kalman_ml"), jobs.run("kalman_ml", old)
        agree(ours, theirs, 0.2)
        for kind in ("warm", "cold"):
            times("kalman-ml, varying transmission", kind, ours, theirs)
        ours = jobs.run("smoother")
        if theirs := jobs.run("smoother", old, _FAR_BEHIND * ours["cold"]):
            agree(ours, theirs, 1e-6)
            times("EKS, 24 states", "cold", ours, theirs)
        else:
            show("EKS, 24 states, cold", f"over {_FAR_BEHIND}x  ({ours['cold']:.2f} s; {COMMIT} was stopped)")
