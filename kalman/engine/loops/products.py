"""Matrix products, as loops."""

import functools
import itertools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from kalman.engine import algebra, machine
from kalman.engine.code import Code, Index, Value
from kalman.engine.graph import Expr, flat, unflat
from kalman.engine.lanes import transposed
from kalman.engine.loops.kernel import (
    CHUNK,
    Kernel,
    load_row,
    padded,
    padded_rows,
    plus_multiple,
    present,
    store_row,
)

# No more multiplications than this are written out.
FEWEST = 200
_TILE_ROWS = 4


@dataclass(frozen=True)
class _Product(Kernel):
    """A B + C, for A (m, k) and B (k, n), a tile at a time, with the tile's sums in registers.

    `used` has, for each few rows of A, the columns that are not all zero. C is empty unless `adds`.
    `lower` leaves out the tiles above the diagonal.
    """

    m: int
    k: int
    n: int
    used: tuple[tuple[int, ...], ...]
    adds: bool
    lower: bool

    def sizes(self) -> tuple[list[int], list[int]]:
        return [self.m * self.k, self.k * self.n, self.m * self.n * self.adds], [self.m * self.n]

    def write(self, out: Code, *arrays: str) -> None:
        A, B, C, result, _ = arrays
        used = out.module.table([k for columns in self.used for k in columns])
        edges = out.module.table([0, *itertools.accumulate(map(len, self.used))])

        def tile(number: Index, height: int, j: int, length: int) -> None:
            def row_of(array: str, r: int) -> str:
                return out.at(out.at(array, number, _TILE_ROWS * self.n), r * self.n + j)

            parts = [slice(r * length // CHUNK, (r + 1) * length // CHUNK) for r in range(height)]
            sums: list[Value] = [0.0] * parts[-1].stop
            for r, part in enumerate(parts if self.adds else []):
                sums[part] = load_row(out, row_of(C, r), length)
            left, right = out.at(A, number, _TILE_ROWS * self.k), out.at(B, j)
            first, last = (out.entry(edges, place, "i32") for place in (number, out.index("add", number, 1)))
            with out.loop(first, last, sums=sums) as place:
                k = out.entry(used, place, "i32")
                row, factors = load_row(out, out.at(right, k, self.n), length), out.at(left, k)
                for r, part in enumerate(parts):
                    sums[part] = plus_multiple(
                        out, sums[part], out.broadcast(out.at(factors, r * self.k)), row
                    )
            for r, part in enumerate(parts):
                store_row(out, sums[part], row_of(result, r))

        # As many chunks across as the registers hold. The order of each sum does not depend on it.
        across = 1 if machine.host().width < CHUNK else 2 if self.lower else 5
        panels = -(-self.n // (CHUNK * across))
        widest, (whole, rest) = padded(-(-self.n // panels)), divmod(self.m, _TILE_ROWS)
        for j in range(0, self.n, widest):
            with out.loop(j // _TILE_ROWS * self.lower, whole) as number:
                tile(number, _TILE_ROWS, j, min(widest, self.n - j))
            if rest:
                tile(whole, rest, j, min(widest, self.n - j))

    def pull_back(self, inputs: list[Expr], outputs: list[Expr], cotangents: list[Expr]) -> list[Expr]:
        A, B = unflat(inputs[0], self.m, self.k), unflat(inputs[1], self.k, self.n)
        by_result = unflat(cotangents[0], self.m, self.n)
        by_A, by_B = (_times(*pair, differentiable=False) for pair in ((by_result, B.T), (A.T, by_result)))
        return [flat(by_A), flat(by_B), cotangents[0] if self.adds else inputs[2]]


def _times(A: Expr, B: Expr, plus: Expr = None, lower: bool = False, differentiable: bool = True) -> Expr:
    (m, k), n, adds = A.shape, B.size2(), plus is not None
    count = np.diff(A.sparsity().colind()) @ np.diff(B.sparsity().T.colind())
    if count <= FEWEST or (k > 1 and count <= m * n):
        return A @ B + plus if adds else A @ B
    if n < min(m, CHUNK):
        flipped = _transpose(A) if A.is_dense() else A.T
        return _times(B.T, flipped, plus.T if adds else None, differentiable=differentiable).T
    tiles = np.split(present(A), range(_TILE_ROWS, m, _TILE_ROWS))
    used = tuple(tuple(np.flatnonzero(rows.any(axis=0)).tolist()) for rows in tiles)
    arguments = flat(A), padded_rows(B), padded_rows(plus) if adds else ca.SX(0, 1)
    (result,) = _Product(m, k, padded(n), used, adds, lower)(*arguments, differentiable=differentiable)
    return unflat(result, m, padded(n))[:, :n]


def product(*matrices: Expr, plus: Expr = None) -> Expr:
    *first, last = map(ca.SX, matrices)
    return _times(functools.reduce(_times, first), last, plus)


@dataclass(frozen=True)
class _Transpose(Kernel):
    """(A, w) -> (A diag w)ᵀ, for A (m, n) in whole chunks."""

    m: int
    n: int

    def sizes(self) -> tuple[list[int], list[int]]:
        return [self.m * self.n, self.n], [self.n * self.m]

    def write(self, out: Code, *arrays: str) -> None:
        A, weights, result, _ = arrays
        with out.loop(0, self.n, CHUNK) as j, out.loop(0, self.m, CHUNK) as i:
            source, target = out.at(out.at(A, i, self.n), j), out.at(out.at(result, j, self.m), i)
            w = out.load(out.at(weights, j))
            rows = [out.mul(out.load(out.at(source, r * self.n)), w) for r in range(CHUNK)]
            for r, row in enumerate(transposed(out, rows)):
                out.store(row, out.at(target, r * self.m))

    def pull_back(self, inputs: list[Expr], outputs: list[Expr], cotangents: list[Expr]) -> list[Expr]:
        A, by_scaled = unflat(inputs[0], self.m, self.n), unflat(cotangents[0], self.n, self.m).T
        return [flat(by_scaled @ ca.diag(inputs[1])), ca.sum1(A * by_scaled).T]


def weighted_transpose(rows: Expr, weights: Expr) -> Expr:
    m, n = rows.shape
    if rows.nnz() <= FEWEST:
        return algebra.weighted_transpose(rows, weights)
    whole = padded_rows(ca.vertcat(rows, ca.SX(-m % CHUNK, n)))
    (result,) = _Transpose(padded(m), padded(n))(whole, padded_rows(weights.T))
    return unflat(result, padded(n), padded(m))[:n, :m]


def _transpose(matrix: Expr) -> Expr:
    """As a loop, which is quicker than copying each number to its place."""
    return weighted_transpose(matrix, ca.SX.ones(matrix.size2()))


def weighted_square(rows: Expr, weights: Expr) -> Expr:
    return algebra.symmetric(_times(rows, weighted_transpose(rows, weights), lower=True))


def sandwich(outer: Expr, inner: Expr, plus: Expr = None) -> Expr:
    """`outer` is on the left of both products, which is where its zeros are skipped."""
    half = _transpose(_times(outer, inner))
    return algebra.symmetric(_times(outer, half, None if plus is None else ca.tril(plus), lower=True))
