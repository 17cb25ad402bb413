"""A worker process: answers pickled requests on standard input until it closes, or its parent dies."""

import contextlib
import os
import pickle
import signal
import threading
import time
from typing import Any, BinaryIO, NoReturn

from kalman.errors import InputError


def _leave() -> NoReturn:
    """With any processes that an estimator started, since no parent is left to stop them."""
    if hasattr(os, "killpg") and os.getpgrp() == os.getpid():
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def _follow(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    _leave()


def _answer(requests: BinaryIO, replies: BinaryIO) -> NoReturn:
    study: Any = None
    while True:
        name, arguments = pickle.load(requests)
        try:
            from comparisons.running import work

            if name == "load":
                study, result = pickle.loads(arguments[0]), None
            else:
                result = getattr(work, name)(study, *arguments)
            reply = pickle.dumps(("done", result))
        except InputError as error:
            reply = pickle.dumps(("refused", str(error)))
        except (Exception, SystemExit) as error:
            reply = pickle.dumps(("error", f"{type(error).__name__}: {error}"))
        replies.write(reply)
        replies.flush()


def serve() -> None:
    # The pipes get descriptors of their own, so that an estimator may print or read without harm.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    threading.Thread(target=_follow, args=[os.getppid()], daemon=True).start()
    # The parent may die at any moment, even halfway through a request or a reply.
    with contextlib.suppress(EOFError, pickle.UnpicklingError, BrokenPipeError):
        _answer(requests, replies)
    _leave()


if __name__ == "__main__":
    serve()
