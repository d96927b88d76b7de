"""From a pandas DataFrame or a Parquet file to a sheet, as a text file of it would give."""

import io
import numbers
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.tables.cells import Cell, Cells, as_name, check_size
from rs_gym.tables.gathering import gather
from rs_gym.tables.sheet import Sheet, sheet_of


def as_cell(value: Any) -> Cell:
    """Return any value as a cell: a float, text, or "" if it is missing."""
    if type(value) is str:
        return value
    if checks.is_missing(value):
        return ""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        return str(value).strip()
    huge = isinstance(value, numbers.Integral) and abs(int(value)) >= 10**15
    return str(value) if huge else float(value)  # a long identifier keeps its digits


def _cells(column: Any) -> Cells:
    """Return those of a Series or an Index."""
    try:
        codes, kept = column.factorize(use_na_sentinel=False)
    except TypeError:  # its values are lists, or the like
        codes, kept = column.map(as_cell).factorize()
    if kept.dtype.kind == "f" or (kept.dtype.kind in "iu" and not abs(kept).max() >= 10**15):
        return Cells(kept.to_numpy(float, na_value=np.nan), codes.astype(np.int32))
    for own in gather(enumerate([as_cell(value)] for value in kept.tolist()))[1]:
        return Cells(own.kept, own.codes[codes])
    return Cells(np.zeros(0), codes)


def read_frame(frame: Any) -> Sheet:
    """Return a DataFrame's columns, with its rows numbered from 1.

    Its index counts as columns, unless that only numbers the rows.
    """
    check_size(*frame.shape)
    headings = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
    several = len({heading[0] for heading in headings if heading[-1] != ""}) > 1
    level = frame.columns.names[-1]
    header: list[Cell] = []
    for heading in headings:
        parts = [as_name(as_cell(part)) for part in heading if part != ""]
        if isinstance(level, str) and level and isinstance(heading[-1], numbers.Number):
            parts[-1] = f"{level} {parts[-1]}"
        header.append(" ".join(parts if several else parts[-1:]))
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        header = [str(name or "") for name in frame.index.names] + header
        columns = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)] + columns
    return sheet_of(header, list(map(_cells, columns)), np.arange(1, len(frame) + 1))


def read_parquet(data: bytes) -> Sheet:
    """Return the columns of a Parquet file, or raise ValueError if pyarrow is absent or fails."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ValueError("it is a Parquet file, which needs pyarrow: pip install pyarrow") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        check_size(about.num_rows, about.num_columns)
        if sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups)) > 2**30:
            raise ValueError("unpacked, it is past the limit of 1 GiB")
        frame = file.read(use_threads=False).to_pandas(
            strings_to_categorical=True, use_threads=False
        )
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"it is damaged, or is not a Parquet file ({error})") from None
    return read_frame(frame)
