"""Walks a CasADi function one scalar operation at a time, for any back end."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import casadi as ca

from kalman.errors import InputError

Expr = Any  # a CasADi SX scalar, vector or matrix, or a plain number

# What the name of a function starts with, if it stands for a loop of our own.
KERNEL = "kernel_"

_OPERATIONS = (
    "add sub mul div neg twice sq inv sqrt exp log log1p expm1 pow constpow sin cos tanh "
    "fabs sign fmin fmax lt le eq ne not and or if_else_zero tan asin acos atan atan2 sinh cosh "
    "asinh acosh atanh hypot floor ceil fmod copysign"
)
_NAMES = {getattr(ca, f"OP_{name.upper()}"): name for name in _OPERATIONS.split()}


def walk(
    function: ca.Function,
    load: Callable[[int, int], Any],
    constant: Callable[[float], Any],
    apply: Callable[..., Any],
    call: Callable[[ca.Function, list[Any]], Sequence[Any]] | None = None,
) -> Iterator[tuple[int, int, Any]]:
    """Yield (output, element, value), with values made by `load(input, element)` and `apply(name, *args)`.

    `call(function, arguments)` gives the results of a function that was not written out.
    """
    work: dict[int, Any] = {}
    nodes = function.instructions_sx() if call and function.find_functions(0) else None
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
        elif call and nodes is not None and code == ca.OP_CALL:
            results = call(nodes[k].which_function(), [work[source] for source in sources])
            work.update(zip(targets, results, strict=True))
        else:
            names = (name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)
            raise uncompilable(next(names)[3:].lower())


def uncompilable(name: str) -> InputError:
    return InputError(
        f"The model uses `{name}`, which cannot be compiled. Use arithmetic, powers, comparisons, "
        "sqrt, exp, log, log1p, expm1, the circular and hyperbolic functions and their inverses, hypot, "
        "fabs, sign, copysign, floor, ceil, fmod, fmin and fmax."
    )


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
    flats = [flat(output) for output in outputs]
    plain = ca.Function("step", inputs, flats)
    # CasADi is slow to compare calls, and `Program` finds what is done twice in any case.
    return plain if plain.find_functions(0) else ca.Function("step", inputs, flats, {"cse": True})


def holds_nan(inputs: list[Expr], expression: Expr) -> bool:
    """Whether one of the expression's constants is NaN."""
    whole = ca.Function("whole", inputs, [expression])
    constants = (k for k in range(whole.n_instructions()) if whole.instruction_id(k) == ca.OP_CONST)
    return any(math.isnan(whole.instruction_constant(k)) for k in constants)
