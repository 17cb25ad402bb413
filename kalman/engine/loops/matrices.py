"""The functions of `kalman.engine.algebra`, with the same arguments and results, as loops."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kalman.engine import algebra
from kalman.engine.code import Code, Value
from kalman.engine.graph import Expr, flat, unflat
from kalman.engine.loops import products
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
from kalman.engine.loops.products import product, sandwich, weighted_square, weighted_transpose

__all__ = [
    "factorise",
    "invert_unit_lower",
    "orthogonalise",
    "product",
    "sandwich",
    "weighted_square",
    "weighted_transpose",
]


def _unit_lower(matrix: Expr) -> Expr:
    return ca.tril(matrix, False) + ca.SX.eye(matrix.size1())


def _inverse_above(out: Code, value: str, share: float, size: str) -> str:
    kept = out.compare("ugt", value, out.fma(share, size, algebra.LEAST_PIVOT))
    return out.select(kept, out.div(1.0, value), 0.0)


@dataclass(frozen=True)
class _GramSchmidt(Kernel):
    """(rows, weights) -> (L below its diagonal, d, W, 1 / d), for n rows of this length.

    Row i and all before it are zero from `ends[i]` on, as when each state has a noise of its own.
    """

    n: int
    length: int
    ends: tuple[int, ...]

    def sizes(self) -> tuple[list[int], list[int]]:
        n, length = self.n, self.length
        return [n * length, length], [n * n, n, n * length, n]

    def write(self, out: Code, *arrays: str) -> None:
        (rows, weights, L, d, W, inverses, _), n, length = arrays, self.n, self.length
        out.copy(W, rows, n * length)
        for end in sorted(set(self.ends)):
            with out.loop(self.ends.index(end), self.ends.index(end) + self.ends.count(end)) as i:
                w, given = load_row(out, weights, end), load_row(out, out.at(rows, i, length), end)
                size = dot(out, [*map(out.mul, given, w)], given)
                basis = load_row(out, out.at(W, i, length), end)
                weighted = [*map(out.mul, basis, w)]
                variance = dot(out, weighted, basis)
                inverse = _inverse_above(out, variance, algebra.NULL_ROW, size)
                store_number(out, variance, d, i)
                store_number(out, inverse, inverses, i)
                with out.loop(out.index("add", i, 1), n) as j:
                    row = load_row(out, out.at(W, j, length), end)
                    share = out.mul(dot(out, weighted, row), inverse)
                    store_number(out, share, out.at(L, j, n), i)
                    store_row(out, plus_multiple(out, row, out.neg(share), basis), out.at(W, j, length))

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
    n, length = rows.shape
    reach = np.maximum.accumulate((present(rows) * np.arange(length)).max(axis=1)).tolist()
    L, d, W, inverse = _GramSchmidt(n, padded(length), tuple(padded(last + 1) for last in reach))(
        padded_rows(rows), padded_rows(weights.T)
    )
    return _unit_lower(unflat(L, n, n)), d, unflat(W, n, padded(length))[:, :length], inverse


@dataclass(frozen=True)
class _Elimination(Kernel):
    """A symmetric matrix -> (L below its diagonal, d, 1 / d)."""

    n: int

    def sizes(self) -> tuple[list[int], list[int]]:
        return [self.scratch()], [self.n**2, self.n, self.n]

    def scratch(self) -> int:
        return self.n * padded(self.n)

    def write(self, out: Code, *arrays: str) -> None:
        (matrix, L, d, inverses, rest), n, length = arrays, self.n, padded(self.n)
        out.copy(rest, matrix, n * length)
        with out.loop(0, n) as i:
            pivot, size = (out.broadcast(out.at(array, i, length + 1)) for array in (rest, matrix))
            inverse = _inverse_above(out, pivot, algebra.NULL_PIVOT, size)
            store_number(out, out.select(out.compare("une", inverse, 0.0), pivot, 0.0), d, i)
            store_number(out, inverse, inverses, i)
            above = load_row(out, out.at(rest, i, length), length)
            with out.loop(out.index("add", i, 1), n) as j:
                share = out.mul(out.broadcast(out.at(out.at(rest, i, length), j)), inverse)
                store_number(out, share, out.at(L, j, n), i)
                row = out.at(rest, j, length)
                store_row(out, plus_multiple(out, load_row(out, row, length), out.neg(share), above), row)

    def pull_back(self, inputs: list[Expr], outputs: list[Expr], cotangents: list[Expr]) -> list[Expr]:
        """With S = L⁻¹ dA L⁻ᵀ, d changes by the diagonal of S, and L by L (S below its diagonal) / d."""
        n, inverse = self.n, outputs[2]
        L, by_L = _unit_lower(unflat(outputs[0], n, n)), ca.tril(unflat(cotangents[0], n, n), False)
        by_d = cotangents[1] - cotangents[2] * inverse * inverse
        by_S = ca.tril(product(L.T, by_L), False) @ ca.diag(inverse) + ca.diag(by_d)
        undone = invert_unit_lower(L)
        return [padded_rows(product(undone.T, by_S, undone))]


def factorise(matrix: Expr) -> tuple[Expr, Expr, Expr]:
    n = matrix.size1()
    if n**3 <= products.FEWEST:
        return algebra.factorise(matrix)
    L, d, inverse = _Elimination(n)(padded_rows(algebra.symmetric(matrix)))
    return _unit_lower(unflat(L, n, n)), d, inverse


@dataclass(frozen=True)
class _Substitution(Kernel):
    """(L below its diagonal, B) -> L⁻¹ B, for a square B."""

    n: int

    def sizes(self) -> tuple[list[int], list[int]]:
        return [self.n**2, self.n * padded(self.n)], [self.n * padded(self.n)]

    def write(self, out: Code, *arrays: str) -> None:
        (L, B, X, _), n, length = arrays, self.n, padded(self.n)
        with out.loop(0, n) as i:
            row = load_row(out, out.at(B, i, length), length)
            with out.loop(0, i, sums=row) as j:
                share = out.neg(out.broadcast(out.at(out.at(L, i, n), j)))
                row[:] = plus_multiple(out, row, share, load_row(out, out.at(X, j, length), length))
            store_row(out, row, out.at(X, i, length))

    def pull_back(self, inputs: list[Expr], outputs: list[Expr], cotangents: list[Expr]) -> list[Expr]:
        """Only for B = I, a constant."""
        X, by_X = (unflat(array[0], self.n, padded(self.n))[:, : self.n] for array in (outputs, cotangents))
        return [flat(ca.tril(-product(X.T, by_X, X.T), False)), ca.SX(inputs[1].numel(), 1)]


def invert_unit_lower(L: Expr) -> Expr:
    n = L.size1()
    if n**3 <= products.FEWEST:
        return algebra.invert_unit_lower(L)
    (X,) = _Substitution(n)(flat(L), padded_rows(ca.SX.eye(n)))
    return _unit_lower(unflat(X, n, padded(n))[:, :n])
