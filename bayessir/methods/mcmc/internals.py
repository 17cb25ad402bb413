"""All that relies on the internals of PyTensor and nutpie, or that differs between PyMC 5 and 6."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.graph
import xarray as xr
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.random.op import RandomVariable as RandomVariable

# For a small graph that is run a few thousand times, compiling would take longer than it saves.
UNCOMPILED = Mode(linker="py", optimizer="fast_compile")


class Op(pytensor.graph.Op):
    """An Op whose gradient is its `pullback`, which PyTensor 2 knows as `L_op`."""

    if not hasattr(pytensor.graph.Op, "pullback"):

        def L_op(self, *arguments: Any) -> Any:
            return self.pullback(*arguments)


class PartOfModel(pm.Model):
    """A model with no name of its own. Within a named one, PyMC would give its variables two separators."""

    @property
    def prefix(self) -> str:
        return "" if self.isroot else self.parent.prefix


def in_numba(kind: type[Op], sources: Sequence[str]) -> Callable[..., Any]:
    """Registers `make(op) -> (function, facts)` as the Op's Numba form.

    PyTensor caches it on disk for as long as the facts and the `sources` files stay the same.
    """

    def register(make: Callable[[Any], tuple[Any, Any]]) -> Any:
        @register_funcify_and_cache_key(kind)
        def compiled(op: Op, **_: Any) -> tuple[Any, str]:
            function, facts = make(op)
            texts = [Path(file).read_text(encoding="utf-8") for file in sources]
            return numba_njit(function), hashlib.sha256(repr([facts, texts]).encode()).hexdigest()

        return make

    return register


def log_density_of(kind: type) -> Callable[..., Any]:
    """Registers `density(op, value, *parameters)` as the log density of a kind of `RandomVariable`."""

    def register(density: Callable[..., Any]) -> Any:
        _logprob.register(kind)(lambda op, values, rng, size, *own, **_: density(op, *values, *own))
        return density

    return register


def support_point_of(kind: type) -> Callable[..., Any]:
    """Registers `point(op, variable)` as the starting value of a kind of `RandomVariable`."""

    def register(point: Callable[..., Any]) -> Any:
        _support_point.register(kind)(lambda op, variable, *_: point(op, variable))
        return point

    return register


def new_variable(op: RandomVariable, *parameters: Any, size: Any) -> Any:
    """A random variable with a generator of its own."""
    rng = pytensor.shared(np.random.default_rng())
    return op.make_node(rng, size, *parameters).outputs[1]


def parameters_of(variable: Any) -> Sequence[Any]:
    """The parameters of a random variable."""
    return variable.owner.op.dist_params(variable.owner)


def depends_on(expressions: Sequence[Any], variable: Any) -> bool:
    """Whether any of the expressions is made from this variable, other than through another random one."""
    seen = list(ancestors(expressions))
    random = [own for own in seen if own.owner and isinstance(own.owner.op, MeasurableOp)]
    return variable in ancestors(expressions, blockers=random)


def is_random(expression: Any) -> bool:
    """Whether an expression is made from anything but constants and data."""
    known = pytensor.graph.Constant | pytensor.compile.SharedVariable
    return any(
        isinstance(own.owner.op, MeasurableOp) if own.owner else not isinstance(own, known)
        for own in ancestors([expression])
    )


def group(trace: Any, name: str) -> xr.Dataset:
    """A group of what nutpie returns: a DataTree, or with ArviZ 0 an InferenceData."""
    return trace[name].to_dataset() if isinstance(trace, xr.DataTree) else trace[name]


def data_names(compiled: Any) -> set[str]:
    """The names of the `pm.Data` variables that a model compiled by nutpie uses."""
    if hasattr(compiled, "shared_var_keys"):
        return {variable.name for variable in compiled.shared_var_keys}
    return set(compiled.shared_data)
