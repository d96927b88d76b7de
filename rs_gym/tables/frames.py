"""From a pandas DataFrame to rows of cells, as a file of it would give."""

import numbers
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.tables.cells import MAX_CELLS, MAX_ROWS, Cell, Sheet, as_name


def _cell(value: Any) -> Cell:
    """Return a DataFrame's value as a cell: a float, text, or "" if it is missing."""
    if checks.is_missing(value):
        return ""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        return str(value).strip()
    huge = isinstance(value, numbers.Integral) and abs(int(value)) >= 10**15
    return str(value) if huge else float(value)  # a long identifier keeps its digits


def read_frame(frame: Any) -> Sheet:
    """Return a DataFrame's header and its rows, which are numbered from 1.

    Its index counts as columns, unless that only numbers the rows.
    """
    checks.whole_number("the number of rows", len(frame), 0, MAX_ROWS)
    checks.whole_number("the number of cells", frame.size, 0, MAX_CELLS)
    headings = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
    several = len({heading[0] for heading in headings if heading[-1] != ""}) > 1
    level = frame.columns.names[-1]
    header: list[Cell] = []
    for heading in headings:
        parts = [as_name(_cell(part)) for part in heading if part != ""]
        if isinstance(level, str) and level and isinstance(heading[-1], numbers.Number):
            parts[-1] = f"{level} {parts[-1]}"
        header.append(" ".join(parts if several else parts[-1:]))
    columns = [frame.iloc[:, k].tolist() for k in range(frame.shape[1])]
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        header = [str(name or "") for name in frame.index.names] + header
        levels = range(frame.index.nlevels)
        columns = [frame.index.get_level_values(k).tolist() for k in levels] + columns
    rows = enumerate(zip(*(map(_cell, column) for column in columns), strict=True), 1)
    filled = [(n, list(cells)) for n, cells in rows if any(cell != "" for cell in cells)]
    return Sheet([(0, header), *filled], headed=True, blank=len(frame) - len(filled))
