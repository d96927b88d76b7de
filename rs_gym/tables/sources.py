"""From a file of any kind, a DataFrame or a list of records to a sheet."""

import io
import json
import numbers
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from rs_gym import checks
from rs_gym.tables import cells, delimited, workbook
from rs_gym.tables.sheet import Sheet, sheet_of

_JSON = re.compile(r"""\s*(\[\s*)*(\{\s*("[^"\n]*"\s*:|\})|\[\s*\[)""")
_AROUND_JSON = re.compile(r"(?m)^[ \t]*(```|//|#).*")  # no JSON string has a raw line break
_GIVE_ENCODING = "save it as UTF-8 or xlsx, or give --encoding, such as cp1252 or utf-16"


def _read_frame(frame: Any, decimal: str | None) -> Sheet:
    """Return a DataFrame's columns. Its index counts too, unless that only numbers the rows."""
    cells.check_size(*frame.shape)
    headings = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
    has_several_tops = len({heading[0] for heading in headings if heading[-1] != ""}) > 1
    level, header = frame.columns.names[-1], []
    for heading in headings:
        parts = [cells.as_text(part) for part in heading if part != ""]
        if level and isinstance(heading[-1], numbers.Number):  # as in "seed 3"
            parts[-1] = f"{level} {parts[-1]}"
        header.append(" ".join(parts if has_several_tops else parts[-1:]))
    columns = [column for _, column in frame.items()]
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        header = [str(name or "") for name in frame.index.names] + header
        columns = [*map(frame.index.get_level_values, range(frame.index.nlevels)), *columns]
    return sheet_of(header, columns, range(1, len(frame) + 1), decimal)


def _flat(record: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a record's keys and values. Nested records have keys such as "config.lr"."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + str(key), value


def _from_records(records: Any) -> Any:
    if not isinstance(records, list | tuple):
        raise ValueError(
            f"it must be a file's path, a pandas DataFrame or a list of dicts, not {records!r:.60}"
        )
    for number, record in enumerate(records, 1):
        if not hasattr(record, "items"):
            raise ValueError(f"record {number} has no keys: it is {record!r:.40}")
    return pd.DataFrame([dict(_flat(record)) for record in records], dtype=object)


def _from_json(text: str) -> Any:
    """Return the frame of a list of records, an object with one such list, or JSON Lines."""
    # With commas between its lines, JSON Lines is a list too.
    text = re.sub(r"(?<=[}\]])(?=[ \t]*\n\s*[{\[])", ",", _AROUND_JSON.sub("", text))
    try:
        values = json.loads(f"[{text.rstrip().rstrip(',')}]")
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise ValueError("its JSON is nested too deeply") from None
    if len(values) > 1:
        return _from_records(values)
    inner = values[0].values() if isinstance(values[0], dict) else values
    lists = [x for x in inner if isinstance(x, list) and x and isinstance(x[0], dict)]
    if len(lists) != 1:
        raise ValueError("it is JSON, not a table; a list of records would do, or one on each line")
    return _from_records(lists[0])


def _from_parquet(data: bytes) -> Any:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ValueError("it is a Parquet file, which needs pyarrow: pip install pyarrow") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        cells.check_size(about.num_rows, about.num_columns)
        if sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups)) > 2**30:
            raise ValueError("unpacked, it is past the limit of 1 GiB")
        table = file.read(use_threads=False)
        return table.to_pandas(
            strings_to_categorical=True, integer_object_nulls=True, use_threads=False
        )
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"it is damaged, or is not a Parquet file ({error})") from None


def _decoded(data: bytes, encoding: str | None) -> str:
    """Return a file's text, with one kind of line end."""
    try:
        text = data.decode(encoding or "utf-8-sig")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        cause = f"row {line} is not valid {encoding or 'UTF-8'}"
        raise ValueError(f"{cause}; {_GIVE_ENCODING}") from None
    if "\0" in text:
        raise ValueError(f"it has zero bytes, so it is not plain text; {_GIVE_ENCODING}")
    return re.sub("\r\r\n|\r\n?", "\n", text.removeprefix("\ufeff"))


def read_sheet(
    source: Any,
    wanted: Sequence[str],
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
    delimiter: str | None,
) -> Sheet:
    """Return the columns of a path, a DataFrame or records. A file's first bytes tell its kind.

    `wanted` holds headings that the user has named, which help to find the header.
    """
    if decimal is not None:
        checks.one_of("decimal mark", decimal, ".,")
    if not isinstance(source, str | os.PathLike):
        return _read_frame(source if hasattr(source, "iloc") else _from_records(source), decimal)
    with Path(source).open("rb") as file:
        data = file.read(min(os.path.getsize(source) or cells.MAX_BYTES, cells.MAX_BYTES) + 1)
    if len(data) > cells.MAX_BYTES:
        raise ValueError("it is past the limit of 256 MiB")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or password-protected workbook; save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return workbook.read_workbook(data, sheet, wanted, decimal)
    if sheet is not None:
        raise ValueError("it is not a workbook, so it has no sheets")
    if data.startswith(b"PAR1") and b"\0" in data[:4096]:
        return _read_frame(_from_parquet(data), decimal)
    text = _decoded(data, encoding)
    del data  # it may be large
    if _JSON.match(_AROUND_JSON.sub("", text[: 2**16])):
        return _read_frame(_from_json(text), decimal)
    return delimited.read_text(text, wanted, decimal, delimiter)
