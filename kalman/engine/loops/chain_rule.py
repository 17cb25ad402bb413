"""A function's Jacobian as the product of its operations' own sparse ones, taken in a loop.

Written out, the Jacobian of a coupled model costs the model's operations once for each state. Here only each
operation's own slopes are expressions. A node's row of derivatives is then

    row[k] = Σ slope · row[j]

over its edges. One more chunk of the row sums to the Laplacian in the first few sources, which besides gains
Σ bend · ⟨row[a], row[b]⟩ over those sources, where `bend` is an operation's own second derivative.
"""

import collections
import functools
from typing import NamedTuple

import casadi as ca

from kalman.engine.graph import Expr, column, unflat
from kalman.engine.loops.kernel import (
    CHUNK,
    padded,
)
from kalman.engine.loops.tape import Tape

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
            if code != ca.OP_IF_ELSE_ZERO and (summed or self._folded(node)[0] != node):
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
    tape = Tape(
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
