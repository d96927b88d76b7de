"""From an xlsx workbook to a sheet.

openpyxl is called directly, since `pandas.read_excel` shows an error such as #DIV/0!, a formula
that was never worked out and a merged label all as empty cells.
"""

import io
import itertools
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import pandas as pd

from rs_gym import checks
from rs_gym.tables.cells import check_size, looks_numeric
from rs_gym.tables.header import HEAD, find_header, sheet_below
from rs_gym.tables.sheet import Sheet

_UNSAVED = "=a formula that was never worked out: open and save the file"
# A library that cannot work formulas out saves nothing or 0, and asks for it to be done on opening.
_SIGNS = re.compile(rb'mergeCell |fullCalcOnLoad="[1t]|</f></c>')


def _holds_results(sheet: Any) -> bool:
    """Return whether a worksheet has numbers in a table, unlike a sheet of notes."""
    rows = ([str(x) for x in row if x is not None] for row in itertools.islice(sheet.values, HEAD))
    return any(cells[1:] and any(map(looks_numeric, cells)) for cells in rows)


def _fill_merged_labels(sheet: Any) -> None:
    """Copy each label that is merged downwards into all of its rows.

    A merged cell is a label if it is text, or if every column to its left has merged cells too.
    """
    tall = [span for span in sheet.merged_cells.ranges if span.min_col == span.max_col]
    merged = {span.min_col for span in tall}
    for span in tall:
        label = sheet.cell(span.min_row, span.min_col).value
        if isinstance(label, str) or merged >= set(range(1, span.min_col)):
            sheet.unmerge_cells(span.coord)
            for row in range(span.min_row + 1, span.max_row + 1):
                sheet.cell(row, span.min_col, label)


def _cells(data: bytes, name: str | None) -> list[list[Any]]:
    """Return the rows of the named sheet, or else of the one visible sheet that holds results."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 2**30:
            raise ValueError("unpacked, it is past the limit of 1 GiB")
        parts = [part for part in archive.namelist() if "/work" in part]
        has = {found[0] for part in parts for found in _SIGNS.finditer(archive.read(part))}
    has_merges, is_worked_out = b"mergeCell " in has, has <= {b"mergeCell "}
    book = openpyxl.load_workbook(
        io.BytesIO(data), read_only=not has_merges, data_only=is_worked_out
    )
    for sheet in [] if has_merges else book.worksheets:
        sheet.reset_dimensions()  # some programs record a wrong size
    if name is None:
        shown = [
            s.title for s in book.worksheets if s.sheet_state == "visible" and _holds_results(s)
        ]
        if len(shown) > 1:
            raise ValueError(f"it has several sheets ({', '.join(shown)}); choose one with --sheet")
        name = [*shown, *book.sheetnames][0]
    sheet = book[checks.one_of("sheet", name, book.sheetnames)]
    if has_merges:
        _fill_merged_labels(sheet)
    rows = []
    for cells in sheet.iter_rows():
        rows.append([_UNSAVED if cell.data_type == "f" else cell.value for cell in cells])
        check_size(len(rows), len(cells))
    return rows


def read_workbook(
    data: bytes, name: str | None, wanted: Sequence[str], decimal: str | None
) -> Sheet:
    """Return the named sheet, or else the one that holds results.

    Raises:
        ValueError: if the workbook is damaged or too large, the name is unknown, or several sheets
            hold results and none is named.
    """
    try:
        frame = pd.DataFrame(_cells(data, name), dtype=object)
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error class of its own for damage
        raise ValueError(f"it is damaged, or is not an xlsx workbook ({error})") from None
    header = find_header(frame[:HEAD], wanted)
    return sheet_below(header, frame[header.number :], decimal, "")
