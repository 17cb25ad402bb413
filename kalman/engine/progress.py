"""Shows a person at a terminal that the wait is for compilation."""

import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

# A fit compiles a dozen scans, with a little work between them. To the user that is one wait.
_QUIET_SECONDS = 1.5
_SAME_WAIT_SECONDS = 5.0
_began = _ended = -float("inf")

Part = TypeVar("Part")


def shown(parts: Sequence[Part]) -> Iterator[Part]:
    """`parts`, with a bar on standard error once the wait has grown long. The bar leaves no trace."""
    from tqdm import tqdm

    global _began, _ended
    now = time.monotonic()
    if now - _ended > _SAME_WAIT_SECONDS:
        _began = now
    yield from tqdm(
        parts,
        "Compiling the model, for this first use",
        leave=False,
        disable=None,
        delay=max(0, _began + _QUIET_SECONDS - now),
        bar_format="{desc}: {bar:20} {n}/{total}",
    )
    _ended = time.monotonic()
