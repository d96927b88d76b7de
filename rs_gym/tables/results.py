"""Extracting a table's results by its layout, each with its row and its alternative."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables import summaries, words
from rs_gym.tables.cells import Cell, Sheet, as_name, is_missing, looks_numeric
from rs_gym.tables.columns import Column, labels_of
from rs_gym.tables.hints import numbered
from rs_gym.tables.layout import WIDE, Layout
from rs_gym.tables.numbers import to_numbers


@dataclass
class Found:
    """The results of a table. Each array has an entry for each result.

    `alternatives` indexes `names`, `rows` the rows below the header, and `columns` the layout's
    `values`. `skipped` counts the cells of results that were empty or missing.
    """

    names: list[str]
    alternatives: Array
    rows: Array
    columns: Array
    values: Array
    skipped: int


class Extractor:
    """A reader of numbers and labels from a sheet's columns, whose errors say which cell is wrong.

    `header` and `rows` are the numbers, in the file, of the header and of each row below it. What
    it assumes along the way is added to the sheet's notes.
    """

    def __init__(self, sheet: Sheet, header: int, rows: list[int], decimal: str | None) -> None:
        self.sheet, self.header, self.rows, self.decimal = sheet, header, rows, decimal

    def place(self, row: int | None, column: Column) -> str:
        """Return words for where a cell is in the file. A `row` of None means the header."""
        where = f"row {self.header if row is None else self.rows[row]}, column {column.index + 1}"
        return where + (f" ({column.name!r})" if column.name else "")

    def numbers(self, columns: Sequence[Column]) -> Array:
        """Return the cells as floats (rows, columns): yes is 1, no is 0, and missing is NaN."""
        n, cells = len(self.rows), list[Cell]()
        for column in columns:
            meaning = column.yes_no
            cells += (
                [meaning.get(str(c).casefold(), c) for c in column.cells]
                if meaning
                else column.cells
            )
        filled = [k for k, cell in enumerate(cells) if not is_missing(cell)]

        def place(k: int) -> str:
            return self.place(filled[k] % n, columns[filled[k] // n])

        found = np.full(len(cells), np.nan)
        found[filled] = to_numbers(
            [cells[k] for k in filled], self.sheet.delimiter, self.decimal, place
        )
        if filled and str(cells[filled[0]]).endswith("%"):
            self.sheet.notes.append("percentages are read as shares of 1")
        return found.reshape(len(columns), n).T

    def labels(self, columns: Sequence[Column], needed: Array, what: str) -> list[str]:
        """Return each row's label. Several columns make one such as "lr=0.1, depth=3".

        A row in the mask `needed` that has no label is a ValueError, which calls the label `what`.
        """
        rows, found = labels_of(columns), {}
        for cells in set(rows):
            parts = [(c.name, as_name(cell)) for c, cell in zip(columns, cells, strict=True)]
            joined = ", ".join(f"{name}={text}" for name, text in parts if text)
            found[cells] = joined if len(columns) > 1 else parts[0][1]
        labels = [found[cells] for cells in rows]
        for row in np.flatnonzero(needed & (np.array(labels, object) == "")).tolist():
            raise ValueError(f"{self.place(row, columns[0])}: the row has a result but no {what}")
        return labels

    def refuse_summary_row(self, column: Column) -> None:
        """Raise ValueError if the column ends in a word such as "total", found nowhere above."""
        last = column.cells[-1] if column.cells else ""
        if "".join(words.words_of(as_name(last))) in words.SUMMARIES and column.tally[last] == 1:
            raise ValueError(
                f"{self.place(-1, column)}: {last!r} looks like a summary; remove the row"
            )

    def _wide_names(self, columns: Sequence[Column]) -> list[str]:
        """Return the alternatives' names in a wide table: its headings, which must all differ."""
        counts = Counter(column.name for column in columns)
        for column in columns:
            if not column.name or counts[column.name] > 1:
                cause = "is used twice" if column.name else "is missing"
                raise ValueError(f"{self.place(None, column)}: the column's name {cause}")
        if not self.sheet.headed and all(looks_numeric(column.name) for column in columns):
            self.sheet.notes.append(
                f"row {self.header} is read as the names of the alternatives, though it is numbers"
            )
        return [column.name for column in columns]

    def _row_names(self, layout: Layout, filled: Array) -> list[str]:
        """Return the name of each row's alternative. Rows in the mask `filled` must have one."""
        if not layout.names:
            return [f"row {number}" for number in self.rows]
        self.refuse_summary_row(layout.names[0])
        labels = self.labels(layout.names, filled, "name")
        alike = Counter(name.casefold() for name in set(labels))
        if twice := [name for name, count in alike.items() if count > 1]:
            self.sheet.notes.append(
                f"names that differ only in letter case, as {twice[0]!r} does, are kept apart"
            )
        return labels

    def _expanded(self, layout: Layout, rows: Array, values: Array) -> list[Array]:
        """Return the single results that each of these rows of counts or summaries stands for."""
        value, count = layout.values[0], layout.trials or layout.failures
        assert count
        counts = self.numbers([count])[rows, 0] + (values if layout.failures else 0.0)
        if np.nansum(counts) > summaries.MAX_RESULTS:
            raise ValueError(f"its counts are past the limit of {summaries.MAX_RESULTS:,} results")
        sds = self.numbers([layout.sd])[rows, 0] if layout.sd else counts
        with np.errstate(invalid="ignore"):
            if layout.sd and layout.sd.says(words.STANDARD_ERRORS):
                sds = sds * np.sqrt(counts)
                self.sheet.notes.append(f"{layout.sd.name!r} is read as a standard error")
            elif layout.sd and layout.sd.says(words.VARIANCES):
                sds = np.sqrt(sds)
                self.sheet.notes.append(f"{layout.sd.name!r} is read as a variance")
        shares = values.size and values.max() <= 1 and (values != np.round(values)).any()
        if not layout.sd and value.says(words.RATES) and values.max(initial=0) > 1:
            raise ValueError(f"{value.name!r} is above 1: give rates as shares, or with a % sign")
        if not layout.sd and (shares or value.says(words.RATES)):
            values = np.round(values * counts)
            self.sheet.notes.append(f"{value.name!r} is read as the share of trials that succeeded")
        found = []
        for row, x, n, sd in zip(rows.tolist(), values, counts, sds, strict=True):
            try:
                found.append(
                    summaries.with_moments(x, sd, n) if layout.sd else summaries.yes_no(x, n)
                )
            except ValueError as error:
                raise ValueError(f"row {self.rows[row]}: {error}") from None
        return found

    def results(self, layout: Layout) -> Found:
        """Return every result that the table holds under this layout."""
        grid = self.numbers(layout.values)
        rows, columns = np.nonzero(filled := ~np.isnan(grid))
        if layout.kind == WIDE:
            names, alternatives = self._wide_names(layout.values), columns
            skipped = filled.size - len(rows)
        else:
            labels = np.array(self._row_names(layout, filled.sum(axis=1) > 0), np.object_)
            names, place = list(dict.fromkeys(labels[labels != ""])), np.full(len(labels), -1)
            place[labels != ""] = numbered(labels[labels != ""].tolist())
            alternatives, skipped = place[rows], int((~filled[labels != ""]).sum())
        values = grid[rows, columns]
        if (layout.trials or layout.failures) and len(rows):
            parts = self._expanded(layout, rows, values)
            sizes, values = [len(part) for part in parts], np.concatenate(parts)
            alternatives, rows, columns = (
                np.repeat(x, sizes) for x in (alternatives, rows, columns)
            )
        return Found(names, alternatives, rows, columns, values, skipped)
