"""From CSV, TSV and text in columns to a sheet. pandas parses; this says how."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from rs_gym.tables import words
from rs_gym.tables.cells import check_size
from rs_gym.tables.header import HEAD, find_header, sheet_below
from rs_gym.tables.numbers import AMOUNT
from rs_gym.tables.sheet import Sheet

SPACE, GAP = " +", " {2,}|\t"  # as delimiters: any run of spaces, and a run of at least two
_NAMED = {"tab": "\t", r"\t": "\t", "space": " ", "spaces": " "}
_LARGE = 2**20  # characters, past which pandas converts the columns of plain numbers itself
_MISSING = words.MISSING | {""}


def _merit(lines: list[str], pattern: str) -> float:
    """Return in about how many lines a delimiter splits a number out."""
    rows = [re.split(pattern, line) for line in lines]
    # A tab after each comma is padding.
    cut = [row for row in rows if row[1:] and not row[0].endswith((",", ";"))]
    if pattern == GAP:  # or "883 887" would be one number
        cut = [row for row in cut if not re.search(r"\d \d{3}\b", "|".join(row))]
    scores = [any(AMOUNT.fullmatch(cell.strip()) for cell in row) or 0.1 for row in cut]
    # One that splits the results and not the header above them is within the cells.
    lacks_header = bool(cut) and cut[0] is not rows[0] and scores[0] == 1
    widths = Counter(map(len, cut[1:]))
    is_ragged = pattern in (SPACE, GAP) and max(widths.values(), default=0) < 0.9 * widths.total()
    return sum(scores) * 0.3 ** (lacks_header + is_ragged)


def _guess(text: str, given: str | None) -> str:
    """Return the first delimiter that splits numbers out of most of the first rows.

    Commas come after other signs, since they may be decimal marks. Spaces are the last resort.
    """
    unquoted = re.sub(r'"[^"]*"', lambda cell: re.sub(r'[\s,;|"]', "", cell[0]), text[:_LARGE])
    lines = [line.strip(" ") for line in unquoted.split("\n")[:HEAD] if line.strip()]
    candidates = (GAP, SPACE) if given else ("\t", ";", "[|]", ",", GAP, SPACE)
    merits = {pattern: _merit(lines, pattern) for pattern in candidates}
    best = (pattern for pattern in candidates if merits[pattern] > max(merits.values()) / 2)
    return next(best, ",").strip("[]")


def _parse(data: bytes, width: int, **options: Any) -> Any:
    """Return every row as it stands, in at least `width` columns."""
    try:
        return pd.read_csv(
            io.BytesIO(data),
            names=range(width),
            index_col=False,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            **options,
        )
    except pd.errors.ParserError as error:
        cause = str(error)
    if longer := re.search(r"saw (\d+)", cause):
        width = max(int(longer[1]), width + width // 2)
        check_size(options.get("nrows") or data.count(b"\n"), width)
        return _parse(data, width, **options)
    if "Buffer overflow" in cause:  # a fault of pandas 2's quick parser, on rows that are short
        return _parse(data, width, **options | {"engine": "python", "float_precision": None})
    if row := re.search(r"string starting at row (\d+)", cause):
        cause = f"row {int(row[1]) + 1} has a quote that is never closed"
    raise ValueError(cause)


def _measured(head: Any, mark: str) -> list[int]:
    """Return the columns whose first rows are plain numbers that mostly differ, unlike names."""
    plain = re.compile(rf"-?(0|[1-9]\d{{0,14}})([{mark}]\d+)?([eE][-+]?\d+)?")
    filled = {k: set(cells) - _MISSING for k, cells in head.fillna("").items()}
    return [k for k, own in filled.items() if len(own) > 20 and all(map(plain.fullmatch, own))]


def read_text(
    text: str, wanted: Sequence[str], decimal: str | None, delimiter: str | None
) -> Sheet:
    """Return the sheet of a text, whose delimiter is guessed if it is None.

    Raises:
        ValueError: if it is too large, has an unclosed quote, or holds no table.
    """
    delimiter = _NAMED.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"the delimiter is one character, tab or space, not {delimiter!r:.20}")
    check_size(text.count("\n"), 1)
    if hint := re.match(r'"?sep=([^\n"])"?(?=\n)', text):  # Excel's own marker
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    if delimiter is None or delimiter == " ":
        delimiter = _guess(text, delimiter)
    separator = {SPACE: " ", GAP: "\t"}.get(delimiter, delimiter)
    if delimiter in (SPACE, GAP):
        text = re.sub(f"{delimiter}|\t", separator, re.sub(r"(?m)^[ \t]+", "", text))
        delimiter = " "
    data = text.rstrip("\n").encode()
    width = data.partition(b"\n")[0].count(separator.encode()) + 1
    head = _parse(data, width, sep=separator, dtype=object, nrows=HEAD)
    header = find_header(head, wanted)
    mark = decimal or ("," if delimiter == ";" else ".")
    measured = _measured(head[header.number :], mark) if len(data) > _LARGE else []
    check_size(data.count(b"\n"), int((head != "").any().sum()))
    body = _parse(
        data,
        head.shape[1],
        sep=separator,
        skiprows=header.number,
        dtype={k: object for k in head if k not in measured},
        na_values=dict.fromkeys(measured, _MISSING),
        decimal=mark,
        float_precision="round_trip",
    )
    return sheet_below(header, body, decimal, delimiter)
