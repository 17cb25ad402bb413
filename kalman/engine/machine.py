"""All that relies on llvmlite's binding: the processor, compiling for it, and loading the result."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from kalman.errors import InputError

LLVM_VERSION = llvmlite.__version__
_WIDTHS = ("1", "2", "4", "8")

_linked: set[str] = set()
_lock = threading.RLock()


@dataclass(frozen=True)
class Machine:
    triple: str
    cpu: str
    features: str

    def _has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def _arm(self) -> bool:
        return self.triple.startswith(("arm64", "aarch64"))

    @property
    def fused(self) -> bool:
        """Whether a·b + c is one instruction."""
        return self._arm or self._has("fma")

    @functools.cached_property
    def width(self) -> int:
        """How many numbers a vector holds: AVX-512, AVX, then NEON or SSE2."""
        if self._has("avx512f"):
            return 8
        return 4 if self._has("avx") else 2 if self._arm or self._has("sse2") else 1

    def target(self, optimised: bool) -> Any:
        """LLVM's in-memory linker loads only ELF on Windows, and may put code and data far apart anywhere."""
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        x86 = self.triple.startswith("x86")
        # On Windows itself llvmlite adds the suffix, if it is given this code model.
        elf = "-elf" if "windows" in self.triple and os.name != "nt" else ""
        # Numba's choices. Short addresses would abort the process once 2 GB lay between code and its data.
        model = {"reloc": "static" if x86 else "default", "codemodel": "jitdefault"}
        target = llvm.Target.from_triple(self.triple + elf)
        return target.create_target_machine(self.cpu, self.features, 2 * optimised, jit=True, **model)

    def compile(self, text: str, optimised: bool) -> bytes:
        """An object file."""
        module, target = llvm.parse_assembly(text), self.target(optimised)
        module.triple, module.data_layout = target.triple, str(target.target_data)
        return target.emit_object(module)


@functools.cache
def host() -> Machine:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system, and then goes by the processor's name
        features = ""
    return Machine(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def lanes() -> int:
    """The processor's own width, unless BAYESSIR_LANES sets another."""
    asked = os.environ.get("BAYESSIR_LANES")
    if asked and asked not in _WIDTHS:
        raise InputError(f"BAYESSIR_LANES is {asked!r}. Give one of {', '.join(_WIDTHS)}, or leave it unset.")
    return int(asked) if asked else host().width


def cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """How many threads a job may use: NUMBA_NUM_THREADS if it is set, or else one for each core."""
    if asked := os.environ.get("NUMBA_NUM_THREADS"):
        if not (asked.isdecimal() and int(asked)):
            raise InputError(f"NUMBA_NUM_THREADS is {asked!r}. Give a number from 1 up, or leave it unset.")
        return int(asked)
    return cores()


@contextlib.contextmanager
def alone_in_llvm() -> Iterator[None]:
    """LLVM is not thread-safe, and Numba shares it with us, if something has imported Numba."""
    numbas = getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None)
    with numbas or contextlib.nullcontext(), _lock:
        yield


@functools.cache
def _linker() -> Any:
    target, empty = host().target(True), llvm.parse_assembly("")
    empty.triple = target.triple
    return llvm.create_mcjit_compiler(empty, target)


def linked(name: str, objects: Mapping[str, bytes]) -> int:
    """Load the object files that are new, and give the address of `name`, which Numba can then find too."""
    for part in objects.keys() - _linked:
        _linker().add_object_file(llvm.ObjectFileRef.from_data(objects[part]))
        _linked.add(part)
    _linker().finalize_object()
    address = _linker().get_function_address(name)
    llvm.add_symbol(name, address)
    return address
