"""PyMC models of the same dynamics, and their sampling. Nothing else in the project imports PyMC."""

import os
import sys
import tempfile
import warnings
from pathlib import Path


def _find_room_for_pytensor() -> None:
    """PyTensor cannot be imported without a folder for its compiled code, by default in the user's home."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "pytensor" in sys.modules or "compiledir" in flags or os.name == "nt":
        return
    try:
        if Path("~/.pytensorrc").expanduser().exists():
            return
        (usual := Path("~/.pytensor").expanduser()).mkdir(exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except (OSError, RuntimeError):
        global _scratch
        _scratch = tempfile.TemporaryDirectory(prefix="bayessir-", ignore_cleanup_errors=True)
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={_scratch.name},{flags}".rstrip(",")
        os.environ.setdefault("XDG_CACHE_HOME", _scratch.name)  # ArviZ 0 writes there as it is imported
        warnings.warn(
            "Your home folder cannot be written, so PyMC's compiled code is not kept from one run to the "
            "next. To keep it, set PYTENSOR_FLAGS=base_compiledir=FOLDER.",
            stacklevel=2,
        )


_scratch: tempfile.TemporaryDirectory[str] | None = None
_find_room_for_pytensor()
