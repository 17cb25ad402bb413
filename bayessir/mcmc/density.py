"""A log density and its gradient as one PyTensor Op, which runs compiled steps and their adjoints.

One Op in place of a graph of small ones halves the time of an evaluation, and of PyTensor's compilation.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayessir.mcmc.versions import Op
from kalman.engine.graph import Expr, column, split, symbol
from kalman.engine.loop import call_step, kernel
from kalman.engine.scan import Scan

# Part of the key under which PyTensor caches the compiled Op. Raise it when `_evaluate` changes.
_REVISION = 1


@kernel
def _run(step: int, arrays: Any, first: int, stop: int) -> None:
    table = np.array(arrays)
    for k in range(first, stop, 1 if stop > first else -1):
        call_step(step, np.int64(table.ctypes.data), k)
    table[0] = 0  # keeps the table alive while the step reads it by address


@kernel
def _evaluate(steps: Any, sizes: Any, point: Any, z: Any, constants: Any, rows: Any) -> Any:
    carried, fixed_size, times = sizes[0], sizes[1], len(rows)
    if (len(point), z.shape[1], len(constants), rows.shape[1]) != sizes[2:] or len(z) != times or not times:
        raise ValueError("An array does not have the shape that the compiled step expects.")
    start, total = np.zeros(carried + fixed_size), np.zeros(carried + fixed_size + len(point))
    history, by_z = np.empty((times, carried)), np.empty(z.shape)
    carry, fixed, weights = start.ctypes.data, start[carried:].ctypes.data, total.ctypes.data
    _run(steps[0], (carry, point.ctypes.data, constants.ctypes.data), 0, 1)
    _run(steps[1], (carry, fixed, z.ctypes.data, rows.ctypes.data, history.ctypes.data), 0, times)
    total[carried - 1] = 1
    backward = (weights, fixed, history.ctypes.data, z.ctypes.data, rows.ctypes.data, by_z.ctypes.data)
    _run(steps[2], backward, times - 1, -1)
    _run(steps[3], (weights, point.ctypes.data, carry, constants.ctypes.data), 0, 1)
    # Keeps the arrays alive while the steps read them by address.
    total[0] = history.size + point.size + z.size + constants.size + rows.size
    return np.array(start[carried - 1]), total[carried + fixed_size :], by_z


class Density(Op):
    """(point, z, constants, rows) -> (log density, its gradient in point, its gradient in z).

    `start`, an expression in the symbols `point` and `constants`, gives the first carry and the fixed
    arguments of `scan`, whose carry ends with the log density so far. The scan's first input is z if `noisy`,
    and `rows` holds its other inputs side by side.
    """

    def __init__(self, point: Expr, constants: Expr, start: Expr, scan: Scan, noisy: bool) -> None:
        carry, fixed, *inputs = scan.input_sizes
        noises = inputs.pop(0) if noisy else 0
        before, given, z, row = symbol(carry), symbol(fixed), symbol(noises), symbol(sum(inputs))
        after = scan.step.call([before, given, *[z] * noisy, *split(row, *inputs)])[0]
        opening = Scan(symbol(carry + fixed), point, [constants], column([start]), [])
        main = Scan(before, given, [z, row], after, [before])
        self.scans = (opening, main, main.adjoint(rows=[0]), opening.adjoint())
        self.sizes = (carry, fixed, point.numel(), noises, constants.numel(), row.numel())

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.dscalar(), pt.dvector(), pt.dmatrix()]
        return Apply(self, [pt.as_tensor(value).astype("float64") for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        steps = tuple(scan.native.address for scan in self.scans)
        results = _evaluate(steps, self.sizes, *(np.array(value, order="C") for value in inputs))
        for slot, result in zip(outputs, results, strict=True):
            slot[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k < 2] * 3 for k in range(4)]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        gradients = [grad_not_implemented(self, k, inputs[k], "No second derivatives.") for k in range(2)]
        if all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            gradients = [cotangents[0] * output for output in outputs[1:]]
        return [*gradients, DisconnectedType()(), DisconnectedType()()]


def _addresses_by_name(names: Sequence[str]) -> Any:
    """Linking by name, not by address, lets PyTensor cache the compiled graph between processes."""

    @intrinsic
    def addresses(_: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            steps = (
                cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), []), n)
                for n in names
            )
            return cgutils.pack_array(builder, [builder.ptrtoint(step, ir.IntType(64)) for step in steps])

        return numba.types.UniTuple(numba.int64, len(names))(), generate

    return addresses


@register_funcify_and_cache_key(Density)
def _numba_density(op: Density, **_: Any) -> tuple[Any, str]:
    names, sizes = [scan.native.name for scan in op.scans], op.sizes
    addresses, contiguous = _addresses_by_name(names), np.ascontiguousarray

    def density(point: Any, z: Any, constants: Any, rows: Any) -> Any:
        return _evaluate(
            addresses(), sizes, contiguous(point), contiguous(z), contiguous(constants), contiguous(rows)
        )

    return numba_njit(density), "_".join([*names, str(_REVISION)])
