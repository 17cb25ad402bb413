"""The time loop that every filter, smoother and adjoint shares."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

# Replicates stepped side by side, so that the processor overlaps their chains of divisions.
_INTERLEAVED = 4


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with Numba, cached on disk where there is a writable place."""
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy")


@intrinsic
def call_step(_: Any, address: Any, table: Any, k: Any) -> Any:
    """Call the compiled step at `address` on the array addresses that start at `table`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        step = ir.FunctionType(ir.VoidType(), [pointer, ir.IntType(64)]).as_pointer()
        target = builder.inttoptr(arguments[0], step)
        builder.call(target, [builder.inttoptr(arguments[1], pointer), arguments[2]])

    return numba.void(numba.int64, numba.int64, numba.int64), generate


@kernel
def time_loop(
    address: int, starts: np.ndarray, strides: np.ndarray, first: int, last: int, length: int, reverse: bool
) -> None:
    """Step replicates first..last through time. Array j of replicate b is at starts[j] + b strides[j]."""
    tables = np.empty((_INTERLEAVED, starts.size), np.int64)
    for block in range(first, last, _INTERLEAVED):
        lanes = min(_INTERLEAVED, last - block)
        for lane in range(lanes):
            for j in range(starts.size):
                tables[lane, j] = starts[j] + (block + lane) * strides[j]
        for step in range(length):
            k = length - 1 - step if reverse else step
            for lane in range(lanes):
                call_step(address, np.int64(tables.ctypes.data) + lane * tables.strides[0], k)
    tables[0, 0] = 0  # keeps the table alive while the steps read it by address
