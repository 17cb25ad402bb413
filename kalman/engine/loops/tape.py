"""The loop that takes rows of derivatives along a graph, and its adjoint. See `chain_rule`."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from kalman.engine.code import Code, Value, literal
from kalman.engine.graph import Expr
from kalman.engine.loops.kernel import (
    CHUNK,
    Kernel,
    dot,
    load_row,
    padded,
    plus_multiple,
    store_number,
    store_row,
)


@dataclass(frozen=True)
class Tape(Kernel):
    """The slopes, then the bends -> the rows of `results`. Rows 0, 1, ... belong to the sources."""

    sources: int
    curved: int
    edges: tuple[tuple[int, ...], ...]
    bends: tuple[tuple[tuple[int, int], ...], ...]
    results: tuple[int, ...]

    @property
    def length(self) -> int:
        return padded(self.sources) + CHUNK * bool(self.curved)

    def sizes(self) -> tuple[list[int], list[int]]:
        return [sum(map(len, self.edges + self.bends))], [len(self.results) * self.length]

    @functools.cached_property
    def shared(self) -> list[int]:
        """A place for each row that a later row takes over, so that they stay in the processor's cache."""
        used = [
            {*edges, *(j for pair in bends for j in pair)}
            for edges, bends in zip(self.edges, self.bends, strict=True)
        ]
        last = {j: k for k, rows in enumerate(used) for j in rows} | dict.fromkeys(self.results, -1)
        places, free, count = list(range(self.sources)), [], self.sources
        for k, rows in enumerate(used):
            free += [places[j] for j in sorted(rows) if last[j] == k]
            places.append(free.pop() if free else count)
            count = max(count, places[-1] + 1)
        return places

    def scratch(self) -> int:
        return (max(self.shared) + 1) * self.length

    def write(self, out: Code, *arrays: str) -> None:
        numbers, results, rows = arrays
        placed = _Placed(self, out, numbers, rows, self.shared)
        placed.forward()
        with out.loop(0, len(self.results)) as k:
            store_row(out, placed.load("results", k), out.at(results, k, self.length))

    def pull_back(self, inputs: list[Expr], outputs: list[Expr], cotangents: list[Expr]) -> list[Expr]:
        return _TapeBack(self)(inputs[0], cotangents[0], differentiable=False)


class _Placed:
    """A tape's tables, for rows at these places."""

    def __init__(self, tape: Tape, out: Code, numbers: str, rows: str, places: Sequence[int]) -> None:
        self.tape, self.out, self.numbers, self.rows = tape, out, numbers, rows
        pairs = [pair for bends in tape.bends for pair in bends]
        edges = [j for edges in tape.edges for j in edges]
        # Bends are numbered on from the edges, as their numbers are.
        chosen = {
            "own": range(tape.sources, len(places)),
            "first": edges + [a for a, _ in pairs],
            "second": edges + [b for _, b in pairs],
            "results": tape.results,
        }
        self.tables = {
            name: out.module.table([places[j] * tape.length for j in js]) for name, js in chosen.items()
        }
        for name, start, lists in (("edges", 0, tape.edges), ("bends", len(edges), tape.bends)):
            self.tables[name] = out.module.table([*itertools.accumulate(map(len, lists), initial=start)])

    def row(self, table: str, k: str) -> str:
        return self.out.at(self.rows, self.out.entry(self.tables[table], k, "i32"))

    def load(self, table: str, k: str, length: int | None = None) -> list[Value]:
        return load_row(self.out, self.row(table, k), length or self.tape.length)

    def span(self, table: str, k: str) -> tuple[str, str]:
        out = self.out
        return out.entry(self.tables[table], k, "i32"), out.entry(
            self.tables[table], out.index("add", k, 1), "i32"
        )

    def forward(self) -> None:
        out, tape = self.out, self.tape
        zeros = out.module.table([0.0] * tape.length, float)
        out.clear(self.rows, tape.sources * tape.length)
        with out.loop(0, tape.sources) as k:
            out.store(literal(1.0), out.at(self.rows, k, tape.length + 1), "double")
        with out.loop(0, len(tape.edges)) as k:
            row: list[Value] = [0.0] * (tape.length // CHUNK)
            with out.loop(*self.span("edges", k), sums=row) as e:
                # The branch that an if_else does not take has a slope of 0, and its row may hold NaN.
                slope = out.load(out.at(self.numbers, e), "double")
                taken = out.emit(f"fcmp une double {slope}, 0.0")
                source = out.emit(f"select i1 {taken}, ptr {self.row('first', e)}, ptr {zeros}")
                row[:] = plus_multiple(out, row, out.splat(slope), load_row(out, source, tape.length))
            if tape.curved:
                total = row[-1:]
                with out.loop(*self.span("bends", k), sums=total) as e:
                    terms = map(
                        out.mul, self.load("first", e, tape.curved), self.load("second", e, tape.curved)
                    )
                    total[0] = out.fma(
                        out.broadcast(out.at(self.numbers, e)), functools.reduce(out.add, terms), total[0]
                    )
                row[-1:] = total
            store_row(out, row, self.row("own", k))


@dataclass(frozen=True)
class _TapeBack(Kernel):
    """Runs the tape again, keeping every row, and then takes the rows' cotangents back along it."""

    tape: Tape

    def sizes(self) -> tuple[list[int], list[int]]:
        numbers, rows = self.tape.sizes()
        return numbers + rows, numbers

    def scratch(self) -> int:
        return self.tape.scratch() + len(self.tape.shared) * self.tape.length

    def write(self, out: Code, *arrays: str) -> None:
        (numbers, by_results, by_numbers, scratch), tape = arrays, self.tape
        rows = _Placed(tape, out, numbers, out.at(scratch, tape.scratch()), range(len(tape.shared)))
        by_rows = _Placed(tape, out, numbers, scratch, tape.shared)

        def gain(table: str, k: str, factor: Value, row: list[Value]) -> None:
            total = plus_multiple(out, by_rows.load(table, k, CHUNK * len(row)), factor, row)
            store_row(out, total, by_rows.row(table, k))

        rows.forward()
        out.clear(scratch, tape.scratch())
        with out.loop(0, len(tape.results)) as k:
            gain("results", k, 1.0, load_row(out, out.at(by_results, k, tape.length), tape.length))
        with out.loop(0, len(tape.edges)) as done:
            k = out.index("sub", len(tape.edges) - 1, done)
            by_row = by_rows.load("own", k)
            store_row(out, [0.0] * len(by_row), by_rows.row("own", k))
            with out.loop(*rows.span("edges", k)) as e:
                store_number(out, dot(out, by_row, rows.load("first", e)), by_numbers, e)
                gain("first", e, out.broadcast(out.at(numbers, e)), by_row)
            if tape.curved:
                with out.loop(*rows.span("bends", k)) as e:
                    a, b = rows.load("first", e, tape.curved), rows.load("second", e, tape.curved)
                    terms = functools.reduce(out.add, map(out.mul, a, b))
                    store_number(out, dot(out, by_row[-1:], [terms]), by_numbers, e)
                    factor = out.mul(out.broadcast(out.at(numbers, e)), by_row[-1])
                    gain("first", e, factor, b)
                    gain("second", e, factor, a)
