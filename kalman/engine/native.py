"""Machine code for a scan, kept in memory and on disk."""

import functools
import hashlib
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import casadi as ca

from kalman.engine import cache, llvm_ir, machine, progress
from kalman.engine.cache import Objects
from kalman.engine.code import Loop, Module
from kalman.engine.loops.kernel import Kernel
from kalman.engine.loops.schedule import Schedule
from kalman.engine.machine import host
from kalman.engine.pieces import Layout
from kalman.engine.program import Program


class Native(NamedTuple):
    name: str
    address: int


_loaded: dict[str, Native] = {}
_compiling: list[float] = []  # the processor time that each scan took


def running_time() -> float:
    """Processor time without compilation. A scan may be compiled again, optimised, in the middle of a run."""
    return time.process_time() - sum(_compiling)


def load(step: ca.Function, kernels: Mapping[str, Kernel], layout: Layout) -> Native:
    """Compile a scan of `step`, or fetch it from the cache, and register it with LLVM under its name."""
    # CasADi is slower to serialise a step with kernels than we are to list its operations.
    program = Program(step) if kernels else None
    name = _name(layout, program.fingerprint() if program else step.serialize())
    with machine.alone_in_llvm():
        if name not in _loaded:
            began = time.thread_time()
            objects = cache.remembered(
                name, lambda: _scan_objects(name, program or Program(step), kernels, layout)
            )
            _loaded[name] = Native(name, machine.linked(name, objects))
            _compiling.append(time.thread_time() - began)
    return _loaded[name]


def print_scan(
    name: str, program: Program, kernels: Mapping[str, Kernel], layout: Layout, fused: bool
) -> tuple[list[Module], dict[str, Loop]]:
    """A scan's own modules, and the loops that they call, by name."""
    loops: dict[str, Loop] = {}

    def link(loop: Loop) -> str:
        loops[called := _name(loop)] = loop
        return called

    if kernels:
        return Schedule(program, kernels, layout, link).print(fused, name), loops
    return llvm_ir.print_scan(program, layout, link, fused, name), loops


def _scan_objects(name: str, program: Program, kernels: Mapping[str, Kernel], layout: Layout) -> Objects:
    """They include the loops', so a trimmed cache never holds half a scan."""
    modules, loops = print_scan(name, program, kernels, layout, host().fused)
    objects: Objects = {}
    parts: list[tuple[str, Loop | Module]] = [(f"{name}_{k}", module) for k, module in enumerate(modules)]
    for part, work in progress.shown([*loops.items(), *parts]):
        if isinstance(work, Module):
            objects[part] = _compile(work, layout.optimised)
        else:
            objects |= cache.remembered(part, functools.partial(_loop_objects, part, work))
    return objects


def _loop_objects(name: str, loop: Loop) -> Objects:
    module = Module(host().fused)
    loop.define(module, name)
    return {name: _compile(module, True)}


def _compile(module: Module, optimised: bool) -> bytes:
    return host().compile(module.text(), optimised)


def _name(*facts: object) -> str:
    return "step_" + hashlib.sha256(" ".join(map(str, [_toolchain(), *facts])).encode()).hexdigest()[:32]


@functools.cache
def _toolchain() -> str:
    """Everything but the step that its code depends on."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return f"{machine.LLVM_VERSION} {ca.__version__} {host()} {hashlib.sha256(sources).hexdigest()}"
