"""A table's columns, and what each one's heading and cells suggest that it is."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables import units, words
from rs_gym.tables.cells import TEXT, Cells, as_name, looks_numeric
from rs_gym.tables.numbers import amounts, parts_of_amount

_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?([ T].*)?|\d\d?([./-])\d\d?\3\d{2,4}( .*)?|\d\d?:\d\d(:.*)?")
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[ T]\d.*")
_WHOLE = re.compile(r"-?(\d{1,19}|[1-9]\d{0,2}([ ,'’]\d{3})+)([.,]0)?")
_FIRST_ROWS = 200  # that stand for all, in comparing columns
_MOST_FRACTIONS = 100_000
_SURELY_COUNTING = 5  # rows that go up by one, which no real results do


class Column(Cells):
    """One column of a table. Its properties are guesses at its role, from its heading and cells.

    Attributes:
        index: its place, from 0.
        handle: what a flag calls it. That is its heading, or if that will not do, such as "@3".
        marks: the table's delimiter, and its decimal mark if that is known.
        is_among_amounts: whether the other columns have units too.
        sources: the table's own columns, if this one is worked out from them.
    """

    def __init__(self, index: int, name: str, kept: Array, codes: Array) -> None:
        super().__init__(kept, codes)
        self.index, self.name, self.handle = index, name, name
        self.marks: tuple[str, str | None] = "", None
        self.is_among_amounts = False
        self.sources: Sequence[Column] = ()

    def derive(self, name: str, kept: Array, codes: Array, *others: "Column") -> "Column":
        """Return a column that is worked out from this one and any `others`."""
        found = Column(self.index, name, kept, codes)
        found.sources = self, *others
        return found

    def is_level(self, label: str) -> "Column":
        """Return a column that is 1 where this one has the label, and 0 where it has another."""
        names = np.array([as_name(cell) for cell in self.kept.tolist()], TEXT)
        kept = np.where(self.missing, np.nan, names == label)
        return self.derive(f"{self.handle}={label}", kept, self.codes)

    def plus(self, other: "Column") -> "Column":
        """Return the sum of two columns."""
        if self.numbers is None or other.numbers is None:
            raise ValueError(f"{self.name!r} and {other.name!r} are not both plain numbers")
        total = self.numbers + other.numbers
        return self.derive(f"{self.handle}+{other.handle}", total, np.arange(len(total)), other)

    @cached_property
    def as_blocks(self) -> "Column":
        """The column itself; or if it has a moment for each row, their days."""
        if self.n_levels <= 0.8 * len(self) or not all(
            _MOMENT.fullmatch(str(c)) for c in self.sample
        ):
            return self
        days, codes = np.unique(self.kept.astype("U10"), return_inverse=True)
        return (
            Column(self.index, self.name, days.astype(TEXT), codes[self.codes])
            if days[1:].size
            else self
        )

    @cached_property
    def words(self) -> list[str]:
        """The words of its heading in lower case, without any unit in brackets at the end."""
        return words.words_of(re.sub(r"\s*[(\[].*[)\]]$", "", self.name) or self.name)

    @property
    def heading_as_result(self) -> float | None:
        """The one number in its heading, as in "5 stars"; or 1 or 0 for a yes or a no; or None."""
        if len(found := re.findall(r"-?\d+(?:\.\d+)?", self.name)) == 1:
            return float(found[0])
        return next(
            (pair[word] for pair in words.YES_NO if (word := self.name.casefold()) in pair), None
        )

    def says(self, vocabulary: frozenset[str]) -> bool:
        """Return whether a word of its heading, or two run together, is in `vocabulary`."""
        pairs = map("".join, zip(self.words, self.words[1:], strict=False))
        return not vocabulary.isdisjoint([*self.words, *pairs])

    def is_called(self, vocabulary: frozenset[str]) -> bool:
        """Return whether its heading ends in a word of `vocabulary`: "random seed" ends in "seed".

        The last two words, run together, count as well.
        """
        return any("".join(self.words[-n:]) in vocabulary for n in (1, 2))

    @property
    def _is_continuous(self) -> bool:
        """Whether it has so many different fractions that they are not worth counting."""
        return len(self.kept) > _MOST_FRACTIONS and self.numeric and self.has_fractions

    @property
    def n_levels(self) -> int:
        """How many levels there are; or for a great many fractions, a number no less than that."""
        return len(self.kept) if self._is_continuous else len(self.sizes)

    @property
    def repeats(self) -> bool:
        """Whether it has at least two levels, and one of them occurs more than once."""
        return not self._is_continuous and self.n_levels > 1 and self.sizes.max() > 1

    @cached_property
    def yes_no(self) -> dict[str, float] | None:
        """The number, 1 or 0, for each word of a yes/no column; None for any other column."""
        used = {as_name(cell).casefold() for cell in list(self.sample)[:20]}
        return next((pair for pair in words.YES_NO if used and used <= pair.keys()), None)

    def _mostly(self, found: Sequence[object]) -> bool:
        """Return whether what is `found` of the sample's cells is true in half the rows."""
        return sum(n if x else -n for x, n in zip(found, self.sample.values(), strict=True)) >= 0

    @cached_property
    def numeric(self) -> bool:
        """Whether it could hold results: most of its cells are amounts, or all are yes or no.

        Amounts with a unit, such as 7B or 10 mg, are names if they recur evenly or come first.
        """
        if self.yes_no or self.holds_dates:
            return bool(self.yes_no)
        if self._mostly([looks_numeric(cell) for cell in self.sample]):
            return True
        parts = [parts_of_amount(cell) for cell in self.sample]
        if not self._mostly(parts) or self.is_name or self.is_setting:
            return False
        if self.is_headed_as_results or any(p and (p["spread"] or p["before"]) for p in parts):
            return True
        is_unit = all(units.is_known(p["unit"] or "") for p in parts if p)
        has_marks = any(p and re.search("[.,]", p["number"]) for p in parts)
        could_name = self.is_even or (self.index == 0 and not self.is_among_amounts)
        return (is_unit or has_marks) and not could_name

    @cached_property
    def has_spreads(self) -> bool:
        """Whether its cells have a deviation after a ± sign."""
        return any(found and found["spread"] for found in map(parts_of_amount, self.sample))

    @cached_property
    def holds_dates(self) -> bool:
        """Whether its values are mostly dates or times of day."""
        return bool(self.sample) and self._mostly([_DATE.fullmatch(str(c)) for c in self.sample])

    @cached_property
    def holds_units(self) -> bool:
        """Whether its cells are units, which are presumably those of another column."""
        is_headed = self.words[-1:] in (["unit"], ["units"], ["currency"]) and not self.numeric
        known = [units.is_known(str(cell)) for cell in self.sample]
        return (
            any(known)
            if is_headed
            else bool(known) and all(known) and max(map(len, map(str, self.sample))) > 1
        )

    @cached_property
    def has_fractions(self) -> bool:
        """Whether it has values other than whole numbers, or yes and no."""
        amounts = (cell for cell in self.sample if looks_numeric(cell) or parts_of_amount(cell))
        return not all(_WHOLE.fullmatch(as_name(cell)) for cell in amounts)

    def filled(self) -> Array:
        """Return those of `kept` that are not missing, with 1 for yes and 0 for no."""
        cells = self.kept[~self.missing] if self.missing.any() else self.kept
        if meaning := self.yes_no:
            return np.array([meaning.get(str(c).casefold(), c) for c in cells.tolist()], object)
        return cells

    def by_row(self, filled: Array) -> Array:
        """Return a number for each row, from one for each of `filled`. What is missing is NaN."""
        found = np.full(len(self.kept), np.nan)
        found[~self.missing] = filled
        return np.asarray(found[self.codes])

    @cached_property
    def _amounts(self) -> Array | None:
        try:
            return amounts([self.filled()], [""], *self.marks, lambda j, k: "").values[0]
        except ValueError:
            return None

    @property
    def numbers(self) -> Array | None:
        """Each row's number, with NaN if it is missing; or None if not all can be read."""
        return self.by_row(self._amounts) if self.numeric and self._amounts is not None else None

    @cached_property
    def first_numbers(self) -> Array:
        """Those of its first rows, with NaN for all if they cannot be read."""
        first = Column(self.index, self.name, *self.those(np.arange(min(len(self), _FIRST_ROWS))))
        first.marks = self.marks
        return (
            np.full(len(first), np.nan) if first._amounts is None else first.by_row(first._amounts)
        )

    @cached_property
    def is_whole(self) -> bool:
        """Whether every row has a whole number."""
        if not len(self) or self.n_filled < len(self) or self.yes_no or self.has_fractions:
            return False
        return self._amounts is not None and bool((self._amounts % 1 == 0).all())

    @property
    def whole(self) -> Array:
        """Each row's number if it `is_whole`, and otherwise none."""
        return (
            self.by_row(self._amounts)
            if self.is_whole and self._amounts is not None
            else np.zeros(0)
        )

    @cached_property
    def counts_up(self) -> bool:
        """Whether it goes up in equal steps, as a counter does, perhaps over and over."""
        if len(levels := np.unique(whole := self.whole)) < 3:
            return False
        if np.ptp(np.diff(levels)) or (len(levels) < len(whole) and levels[0] > 1):
            return False
        return np.array_equal(whole, np.resize(levels, len(whole)))

    @property
    def is_even(self) -> bool:
        """Whether its levels recur, and all equally often."""
        return self.repeats and not np.ptp(self.sizes)

    @cached_property
    def is_orderly(self) -> bool:
        """Whether its whole numbers are evenly spaced once they are sorted, or equally common."""
        if not self.is_whole:
            return False
        steps = np.unique(np.diff(np.unique(self.whole)), return_counts=True)[1]
        is_spaced = (
            steps.max(initial=1) >= 0.8 * steps.sum() and self.sizes.max() <= 2 * self.sizes.min()
        )
        return self.n_levels > 1 and (is_spaced or self.is_even)

    @cached_property
    def _tells_time(self) -> bool:
        """Whether it holds years in order and with few gaps, or a clock's rising seconds."""
        first = as_name(next(iter(self.sample), ""))
        if not re.match(r"(19|20)\d\d$|1\d{9}", first) or (x := self.numbers) is None:
            return False
        if x.min() > 1e9:
            return len(x) > _SURELY_COUNTING and bool((np.diff(x) > 0).all())
        is_sorted = (np.diff(x) >= 0).all() or (np.diff(x) <= 0).all()
        are_years = self.is_whole and x.min() >= 1950 and x.max() <= 2050 and np.ptp(x) <= len(x)
        return bool(is_sorted and are_years and self.n_levels > 2)

    @cached_property
    def is_name(self) -> bool:
        """Whether its heading is usual for alternatives, as "model" and "variant id" are."""
        rest = [word for word in self.words if word not in ("id", "no", "number", "code", "label")]
        if rest[-1:] == ["name"] and rest[1:]:
            return rest[-2] not in words.BOOKKEEPING
        return rest[-1] in words.NAMES if rest else self.words == ["id"] and self.repeats

    @property
    def is_parameter(self) -> bool:
        """Whether its heading starts as a tuner's parameters do, as in "param_depth"."""
        return len(self.words) > 1 and self.words[0] in words.PARAMETER_PREFIXES

    @property
    def is_setting(self) -> bool:
        """Whether its heading is that of a parameter, or of a usual setting such as "dropout"."""
        return self.is_parameter or self.is_called(words.SETTINGS)

    @property
    def is_headed_as_results(self) -> bool:
        """Whether its heading has a word that is usual for results."""
        return self.says(words.RESULTS | words.MEASURES)

    @cached_property
    def is_headed_as_bookkeeping(self) -> bool:
        """Whether it is called a seed, a site or the like, and has no fractions to belie that."""
        if self.is_name or self.is_setting or not self.is_called(words.BOOKKEEPING):
            return False
        if not self.numeric:
            return True
        is_measured = self.is_headed_as_results or "per" in self.words
        return not (self.has_fractions or self.yes_no or (is_measured and not self.is_orderly))

    @cached_property
    def is_bookkeeping(self) -> bool:
        """Whether its heading or its cells show it to be an identifier, a counter or a block."""
        if self.is_name or not self.sample:
            return False
        if self.is_headed_as_bookkeeping or self.holds_dates:
            return True
        if not self.numeric:  # such as seed_1 and seed_2
            stems = {re.sub(r"[\W_]*\d+$", "", str(cell)).casefold() for cell in self.sample}
            return len(stems) == 1 < self.n_levels and stems <= words.BOOKKEEPING
        if self.name == "" or re.fullmatch(r"Unnamed: \d+|X|\.\.\.1", self.name):
            return self.is_whole and not self.repeats and (self.name != "X" or self.counts_up)
        if self.is_setting or self.says(words.RESULTS):
            return False
        counting = self.counts_up and np.ptp(self.whole) + 1 == len(self) >= _SURELY_COUNTING
        return counting or self._tells_time

    @property
    def is_remark(self) -> bool:
        """Whether it is free text: headed as notes are, or with too many gaps to name the rows."""
        is_sparse = self.counts[self.empty].sum() >= 0.25 * len(self) or self.n_filled < 0.3 * len(
            self
        )
        is_sparse &= not self.is_name
        return not self.numeric and (self.says(words.REMARKS) or (is_sparse and self.index > 0))

    def looks_like_labels(self, others: Sequence["Column"]) -> bool:
        """Return whether its numbers recur as an experiment's levels do, unlike `others`."""
        n, k = len(self), self.n_levels
        if self.n_filled < n or not 1 < k <= n / 2 or self.yes_no or not self.repeats:
            return False
        levels = self.levels
        most = max((other.n_levels for other in others[:20] if other is not self), default=0)
        in_turn = np.array_equal(levels[k:], levels[:-k]) or np.count_nonzero(np.diff(levels)) < k
        if most > k and in_turn and self.sizes.min() > 1:
            return True
        return len(others) <= 6 and (most >= 0.8 * n or most >= 3 * k)


def series_in(columns: Sequence[Column]) -> tuple[list[Column], bool]:
    """Return the columns whose headings differ only by a number, and whether it counts repeats.

    It does in "run 1" and "run 2", but not in "model 1" and "model 2".
    """
    by_stem: dict[str, list[Column]] = {}
    for column in columns:
        if re.search(r"\d", column.name):
            by_stem.setdefault(re.sub(r"[\d.]+", "0", column.name), []).append(column)
    runs = [run for run in by_stem.values() if len(run) > 1]
    if len(runs) > 1:  # scikit-learn's searches have scores for training too
        runs = [run for run in runs if "test" in run[0].words]
    if len(runs) != 1:
        return [], False
    return runs[0], not words.BOOKKEEPING.isdisjoint(runs[0][0].words)


def shared_words(columns: Sequence[Column]) -> set[str]:
    """Return the words that all of some columns have in their headings."""
    return set.intersection(*(set(column.words) for column in columns))


def has_control(columns: Sequence[Column]) -> bool:
    """Return whether a column is headed as a control is, which suggests a wide table."""
    return any(column.is_called(words.CONTROLS) for column in columns)
