"""What every source of a table becomes: rows of cells, within limits."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from rs_gym.tables.words import MISSING

MAX_BYTES = 256 * 2**20
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
_INVISIBLE = " \t\r\n\x1a\xa0\u200b\u202f\u3000\ufeff"
_DIGITS = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?%?")

Cell = str | float  # a workbook's numbers come as floats
Row = tuple[int, list[Cell]]  # its number in the file, and its cells up to the last filled one


@dataclass
class Sheet:
    """A table's rows of cells, with its delimiter if it has one, and notes on how it was read."""

    rows: list[Row]
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)
    headed: bool = False  # whether the first row is surely the header
    blank: int = 0  # how many rows were left out because all their cells are empty


def looks_numeric(cell: Cell) -> bool:
    """Return whether a cell looks like a number or a percentage, with either decimal mark."""
    return isinstance(cell, float) or bool(_DIGITS.fullmatch(re.sub(r"[\s']", "", cell)))


def is_missing(cell: Cell) -> bool:
    """Return whether a cell is empty, or holds a word for a missing value, such as NA."""
    return isinstance(cell, str) and len(cell) < 5 and cell.casefold() in MISSING


def as_name(cell: Cell) -> str:
    """Return a cell as a name: a number to 15 digits, or text in NFC form with single spaces."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return " ".join(unicodedata.normalize("NFC", cell).split())


def tidy(numbered: Iterable[tuple[int, Iterable[Cell]]]) -> Iterator[Row]:
    """Yield numbered rows with their cells trimmed, leaving out empty rows and Markdown fences.

    Raises:
        ValueError: if there are more than MAX_CELLS cells.
    """
    total = 0
    for number, raw in numbered:
        cells = [cell.strip(_INVISIBLE) if isinstance(cell, str) else cell for cell in raw]
        total += len(cells)
        if total > MAX_CELLS:
            raise ValueError(f"it is past the limit of {MAX_CELLS:,} cells")
        while cells and cells[-1] == "":
            cells.pop()
        if cells and not str(cells[0]).startswith("```"):
            yield number, cells
