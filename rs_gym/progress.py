"""Showing on standard error what is being waited for.

Work declares itself with `progress`, which costs a few microseconds, and draws nothing. One thread
draws whatever has lasted half a second. So the clock runs on through a long kernel, and work that
is part of other work shares its line.
"""

import contextlib
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_DELAY, _TICK, _LOG_TICK = 0.5, 0.2, 5.0  # seconds: before a first drawing, and between drawings
_UNCOUNTED = "{desc} [{elapsed}{postfix}]"


class Progress:
    """Work that is under way. Its owner may set any of these attributes at any time.

    Attributes:
        label: what is being done.
        done: how many of `unit` are finished, out of `total` if that is known.
        detail: a remark, which is shown unless some part of this work has progress of its own.
    """

    def __init__(self, label: str, total: int | None, unit: str, done: int) -> None:
        self.label, self.total, self.unit, self.done, self.detail = label, total, unit, done, ""
        self.began, self.done_before = time.time(), done
        self.show: bool | None = None
        self.is_shown = False

    def advance(self, count: int = 1) -> None:
        """Count more work as finished."""
        self.done += count


class _Display:
    """The work that is under way in this process, outermost first, and the line that shows it."""

    def __init__(self) -> None:
        self.lock, self.open, self.is_ticking = threading.RLock(), list[Progress](), False
        self.drawn: Progress | None = None
        self.bar: Any = None

    def begin(self, work: Progress) -> None:
        if work.show is None:  # workers share the terminal, and leave it to their parent
            is_free = all(outer.show is not False for outer in self.open)
            work.is_shown = is_free and _on_terminal() and not multiprocessing.parent_process()
        else:
            work.is_shown = work.show and sys.stderr is not None
        self.open.append(work)
        if not work.is_shown:
            return
        with self.lock:
            if not self.is_ticking:
                threading.Thread(target=self._tick, daemon=True).start()
                self.is_ticking = True

    def end(self, work: Progress) -> None:
        if work in self.open:  # it is not in a child that was forked meanwhile
            self.open.remove(work)
        if not work.is_shown:
            return
        with self.lock:
            if work is self.drawn:
                self._clear()

    def _clear(self) -> None:
        if self.drawn:
            self.drawn = None
            self.bar.close()

    def _tick(self) -> None:
        while True:
            time.sleep(_TICK)
            with self.lock:
                if not any(work.is_shown for work in self.open):
                    self.is_ticking = False
                    return
                self.draw(_DELAY)

    def draw(self, delay: float) -> None:
        """Draw the work that has lasted so many seconds."""
        now = time.time()
        if shown := [work for work in self.open if work.is_shown and now - work.began >= delay]:
            with contextlib.suppress(OSError, ValueError):  # standard error has been closed
                self._draw(shown, now)

    def _draw(self, shown: list[Progress], now: float) -> None:
        """Draw the outermost work that is counted, and name the innermost beside it."""
        from tqdm import tqdm

        lead = next((work for work in shown if work.unit and work.total != 0), shown[0])
        if lead is not self.drawn:
            self._clear()
            self.bar = tqdm(
                initial=lead.done_before,
                unit=f" {lead.unit}",
                bar_format=None if lead.unit else _UNCOUNTED,
                leave=False,
                delay=_TICK,  # so that it draws nothing before it is filled in
            )
            self.bar.start_t, self.bar.delay = lead.began, 0.0
            self.drawn, self.next_drawing = lead, now
        if now >= self.next_drawing:
            bar, self.next_drawing = self.bar, now + (0.0 if _on_terminal() else _LOG_TICK)
            bar.desc, bar.n, bar.total = lead.label, lead.done, lead.total
            bar.unit_scale = max(lead.total or 0, lead.done) >= 10_000
            bar.postfix = lead.detail if shown[-1] is lead else shown[-1].label
            bar.refresh()


def _on_terminal() -> bool:
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


_display = _Display()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_display.__init__)  # type: ignore[misc]


@contextlib.contextmanager
def progress(
    label: str, total: int | None = None, unit: str = "", show: bool | None = None, done: int = 0
) -> Iterator[Progress]:
    """Declare work that may take a while, as a `with` block or as a decorator.

    With no `unit`, only its label and its time are shown. `show` turns it on or off; with None it
    is shown on a terminal, unless it is part of work that is turned off.
    """
    work = Progress(label, total, unit, done)
    work.show = show
    try:
        _display.begin(work)
        yield work
    finally:
        _display.end(work)


def draw_now() -> None:
    """Show what is under way at once, before a call that will hold Python's lock for seconds."""
    with _display.lock:
        _display.draw(0.0)


def under_way(unit: str) -> Progress:
    """Return the innermost work that is counted in `unit`, for a part of it to report to."""
    counted = (work for work in _display.open[::-1] if work.unit == unit)
    return next(counted, None) or Progress("", None, "", 0)
