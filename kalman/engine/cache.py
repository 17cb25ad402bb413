"""Compiled code on disk. A cache that is absent, damaged or unwritable only ever costs time."""

import contextlib
import hashlib
import io
import json
import os
import re
import uuid
from collections.abc import Callable
from pathlib import Path

import platformdirs

Objects = dict[str, bytes]  # object files, each under a name of its own

LARGEST_BYTES = 256 * 2**20
_DIGEST_BYTES = hashlib.sha256().digest_size
# The folder may be one that the user keeps other things in. The second ending is of a half-written file.
_OURS = re.compile(r"step_[0-9a-f]{32}\.(o|[0-9a-f]{32})")
_until_next_look = 0  # in bytes written


def folder() -> Path:
    return Path(os.environ.get("BAYESSIR_CACHE") or platformdirs.user_cache_dir("bayessir"))


def remembered(name: str, make: Callable[[], Objects]) -> Objects:
    objects = read(name)
    if not objects:
        objects = make()
        write(name, objects)
    return objects


def read(name: str) -> Objects:
    """What is stored under `name`, unless it is damaged: LLVM would crash on that."""
    path = folder() / f"{name}.o"
    try:
        stored = path.read_bytes()
    except OSError:
        return {}
    if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() != stored[:_DIGEST_BYTES]:
        return {}
    with contextlib.suppress(OSError):
        os.utime(path)  # marks it as in use
    sizes, _, rest = stored[_DIGEST_BYTES:].partition(b"\n")
    code = io.BytesIO(rest)
    return {part: code.read(size) for part, size in json.loads(sizes).items()}


def write(name: str, objects: Objects) -> None:
    sizes = json.dumps({part: len(code) for part, code in objects.items()})
    path, joined = folder() / f"{name}.o", b"".join([sizes.encode(), b"\n", *objects.values()])
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(hashlib.sha256(joined).digest() + joined)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        _trim(len(joined))


def _trim(written: int) -> None:
    """Delete what has gone unused the longest, until the rest fits. A process looks only now and then."""
    global _until_next_look
    _until_next_look -= written
    if _until_next_look > 0:
        return
    _until_next_look = LARGEST_BYTES // 16
    files = []
    for entry in os.scandir(folder()):
        with contextlib.suppress(OSError):  # another process may be trimming too
            if _OURS.fullmatch(entry.name):
                files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > LARGEST_BYTES:
            with contextlib.suppress(OSError):
                Path(path).unlink()
