"""From JSON Lines, a JSON list of records, or a list of dicts, to a sheet."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from rs_gym.tables.cells import Cell, Row
from rs_gym.tables.frames import as_cell
from rs_gym.tables.gathering import gather
from rs_gym.tables.sheet import Sheet, sheet_of

_START = re.compile(r"""\s*(\[\s*)*(\{\s*("[^"\n]*"\s*:|\})|\[\s*\[)""")
_AROUND = re.compile(
    r"^[ \t]*(```|//|#).*", re.MULTILINE
)  # fences and comments, on their own lines
_BETWEEN = re.compile(r"[\s,]*")
_NO_TABLE = "it is JSON, not a table; a list of records would do, or one record on each line"


def is_json(text: str) -> bool:
    """Return whether a file's text begins as JSON does."""
    return bool(_START.match(_AROUND.sub("", text[: 2**16])))


def _flat(record: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Cell]]:
    """Yield a record's headings and cells. Nested records have headings such as "config.lr"."""
    for key, value in record.items():
        kind = type(value)
        if kind is str or (kind is float and value == value):
            yield f"{prefix}{key}", value
        elif kind is int and abs(value) < 10**15:
            yield f"{prefix}{key}", float(value)
        elif isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", as_cell(value)


def read_records(records: Iterable[Any]) -> Sheet:
    """Return a sheet with a column for each key. The records are its rows, numbered from 1."""
    header: dict[str, str] = {}

    def rows() -> Iterator[Row]:
        for number, record in enumerate(records, 1):
            if not (type(record) is dict or isinstance(record, Mapping)):
                raise ValueError(f"record {number} has no keys: it is {record!r:.40}")
            cells = dict(_flat(record))
            if not cells.keys() <= header.keys():
                header.update(dict.fromkeys(cells, ""))
            yield number, list((header | cells).values())

    numbers, cells = gather(rows())
    return sheet_of(list(header), cells, numbers)


def _values(text: str) -> Iterator[Any]:
    """Yield the members of a JSON list, or the values that follow each other, one at a time."""
    decode, end = json.JSONDecoder().raw_decode, len(text := text.rstrip())
    at = end - len(text.lstrip())
    if text[at] == "[":
        if text[-1] != "]":
            raise ValueError("its JSON list is never closed; is the file cut short?")
        at, end = at + 1, end - 1
    while (gap := _BETWEEN.match(text, at)) and (at := gap.end()) < end:
        try:
            value, at = decode(text, at)
        except json.JSONDecodeError as error:
            raise ValueError(f"line {error.lineno} is not valid JSON: {error.msg}") from None
        yield value


def _records(text: str) -> Iterator[Any]:
    """Yield a JSON file's records. They may be the one list of them in an outer object."""
    values = _values(text)
    if not isinstance(first := next(values, None), dict):
        raise ValueError(_NO_TABLE)
    if (second := next(values, None)) is not None:
        yield from (first, second)
        yield from values
        return
    lists = [x for x in first.values() if isinstance(x, list) and x and isinstance(x[0], dict)]
    if len(lists) != 1:
        raise ValueError(_NO_TABLE)
    yield from lists[0]


def read_json(text: str) -> Sheet:
    """Return the sheet of a JSON or JSON Lines file."""
    try:
        return read_records(_records(_AROUND.sub("", text)))
    except RecursionError:
        raise ValueError("its JSON is nested too deeply") from None
