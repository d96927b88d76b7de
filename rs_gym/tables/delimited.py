"""From CSV, TSV, text in columns and their like to rows of cells."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from rs_gym.tables.cells import Row, check_size, looks_numeric, tidy
from rs_gym.tables.numbers import parts_of_amount

SPACE, GAP = " ", "  "  # as delimiters, any run of spaces; and a run of at least two
_NAMED = {"tab": "\t", r"\t": "\t", "space": SPACE, "spaces": SPACE}
_END = "\uffff"
_LINE_END = re.compile(r"\r\n?|\n")
_RULE = re.compile(r"^(```.*|(?=.*(---|===|───))[-=+:|─ \t]+\r?)$", re.MULTILINE)


def _lines(text: str) -> Iterator[str]:
    """Yield the lines piece by piece, since StringIO takes four bytes for each character."""
    start = 0
    while start < len(text):
        end = found.end() if (found := _LINE_END.search(text, start + 2**20)) else len(text)
        yield from io.StringIO(text[start:end], newline="")
        start = end


def _split(text: str, delimiter: str, first: int = 1) -> Iterator[Row]:
    """Yield the rows of `text`, numbered from `first`. An unclosed quote is a ValueError."""
    lines = _lines(text)
    if delimiter == GAP:
        lines, delimiter = (re.sub(r"\s{2,}|\t", "\t", line.strip()) for line in lines), "\t"
    elif delimiter == SPACE:
        lines = (line.strip().replace("\t", " ") for line in lines)
    # A quote left open would swallow the rows after it, and this last one with them.
    reader = csv.reader(
        itertools.chain(lines, ["\n", _END]), delimiter=delimiter, skipinitialspace=True
    )
    number, end = first, [_END]
    try:
        for number, cells in enumerate(reader, first):
            if cells == end:
                return
            if cells:
                yield number, cells  # type: ignore[misc]
    except csv.Error as error:
        raise ValueError(f"after row {number}: {error}; is a quote left open?") from None
    raise ValueError(f"row {number} has a quote that is never closed")


def _merit(text: str, delimiter: str) -> float:
    """Return in about how many of the first rows the delimiter splits numbers out."""
    rows: list[Row] = []
    with contextlib.suppress(ValueError):  # reading the whole file reports it
        rows.extend(itertools.islice(tidy(_split(text[: 2**20], delimiter)), 200))
    # A tab after each comma is padding.
    cut = [row for row in rows if row[1][1:] and not str(row[1][0]).endswith((",", ";"))]
    if not cut:
        return 0.0
    scores = [any(looks_numeric(c) or parts_of_amount(c) for c in cells) or 0.1 for _, cells in cut]
    # One that splits the results and not the header above them is within the cells.
    has_header = cut[0] is rows[0] or scores[0] < 1
    widths = Counter(len(cells) for _, cells in cut[1:])
    is_ragged = delimiter in (SPACE, GAP) and max(widths.values(), default=0) < 0.9 * widths.total()
    return sum(scores) * (1.0 if has_header else 0.3) * (0.3 if is_ragged else 1.0)


def _guess(text: str) -> str:
    """Return the first delimiter that splits numbers out of most rows.

    Commas come after other signs, since they may be decimal marks. Spaces are the last resort.
    """
    found = {delimiter: _merit(text, delimiter) for delimiter in ("\t", ";", "|", ",", GAP, SPACE)}
    most = max(found.values())
    return next((delimiter for delimiter, merit in found.items() if merit > most / 2), ",")


def rows_of(text: str, delimiter: str | None) -> tuple[Iterator[Row], str]:
    """Return the rows of a text, and its delimiter, which is guessed if neither of them gives it.

    Raises:
        ValueError: if it is not text, is too large, or has an unclosed quote.
    """
    if "\0" in text:
        raise ValueError("it is not text; save it as CSV, TSV or xlsx")
    text, first, delimiter = text.replace("\r\r\n", "\n"), 1, _NAMED.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(
            f"the delimiter must be one character, tab or space, not {delimiter!r:.20}"
        )
    check_size(max(text.count("\n"), text.count("\r")), 1)
    if hint := re.match(r'"?sep=([^\r\n"])"?(\r\n|\r|\n)', text):  # Excel's own marker
        text, first, delimiter = text[hint.end() :], 2, delimiter or hint[1]
    if _RULE.search(text, 0, 2**16):  # Markdown's fences, and lines that are drawn under a header
        text = _RULE.sub("", text)
    if delimiter == SPACE and _merit(text, GAP) > _merit(text, SPACE) / 2:
        delimiter = GAP
    delimiter = delimiter or _guess(text)
    return _split(text, delimiter, first), delimiter
