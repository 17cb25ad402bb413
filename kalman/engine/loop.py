"""Calls a compiled scan from a Numba kernel."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with Numba, cached on disk where there is a writable place."""
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy")


@intrinsic
def address_of(_: Any, array: Any) -> Any:
    """Numba frees an array after its last use by name, so the caller must keep it alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(
            context.make_array(array)(context, builder, arguments[0]).data, ir.IntType(64)
        )

    return numba.int64(array), generate


@intrinsic
def run_scan(_: Any, scan: Any, arrays: Any, length: Any) -> Any:
    """Run the scan at address `scan` for one series. `arrays` is a tuple of its arrays' addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        whole = ir.IntType(64)
        table = builder.bitcast(cgutils.alloca_once_value(builder, arguments[1]), whole.as_pointer())
        failed = cgutils.alloca_once_value(builder, whole(0))
        kind = ir.FunctionType(ir.VoidType(), [table.type, table.type, whole, whole, failed.type])
        # A lone series is at stride × 0, so the table can stand in for the strides.
        builder.call(
            builder.inttoptr(arguments[0], kind.as_pointer()), [table, table, whole(1), arguments[2], failed]
        )
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, builder.load(failed))):
            context.call_conv.return_user_exc(builder, MemoryError, ("No memory for a compiled step.",))

    return numba.void(numba.int64, numba.types.UniTuple(numba.int64, len(arrays)), numba.int64), generate
