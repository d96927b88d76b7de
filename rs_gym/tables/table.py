"""Reading a table of results, long or wide, into each alternative's values."""

from collections import Counter
from pathlib import Path

import numpy as np

from rs_gym import checks
from rs_gym.checks import Array
from rs_gym.storage import PathLike
from rs_gym.tables.cells import Cell, Row, Sheet, looks_numeric, read_cells
from rs_gym.tables.columns import Column, as_name, columns_of, find_header, long_columns
from rs_gym.tables.numbers import to_numbers

_SUMMARIES = {"total", "sum", "mean", "average", "grand total"}
Entry = tuple[str, int, Column, Cell]  # alternative, row number, column, cell


class Measurements(dict[str, Array]):
    """Results by alternative. `skipped` counts empty cells; `notes` tell how the file was read."""

    skipped: int
    notes: list[str]


def _cell(cells: list[Cell], column: Column) -> Cell:
    return cells[column.index] if column.index < len(cells) else ""


def _place(row: int, column: Column) -> str:
    return f"row {row}, column {column.index + 1}" + (f" ({column.name!r})" if column.name else "")


def _long(rows: list[Row], names: Column, values: Column, notes: list[str]) -> list[Entry]:
    entries, cleaned = [], dict[Cell, str]()
    for number, cells in rows:
        name, value = _cell(cells, names), _cell(cells, values)
        if name == "" and value != "":
            raise ValueError(f"{_place(number, names)}: the result {value!r:.40} has no name")
        if name != "":
            entries.append(
                (
                    cleaned.get(name) or cleaned.setdefault(name, as_name(name)),
                    number,
                    values,
                    value,
                )
            )
    if entries and entries[-1][0].casefold() in _SUMMARIES:
        last, number = entries[-1][:2]
        if sum(entry[0] == last for entry in entries) == 1:
            raise ValueError(
                f"{_place(number, names)}: {last!r} looks like a summary; remove the row"
            )
    alike = Counter(name.casefold() for name in set(cleaned.values()))
    if twice := [name for name, count in alike.items() if count > 1]:
        notes.append(f"names that differ only in letter case, as {twice[0]!r} does, are kept apart")
    return entries


def _wide(rows: list[Row], columns: list[Column], header: int, notes: list[str]) -> list[Entry]:
    labels = [c for c in columns if c.cells and not any(map(looks_numeric, c.cells))]
    for column in labels + [c for c in columns[:1] if c.is_index]:
        columns = [kept for kept in columns if kept is not column]
        if column.name:
            notes.append(f"column {column.name!r} labels the rows, and is left out")
        if as_name(_cell(rows[-1][1], column)).casefold() in _SUMMARIES:
            raise ValueError(f"{_place(rows[-1][0], column)} looks like a summary; remove the row")
    counts = Counter(column.name for column in columns)
    for column in columns:
        if not column.name or counts[column.name] > 1:
            cause = "is used twice" if column.name else "is missing"
            raise ValueError(f"{_place(header, column)}: the column's name {cause}")
    if all(looks_numeric(column.name) for column in columns):
        notes.append(f"row {header} is read as the names of the alternatives, though it is numbers")
    entries = [(c.name, n, c, _cell(cells, c)) for c in columns for n, cells in rows]
    return entries if rows else [(column.name, 0, column, "") for column in columns]


def _header_and_rows(sheet: Sheet, wanted: list[str]) -> tuple[int, list[Cell], list[Row]]:
    start = find_header(sheet.rows, wanted)
    (number, header), rows = sheet.rows[start], sheet.rows[start + 1 :]
    if start:
        sheet.notes.append(f"the header is row {number}; what is above it is left out")
    # R leaves the heading of its row numbers out altogether.
    if len(rows) > 1 and len(rows[0][1]) == len(header) + 1 and columns_of([""], rows)[:1]:
        header = ["", *header] if columns_of([""], rows)[0].counts_rows else header
    for row, cells in rows:
        if len(cells) > len(header):
            raise ValueError(
                f"row {row}, column {len(cells)}: {cells[-1]!r:.40} is beyond the header in row "
                f"{number}; is a {sheet.delimiter or 'heading'!r} out of place?"
            )
    return number, header, rows


def _measurements(
    sheet: Sheet, alternative: str | None, value: str | None, wide: bool, decimal: str | None
) -> Measurements:
    number, header, rows = _header_and_rows(
        sheet, [n for n in (alternative, value) if n is not None]
    )
    columns = columns_of(header, rows)
    pair = None if wide else long_columns(columns, alternative, value)
    if pair is None:
        entries = _wide(rows, columns, number, sheet.notes)
    else:
        if value is None and looks_numeric(pair[1].name):
            raise ValueError(f"{_place(number, pair[1])} is a number: the table needs a header")
        if None in (alternative, value):
            sheet.notes.append(
                f"names are from column {pair[0].name!r}, results from {pair[1].name!r}"
            )
        entries = _long(rows, *pair, sheet.notes)
    places: dict[str, list[int]] = {entry[0]: [] for entry in entries}
    filled = [entry for entry in entries if entry[3] != ""]
    for k, entry in enumerate(filled):
        places[entry[0]].append(k)
    cells = [entry[3] for entry in filled]
    numbers = to_numbers(cells, sheet.delimiter, decimal, lambda k: _place(*filled[k][1:3]))
    if len(places) < 2:
        raise ValueError(f"at least 2 alternatives are needed, but it has {len(places)}")
    table = Measurements({name: numbers[np.array(own, int)] for name, own in places.items()})
    table.skipped, table.notes = len(entries) - len(filled), sheet.notes
    if table.skipped:
        table.notes.append(f"{table.skipped:,} empty cell{'s' * (table.skipped > 1)} skipped")
    return table


def read_table(
    path: PathLike,
    alternative: str | None = None,
    value: str | None = None,
    *,
    wide: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Measurements:
    """Each alternative's results from a CSV, TSV or xlsx file.

    A long table has a column of names (`alternative`) and one of results (`value`); a `wide`
    one has a column per alternative. The options are needed only where the file is ambiguous.
    """
    if wide and (alternative is not None or value is not None):
        raise ValueError("a wide table has no alternative or value column: give one or the other")
    if decimal is not None:
        checks.one_of("decimal mark", decimal, ".,")
    try:
        return _measurements(
            read_cells(Path(path), sheet, encoding), alternative, value, wide, decimal
        )
    except FileNotFoundError:
        raise FileNotFoundError(f"there is no file {path}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
