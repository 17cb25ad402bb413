"""Cold and warm times."""

import os
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

# A variable, so that the jobs in other processes use the same clock.
clock = time.process_time if os.environ.get("BENCHMARKS_ONE_CORE") else time.perf_counter


class Timed(NamedTuple):
    result: Any
    cold: float
    warm: float


def seconds(work: Callable[[], Any]) -> tuple[Any, float]:
    began = clock()
    return work(), clock() - began


def timed(work: Callable[[], Any], repeats: int = 15, patience: float = 1.0) -> Timed:
    """The first call, and the median of the calls after it. Past `patience` seconds, three are enough."""
    (result, cold), warm = seconds(work), []
    while len(warm) < repeats and (len(warm) < 3 or sum(warm) < patience):
        warm.append(seconds(work)[1])
    return Timed(result, cold, statistics.median(warm))


def show(work: str, text: str) -> None:
    print(f"  {work:<44}{text}", flush=True)
