"""One scalar operation on many scattered numbers, as a loop over a table of their places."""

from dataclasses import dataclass

import numpy as np

from kalman.engine.arithmetic import Arithmetic
from kalman.engine.code import Code, Module
from kalman.engine.loops.kernel import CHUNK, padded

COPY = "copy"


def table(places: np.ndarray) -> np.ndarray:
    """From (item, argument) to (chunk, argument, lane). A chunk of neighbours starts with ~place.

    The working array starts with a chunk of zeros, and every 0 has place 0, so zeros are neighbours too.
    """
    count, arity = places.shape
    whole = np.pad(places, ((0, padded(count) - count), (0, 0)), "edge")
    chunks = whole.reshape(-1, CHUNK, arity).transpose(0, 2, 1).copy()
    neighbours = (np.diff(chunks) == 1).all(axis=2) | ~chunks.any(axis=2)
    chunks[neighbours, 0] = ~chunks[neighbours, 0]
    return chunks.ravel()


@dataclass(frozen=True)
class Sweep:
    """`void name(target, work, table, count)`. It writes whole chunks."""

    operation: str
    arity: int

    def define(self, module: Module, name: str) -> None:
        out = Code(module, CHUNK)
        with out.loop(0, "%count", CHUNK) as k:
            entries = out.at("%table", k, self.arity, "i32")
            args = [self._read(out, out.at(entries, j * CHUNK, kind="i32")) for j in range(self.arity)]
            value = args[0] if self.operation == COPY else Arithmetic(out, True).apply(self.operation, *args)
            out.store(value, out.at("%target", k))
        out.define(name, "ptr %target, ptr %work, ptr %table, i64 %count")

    @staticmethod
    def _read(out: Code, entries: str) -> str:
        first = out.entry(entries, 0, "i32")

        def scattered() -> str:
            places = out.emit(f"load <{CHUNK} x i32>, ptr {entries}, align 4")
            return out.gather(out.emit(f"getelementptr double, ptr %work, <{CHUNK} x i32> {places}"))

        return out.either(
            out.index("icmp slt", first, 0),
            lambda: out.load(out.at("%work", out.index("xor", first, -1))),
            scattered,
        )
