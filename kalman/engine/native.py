"""Machine code for a scan, kept in memory and on disk."""

import functools
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import llvmlite
import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from kalman.engine import cache, lanes, llvm_ir, progress
from kalman.engine.code import Module
from kalman.engine.machine import host
from kalman.engine.pieces import Layout
from kalman.engine.program import Program


class Native(NamedTuple):
    name: str
    address: int


_loaded: dict[str, Native] = {}
_lock = threading.RLock()


def load(step: ca.Function, layout: Layout) -> Native:
    """Compile a scan of `step`, or fetch it from the cache, and register it with LLVM under its name."""
    if not layout.across_time:
        _load_moves(layout.width)
    name = _name(layout, step.serialize())
    return _link(
        name, [name], layout.optimised, lambda: llvm_ir.print_scan(Program(step), layout, host().fused, name)
    )


def _load_moves(width: int) -> None:
    names = {llvm_ir.move_name(width, inward): inward for inward in (True, False)}

    def modules() -> list[Module]:
        module = Module(host().fused)
        for name, inward in names.items():
            lanes.define_move(module, name, width, inward)
        return [module]

    _link(_name(*names), list(names), True, modules)


def _name(*facts: object) -> str:
    return "step_" + hashlib.sha256(" ".join(map(str, [_toolchain(), *facts])).encode()).hexdigest()[:32]


@functools.cache
def _toolchain() -> str:
    """Everything but the step that its code depends on."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return f"{llvmlite.__version__} {ca.__version__} {host()} {hashlib.sha256(sources).hexdigest()}"


def _link(key: str, symbols: list[str], optimised: bool, modules: Callable[[], list[Module]]) -> Native:
    # LLVM is not thread-safe, and Numba shares it with us.
    with _lock, global_compiler_lock:
        if key not in _loaded:
            objects = cache.read(key)
            if not objects:
                objects = _compile(modules(), optimised)
                cache.write(key, objects)
            for code in objects:
                _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
            _engine().finalize_object()
            for symbol in symbols:
                _loaded[key] = Native(symbol, _engine().get_function_address(symbol))
                llvm.add_symbol(*_loaded[key])
        return _loaded[key]


def _compile(modules: list[Module], optimised: bool) -> list[bytes]:
    return [host().compile(module.text(), optimised) for module in progress.shown(modules)]


@functools.cache
def _engine() -> Any:
    target, empty = host().target(True), llvm.parse_assembly("")
    empty.triple = target.triple
    return llvm.create_mcjit_compiler(empty, target)
