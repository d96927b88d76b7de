"""Keeping Ctrl-C away from the few places where it would do lasting harm."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_ECHO = 0.5  # seconds after an interrupt, in which another is taken to be the same one
_latest = [-_ECHO]  # when one was last raised


@contextlib.contextmanager
def _handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Handle Ctrl-C so within the block, unless it cannot land here or the user has a handler."""
    usual = signal.getsignal(signal.SIGINT)
    is_ours = usual is signal.default_int_handler or getattr(usual, "__module__", "") == __name__
    if threading.current_thread() is not threading.main_thread() or not is_ours:
        yield
        return
    try:
        signal.signal(signal.SIGINT, handler)
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def _raise_unless_an_echo(number: int, frame: Any) -> None:
    if time.monotonic() - _latest[0] >= _ECHO:
        _latest[0] = time.monotonic()
        raise KeyboardInterrupt


def without_echoes() -> contextlib.AbstractContextManager[None]:
    """Ignore a second Ctrl-C that comes at once, and would cut off the tidying after the first.

    A launcher that passes the signal on, as the terminal does too, delivers each one twice.
    """
    if signal.getsignal(signal.SIGINT) is not _raise_unless_an_echo:
        _latest[0] = -_ECHO
    return _handled_by(_raise_unless_an_echo)


@contextlib.contextmanager
def put_off() -> Iterator[None]:
    """Hold any Ctrl-C back until the block has ended."""
    came: list[int] = []
    try:
        with _handled_by(lambda number, frame: came.append(number)):
            yield
    finally:
        if came:
            signal.raise_signal(signal.SIGINT)
