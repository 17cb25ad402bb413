"""NetCDF files that say what wrote them, appear whole or not at all, and refuse to be misread."""

import contextlib
import functools
import io
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import xarray as xr

from kalman import __version__
from kalman.errors import InputError

FORMAT_VERSION = 1
_BUSY_SECONDS = 2.0
_PACKAGES = ("numpy", "scipy", "casadi", "numba", "xarray", "pymc", "pytensor", "nutpie")


@functools.cache
def _versions() -> str:
    found = {"bayessir": __version__}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return json.dumps(found)


def plain(value: Any) -> Any:
    """Convert a value that JSON cannot write: a mapping to a dict, an array to a list, the rest to text."""
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)


def provenance(seed: int, settings: Any) -> dict[str, Any]:
    """The attributes that say how a file was made: its format, seed, settings and package versions."""
    return {
        "format_version": FORMAT_VERSION,
        "seed": seed,
        "settings": json.dumps(settings, default=plain),
        "package_versions": _versions(),
    }


def _when_free(change: Callable[[], object], path: Path) -> None:
    """Windows will not replace, move or delete an open file. A virus scanner soon lets go; Excel does not."""
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            change()
            return
        except PermissionError as error:
            if not hasattr(error, "winerror"):
                raise
            if time.monotonic() > deadline:
                raise PermissionError(
                    f"{path} is open in another program, or is read-only. Close it, and any results that "
                    "Python has loaded from it"
                ) from None
            time.sleep(_BUSY_SECONDS / 20)


def move(source: Path, target: Path) -> None:
    """Move a file over `target`. On Windows, wait briefly if another program has either one open."""
    _when_free(lambda: source.replace(target), target if target.exists() else source)


def delete(path: Path) -> None:
    """Delete a file if it exists. On Windows, wait briefly if another program has it open."""
    _when_free(lambda: path.unlink(missing_ok=True), path)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to, which replaces `path` once it is complete and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        move(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file so that it appears whole or not at all."""
    with atomic(path) as partial:
        partial.write_bytes(content)


def save(data: xr.Dataset | xr.DataTree, path: Path) -> None:
    """Write a Dataset or a DataTree as a NetCDF file, which appears whole or not at all."""
    import h5netcdf

    tree = data if isinstance(data, xr.DataTree) else xr.DataTree(data)
    # Built in memory first: HDF5 cannot recover from a disk that fills under it.
    with io.BytesIO() as content:
        with h5netcdf.File(content, "w", decode_vlen_strings=True) as file:
            # `to_netcdf` would first import Dask's scheduler, which takes as long as the writing.
            for node in tree.subtree:
                store = xr.backends.H5NetCDFStore(file, None if node is tree else node.relative_to(tree), "w")
                node.to_dataset(inherit=node is tree).compute().dump_to_store(store)
        write_bytes(path, content.getvalue())


def damaged(path: Path, error: object) -> InputError:
    """The error to raise for a stored file that cannot be read."""
    return InputError(f"{path} is damaged, or is not a bayessir file ({error}). Restore it, or run it again.")


def open_tree(path: Path) -> xr.DataTree:
    """Open a stored file lazily, after checking its format version."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give a folder that bayessir wrote.")
    try:
        # With its lock, xarray shares handles by path, and would read a file that has been replaced.
        tree = xr.open_datatree(path, engine="h5netcdf", cache=False, decode_timedelta=False, lock=False)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise damaged(path, error) from None
    version = tree.attrs.get("format_version")
    if version is None or version > FORMAT_VERSION:
        tree.close()
        if version is None:
            raise damaged(path, "it has no format version")
        raise InputError(
            f"{path} has format {version}, and this bayessir reads up to {FORMAT_VERSION}. Upgrade bayessir."
        )
    return tree


def load_tree(path: Path) -> xr.DataTree:
    """Read a stored file whole, and close it."""
    with open_tree(path) as tree:
        try:
            return tree.load()
        except (OSError, RuntimeError, UnicodeError) as error:
            raise damaged(path, error) from None
