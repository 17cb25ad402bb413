"""Prints a step as LLVM IR: `void step(double **arrays, int64 k)`.

A step is straight-line scalar code in one type, so Numba's type inference has nothing to add to it, and would
have to visit each of the thousands of operations in a filter's adjoint.
"""

import struct

import casadi as ca

from kalman.engine.graph import walk

_INSTRUCTIONS = {
    "add": "fadd double {0}, {1}",
    "sub": "fsub double {0}, {1}",
    "mul": "fmul double {0}, {1}",
    "div": "fdiv double {0}, {1}",
    "neg": "fneg double {0}",
    "twice": "fadd double {0}, {0}",
    "sq": "fmul double {0}, {0}",
    "inv": "fdiv double 1.0, {0}",
}
_CALLS = {
    **{name: f"llvm.{name}.f64" for name in ("sqrt", "exp", "log", "pow", "sin", "cos", "fabs")},
    **{name: name for name in ("log1p", "expm1", "tanh")},
    "constpow": "llvm.pow.f64",
}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}


class _Printer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.flags: dict[str, str] = {}  # the i1 behind a value that is 0 or 1

    def emit(self, text: str) -> str:
        name = f"%t{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def select(self, flag: str, chosen: str, otherwise: str) -> str:
        return self.emit(f"select i1 {flag}, double {chosen}, double {otherwise}")

    def compare(self, relation: str, left: str, right: str) -> str:
        return self.emit(f"fcmp {relation} double {left}, {right}")

    def flag(self, value: str) -> str:
        return self.flags.get(value) or self.compare("une", value, "0.0")

    def number(self, flag: str) -> str:
        value = self.select(flag, "1.0", "0.0")
        self.flags[value] = flag
        return value

    def apply(self, name: str, *args: str) -> str:
        if name in _INSTRUCTIONS:
            return self.emit(_INSTRUCTIONS[name].format(*args))
        if name in _CALLS:
            self.declarations.add(f"declare double @{_CALLS[name]}({', '.join('double' for _ in args)})")
            return self.emit(f"call double @{_CALLS[name]}({', '.join(f'double {a}' for a in args)})")
        if name in _COMPARISONS:
            return self.number(self.compare(_COMPARISONS[name], *args))
        if name in ("and", "or"):
            return self.number(self.emit(f"{name} i1 {self.flag(args[0])}, {self.flag(args[1])}"))
        if name == "not":
            return self.number(self.emit(f"xor i1 {self.flag(args[0])}, true"))
        if name == "if_else_zero":
            return self.select(self.flag(args[0]), args[1], "0.0")
        if name == "sign":
            rest = self.number(self.compare("ogt", args[0], "0.0"))
            return self.select(self.compare("olt", args[0], "0.0"), "-1.0", rest)
        # A NaN first argument passes through fmin and fmax, so that clipping cannot hide a divergence.
        return self.select(self.compare("ult" if name == "fmin" else "ugt", *args), *args)


def print_step(step: ca.Function, name: str) -> str:
    """IR for (carry, fixed, *rows) -> (carry, *outputs). Rows and outputs are read and written at index k."""
    out = _Printer()
    widths = [0, 0, *map(step.nnz_in, range(2, step.n_in())), *map(step.nnz_out, range(1, step.n_out()))]
    starts = []
    for slot, width in enumerate(widths):
        base = out.emit(f"load ptr, ptr {out.emit(f'getelementptr ptr, ptr %arrays, i64 {slot}')}")
        starts.append(out.emit(f"getelementptr double, ptr {base}, i64 {out.emit(f'mul i64 %k, {width}')}"))

    def element(slot: int, index: int) -> str:
        return out.emit(f"getelementptr double, ptr {starts[slot]}, i64 {index}")

    carry = []
    for output, index, value in walk(
        step,
        load=lambda slot, index: out.emit(f"load double, ptr {element(slot, index)}"),
        constant=lambda value: "0x" + struct.pack(">d", value).hex(),
        apply=out.apply,
    ):
        if output == 0:
            carry.append((index, value))
        else:
            out.lines.append(f"store double {value}, ptr {element(step.n_in() + output - 1, index)}")
    # The carry is updated in place, so only after its last read.
    for index, value in carry:
        out.lines.append(f"store double {value}, ptr {element(0, index)}")
    head = f"define void @{name}(ptr %arrays, i64 %k) nounwind {{"
    return "\n".join([*sorted(out.declarations), head, *out.lines, "ret void", "}"])
