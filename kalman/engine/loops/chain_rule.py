"""A function's Jacobian as the product of its operations' own sparse ones, taken in a loop.

Written out, the Jacobian of a coupled model costs the model's operations once for each state. Here only each
operation's own slopes are expressions. A node's row of derivatives is then

    row[k] = Σ slope · row[j]

over its edges. One more chunk of the row sums to the Laplacian in the first few sources, which besides gains
Σ bend · ⟨row[a], row[b]⟩ over those sources, where `bend` is an operation's own second derivative.
"""

import collections
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from kalman.engine.code import Code, Value, literal
from kalman.engine.graph import Expr, column, unflat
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

# A node with one edge is folded into its users, if it has no more than this many.
_MOST_USERS = 3


class _Node(NamedTuple):
    edges: dict[int, Expr]
    bends: dict[tuple[int, int], Expr]


@functools.cache
def _own_derivatives(code: int, count: int) -> ca.Function:
    """An operation's gradient and half its Hessian, from its arguments."""
    args = ca.SX.sym("a", count)
    value = ca.SX.unary(code, args) if count == 1 else ca.SX.binary(code, args[0], args[1])
    hessian, gradient = ca.hessian(value, args)
    return ca.Function(
        "own", ca.vertsplit(args), [*ca.vertsplit(gradient), *ca.vertsplit(ca.vec(hessian) / 2)]
    )


def _add(terms: dict, key: object, value: Expr) -> None:
    terms[key] = terms[key] + value if key in terms else value


class _Graph:
    """The operations that depend on the sources. Sources are nodes -1, -2, ...; the rest are instructions."""

    def __init__(self, whole: ca.Function, curved: int) -> None:
        self.nodes: dict[int, _Node] = {}
        self.results: dict[int, int] = {}
        self._bent = set(range(-curved, 0))
        expressions, operations = ca.vertsplit(whole.instructions_sx()), []
        work: dict[int, tuple[int | None, Expr]] = {}  # each register's node, if it has one, and its value
        for k in range(whole.n_instructions()):
            code, sources, targets = (
                whole.instruction_id(k),
                whole.instruction_input(k),
                whole.instruction_output(k),
            )
            if code == ca.OP_OUTPUT:
                if (node := work[sources[0]][0]) is not None:
                    self.results[targets[1]] = node
            elif code == ca.OP_INPUT:
                work[targets[0]] = (
                    None if sources[0] else -1 - sources[1],
                    whole.sx_in(sources[0])[sources[1]],
                )
            else:
                args = [] if code == ca.OP_CONST else [work[source] for source in sources]
                active = any(node is not None for node, _ in args)
                work[targets[0]] = (k if active else None, expressions[k])
                operations += [(k, code, args)] * active
        self._users = collections.Counter(node for *_, args in operations for node, _ in args)
        self._users.update(self.results.values())
        for operation in operations:
            self._join(*operation)

    def _folded(self, node: int) -> tuple[int, Expr]:
        """(j, slope) with row[node] = slope · row[j], but for the Laplacian."""
        if node >= 0 and len(self.nodes[node].edges) == 1 and self._users[node] <= _MOST_USERS:
            return next(iter(self.nodes[node].edges.items()))
        return node, ca.SX(1)

    def _join(self, k: int, code: int, args: list[tuple[int | None, Expr]]) -> None:
        count, new = len(args), _Node({}, {})
        if code in (ca.OP_ADD, ca.OP_SUB):
            own = [ca.SX(1), ca.SX(1 if code == ca.OP_ADD else -1)]
        else:
            own = _own_derivatives(code, count).call([value for _, value in args])
        active = [(place, node) for place, (node, _) in enumerate(args) if node is not None]
        for place, node in active:
            slope = own[place]
            if slope.is_zero():
                continue
            summed = node >= 0 and self._users[node] == 1 and (slope.is_one() or slope.is_minus_one())
            if summed or self._folded(node)[0] != node:
                for j, value in self.nodes[node].edges.items():
                    _add(new.edges, j, slope * value)
                for pair, value in self.nodes[node].bends.items():
                    _add(new.bends, pair, slope * value)
            else:
                _add(new.edges, node, slope)
        bent = [pair for pair in active if pair[1] in self._bent]
        for i, first in bent if len(own) > count else []:
            for j, second in bent:
                if not (bend := own[count + i * count + j]).is_zero():
                    (a, left), (b, right) = self._folded(first), self._folded(second)
                    _add(new.bends, (min(a, b), max(a, b)), bend * left * right)
        self.nodes[k] = new
        self._bent.update([k] if bent else [])

    def needed(self) -> list[int]:
        wanted = set(self.results.values())
        for k in reversed(self.nodes):
            if k in wanted:
                wanted.update(self.nodes[k].edges, *self.nodes[k].bends)
        return sorted(k for k in wanted if k >= 0)


@dataclass(frozen=True)
class _Tape(Kernel):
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

    def __init__(self, tape: _Tape, out: Code, numbers: str, rows: str, places: Sequence[int]) -> None:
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
        out.clear(self.rows, tape.sources * tape.length)
        with out.loop(0, tape.sources) as k:
            out.store(literal(1.0), out.at(self.rows, k, tape.length + 1), "double")
        with out.loop(0, len(tape.edges)) as k:
            row: list[Value] = [0.0] * (tape.length // CHUNK)
            with out.loop(*self.span("edges", k), sums=row) as e:
                row[:] = plus_multiple(
                    out, row, out.broadcast(out.at(self.numbers, e)), self.load("first", e)
                )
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

    tape: _Tape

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


def derivatives(values: Expr, sources: Expr, curved: int = 0) -> tuple[Expr, Expr]:
    """The Jacobian of `values` in the symbols `sources`, and half their Laplacian in the first `curved`."""
    n, gap = values.numel(), -curved % CHUNK
    spaced = column([sources[:curved, :], ca.SX.sym("gap", gap), sources[curved:, :]])
    others = column(s for s in ca.symvar(values) if not ca.depends_on(s, spaced))
    graph = _Graph(ca.Function("whole", [spaced, others], [ca.densify(ca.cse(values))]), curved)
    if not graph.results:
        return ca.SX(n, sources.numel()), ca.SX(n, 1)
    needed, count = graph.needed(), spaced.numel()
    row = {-1 - k: k for k in range(count)} | {node: count + k for k, node in enumerate(needed)}
    nodes = [graph.nodes[k] for k in needed]
    tape = _Tape(
        count,
        padded(curved),
        tuple(tuple(row[j] for j in node.edges) for node in nodes),
        tuple(tuple((row[a], row[b]) for a, b in node.bends) for node in nodes),
        tuple(row[node] for node in graph.results.values()),
    )
    numbers = [value for part in (0, 1) for node in nodes for value in node[part].values()]
    rows = ca.SX(n, tape.length)
    rows[list(graph.results), :] = unflat(tape(column(numbers))[0], len(tape.results), tape.length)
    laplacian = ca.sum2(rows[:, padded(count) :]) if curved else ca.SX(n, 1)
    return ca.horzcat(rows[:, :curved], rows[:, curved + gap : count]), laplacian
