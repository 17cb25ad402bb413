"""Cuts a program into functions of bounded size, since LLVM's time grows faster than a function's length.

Each is `void piece(work, arrays, k, n)`. `arrays` has the address of the carry, the fixed arguments, each
input and each output, and `work` holds the values that pass between pieces. Lanes lie across series, or
for a lone series across times. Then a BEFORE or AFTER piece takes times k, k ± 1, ... at once, of which `n`
are real, and a SERIAL or TALLY piece takes time k, which is lane `n`.
"""

from dataclasses import dataclass, field

from kalman.engine.arithmetic import Arithmetic
from kalman.engine.code import Code, Module, Value
from kalman.engine.program import CARRY, FIXED, Phase, Program

LONGEST_PIECE = 400
# About how many instructions exp and log take.
_WEIGHTS = {"exp": 25, "expm1": 30, "log": 40, "log1p": 45}


@dataclass(frozen=True)
class Layout:
    width: int
    across_time: bool
    reverse: bool
    optimised: bool


@dataclass
class Piece:
    phase: Phase
    places: list[int] = field(default_factory=list)
    writes: list[tuple[int, int, int]] = field(default_factory=list)  # (slot, element, place)
    weight: int = 0


class Pieces:
    def __init__(self, program: Program, layout: Layout) -> None:
        self.program, self.layout = program, layout
        self.phases = program.phases(layout.across_time)
        self.sizes = [*program.input_sizes, *map(len, program.results[1:])]
        self.all: list[Piece] = []
        self._homes: dict[int, Piece] = {}
        for phase in Phase:
            self._cut(phase)
        self._assign_writes()
        self._cells: dict[int, int] = {}
        for piece in self.all:
            used = [arg for place in piece.places for arg in program.operations[place].args]
            for place in [*used, *(write[2] for write in piece.writes)]:
                if self._homes.get(place, piece) is not piece:
                    self._cells.setdefault(place, len(self._cells) * layout.width)
        self.work = len(self._cells) * layout.width

    def _cut(self, phase: Phase) -> None:
        self.all.append(Piece(phase))
        for place in (place for place, found in self.phases.items() if found == phase):
            name, _, detail = self.program.operations[place]
            # These can be read where they are used. The carry cannot, once it has been overwritten.
            if name == "constant" or (name == "input" and (detail[0] != CARRY or phase == Phase.ONCE)):
                continue
            if self.all[-1].weight >= LONGEST_PIECE:
                self.all.append(Piece(phase))
            self.all[-1].places.append(place)
            self.all[-1].weight += _WEIGHTS.get(name, 1) if self.layout.optimised else 1
            self._homes[place] = self.all[-1]

    def _assign_writes(self) -> None:
        last = {piece.phase: piece for piece in self.all}
        for slot, row in enumerate(self.program.results[1:], len(self.program.input_sizes)):
            for element, place in enumerate(row):
                piece = self._homes.get(place)
                if piece is None or piece.phase == Phase.ONCE:
                    piece = last[Phase.BEFORE if self.layout.across_time else Phase.SERIAL]
                piece.writes.append((slot, element, place))
        for element, place in self.program.carried.items():
            last[max(self.phases[place], Phase.SERIAL)].writes.append((CARRY, element, place))
        self.all = [piece for piece in self.all if piece.places or piece.writes]

    def define(self, piece: Piece, module: Module, name: str) -> None:
        printer = _Printer(self, piece, module)
        writes: dict[int, list[tuple[int, int]]] = {}
        for slot, element, place in piece.writes:
            writes.setdefault(place if slot != CARRY and place in self._homes else -1, []).append(
                (slot, element)
            )
        for place in piece.places:
            value = printer.compute(place)
            if place in self._cells:
                printer.out.store(value, printer.cell(place))
            for slot, element in writes.pop(place, []):
                printer.write(slot, element, value)
        # The carry is updated in place, so only after its last read.
        left = {target for targets in writes.values() for target in targets}
        for slot, element, place in piece.writes:
            if (slot, element) in left:
                printer.write(slot, element, printer.fetch(place))
        printer.out.define(name, "ptr noalias %work, ptr %arrays, i64 %k, i64 %n")


class _Printer:
    def __init__(self, pieces: Pieces, piece: Piece, module: Module) -> None:
        self.pieces, self.operations, layout = pieces, pieces.program.operations, pieces.layout
        self.across_time = layout.across_time
        self.strided = layout.across_time and piece.phase in (Phase.BEFORE, Phase.AFTER)
        self.out = out = Code(module, layout.width if self.strided or not layout.across_time else 1)
        self.arithmetic = Arithmetic(out, layout.optimised)
        self.values: dict[int, Value] = {}
        self.unit = 1 if layout.across_time else layout.width
        self.starts = [out.entry("%arrays", slot) for slot in range(len(pieces.sizes))]
        for slot in range(FIXED + 1, len(pieces.sizes)):
            self.starts[slot] = out.at(self.starts[slot], "%k", pieces.sizes[slot] * self.unit)
        in_lane = layout.across_time and piece.phase in (Phase.SERIAL, Phase.TALLY)
        self.lane = out.at("%work", "%n") if in_lane else "%work"
        if self.strided:
            self.real_lanes = out.on_bits("icmp slt", self._multiples(1), out.splat("%n", "i64"))

    def _multiples(self, step: int) -> str:
        return "<" + ", ".join(f"i64 {lane * step}" for lane in range(self.out.width)) + ">"

    def _addresses(self, slot: int, element: int) -> str:
        out, step = self.out, self.pieces.sizes[slot] * (-1 if self.pieces.layout.reverse else 1)
        first = out.at(self.starts[slot], element)
        return out.emit(f"getelementptr double, ptr {first}, {out.whole} {self._multiples(step)}")

    def cell(self, place: int) -> str:
        once = self.pieces.phases[place] == Phase.ONCE
        return self.out.at("%work" if once else self.lane, self.pieces._cells[place])

    def _read(self, slot: int, element: int) -> str:
        out = self.out
        if self.strided and slot > FIXED:
            return out.gather(self._addresses(slot, element), self.real_lanes)
        address = out.at(self.starts[slot], element * self.unit)
        return out.broadcast(address) if self.strided else out.load(address)

    def write(self, slot: int, element: int, value: Value) -> None:
        out = self.out
        if self.strided:
            out.scatter(value, self._addresses(slot, element), self.real_lanes)
        else:
            out.store(value, out.at(self.starts[slot], element * self.unit))

    def fetch(self, place: int) -> Value:
        if place not in self.values:
            name, _, detail = self.operations[place]
            if place in self.pieces._cells:
                shared = self.strided and self.pieces.phases[place] == Phase.ONCE
                self.values[place] = (self.out.broadcast if shared else self.out.load)(self.cell(place))
            else:
                self.values[place] = detail if name == "constant" else self._read(*detail)
        return self.values[place]

    def compute(self, place: int) -> Value:
        name, args, detail = self.operations[place]
        value = (
            self._read(*detail) if name == "input" else self.arithmetic.apply(name, *map(self.fetch, args))
        )
        self.values[place] = value
        return value
