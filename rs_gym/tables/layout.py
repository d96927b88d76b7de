"""Which columns name the alternatives, and which hold their results.

A table is long if each row has one result, wide if each column is an alternative, and by row if
each row is an alternative with its results across.

A reading is one way to understand the table. Every reading that the headings and cells leave open
is listed, and one is taken only if it is alone. Below, `asked` is what the user has said, `free` is
the columns with no role yet, and `numbers` is those of them that could hold results.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rs_gym.tables import counts, units, words
from rs_gym.tables.columns import Column, determines, joint_levels, n_joint
from rs_gym.tables.request import BY_ROW, LONG, WIDE, Columns, Doubt, Layout, Request
from rs_gym.tables.strata import Strata, Sums

_MOST_LISTED = 30  # readings that differ only in their column of results
_MOST_NAMING = 8  # columns that are each offered as the names
_MANY_IDS = 20  # rows, each with its own numbered label


def _series(columns: Columns) -> tuple[list[Column], bool]:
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
    few = len(numbers) <= _MOST_LISTED and not once_each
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
    series, counts_repeats = _series(numbers)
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


def _has_control(numbers: Columns) -> bool:
    """Return whether a column is headed as a control is, which suggests a wide table."""
    return any(column.is_called(words.CONTROLS) for column in numbers)


def _are_ids(column: Column) -> bool:
    """Return whether each of many rows has a label of its own, with digits in it."""
    is_numbered = all(re.search(r"\d", str(cell)) for cell in column.sample)
    return column.n_levels == len(column) >= _MANY_IDS and is_numbered and not column.numeric


def _each_way(columns: Columns) -> list[Columns]:
    """Return the ways in which these columns could name the alternatives: each, and all together.

    Of those that only say the same in other words, one is kept.
    """
    columns = [c for c in columns if not _are_ids(c)] or columns
    kept: list[Column] = []
    for column in sorted(columns, key=lambda c: (c.numeric, not c.name))[:_MOST_NAMING]:
        if not any(o.n_levels == column.n_levels and determines([o], column) for o in kept):
            kept.append(column)
    kept.sort(key=lambda column: column.index)
    is_finer = len(kept) > 1 and n_joint(kept) > max(column.n_levels for column in kept)
    return [*([column] for column in kept), *[kept] * is_finer]


def _by_usual_headings(usual: Columns, settings: Columns, text: Columns) -> list[Columns]:
    """Return the ways to name the alternatives, given columns that are headed as names are."""
    finest = [[c] for c in sorted(usual, key=lambda c: c.numeric) if n_joint(usual) == n_joint([c])]
    further = [column for column in settings if not determines(usual, column)]
    ways = [*(finest[:1] or _each_way(usual)), *[[*usual, *further]] * bool(further)]
    if usual[0].words == ["name"] and not usual[0].repeats:  # it may name people, or runs
        ways += [[c] for c in text if c not in usual and c.repeats and c.sizes.min() > 1]
    return ways


def _name_choices(asked: Layout, free: Columns, numbers: Columns) -> list[Columns]:
    """Return each set of columns that might name the alternatives."""
    free = [c for c in free if not c.is_remark and (c.n_levels > 1 or c.empty.any())]
    varied = [column for column in free if column.n_levels and not column.is_bookkeeping]
    if parameters := [column for column in varied if column.is_parameter]:
        words_too = [c for c in free if not (c.numeric or c.is_parameter) and c.is_even]
        crossed = [
            c for c in words_too if n_joint([c, *parameters]) == c.n_levels * n_joint(parameters)
        ]
        return [*([c] for c in crossed), parameters, *([c, *parameters] for c in crossed)]
    results, series = [c for c in numbers if c.is_headed_as_results], _series(numbers)
    sure = bool(asked.values or asked.trials or results or series[1])
    has_sites = any(column.is_called(words.BLOCKS) and not column.numeric for column in free)
    text = [column for column in varied if not column.numeric]
    text = [column for column in text if not column.holds_units] or text * (not has_sites)
    others = [c for c in varied if c.numeric and c not in results and c not in series[0]]
    settings = [c for c in text if c.is_setting]
    settings += [c for c in others if c.is_setting and (c.repeats or (sure and not text))]
    usual = [column for column in text if column.is_name]
    if sure or not _has_control(numbers):
        usual += [c for c in others if c.is_name and (c.repeats or (sure and not usual))]
    if usual and not (len(usual) > 1 and all(c.numeric for c in usual) and not sure):
        return _by_usual_headings(usual, settings, text)
    if settings or all(map(_are_ids, text)):
        mixed = not all(column.yes_no for column in numbers)
        everything = [*numbers, *asked.values]
        text += [c for c in others if c.looks_like_labels(everything) or (c.yes_no and mixed)]
    if settings and sure:  # a tuner's other settings have names that cannot all be known
        figures = words.TRIALS | words.MEANS | words.DEVIATIONS | words.STANDARD_ERRORS
        text += [c for c in others if 3 * c.n_levels <= 2 * len(c) and not c.says(figures)]
    found = [column for column in varied if column in text or column in settings]
    if settings and all(column.numeric or column in settings for column in found):
        return [found]
    return _each_way(found or (others if sure and len(others) == 1 else []))


def _other_factors(reading: Layout, numbers: Columns) -> Iterator[Layout]:
    """Yield the readings whose names are numbers that were set, and that change the results.

    Nothing but a heading tells doses at several sites from varieties with several seeds.
    """
    names = reading.names
    others = [c for c in numbers[:_MOST_LISTED] if c not in reading.used and c.repeats]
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


def _shared_words(columns: Columns) -> set[str]:
    return set.intersection(*(set(column.words) for column in columns))


def _wide(free: Columns, is_asked: bool, has_rivals: bool) -> Iterator[Layout]:
    """Yield the reading with a column for each alternative, then any that cast doubt on it.

    A column that is headed as bookkeeping is left out only if its numbers bear that out.
    `has_rivals` says whether readings with a column of names have been found already.
    """
    numeric = [column for column in free if column.numeric]
    plain = [column for column in numeric if not column.is_bookkeeping]
    headed = [c for c in numeric if c.is_headed_as_bookkeeping and not c.is_orderly]
    headed = [c for c in headed if not _is_unlike(c, plain, 10.0 if is_asked else 3.0)]
    numbers = [column for column in numeric if column in headed or not column.is_bookkeeping]
    yield Layout(WIDE, values=(numbers := numbers if len(numbers) > 1 else numeric))
    if is_asked:
        return
    odd = [
        c for c in numbers if c.counts_up and (len(c) > 3 or any(x.has_fractions for x in numbers))
    ]
    is_converted = len({units.in_heading(column.name) for column in numbers}) > 1
    factor = np.inf if is_converted else 100.0 if len(numbers) == 2 else 10.0
    odd += [c for c in numbers[:50] if len(c) > 4 and _is_unlike(c, numbers, factor)]
    odd = list(dict.fromkeys([*headed, *odd]))
    for some in (
        [odd, *([column] for column in odd[:_MOST_NAMING])]
        if odd != numbers or len(odd) > 2
        else []
    ):
        if some:
            yield Layout(WIDE, without=some)
    known = words.NAMES | words.RESULTS | words.MEASURES | words.SETTINGS | words.DEVIATIONS
    known |= words.TRIALS - {"n", "total"}
    shared = _shared_words(numbers)
    is_told = any(
        c.is_called(known - words.NAMES) and len(c.words) < 3 if len(numbers) == 2 else False
        for c in numbers
    ) or any(column.says(known) and len(column.words) == 1 for column in numbers)
    if _series(numbers)[1]:
        yield Layout(BY_ROW, values=numbers)
    elif not has_rivals and (
        (is_told and not (shared or _has_control(numbers))) or (odd and len(numbers) == 2)
    ):
        for names, values in itertools.permutations(numbers[:3], 2):
            yield Layout(LONG, [names], [values])


def _rules_out_wide(reading: Layout, numbers: Columns, results_are_clear: bool) -> bool:
    """Return whether this reading is so likely that a wide one need not be offered."""
    text = [column for column in reading.names if not column.numeric]
    if any(column.is_name or column.is_setting for column in text):
        return True
    if reading.kind == BY_ROW:
        return _series(numbers)[1]
    is_counted = reading.trials or reading.weight
    return results_are_clear and bool(text or reading.values[0].is_headed_as_results or is_counted)


def _readings(asked: Layout, free: Columns) -> list[Layout]:
    """Return every reading of the `free` columns that agrees with what was `asked`."""
    if asked.kind == WIDE:
        return [asked] if asked.values else list(_wide(free, True, False))
    numbers = [column for column in free if column.numeric and not column.is_bookkeeping]
    if not (numbers or asked.values):  # results may happen to count up, and there are no others
        numbers = [c for c in free if c.numeric and c.name and not c.is_headed_as_bookkeeping]
    choices = [asked.names] if asked.names else _name_choices(asked, free, numbers)
    has_results = any(c.is_headed_as_results for c in numbers) and not _shared_words(numbers)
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
    return [*found, *_wide(free, False, bool(found))]


def _last_resorts(asked: Layout, free: Columns) -> list[Layout]:
    """Return readings that take no heed of the headings, for when none is left that does."""
    numeric = [column for column in free if column.numeric]
    names = [asked.names] if asked.names else [[c] for c in free[:_MOST_NAMING] if c.n_levels > 1]
    found = [
        replace(asked, kind=LONG, names=own, values=[value])
        for own in names
        for value in asked.values or numeric[:_MOST_NAMING]
        if value not in own
    ]
    return found + [Layout(WIDE, values=numeric)] * (
        len(numeric) > 1 and not any(vars(asked).values())
    )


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
    if len(readings) == 1 and not (
        readings[0].values[:1] and readings[0].values[0].sources and not asked.values
    ):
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
