"""Writes LLVM IR as text: arithmetic on `width` numbers at once, addresses and counted loops."""

import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

Value = str | float  # a register, or a constant
Index = str | int
# Up to LLVM 21 a gather or scatter must be given this. Later ones read that form too.
_ALIGNMENT = 8


def vector(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


class Module:
    """Functions and tables that are compiled together. `fused` says that a·b + c is one instruction."""

    def __init__(self, fused: bool) -> None:
        self.fused = fused
        self.parts: dict[str, str] = {}

    def table(self, values: ArrayLike, kind: type = np.int32) -> str:
        name, raw = f"@table{len(self.parts)}", np.asarray(values, kind).tobytes() or b"\0"
        text = "\\" + raw.hex("\\")
        self.parts[name] = f'{name} = private constant [{len(raw)} x i8] c"{text}", align 64'
        return name

    def text(self) -> str:
        return "\n".join(self.parts.values())


class Loop(Protocol):
    """A function that scans share, such as a matrix product. Its repr determines its code."""

    def define(self, module: Module, name: str) -> None: ...


Link = Callable[[Loop], str]  # gives the name to call a loop by


def literal(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()


class Code:
    """The body of one function. No operation may be reordered, so neither width nor effort changes a bit."""

    def __init__(self, module: Module, width: int = 1) -> None:
        self.module, self.width = module, width
        self.real, self.whole, self.flag = (vector(kind, width) for kind in ("double", "i64", "i1"))
        self.lines: list[str] = []
        self._block = "start"

    def define(self, name: str, arguments: str, returns: Value | None = None, private: bool = False) -> None:
        kind, last = ("void", "") if returns is None else (self.real, self.operand(returns))
        head = f"define {'internal ' * private}{kind} @{name}({arguments}) nounwind noinline"
        body = "\n".join(self.lines)
        self.module.parts[name] = (
            f'{head} "min-legal-vector-width"="512" {{\nstart:\n{body}\nret {kind} {last}\n}}'
        )

    def emit(self, text: str) -> str:
        name = f"%t{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def call(self, name: str, *arguments: str, returns: str = "void") -> str:
        """Each argument is "type value". The function is declared unless this module defines it."""
        if name not in self.module.parts:
            kinds = ", ".join(argument.rpartition(" ")[0] for argument in arguments)
            self.module.parts[name] = f"declare {returns} @{name}({kinds})"
        text = f"call {returns} @{name}({', '.join(arguments)})"
        if returns != "void":
            return self.emit(text)
        self.lines.append(text)
        return ""

    # Numbers

    def operand(self, value: Value) -> str:
        if isinstance(value, str):
            return value
        return literal(value) if self.width == 1 else f"splat (double {literal(value)})"

    def binary(self, instruction: str, a: Value, b: Value) -> str:
        return self.emit(f"{instruction} {self.real} {self.operand(a)}, {self.operand(b)}")

    def add(self, a: Value, b: Value) -> str:
        return self.binary("fadd", a, b)

    def sub(self, a: Value, b: Value) -> str:
        return self.binary("fsub", a, b)

    def mul(self, a: Value, b: Value) -> str:
        return self.binary("fmul", a, b)

    def div(self, a: Value, b: Value) -> str:
        return self.binary("fdiv", a, b)

    def neg(self, a: Value) -> Value:
        return self.emit(f"fneg {self.real} {a}") if isinstance(a, str) else -a

    def intrinsic(self, name: str, *values: Value) -> str:
        full = f"llvm.{name}.{'' if self.width == 1 else f'v{self.width}'}f64"
        self.module.parts[full] = f"declare {self.real} @{full}({', '.join([self.real] * len(values))})"
        return self.call(full, *(f"{self.real} {self.operand(v)}" for v in values), returns=self.real)

    def fma(self, a: Value, b: Value, c: Value) -> str:
        return self.intrinsic("fma", a, b, c) if self.module.fused else self.add(self.mul(a, b), c)

    def compare(self, relation: str, a: Value, b: Value) -> str:
        return self.binary(f"fcmp {relation}", a, b)

    def select(self, flag: str, chosen: Value, otherwise: Value) -> str:
        first, second = self.operand(chosen), self.operand(otherwise)
        return self.emit(f"select {self.flag} {flag}, {self.real} {first}, {self.real} {second}")

    def bits(self, value: str) -> str:
        return self.emit(f"bitcast {self.real} {value} to {self.whole}")

    def from_bits(self, bits: str) -> str:
        return self.emit(f"bitcast {self.whole} {bits} to {self.real}")

    def on_bits(self, instruction: str, a: str, b: Index) -> str:
        second = b if isinstance(b, str) or self.width == 1 else f"splat (i64 {b})"
        return self.emit(f"{instruction} {self.whole} {a}, {second}")

    # Lanes

    def shuffle(self, a: str, b: str, lanes: Sequence[int], kind: str = "double") -> str:
        chosen, whole = ", ".join(f"i32 {lane}" for lane in lanes), vector(kind, self.width)
        return self.emit(f"shufflevector {whole} {a}, {whole} {b}, <{len(lanes)} x i32> <{chosen}>")

    def splat(self, scalar: str, kind: str = "double") -> str:
        if self.width == 1:
            return scalar
        first = self.emit(f"insertelement {vector(kind, self.width)} poison, {kind} {scalar}, i32 0")
        return self.shuffle(first, "poison", [0] * self.width, kind)

    def lane_sum(self, value: str) -> str:
        """The sum of the lanes, in every lane."""
        half = self.width
        while half := half // 2:
            value = self.add(value, self.shuffle(value, "poison", [k ^ half for k in range(self.width)]))
        return value

    def first_lane(self, value: str) -> str:
        return value if self.width == 1 else self.emit(f"extractelement {self.real} {value}, i32 0")

    # Memory

    def index(self, instruction: str, a: Index, b: Index) -> str:
        if instruction == "min":
            return self.call("llvm.smin.i64", f"i64 {a}", f"i64 {b}", returns="i64")
        return self.emit(f"{instruction} i64 {a}, {b}")

    def at(self, base: str, index: Index, stride: Index = 1, kind: str = "double") -> str:
        """The address of base[index × stride]."""
        offset = index if stride == 1 else self.index("mul", index, stride)
        return base if offset == 0 else self.emit(f"getelementptr {kind}, ptr {base}, i64 {offset}")

    def load(self, address: str, kind: str | None = None) -> str:
        return self.emit(f"load {kind or self.real}, ptr {address}, align {4 if kind == 'i32' else 8}")

    def entry(self, table: str, index: Index, kind: str = "ptr") -> str:
        """table[index], of addresses or of whole numbers."""
        found = self.load(self.at(table, index, kind=kind), kind)
        return self.emit(f"sext i32 {found} to i64") if kind == "i32" else found

    def broadcast(self, address: str) -> str:
        return self.splat(self.load(address, "double"))

    def gather(self, addresses: str, wanted: str) -> str:
        """Each wanted lane from its own address, and 0 in the others."""
        name = f"llvm.masked.gather.v{self.width}f64.v{self.width}p0"
        kinds = f"<{self.width} x ptr>", "i32", self.flag, self.real
        self.module.parts[name] = f"declare {self.real} @{name}({', '.join(kinds)})"
        arguments = map("{} {}".format, kinds, (addresses, _ALIGNMENT, wanted, "zeroinitializer"))
        return self.call(name, *arguments, returns=self.real)

    def scatter(self, value: Value, addresses: str, wanted: str) -> None:
        name = f"llvm.masked.scatter.v{self.width}f64.v{self.width}p0"
        kinds = self.real, f"<{self.width} x ptr>", "i32", self.flag
        self.module.parts[name] = f"declare void @{name}({', '.join(kinds)})"
        self.call(name, *map("{} {}".format, kinds, (self.operand(value), addresses, _ALIGNMENT, wanted)))

    def store(self, value: Value, address: str, kind: str | None = None) -> None:
        self.lines.append(f"store {kind or self.real} {self.operand(value)}, ptr {address}, align 8")

    def copy(self, target: str, source: str, count: int) -> None:
        size = f"i64 {8 * count}"
        self.call("llvm.memmove.p0.p0.i64", f"ptr {target}", f"ptr {source}", size, "i1 false")

    def clear(self, target: str, count: int) -> None:
        self.call("llvm.memset.p0.i64", f"ptr {target}", "i8 0", f"i64 {8 * count}", "i1 false")

    # Control

    def _begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self._block = block

    @contextlib.contextmanager
    def loop(
        self, start: Index, stop: Index, step: int = 1, sums: list[Value] | None = None
    ) -> Iterator[str]:
        """for index in range(start, stop, step). The body may replace the items of `sums`, which go round."""
        name, before = f"loop{len(self.lines)}", self._block
        sums = [] if sums is None else sums
        first = [self.operand(value) for value in sums]
        self.lines.append(f"br label %{name}")
        self._begin(name)
        place = len(self.lines)
        index, *carried = (self.emit("") for _ in range(1 + len(sums)))
        sums[:] = carried
        self.lines.append(f"br i1 {self.index('icmp slt', index, stop)}, label %{name}.do, label %{name}.end")
        self._begin(f"{name}.do")
        yield index
        ends = [self.index("add", index, step), *map(self.operand, sums)]
        for k, (value, begun, ended) in enumerate(zip([index, *carried], [start, *first], ends, strict=True)):
            kind = self.real if k else "i64"
            self.lines[place + k] = f"{value} = phi {kind} [{begun}, %{before}], [{ended}, %{self._block}]"
        self.lines.append(f"br label %{name}")
        self._begin(f"{name}.end")
        sums[:] = carried

    def either(self, flag: str, chosen: Callable[[], str], otherwise: Callable[[], str]) -> str:
        """Like `select`, but only one of the two is worked out."""
        name, ends = f"either{len(self.lines)}", []
        self.lines.append(f"br i1 {flag}, label %{name}.0, label %{name}.1")
        for k, branch in enumerate((chosen, otherwise)):
            self._begin(f"{name}.{k}")
            ends.append(f"[{branch()}, %{self._block}]")
            self.lines.append(f"br label %{name}")
        self._begin(name)
        return self.emit(f"phi {self.real} {', '.join(ends)}")

    @contextlib.contextmanager
    def when(self, flag: str) -> Iterator[None]:
        name = f"when{len(self.lines)}"
        self.lines.append(f"br i1 {flag}, label %{name}, label %{name}.end")
        self._begin(name)
        yield
        self.lines.append(f"br label %{name}.end")
        self._begin(f"{name}.end")
