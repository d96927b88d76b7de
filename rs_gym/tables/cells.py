"""A table's cells, and a column of them."""

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables.words import MISSING

MAX_BYTES = 256 * 2**20
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
TEXT = np.dtypes.StringDType()
_INVISIBLE = " \t\r\n\x1a\xa0\u200b\u202f\u3000\ufeff"
_DIGITS = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?%?")
_SAMPLE = 500  # different cells that stand for a whole column

Cell = str | float  # a workbook's numbers come as floats
Row = tuple[int, list[Cell]]  # its number in the file, and its cells


def looks_numeric(cell: Cell) -> bool:
    """Return whether a cell looks like a number or a percentage, with either decimal mark."""
    return isinstance(cell, float) or bool(
        _DIGITS.fullmatch(cell) or _DIGITS.fullmatch(re.sub(r"[\s'’]", "", cell))
    )


def is_missing(cell: Cell) -> bool:
    """Return whether a cell is empty, or holds a word for a missing value, such as NA."""
    return isinstance(cell, str) and len(cell) < 5 and cell.casefold() in MISSING


def as_name(cell: Cell) -> str:
    """Return a cell as a name: a number to 15 digits, or text in NFC form with single spaces."""
    if isinstance(cell, float):
        return f"{cell:.15g}" if cell == cell else ""
    return " ".join(unicodedata.normalize("NFC", cell).split())


def trimmed(cells: Iterable[Cell]) -> list[Cell]:
    """Return the cells without the spaces and invisible characters at their ends."""
    return [cell.strip(_INVISIBLE) if isinstance(cell, str) else cell for cell in cells]


def tidy(numbered: Iterable[tuple[int, Iterable[Cell]]]) -> Iterator[Row]:
    """Yield numbered rows with their cells trimmed, up to the last filled one, if there is any."""
    for number, raw in numbered:
        cells = trimmed(raw)
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield number, cells


def check_size(rows: int, columns: int) -> None:
    """Raise ValueError if a table of this shape is past a limit."""
    if rows > MAX_ROWS:
        raise ValueError(f"it is past the limit of {MAX_ROWS:,} rows")
    if rows * columns > MAX_CELLS:
        raise ValueError(f"it is past the limit of {MAX_CELLS:,} cells")


def numbered(labels: Sequence[object]) -> Array:
    """Return a number for each label, counting from 0 in the order of first appearance."""
    seen: defaultdict[object, int] = defaultdict(itertools.count().__next__)
    return np.fromiter(map(seen.__getitem__, labels), np.int32, len(labels))


class Cells:
    """A column's cells, which are `kept[codes]`. A cell that recurs is seldom kept twice.

    `kept` holds text, or floats with NaN for an empty cell, or objects of both kinds. A *level* is
    one of the different names that the cells have.
    """

    def __init__(self, kept: Array, codes: Array) -> None:
        self.kept, self.codes = kept, codes

    def __len__(self) -> int:
        return len(self.codes)

    def __bool__(self) -> bool:
        return True  # even with no rows

    def at(self, row: int) -> Cell:
        """Return the cell in a row."""
        cell: Cell = self.kept.item(self.codes[row])
        return cell

    def those(self, rows: Array) -> tuple[Array, Array]:
        """Return `kept` and `codes` for these rows alone."""
        used = np.bincount(codes := self.codes[rows], minlength=len(self.kept)) > 0
        return self.kept[used], (used.cumsum() - 1).astype(codes.dtype)[codes]

    @cached_property
    def empty(self) -> Array:
        """A mask of `kept`."""
        return np.asarray(np.isnan(self.kept) if self.kept.dtype == float else self.kept == "")

    @cached_property
    def missing(self) -> Array:
        """A mask of `kept`, with the empty cells and the words for a missing value."""
        if self.kept.dtype == float:
            return self.empty
        found = np.zeros(len(self.kept), bool)
        short = np.strings.str_len(self.kept) < 5 if self.kept.dtype == TEXT else ~found
        found[short] = list(map(is_missing, self.kept[short].tolist()))
        return found

    @cached_property
    def counts(self) -> Array:
        """How many rows have each of `kept`."""
        return np.bincount(self.codes, minlength=len(self.kept)).astype(np.int32)

    @cached_property
    def n_filled(self) -> int:
        """How many cells are not missing."""
        return int(self.counts[~self.missing].sum())

    @cached_property
    def sample(self) -> dict[Cell, int]:
        """Some of the cells that are not missing, with how often each occurs."""
        filled = np.flatnonzero(~self.missing)
        some = filled[:: len(filled) // _SAMPLE + 1]
        return dict(zip(self.kept[some].tolist(), self.counts[some].tolist(), strict=True))

    @cached_property
    def _level_of(self) -> Array:
        found, cells = np.full(len(self.kept), -1, np.int32), self.kept[~self.empty].tolist()
        found[~self.empty] = numbered(cells if len(cells) > 20_000 else list(map(as_name, cells)))
        return found

    @property
    def levels(self) -> Array:
        """Each row's level, from 0; or -1 if its cell is empty."""
        return np.asarray(self._level_of[self.codes])

    @cached_property
    def sizes(self) -> Array:
        """How many rows each level has."""
        return np.bincount(self._level_of + 1, self.counts, 1)[1:].astype(np.int32)

    @property
    def n_levels(self) -> int:
        """How many levels there are."""
        return len(self.sizes)

    def labels(self) -> list[str]:
        """Return the name of each level."""
        levels, first = np.unique(self._level_of, return_index=True)
        return list(map(as_name, self.kept[first[levels >= 0]].tolist()))
