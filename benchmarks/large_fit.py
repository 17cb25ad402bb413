"""A first `kalman-ml` fit of 16 coupled regions over 80 days: 48 states, 32 noises and 21 parameters."""

from benchmarks import jobs
from benchmarks.timing import show


def main() -> None:
    found = jobs.run("regions")
    assert found["status"] == "ok" and found["error"] < 4, "the fit missed the simulated truth"
    show("kalman-ml, 48 states, from empty caches", f"{found['cold']:.0f} s, {found['gigabytes']:.2f} GB")
