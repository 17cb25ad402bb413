"""Prints a scan whose step calls kernels. It takes one series at a time, and has its lanes within the step.

Every value has a place in one working array. Operations are taken level by level: where many of a kind stand
at one level, as a model's regions or a matrix's elements do, they are one sweep. Only the rest is written
out, so there is little to compile.
"""

import collections
from collections.abc import Mapping, Sequence

import numpy as np

from kalman.engine.arithmetic import Arithmetic
from kalman.engine.code import Code, Link, Module, Value
from kalman.engine.llvm_ir import array_of, entry_point, in_order
from kalman.engine.loops import sweeps
from kalman.engine.loops.kernel import CHUNK, Kernel, padded
from kalman.engine.loops.sweeps import Copy, Sweep
from kalman.engine.pieces import LONGEST_PIECE, Layout
from kalman.engine.program import CARRY, FIXED, Phase, Program

_FEWEST_IN_SWEEP = 12


class Schedule:
    def __init__(self, program: Program, kernels: Mapping[str, Kernel], layout: Layout, link: Link) -> None:
        self.program, self.kernels, self.layout, self.link = program, kernels, layout, link
        self.operations = program.operations
        self.where = np.zeros(len(self.operations), np.int64)
        self.size = self.temporary = 0
        self.loans: dict[int, dict[int, float]] = collections.defaultdict(dict)  # size: {start: last use}
        self.modules: list[Module] = []
        self.pieces: dict[Phase, list[str]] = {Phase.ONCE: [], Phase.SERIAL: []}

    def _reserve(self, count: int) -> int:
        self.size += padded(count) + -self.size % CHUNK
        return self.size - padded(count)

    def _lend(self, count: int, last_use: float) -> int:
        """Room for a kernel's output. It takes over that of a spent one, which is still in a near cache."""
        loans = self.loans[count]
        spent = [start for start in loans if loans[start] < self.turn]
        start = max(spent, key=loans.__getitem__) if spent else self._reserve(count)
        loans[start] = last_use
        return start

    def _last_uses(self, levels: Mapping[Phase, list[tuple[str, list[int]]]]) -> dict[int, float]:
        """For each call, the turn of the last group that reads one of its results."""
        maker = np.arange(len(self.operations))
        for place, (name, args, _) in enumerate(self.operations):
            if name == "result":
                maker[place] = args[0]
        last, groups = np.zeros(len(maker)), [places for own in levels.values() for _, places in own]
        for turn, places in enumerate(groups):
            last[maker[[arg for place in places for arg in self.operations[place].args]]] = turn
        # The step's results are read at its end, and what is worked out once is read by every step.
        kept = [*self.program.results, *(places for _, places in levels[Phase.ONCE])]
        last[maker[[place for places in kept for place in places]]] = np.inf
        return {place: last[place] for places in groups for place in places}

    def _begin(self) -> None:
        self.out = Code(Module(self.fused))
        self.arithmetic = Arithmetic(self.out, inline=False)
        self.values: dict[int, Value] = {}

    def _end(self, phase: Phase) -> None:
        name = f"{self.name}_{len(self.modules)}"
        self.out.define(name, "ptr %work, ptr %spare, ptr %arrays")
        self.modules.append(self.out.module)
        self.pieces[phase].append(name)
        self._begin()

    def _sweep(self, operation: str, target: str, args: np.ndarray) -> None:
        table = self.out.module.table(sweeps.table(args))
        arguments = [f"ptr {target}", "ptr %work", f"ptr {table}", f"i64 {len(args)}"]
        self.out.call(self.link(Sweep(operation, args.shape[1])), *arguments)

    def _copy(self, target: str, found: np.ndarray) -> None:
        arguments = [f"ptr {target}", "ptr %work"]
        for table in sweeps.copy_tables(found):
            arguments += [f"ptr {self.out.module.table(table)}", f"i64 {len(table)}"]
        self.out.call(self.link(Copy()), *arguments)

    def _together(self, places: Sequence[int], spare: int) -> tuple[str, int]:
        """The address of these values side by side, and how much of the spare space is then taken."""
        found = self.where[list(places)]
        if (np.diff(found) == 1).all():
            return self.out.at("%work", int(found[0]) if len(found) else 0), spare
        target = self.out.at("%spare", spare)
        self._copy(target, found)
        self.temporary = max(self.temporary, spare + padded(len(found)))
        return target, spare + padded(len(found))

    def _call(self, place: int) -> None:
        _, args, name = self.operations[place]
        kernel, arrays, spare = self.kernels[name], [], 0
        inputs, outputs = kernel.sizes()
        for size in inputs:
            array, spare = self._together(args[:size], spare)
            arrays.append(array)
            args = args[size:]
        starts = [self._lend(size, self.last_use[place]) for size in outputs]
        arrays += [*(self.out.at("%work", start) for start in starts), self.out.at("%spare", spare)]
        self.temporary = max(self.temporary, spare + kernel.scratch())
        self.out.call(self.link(kernel), *(f"ptr {array}" for array in arrays))
        written = [start + np.arange(size) for start, size in zip(starts, outputs, strict=True)]
        self.where[place + 1 : place + 1 + sum(outputs)] = np.concatenate(written)

    def _fetch(self, place: int) -> Value:
        name, _, detail = self.operations[place]
        if place not in self.values:
            constant = name == "constant"
            self.values[place] = (
                detail if constant else self.out.load(self.out.at("%work", int(self.where[place])))
            )
        return self.values[place]

    def _group(self, name: str, places: list[int]) -> None:
        if name == "call":
            for place in places:
                self._call(place)
        elif len(places) >= _FEWEST_IN_SWEEP:
            args = self.where[np.array([self.operations[place].args for place in places])]
            # In the order of the argument that differs most, which is the likeliest to lie side by side.
            order = np.argsort(max(args.T, key=lambda arg: len(np.unique(arg))), kind="stable")
            start = self._reserve(len(places))
            self._sweep(name, self.out.at("%work", start), args[order])
            self.where[np.array(places)[order]] = start + np.arange(len(places))
        else:
            for place in places:
                self.values[place] = self.arithmetic.apply(
                    name, *map(self._fetch, self.operations[place].args)
                )
                self.where[place], self.size = self.size, self.size + 1
                self.out.store(self.values[place], self.out.at("%work", self.size - 1))

    def _levels(self) -> dict[Phase, list[tuple[str, list[int]]]]:
        """Each phase's groups in order. Inputs and constants are given their places."""
        self.out.clear(self.out.at("%work", self._reserve(CHUNK)), CHUNK)
        self.starts = [self._reserve(size) for size in self.program.input_sizes]
        levels, constants = [0] * len(self.operations), []
        groups: dict[tuple[Phase, int, str], list[int]] = collections.defaultdict(list)
        for place, phase in self.program.phases(across_time=False).items():
            name, args, detail = self.operations[place]
            if name == "input":
                self.where[place] = self.starts[detail[0]] + detail[1]
            elif name == "constant":
                constants += [place] * (detail != 0)
            elif name == "result":
                levels[place] = levels[args[0]]
            else:
                levels[place] = 1 + max([levels[arg] for arg in args], default=0)
                groups[phase, levels[place], name].append(place)
        start = self._reserve(len(constants))
        self.where[constants] = start + np.arange(len(constants))
        table = self.out.module.table([self.operations[place].detail for place in constants], float)
        self.out.copy(self.out.at("%work", start), table, len(constants))
        return {
            phase: [(key[2], groups[key]) for key in sorted(groups) if key[0] == phase]
            for phase in self.pieces
        }

    def _read(self, slot: int) -> None:
        out = self.out
        out.copy(
            out.at("%work", self.starts[slot]), out.entry("%arrays", slot), self.program.input_sizes[slot]
        )

    def print(self, fused: bool, name: str) -> list[Module]:
        self.fused, self.name, program = fused, name, self.program
        inputs = len(program.input_sizes)
        self._begin()
        levels = self._levels()
        self.last_use, self.turn = self._last_uses(levels), 0
        for phase, groups in levels.items():
            for slot in (CARRY, FIXED) if phase == Phase.ONCE else (CARRY, *range(FIXED + 1, inputs)):
                self._read(slot)
            for group in groups:
                self._group(*group)
                self.turn += 1
                if len(self.out.lines) > 12 * LONGEST_PIECE:
                    self._end(phase)
            for output, places in enumerate(program.results if phase == Phase.SERIAL else []):
                array = self.out.entry("%arrays", inputs + output - 1 if output else CARRY)
                self._copy(array, self.where[places])
            self._end(phase)
        return [*self.modules, self._driver([*program.input_sizes, *map(len, program.results[1:])])]

    def _driver(self, sizes: list[int]) -> Module:
        out = self.out
        arrays = out.emit(f"alloca ptr, i64 {len(sizes)}")
        spare = self._reserve(self.temporary + CHUNK)  # a copy may read a chunk from the last place
        with entry_point(out, self.name, self.size) as work, out.loop(0, "%count") as series:

            def run(phase: Phase, k: str | int) -> None:
                for slot, size in enumerate(sizes):
                    row = out.at(array_of(out, slot, series), k, size * (slot > FIXED))
                    out.store(row, out.at(arrays, slot, kind="ptr"), "ptr")
                for piece in self.pieces[phase]:
                    out.call(piece, f"ptr {work}", f"ptr {out.at(work, spare)}", f"ptr {arrays}")

            run(Phase.ONCE, 0)
            with out.loop(0, "%length") as k:
                run(Phase.SERIAL, in_order(out, k, "%length", self.layout.reverse))
        return out.module
