"""The readings in which a row stands for many results: as counts, a summary or a frequency.

Each function takes a long layout that has its names, and the columns that are still `free`.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rs_gym.tables import words
from rs_gym.tables.columns import Column
from rs_gym.tables.levels import joint_levels, n_joint
from rs_gym.tables.numbers import rounding
from rs_gym.tables.request import BY_ROW, Columns, Doubt, Layout, Request

_MOST_COLUMNS = 6  # whose pairs and triples are tried
_UNEVEN = 0.15  # the least coefficient of variation of frequencies that have no heading


def _only(columns: Columns, vocabulary: frozenset[str]) -> Column | None:
    """Return the column whose heading has a word of `vocabulary`, if there is exactly one."""
    found = [column for column in columns if column.says(vocabulary)]
    return found[0] if len(found) == 1 else None


def _are_counts(column: Column) -> bool:
    return column.is_whole and column.whole.min() >= 0


def could_count(successes: Column, trials: Column) -> bool:
    """Return whether both columns are whole numbers, with 0 <= successes <= trials in each row."""
    are_whole = successes is not trials and _are_counts(successes) and trials.is_whole
    return are_whole and bool((successes.whole <= trials.whole).all())


def is_their_rate(rate: Column, successes: Column, trials: Column) -> bool:
    """Return whether a column is successes over trials, as a share or a percentage."""
    x, won, tried = (column.first_numbers for column in (rate, successes, trials))
    kept = (tried > 0) & ~np.isnan(x + won)
    x, shares = x[kept], won[kept] / tried[kept]
    slack = 1.001 * rounding(x).min(initial=1.0) + 1e-6 * shares
    return bool(x.any() and any((np.abs(x - k * shares) <= slack).all() for k in (1.0, 100.0)))


def could_be_a_rate(rate: Column, trials: Column) -> bool:
    """Return whether some whole numbers of successes give this rate, as it is rounded."""
    x, tried = rate.first_numbers, trials.first_numbers
    per = 100.0 if words.is_percent(rate.name) and "%" not in str(rate.sample) else 1.0
    won, slack = x / per * tried, 1.001 * rounding(x[x == x]).min(initial=1.0) / per * tried
    return not (np.abs(won - np.round(won)) > slack + 1e-6 * won).any()


def pairs(columns: Columns) -> list[tuple[Column, Column]]:
    """Return each two of the first columns that could be successes and trials."""
    whole = [column for column in columns if column.is_whole][:_MOST_COLUMNS]
    return [
        (s, n)
        for s, n in itertools.permutations(whole, 2)
        if could_count(s, n) and s.whole.max() > 0
    ]


def by_a_rate(layout: Layout, values: Columns) -> Layout | None:
    """Return the reading as counts, if there are just those and the rate that they come to."""
    for successes, trials in pairs(values) if len(values) == 3 else ():
        rate = next(column for column in values if column not in (successes, trials))
        if not layout.trials and is_their_rate(rate, successes, trials):
            return replace(layout, values=[successes], trials=trials)
    return None


def by_headings(layout: Layout, free: Columns) -> list[Layout]:
    """Return the readings as counts, or as counts, means and deviations, that the headings give."""
    value = layout.values[0] if layout.values else None
    spreads = (words.DEVIATIONS, words.STANDARD_ERRORS, words.VARIANCES)
    plain = [column for column in free if not column.has_spreads]
    sd = layout.sd or next(filter(None, (_only(plain, kind) for kind in spreads)), None)
    others = words.SUCCESSES | words.RATES | words.MEANS
    trials = layout.trials or _only(
        [c for c in free if c is not sd and not c.says(others)], words.TRIALS
    )
    rest = [column for column in free if column not in (trials, sd)]
    mean = value or _only(rest, words.MEANS) or (rest[0] if len(rest) == 1 else None)
    if mean and mean.has_spreads and trials and not layout.sd:
        return [replace(layout, values=[mean], trials=trials)]
    if sd and mean and (layout.sd or layout.trials or mean.says(words.MEANS) or not value):
        summary = replace(layout, values=[mean], sd=sd)
        if trials:
            return [replace(summary, trials=trials)]
        sizes = [c for c in rest if c is not mean and c.is_whole and c.whole.min() > 1]
        if layout.sd or (not value and mean.says(words.MEANS) and len(rest) == 1):
            return [summary]
        if not value and mean.says(words.MEANS):
            return [*(replace(summary, trials=c) for c in sizes), replace(summary, sd=None)]
    counted = [c for c in rest if not c.says(words.RATES)]
    won = value or _only(counted, words.SUCCESSES) or _only(rest, words.RATES)
    if layout.trials:
        won = won or (rest[0] if len(rest) == 1 else None)
        return [replace(layout, values=[won])] if won else []
    if won and won.says(words.SUCCESSES | words.RATES) and not won.yes_no:
        is_rate, lost = won.says(words.RATES), _only(rest, words.FAILURES)
        if trials and (
            is_rate or could_count(won, trials) or not (won.is_whole and trials.is_whole)
        ):
            return [replace(layout, values=[won], trials=trials)]
        if lost and not (trials or is_rate) and _are_counts(won) and _are_counts(lost):
            return [replace(layout, values=[won], trials=won.plus(lost))]
    return []


def unheaded(layout: Layout, values: Columns, once_each: bool) -> Iterator[Layout]:
    """Yield the readings as counts or summaries that the numbers allow, whatever the headings."""
    for successes, trials in pairs(values):
        if once_each or successes.whole.max() > 1:
            yield replace(layout, values=[successes], trials=trials)
    if (
        len(values) == 2
        and all(map(_are_counts, values))
        and not any(c.says(words.TRIALS) for c in values)
    ):
        for won, lost in itertools.permutations(values):
            yield replace(layout, values=[won], trials=won.plus(lost))
    if once_each and len(values) < _MOST_COLUMNS:
        for size in [c for c in values if c.is_whole and c.whole.min() > 1]:
            rest = [column for column in values if column is not size and not column.sources]
            for mean in rest:
                if (
                    mean.has_spreads
                    or (mean.first_numbers >= 0).all() & (mean.first_numbers < 1).all()
                ):
                    yield replace(layout, values=[mean], trials=size)
            for mean, sd in itertools.permutations(rest, 2):
                if sd.has_fractions and not (sd.first_numbers < 0).any():
                    yield replace(layout, values=[mean], trials=size, sd=sd)


def tallies(layout: Layout, numbers: Columns) -> list[Layout]:
    """Return the reading as a crosstab, whose headings are results and whose cells count them."""
    headed = [column for column in numbers[:30] if column.heading_as_result is not None]
    if len(headed) < max(len(numbers) - 1, 2) or not all(map(_are_counts, headed)):
        return []
    return [replace(layout, kind=BY_ROW, values=headed, is_tally=True)]


def _is_uneven(weight: Column, names: Columns) -> bool:
    """Return whether an alternative's counts differ more than its repeated results mostly would."""
    owners, x = joint_levels(names), weight.whole
    means = (np.bincount(owners, x) / np.bincount(owners))[owners]
    return bool(x.max() >= 10 and np.mean((x / np.maximum(means, 1) - 1) ** 2) > _UNEVEN**2)


def _may_be_frequencies(column: Column) -> bool:
    if not (_are_counts(column) and column.whole.max() > 1):
        return False
    is_else = column.says(words.RESULTS | words.MEASURES | words.SUCCESSES | words.TRIALS)
    is_set = column.is_bookkeeping or (column.is_orderly and column.repeats)
    return column.says(words.FREQUENCIES) or not (is_else or is_set)


def _lists_each_once(value: Column, names: Columns, others: Columns) -> bool:
    """Return whether the alternatives share these values, and none has one twice in a condition."""
    if 4 * value.n_levels > 3 * len(value) or not (value.numeric or value.n_levels == 2):
        return False
    labels = [
        c for c in others if c is not value and c.repeats and (c.is_bookkeeping or not c.numeric)
    ]
    is_shared = n_joint([*names, value]) >= 1.5 * value.n_levels
    return is_shared and n_joint([*names, value, *labels]) == len(value)


def frequencies(layout: Layout, free: Columns) -> tuple[list[Layout], bool]:
    """Return the readings in which a column says how often a result occurs; and if one is sure."""
    free = [column for column in free if column.n_levels > 1 and not column.is_remark]
    if len(free) > _MOST_COLUMNS or layout.trials or layout.sd:
        return [], False
    found: list[Layout] = []
    for weight in filter(_may_be_frequencies, free):
        is_headed, rest = weight.says(words.FREQUENCIES), [c for c in free if c is not weight]
        for value in layout.values or [c for c in rest if not (c.is_bookkeeping or c.is_setting)]:
            if not _lists_each_once(value, layout.names, rest):
                continue
            is_result = layout.values or value.yes_no or value.is_headed_as_results
            if is_headed and is_result and value.numeric:
                return [replace(layout, values=[value], weight=weight)], True
            if is_headed or _is_uneven(weight, layout.names):
                own = [value] if value.numeric else map(value.is_level, value.labels())
                found += [replace(layout, values=[column], weight=weight) for column in own]
    return found, False


def check_rates(layout: Layout, unused: Columns, request: Request) -> None:
    """Raise Doubt if a reading as successes and trials has a rate that does not match them."""
    value, trials = layout.values[0], layout.trials
    assert trials is not None
    numbers = [c for c in unused if c.numeric and not c.is_bookkeeping][:8]
    counted = pairs([trials, value, *numbers])
    if value.is_whole and not (value.says(words.RATES) or words.is_percent(value.name)):
        stems = {word[:5] for word in value.words}  # so that "conversion" fits "conversions"
        rates = [c for c in numbers if c.says(words.RATES) and not is_their_rate(c, value, trials)]
        own = [c for c in rates if len(c.words) == 1 or any(word[:5] in stems for word in c.words)]
        if not own:
            return
        rate, cause = own[0], f"{own[0].name!r} is not {value.name!r} over {trials.name!r}"
        other = replace(layout, values=[rate], without=[value])
    else:
        over = [n for s, n in counted if is_their_rate(value, s, n)]
        has_successes = any(n is trials and s.says(words.SUCCESSES) for s, n in counted)
        if trials in over or (could_be_a_rate(value, trials) and not (over or has_successes)):
            return
        rate, cause = value, f"{value.name!r} does not match the counts in {trials.name!r}"
        other = replace(layout, trials=None, without=[trials, *numbers])
    ways = [*(replace(layout, values=[s], trials=n, without=[rate]) for s, n in counted), other]
    raise Doubt(f"{cause}. Say which to go by:", [way.request(request) for way in ways])
