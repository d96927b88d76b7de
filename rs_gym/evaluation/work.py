"""Long work: spreading it over threads, and showing how far it has come."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from tqdm import tqdm

from rs_gym import checks

T = TypeVar("T")
U = TypeVar("U")


def count_workers(workers: int | None) -> int:
    """The number asked for, or else the cores that this process may use."""
    if workers is not None:
        return checks.whole_number("workers", workers, 1, 1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(work: Callable[[T], U], items: Iterable[T], workers: int) -> Iterator[U]:
    """`map` on threads, with only a few results waiting at any time."""
    if workers == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[U]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 4 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def progress_bar(total: int, unit: str, show: bool | None, done: int = 0) -> Any:
    """A bar on standard error, if `show`; by default on a terminal. Logs get few updates."""
    terminal = sys.stderr.isatty()
    return tqdm(
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=total >= 10_000,
        disable=not (terminal if show is None else show),
        leave=False,
        delay=1.0,
        mininterval=0.2 if terminal else 5.0,
    )
