"""Which columns are the alternatives of a wide table, and what casts doubt on its being one."""

import itertools
from collections.abc import Iterator

import numpy as np

from rs_gym.tables import units, words
from rs_gym.tables.columns import Column, has_control, series_in, shared_words
from rs_gym.tables.request import BY_ROW, LONG, WIDE, Columns, Layout

_TELLING = words.RESULTS | words.MEASURES | words.SETTINGS | words.DEVIATIONS
_TELLING |= words.TRIALS - {"n", "total"}


def _range(column: Column) -> tuple[float, float]:
    """Return the least and greatest size of its first numbers; with none, 0 and infinity."""
    sizes = np.abs(column.first_numbers[~np.isnan(column.first_numbers)])
    return (sizes.min(), sizes.max()) if sizes.size else (0.0, np.inf)


def _is_unlike(column: Column, others: Columns, factor: float) -> bool:
    """Return whether its numbers are of another size than the others', by this factor.

    For whole numbers among fractions, a factor of 2 is enough.
    """
    if not (others := [other for other in others[:20] if other is not column]):
        return False
    if not column.has_fractions and column.n_levels > 1 and all(c.has_fractions for c in others):
        factor = 2.0
    own, (lows, highs) = np.abs(column.first_numbers), zip(*map(_range, others), strict=True)
    usual = np.median(own[own == own]) if (own == own).any() else 0.0
    return bool(usual > factor * max(highs) or 0 < factor * usual < min(lows))


def alternatives(free: Columns, is_asked: bool) -> list[Column]:
    """Return the columns of a wide reading.

    One that is headed as bookkeeping is left out only if its numbers bear that out.
    """
    numeric = [column for column in free if column.numeric]
    plain, factor = [c for c in numeric if not c.is_bookkeeping], 10.0 if is_asked else 3.0

    def is_kept(column: Column) -> bool:
        is_open = column.is_headed_as_bookkeeping and not column.is_orderly
        return not column.is_bookkeeping or (is_open and not _is_unlike(column, plain, factor))

    kept = list(filter(is_kept, numeric))
    return kept if len(kept) > 1 else numeric


def _odd_ones(numbers: Columns) -> list[Column]:
    """Return those that may not be alternatives: by their heading, their order or their size."""
    has_fractions = any(column.has_fractions for column in numbers)
    is_converted = len({units.in_heading(column.name) for column in numbers}) > 1
    factor = np.inf if is_converted else 100.0 if len(numbers) == 2 else 10.0
    return [
        column
        for k, column in enumerate(numbers)
        if column.is_bookkeeping
        or (column.counts_up and (len(column) > 3 or has_fractions))
        or (k < 50 and len(column) > 4 and _is_unlike(column, numbers, factor))
    ]


def _is_headed_as_long(numbers: Columns) -> bool:
    """Return whether a heading is that of a long table's names or results."""
    if shared_words(numbers) or has_control(numbers):
        return False
    short = [c for c in numbers if len(c.words) < 3] if len(numbers) == 2 else []
    return any(column.is_called(_TELLING) for column in short) or any(
        column.says(_TELLING | words.NAMES) for column in numbers if len(column.words) == 1
    )


def readings(free: Columns, has_rivals: bool) -> Iterator[Layout]:
    """Yield the reading with a column for each alternative, then any that cast doubt on it.

    `has_rivals` says whether readings with a column of names have been found already.
    """
    yield Layout(WIDE, values=(numbers := alternatives(free, False)))
    if odd := _odd_ones(numbers):
        yield from (
            Layout(WIDE, without=own)
            for own in [odd, *([c] for c in odd[:8])]
            if len(numbers) - len(own) > 1
        )
    if series_in(numbers)[1]:
        yield Layout(BY_ROW, values=numbers)
    elif not has_rivals and (_is_headed_as_long(numbers) or 0 < len(odd) < len(numbers) == 2):
        for names, values in itertools.permutations(numbers[:3], 2):
            yield Layout(LONG, [names], [values])
