"""All that relies on Numba's internals, which is calling a compiled scan from a kernel."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

_WORD = ir.IntType(64)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with Numba, cached on disk where there is a writable place."""
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy")


def _are_floats(arrays: Any) -> bool:
    given = [kind for kind in arrays if kind != numba.none]
    return all(
        isinstance(kind, numba.types.Array) and kind.dtype == numba.float64 and kind.is_c_contig
        for kind in given
    )


def _call(context: Any, builder: Any, scan: Any, starts: Any, strides: Any, count: Any, length: Any) -> None:
    def table(words: Any) -> Any:
        stored = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, words))
        return builder.bitcast(stored, _WORD.as_pointer())

    failed = cgutils.alloca_once_value(builder, _WORD(0))
    kind = ir.FunctionType(ir.VoidType(), [failed.type, failed.type, _WORD, _WORD, failed.type])
    builder.call(
        builder.inttoptr(scan, kind.as_pointer()), [table(starts), table(strides), count, length, failed]
    )
    with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, builder.load(failed))):
        context.call_conv.return_user_exc(builder, MemoryError, ("No memory for a compiled step.",))


@intrinsic
def run_scan(_: Any, scan: Any, arrays: Any, length: Any) -> Any:
    """Run the scan at the address `scan` through `length` times of one series.

    `arrays` is (carry, fixed, *inputs, *outputs), with None for an empty one. The carry is updated in place.
    Numba checks that each is a contiguous array of floats, but nothing checks that it is long enough.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def start(kind: Any, array: Any) -> Any:
            if kind == numba.none:
                return _WORD(0)
            return builder.ptrtoint(context.make_array(kind)(context, builder, array).data, _WORD)

        starts = list(map(start, arrays, cgutils.unpack_tuple(builder, arguments[1])))
        _call(context, builder, arguments[0], starts, [_WORD(0)] * len(starts), _WORD(1), arguments[2])

    return (numba.void(numba.int64, arrays, numba.int64), generate) if _are_floats(arrays) else None


@intrinsic
def run_batch(_: Any, scan: Any, arrays: Any, count: Any, length: Any) -> Any:
    """The same for `count` series in lanes. Each array has a row for each series, or one for all."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        starts, strides = [], []
        for kind, value in zip(arrays, cgutils.unpack_tuple(builder, arguments[1]), strict=True):
            array = context.make_array(kind)(context, builder, value)
            rows, *core = cgutils.unpack_tuple(builder, array.shape)
            row_bytes = functools.reduce(builder.mul, core, _WORD(8))
            starts.append(builder.ptrtoint(array.data, _WORD))
            strides.append(builder.select(builder.icmp_signed(">", rows, _WORD(1)), row_bytes, _WORD(0)))
        _call(context, builder, arguments[0], starts, strides, *arguments[2:])

    return (
        (numba.void(numba.int64, arrays, numba.int64, numba.int64), generate) if _are_floats(arrays) else None
    )


def scans_named(names: Sequence[str]) -> Any:
    """A function for kernels that gives these scans' addresses.

    They are looked up when the kernel is loaded, so it can be cached between processes.
    """

    @intrinsic
    def addresses(_: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(ir.VoidType(), [])
            scans = (cgutils.get_or_insert_function(builder.module, kind, name) for name in names)
            return cgutils.pack_array(builder, [builder.ptrtoint(scan, _WORD) for scan in scans])

        return numba.types.UniTuple(numba.int64, len(names))(), generate

    return addresses
