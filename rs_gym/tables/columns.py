"""A table's columns, and what each one's heading and cells suggest that it is."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rs_gym.checks import Array
from rs_gym.tables import words
from rs_gym.tables.cells import as_text, looks_numeric
from rs_gym.tables.numbers import AMOUNT, amount, is_known

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?i)\d{{4}}-\d\d|\d\d?:\d\d(:.*)?|(\d{{4}}([-/.])\d\d?\3\d\d?|\d\d?([-/.])\d\d?\4\d{{2,4}}"
    rf"|(\w+,? )?(\d\d?[ -]{_MONTH}[ -]|{_MONTH} (\d\d?,? )?)\d{{2,4}})([ T,].*)?"
)
_SAMPLE = 100  # rows, whose cells stand for all
_EXACT = 1e15  # past it, a whole number is an identifier that a float would change


def levels_of(cells: Any, mark: str) -> tuple[Array, Array]:
    """Return the `labels` and `codes` of a `Column` that has the cells of this Series."""
    try:
        codes, kept = pd.factorize(cells)
    except TypeError:  # they are lists, or the like
        codes, kept = pd.factorize(cells.map(str, na_action="ignore"))
    if str(kept.dtype).endswith("loat32"):  # or 0.1 would become 0.10000000149
        kept = np.asarray(kept, np.float32).astype(str).astype(float)
    kind = pd.api.types.infer_dtype(kept)
    if kind in ("floating", "mixed-integer-float") or (
        kind == "integer" and all(abs(kept) < _EXACT)
    ):
        return np.asarray(kept, float), codes.astype(np.int32)
    again, labels = pd.factorize(np.array([as_text(x, mark) or None for x in kept], object))
    return labels, np.append(again, -1).astype(np.int32)[codes]


@dataclass(eq=False)
class Column:
    """One column of a table. A *level* is one of the different cells that it has.

    Attributes:
        index: its place, from 0.
        handle: what a flag calls it. That is its heading, or if that will not do, such as "@3".
        labels: each level's text; or its float, if the source holds them all as numbers.
        codes: each row's level, or -1 if its cell is empty.
        mark: its decimal mark, or "?" if that is in doubt.
        sources: the table's own columns, if this one is worked out from them.
        words: those of its heading in lower case, without any unit in brackets at the end.
        is_parameter, is_setting, is_result: whether its heading is like "param_depth"; like that
            or "dropout"; or like "test score".
    """

    index: int
    name: str
    handle: str
    labels: Array
    codes: Array
    mark: str = "."
    sources: tuple["Column", ...] = ()

    def __post_init__(self) -> None:
        self.n_levels, self.has_text = len(self.labels), self.labels.dtype == object
        self.repeats = bool(1 < self.n_levels < np.count_nonzero(self.codes >= 0))
        self.words = words.words_of(re.sub(r"(?<=.)[(\[].*[)\]]$", "", self.name))
        self.is_parameter = bool(words.PARAMETER.match(" ".join(self.words)))
        self.is_setting = self.is_parameter or self.is_called(words.SETTINGS)
        self.is_result = self.says(words.RESULTS | words.MEASURES)

    def __str__(self) -> str:
        return self.handle

    def says(self, vocabulary: words.Words) -> bool:
        """Return whether a word of its heading, or two run together, is in `vocabulary`."""
        return words.says(" ".join(self.words), vocabulary)

    def is_called(self, vocabulary: words.Words) -> bool:
        """Return whether its heading ends in a word of `vocabulary`, or in two run together."""
        return any("".join(self.words[-n:]) in vocabulary for n in (1, 2))

    def with_codes(self, codes: Array) -> "Column":
        """Return it with other rows, and only the levels that those have."""
        is_used = np.bincount(codes + 1, minlength=self.n_levels + 1)[1:] > 0
        places = np.append(is_used.cumsum() - 1, -1).astype(np.int32)
        return replace(self, labels=self.labels[is_used], codes=places[codes])

    def at(self, row: Any) -> str:
        """Return the cell in a row."""
        return as_text(self.labels[self.codes[row]]) if self.codes[row] >= 0 else ""

    def by_row(self, each: Any, empty: Any = np.nan) -> Array:
        """Return an entry for each row, from one for `each` level."""
        return np.append(each, empty)[self.codes]

    @property
    def texts(self) -> list[str]:
        """Each level's text."""
        return list(map(as_text, self.labels))

    @property
    def is_even(self) -> bool:
        """Whether its levels recur, and all equally often."""
        return self.repeats and not np.ptp(np.bincount(self.codes + 1)[1:])

    @cached_property
    def missing(self) -> Array:
        """A mask of the levels that are words for a missing value, such as NA."""
        return pd.Index(self.labels).isin(words.MISSING)

    @cached_property
    def sample(self) -> list[str]:
        """The cells of some rows that are not missing."""
        rows = np.flatnonzero(self.by_row(~self.missing, False))
        return list(map(self.at, rows[:: len(rows) // _SAMPLE + 1]))

    def mostly(self, test: Any) -> bool:
        """Return whether at least half of its cells pass a test."""
        return 2 * len([*filter(test, self.sample)]) >= max(len(self.sample), 1)

    @cached_property
    def yes_no(self) -> dict[str, float]:
        """The number, 1 or 0, for each word of a yes/no column; empty for any other column."""
        used = set(map(str.casefold, self.sample))
        return next((pair for pair in words.YES_NO if used and used <= pair.keys()), {})

    @cached_property
    def holds_dates(self) -> bool:
        """Whether its cells are dates or times of day."""
        return self.mostly(_DATE.fullmatch)

    @property
    def holds_units(self) -> bool:
        """Whether its cells are units, which are presumably those of another column."""
        if self.is_called(words.UNITS):
            return any(map(is_known, self.sample))
        return all(map(is_known, self.sample)) and any(cell[1:] for cell in self.sample)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it could hold results. Amounts such as 7B or 10 mg may be names instead."""
        if self.yes_no or not self.sample or self.mostly(looks_numeric):
            return not self.holds_dates
        is_label = (
            self.is_name or self.is_setting or self.is_even or self.mostly(words.SIZE.fullmatch)
        )
        if self.is_result:  # then what only begins as a number is an error, not a label
            return self.mostly(AMOUNT.match) and not self.holds_dates
        return self.mostly(AMOUNT.fullmatch) and not is_label

    @cached_property
    def amounts(self) -> tuple[Array, Array, list[str]]:
        """Each level's number, what follows its ± sign, and its unit.

        What is missing or cannot be read is NaN. Floats have one unit, "", for all.
        """
        if not self.has_text:
            return self.labels, np.zeros(0), [""]
        values, spreads = np.full((2, self.n_levels), np.nan)
        units = [""] * self.n_levels
        for k, label in enumerate(self.labels):
            try:
                values[k], spreads[k], units[k] = amount(label, self.mark)
            except ValueError:
                values[k] = self.yes_no.get(label.casefold(), np.nan)
        return values, spreads, units

    @property
    def numbers(self) -> Array:
        """Each row's number as it is written, with a percentage as a share; or NaN."""
        values, _, units = self.amounts
        return self.by_row(values / 100 if "%" in units else values)

    @property
    def has_spreads(self) -> bool:
        """Whether any of its cells has a ± sign."""
        return any(self.amounts[1] >= 0)

    @cached_property
    def size(self) -> float:
        """The median size of its numbers that are not 0, or else NaN."""
        sizes = pd.Series(abs(self.numbers))
        return sizes[sizes > 0].median()

    @cached_property
    def is_whole(self) -> bool:
        """Whether it has plain numbers, all of which are whole."""
        return self.is_numeric and self.mostly(looks_numeric) and not (self.numbers % 1 > 0).any()

    @cached_property
    def counts_up(self) -> bool:
        """Whether it goes up by one, as a counter does, perhaps over and over from 0 or 1."""
        if not self.is_whole or self.n_levels < 2:
            return False
        x = self.numbers[self.numbers >= 0]
        if not self.repeats:  # a few rows may have been left out
            return len(x) > 1 and bool(np.mean(np.diff(x) == 1) > 0.8)
        return any(x[:1] <= 1) and np.array_equal(x, x[:1] + np.arange(len(x)) % len(np.unique(x)))

    @cached_property
    def positions(self) -> Array:
        """Each row's number; for dates, the seconds since 1970; for "2025-W03", a rank.

        Day and month are taken in the order that spreads the dates least.
        """
        if self.is_numeric:
            return self.numbers
        if not self.holds_dates:
            digits = pd.Series(self.labels).str.replace(r"\D", "", regex=True)
            return self.by_row(pd.to_numeric(digits, errors="coerce").rank())
        orders = {False, not self.mostly(re.compile(r"\d{4}").match)}
        ways = [
            pd.to_datetime(self.labels, errors="coerce", dayfirst=own, utc=True) for own in orders
        ]
        best = min(ways, key=lambda own: (own.isna().sum(), own.max() - own.min()))
        return self.by_row((best - pd.Timestamp(0, tz="UTC")).total_seconds())

    @cached_property
    def as_blocks(self) -> "Column":
        """The column itself; or if it has a moment for each row, their days."""
        if not self.holds_dates or self.n_levels <= 0.8 * len(self.codes):
            return self
        codes, days = pd.factorize(self.positions.astype("M8[s]").astype("M8[D]"))
        if not 1 < len(days) < self.n_levels:
            return self
        return replace(self, labels=days.astype("U10").astype(object), codes=codes)

    @cached_property
    def is_name(self) -> bool:
        """Whether its heading is usual for alternatives, as "model" and "variant id" are."""
        rest = [word for word in self.words if word not in words.SUFFIXES]
        if rest[1:] and rest[-1] == "name":
            return rest[-2] not in words.BOOKKEEPING
        return not words.NAMES.isdisjoint(rest[-1:])

    @property
    def is_label(self) -> bool:
        """Whether its cells say which, and not how much."""
        return self.is_bookkeeping or not self.is_numeric

    @property
    def is_clock(self) -> bool:
        """Whether it says when each row was measured."""
        is_headed = self.is_bookkeeping and self.is_called(words.TIMES)
        return self.holds_dates or (is_headed and self.mostly(re.compile(r"\d").search))

    @cached_property
    def is_bookkeeping(self) -> bool:
        """Whether its heading or its cells show it to be an identifier, a counter or a block."""
        if self.is_name or self.is_setting or not self.sample:
            return False
        is_headed = self.is_called(words.BOOKKEEPING) and self.words != ["no"]  # as in "yes, no"
        if not self.is_numeric or self.words == ["timestamp"]:
            is_numbered = self.mostly(
                lambda x: re.sub(r"[\W_]*\d+$", "", x).casefold() in words.BOOKKEEPING
            )
            return is_headed or is_numbered or self.holds_dates
        if is_headed:  # but not "bugs per plot"
            return self.is_whole and (self.counts_up or not (self.is_result or "per" in self.words))
        if re.fullmatch(r"|Unnamed: \d+|\.\.\.1", self.name):
            return self.is_whole and not self.repeats
        # Five results in a row do not go up by one, and three do not look like years in order.
        fewest = 3 if self.name in ("X", "No", "No.", "no") or 1950 < self.size < 2050 else 5
        return self.n_levels >= fewest and not (self.repeats or self.is_result) and self.counts_up

    @property
    def is_remark(self) -> bool:
        """Whether it is free text: headed as notes are, or with too many gaps to name the rows."""
        if self.is_numeric and self.sample:
            return False
        is_sparse = np.mean(self.codes < 0) >= 0.25
        is_sparse |= len(self.sample) < 0.3 * min(len(self.codes), _SAMPLE)  # NA stands in the gaps
        could_name = self.is_name or not self.index or not self.sample
        return self.says(words.REMARKS) or bool(is_sparse and not could_name)


Columns = list[Column]


def renumbered(keys: Array) -> Array:
    """Return whole numbers as 0, 1, 2 and so on, in the same order."""
    return pd.factorize(keys, sort=True)[0]


def firsts(keys: Array) -> Array:
    """Return where each different key first appears, from the lowest key up."""
    return np.unique(keys, return_index=True)[1]


def turns(groups: Array) -> Array:
    """Return each entry's place among those of its group, from 0."""
    return pd.Series(groups).groupby(groups).cumcount().to_numpy()


def joint(columns: Columns) -> Array:
    """Return a number for each row, which rows share if they agree in all these columns.

    The numbers count from 0 in the order of first appearance.
    """
    found: Any = np.int64(0)
    for column in columns:
        found = pd.factorize(found * (column.n_levels + 1) + column.codes)[0]
    return found


def n_joint(columns: Columns) -> int:
    """Return how many different rows these columns have."""
    return joint(columns).max(initial=-1) + 1


def determines(columns: Columns, other: Column) -> bool:
    """Return whether rows that agree in `columns` always agree in `other`."""
    return n_joint(columns) == n_joint([*columns, other])
