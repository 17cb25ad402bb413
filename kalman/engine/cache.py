"""Compiled code on disk. A cache that is absent, damaged or unwritable only ever costs time."""

import contextlib
import hashlib
import os
import re
import uuid
from pathlib import Path

import platformdirs

LARGEST_BYTES = 256 * 2**20
_DIGEST_BYTES = hashlib.sha256().digest_size
_LENGTH_BYTES = 8
# The folder may be one that the user keeps other things in. The second ending is of a half-written file.
_OURS = re.compile(r"step_[0-9a-f]{32}\.(o|[0-9a-f]{32})")


def folder() -> Path:
    return Path(os.environ.get("BAYESSIR_CACHE") or platformdirs.user_cache_dir("bayessir"))


def read(name: str) -> list[bytes]:
    """The object files stored under `name`, or none. LLVM would crash on a damaged one."""
    path = folder() / f"{name}.o"
    try:
        stored = path.read_bytes()
    except OSError:
        return []
    rest, objects = stored[_DIGEST_BYTES:], []
    if hashlib.sha256(rest).digest() != stored[:_DIGEST_BYTES]:
        return []
    with contextlib.suppress(OSError):
        os.utime(path)  # marks it as in use
    while rest:
        end = _LENGTH_BYTES + int.from_bytes(rest[:_LENGTH_BYTES])
        objects.append(rest[_LENGTH_BYTES:end])
        rest = rest[end:]
    return objects


def write(name: str, objects: list[bytes]) -> None:
    path, joined = folder() / f"{name}.o", b"".join(len(o).to_bytes(_LENGTH_BYTES) + o for o in objects)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(hashlib.sha256(joined).digest() + joined)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        _trim()


def _trim() -> None:
    """Delete what has gone unused the longest, until the rest fits."""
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
