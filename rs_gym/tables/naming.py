"""Which columns might name a table's alternatives. The terms are those of `layout`."""

import re

from rs_gym.tables import words
from rs_gym.tables.columns import Column, has_control, series_in
from rs_gym.tables.levels import determines, n_joint
from rs_gym.tables.request import Columns, Layout

MOST_NAMING = 8  # columns that are each offered as the names
_MANY_IDS = 20  # rows, each with its own numbered label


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
    for column in sorted(columns, key=lambda c: (c.numeric, not c.name))[:MOST_NAMING]:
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


def name_choices(asked: Layout, free: Columns, numbers: Columns) -> list[Columns]:
    """Return each set of columns that might name the alternatives."""
    free = [c for c in free if not c.is_remark and (c.n_levels > 1 or c.empty.any())]
    varied = [column for column in free if column.n_levels and not column.is_bookkeeping]
    if parameters := [column for column in varied if column.is_parameter]:
        words_too = [c for c in free if not (c.numeric or c.is_parameter) and c.is_even]
        crossed = [
            c for c in words_too if n_joint([c, *parameters]) == c.n_levels * n_joint(parameters)
        ]
        return [*([c] for c in crossed), parameters, *([c, *parameters] for c in crossed)]
    results, series = [c for c in numbers if c.is_headed_as_results], series_in(numbers)
    sure = bool(asked.values or asked.trials or results or series[1])
    has_sites = any(column.is_called(words.BLOCKS) and not column.numeric for column in free)
    text = [column for column in varied if not column.numeric]
    text = [column for column in text if not column.holds_units] or text * (not has_sites)
    others = [c for c in varied if c.numeric and c not in results and c not in series[0]]
    settings = [c for c in text if c.is_setting]
    settings += [c for c in others if c.is_setting and (c.repeats or (sure and not text))]
    usual = [column for column in text if column.is_name]
    if sure or not has_control(numbers):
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
