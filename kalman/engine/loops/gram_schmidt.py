"""Weighted modified Gram-Schmidt as loops, with its adjoint. It is a large filter's dearest part."""

import itertools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from kalman.engine import algebra
from kalman.engine.code import Code, Value
from kalman.engine.graph import Expr, unflat
from kalman.engine.loops.kernel import (
    CHUNK,
    Kernel,
    dot,
    load_row,
    padded,
    padded_rows,
    plus_multiple,
    present,
    store_number,
    store_row,
)

# Rows are taken this many at a time, so that each number that is loaded serves several sums.
_BLOCK = 4


def unit_lower(matrix: Expr) -> Expr:
    return ca.tril(matrix, False) + ca.SX.eye(matrix.size1())


def inverse_above(out: Code, value: str, share: float, size: str) -> str:
    kept = out.compare("ugt", value, out.fma(share, size, algebra.LEAST_PIVOT))
    return out.select(kept, out.div(1.0, value), 0.0)


def _lane_products(out: Code, left: list[str], right: list[str], end: str) -> list[list[str]]:
    """The dot product of each `left` row with each `right` one, up to `end`, with its lanes still to sum."""
    sums: list[Value] = [0.0] * (len(left) * len(right))
    with out.loop(0, end, CHUNK, sums) as k:
        lefts, rights = ([out.load(out.at(row, k)) for row in rows] for rows in (left, right))
        sums[:] = [
            out.fma(*pair, own) for pair, own in zip(itertools.product(lefts, rights), sums, strict=True)
        ]
    return [[*map(str, sums[k : k + len(right)])] for k in range(0, len(sums), len(right))]


def _lane_sums(out: Code, values: list[str]) -> str:
    """The sums of CHUNK values' lanes, side by side. That takes far fewer steps than each on its own."""
    while len(values) > 1:
        values = [
            out.add(*(out.shuffle(a, b, range(first, 2 * CHUNK, 2)) for first in (0, 1)))
            for a, b in zip(values[::2], values[1::2], strict=True)
        ]
    return values[0]


def _subtract(out: Code, rows: list[str], shares: list[list[str]], bases: list[str], end: str) -> None:
    """Takes from each row its share of each of the `bases`."""
    with out.loop(0, end, CHUNK) as k:
        chunks = [out.neg(out.load(out.at(basis, k))) for basis in bases]
        for row, own in zip(rows, shares, strict=True):
            value = out.load(out.at(row, k))
            for share, chunk in zip(own, chunks, strict=True):
                value = out.fma(share, chunk, value)
            out.store(value, out.at(row, k))


def _make_dual(out: Code, weighted: list[str], bases: list[str], scales: list[str], end: str) -> None:
    """Turns the weighted bases into rows whose dot products with a later row are its shares of the bases.

    They allow for what rounding leaves of the bases' overlaps, which makes this the modified method still.
    """
    overlaps = [
        [out.neg(out.lane_sum(own)) for own in row[: a + 1]]
        for a, row in enumerate(_lane_products(out, weighted[1:], bases[:-1], end))
    ]
    with out.loop(0, end, CHUNK) as k:
        duals: list[str] = []
        for row, own, scale in zip(weighted, [[], *overlaps], scales, strict=True):
            value = out.load(out.at(row, k))
            for overlap, dual in zip(own, duals, strict=True):
                value = out.fma(overlap, dual, value)
            duals.append(out.mul(value, scale))
            out.store(duals[-1], out.at(row, k))


@dataclass(frozen=True)
class _GramSchmidt(Kernel):
    """(rows, weights) -> (L below its diagonal, d, W, 1 / d), for n rows of this length, in whole blocks.

    The rows of block b, and all before them, are zero from `ends[b]` on, as with a noise for each state.
    """

    n: int
    length: int
    ends: tuple[int, ...]

    def sizes(self) -> tuple[list[int], list[int]]:
        n, length = self.n, self.length
        return [n * length, length], [n * n, n, n * length, n]

    def scratch(self) -> int:
        return _BLOCK * (self.length + _BLOCK)

    def _block(self, out: Code, matrix: str, first: str | int) -> list[str]:
        return [out.at(out.at(matrix, first, self.length), k * self.length) for k in range(_BLOCK)]

    def _weigh(
        self, out: Code, given: str, basis: str, weights: str, target: str, end: str
    ) -> tuple[str, str]:
        """Stores the weighted `basis`, and returns its squared length and the generalised inverse of that."""
        sums: list[Value] = [0.0, 0.0]
        with out.loop(0, end, CHUNK, sums) as k:
            before, now, w = (out.load(out.at(row, k)) for row in (given, basis, weights))
            out.store(weighted := out.mul(now, w), out.at(target, k))
            sums[:] = [out.fma(out.mul(before, w), before, sums[0]), out.fma(weighted, now, sums[1])]
        size, variance = (out.lane_sum(str(own)) for own in sums)
        return variance, inverse_above(out, variance, algebra.NULL_ROW, size)

    def write(self, out: Code, *arrays: str) -> None:
        (rows, weights, L, d, W, inverses, spare), n = arrays, self.n
        out.copy(W, rows, n * self.length)
        ends, weighted = out.module.table(np.repeat(self.ends, _BLOCK)), self._block(out, spare, 0)
        with out.loop(0, n, _BLOCK) as i:
            end, given, bases = out.entry(ends, i, "i32"), self._block(out, rows, i), self._block(out, W, i)
            scales, corner = [], out.at(L, i, n + 1)
            for a in range(_BLOCK):
                variance, inverse = self._weigh(out, given[a], bases[a], weights, weighted[a], end)
                store_number(out, variance, out.at(d, i), a)
                store_number(out, inverse, out.at(inverses, i), a)
                scales.append(inverse)
                if later := bases[a + 1 :]:
                    (dots,) = _lane_products(out, [weighted[a]], later, end)
                    shares = [[out.mul(out.lane_sum(own), inverse)] for own in dots]
                    _subtract(out, later, shares, [bases[a]], end)
                    for row, (share,) in enumerate(shares, a + 1):
                        store_number(out, share, corner, row * n + a)
            _make_dual(out, weighted, bases, scales, end)
            with out.loop(out.index("add", i, _BLOCK), n, _BLOCK) as j:
                later, found = self._block(out, W, j), out.at(spare, _BLOCK * self.length)
                dots = [own for row in _lane_products(out, later, weighted, end) for own in row]
                store_row(out, [_lane_sums(out, dots[:CHUNK]), _lane_sums(out, dots[CHUNK:])], found)
                places = [out.at(found, row * _BLOCK) for row in range(_BLOCK)]
                for row, place in enumerate(places):
                    out.copy(out.at(out.at(out.at(L, j, n), i), row * n), place, _BLOCK)
                shares = [[out.broadcast(out.at(place, a)) for a in range(_BLOCK)] for place in places]
                _subtract(out, later, shares, bases, end)

    def pull_back(self, inputs: list[Expr], outputs: list[Expr], cotangents: list[Expr]) -> list[Expr]:
        (L, _, W, inverse), (by_L, by_d, by_W, by_inverse) = outputs, cotangents
        # Multiplied in this order, a zero cotangent stays zero however large the inverse.
        by_d = by_d - by_inverse * inverse * inverse
        return _GramSchmidtBack(self.n, self.length)(
            inputs[1], L, W, inverse, by_L, by_d, by_W, differentiable=False
        )


@dataclass(frozen=True)
class _GramSchmidtBack(Kernel):
    """Undoes each subtraction, last first, and takes the cotangents back through it."""

    n: int
    length: int

    def sizes(self) -> tuple[list[int], list[int]]:
        n, length = self.n, self.length
        return [length, n * n, n * length, n, n * n, n, n * length], [n * length, length]

    def scratch(self) -> int:
        return self.n * self.length

    def write(self, out: Code, *arrays: str) -> None:
        weights, L, W, inverses, by_L, by_d, by_W, by_rows, by_weights, rows = arrays
        n, length, chunks = self.n, self.length, self.length // CHUNK
        out.copy(rows, W, n * length)
        out.copy(by_rows, by_W, n * length)
        out.clear(by_weights, length)
        with out.loop(0, n) as done:
            i = out.index("sub", n - 1, done)
            w, basis = load_row(out, weights, length), load_row(out, out.at(W, i, length), length)
            weighted, inverse = [*map(out.mul, basis, w)], out.broadcast(out.at(inverses, i))
            # The cotangents of d[i], of row i, and of the weighted row i.
            sums: list[Value] = [
                out.broadcast(out.at(by_d, i)),
                *load_row(out, out.at(by_rows, i, length), length),
            ]
            sums += [0.0] * chunks
            with out.loop(out.index("add", i, 1), n, sums=sums) as j:
                share, by_share = (out.broadcast(out.at(out.at(array, j, n), i)) for array in (L, by_L))
                by_row = load_row(out, out.at(by_rows, j, length), length)
                by_dot = out.mul(out.sub(by_share, dot(out, by_row, basis)), inverse)
                row = plus_multiple(out, load_row(out, out.at(rows, j, length), length), share, basis)
                store_row(out, row, out.at(rows, j, length))
                store_row(out, plus_multiple(out, by_row, by_dot, weighted), out.at(by_rows, j, length))
                sums[:] = [
                    out.fma(out.neg(share), by_dot, sums[0]),
                    *plus_multiple(out, sums[1 : 1 + chunks], out.neg(share), by_row),
                    *plus_multiple(out, sums[1 + chunks :], by_dot, row),
                ]
            by_weighted = plus_multiple(out, sums[1 + chunks :], sums[0], basis)
            by_basis = plus_multiple(out, sums[1 : 1 + chunks], sums[0], weighted)
            store_row(out, [*map(out.fma, by_weighted, w, by_basis)], out.at(by_rows, i, length))
            store_row(out, [*map(out.fma, by_weighted, basis, load_row(out, by_weights, length))], by_weights)


def orthogonalise(rows: Expr, weights: Expr) -> tuple[Expr, Expr, Expr, Expr]:
    """As `kalman.engine.algebra.orthogonalise`."""
    n, length = rows.shape
    rows = ca.vertcat(rows, ca.SX(-n % _BLOCK, length))
    count, reach = rows.size1(), np.maximum.accumulate((present(rows) * np.arange(length)).max(axis=1))
    ends = tuple(padded(last + 1) for last in reach[_BLOCK - 1 :: _BLOCK].tolist())
    L, d, W, inverse = _GramSchmidt(count, padded(length), ends)(padded_rows(rows), padded_rows(weights.T))
    W = unflat(W, count, padded(length))[:n, :length]
    return unit_lower(unflat(L, count, count)[:n, :n]), d[:n], W, inverse[:n]
