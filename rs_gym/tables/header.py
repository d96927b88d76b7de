"""Finding a table's header, which may be below titles, and may take several rows."""

import itertools
import re

from rs_gym.tables import words
from rs_gym.tables.cells import Cell, Row, Sheet, as_name, is_missing, looks_numeric
from rs_gym.tables.columns import columns_of

_YES_NO = {word for pair in words.YES_NO for word in pair if len(word) > 1}
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/%°].*|-|")


def _key(cell: Cell) -> str:
    return as_name(cell).casefold()


def _filled(cells: list[Cell]) -> int:
    return sum(cell != "" for cell in cells)


def _is_result(cell: Cell) -> bool:
    """Return whether a cell could be a result: a number, yes or no, or a word such as NA."""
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


def header_and_rows(sheet: Sheet, wanted: list[str]) -> tuple[int, list[Cell], list[Row]]:
    """Return the header's row number, its cells, and the rows below it.

    `wanted` holds headings that the user has named, which help to find the header. If it is not
    just the first row, a sentence is added to the sheet's notes.

    Raises:
        ValueError: if there is no table, or a row is longer than the header.
    """
    rows = sheet.rows
    if sheet.headed:
        return rows[0][0], rows[0][1], rows[1:]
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
        stem = f"{level} " if level.casefold() in words.COUNTERS | words.IDENTIFIERS else ""
        lowest = [f"{stem}{as_name(cell)}" for cell in lowest[len(index) :]]
        header = [*index, *_joined(rows[first][1][len(index) :] if first < last else [], lowest)]
        last += 1
    elif first < last:
        header = _joined(rows[first][1], rows[last][1])
    if first or last:
        where = (
            f"row {rows[last][0]}" if first == last else f"rows {rows[first][0]} to {rows[last][0]}"
        )
        sheet.notes.append(
            f"the header is {where}" + "; what is above it is left out" * (first > 0)
        )
    number, rows = rows[last][0], rows[last + 1 :]
    # R leaves the heading of its row numbers out altogether.
    if len(rows) > 1 and len(rows[0][1]) == len(header) + 1:
        numbers = [column.whole for column in columns_of([""], rows)]
        counting = [[list(range(start, start + len(rows)))] for start in (0, 1)]
        header = ["", *header] if numbers in counting else header
    for row, cells in rows:
        if len(cells) > len(header):
            raise ValueError(
                f"row {row}, column {len(cells)}: {cells[-1]!r:.40} is beyond the header in row "
                f"{number}; is a {sheet.delimiter or 'heading'!r} out of place?"
            )
    return number, header, rows
