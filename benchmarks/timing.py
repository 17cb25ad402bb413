"""Cold and warm times."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Timed(NamedTuple):
    result: Any
    cold: float
    warm: float


def seconds(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def timed(work: Callable[[], Any], repeats: int = 15, patience: float = 1.0) -> Timed:
    """The first call, and the median of the calls after it. Past `patience` seconds, three are enough."""
    (result, cold), warm = seconds(work), []
    while len(warm) < repeats and (len(warm) < 3 or sum(warm) < patience):
        warm.append(seconds(work)[1])
    return Timed(result, cold, statistics.median(warm))


def show(work: str, text: str) -> None:
    print(f"  {work:<44}{text}", flush=True)
