"""Finding a table's header, and telling a long table from a wide one."""

import unicodedata
from dataclasses import dataclass

from rs_gym import checks
from rs_gym.tables.cells import Cell, Row, looks_numeric

_SAMPLE = 2000  # rows looked at
_NAMES = "alternative name design option arm variant treatment system algorithm model method id"
_NAME_WORDS = {*_NAMES.split(), "variety", "genotype", "gen"}
_VALUE_WORDS = {"value", "result", "score", "reward", "return", "outcome", "response", "yield"}
_COUNTER_WORDS = {
    "#",
    "row",
    "index",
    "no",
    "no.",
    "run",
    "trial",
    "rep",
    "replicate",
    "seed",
    "fold",
}
_HOW = "name its columns with --alternative and --value, or say --wide if each is an alternative"


def as_name(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return " ".join(unicodedata.normalize("NFC", cell).split())


def _key(cell: Cell) -> str:
    return as_name(cell).casefold()


def _filled(cells: list[Cell]) -> int:
    return sum(cell != "" for cell in cells)


def find_header(rows: list[Row], wanted: list[str]) -> int:
    """The index of the header: the first row with the wanted columns, or else after any titles."""
    for k, (_, cells) in enumerate(rows[:50] if wanted else ()):
        if len(cells) > 1 and {_key(name) for name in wanted} <= set(map(_key, cells)):
            return k
    start = next((k for k, (_, cells) in enumerate(rows) if _filled(cells) > 1), None)
    if start is None:
        raise ValueError("it has no table of two or more columns" if rows else "it is empty")
    # Titles may have a few cells too, but then a longer row of words follows them.
    for k in range(start + 1, min(start + 10, len(rows))):
        cells = rows[k][1]
        if len(cells) > max(len(above) for _, above in rows[start:k]):
            return start if any(map(looks_numeric, cells)) else k
    return start


@dataclass
class Column:
    index: int
    name: str
    cells: list[Cell]  # the filled ones among the first rows

    @property
    def numeric(self) -> bool:
        return 2 * sum(map(looks_numeric, self.cells)) >= len(self.cells)

    @property
    def counts_rows(self) -> bool:
        numbers = [as_name(cell).removesuffix(".0") for cell in self.cells]
        return any(numbers == [str(k + first) for k in range(len(numbers))] for first in (0, 1))

    @property
    def is_index(self) -> bool:
        """Whether it only numbers the rows, as pandas, R or a careful person writes it."""
        numbers = [as_name(cell).removesuffix(".0") for cell in self.cells]
        whole = all(number.isdigit() for number in numbers) and len(set(numbers)) == len(numbers)
        unnamed = self.name in ("", "Unnamed: 0")
        return whole and bool(numbers) and (unnamed or self.name.casefold() in _COUNTER_WORDS)


def columns_of(header: list[Cell], rows: list[Row]) -> list[Column]:
    """The columns that have a name or content."""
    found = []
    for k, name in enumerate(map(as_name, header)):
        cells = [row[k] for _, row in rows[:_SAMPLE] if k < len(row) and row[k] != ""]
        if name or cells or any(k < len(row) and row[k] != "" for _, row in rows):
            found.append(Column(k, name, cells))
    return found


def _named(columns: list[Column], name: str) -> Column:
    found = [c for c in columns if c.name == as_name(name)]
    found = found or [c for c in columns if _key(c.name) == _key(name)]
    if len(found) > 1:
        raise ValueError(f"more than one column is called {name!r}")
    if not found:
        raise checks.unknown("column", name, [column.name for column in columns])
    return found[0]


def _only(columns: list[Column], words: set[str]) -> Column | None:
    """The one candidate, or else the one with a usual heading."""
    usual = columns if len(columns) == 1 else [c for c in columns if _key(c.name) in words]
    return usual[0] if len(usual) == 1 else None


def _could_be_long(columns: list[Column]) -> bool:
    """Whether a table of numbers alone has a column that looks like labels or a counter."""
    if any(_key(column.name) in _NAME_WORDS | _VALUE_WORDS for column in columns):
        return True
    if len(columns[0].cells) > 3 and columns[0].counts_rows:
        return True
    n, distinct = max(len(c.cells) for c in columns), [len(set(c.cells)) for c in columns]
    labels = any(
        len(c.cells) == n and 1 < d <= n / 2 for c, d in zip(columns, distinct, strict=True)
    )
    return len(columns) <= 6 and labels and max(distinct) >= 0.8 * n


def long_columns(
    columns: list[Column], alternative: str | None, value: str | None
) -> tuple[Column, Column] | None:
    """A long table's columns of names and of values; None for a wide table."""
    names = None if alternative is None else _named(columns, alternative)
    values = None if value is None else _named(columns, value)
    rest = [c for c in columns if c is not names and c is not values and not c.is_index]
    words = [column for column in rest if not column.numeric]
    usual = [c for c in rest if _key(c.name) in _NAME_WORDS]
    if not (names or values or words):
        if len(usual) == 1 and any(_key(c.name) in _VALUE_WORDS for c in rest):
            names = usual[0]
        elif not rest or not _could_be_long(rest):
            return None
    names = names or _only(words or (rest if values else []), _NAME_WORDS)
    others = [column for column in rest if column is not names]
    values = values or _only([c for c in others if c.numeric] or others, _VALUE_WORDS)
    if not (names and values):
        listed = ", ".join(repr(column.name) for column in columns[:12])
        odd = [f" ({c.name!r} holds text, such as {c.cells[0]!r:.40})" for c in words[:1]]
        raise ValueError(f"the layout is ambiguous, with columns {listed}{''.join(odd)}: {_HOW}")
    if names is values:
        raise ValueError("the names and the values must be in different columns")
    return names, values
