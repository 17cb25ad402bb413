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


def timed(work: Callable[[], Any], repeats: int = 15) -> Timed:
    """The first call, and the median of the calls after it."""
    result, cold = seconds(work)
    return Timed(result, cold, statistics.median(seconds(work)[1] for _ in range(repeats)))


def show(work: str, text: str) -> None:
    print(f"  {work:<44}{text}", flush=True)
