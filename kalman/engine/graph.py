"""Walks a CasADi function one scalar operation at a time, for any back end."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca

from kalman.errors import InputError

Expr = Any  # a CasADi SX scalar, vector or matrix, or a plain number

_OPERATIONS = (
    "add sub mul div neg twice sq inv sqrt exp log log1p expm1 pow constpow sin cos tanh "
    "fabs sign fmin fmax lt le eq ne not and or if_else_zero"
)
_NAMES = {getattr(ca, f"OP_{name.upper()}"): name for name in _OPERATIONS.split()}


def walk(
    function: ca.Function,
    load: Callable[[int, int], Any],
    constant: Callable[[float], Any],
    apply: Callable[..., Any],
) -> Iterator[tuple[int, int, Any]]:
    """Yield (output, element, value), with values made by `load(input, element)` and `apply(name, *args)`."""
    work: dict[int, Any] = {}
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        sources = function.instruction_input(k)
        targets = function.instruction_output(k)
        if code == ca.OP_OUTPUT:
            yield targets[0], targets[1], work[sources[0]]
        elif code == ca.OP_INPUT:
            work[targets[0]] = load(*sources)
        elif code == ca.OP_CONST:
            work[targets[0]] = constant(function.instruction_constant(k))
        elif code in _NAMES:
            work[targets[0]] = apply(_NAMES[code], *(work[source] for source in sources))
        else:
            raise InputError(
                f"The model uses `{_name_of(code)}`, which cannot be compiled. Use arithmetic, powers, "
                "comparisons, sqrt, exp, log, log1p, expm1, sin, cos, tanh, fabs, fmin and fmax."
            )


def _name_of(code: int) -> str:
    return next(name[3:].lower() for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)


def symbol(size: int) -> Expr:
    return ca.SX.sym("s", size)


def column(values: Any) -> Expr:
    """Stack scalars and vectors into one column."""
    return ca.vertcat(ca.SX(0, 1), *values)


def flat(matrix: Expr) -> Expr:
    """A matrix as a dense column in NumPy's (row-major) order."""
    return ca.densify(ca.vec(ca.SX(matrix).T))


def unflat(vector: Expr, rows: int, columns: int) -> Expr:
    return ca.reshape(vector, columns, rows).T


def split(vector: Expr, *sizes: int) -> list[Expr]:
    return ca.vertsplit(vector, [sum(sizes[:k]) for k in range(len(sizes) + 1)])


def function(inputs: list[Expr], outputs: list[Expr]) -> ca.Function:
    """A function with flat dense outputs and no operation done twice."""
    return ca.Function("step", inputs, [flat(output) for output in outputs], {"cse": True})


def holds_nan(inputs: list[Expr], expression: Expr) -> bool:
    """Whether one of the expression's constants is NaN."""
    whole = ca.Function("whole", inputs, [expression])
    constants = (k for k in range(whole.n_instructions()) if whole.instruction_id(k) == ca.OP_CONST)
    return any(math.isnan(whole.instruction_constant(k)) for k in constants)
