"""Tables of text that any console can print."""

import sys
from collections.abc import Sequence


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
