"""From a file to rows of cells: encodings, delimiters and workbooks."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rs_gym import checks

MAX_BYTES = 256 * 2**20
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = "cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp874 cp932 cp949 cp950 gbk"
_INVISIBLE = " \t\r\n\x1a\xa0\u200b\u202f\u3000\ufeff"
_END = "\uffff"
_DIGITS = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")

Cell = str | float  # a workbook's numbers come as floats
Row = tuple[int, list[Cell]]  # its number in the file, and its cells up to the last filled one


@dataclass
class Sheet:
    rows: list[Row]
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)


def looks_numeric(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_DIGITS.fullmatch(re.sub(r"[\s']", "", cell)))


def _code_page(data: bytes) -> str:
    """Western text has its accents here and there; other scripts have whole words of them."""
    lines = [line for line in data[: 2**20].splitlines() if not line.isascii()]
    words = b" ".join(
        dict.fromkeys(re.findall(rb"[^,;\t\d]*[\x80-\xff][^,;\t\d]*", b",".join(lines)))
    )
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words):
        return "cp1252"
    from charset_normalizer import from_bytes

    match = from_bytes(words, cp_isolation=_CODE_PAGES.split()).best()
    return match.encoding if match else "cp1252"


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4096]
    if not (encoding := marked or encoding) and head.count(0) > len(head) / 8:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        # Text that is mostly UTF-8 is damaged UTF-8, not a code page.
        readable = data[: 2**20].decode(errors="replace")
        if encoding or len(re.findall("[^\0-\x7f\ufffd]", readable)) > 2 * readable.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"row {line} is not valid {encoding or 'UTF-8'}; give the encoding"
            ) from None
    guess = _code_page(data)
    notes.append(
        f"the file is not UTF-8 and was read as {guess}; if names look wrong, give the encoding"
    )
    return _decode(data, guess, notes)


def _tidy(numbered: Iterable[tuple[int, Iterable[Cell]]]) -> Iterator[Row]:
    """Trim cells, drop empty rows, and hold to the limits."""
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


def _split(text: str, delimiter: str, first: int = 1) -> Iterator[Row]:
    # A quote left open would swallow the rows after it, and this last one with them.
    lines = itertools.chain(io.StringIO(text, newline=""), ["\n", _END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = first
    try:
        for number, cells in _tidy(enumerate(reader, first)):
            if cells == [_END]:
                return
            yield number, cells
    except csv.Error as error:
        raise ValueError(f"after row {number}: {error}; is a quote left open?") from None
    raise ValueError(f"row {number} has a quote that is never closed")


def _delimiter(text: str) -> str:
    """The first that cuts numbers out of most rows. Commas come last: they may be decimal."""
    found = {}
    for delimiter in "\t;|,":
        rows: list[Row] = []
        with contextlib.suppress(ValueError):  # reading the whole file reports it
            rows.extend(itertools.islice(_split(text[: 2**20], delimiter), 200))
        # A tab after each comma is padding.
        cut = [cells for _, cells in rows if cells[1:] and not str(cells[0]).endswith((",", ";"))]
        found[delimiter] = sum(any(map(looks_numeric, cells)) or 1e-3 for cells in cut)
    most = max(found.values())
    return next((delimiter for delimiter, count in found.items() if count > most / 2), ",")


def _read_text(data: bytes, encoding: str | None) -> Sheet:
    notes: list[str] = []
    text, first = _decode(data, encoding, notes).replace("\r\r\n", "\n"), 1
    if "\0" in text:
        raise ValueError("it is not text; save it as CSV, TSV or xlsx")
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS:
        raise ValueError(f"it is past the limit of {MAX_ROWS:,} rows")
    if hint := re.match(r'"?sep=([^\r\n"])"?(\r\n|\r|\n)', text):  # Excel's own marker
        text, first = text[hint.end() :], 2
    delimiter = hint[1] if hint else _delimiter(text)
    return Sheet(list(_split(text, delimiter, first)), delimiter, notes)


def _workbook_cell(value: Any, formula: Any) -> Cell:
    if value is None:
        return (
            "" if formula is None or formula.data_type != "f" else "a formula with no saved result"
        )
    return float(value) if type(value) in (int, float) else str(value)


def _worksheet_rows(values: Any, formulas: Any) -> Iterator[Row]:
    for sheet in filter(None, (values, formulas)):
        sheet.reset_dimensions()  # some programs record a wrong size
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
    return _tidy(enumerate(rows, 1))


def _holds_results(sheet: Any) -> bool:
    """Whether it has numbers in a table, as a sheet of notes has not."""
    rows = itertools.islice(_worksheet_rows(sheet, None), 200)
    return any(cells[1:] and any(map(looks_numeric, cells)) for _, cells in rows)


def _has_formulas(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 4 * MAX_BYTES:
            raise ValueError("unpacked, it is past the limit of 1 GiB")
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in sheets)


def _read_workbook(data: bytes, name: str | None) -> Sheet:
    import openpyxl

    def load(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)

    formulas = load(False) if _has_formulas(data) else None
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
    return Sheet(list(_worksheet_rows(book[name], formulas[name] if formulas else None)))


def read_cells(path: Path, sheet: str | None, encoding: str | None) -> Sheet:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError("it is past the limit of 256 MiB")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or password-protected workbook; save it as xlsx or CSV")
    if not data.startswith(b"PK\x03\x04"):
        if sheet is not None:
            raise ValueError("it is not a workbook, so it has no sheets")
        return _read_text(data, encoding)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            return _read_workbook(data, sheet)
    except ValueError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for damage
        raise ValueError(f"it is damaged, or is not an xlsx workbook ({error})") from None
