"""From a file of any kind, a DataFrame or a list of records to a sheet."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rs_gym import checks
from rs_gym.tables import cells, delimited, frames, records, workbook
from rs_gym.tables.encodings import decode
from rs_gym.tables.header import sheet_from
from rs_gym.tables.sheet import Sheet


def _read_file(
    path: Path, wanted: list[str], sheet: str | None, encoding: str | None, delimiter: str | None
) -> Sheet:
    """Read a workbook, a Parquet file or a text file, which their first bytes tell apart."""
    with path.open("rb") as file:
        data = file.read(min(path.stat().st_size or cells.MAX_BYTES, cells.MAX_BYTES) + 1)
    if len(data) > cells.MAX_BYTES:
        raise ValueError("it is past the limit of 256 MiB")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or password-protected workbook; save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return workbook.read_workbook(data, sheet, wanted)
    if sheet is not None:
        raise ValueError("it is not a workbook, so it has no sheets")
    if data.startswith(b"PAR1") and b"\0" in data[:4096]:
        return frames.read_parquet(data)
    text = decode(data, encoding, notes := list[str]())
    del data  # it may be large
    if records.is_json(text):
        found = records.read_json(text)
    else:
        found = sheet_from(*delimited.rows_of(text, delimiter), wanted)
    found.notes[:0] = notes
    return found


def name_of(source: Any) -> str:
    """Return what messages call a source. Raises ValueError if it is none."""
    if isinstance(source, str | os.PathLike):
        return str(source)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return "the DataFrame"
    if isinstance(source, list | tuple) and source and isinstance(source[0], Mapping):
        return "the records"
    raise ValueError(
        f"a table must be a file's path, a pandas DataFrame or a list of dicts, not {source!r:.60}"
    )


def read_sheet(
    source: Any,
    wanted: list[str],
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
) -> Sheet:
    """Return the columns of a source. `wanted` holds headings that the user has named."""
    if decimal is not None:
        checks.one_of("decimal mark", decimal, ".,")
    if isinstance(source, str | os.PathLike):
        found = _read_file(Path(source), wanted, sheet, encoding, delimiter)
    else:
        found = (
            frames.read_frame(source) if hasattr(source, "iloc") else records.read_records(source)
        )
    found.mark(found.marks[0], decimal)
    return found
