"""Where tasks run: threads of this process or of a Dask cluster, each driving a worker process."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from dataclasses import dataclass
from typing import Any

from bayessir.common import whole_number
from comparisons.running.sandbox import Sandbox
from comparisons.running.tasks import Task, perform, thread_sandbox
from kalman.engine.machine import cores
from kalman.errors import InputError

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 120
# On Windows, Ctrl-C does not interrupt a wait.
_WAKE_SECONDS = 0.5


@dataclass(frozen=True)
class Pool:
    executor: futures.Executor
    width: Callable[[], int]

    def results(self, tasks: Iterable[tuple[Any, Task]]) -> Iterator[tuple[Any, Any]]:
        """(label, result) as each finishes. Few tasks are made ahead, so memory stays flat."""
        waiting = iter(tasks)
        running: dict[futures.Future[Any], Any] = {}
        while True:
            while len(running) <= self.width() and (item := next(waiting, None)):
                running[self.executor.submit(perform, item[1])] = item[0]
            if not running:
                return
            for future in futures.wait(running, _WAKE_SECONDS, futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """The results in the order of the items, which may come from a generator."""
        # Dask looks inside arguments for tasks of its own, so each item travels within its function.
        running = collections.deque(self.executor.submit(functools.partial(function, item)) for item in items)
        while running:
            if futures.wait([running[0]], _WAKE_SECONDS).done:
                yield running.popleft().result()


@contextlib.contextmanager
def local(workers: int | None) -> Iterator[Pool]:
    count = cores() if workers is None else whole_number("workers", workers, 1, 1024)
    sandboxes: list[Sandbox] = []
    executor = futures.ThreadPoolExecutor(count, initializer=lambda: sandboxes.append(thread_sandbox()))
    try:
        yield Pool(executor, lambda: count)
    finally:
        for sandbox in sandboxes:
            sandbox.stop()
        executor.shutdown(cancel_futures=True)
        for sandbox in sandboxes:
            sandbox.close()


@contextlib.contextmanager
def cluster(address: str) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install distributed") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or check the address."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"The scheduler has no worker. Start one with: dask worker {address}") from None
        try:
            yield Pool(client.get_executor(pure=False), lambda: 2 * sum(client.nthreads().values()))
        except (futures.CancelledError, distributed.KilledWorker):
            raise OSError(
                f"The Dask cluster at {address} lost its scheduler, or keeps losing workers"
            ) from None
