"""Long work: spreading it over threads, and showing how far it has come."""

import contextlib
import contextvars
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
_bar = contextvars.ContextVar[Any]("the progress bar on show", default=None)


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


@contextlib.contextmanager
def progress_bar(total: int, unit: str, show: bool | None, done: int = 0) -> Iterator[Any]:
    """A bar on standard error, if `show`; by default on a terminal. Logs get few updates."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    with tqdm(
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=total >= 10_000,
        disable=sys.stderr is None or not (terminal if show is None else show),
        leave=False,
        delay=1.0,
        miniters=0,
        mininterval=0.2 if terminal else 5.0,
    ) as bar:
        bar.decisions, outer = 0, _bar.get()
        _bar.set(outer if bar.disable else bar)
        try:
            yield bar
        finally:
            _bar.set(outer)


def count_decision() -> None:
    """Show one more decision on the bar, since a slow agent's episode can take minutes."""
    if (bar := _bar.get()) is not None:
        bar.decisions += 1
        bar.set_postfix_str(f"{bar.decisions:,} decisions", refresh=False)
        bar.update(0)
