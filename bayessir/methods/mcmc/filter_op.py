"""The filter's log-likelihood of many series, with its gradient, as one PyTensor Op."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply

from bayessir.methods.mcmc.internals import Op, in_numba
from kalman.engine import numba_bridge
from kalman.engine.graph import Expr, symbol
from kalman.engine.numba_bridge import kernel, run_batch, scans_named
from kalman.engine.scan import Scan
from kalman.gaussian.passes import forward_pass
from kalman.model import StateSpaceModel


@kernel
def _evaluate(scans: Any, sizes: Any, values: Any, y: Any, u: Any) -> Any:
    """`scans` are the opening, the filter, and the adjoints of both. `by_x` is the gradient in x."""
    size, width, shared, streams, inputs, in_inputs = sizes
    count, times = len(values), y.shape[1]
    if (values.shape[1], y.shape[2], u.shape[1], u.shape[2]) != (width, streams, times, inputs):
        raise ValueError("The parameters, observations and inputs do not have the model's sizes.")
    if (len(y) != 1 and len(y) != count) or (len(u) != 1 and len(u) != count):
        raise ValueError("The parameters, observations and inputs differ in their numbers of series.")
    nothing, carry, theta = np.empty((1, 0)), np.zeros((count, size)), values[:, :shared].copy()
    run_batch(scans[0], (carry, values, nothing), count, 1)
    start, history = carry.copy(), np.empty((count, times, size))
    run_batch(scans[1], (carry, theta, y, u, history), count, times)

    # An adjoint's carry is the gradient in the carry, and then that in the fixed arguments.
    by_carry, by_u = np.zeros((count, size + shared)), np.zeros((count, times * in_inputs, inputs))
    by_carry[:, size - 1] = 1
    run_batch(scans[3], (by_carry, theta, history, y, u, by_u), count, times)
    by_start = np.zeros((count, size + width))
    for row in range(count):
        for j in range(size + shared):
            by_start[row, j] = by_carry[row, j]
    run_batch(scans[2], (by_start, values, start, nothing), count, 1)

    log_likelihood, by_values = carry[:, size - 1].copy(), by_start[:, size:].copy()
    for row in range(count):
        if not np.isfinite(log_likelihood[row]):
            log_likelihood[row] = -np.inf
            by_values[row], by_u[row] = 0.0, 0.0
    return log_likelihood, by_values, by_u


class FilterLikelihood(Op):
    """Maps values (series, value), y (series, time, stream) and u (series, time, input) to log-likelihoods.

    It also gives their gradients in the values and, if `in_inputs`, in u. A series axis of y or u may have
    the length 1, and the series run side by side in the processor's lanes.

    `start`, an expression in the symbols `values`, is the filter's first carry. The values begin with the
    model's parameters. Numbers that leave their valid range give minus infinity.
    """

    gufunc_signature = "(n,p),(m,t,s),(k,t,i)->(n),(n,p),(n,r,i)"

    def __init__(self, space: StateSpaceModel, values: Expr, start: Expr, in_inputs: bool) -> None:
        opening = Scan(symbol(start.numel()), values, [symbol(0)], start, [])
        forward = forward_pass(space, ("carry",))
        self.scans = [opening, forward, opening.adjoint(), forward.adjoint(rows=[1] if in_inputs else [])]
        self.in_inputs = in_inputs
        self.sizes = (start.numel(), values.numel(), *forward.input_sizes[1:], int(in_inputs))

    def __str__(self) -> str:
        # A back end that lacks this Op names it in its error, and this is all of that error that is ours.
        return (
            "bayessir.StateSpace (compiled for Numba and C, and so not for JAX: sample with PyMC's own NUTS "
            "or nutpie's Numba back end, or use bayessir.to_pymc's plain build)"
        )

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.dvector(), pt.dmatrix(), pt.dtensor3()]
        return Apply(self, [pt.as_tensor(value).astype("float64") for value in inputs], outputs)

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        values, y, u = arguments[-1]
        return [(values[0],), values, (values[0], y[1] * int(self.in_inputs), u[2])]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        scans = np.array([scan.in_lanes.address for scan in self.scans])
        results = _evaluate(scans, self.sizes, *(np.array(own, float, order="C") for own in inputs))
        for slot, result in zip(outputs, results, strict=True):
            slot[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[connected] * 3 for connected in (True, False, self.in_inputs)]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        unused = DisconnectedType()()
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            advice = "bayessir.StateSpace has no second derivatives. Sample it, or use Pathfinder or ADVI."
            missing = [grad_not_implemented(self, k, inputs[k], advice) for k in range(3)]
            return [missing[0], unused, missing[2] if self.in_inputs else unused]
        by_inputs = cotangents[0][:, None, None] * outputs[2] if self.in_inputs else unused
        return [cotangents[0][:, None] * outputs[1], unused, by_inputs]


@in_numba(FilterLikelihood, sources=[__file__, numba_bridge.__file__])
def _compiled(op: FilterLikelihood) -> tuple[Any, Any]:
    names, sizes = [scan.in_lanes.name for scan in op.scans], op.sizes
    scans, contiguous = scans_named(names), np.ascontiguousarray

    def likelihood(values: Any, y: Any, u: Any) -> Any:
        return _evaluate(np.array(scans()), sizes, contiguous(values), contiguous(y), contiguous(u))

    return likelihood, [names, sizes]
