"""A table's columns, and what each one's heading and cells suggest that it is."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rs_gym import checks
from rs_gym.tables import words
from rs_gym.tables.cells import Cell, Row, as_name, is_missing, looks_numeric

_SAMPLE = 2000  # different cells that are looked at
_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?([ T].*)?|\d\d?([./-])\d\d?\3\d{2,4}( .*)?|\d\d?:\d\d(:.*)?")
_WHOLE = re.compile(r"-?\d{1,18}([.,]0)?")
_SURELY_COUNTING = 5  # rows that go up by one, which no real results do


@dataclass(eq=False)
class Column:
    """One column of a table: its place from 0, its heading and its cells.

    Its properties are guesses at its role, from the heading and the cells. Columns compare by
    identity.
    """

    index: int
    name: str
    cells: list[Cell]  # one for each row; "" where it is empty

    @cached_property
    def words(self) -> list[str]:
        """The words of its heading in lower case, without any unit in brackets at the end."""
        return words.words_of(re.sub(r"\s*[(\[].*[)\]]$", "", self.name) or self.name)

    def says(self, vocabulary: frozenset[str]) -> bool:
        """Return whether a word of its heading, or two run together, is in `vocabulary`."""
        pairs = map("".join, zip(self.words, self.words[1:], strict=False))
        return not vocabulary.isdisjoint([*self.words, *pairs])

    def is_called(self, vocabulary: frozenset[str]) -> bool:
        """Return whether its heading ends in a word of `vocabulary`: "random seed" ends in "seed".

        The last two words, run together, count as well.
        """
        return any("".join(self.words[-n:]) in vocabulary for n in (1, 2))

    @cached_property
    def tally(self) -> Counter[Cell]:
        """How often each cell occurs, apart from the missing ones."""
        return Counter({cell: n for cell, n in Counter(self.cells).items() if not is_missing(cell)})

    @property
    def repeats(self) -> bool:
        """Whether it has at least two different values, and some value occurs more than once."""
        return 1 < len(self.tally) < self.tally.total()

    @cached_property
    def _sample(self) -> list[Cell]:
        """The first of its different values, which stand for all of them in a long table."""
        return list(self.tally)[:_SAMPLE]

    @cached_property
    def yes_no(self) -> dict[str, float] | None:
        """The number, 1 or 0, for each word of a yes/no column; None for any other column."""
        used = {as_name(cell).casefold() for cell in self._sample}
        return next((pair for pair in words.YES_NO if used and used <= pair.keys()), None)

    @cached_property
    def numeric(self) -> bool:
        """Whether it could hold results: most of its cells are numbers, or all are yes or no."""
        lean = sum(self.tally[cell] * (1 if looks_numeric(cell) else -1) for cell in self._sample)
        return bool(self.yes_no) or (lean >= 0 and not self._holds_dates)

    @property
    def _holds_dates(self) -> bool:
        """Whether its values are all dates or times of day."""
        return bool(self._sample) and all(_DATE.fullmatch(str(cell)) for cell in self._sample)

    @property
    def has_fractions(self) -> bool:
        """Whether it has values other than whole numbers, or yes and no."""
        return not (self.yes_no or all(_WHOLE.fullmatch(as_name(cell)) for cell in self._sample))

    @cached_property
    def whole(self) -> list[int] | None:
        """Its cells as integers, if every row has a whole number; otherwise None."""
        if not self.cells or self.tally.total() < len(self.cells):
            return None
        if not all(_WHOLE.fullmatch(as_name(cell)) for cell in self.tally):
            return None
        number = {cell: int(re.split("[.,]", as_name(cell))[0]) for cell in self.tally}
        return [number[cell] for cell in self.cells]

    @cached_property
    def counts_up(self) -> bool:
        """Whether it goes up in equal steps, as a counter does, perhaps over and over."""
        if not self.whole or len(levels := sorted(set(self.whole))) < 3:
            return False
        if np.ptp(np.diff(levels)) or (len(levels) < len(self.whole) and levels[0] > 1):
            return False
        return self.whole == (levels * len(self.whole))[: len(self.whole)]

    @property
    def _holds_years(self) -> bool:
        """Whether it holds years from 1950 to 2050, in order and with few gaps."""
        years = self.whole or []
        ordered = years in (sorted(years), sorted(years, reverse=True)) and len(set(years)) > 2
        return ordered and min(years) >= 1950 and max(years) <= 2050 and np.ptp(years) <= len(years)

    @cached_property
    def is_name(self) -> bool:
        """Whether its heading is usual for alternatives, as "model" and "variant id" are."""
        rest = [word for word in self.words if word not in ("id", "no", "number", "code", "label")]
        if rest[-1:] == ["name"] and rest[1:]:
            return rest[-2] not in words.BLOCKS | words.COUNTERS
        return rest[-1] in words.NAMES if rest else self.words == ["id"] and self.repeats

    @property
    def is_parameter(self) -> bool:
        """Whether its heading starts as a tuner's parameters do, as in "param_depth"."""
        return len(self.words) > 1 and self.words[0] in words.PARAMETER_PREFIXES

    @property
    def is_setting(self) -> bool:
        """Whether its heading is that of a parameter, or of a usual setting such as "dropout"."""
        return self.is_parameter or self.is_called(words.SETTINGS)

    @cached_property
    def is_identifier(self) -> bool:
        """Whether its heading, or its dates, say that it only tells rows apart."""
        if self.is_name or not self.tally:
            return False
        if not self.numeric:
            return self._holds_dates or self.is_called(words.IDENTIFIERS | words.COUNTERS)
        if self.is_called(words.IDENTIFIERS):
            return not self.has_fractions
        if self.name == "" or re.fullmatch(r"Unnamed: \d+|X|\.\.\.1", self.name):
            return bool(self.whole) and not self.repeats and (self.name != "X" or self.counts_up)
        return self.is_called(words.COUNTERS) and self._orderly

    @property
    def _orderly(self) -> bool:
        """Whether its whole numbers are sorted, evenly spaced once they are, or equally common."""
        if not self.whole:
            return False
        steps = Counter(np.diff(sorted(set(self.whole))).tolist())
        even = max(steps.values(), default=1) >= 0.8 * steps.total()
        balanced = self.repeats and len(set(self.tally.values())) == 1
        return even or balanced or self.whole == sorted(self.whole)

    @cached_property
    def is_bookkeeping(self) -> bool:
        """Whether its heading or its cells show it to be an identifier, a counter or a block."""
        if self.is_identifier:
            return True
        if self.is_name or self.is_setting or self.says(words.RESULTS):
            return False
        if (
            self.is_called(words.COUNTERS)
            and self.whole
            and not self.says(words.MEASURES | {"per"})
        ):
            return True
        if self.is_called(words.BLOCKS):
            return not self.numeric or self._orderly
        counting = self.counts_up and len(self.cells) >= _SURELY_COUNTING and not self.repeats
        return self._holds_years or (counting and np.ptp(self.whole or 0) == len(self.cells) - 1)

    @property
    def is_remark(self) -> bool:
        """Whether it is free text: headed as notes are, or with gaps and unlike labels."""
        sparse = self.tally.total() < len(self.cells) and not self.is_name
        wordy = all(" " in str(cell) for cell in self._sample)
        return not self.numeric and (
            self.says(words.REMARKS) or (sparse and self.index > 0 and (wordy or not self.repeats))
        )

    def looks_like_labels(self, others: Sequence["Column"]) -> bool:
        """Return whether its numbers recur as an experiment's levels do, unlike `others`."""
        n, levels = len(self.cells), list(self.tally)
        if self.tally.total() < n or not 1 < len(levels) <= n / 2 or self.yes_no:
            return False
        most = max((len(other.tally) for other in others if other is not self), default=0)
        changes = sum(a != b for a, b in zip(self.cells, self.cells[1:], strict=False))
        in_turn = self.cells == (levels * n)[:n] or changes == len(levels) - 1
        if most > len(levels) and in_turn and min(self.tally.values()) > 1:
            return True
        return len(others) <= 6 and (most >= 0.8 * n or most >= 3 * len(levels))


def columns_of(header: list[Cell], rows: list[Row]) -> list[Column]:
    """Return the table's columns, leaving out those with neither a name nor any content."""
    found = [
        Column(k, as_name(name), [cells[k] if k < len(cells) else "" for _, cells in rows])
        for k, name in enumerate(header)
    ]
    return [column for column in found if column.name or any(c != "" for c in column.cells)]


def named(columns: list[Column], names: Sequence[str]) -> list[Column]:
    """Return the columns with these names, ignoring letter case where there is no exact match.

    A name that no column has may be several names, with commas between.

    Raises:
        ValueError: if a name fits no column, or more than one.
    """
    found = []
    for name in names:
        exact = [c for c in columns if c.name == as_name(name)]
        same = exact or [c for c in columns if c.name.casefold() == as_name(name).casefold()]
        if len(same) > 1:
            raise ValueError(f"more than one column is called {name!r}")
        if not (same or "," in name):
            raise checks.unknown("column", name, [column.name for column in columns])
        found += same or named(columns, name.split(","))
    return found


def labels_of(columns: Sequence[Column]) -> list[tuple[Cell, ...]]:
    """Return each row's cells in these columns, as a tuple."""
    return list(zip(*(column.cells for column in columns), strict=True))


def determines(columns: Sequence[Column], other: Column) -> bool:
    """Return whether rows that agree in `columns` always agree in `other`."""
    return len(set(labels_of(columns))) == len(set(labels_of([*columns, other])))
