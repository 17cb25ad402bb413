"""Output folders: one run each, never mixed, and never overwritten unasked."""

import contextlib
import errno
import itertools
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import filelock

from bayessir.common import storage
from bayessir.methods import METHODS
from kalman.errors import InputError

RECORD = "run.json"
CHUNKS = "chunks"
# Holds an overwritten run until its successor has finished.
_REPLACED = ".replaced"
_RESULTS = (
    *("truth.nc", "estimates.nc", "metrics.csv", "summary.csv", "forecast.csv", "backtest.nc", "report.html"),
    *("verdicts.csv", "trajectories.csv", "model-comparison.csv", "forecast.nc", "locations.nc"),
    *("scenario.nc", "scenario.csv"),
    *(f"{method}.nc" for method in METHODS),
)


@dataclass(frozen=True)
class Numbered(os.PathLike):
    """A folder that the user did not choose, and that gives way to NAME-2 if it is taken."""

    path: Path

    def __fspath__(self) -> str:
        return str(self.path)


def default(name: str) -> Path:
    return Path("results") / re.sub(r"[^\w-]+", "-", name)[:80]


def _identity(folder: Path) -> str | None:
    try:
        return json.loads((folder / RECORD).read_bytes())["identity"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _is_taken(folder: Path, identity: str) -> bool:
    own = _identity(folder)
    return own != identity and any(
        (folder / name).exists() for name in (*_RESULTS, CHUNKS, *([RECORD] if own is None else []))
    )


def fit_files(folder: Path) -> dict[str, Path]:
    """The stored fits in a folder, by method."""
    return {method: path for method in METHODS if (path := folder / f"{method}.nc").exists()}


def clear(folder: Path) -> None:
    """Only what a run writes. The record goes last, so that no result is ever left without it."""
    shutil.rmtree(folder / CHUNKS, ignore_errors=True)
    for name in (*_RESULTS, RECORD):
        storage.delete(folder / name)


def _move(source: Path, target: Path) -> None:
    """As `clear`, but into another folder."""
    target.mkdir(exist_ok=True)
    for name in (CHUNKS, *_RESULTS, RECORD):
        if (source / name).exists():
            storage.move(source / name, target / name)


def _set_aside(folder: Path) -> None:
    if (folder / _REPLACED / RECORD).exists():
        clear(folder)  # an earlier replacement that never finished
    else:
        _move(folder, folder / _REPLACED)


def _has_fits(folder: Path) -> bool:
    return any(folder.glob(f"{CHUNKS}/fits-*")) or any(
        (folder / name).exists() for name in _RESULTS if name != "truth.nc"
    )


def make(folder: Path) -> None:
    """Have a folder that can be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another.") from None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    make(folder)
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"A live run is using {folder}. Wait for it, or choose another --out.") from None
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def claimed(out: Path, identity: str, overwrite: bool = False, numbered: bool = False) -> Iterator[Path]:
    """Hold `out` for the run with this identity. If `numbered`, a taken folder gives way to out-2."""
    names = (out if k == 1 else out.with_name(f"{out.name}-{k}") for k in itertools.count(1))
    folder = next(name for name in names if overwrite or not numbered or not _is_taken(name, identity))
    with locked(folder):
        if _identity(folder) is None and _is_taken(folder, identity):
            raise InputError(
                f"{folder} holds files with the names of results, which no bayessir run wrote. Choose "
                "another --out."
            )
        resuming = _identity(folder) == identity and (folder / _REPLACED).exists()
        if overwrite and not resuming:
            _set_aside(folder)
        if _is_taken(folder, identity):
            raise InputError(
                f"{folder} holds the results of another run. Choose another --out, or replace them with "
                "--overwrite."
            )
        record = {"format_version": storage.FORMAT_VERSION, "identity": identity}
        storage.write_bytes(folder / RECORD, json.dumps(record).encode())
        try:
            yield folder
        except InputError:
            # The corrected command is another run, and must not find the folder taken by this false start.
            if not _has_fits(folder):
                clear(folder)
                _move(folder / _REPLACED, folder)
                shutil.rmtree(folder / _REPLACED, ignore_errors=True)
            raise
        shutil.rmtree(folder / _REPLACED, ignore_errors=True)
