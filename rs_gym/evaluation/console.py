"""What a terminal is shown: progress bars, and tables of text that any console can print."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from tqdm import tqdm

_bar = contextvars.ContextVar[Any]("the progress bar on show", default=None)


@contextlib.contextmanager
def progress_bar(total: int | None, unit: str, show: bool | None, done: int = 0) -> Iterator[Any]:
    """Yield a tqdm bar on standard error, which starts at `done` out of `total`.

    `show` turns it on or off; with None it is shown only on a terminal. When standard error is a
    log, the bar is updated less often.
    """
    terminal = getattr(sys.stderr, "isatty", bool)()
    with tqdm(
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=(total or 0) >= 10_000,
        disable=sys.stderr is None or not (terminal if show is None else show),
        leave=False,
        delay=0.5,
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


def for_console(text: str) -> str:
    """Return `text` so that standard output can print it, even if that takes ASCII alone."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "±".encode(encoding, "ignore"):
        text = text.replace("±", "+/-")
    return text.encode(encoding, "backslashreplace").decode(encoding)


def printable(text: str) -> str:
    """Return `text` with control characters escaped, so that a terminal does not obey them."""
    return for_console(text if text.isprintable() else repr(text)[1:-1])


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Return the rows as text in left-aligned columns, under an underlined header."""
    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    return "\n".join(lines)
