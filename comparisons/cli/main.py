"""The `bayessir` command and its exit status. Nothing heavy is imported until a command runs."""

import atexit
import contextlib
import gc
import importlib
import io
import os
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from bayessir.common import on_command_line
from comparisons.cli.flags import parser
from kalman import __version__
from kalman.errors import InputError

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(status: int, message: object) -> int:
    print(f"bayessir: {message}", file=sys.stderr)
    return status


@contextlib.contextmanager
def _stopping_at_ctrl_c() -> Iterator[None]:
    """End the process at once, which is safe because every file is written whole or not at all.

    A KeyboardInterrupt would not do: a finalizer or a library that it lands in can swallow it.
    """

    def stop(*_: Any) -> None:
        try:
            os.write(2, b"\nbayessir: Stopped. A study resumes when you give the same command again.\n")
        finally:
            os._exit(1)

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _collect_rarely() -> None:
    """A command is mostly imports, whose objects all stay, so searching them for garbage is wasted."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _print_anything() -> None:
    """A letter that the output's encoding lacks is printed as its code, and stops nothing."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")


def _as_text(word: str) -> str:
    """In the C locale, Python passes on the bytes of a name such as Łódzkie undecoded."""
    return word.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def _is_path(word: str, before: str) -> bool:
    return before in ("--out", "--markdown") or word.startswith("--out=") or os.path.lexists(word)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 when done, 2 for bad input and 1 for anything else."""
    _print_anything()
    given, top = list(sys.argv[1:] if argv is None else argv), parser()
    words = [
        word if _is_path(word, before) else _as_text(word)
        for before, word in zip(["", *given], given, strict=False)
    ]
    arguments = top.parse_args(words)
    if not arguments.command:
        print(f"bayessir {__version__}" if arguments.version else top.format_help())
        return 0
    if argv is None:  # the process is ours
        _collect_rarely()
    arguments.command_line = shlex.join(["bayessir", *map(_as_text, given)])
    try:
        with _stopping_at_ctrl_c(), on_command_line(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            importlib.import_module(f"comparisons.cli.{arguments.command}").run(arguments)
        sys.stdout.flush()
    except InputError as error:
        return _fail(2, error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("BAYESSIR_DEBUG"):
            raise
        if isinstance(error, OSError):
            return _fail(1, f"{error}. Once that is mended, the same command carries on.")
        return _fail(
            1, f"{type(error).__name__}: {error}. This is a fault in bayessir; BAYESSIR_DEBUG=1 shows where."
        )
    return 0
