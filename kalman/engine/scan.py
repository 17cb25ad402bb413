"""A step function run over time, for a batch of replicates, with its adjoint."""

import ctypes
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np

from kalman.engine import machine, native
from kalman.engine.graph import Expr, column, flat, function, split, symbol
from kalman.engine.loops.kernel import kernels_in
from kalman.engine.native import Native
from kalman.engine.pieces import Layout

# Below this many scalar operations, starting a thread costs more than it saves.
_OPERATIONS_PER_THREAD = 6_000_000
# Optimising takes LLVM about 60 µs more for each operation, and saves about 0.02 ns each time it runs.
_STEPS_TO_REPAY = 3_000_000
_ALWAYS_OPTIMISED = 1000
# About how much dearer a step with loops is than its own operations in lanes.
_LOOPED_COST = 20
_entry = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2, ctypes.c_void_p)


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
        # `Program` finds what is done twice, and only if the code is not in the cache already.
        self.step = ca.Function("step", [carry, fixed, *rows], [*map(flat, [next_carry, *outputs])])
        self.reverse = reverse
        self._kernels = kernels_in(self.step)
        self.input_sizes = [self.step.nnz_in(k) for k in range(self.step.n_in())]
        self.output_sizes = [self.step.nnz_out(k) for k in range(1, self.step.n_out())]
        self._operations = self.step.n_instructions() * (_LOOPED_COST if self._kernels else 1)
        self._adjoints: dict[tuple[tuple[int, ...], ...], Scan] = {}
        self._code: dict[Layout, Native] = {}
        self._steps_asked = 0

    def _width(self) -> int:
        """How many series go together."""
        return 1 if self._kernels else machine.lanes()

    def _load(self, lone: bool, optimised: bool) -> Native:
        width = self._width()
        # A large model's time goes in its loops, which are always optimised.
        layout = Layout(width, lone and width > 1, self.reverse, optimised and not self._kernels)
        if layout not in self._code:
            self._code[layout] = native.load(self.step, self._kernels, layout)
        return self._code[layout]

    @property
    def native(self) -> Native:
        """The code for a lone series. A sampler or a particle filter calls it millions of times."""
        return self._load(lone=True, optimised=True)

    @property
    def in_lanes(self) -> Native:
        """The optimised code for a batch, for a caller that will run it very often."""
        return self._load(lone=False, optimised=True)

    def _batched(self, steps: int) -> Native:
        """The code for a batch, optimised once the work asked of it repays that. The bits stay the same."""
        self._steps_asked += steps
        worth = self._operations < _ALWAYS_OPTIMISED or self._steps_asked > _STEPS_TO_REPAY
        return self._load(lone=False, optimised=worth)

    def __getstate__(self) -> dict[str, object]:
        # An address means nothing in another process.
        return vars(self) | {"_code": {}}

    def __call__(
        self, carry: np.ndarray, fixed: np.ndarray, *rows: np.ndarray, eager: bool = False
    ) -> list[np.ndarray]:
        """The final carry, then each output. If `eager`, a lone series gets the code that is made for one."""
        inputs = [np.ascontiguousarray(array, dtype=float) for array in (carry, fixed, *rows)]
        counts = {len(array) for array in inputs} - {1}
        count, length = min(counts, default=1), rows[0].shape[1]
        # The compiled step trusts these shapes with raw addresses.
        wanted = [(size,) if k < 2 else (length, size) for k, size in enumerate(self.input_sizes)]
        if len(counts) > 1 or [array.shape[1:] for array in inputs] != wanted:
            raise ValueError(f"Expected shapes (replicate, ...) + {wanted}, got {[a.shape for a in inputs]}.")
        inputs[0] = inputs[0].copy() if len(inputs[0]) == count else inputs[0].repeat(count, axis=0)
        outputs = [np.empty((count, length, size)) for size in self.output_sizes]
        starts = [array.ctypes.data for array in inputs + outputs]
        strides = [array.strides[0] * (len(array) > 1) for array in inputs + outputs]
        entry = _entry((self.native if eager and count == 1 else self._batched(count * length)).address)
        failed, width, table = ctypes.c_int64(), self._width(), ctypes.c_int64 * len(starts)

        def run(first: int, last: int) -> None:
            part = table(*[start + first * stride for start, stride in zip(starts, strides, strict=True)])
            entry(part, table(*strides), last - first, length, ctypes.byref(failed))

        blocks = -(-count // width)
        work = count * length * self._operations // _OPERATIONS_PER_THREAD
        threads = min(machine.threads(), blocks, work)
        if threads < 2:
            run(0, count)
        else:
            edges = [min(count, blocks * k // threads * width) for k in range(threads + 1)]
            with ThreadPoolExecutor(threads - 1) as pool:
                others = pool.map(run, edges[1:-1], edges[2:])
                run(0, edges[1])
                list(others)
        if failed:
            raise MemoryError("No memory for a compiled step.")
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
        arguments = [carry, fixed, *inputs]
        next_carry, *results = function(arguments, self.step.call(arguments)).call(arguments)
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
