"""Progress bars on standard error. Of loops inside each other, only the outermost shows."""

import contextlib
import contextvars
import multiprocessing
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

_DELAY = 0.5  # seconds before a bar first shows
_ON_A_TERMINAL, _IN_A_LOG = 0.2, 5.0  # seconds between drawings
_LARGE = 10_000  # counts from here on are written as 10.0k
_MAIN = threading.main_thread()
_is_inside = contextvars.ContextVar("is_inside", default=False)


@contextlib.contextmanager
def progress(
    label: str, total: int | None, unit: str, show: bool | None = None, done: int = 0
) -> Iterator[tqdm]:
    """Yield a bar for work that is counted in `unit`, of which so much is `done` already.

    `show` turns it on or off. With None it shows on a terminal, unless it is part of other work.
    """
    is_terminal = bool(sys.stderr and not sys.stderr.closed and sys.stderr.isatty())
    was_inside = _is_inside.get()
    if show is None:  # workers share the terminal, and leave it to their parent
        is_worker = multiprocessing.parent_process() or threading.current_thread() is not _MAIN
        show = is_terminal and not was_inside and not is_worker
    bar = tqdm(
        desc=label,
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=total is None or total >= _LARGE,
        disable=not (show and sys.stderr),
        delay=_DELAY,
        mininterval=_ON_A_TERMINAL if is_terminal else _IN_A_LOG,
        miniters=0,
        leave=False,
    )
    try:
        _is_inside.set(True)
        yield bar
    finally:
        _is_inside.set(was_inside)
        bar.close()
