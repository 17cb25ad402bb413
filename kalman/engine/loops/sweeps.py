"""Copies of many scattered numbers, and one operation on them, as loops over tables of their places.

The working array starts with a chunk of zeros, and every 0 has place 0, so zeros count as neighbours.
"""

from dataclasses import dataclass

import numpy as np

from kalman.engine.arithmetic import Arithmetic
from kalman.engine.code import Code, Module
from kalman.engine.loops.kernel import CHUNK, padded


def table(places: np.ndarray) -> np.ndarray:
    """From (item, argument) to (chunk, argument, lane). A chunk of neighbours starts with ~place."""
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
            out.store(Arithmetic(out, True).apply(self.operation, *args), out.at("%target", k))
        out.define(name, "ptr %target, ptr %work, ptr %table, i64 %count")

    @staticmethod
    def _read(out: Code, entries: str) -> str:
        first = out.entry(entries, 0, "i32")

        def scattered() -> str:
            # One number at a time, since the gather instruction is slow on many processors.
            chunk = "poison"
            for lane in range(CHUNK):
                number = out.load(out.at("%work", out.entry(entries, lane, "i32")), "double")
                chunk = out.emit(f"insertelement {out.real} {chunk}, double {number}, i32 {lane}")
            return chunk

        return out.either(
            out.index("icmp slt", first, 0),
            lambda: out.load(out.at("%work", out.index("xor", first, -1))),
            scattered,
        )


def copy_tables(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each whole chunk is copied from, and (target, place) for each number that this leaves wrong."""
    chunks = places[: len(places) - len(places) % CHUNK].reshape(-1, CHUNK)
    starts = np.where(np.diff(chunks[:, :2])[:, 0] == 1, chunks[:, 0], 0)
    copied = np.where(starts[:, None] > 0, starts[:, None] + np.arange(CHUNK), 0).ravel()
    wrong = np.flatnonzero(places != np.pad(copied, (0, len(places) % CHUNK), constant_values=-1))
    return starts, np.column_stack([wrong, places[wrong]])


@dataclass(frozen=True)
class Copy:
    """`void name(target, work, starts, chunks, pairs, singles)`, with each of `copy_tables` and its size."""

    def define(self, module: Module, name: str) -> None:
        out = Code(module, CHUNK)
        with out.loop(0, "%chunks") as k:
            out.store(out.load(out.at("%work", out.entry("%starts", k, "i32"))), out.at("%target", k, CHUNK))
        with out.loop(0, "%singles") as k:
            target, place = (out.entry(out.at("%pairs", k, 2, "i32"), j, "i32") for j in (0, 1))
            out.store(out.load(out.at("%work", place), "double"), out.at("%target", target), "double")
        out.define(name, "ptr %target, ptr %work, ptr %starts, i64 %chunks, ptr %pairs, i64 %singles")
