"""From an xlsx workbook to a sheet."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from rs_gym import checks
from rs_gym.tables.cells import MAX_BYTES, Cell, Row, looks_numeric, tidy
from rs_gym.tables.header import sheet_from
from rs_gym.tables.sheet import Sheet


def _workbook_cell(value: Any, formula: Any) -> Cell:
    """Return a saved value as a cell. A formula without one becomes text that says so."""
    if value is None:
        return (
            "" if formula is None or formula.data_type != "f" else "a formula with no saved result"
        )
    return float(value) if type(value) in (int, float) else str(value)


def _worksheet_rows(values: Any, formulas: Any) -> Iterator[Row]:
    """Return the rows of the worksheet `values`. `formulas` is the same with formulas, or None."""
    for sheet in filter(None, (values, formulas)):
        getattr(sheet, "reset_dimensions", bool)()  # some programs record a wrong size
    sources = formulas.iter_rows() if formulas else itertools.repeat(())
    rows = (
        [
            ""
            if cell.value is None and cell.data_type == "str"
            else _workbook_cell(cell.value, source)
            for cell, source in itertools.zip_longest(cells, found)
        ]
        for cells, found in zip(values.iter_rows(), sources, strict=False)
    )
    return tidy(enumerate(rows, 1))


def _holds_results(sheet: Any) -> bool:
    """Return whether a worksheet has numbers in a table, unlike a sheet of notes."""
    rows = itertools.islice(_worksheet_rows(sheet, None), 200)
    return any(cells[1:] and any(map(looks_numeric, cells)) for _, cells in rows)


def _has_elements(data: bytes, *elements: str) -> list[bool]:
    """Return whether each XML element occurs in any worksheet; refuse a huge workbook."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 4 * MAX_BYTES:
            raise ValueError("unpacked, it is past the limit of 1 GiB")
        sheets = [archive.read(name) for name in archive.namelist() if "worksheets/" in name]
    patterns = [rf"<(\w+:)?{element}[ >]".encode() for element in elements]
    return [any(re.search(pattern, sheet) for sheet in sheets) for pattern in patterns]


def _fill_merged_labels(sheet: Any) -> None:
    """Copy each label that is merged downwards into all of its rows.

    A merged cell is a label if it is text, or if every column to its left has merged cells too.
    """
    tall = [r for r in sheet.merged_cells.ranges if r.min_col == r.max_col]
    merged = {span.min_col for span in tall}
    for span in tall:
        label = sheet.cell(span.min_row, span.min_col).value
        if isinstance(label, str) or merged >= set(range(1, span.min_col)):
            sheet.unmerge_cells(span.coord)
            for row in range(span.min_row + 1, span.max_row + 1):
                sheet.cell(row, span.min_col, label)


def _read(data: bytes, name: str | None, wanted: list[str]) -> Sheet:
    import openpyxl

    has_formulas, has_merges = _has_elements(data, "f", "mergeCell")

    def load(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=not has_merges, data_only=values)

    formulas = load(False) if has_formulas else None
    book = load(True)
    if name is None:
        shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        filled = [sheet.title for sheet in shown if _holds_results(sheet)]
        if len(filled) > 1:
            raise ValueError(
                f"it has several sheets ({', '.join(filled)}); choose one with --sheet"
            )
        name = filled[0] if filled else book.sheetnames[0]
    name = checks.one_of("sheet", name, book.sheetnames)
    if has_merges:
        _fill_merged_labels(book[name])
    return sheet_from(_worksheet_rows(book[name], formulas[name] if formulas else None), "", wanted)


def read_workbook(data: bytes, sheet: str | None, wanted: list[str]) -> Sheet:
    """Return the named sheet, or else the one visible sheet that holds results.

    If none seems to hold results, the first is read.

    Raises:
        ValueError: if the workbook is damaged or too large, the name is unknown, or several sheets
            hold results and none is named.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            return _read(data, sheet, wanted)
    except ValueError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for damage
        raise ValueError(f"it is damaged, or is not an xlsx workbook ({error})") from None
