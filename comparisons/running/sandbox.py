"""A worker process as its parent sees it. Whatever happens in there, the parent gets an answer."""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from typing import Any

from comparisons.running import processes

# Starting Python and compiling a model can be slow on a busy machine, and count against no time limit.
SET_UP_SECONDS = 1800.0
_ONE_THREAD = dict.fromkeys(
    ["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"
)


class Failure(Exception):
    """`status` is "error", "refused" (bad input), "timeout" or "crashed"."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(status, reason)
        self.status, self.reason = status, reason


class Stopped(Exception):
    """The run was stopped, so no result of this worker is wanted."""


class Sandbox:
    def __init__(self) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self.study: bytes | None = None
        self.rehearsed: set[Any] = set()
        self.stopped = False

    def load(self, study: bytes) -> None:
        """Have a live process that holds this run's pickled study."""
        if self.study not in (None, study):
            self.close()  # another run's process has imported the user's modules as they were then
        if self.process is None:
            paths = os.pathsep.join(path or os.curdir for path in sys.path)
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "comparisons.running.worker", str(os.getpid())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": paths},
                **processes.in_own_group(),
            )
        if self.study != study:
            self.call("load", [study], SET_UP_SECONDS)
            self.study, self.rehearsed = study, set()

    def call(self, name: str, arguments: list[Any], seconds: float) -> Any:
        process = self.process
        assert process and process.stdin and process.stdout
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            self._kill()

        timer = threading.Timer(seconds, expire)
        timer.daemon = True
        timer.start()
        try:
            if self.stopped:
                raise EOFError
            process.stdin.write(pickle.dumps((name, arguments)))
            process.stdin.flush()
            outcome, result = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.close()
            if self.stopped:
                raise Stopped from None
            if expired.is_set():
                raise Failure("timeout", f"It ran past the limit of {seconds:g} s.") from None
            raise Failure("crashed", f"Its process ended with status {process.returncode}.") from None
        finally:
            timer.cancel()
            timer.join()
        if expired.is_set():
            self.close()
        if outcome != "done":
            raise Failure(outcome, result)
        return result

    def _kill(self) -> None:
        if (process := self.process) and process.returncode is None:
            processes.end_with_descendants(process.pid)

    def stop(self) -> None:
        """End the process for good. Any thread may call this."""
        self.stopped = True
        self._kill()

    def close(self) -> None:
        self._kill()
        if self.process:
            with contextlib.suppress(OSError), self.process:
                pass
            self.process.wait()
        self.process = self.study = None
