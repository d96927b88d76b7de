"""Running calls side by side: on threads, in worker processes, or on a Dask cluster.

Evaluation, benchmarks and studies all do that through a `Pool`.
"""

import contextlib
import functools
import logging
import multiprocessing
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, Self, TypeVar

from rs_gym import checks

T = TypeVar("T")
U = TypeVar("U")
CONNECT_SECONDS = 5
_LOOK = 2  # seconds of waiting between looks at a cluster's workers
_MOST_ON_WINDOWS = 60  # which cannot wait for more processes at once


class Pool(Generic[T]):
    """Calls that are under way. Each has a tag, and is handed back with it when it ends.

    Args:
        threads: how many calls run at once on its own threads, if there is no `executor`.
        executor: one of `concurrent.futures`, or a Dask client. It is left open.
        patient: whether leaving the `with` block waits for the calls that its threads have begun.
    """

    def __init__(self, threads: int, executor: Any = None, patient: bool = True) -> None:
        self._threads, self._patient = ThreadPoolExecutor(threads), patient
        self._executor, self._is_dask = executor, hasattr(executor, "get_executor")
        self._tags: dict[Any, T] = {}
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def __len__(self) -> int:
        return len(self._tags)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for future in self._tags:
            future.release() if self._is_dask else future.cancel()
        self._threads.shutdown(wait=self._patient)

    def submit(self, tag: T, function: Callable[..., Any], *arguments: Any, on: Any = None) -> None:
        """Start `function(*arguments)`, on the executor `on` if one is given."""
        executor = next(e for e in (on, self._executor, self._threads) if e is not None)
        future = executor.submit(function, *arguments, **{"pure": False} if self._is_dask else {})
        self._tags[future] = tag
        future.add_done_callback(self._ended.put)

    def take(self, wait: bool = True) -> Iterator[tuple[T, Callable[[], Any]]]:
        """Yield each ended call's tag, and a function that returns or raises as the call did.

        With `wait`, it first waits for one to end.

        Raises:
            ConnectionError: if a Dask scheduler is lost.
        """
        while self._tags and (wait or not self._ended.empty()):
            future, wait = self._waiting(self._ended.get, queue.Empty), False
            if self._is_dask and future.cancelled():
                raise ConnectionError("the scheduler was lost; run the same again to resume")
            yield self._tags.pop(future), functools.partial(self._outcome, future)

    def _outcome(self, future: Any) -> Any:
        # A cluster must run the call again if the worker that holds its result has gone.
        return self._waiting(future.result, TimeoutError) if self._is_dask else future.result()

    def _waiting(self, attempt: Callable[..., Any], timeout: type[Exception]) -> Any:
        """Try until it no longer times out, and say so each time that no worker is left."""
        said, client = False, self._executor
        while True:
            with contextlib.suppress(timeout):
                return attempt(timeout=_LOOK)
            alone = self._is_dask and client.status == "running" and not client.nthreads()
            if alone and not said:
                logging.getLogger("rs_gym").warning(
                    "the scheduler has no workers; waiting for one. Finished work is kept, "
                    "so an interrupted run resumes"
                )
            said = alone


def in_order(work: Callable[[T], U], items: Iterable[T], workers: int) -> Iterator[U]:
    """Yield `work(item)` for each item, in order. Only a few results wait at any time."""
    if workers == 1:
        yield from map(work, items)
        return
    items, ended = list(items), dict[int, Callable[[], U]]()
    with Pool[int](workers) as pool:
        for place in range(len(items)):
            for later in range(
                place + len(ended) + len(pool), min(place + 4 * workers, len(items))
            ):
                pool.submit(later, work, items[later])
            while place not in ended:
                ended.update(pool.take())
            yield ended.pop(place)()


def count_workers(workers: int | None) -> int:
    """Return the number asked for, or else the cores that this process may use."""
    if workers is not None:
        return checks.whole_number("workers", workers, 1, 1024)
    import loky  # which, unlike os, knows of a container's quota

    return int(loky.cpu_count())


def capacity(executor: Any) -> int:
    """Return how many calls an executor or a Dask client runs at once; 0 if that is not known."""
    client = executor if hasattr(executor, "nthreads") else getattr(executor, "_client", None)
    return sum(client.nthreads().values()) if client else getattr(executor, "_max_workers", 0)


@contextlib.contextmanager
def connect(scheduler: str | None) -> Iterator[Any]:
    """Yield a Dask client for the address, or None without one."""
    if scheduler is None:
        yield None
        return
    from distributed import Client

    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        yield client


def _serve(lifeline: Any) -> None:
    """In a worker: leave interrupts to the parent, and end if that is killed."""

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()  # nothing is ever sent: this waits for the pipe to close
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def start_processes(workers: int) -> Any:
    """Return an executor; None if one worker is enough, or this process may not have children.

    Processes suit short batches, which keep threads waiting for each other.
    """
    if workers == 1 or multiprocessing.current_process().daemon:
        return None
    import loky  # whose processes, unlike multiprocessing's, do not rerun the user's script

    workers = min(workers, _MOST_ON_WINDOWS) if sys.platform == "win32" else workers
    # Every system closes a dead process's pipes, but Windows goes on naming it as the parent.
    lifeline, our_end = multiprocessing.Pipe(duplex=False)
    alone = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    pool = loky.ProcessPoolExecutor(workers, initializer=_serve, initargs=(lifeline,), env=alone)
    pool.lifeline = our_end
    return pool
