"""Which columns name the alternatives, and which hold their results.

A table is long if each row has one result, wide if each column is an alternative, and by row if
each row is an alternative with its results across.

A reading is one way to understand the table. Every reading that the headings and cells leave open
is listed, and one is taken only if it is alone. Below, `asked` is what the user has said, `free` is
the columns with no role yet, and `numbers` is those of them that could hold results.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rs_gym.tables import counts, wide, words
from rs_gym.tables.columns import Column, series_in, shared_words
from rs_gym.tables.levels import joint_levels, n_joint
from rs_gym.tables.naming import MOST_NAMING, name_choices
from rs_gym.tables.request import BY_ROW, LONG, WIDE, Columns, Doubt, Layout, Request
from rs_gym.tables.strata import Strata, Sums

_MOST_LOOKED_AT = 30  # columns whose numbers are compared with the names


def _restarts(column: Column, names: Columns) -> bool:
    """Return whether the column numbers each alternative's rows, starting afresh for each."""
    if not column.is_whole or (whole := column.whole)[0] not in (0, 1) or not column.repeats:
        return False
    order = np.argsort(owners := joint_levels(names), kind="stable")
    turns = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return np.array_equal(whole[order], whole[0] + turns)


def _is_design(column: Column, names: Columns) -> bool:
    """Return whether its numbers were set and not measured, as seeds that all share are."""
    if column.yes_no or column.says(words.RESULTS | words.MEASURES | words.SUCCESSES):
        return False
    if not (column.repeats and 2 * column.n_levels <= len(column) + 2):
        return column.n_levels == 1 and column.n_filled == len(column)
    sizes, full = np.bincount(joint_levels([*names, column])), n_joint(names) * column.n_levels
    is_crossed = len(sizes) >= (full if column.n_levels < 6 else 0.8 * full)
    if is_crossed and np.mean(sizes == sizes.max()) >= 0.8:
        return True
    return (column.is_even and column.is_whole and column.n_levels > 5) or _restarts(column, names)


def _outcomes(free: Columns, is_all_there_is: bool) -> list[Column]:
    """Return a yes/no column for each label of a column of words that may be the results."""
    texts = [c for c in free if not c.numeric and c.repeats and not (c.is_bookkeeping or c.is_name)]
    return [
        column.is_level(label)
        for column in texts
        if (column.n_levels <= 5 and column.is_called(words.RESULTS))
        or (is_all_there_is and column.n_levels <= 3)
        for label in column.labels()
    ]


def _values(names: Columns, numbers: Columns, free: Columns, once_each: bool) -> list[Column]:
    """Return the columns that may hold a long table's results."""
    few = len(numbers) <= _MOST_LOOKED_AT and not once_each
    measured = [c for c in numbers if not (few and _is_design(c, names))]
    if len(result := [c for c in measured if c.is_called(words.RESULTS)]) == 1:
        return result
    varied = [c for c in measured if not (c.is_setting or (few and c.looks_like_labels(measured)))]
    if len(varied) == 1 and varied[0].says(words.MEASURES):
        return varied
    return [*measured, *_outcomes(free, not measured)] or list(numbers)


def _with_names(asked: Layout, names: Columns, numbers: Columns, free: Columns) -> Iterator[Layout]:
    """Yield the readings in which the columns `names` name the alternatives."""
    layout = replace(asked, kind=LONG, names=names)
    numbers, free = ([c for c in own if c not in names] for own in (numbers, free))
    series, counts_repeats = series_in(numbers)
    if asked.kind == BY_ROW or len(asked.values) > 1:
        yield replace(
            layout, kind=BY_ROW, values=asked.values or (counts_repeats and series) or numbers
        )
        return
    once_each = n_joint(names) == len(names[0])
    usual = once_each and all(column.is_name or column.is_setting for column in names)
    if once_each and not (counts_repeats or asked.values):
        yield from counts.tallies(layout, numbers)
    if series and (counts_repeats or (usual and series == numbers)) and not asked.values:
        yield replace(layout, kind=BY_ROW, values=series)
        return
    if asked.weight:
        yield from (
            replace(layout, values=[c])
            for c in asked.values or _values(names, numbers, free, False)
        )
        return
    weighted, is_sure = counts.frequencies(layout, free)
    yield from weighted
    if is_sure:
        return
    if found := counts.by_headings(layout, numbers):
        yield from found
        return
    values = asked.values or _values(names, numbers, free, once_each)
    if not asked.values and (borne_out := counts.by_a_rate(layout, values)):
        yield borne_out
        return
    others = [one.weight for one in weighted if one.weight and list(one.values) == list(values)]
    yield from (replace(layout, values=[value], without=others) for value in values)
    if asked.trials or asked.values or len(values) < 2:
        return
    if once_each and len(plain := [c for c in values if not c.sources]) > 1:
        yield replace(layout, kind=BY_ROW, values=plain)
    yield from counts.unheaded(layout, values, once_each)


def _other_factors(reading: Layout, numbers: Columns) -> Iterator[Layout]:
    """Yield the readings whose names are numbers that were set, and that change the results.

    Nothing but a heading tells doses at several sites from varieties with several seeds.
    """
    names = reading.names
    others = [c for c in numbers[:_MOST_LOOKED_AT] if c not in reading.used and c.repeats]
    if not others or any(column.is_name or column.is_setting for column in names):
        return
    if (values := reading.values[0].numbers) is None:
        return
    kept, owners = ~np.isnan(values), joint_levels(names)
    sums = Sums(np.ones(kept.sum()), values[kept], np.zeros(kept.sum()))
    for column in others:
        if kept.any() and _is_design(column, names) and not _restarts(column, names):
            strata = Strata(owners[kept], column.levels[kept] + 1, sums)
            if strata.is_shared and strata.chance < 0.01 and not column.counts_up:
                yield from (replace(reading, names=own) for own in ([column], [*names, column]))


def _rules_out_wide(reading: Layout, numbers: Columns, results_are_clear: bool) -> bool:
    """Return whether this reading is so likely that a wide one need not be offered."""
    text = [column for column in reading.names if not column.numeric]
    if any(column.is_name or column.is_setting for column in text):
        return True
    if reading.kind == BY_ROW:
        return series_in(numbers)[1]
    is_counted = reading.trials or reading.weight
    return results_are_clear and bool(text or reading.values[0].is_headed_as_results or is_counted)


def _readings(asked: Layout, free: Columns) -> list[Layout]:
    """Return every reading of the `free` columns that agrees with what was `asked`."""
    if asked.kind == WIDE:
        return [replace(asked, values=asked.values or wide.alternatives(free, True))]
    numbers = [column for column in free if column.numeric and not column.is_bookkeeping]
    if not (numbers or asked.values):  # results may happen to count up, and there are no others
        numbers = [c for c in free if c.numeric and c.name and not c.is_headed_as_bookkeeping]
    choices = [asked.names] if asked.names else name_choices(asked, free, numbers)
    has_results = any(c.is_headed_as_results for c in numbers) and not shared_words(numbers)
    has_words = any(c.is_name or c.is_setting or not c.numeric for own in choices for c in own)
    is_long = asked.values or asked.kind or len(numbers) == 1
    if (not choices and is_long) or (has_results and not (has_words or asked.names)):
        choices += [  # so compare the sites, or the benchmarks
            [c] for c in free if (c.is_name or c.is_called(words.BLOCKS)) and c not in numbers
        ]
    if asked.kind == BY_ROW and not choices:
        return [replace(asked, values=asked.values or numbers)]
    found = [reading for names in choices for reading in _with_names(asked, names, numbers, free)]
    if len(found) == 1 and found[0].kind == LONG and not asked.names:
        found += _other_factors(found[0], numbers)
    if any(vars(asked).values()) or len(numbers) < 2:
        return found
    if any(_rules_out_wide(reading, numbers, len(found) == len(choices)) for reading in found):
        return found
    return [*found, *wide.readings(free, bool(found))]


def _last_resorts(asked: Layout, free: Columns) -> list[Layout]:
    """Return readings that take no heed of the headings, for when none is left that does."""
    numeric = [column for column in free if column.numeric]
    names = [asked.names] if asked.names else [[c] for c in free[:MOST_NAMING] if c.n_levels > 1]
    found = [
        replace(asked, kind=LONG, names=own, values=[value])
        for own in names
        for value in asked.values or numeric[:MOST_NAMING]
        if value not in own
    ]
    if len(numeric) > 1 and not any(vars(asked).values()):
        found.append(Layout(WIDE, values=numeric))
    return found


def decide(columns: Columns, asked: Layout, reserved: Columns, request: Request) -> Layout:
    """Return the one reading that fits what was `asked`, without using the `reserved` columns.

    Raises:
        Doubt: if several readings fit, or none does. Its requests go on from `request`.
        ValueError: if a column is given twice, or the table has no rows.
    """
    given = [*asked.named, *reserved]
    if len(set(given)) < len(given):
        twice = next(column for column in given if given.count(column) > 1)
        raise ValueError(f"{twice.name!r} is given twice: each needs a different column")
    taken = {*asked.used, *reserved}
    readings = _readings(asked, free := [column for column in columns if column not in taken])
    if len(readings) == 1:
        return readings[0]
    if not any(map(len, columns)):
        raise ValueError("it has a header, but no results")
    listed = ", ".join(repr(column.name) for column in columns[:1000])
    if not readings:
        raise Doubt(
            f"among the columns {listed}, the alternatives and their results were not both found "
            "(identifiers, seeds, years and counters are neither): name them with --alternative "
            "and --value, or say --wide if each column is an alternative.",
            [reading.request(request) for reading in _last_resorts(asked, free)],
        )
    more = ""
    if len({tuple(one.values) for one in readings if one.kind == LONG}) > 8:
        more = ", with --value COLUMN for any column of results"
        readings.sort(key=lambda one: one.kind == LONG and not one.values[0].is_headed_as_results)
    requests = list(dict.fromkeys(reading.request(request) for reading in readings))
    raise Doubt(f"the layout is ambiguous, with columns {listed}. Say which it is{more}:", requests)
