"""What every source of a table becomes: named columns, whose rows can be picked."""

import itertools
import operator
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.checks import Array
from rs_gym.tables import words
from rs_gym.tables.cells import as_text
from rs_gym.tables.columns import Column, Columns, levels_of
from rs_gym.tables.request import CELLS, PARTS, WIDE, Request

ROW, VALUE = "@row", "@value"  # what a condition calls the rows' numbers, and every result
_CONDITION = re.compile(r"(.*?)(!=|<=|>=|==?|<|>)(.*)", re.DOTALL)
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?")
_ORDERS: dict[str, Any] = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def _meets(column: Column, sign: str, value: str) -> Array:
    """Return a mask of the rows whose cell has this relation to a value."""
    value = as_text(value)
    number = float(value.replace(",", ".")) if _NUMBER.fullmatch(value) else np.nan
    if sign in _ORDERS and column.holds_dates and re.match(r"\d{4}-\d\d", value):
        moment = np.datetime64(value)  # its precision, such as a month, is that of the comparison
        return _ORDERS[sign](column.positions.astype("M8[s]").astype(moment.dtype), moment)
    if sign in _ORDERS:
        if np.isnan(number) or not column.is_numeric:
            raise ValueError(
                f"{column.name}{sign}{value} needs numbers, or dates such as 2024-12-31"
            )
        return _ORDERS[sign](column.numbers, number)
    found = np.isclose(column.numbers, number, 1e-14, 0) if value else column.codes < 0
    for own in [column.as_blocks, column] if column.has_text else []:
        for fold in (str.casefold, str.strip):  # letter case counts only if a cell matches in it
            same = own.by_row([fold(x) == fold(value) for x in own.labels], not value)
            found = same if same.any() else found
    if not (found.any() or (sign == "!=" and column.is_numeric)):
        raise checks.unknown(f"{column.name} value", value, column.texts[:1000])
    return found != (sign == "!=")


@dataclass
class Sheet:
    """A table's columns.

    Attributes:
        rows: the number of each row in the file.
        blank: how many rows were left out because all their cells are empty.
        header: the number of the header's last row; 0 if the headings do not come from a row.
        title: the text above the header.
    """

    columns: Columns
    rows: Array
    blank: int = 0
    header: int = 0
    title: str = ""

    def place(self, row: Any, column: Column) -> str:
        """Return words for where a cell is in the file."""
        return f"row {self.rows[row]}, column {column.index + 1} ({column.name!r})"

    def listed(self, rows: Array) -> str:
        """Return words for some rows, by their numbers in the file."""
        numbers = ", ".join(map(str, self.rows[rows[:8]]))
        return f"row{'s' * (len(rows) > 1)} {numbers}{' and others' * (len(rows) > 8)}"

    def those(self, kept: Array) -> "Sheet":
        """Return a sheet of the rows in a mask."""
        if kept.all():
            return self
        columns = [column.with_codes(column.codes[kept]) for column in self.columns]
        return replace(self, columns=columns, rows=self.rows[kept])

    def _find(self, name: str) -> Column | None:
        """Return the column of this name, ignoring letter case where there is no exact match."""
        name = as_text(name)
        same = [c for c in self.columns if name in (c.name, f"@{c.index + 1}")]
        same = same or [c for c in self.columns if c.name.casefold() == name.casefold()]
        if same[1:]:
            raise ValueError(
                f"more than one column is called {name!r}; they go by @{same[0].index + 1} and "
                f"@{same[1].index + 1}"
            )
        return same[0] if same else None

    def _worked_out(self, name: str) -> Column | None:
        """Return the column that "grade=A", "wins+losses" or "time/iterations" stands for.

        `ROW` has the rows' numbers, and `CELLS` stands in for a weight.
        """
        if name in (ROW, CELLS):
            return Column(-1, name, name, 1.0 * self.rows, np.arange(len(self.rows)))
        for sign in re.finditer("[=+/]", name):
            first, rest = self._find(name[: sign.start()]), name[sign.end() :]
            second = first if sign[0] == "=" else self._find(rest)
            if not (first and second):
                continue
            if sign[0] == "=":
                numbers = 1.0 * _meets(first, "=", rest)
            else:
                numbers = (np.add if sign[0] == "+" else np.divide)(first.numbers, second.numbers)
                numbers[np.isnan(numbers)] = np.inf  # which is refused as a result
            numbers[first.by_row(first.missing, True)] = np.nan
            return Column(first.index, name, name, *levels_of(numbers, "."), ".", (first, second))
        return None

    def _named(self, names: Sequence[Any]) -> Columns:
        """Return the columns with these names. One that none has may be several, with commas.

        Raises:
            ValueError: if a name fits no column, or more than one.
        """
        found = []
        for name in map(str, names):
            if column := self._find(name) or self._worked_out(name):
                found.append(column)
            elif "," in name:
                found += self._named(name.split(","))
            else:
                raise checks.unknown("column", name, [column.name for column in self.columns])
        return found

    def resolve(self, request: Request) -> tuple[Request, Columns]:
        """Return a request with this sheet's columns for its parts, and the columns with none."""
        parts: Any = {part: self._named(getattr(request, part)) for part in PARTS}
        named = list(itertools.chain(*parts.values()))
        if len(set(named)) < len(named):
            raise ValueError(
                f"{max(named, key=named.count)} is given twice: each needs a different column"
            )
        if request.trials and (request.weight or request.kind == WIDE):
            raise ValueError("--trials goes with neither --weight nor --wide")
        taken = {*named, *itertools.chain(*(column.sources for column in named))}
        return request._replace(**parts), [c for c in self.columns if c not in taken]

    def picking(self, rows: Array, sign: str) -> list[str]:
        """Return conditions with = or != for these rows: by a label, if one fits just those."""
        for column in self.columns[:20]:
            alike = np.flatnonzero(column.codes == column.codes[rows[0]])
            if column.is_label and np.array_equal(alike, rows):
                return [f"{column}{sign}{column.at(rows[0])}"]
        return [f"{ROW}{sign}{number}" for number in self.rows[rows]]

    def where(self, conditions: Sequence[str]) -> "Sheet":
        """Return a sheet of the rows that meet the conditions, such as "split=test" or "seed<5".

        Several with = on one column are met by any one of them. Those on `VALUE` are left for
        `allowed`.
        """
        masks: dict[Any, Any] = {}
        for condition in conditions:
            if not (parts := _CONDITION.fullmatch(condition)):
                raise ValueError(f"--where takes COLUMN=VALUE, not {condition!r:.60}")
            name, sign, value = parts.groups()
            if name != VALUE:
                column = self._named([name])[0]
                key = column.index if sign[0] == "=" else condition
                masks[key] = masks.get(key, False) | _meets(column, sign, value)
        kept = np.all([*masks.values()], axis=0)
        if not kept.any():
            raise ValueError(f"no row has {' and '.join(conditions)}")
        return self.those(kept)


def allowed(column: Column, conditions: Sequence[str]) -> Column:
    """Return a column of results, with those that fail a condition on `VALUE` emptied."""
    for parts in map(_CONDITION.fullmatch, conditions):
        if parts and parts[1] == VALUE:
            column = column.with_codes(
                np.where(_meets(column, parts[2], parts[3]), column.codes, -1)
            )
    return column


def _decimal_mark(columns: Columns, usual: str) -> str:
    """Return the mark that the numbers show, as 1,5 does and 1,500 does not; or "?" if in doubt.

    The `usual` one for the delimiter comes first. Counts have no fractions, so leave no doubt.
    """
    columns, other = [c for c in columns if c.has_text and c.is_numeric], ".,".replace(usual, "")
    text = "\n".join("\n".join(column.labels) for column in columns)
    for mark, rest in ((usual, other), (other, usual)):
        fraction = rf"[{mark}](\d\d?|\d{{4,}}|\d+[eE].*)(?![\d.,])"  # as in 1,5 or 1,5000
        whole = rf"(?<![\d.,])(0|\d{{4,}})[{mark}]\d"  # as in 0,500 or 1000,500
        if re.search(rf"{fraction}|{whole}|[{rest}]\d{{3}}[.,]\d", text):
            return mark
    cells = [
        x for c in columns if not c.is_called(words.TRIALS | words.SUCCESSES) for x in c.sample
    ]
    if not any(other in cell for cell in cells):
        # As in 980 beside 1.010, which nearly always groups thousands.
        kinds = re.compile(r"\d{3}"), re.compile(rf"\d[{usual}]\d{{3}}")
        is_mixed = any(all(any(map(own.fullmatch, c.labels)) for own in kinds) for c in columns)
        return "?" if is_mixed else usual
    return "." if all("." in cell for cell in cells) else "?"


def sheet_of(
    header: Sequence[str], cells: Any, rows: Any, decimal: str | None, delimiter: str = ""
) -> Sheet:
    """Return the sheet of some Series, without empty rows, or columns that are wholly blank."""
    usual, names = decimal or ("," if delimiter == ";" else "."), Counter(header)
    columns, filled = [], np.zeros(len(rows), bool)
    for k, (name, own) in enumerate(zip([*header, *[""] * len(cells)], cells, strict=False)):
        handle = name if names[name] == 1 and re.fullmatch("[^=<>]+", name) else f"@{k + 1}"
        column = Column(k, name, handle, *levels_of(own, usual))
        if name or column.n_levels:
            columns.append(column)
            filled |= column.codes >= 0
    mark = decimal or _decimal_mark(columns, usual)
    for column in columns:
        column.mark = mark
    return Sheet(columns, np.asarray(rows), np.sum(~filled)).those(filled)
