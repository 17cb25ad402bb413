"""A loop of our own, as a call in a CasADi expression."""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from kalman.engine.code import Code, Index, Module, Value
from kalman.engine.graph import KERNEL, Expr, column, flat, symbol

# Kernels work on this many numbers at a time on every processor, so that sums have one order.
CHUNK = 8

_known: dict[str, "Kernel"] = {}
_derivatives: list[ca.Function] = []  # CasADi itself holds them only weakly


@dataclass(frozen=True)
class Kernel:
    """A function of flat arrays. Its fields determine its code."""

    def sizes(self) -> tuple[Sequence[int], Sequence[int]]:
        """Of its inputs, and of its outputs."""
        raise NotImplementedError

    def scratch(self) -> int:
        return 0

    def write(self, out: Code, *arrays: str) -> None:
        """Its code, given the addresses of its inputs, its outputs and its scratch space."""
        raise NotImplementedError

    def pull_back(self, inputs: list[Expr], outputs: list[Expr], cotangents: list[Expr]) -> list[Expr]:
        """The cotangent of each input."""
        raise NotImplementedError

    def define(self, module: Module, name: str) -> None:
        out, arrays = Code(module, CHUNK), [f"%a{k}" for k in range(sum(map(len, self.sizes())) + 1)]
        self.write(out, *arrays)
        out.define(name, ", ".join(f"ptr {array}" for array in arrays))

    @functools.cached_property
    def name(self) -> str:
        return (
            f"{KERNEL}{type(self).__name__.strip('_')}_{hashlib.sha256(repr(self).encode()).hexdigest()[:16]}"
        )

    def __call__(self, *inputs: Expr, differentiable: bool = True) -> list[Expr]:
        return _stand_in(self, differentiable).call([ca.densify(ca.SX(value)) for value in inputs])


@functools.cache
def _stand_in(kernel: Kernel, differentiable: bool) -> ca.Function:
    """CasADi sees only its name, its shapes and its derivative. Evaluated by CasADi, it gives NaN."""
    inputs, outputs = ([symbol(size) for size in sizes] for sizes in kernel.sizes())
    options: dict[str, object] = {"never_inline": True}
    if differentiable:
        seeds, name = [symbol(output.numel()) for output in outputs], f"adj1_{kernel.name}"
        pulled = [ca.densify(value) for value in kernel.pull_back(inputs, outputs, seeds)]
        _derivatives.append(ca.Function(name, [*inputs, *outputs, *seeds], pulled))
        options["cache"] = {name: _derivatives[-1]}
    _known[kernel.name] = kernel
    nothing = column([*inputs, 1])[0] * float("nan")
    return ca.Function(
        kernel.name, inputs, [ca.repmat(nothing, output.numel()) for output in outputs], options
    )


def kernels_in(step: ca.Function) -> dict[str, Kernel]:
    return {f.name(): _known[f.name()] for f in step.find_functions(-1) if f.name().startswith(KERNEL)}


def padded(size: int) -> int:
    return -(-size // CHUNK) * CHUNK


def padded_rows(matrix: Expr) -> Expr:
    """A matrix as a kernel takes it: row-major, with zeros that fill each row to whole chunks."""
    return flat(ca.horzcat(matrix, ca.SX(matrix.size1(), -matrix.size2() % CHUNK)))


def present(matrix: Expr) -> np.ndarray:
    """Which elements are not known to be zero."""
    return ca.DM(matrix.sparsity(), 1).full() != 0


def load_row(out: Code, start: str, length: int) -> list[Value]:
    return [out.load(out.at(start, k)) for k in range(0, length, CHUNK)]


def store_row(out: Code, row: Sequence[Value], start: str) -> None:
    for k, chunk in enumerate(row):
        out.store(chunk, out.at(start, k * CHUNK))


def store_number(out: Code, value: str, array: str, index: Index) -> None:
    out.store(out.first_lane(value), out.at(array, index), "double")


def plus_multiple(out: Code, row: Sequence[Value], factor: Value, other: Sequence[Value]) -> list[Value]:
    return [out.fma(factor, b, a) for a, b in zip(row, other, strict=True)]


def dot(out: Code, a: Sequence[Value], b: Sequence[Value]) -> str:
    """In every lane. Two running sums halve the wait for the last."""
    sums = [out.mul(*pair) for pair in zip(a[:2], b[:2], strict=True)]
    for k in range(2, len(a)):
        sums[k % 2] = out.fma(a[k], b[k], sums[k % 2])
    return out.lane_sum(out.add(*sums) if len(sums) > 1 else sums[0])
