"""Finding a table's header, which may be below titles, and may take several rows."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rs_gym.tables import words
from rs_gym.tables.cells import as_text, looks_numeric
from rs_gym.tables.numbers import AMOUNT, is_known
from rs_gym.tables.sheet import Sheet, sheet_of

HEAD = 500  # rows, in which the header is looked for
_NO_HEADINGS = words.MISSING | {word for pair in words.YES_NO for word in pair if word[1:]}
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/%°].*|-|")
_RULE = re.compile(r"```\w*|(?=.*(--|==|──))[-=+:|─ ]+")  # a line that is drawn, or a code fence
Row = list[str]


class Header(NamedTuple):
    """A table's headings, the number of their last row, and the text that is above them."""

    headings: Row
    number: int
    title: str


def _is_rule(cells: Any) -> bool:
    return bool(_RULE.fullmatch(" ".join(x for x in cells if isinstance(x, str)).strip()))


def _has_results(row: Row) -> bool:
    """Return whether a cell could be a result: a number, yes, no or NA, but not 7B."""
    return any(
        looks_numeric(cell)
        or cell.casefold() in _NO_HEADINGS
        or (AMOUNT.fullmatch(cell) and not cell.isalnum())
        for cell in row
    )


def _first_row(rows: list[Row], wanted: Sequence[str]) -> int:
    """Return the place of the first row with the `wanted` headings, or else below any titles."""
    for k, row in enumerate(rows[:50] if wanted else ()):
        if row[1:] and {name.casefold() for name in wanted} <= set(map(str.casefold, row)):
            return k
    start = next((k for k, row in enumerate(rows) if any(row[:-1])), None)
    if start is None:
        raise ValueError("it has no table of two or more columns" if rows else "it is empty")
    # Titles may have a few cells too, but then a longer row of words follows them.
    for k in range(start + 1, min(start + 10, len(rows))):
        if len(rows[k]) > max(map(len, rows[start:k])):
            return start if _has_results(rows[k]) else k
    return start


def _is_heading_row(row: Row, below: list[Row]) -> bool:
    """Return whether a row has only words, of which none recurs below it."""
    recurs = any(x and x == y for other in below for x, y in zip(row, other, strict=False))
    return bool(below) and not (recurs or _has_results(row))


def _joined(upper: Row, lower: Row) -> Row:
    """Return the headings of two rows: those of one if it tells the columns apart, or of both."""
    pairs = list(itertools.zip_longest(upper, lower, fillvalue=""))
    units = {cell for cell in lower if is_known(cell.strip("()[]"))}
    plain = [own or top for top, own in pairs]
    if len(units) < 2:
        are_units = all(_UNIT.fullmatch(x) or x in units or lower.count(x) > 1 for x in lower)
        if are_units and len(set(upper) - {""}) == sum(map(any, pairs)):
            return upper
        if len(set(plain)) == len(plain):
            return plain
    # An upper heading also stands over the empty cells to its right.
    tops: Row = []
    for top, _ in pairs:
        tops.append(top or "".join(tops[-1:]))
    return [f"{top} {own}".strip() for top, (_, own) in zip(tops, pairs, strict=True)]


def find_header(head: Any, wanted: Sequence[str]) -> Header:
    """Return the header in a frame of a table's first rows, or raise ValueError if it has none."""
    rows, numbers = [], []
    for number, cells in enumerate(head.to_numpy(na_value=""), 1):
        row = "\n".join(map(as_text, cells)).rstrip().split("\n")
        if any(row) and not _is_rule(row):
            rows.append(row)
            numbers.append(number)
    first = _first_row(rows, wanted)
    title = " ".join(itertools.chain(*rows[:first]))
    # Under a header of several levels, pandas puts a short row with the names of the index.
    for k in range(max(first + 1, 2), min(first + 3, len(rows))):
        top, lowest, index = rows[k - 2 : k + 1]
        has_levels = not lowest[0] or (k > first + 1 and len(set(top[1:]) - {""}) < len(lowest) - 1)
        if has_levels and len(index) < len(lowest) and _is_heading_row(index, rows[k + 1 :]):
            n = len(index)
            level = max(lowest[:n])  # what the lowest headings are, as in "seed 3"
            stem = f"{level} " * words.says(level, words.COUNTERS)
            return Header(
                index + _joined(top[n:], [stem + x for x in lowest[n:]]), numbers[k], title
            )
    top, second, third = [*rows, [], []][first : first + 3]
    # One word where a number should be may be a result that is wrong.
    over_numbers = sum(bool(x and AMOUNT.fullmatch(y)) for x, y in zip(second, third, strict=False))
    if over_numbers > ("" not in top + second) and _is_heading_row(second, rows[first + 2 :]):
        return Header(_joined(top, second), numbers[first + 1], " ".join([title, *top, *second]))
    return Header(top, numbers[first], title)


def sheet_below(header: Header, body: Any, decimal: str | None, delimiter: str) -> Sheet:
    """Return the sheet of the rows below a header, or raise ValueError if one does not fit it."""
    rows, n = header.number + 1 + np.arange(len(body)), len(header.headings)
    if any(map(_is_rule, [*body.head(3).to_numpy(), *body.tail(3).to_numpy()])):
        kept = np.array([not _is_rule(row) for row in body.to_numpy()])
        body, rows = body[kept], rows[kept]
    cells = [column for _, column in body.items()]
    sheet = sheet_of(header.headings, cells, rows, decimal, delimiter)
    beyond = [column for column in sheet.columns if column.index >= n]
    first, last = sheet.columns[0], sheet.columns[-1]
    # R begins each row with a name of its own, which has no heading.
    has_row_names = first.n_levels == len(sheet.rows) > 1 and (first.counts_up or delimiter == " ")
    if beyond and last.index == n and has_row_names:
        sheet, beyond = sheet_of(["", *header.headings], cells, rows, decimal, delimiter), []
    for column in beyond:
        row = int(np.argmax(column.codes >= 0))
        raise ValueError(
            f"{sheet.place(row, column)}: {column.at(row)!r:.40} is beyond the header in row "
            f"{header.number}; is a {delimiter or 'heading'!r} out of place?"
        )
    if delimiter == " " and (last.codes < 0).any():
        raise ValueError(
            f"row {sheet.rows[last.codes.argmin()]} has fewer cells than the header, and spaces do "
            "not show which is missing: write NA in its place, and put names with spaces in quotes"
        )
    sheet.header, sheet.title = header.number, header.title
    return sheet
