"""Finding a table's header, which may be below titles, and may take several rows."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables import words
from rs_gym.tables.cells import Cell, Cells, Row, as_name, is_missing, looks_numeric, tidy
from rs_gym.tables.columns import Column
from rs_gym.tables.gathering import gather
from rs_gym.tables.numbers import parts_of_amount
from rs_gym.tables.sheet import Sheet, sheet_of

_YES_NO = {word for pair in words.YES_NO for word in pair if len(word) > 1}
_LOOKED_AT = 2000  # rows
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/%°].*|-|")


def _key(cell: Cell) -> str:
    return as_name(cell).casefold()


def _filled(cells: list[Cell]) -> int:
    return sum(cell != "" for cell in cells)


def _is_result(cell: Cell) -> bool:
    """Return whether a cell could be a result: a number, yes or no, or a word such as NA."""
    if found := parts_of_amount(cell):  # but not a heading such as 7B
        return not found["unit"] or found["unit"] == "%" or " " in str(cell) or "." in str(cell)
    return looks_numeric(cell) or (cell != "" and (is_missing(cell) or _key(cell) in _YES_NO))


def _first_row(rows: list[Row], wanted: list[str]) -> int:
    """Return the index of the first row with the `wanted` headings, or else below any titles."""
    for k, (_, cells) in enumerate(rows[:50] if wanted else ()):
        if len(cells) > 1 and {_key(name) for name in wanted} <= set(map(_key, cells)):
            return k
    start = next((k for k, (_, cells) in enumerate(rows) if _filled(cells) > 1), None)
    if start is None:
        raise ValueError("it has no table of two or more columns" if rows else "it is empty")
    # Titles may have a few cells too, but then a longer row of words follows them.
    for k in range(start + 1, min(start + 10, len(rows))):
        cells = rows[k][1]
        if len(cells) > max(len(above) for _, above in rows[start:k]):
            return start if any(map(_is_result, cells)) else k
    return start


def _names_the_index(rows: list[Row], k: int) -> bool:
    """Return whether row k is the row of index names that pandas puts under a tall header."""
    if not (2 <= k < len(rows) - 1 and len(rows[k - 1][1]) > len(cells := rows[k][1])):
        return False
    above = rows[k - 2][1][0], rows[k - 1][1][0]
    # Upper headings are repeated, or merged.
    levels = 0 < len(set(rows[k - 2][1][1:]) - {""}) < len(rows[k - 1][1]) - 1
    recurs = any(other[0] == cells[0] for _, other in rows[k + 1 : k + 1000])
    return ("" in above or levels) and not (recurs or any(map(_is_result, cells)))


def _is_lower_header(rows: list[Row], k: int) -> bool:
    """Return whether row k has words, and only words, over columns of numbers."""
    if k + 1 >= len(rows) or any(map(_is_result, rows[k][1])):
        return False
    below = [cells for _, cells in rows[k + 1 : k + 4]]
    numeric = {j for cells in below for j, cell in enumerate(cells) if looks_numeric(cell)}
    return len(numeric & {j for j, cell in enumerate(rows[k][1]) if cell != ""}) > 1


def _joined(upper: list[Cell], lower: list[Cell]) -> list[Cell]:
    """Join two rows of headings into one, leaving out a row that only gives units.

    An upper heading also stands over the empty cells to its right.
    """
    units = all(_UNIT.fullmatch(str(cell)) or lower.count(cell) > 1 for cell in lower)
    if units and len(set(upper) - {""}) == len(upper) >= len(lower):
        return upper
    found: list[Cell] = []
    tops = {cell for cell, own in zip(upper, lower, strict=False) if "" not in (cell, own)}
    last: Cell = ""
    for top, own in itertools.zip_longest(upper, lower, fillvalue=""):
        last = top if top != "" or own == "" else last
        parts = [last, own] if len(tops) > 1 and last != own else [own if own != "" else top]
        found.append(" ".join(as_name(part) for part in parts if part != ""))
    return found


def _header(rows: list[Row], wanted: list[str], notes: list[str]) -> Row:
    """Return the number of the header's last row, and its cells. Add a note unless it is first."""
    first = last = _first_row(rows, wanted)
    header = rows[first][1]
    repeated = _filled(header) > len(set(header) - {""})
    if _is_lower_header(rows, first + 1) or _names_the_index(rows, first + 2):
        last += 1
    elif repeated and first and _filled(rows[first - 1][1]) > 1:
        first -= 1
    if _names_the_index(rows, last + 1):
        index, lowest = rows[last + 1][1], rows[last][1]
        level = as_name(lowest[len(index) - 1])  # what the lowest headings are, such as seeds
        stem = f"{level} " if level.casefold() in words.COUNTERS else ""
        lowest = [f"{stem}{as_name(cell)}" for cell in lowest[len(index) :]]
        header = [*index, *_joined(rows[first][1][len(index) :] if first < last else [], lowest)]
        last += 1
    elif first < last:
        header = _joined(rows[first][1], rows[last][1])
    if first or last:
        where = (
            f"row {rows[last][0]}" if first == last else f"rows {rows[first][0]} to {rows[last][0]}"
        )
        notes.append(f"the header is {where}" + "; what is above it is left out" * (first > 0))
    return rows[last][0], header


def _has_row_names(cells: list[Cells], filled: list[Array], delimiter: str) -> bool:
    """Return whether the rows begin with a name that has no heading, as R writes them."""
    first = Column(0, "", cells[0].kept, cells[0].codes)
    if len(first) < 2 or first.n_levels < len(first) or not filled[-1][0]:
        return False
    is_counting = first.is_whole and first.whole[0] <= 1 and (np.diff(first.whole) == 1).all()
    return bool(is_counting or (delimiter.isspace() and filled[-1].all()))


def sheet_from(rows: Iterator[Row], delimiter: str, wanted: list[str]) -> Sheet:
    """Return the sheet of the rows below the header.

    `wanted` holds headings that the user has named, which help to find the header.

    Raises:
        ValueError: if there is no table, or a row does not fit the header.
    """
    rows = itertools.dropwhile(lambda row: not any(tidy([row])), rows)
    first, notes = list(itertools.islice(rows, _LOOKED_AT)), list[str]()
    number, header = _header(list(tidy(first)), wanted, notes)
    numbers, cells = gather(itertools.chain((row for row in first if row[0] > number), rows))
    while len(cells) > len(header) and cells[-1].empty.all():
        cells.pop()
    filled = [~column.empty[column.codes] for column in cells]
    if len(cells) == len(header) + 1 and _has_row_names(cells, filled, delimiter):
        header = ["", *header]
    for k in range(len(header), len(cells)):
        for row in np.flatnonzero(filled[k])[:1].tolist():
            raise ValueError(
                f"row {numbers[row]}, column {k + 1}: {cells[k].at(row)!r:.40} is beyond the "
                f"header in row {number}; is a {delimiter[:1] or 'heading'!r} out of place?"
            )
    if delimiter.startswith(" ") and cells:
        whole = filled[-1] & (len(cells) == len(header))
        for row in np.flatnonzero(~whole & filled[0])[:1].tolist():
            raise ValueError(
                f"row {numbers[row]} has fewer cells than the header, and spaces do not show which "
                "is missing: write NA in its place, and put names with spaces in quotes"
            )
    found = sheet_of(header, cells, numbers)
    found.header, found.notes, found.marks = number, notes, (delimiter, None)
    return found
