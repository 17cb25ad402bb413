"""Starting, watching and ending a worker's processes, on POSIX and on Windows."""

import contextlib
import os
import signal
import sys
import time
from typing import Any

import psutil

WINDOWS = sys.platform == "win32"
_CREATE_NEW_PROCESS_GROUP = 0x200  # `subprocess` has this name only on Windows
_WATCH_SECONDS = 0.2


def in_own_group() -> dict[str, Any]:
    """Arguments for `Popen` that keep the terminal's Ctrl-C from the process. The parent handles that."""
    return {"creationflags": _CREATE_NEW_PROCESS_GROUP} if WINDOWS else {"start_new_session": True}


def end_with_descendants(pid: int) -> None:
    """An estimator may have started processes too. Windows cannot end a group, so they are looked up."""
    with contextlib.suppress(OSError, psutil.Error):
        if sys.platform != "win32" and not WINDOWS:
            os.killpg(pid, signal.SIGKILL)
            return
        leader = psutil.Process(pid)
        for process in [*leader.children(recursive=True), leader]:
            with contextlib.suppress(psutil.Error):
                process.kill()


def wait_for_end(pid: int) -> None:
    """On Windows an orphan keeps its parent's number, so `os.getppid` would never tell."""
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
