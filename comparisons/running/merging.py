"""Joins chunks into one NetCDF file, holding one chunk in memory at a time."""

import errno
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from bayessir import storage

_BLOCK = 50  # replicates under one checksum


def _append(path: Path, group: str, data: xr.Dataset) -> None:
    data.drop_encoding().to_netcdf(path, mode="a", group=group, engine="h5netcdf")


def _write_rows(path: Path, group: str, chunk: xr.Dataset, count: int) -> None:
    first = int(chunk["replicate"][0])
    with h5netcdf.File(path, "a") as file:
        target = file[group] if group != "/" else file
        for name, variable in chunk.data_vars.items():
            if "replicate" not in variable.dims:
                continue
            values, text = variable.transpose("replicate", ...), variable.dtype.kind in "OUT"
            if name not in target.variables:
                for dim in (dim for dim in values.dims if dim not in target.dimensions):
                    target.dimensions[dim] = values.sizes[dim]
                numeric = {
                    "fillvalue": np.nan,
                    "fletcher32": True,
                    "chunks": (min(count, _BLOCK), *values.shape[1:]),
                }
                options: Any = {"dtype": h5py.string_dtype()} if text else {"dtype": float, **numeric}
                target.create_variable(name, values.dims, **options).attrs.update(variable.attrs)
            target[name][first : first + len(values)] = values.values.astype(object if text else float)


def _write_chunks(path: Path, group: str, chunks: Sequence[Path], count: int) -> None:
    known = xr.Dataset(coords={"replicate": np.arange(count)})
    _append(path, group, known)
    for source in chunks:
        chunk = xr.load_dataset(source, engine="h5netcdf")
        # A chunk of failed fits has fewer variables than the rest, and a user's function may vary its own.
        shared = [dim for dim in chunk.indexes if dim in known.indexes and dim != "replicate"]
        chunk = chunk.reindex({dim: known[dim] for dim in shared})
        new = chunk.drop_dims("replicate").drop_vars(list(known.variables), errors="ignore")
        if new.variables:
            _append(path, group, new if group != "/" else new.drop_attrs(deep=False))
            known = known.merge(new)
        _write_rows(path, group, chunk, count)


def merge(
    path: Path,
    attrs: Mapping[str, Any],
    chunked: Mapping[str, tuple[Sequence[Path], int]],
    whole: Mapping[str, Path],
) -> None:
    """`chunked` gives each group's chunks and its replicate count; `whole`, files to copy in."""
    sources = [*(source for chunks, _ in chunked.values() for source in chunks), *whole.values()]
    # HDF5 cannot recover from a disk that fills under it.
    if shutil.disk_usage(path.parent).free < 1.2 * sum(source.stat().st_size for source in sources) + 2**20:
        raise OSError(errno.ENOSPC, "No space left on device", str(path))
    with storage.atomic(path) as partial:
        xr.Dataset(attrs=dict(attrs)).to_netcdf(partial, engine="h5netcdf")
        # The root goes last: h5netcdf cannot give a group a dimension that its parent already has.
        for group, (chunks, count) in sorted(chunked.items(), key=lambda item: item[0] == "/"):
            _write_chunks(partial, group, chunks, count)
        for group, source in whole.items():
            with xr.open_datatree(source, engine="h5netcdf") as tree:
                for node in tree.subtree:
                    _append(partial, (group + node.path).rstrip("/"), node.to_dataset(inherit=False).load())
