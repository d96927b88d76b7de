"""From rows of cells to columns that take little memory, however long the table is."""

import contextlib
import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables.cells import TEXT, Cell, Cells, Row, check_size, is_missing, trimmed

_AT_ONCE, _LEAST_ROWS = 2_000, 200  # cells and rows that are read; more would slow the collector
_REMEMBERED, _MOST_EACH = (
    400_000,
    20_000,
)  # different cells that are objects: in all, and per column
_PLAIN = re.compile(r"[-+\d.eE ]*", re.ASCII)
_SHOWS_A_POINT = re.compile(
    r"\.(\d\d?|\d{4,})\b|\b0\."
)  # as 1.234, which may be a thousand, does not


def _as_floats(cells: Collection[Any], has_points: bool) -> Array | None:
    """Return text as floats, if it is all plain numbers with a decimal point, or missing."""
    with contextlib.suppress(TypeError, ValueError):
        if not _PLAIN.fullmatch(text := " ".join(cells)):
            text = " ".join(cells := ["" if is_missing(cell) else cell for cell in cells])
        if _PLAIN.fullmatch(text) and (has_points or _SHOWS_A_POINT.search(text)):
            filled = [cell or "nan" for cell in cells] if "" in cells else cells
            return np.fromiter(map(float, filled), float, len(cells))
    return None


class _Gatherer:
    """The cells of one column, as they come. It begins with `n` empty ones.

    Once it has had a great many different fractions, it keeps them as floats and not as text.
    """

    def __init__(self, n: int) -> None:
        self._seen: defaultdict[Cell, int] = defaultdict(itertools.count().__next__)
        self._kept, self._packed = list[Array](), 0
        self._codes = [np.full(n, self._seen[""] if n else 0, np.uint8)]
        self._has_points = False

    def add(self, cells: Collection[Cell], most: int) -> None:
        """Take more cells, of which about `most` different ones are remembered as objects."""
        floats = _as_floats(cells, True) if self._has_points and not self._seen else None
        if floats is None:
            codes = np.fromiter(map(self._seen.__getitem__, cells), np.int32, len(cells))
        else:
            codes = np.arange(len(cells), dtype=np.int32)
        codes += self._packed
        self._codes.append(codes.astype(np.min_scalar_type(codes.max())))
        if floats is not None:
            self._keep(floats)
        elif len(self._seen) > most:
            floats = _as_floats(self._seen, self._has_points)
            self._has_points |= floats is not None
            self._keep(self._as_they_are() if floats is None else floats)

    def _as_they_are(self) -> Array:
        kinds = set(map(type, self._seen))
        return np.array(
            trimmed(self._seen), float if kinds == {float} else object if float in kinds else TEXT
        )

    def _keep(self, part: Array) -> None:
        self._kept.append(part)
        self._packed, self._seen = self._packed + len(part), defaultdict(itertools.count().__next__)

    def finish(self) -> Cells:
        if self._seen or not self._kept:
            self._keep(self._as_they_are())
        parts, codes, self._kept, self._codes = self._kept, self._codes, [], []
        if len({part.dtype.kind for part in parts}) > 1:
            parts = [np.where(part == part, part.astype(object), "") for part in parts]
        return Cells(np.concatenate(parts), np.concatenate(codes))


def gather(rows: Iterable[Row]) -> tuple[Array, list[Cells]]:
    """Return the rows' numbers, and their cells by column. Raises ValueError past a limit."""
    rows, numbers, columns, n = iter(rows), [np.zeros(0, np.int32)], list[_Gatherer](), 0
    while some := list(itertools.islice(rows, max(_AT_ONCE // (len(columns) or 100), _LEAST_ROWS))):
        own, cells = zip(*some, strict=True)
        check_size(n + len(own), width := max(len(columns), *map(len, cells)))
        columns += [_Gatherer(n) for _ in range(len(columns), width)]
        by_column = itertools.zip_longest(*cells, fillvalue="")
        for column, new in itertools.zip_longest(columns, by_column):
            column.add(new or [""] * len(own), min(max(_REMEMBERED // width, 200), _MOST_EACH))
        numbers.append(np.array(own, np.int32))
        n += len(own)
    return np.concatenate(numbers), [column.finish() for column in columns]
