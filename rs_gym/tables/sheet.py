"""What every source of a table becomes: named columns, whose rows can be picked."""

import operator
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rs_gym import checks
from rs_gym.checks import Array
from rs_gym.tables.cells import Cell, Cells, as_name
from rs_gym.tables.columns import Column
from rs_gym.tables.numbers import parts_of_amount

ROW = "@row"  # what a condition calls the rows' numbers
AS_THEY_ARE = f"{ROW}>0"  # rows that are picked by number are not checked
_SIGNS = re.compile(r"!=|<=|>=|==?|<|>")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass
class Sheet:
    """A table's columns, with notes on how it was read.

    Attributes:
        rows: the number of each row in the file.
        header: that of the header; 0 if the headings do not come from a row.
        blank: how many rows were left out because all their cells are empty.
        marks: its delimiter, and its decimal mark if that is known.
    """

    columns: list[Column]
    rows: Array
    header: int = 0
    notes: list[str] = field(default_factory=list)
    blank: int = 0
    marks: tuple[str, str | None] = ("", None)

    def place(self, row: int | None, column: Column) -> str:
        """Return words for where a cell is in the file. A `row` of None means the header."""
        where = f"row {self.header if row is None else self.rows[row]}, column {column.index + 1}"
        return where + (f" ({column.name!r})" if column.name else "")

    def listed(self, rows: Array) -> str:
        """Return words for some rows, by their numbers in the file."""
        numbers = ", ".join(map(str, self.rows[rows[:8]])) + ", ..." * (len(rows) > 8)
        return f"row{'s' * (len(rows) > 1)} {numbers}"

    def mark(self, delimiter: str, decimal: str | None) -> None:
        """Say how its numbers are written."""
        self.marks = delimiter, decimal
        firsts = [parts_of_amount(next(iter(column.sample), "")) for column in self.columns[:3]]
        for column in self.columns:
            column.marks = self.marks
            column.is_among_amounts = all(found and found["unit"] for found in firsts)

    def those(self, kept: Array) -> "Sheet":
        """Return a sheet of the rows in a mask."""
        if kept.all():
            return self
        columns = [Column(c.index, c.name, *c.those(kept)) for c in self.columns]
        for new, old in zip(columns, self.columns, strict=True):
            new.handle, new.marks, new.is_among_amounts = (
                old.handle,
                old.marks,
                old.is_among_amounts,
            )
        return replace(self, columns=columns, rows=self.rows[kept])

    def _find(self, name: str) -> Column | None:
        """Return the column of this name, ignoring letter case where there is no exact match."""
        name = as_name(name)
        same = [c for c in self.columns if name in (c.name, f"@{c.index + 1}")]
        same = same or [c for c in self.columns if c.name.casefold() == name.casefold()]
        if len(same) > 1:
            handles = " and ".join(column.handle for column in same[:2])
            raise ValueError(f"more than one column is called {name!r}; they go by {handles}")
        return next(iter(same), None)

    def _worked_out(self, name: str) -> Column | None:
        """Return the column that a name such as "grade=A" or "wins+losses" stands for."""
        for sign in re.finditer("[=+]", name):
            if first := self._find(name[: sign.start()]):
                rest = as_name(name[sign.end() :])
                if sign[0] == "=":
                    return first.is_level(
                        checks.one_of(f"{first.name}", rest, first.labels()[:1000])
                    )
                if second := self._find(rest):
                    return first.plus(second)
        return None

    def named(self, names: Sequence[str]) -> list[Column]:
        """Return the columns with these names. One that none has may be several, with commas.

        Raises:
            ValueError: if a name fits no column, or more than one.
        """
        exact = {column.handle: column for column in self.columns}
        found = []
        for name in names:
            if column := exact.get(name) or self._find(name) or self._worked_out(name):
                found.append(column)
            elif "," in name:
                found += self.named(name.split(","))
            else:
                raise checks.unknown("column", name, [column.name for column in self.columns])
        return found

    def _parse(self, condition: str) -> tuple[Column, str, str]:
        """Return a condition's column, its sign, and the text after that."""
        signs = list(_SIGNS.finditer(condition))
        if not signs:
            raise ValueError(f"--where takes COLUMN=VALUE, not {condition!r:.60}")
        sign = next((s for s in signs if self._find(condition[: s.start()])), signs[0])
        name, value = condition[: sign.start()], as_name(condition[sign.end() :])
        if name == ROW:
            return (
                Column(-1, ROW, self.rows.astype(float), np.arange(len(self.rows))),
                sign[0],
                value,
            )
        return self.named([name])[0], sign[0], value

    def picking(self, rows: Array, among: Sequence[Column], sign: str) -> list[str]:
        """Return conditions with = or != for these rows: by a label of `among`, if one fits."""
        mask = np.isin(np.arange(len(self.rows)), rows)
        for column in among[:20]:
            level = column.levels[rows[0]]
            if level >= 0 and np.array_equal(column.levels == level, mask):
                return [f"{column.handle}{sign}{as_name(column.at(int(rows[0])))}"]
        return [f"{ROW}{sign}{number}" for number in self.rows[mask]]

    def where(self, conditions: Sequence[str]) -> "Sheet":
        """Return a sheet of the rows that meet the conditions, such as "split=test" or "seed<5".

        Several with = on one column are met by any one of them.
        """
        kept, any_of = np.ones(len(self.rows), bool), dict[int, Array]()
        for column, sign, value in map(self._parse, conditions):
            if sign in _ORDERS:
                kept &= _compared(column, sign, value)
            elif sign == "!=":
                kept &= ~_matching(column, value)
            else:
                any_of[column.index] = any_of.get(column.index, False) | _matching(column, value)
        kept = np.logical_and.reduce([kept, *any_of.values()])
        if conditions and not kept.any():
            raise ValueError(f"no row has {' and '.join(conditions)}")
        return self.those(kept)


def _as_number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan


def _matching(column: Column, value: str) -> Array:
    """Return a mask of the rows with this label or number, or raise ValueError if there is none."""
    if column.name == ROW and (found := column.kept == _as_number(value)).any():
        return np.asarray(found)
    for own in (column, column.as_blocks):
        labels = [*own.labels(), ""]
        for fold in (str, str.casefold):
            if (found := np.array([fold(x) == fold(value) for x in labels])[own.levels]).any():
                return np.asarray(found)
    if column.numbers is not None and (found := column.numbers == _as_number(value)).any():
        return np.asarray(found)
    raise checks.unknown(f"{column.name or column.handle} value", value, labels[:-1][:30])


def _compared(column: Column, sign: str, value: str) -> Array:
    """Return a mask of the rows whose number, or date, is on this side of the value."""
    if column.numbers is not None and not np.isnan(_as_number(value)):
        return np.asarray(_ORDERS[sign](column.numbers, _as_number(value)))
    if all(re.match(r"\d{4}-\d\d", str(cell)) for cell in [value, *column.sample]):
        found = [_ORDERS[sign](label[: len(value)], value) for label in column.labels()]
        return np.asarray(np.array([*found, False])[column.levels] & ~column.missing[column.codes])
    raise ValueError(f"{column.name}{sign}{value} needs numbers, or dates such as 2024-12-31")


def sheet_of(header: Sequence[Cell], cells: Sequence[Cells], rows: Array) -> Sheet:
    """Return a sheet, without its empty rows, and the columns that have no name and no content."""
    none = Cells(np.full(min(len(rows), 1), np.nan), np.zeros(len(rows), np.uint8))
    own = [*cells, *[none] * (len(header) - len(cells))]
    found = [Column(k, as_name(name), own[k].kept, own[k].codes) for k, name in enumerate(header)]
    found = [column for column in found if column.name or not column.empty.all()]
    names, filled = Counter(column.name for column in found), np.zeros(len(rows), bool)
    for column in found:
        filled |= ~column.empty[column.codes]
        if not column.name or names[column.name] > 1:
            column.handle = f"@{column.index + 1}"
    return Sheet(found, rows, blank=int((~filled).sum())).those(filled)
