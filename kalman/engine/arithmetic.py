"""Each scalar operation of a program, as LLVM IR."""

from kalman.engine import elementary
from kalman.engine.code import Code, Value

_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "fmod": "frem"}
_EXACT = ("sqrt", "fabs", "floor", "ceil", "copysign")
# LLVM takes these to the system's library one lane at a time, so they too give the same bits.
_OF_THE_SYSTEM = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "pow")
_INTRINSICS = {name: name for name in (*_EXACT, *_OF_THE_SYSTEM)} | {"constpow": "pow"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}


class Arithmetic:
    """`inline` writes exp and log out at each use, which runs faster and compiles more slowly."""

    def __init__(self, out: Code, inline: bool) -> None:
        self.out, self.inline = out, inline
        self._flags: dict[Value, str] = {}  # the i1 behind a value that is 0 or 1

    def _flag(self, value: Value) -> str:
        return self._flags.get(value) or self.out.compare("une", value, 0.0)

    def _number(self, flag: str) -> str:
        value = self.out.select(flag, 1.0, 0.0)
        self._flags[value] = flag
        return value

    def _elementary(self, name: str, x: Value) -> str:
        out, function = self.out, elementary.FUNCTIONS[name]
        if self.inline:
            return function(out, out.operand(x))
        shared = f"own_{name}{out.width}"
        if shared not in out.module.parts:
            body = Code(out.module, out.width)
            body.define(shared, f"{out.real} %x", function(body, "%x"), private=True)
        return out.call(shared, f"{out.real} {out.operand(x)}", returns=out.real)

    def apply(self, name: str, *args: Value) -> Value:
        out, a = self.out, args[0]
        if name in _INSTRUCTIONS:
            return out.binary(_INSTRUCTIONS[name], *args)
        if name in _INTRINSICS:
            return out.intrinsic(_INTRINSICS[name], *args)
        if name in elementary.FUNCTIONS:
            return self._elementary(name, a)
        if name in _COMPARISONS:
            return self._number(out.compare(_COMPARISONS[name], *args))
        match name:
            case "product_plus":
                return out.fma(*args)
            case "product_minus":
                return out.fma(a, args[1], out.neg(args[2]))
            case "minus_product":
                return out.fma(out.neg(a), *args[1:])
            case "neg":
                return out.neg(a)
            case "twice":
                return out.add(a, a)
            case "sq":
                return out.mul(a, a)
            case "inv":
                return out.div(1.0, a)
            case "hypot":
                return out.intrinsic("sqrt", out.add(out.mul(a, a), out.mul(args[1], args[1])))
            case "asinh":
                size, square = out.intrinsic("fabs", a), out.mul(a, a)
                excess = out.div(square, out.add(out.intrinsic("sqrt", out.add(square, 1.0)), 1.0))
                return out.intrinsic("copysign", self._elementary("log1p", out.add(size, excess)), a)
            case "acosh":
                root = out.intrinsic("sqrt", out.mul(out.sub(a, 1.0), out.add(a, 1.0)))
                return self._elementary("log1p", out.add(out.sub(a, 1.0), root))
            case "atanh":
                return out.mul(self._elementary("log1p", out.div(out.add(a, a), out.sub(1.0, a))), 0.5)
            case "and" | "or":
                return self._number(out.emit(f"{name} {out.flag} {self._flag(a)}, {self._flag(args[1])}"))
            case "not":
                return self._number(out.compare("oeq", a, 0.0))
            case "if_else_zero":
                return out.select(self._flag(a), args[1], 0.0)
            case "sign":
                return out.select(out.compare("olt", a, 0.0), -1.0, self._number(out.compare("ogt", a, 0.0)))
        # A NaN first argument passes through fmin and fmax, so that clipping cannot hide a divergence.
        return out.select(out.compare({"fmin": "ult", "fmax": "ugt"}[name], *args), *args)
