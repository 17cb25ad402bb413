"""A model's expressions as a PyTensor graph."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from kalman.engine.graph import Expr, function, walk

_OPERATIONS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{
        name: getattr(pt, name)
        for name in ("sqrt", "exp", "log", "log1p", "expm1", "sin", "cos", "tanh", "sign")
    },
    **{name: getattr(pt, name) for name in ("tan", "sinh", "cosh", "floor", "ceil")},
    **{
        f"a{name}": getattr(pt, f"arc{name}")
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    "hypot": lambda a, b: pt.sqrt(a**2 + b**2),
    "fmod": lambda a, b: a - b * pt.trunc(a / b),
    "copysign": lambda a, b: pt.switch(b < 0, -pt.abs(a), pt.abs(a)),
    "div": operator.truediv,
    "twice": lambda a: 2 * a,
    "sq": pt.sqr,
    "inv": pt.reciprocal,
    "pow": operator.pow,
    "constpow": operator.pow,
    "fabs": pt.abs,
    "fmin": pt.minimum,
    "fmax": pt.maximum,
    "if_else_zero": lambda condition, value: pt.switch(pt.neq(condition, 0), value, 0.0),
}
_TESTS = {
    "lt": pt.lt,
    "le": pt.le,
    "eq": pt.eq,
    "ne": pt.neq,
    "not": lambda a: pt.eq(a, 0),
    "and": lambda a, b: pt.neq(a, 0) & pt.neq(b, 0),
    "or": lambda a, b: pt.neq(a, 0) | pt.neq(b, 0),
}


def _apply(name: str, *arguments: Any) -> Any:
    return _TESTS[name](*arguments).astype("float64") if name in _TESTS else _OPERATIONS[name](*arguments)


def replay(expression: Expr, symbols: Sequence[Expr], values: Sequence[Any]) -> list[Any]:
    """Rebuild a CasADi `expression` as PyTensor variables, one for each of its elements.

    `values[j][i]` takes the place of element i of `symbols[j]`. The values broadcast against each other.
    """
    steps = walk(
        function(list(symbols), [expression]),
        load=lambda source, index: values[source][index],
        constant=lambda value: pt.constant(np.float64(value)),
        apply=_apply,
    )
    return [value for _, _, value in sorted(steps, key=lambda step: step[1])]
