"""A log density and its gradient as one PyTensor Op, which runs compiled steps and their adjoints.

One Op in place of a graph of small ones halves the time of an evaluation, and of PyTensor's compilation.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path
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
from kalman.engine import loop
from kalman.engine.graph import Expr, symbol
from kalman.engine.loop import address_of, kernel, run_scan
from kalman.engine.scan import Scan


@kernel
def _evaluate(steps: Any, stages: Any, sizes: Any, point: Any, z: Any, constants: Any, rows: Any) -> Any:
    """`steps` has each stage's address and its adjoint's, then the opening's. A row of `stages` is
    (carry size, size of the link that it writes)."""
    fixed_size, times, carried = sizes[0], len(rows), stages[:, 0].sum()
    if (len(point), z.shape[1], len(constants), rows.shape[1]) != sizes[1:] or len(z) != times or not times:
        raise ValueError("An array does not have the shape that the compiled step expects.")
    start = np.zeros(carried + fixed_size)
    by_start = np.zeros(carried + fixed_size + len(point))
    # One block each for the stages' carries over time, their links, and the links' cotangents.
    memory = np.empty(times * (carried + 2 * stages[:, 1].sum()))
    by_z = np.empty(z.shape)
    total = np.empty(carried + fixed_size)
    places = np.empty((len(stages), 3), np.int64)
    fixed = address_of(start[carried:])
    noise = address_of(z)
    data = address_of(rows)
    given = (address_of(point), address_of(constants))
    run_scan(steps[-2], (address_of(start), given[0], given[1]), 1)
    at, free = 0, address_of(memory)
    for s in range(len(stages)):
        for j in range(3):
            places[s, j] = free
            free += 8 * times * stages[s, min(j, 1)]
        arrays = (
            address_of(start[at:]),
            fixed,
            places[s - 1, 1],
            noise,
            data,
            places[s, 0],
            places[s, 1],
        )
        run_scan(steps[2 * s], arrays, times)
        at += stages[s, 0]
    for s in range(len(stages) - 1, -1, -1):
        size, last = stages[s, 0], s == len(stages) - 1
        at -= size
        total[:] = 0
        total[size - 1] = last
        inputs = (
            address_of(total),
            fixed,
            places[s, 0],
            places[s - 1, 1],
            noise,
            data,
            places[s, 2],
        )
        run_scan(
            steps[2 * s + 1],
            (*inputs, places[s - 1, 2], address_of(by_z)),
            times,
        )
        for j in range(size):
            by_start[at + j] = total[j]
        for j in range(fixed_size):
            by_start[carried + j] += total[size + j]
    run_scan(steps[-1], (address_of(by_start), given[0], address_of(start), given[1]), 1)
    # Keeps the arrays alive while the steps read them by address.
    by_start[0] = memory.size + point.size + z.size + constants.size + rows.size + total.size
    return np.array(start[carried - 1]), by_start[carried + fixed_size :], by_z


class Density(Op):
    """(point, z, constants, rows) -> (log density, its gradient in point, its gradient in z).

    `stages` run in turn. Each is a scan over (the stage before's link, z, rows) that writes its own carry and
    link; only the last may use z, and its carry ends with the log density. `start`, an expression in the
    symbols `point` and `constants`, gives every stage's first carry and then the fixed arguments they share.
    """

    def __init__(self, point: Expr, constants: Expr, start: Expr, stages: Sequence[Scan]) -> None:
        opening = Scan(symbol(start.numel()), point, [constants], start, [])
        adjoints = [stage.adjoint([1], [0, 1] if stage is stages[-1] else [0]) for stage in stages]
        pairs = [*zip(stages, adjoints, strict=True), (opening, opening.adjoint())]
        self.scans = [scan for pair in pairs for scan in pair]
        self.stages = np.array([stage.output_sizes for stage in stages], np.int64)
        _, fixed, _, noises, width = stages[-1].input_sizes
        self.sizes = (fixed, point.numel(), noises, constants.numel(), width)

    def evaluate(self, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        steps = np.array([scan.native.address for scan in self.scans])
        return _evaluate(steps, self.stages, self.sizes, *(np.array(a, float, order="C") for a in arrays))

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.dscalar(), pt.dvector(), pt.dmatrix()]
        return Apply(self, [pt.as_tensor(value).astype("float64") for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        for slot, result in zip(outputs, self.evaluate(*inputs), strict=True):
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
    names = [scan.native.name for scan in op.scans]
    stages = op.stages
    sizes = op.sizes
    addresses, contiguous = _addresses_by_name(names), np.ascontiguousarray

    def density(point: Any, z: Any, constants: Any, rows: Any) -> Any:
        arrays = (contiguous(point), contiguous(z), contiguous(constants), contiguous(rows))
        return _evaluate(np.array(addresses()), stages, sizes, *arrays)

    # The cached graph has these files' kernels compiled into it, so they are part of its key.
    sources = [Path(file).read_text(encoding="utf-8") for file in (__file__, loop.__file__)]
    return numba_njit(density), hashlib.sha256(
        repr([names, stages.tolist(), sizes, sources]).encode()
    ).hexdigest()
