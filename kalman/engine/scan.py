"""A step function run over time, for a batch of replicates, with its adjoint."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numba
import numpy as np

from kalman.engine import native
from kalman.engine.graph import Expr, column, function, split, symbol
from kalman.engine.loop import time_loop

# Below this many scalar operations, starting a thread costs more than it saves.
_OPERATIONS_PER_THREAD = 2_000_000


class Scan:
    """(carry, fixed, row k of each input) -> (next carry, row k of each output).

    Every array is float64. `carry` and `fixed` are (replicate, size); inputs and outputs are
    (replicate, time, size). A replicate axis of length 1 is shared by all replicates.
    """

    def __init__(
        self,
        carry: Expr,
        fixed: Expr,
        rows: Sequence[Expr],
        next_carry: Expr,
        outputs: Sequence[Expr],
        reverse: bool = False,
    ) -> None:
        self.step = function([carry, fixed, *rows], [next_carry, *outputs])
        self.reverse = reverse
        self.input_sizes = [self.step.nnz_in(k) for k in range(self.step.n_in())]
        self.output_sizes = [self.step.nnz_out(k) for k in range(1, self.step.n_out())]
        self._operations = self.step.n_instructions()
        self._adjoints: dict[tuple[tuple[int, ...], ...], Scan] = {}

    @functools.cached_property
    def native(self) -> native.Native:
        return native.load(self.step)

    def __getstate__(self) -> dict[str, object]:
        # An address means nothing in another process.
        return {name: value for name, value in vars(self).items() if name != "native"}

    def __call__(self, carry: np.ndarray, fixed: np.ndarray, *rows: np.ndarray) -> list[np.ndarray]:
        """The final carry, then each output."""
        inputs = [np.ascontiguousarray(array, dtype=float) for array in (carry, fixed, *rows)]
        counts = {len(array) for array in inputs} - {1}
        count, length = min(counts, default=1), rows[0].shape[1]
        # The compiled step trusts these shapes with raw addresses.
        wanted = [(size,) if k < 2 else (length, size) for k, size in enumerate(self.input_sizes)]
        if len(counts) > 1 or [array.shape[1:] for array in inputs] != wanted:
            raise ValueError(f"Expected shapes (replicate, ...) + {wanted}, got {[a.shape for a in inputs]}.")
        inputs[0] = np.array(np.broadcast_to(inputs[0], (count, self.input_sizes[0])), order="C")
        outputs = [np.empty((count, length, size)) for size in self.output_sizes]
        starts = np.array([array.ctypes.data for array in inputs + outputs])
        strides = np.array([array.strides[0] * (len(array) > 1) for array in inputs + outputs])
        address = self.native.address

        def run(first: int, last: int) -> None:
            time_loop(address, starts, strides, first, last, length, self.reverse)

        work = count * length * self._operations // _OPERATIONS_PER_THREAD
        threads = min(numba.config.NUMBA_NUM_THREADS, count, work)
        if threads < 2:
            run(0, count)
        else:
            edges = [count * k // threads for k in range(threads + 1)]
            with ThreadPoolExecutor(threads - 1) as pool:
                others = pool.map(run, edges[1:-1], edges[2:])
                run(0, edges[1])
                list(others)
        return [inputs[0], *outputs]

    def adjoint(self, outputs: Sequence[int] = (), rows: Sequence[int] = ()) -> "Scan":
        """The reverse-mode derivative of this scan, as a scan in the other direction.

        Its carry is (d/d carry, d/d fixed); its inputs are this scan's carry before each step, this scan's
        inputs, and the cotangents of the chosen `outputs`; it writes d/d row for the chosen input `rows`.
        """
        key = (tuple(outputs), tuple(rows))
        if key not in self._adjoints:
            self._adjoints[key] = self._differentiate(*key)
        return self._adjoints[key]

    def _differentiate(self, outputs: Sequence[int], rows: Sequence[int]) -> "Scan":
        carry, fixed, *inputs = (symbol(size) for size in self.input_sizes)
        next_carry, *results = self.step.call([carry, fixed, *inputs])
        total = symbol(carry.numel() + fixed.numel())
        carry_weight, fixed_total = split(total, carry.numel(), fixed.numel())
        weights = [symbol(self.output_sizes[k]) for k in outputs]
        sources = [carry, fixed, *(inputs[k] for k in rows)]
        gradient = ca.jtimes(
            column([next_carry, *(results[k] for k in outputs)]),
            column(sources),
            column([carry_weight, *weights]),
            True,
        )
        by_carry, by_fixed, *by_rows = split(gradient, *(source.numel() for source in sources))
        following = column([by_carry, fixed_total + by_fixed])
        return Scan(total, fixed, [carry, *inputs, *weights], following, by_rows, not self.reverse)


def pointwise(fixed: Expr, rows: Sequence[Expr], outputs: Sequence[Expr]) -> Scan:
    """A scan with nothing carried from one time to the next."""
    return Scan(symbol(0), fixed, rows, symbol(0), outputs)


NO_CARRY = np.empty((1, 0))
