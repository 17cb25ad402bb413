"""Prints a scan as LLVM IR: `void scan(starts, strides, count, length, failed)`.

It runs `count` series through `length` times. Array j of series b is at starts[j] + b strides[j] bytes, in
the order carry, fixed, inputs, outputs. It sets `*failed` if there is no memory to work in.
"""

import contextlib
from collections.abc import Iterator

from kalman.engine.code import Code, Index, Link, Module
from kalman.engine.lanes import Move
from kalman.engine.pieces import LONGEST_PIECE, Layout, Pieces
from kalman.engine.program import CARRY, FIXED, Phase, Program

# Series in lanes go through time in tiles of about this many numbers, which stay in the nearest cache.
_TILE = 2048


@contextlib.contextmanager
def entry_point(out: Code, name: str, work: int) -> Iterator[str]:
    """Gives `work` numbers of aligned memory. They are not on the stack, which some threads keep small."""
    memory = out.call("malloc", f"i64 {8 * work + 64}", returns="ptr")
    with out.when(out.emit(f"icmp eq ptr {memory}, null")):
        out.store("1", "%failed", "i64")
    with out.when(out.emit(f"icmp ne ptr {memory}, null")):
        gap = out.index("and", out.index("sub", 0, out.emit(f"ptrtoint ptr {memory} to i64")), 63)
        yield out.at(memory, gap, kind="i8")
        out.call("free", f"ptr {memory}")
    out.define(name, "ptr %starts, ptr %strides, i64 %count, i64 %length, ptr %failed")


def array_of(out: Code, slot: int, series: str) -> str:
    return out.at(out.entry("%starts", slot), series, out.entry("%strides", slot, "i64"), "i8")


def in_order(out: Code, k: Index, length: Index, reverse: bool) -> Index:
    return out.index("sub", out.index("sub", length, 1), k) if reverse else k


class _Driver:
    def __init__(self, pieces: Pieces, module: Module, name: str) -> None:
        self.pieces, self.name, self.out = pieces, name, Code(module)
        self.width, self.reverse = pieces.layout.width, pieces.layout.reverse
        self.arrays = self.out.emit(f"alloca ptr, i64 {len(pieces.sizes)}")

    def _run(self, phase: Phase, work: str, k: Index = 0, n: Index = 0) -> None:
        for number, piece in enumerate(self.pieces.all):
            if piece.phase == phase:
                self.out.call(
                    f"{self.name}_{number}", f"ptr {work}", f"ptr {self.arrays}", f"i64 {k}", f"i64 {n}"
                )

    def across_time(self) -> None:
        out = self.out
        with entry_point(out, self.name, self.pieces.work) as work, out.loop(0, "%count") as series:
            for slot in range(len(self.pieces.sizes)):
                out.store(array_of(out, slot, series), out.at(self.arrays, slot, kind="ptr"), "ptr")
            self._run(Phase.ONCE, work)
            with out.loop(0, "%length", self.width) as done:
                real = out.index("min", self.width, out.index("sub", "%length", done))
                for together, in_turn in ((Phase.BEFORE, Phase.SERIAL), (Phase.AFTER, Phase.TALLY)):
                    self._run(together, work, in_order(out, done, "%length", self.reverse), real)
                    if any(piece.phase == in_turn for piece in self.pieces.all):
                        with out.loop(0, real) as lane:
                            k = in_order(out, out.index("add", done, lane), "%length", self.reverse)
                            self._run(in_turn, work, k, lane)

    def across_series(self, link: Link) -> None:
        out, sizes, width = self.out, self.pieces.sizes, self.width
        rows, inputs = range(FIXED + 1, len(sizes)), len(self.pieces.program.input_sizes)
        tile = 8 * max(1, _TILE // (8 * width * max(1, sum(sizes[FIXED + 1 :]))))
        edges = [self.pieces.work]
        for slot, size in enumerate(sizes):
            edges.append(edges[-1] + size * width * (tile if slot in rows else 1))
        with entry_point(out, self.name, edges[-1]) as work:
            buffers = [out.at(work, edge) for edge in edges[:-1]]
            for slot, buffer in enumerate(buffers):
                out.store(buffer, out.at(self.arrays, slot, kind="ptr"), "ptr")
            with out.loop(0, "%count", width) as series:
                real = out.index("min", width, out.index("sub", "%count", series))

                def move(slot: int, inward: bool, first: Index = 0, times: Index = 1) -> None:
                    if sizes[slot]:
                        start = out.at(array_of(out, slot, series), first, sizes[slot])
                        numbers = [
                            out.entry("%strides", slot, "i64"),
                            real,
                            out.index("mul", times, sizes[slot]),
                        ]
                        places = f"ptr {buffers[slot]}", f"ptr {start}"
                        out.call(
                            link(Move(width, inward, self.reverse)), *places, *(f"i64 {n}" for n in numbers)
                        )

                move(CARRY, True)
                move(FIXED, True)
                self._run(Phase.ONCE, work)
                with out.loop(0, "%length", tile) as done:
                    left = out.index("sub", "%length", done)
                    times = out.index("min", tile, left)
                    first = out.index("sub", left, times) if self.reverse else done
                    for slot in range(FIXED + 1, inputs):
                        move(slot, True, first, times)
                    with out.loop(0, times) as k:
                        self._run(Phase.SERIAL, work, in_order(out, k, times, self.reverse))
                    for slot in range(inputs, len(sizes)):
                        move(slot, False, first, times)
                move(CARRY, False)


def print_scan(program: Program, layout: Layout, link: Link, fused: bool, name: str) -> list[Module]:
    """Several modules, so that a long compilation can show its progress and be interrupted."""
    pieces, modules, weight = Pieces(program, layout), [Module(fused)], 0
    for number, piece in enumerate(pieces.all):
        if weight > 5 * LONGEST_PIECE:
            modules.append(Module(fused))
            weight = 0
        pieces.define(piece, modules[-1], f"{name}_{number}")
        weight += piece.weight
    driver = _Driver(pieces, modules[-1], name)
    if layout.across_time:
        driver.across_time()
    else:
        driver.across_series(link)
    return modules
