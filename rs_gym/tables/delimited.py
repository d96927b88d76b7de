"""From CSV, TSV and their like to rows of cells."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator

from rs_gym.tables.cells import MAX_ROWS, Row, Sheet, looks_numeric, tidy
from rs_gym.tables.encodings import decode

_END = "\uffff"
_JSON = re.compile(r"""\s*(\[\s*)*(\{\s*("[^"\n]*"\s*:|\})|\[\s*\[)""")


def _split(text: str, delimiter: str, first: int = 1) -> Iterator[Row]:
    """Yield the rows of `text`, numbered from `first`. An unclosed quote is a ValueError."""
    # A quote left open would swallow the rows after it, and this last one with them.
    lines = itertools.chain(io.StringIO(text, newline=""), ["\n", _END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = first
    try:
        for number, cells in tidy(enumerate(reader, first)):
            if cells == [_END]:
                return
            yield number, cells
    except csv.Error as error:
        raise ValueError(f"after row {number}: {error}; is a quote left open?") from None
    raise ValueError(f"row {number} has a quote that is never closed")


def _delimiter(text: str) -> str:
    """Guess the delimiter: the first candidate that splits numbers out of most rows.

    Commas are tried last, since they may be decimal marks.
    """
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


def read_delimited(data: bytes, encoding: str | None) -> Sheet:
    """Return the rows of a text file's bytes. The delimiter is guessed, unless the file names it.

    Raises:
        ValueError: if the file is not text, is JSON, is too large, or has an unclosed quote.
    """
    notes: list[str] = []
    text, first = decode(data, encoding, notes).replace("\r\r\n", "\n"), 1
    if "\0" in text:
        raise ValueError("it is not text; save it as CSV, TSV or xlsx")
    if _JSON.match(text):
        raise ValueError("it is JSON, not a table; save it as CSV, as pandas's to_csv does")
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS:
        raise ValueError(f"it is past the limit of {MAX_ROWS:,} rows")
    if hint := re.match(r'"?sep=([^\r\n"])"?(\r\n|\r|\n)', text):  # Excel's own marker
        text, first = text[hint.end() :], 2
    delimiter = hint[1] if hint else _delimiter(text)
    blank = re.findall(rf'(?<=[\r\n])[" ]*(?:{re.escape(delimiter)}[" ]*)+(?![^\r\n])', text)
    return Sheet(list(_split(text, delimiter, first)), delimiter, notes, blank=len(blank))
