"""Extracting a table's results by its layout, each with its row and its alternative."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from rs_gym.checks import MAX_RESULTS, Array
from rs_gym.tables import summaries, units, words
from rs_gym.tables.cells import as_name, looks_numeric
from rs_gym.tables.columns import Column
from rs_gym.tables.levels import as_they_appear, joint_levels
from rs_gym.tables.numbers import amounts
from rs_gym.tables.request import WIDE, Layout
from rs_gym.tables.sheet import Sheet
from rs_gym.tables.strata import Sums

_MOST_QUANTILES = 100_000  # different values that stand for one summary


@dataclass
class Found:
    """The results of a table, in the order of their alternatives. Each array has an entry for each.

    Attributes:
        alternatives, rows, columns: its place in `names`, the sheet, and the layout's `values`.
        counts, squares: if each stands for several results, how many, and their sum of squares
            about its value.
        is_yes_no: whether those are successes and failures.
        skipped: how many cells of results were empty or missing.
    """

    names: list[str]
    alternatives: Array
    rows: Array
    columns: Array
    values: Array
    skipped: int
    counts: Array | None = None
    squares: Array | None = None
    is_yes_no: bool = False

    def those(self, kept: Array) -> "Found":
        """Return the results at these places."""
        arrays = {name: x[kept] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def sums(self, sign: int = 1) -> Sums:
        """Return them as groups, with their values times `sign`."""
        if self.counts is None or self.squares is None:
            return Sums(np.ones(len(self.values)), sign * self.values, np.zeros(len(self.values)))
        return Sums(self.counts, sign * self.values, self.squares)

    def spelled_out(self, most: int) -> tuple["Found", Array | None, Array]:
        """Return single values, how often each occurs if they are counted, and their places here.

        Summaries of more than `most` results in all share about that many values.
        """
        places, values, counts = (
            np.arange(len(self.values), dtype=np.int32),
            self.values,
            self.counts,
        )
        if counts is None or self.squares is None or not len(values):
            return self, None, places
        if self.is_yes_no:
            places, values, counts = summaries.yes_no(values, counts)
        elif self.squares.any():
            each = _MOST_QUANTILES if counts.sum() <= most else min(most // len(counts), 1000)
            places, values, counts = summaries.with_moments(values, self.squares, counts, each)
        single = replace(self, counts=None, squares=None).those(places)
        return replace(single, values=values), counts.astype(np.int64), places


def labels_of(
    sheet: Sheet, columns: Sequence[Column], needed: Array, what: str
) -> tuple[list[str], Array]:
    """Return the rows' different labels as they first appear, and each row's place there, or -1.

    Several columns make a label such as "lr=0.1, depth=3". A row in the mask `needed` that has no
    label is a ValueError, which calls the label `what`.
    """
    is_bare = np.logical_and.reduce([column.levels < 0 for column in columns])
    for row in np.flatnonzero(needed & is_bare)[:1].tolist():
        raise ValueError(f"{sheet.place(row, columns[0])}: the row has a result but no {what}")
    rows, places = np.flatnonzero(~is_bare), np.full(len(is_bare), -1, np.int32)
    places[rows], first = as_they_appear(joint_levels(columns)[rows])
    parts = [list(map(as_name, c.kept[c.codes[rows[first]]].tolist())) for c in columns]
    if len(columns) == 1:
        return parts[0], places
    joined = (zip(columns, texts, strict=True) for texts in zip(*parts, strict=True))
    return [", ".join(f"{c.name}={text}" for c, text in own if text) for own in joined], places


def _is_relative(column: Column) -> bool:
    """Return whether a heading gives percentages, and not the level of an interval."""
    return words.is_percent(re.sub(r"\d\s*%", "", column.name))


class Extractor:
    """A reader of results from a sheet, whose errors say which cell is wrong.

    What it assumes along the way is added to `notes`.
    """

    def __init__(self, sheet: Sheet, layout: Layout, notes: list[str]) -> None:
        self.sheet, self.layout, self.notes, self.unit = sheet, layout, notes, ""
        self._spreads: Array | None = None

    def _numbers(self, columns: Sequence[Column], are_results: bool = False) -> list[Array]:
        """Return each column's floats, in one unit: yes is 1, no is 0, and missing is NaN."""

        def place(j: int, k: int) -> str:
            code = np.flatnonzero(~columns[j].missing)[k]
            return self.sheet.place(int((columns[j].codes == code).argmax()), columns[j])

        usual = [units.in_heading(column.name) for column in columns]
        if not (len(set(usual)) > 1 and units.factors(usual)):
            usual = [""] * len(columns)
        found = amounts([c.filled() for c in columns], usual, *self.sheet.marks, place)
        if found.units == ["%"]:
            self.notes.append("percentages are read as shares of 1")
        elif found.units[1:]:
            self.notes.append(f"{' and '.join(found.units[1:])} are converted to {found.units[0]}")
        if are_results:
            self.unit = "".join(found.units[:1])
            if (spreads := found.spreads[0]) is not None:
                self._spreads = columns[0].by_row(spreads)
            if any(x is not None for x in found.spreads) and not self.layout.trials:
                self.notes.append("each mean is one result, since ± is of no use without --trials")
        return [column.by_row(own) for column, own in zip(columns, found.values, strict=True)]

    def _scale(self) -> Array | float:
        """Return what brings each row to one unit, if a column gives their units."""
        if not (column := self.layout.units):
            return 1.0
        sizes = units.factors(labels := column.labels()) or {}
        self.unit = labels[0]
        self.notes.append(
            f"results are converted to {self.unit}, from the units in {column.name!r}"
        )
        return np.asarray(np.array([*sizes.values(), np.nan])[column.levels])

    def _wide_names(self) -> list[str]:
        """Return the alternatives' names in a wide table: its headings, which must all differ."""
        columns = self.layout.values
        counts = Counter(column.name for column in columns)
        for column in columns:
            if not column.name or counts[column.name] > 1:
                cause = "is used twice" if column.name else "is missing"
                raise ValueError(f"{self.sheet.place(None, column)}: the column's name {cause}")
        if self.sheet.header and all(looks_numeric(column.name) for column in columns):
            self.notes.append(
                f"row {self.sheet.header} is read as the alternatives' names, though it is numbers"
            )
        return [column.name for column in columns]

    def _row_names(self, filled: Array) -> tuple[list[str], Array]:
        """Return the alternatives and each row's. A nameless row in `filled` gets an empty name."""
        if not self.layout.names:
            return [f"row {number}" for number in self.sheet.rows], np.arange(len(filled))
        names, places = labels_of(self.sheet, self.layout.names, np.zeros_like(filled), "name")
        if (is_nameless := filled & (places < 0)).any():  # as a row of totals may be
            names, places[is_nameless] = [*names, ""], len(names)
        plain = Counter(
            name.rstrip("0").rstrip(".") if "." in name and looks_numeric(name) else name.casefold()
            for name in names
        )
        for name in [name for name, count in plain.items() if count > 1][:1]:
            self.notes.append(
                f"names that differ only in letter case or zeros, as {name!r} does, are kept apart"
            )
        return names, places

    def _whole(self, what: str, numbers: Array, high: Array | float, rows: Array) -> Array:
        """Return the numbers, which must be whole, and from 0 to `high`."""
        for k in np.flatnonzero(~((numbers >= 0) & (numbers <= high) & (numbers % 1 == 0)))[:1]:
            given = "missing" if np.isnan(numbers[k]) else f"{numbers[k]:g}"
            most = np.broadcast_to(high, len(rows))[k]
            raise ValueError(
                f"row {self.sheet.rows[rows[k]]}: {what} must be a whole number from 0 to "
                f"{most:,.0f}, but is {given}"
            )
        return numbers

    def _deviations(self, found: Found, counts: Array) -> Array:
        """Return each row's sample deviation, from the column of them or from after a ± sign."""
        value, column = self.layout.values[0], self.layout.sd or self.layout.values[0]
        if column is value:
            assert self._spreads is not None
            sds = self._spreads[found.rows]
        elif _is_relative(column) and not (words.is_percent(value.name) or self.unit == "%"):
            self.notes.append(f"{column.name!r} is read as a percentage of the mean")
            sds = self._numbers([column])[0][found.rows] * np.abs(found.values) / 100
        elif self.unit == "%" and "%" not in str(column.sample):
            sds = self._numbers([column])[0][found.rows] / 100
        else:
            has_units = self.unit and not all(map(looks_numeric, column.sample))
            is_bare = not (self.unit or "%" in str(column.sample))
            sds = self._numbers([value, column] if has_units or is_bare else [column])[-1][
                found.rows
            ]
        said = words.words_of(column.name)
        if column.says(words.STANDARD_ERRORS) or ("of" in said and column.says(words.MEANS)):
            self.notes.append(f"{column.name!r} is read as giving a standard error")
            return np.asarray(sds * np.sqrt(counts))
        if "ci" in said or "interval" in said:
            level = next((int(word) for word in said if word in ("90", "95", "99")), 95)
            self.notes.append(f"{column.name!r} is read as giving half of a {level}% t interval")
            return np.asarray(sds * np.sqrt(counts) / stdtrit(counts - 1, 0.5 + level / 200))
        if column.says(words.VARIANCES):
            self.notes.append(f"{column.name!r} is read as a variance")
            return np.asarray(np.sign(sds) * np.sqrt(np.abs(sds)))
        if column is value:
            self.notes.append("what follows ± is read as a deviation, and not as a standard error")
        return np.asarray(sds)

    def _successes(self, found: Found, trials: Array) -> Array:
        """Return each row's number of successes, which the table may give as a rate."""
        column, values = self.layout.values[0], found.values
        is_percent = self.unit != "%" and words.is_percent(column.name)
        is_share = values.max() <= 1 and (values % 1).any()
        if not (is_percent or is_share or self.unit == "%" or column.says(words.RATES)):
            return self._whole("the number of successes", values, trials, found.rows)
        if (values := values / (100.0 if is_percent else 1.0)).max() > 1:
            raise ValueError(f"{column.name!r} is above 1: give rates as shares, or with a % sign")
        kind = "percentage" if is_percent else "share"
        self.notes.append(f"{column.name!r} is read as the {kind} of trials that succeeded")
        return self._whole("the number of successes", np.round(values * trials), trials, found.rows)

    def _tallied(self, found: Found) -> Found:
        """Return the headings as results, each as often as its cell says."""
        for column in [c for c in self.layout.values if c.heading_as_result is None][:1]:
            raise ValueError(f"the heading {column.name!r} is no result: it must have one number")
        counts = self._whole("a count", found.values, summaries.MAX_COUNT, found.rows)
        values = np.array([column.heading_as_result for column in self.layout.values])[
            found.columns
        ]
        return replace(found, values=values, counts=counts, squares=0 * counts).those(counts > 0)

    def _counted(self, found: Found, scale: Array | float) -> Found:
        """Return the results with their counts, if the layout has a column of those."""
        if self.layout.is_tally:
            return self._tallied(found)
        column = self.layout.trials or self.layout.weight
        if column is None or not len(found.values):
            return found
        what = "the number of trials" if self.layout.trials else "a weight, which counts results,"
        counts = self._whole(
            what, self._numbers([column])[0][found.rows], summaries.MAX_COUNT, found.rows
        )
        if counts.sum() > summaries.MAX_COUNT:
            raise ValueError(f"its counts are past the limit of {summaries.MAX_COUNT:,} results")
        found = replace(found, counts=counts, squares=np.zeros(len(counts)))
        if self.layout.sd or (self.layout.trials and self._spreads is not None):
            sds = (
                self._deviations(found, counts)
                * np.broadcast_to(scale, len(self.sheet.rows))[found.rows]
            )
            for k in np.flatnonzero(~(sds >= 0) & (counts > 1))[:1]:
                raise ValueError(
                    f"row {self.sheet.rows[found.rows[k]]}: the deviation must not be negative or "
                    f"missing, but is {sds[k]:g}"
                )
            found.squares = np.where(counts > 1, sds**2 * (counts - 1), 0.0)
        elif self.layout.trials:
            shares = self._successes(found, counts) / np.maximum(counts, 1)
            found = replace(
                found, values=shares, squares=counts * shares * (1 - shares), is_yes_no=True
            )
        return found.those(counts > 0)

    def results(self, most: int) -> Found:
        """Return every result that the table holds, of at most `most` alternatives."""
        layout, n = self.layout, len(self.sheet.rows)
        if not layout.values:
            raise ValueError("it has no column of numbers that could be results")
        if (size := sum(column.n_filled for column in layout.values)) > MAX_RESULTS:
            raise ValueError(f"its {size:,} results are past the limit of {MAX_RESULTS:,}")
        m = int(joint_levels(layout.names).max(initial=0)) if layout.names else n
        if (m := len(layout.values) if layout.kind == WIDE else m) > most:
            raise ValueError(f"it would have over {most:,} alternatives, which is the limit")
        grid, scale = np.array(self._numbers(layout.values, True)), self._scale()
        filled = ~np.isnan(grid)
        for row in np.flatnonzero(np.isnan(scale) & filled.any(axis=0))[:1].tolist():
            raise ValueError(f"row {self.sheet.rows[row]} has a result but no unit")
        grid *= scale
        if layout.kind == WIDE:
            columns = np.arange(m, dtype=np.int32).repeat(filled.sum(axis=1))
            rows = np.broadcast_to(np.arange(n, dtype=np.int32), grid.shape)[filled]
            values = grid.ravel() if size == grid.size else grid[filled]
            found = Found(self._wide_names(), columns, rows, columns, values, grid.size - size)
        else:
            names, places = self._row_names(filled.any(axis=0))
            order = np.argsort(places, kind="stable").astype(np.int32)
            turns, columns = (x.astype(np.int32) for x in np.nonzero(filled.T[order]))
            rows, skipped = order[turns], int((~filled[:, places >= 0]).sum())
            found = Found(names, places[rows], rows, columns, grid[columns, rows], skipped)
        return self._counted(found, scale)
