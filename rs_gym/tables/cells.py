"""What one cell may look like, and how many a table may have."""

import re
import unicodedata
from typing import Any

MAX_BYTES = 256 * 2**20
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
_INVISIBLE = " \x1a\u200b\ufeff"
_DIGITS = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?%?|=\w.*")  # or a formula


def looks_numeric(cell: str) -> bool:
    """Return whether a cell looks like a number or a percentage, with either decimal mark."""
    return len(cell) < 400 and bool(_DIGITS.fullmatch(re.sub(r"[\s'’]", "", cell)))


def as_text(cell: Any, mark: str = ".") -> str:
    """Return a float to 15 digits with this decimal mark, or text as NFC with single spaces."""
    if isinstance(cell, float):
        return f"{cell:.15g}".replace(".", mark)
    return " ".join(unicodedata.normalize("NFC", str(cell)).split()).strip(_INVISIBLE)


def check_size(rows: int, columns: int) -> None:
    """Raise ValueError if a table of this shape is past a limit."""
    if rows > MAX_ROWS:
        raise ValueError(f"it is past the limit of {MAX_ROWS:,} rows")
    if rows * columns > MAX_CELLS:
        raise ValueError(f"it is past the limit of {MAX_CELLS:,} cells")
