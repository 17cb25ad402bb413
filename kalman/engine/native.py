"""Machine code for a step, kept in memory and on disk."""

import contextlib
import functools
import hashlib
import os
import threading
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import llvmlite
import llvmlite.binding as llvm
import platformdirs
from numba.core.compiler_lock import global_compiler_lock

from kalman.engine import llvm_ir

_DIGEST_BYTES = hashlib.sha256().digest_size


class Native(NamedTuple):
    name: str
    address: int


_loaded: dict[str, Native] = {}
_lock = threading.Lock()


def cache_folder() -> Path:
    return Path(os.environ.get("BAYESSIR_CACHE") or platformdirs.user_cache_dir("bayessir"))


def load(step: ca.Function) -> Native:
    """Compile `step`, or fetch it from the cache, and register it with LLVM under its name."""
    name = "step_" + hashlib.sha256((_toolchain() + step.serialize()).encode()).hexdigest()[:32]
    # LLVM is not thread-safe, and Numba shares it with us.
    with _lock, global_compiler_lock:
        if name not in _loaded:
            path = cache_folder() / f"{name}.o"
            code = _read(path) or _write(path, _compile(step, name))
            _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
            _engine().finalize_object()
            _loaded[name] = Native(name, _engine().get_function_address(name))
            llvm.add_symbol(*_loaded[name])
    return _loaded[name]


@functools.cache
def _toolchain() -> str:
    printer = hashlib.sha256(Path(llvm_ir.__file__).read_bytes()).hexdigest()
    return " ".join([llvmlite.__version__, llvm.get_process_triple(), *_processor().values(), printer])


def _processor() -> dict[str, str]:
    return {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(**_processor(), opt=2, reloc="pic", codemodel="small", jit=True)


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


def _compile(step: ca.Function, name: str) -> bytes:
    module = llvm.parse_assembly(llvm_ir.print_step(step, name))
    module.triple = llvm.get_process_triple()
    return _machine().emit_object(module)


def _read(path: Path) -> bytes | None:
    """Cached code, unless it is absent or damaged: LLVM would crash on a damaged file."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code = stored[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == stored[:_DIGEST_BYTES] else None


def _write(path: Path, code: bytes) -> bytes:
    with contextlib.suppress(OSError):  # an unwritable cache only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        partial.write_bytes(hashlib.sha256(code).digest() + code)
        partial.replace(path)
    return code
