"""Which columns name the alternatives, and which hold their results.

Every reading that the headings and cells leave open is listed, as the request that would ask for
it. One is taken only if it is alone. Below, `free` is the columns that the user has given no part,
and `numbers` is those of them that could hold results.
"""

import itertools
import re
from collections import Counter

import numpy as np

from rs_gym.tables import words
from rs_gym.tables.columns import Column, Columns, determines, joint, n_joint, turns
from rs_gym.tables.request import BY_ROW, CELLS, LONG, WIDE, Doubt, Request

_DURATION = re.compile(r"[\d:.]+")  # which would pass for a time of day
_FIGURES = re.compile(r"[\d.,]+%? ?[(\[/]|\[\d")  # as in "20 (19.6)", "5/10" and "[1, 2]"
_MOST = 6  # columns whose pairs are tried
_MANY_IDS = 20  # rows, each with a label of its own
_MOST_GRADES = 100  # different results, in a table of their frequencies
_UNEVEN = 0.15  # the least coefficient of variation of frequencies that have no heading
_ROUNDED = 0.05  # how far from its counts' ratio a rate may be, as a share of that


def _saying(columns: Columns, vocabulary: words.Words) -> Columns:
    return [column for column in columns if column.says(vocabulary)]


def _repeats_in(numbers: Columns) -> Columns:
    """Return the columns whose headings differ only by a number that counts, as in "run 1"."""
    runs = [
        c for c in _saying(numbers, words.BOOKKEEPING) if re.search(r"^(?!.*train).*\d", c.name)
    ]
    return runs if runs[1:] and len({re.sub(r"\d+", "", c.name) for c in runs}) == 1 else []


def across(kind: str, free: Columns) -> Columns:
    """Return the columns of results in a table that is wide or by row."""
    numeric = [c for c in free if c.is_numeric and not c.is_remark]
    numbers = [c for c in numeric if not c.is_bookkeeping]
    if kind == BY_ROW:
        return _repeats_in(numbers) or numbers
    # An alternative may be called "Free trial". Its whole numbers are then like the others'.
    usual = max((c.size for c in numbers[:_MOST] if c.is_whole), default=0)
    kept = [
        c
        for c in numeric
        if not c.is_bookkeeping
        or (usual / 3 < c.size < 3 * usual and not (c.counts_up or c.is_even))
    ]
    return kept if kept[1:] else numeric


def _unlike(columns: Columns) -> Columns:
    """Return the columns that seem no alternatives, by their heading, their order or their size."""
    odd = [c for c in columns if c.is_bookkeeping]
    if not columns[_MOST:]:  # among many, a few odd ones are to be expected
        most = max(c.n_levels for c in columns)
        # Headings such as "dose" or "test loss" are a long table's, unless all share a word.
        if not (
            set.intersection(*({*c.words} for c in columns)) or _saying(columns, words.CONTROLS)
        ):
            odd += [c for c in columns if c.is_called(words.OF_LONG_TABLES)]
        odd += [
            c
            for c in columns
            if c.counts_up and c.n_levels > 2 and not all(o.is_whole for o in columns)
        ]
        odd += [c for c in columns if c.is_even and most > c.n_levels > 2]
        odd += [c for c in columns if most >= 3 * c.n_levels > 3 and c.codes.min() >= 0]
    by_size = sorted((c for c in columns if c.size > 0 and len(c.codes) > 4), key=lambda c: c.size)
    for k in range(1, len(by_size)):
        if by_size[k].size > by_size[k - 1].size * (10 if columns[2:] else 100):
            odd += by_size[:k] if 2 * k <= len(by_size) else by_size[k:]
    return odd


def _each_way(columns: Columns) -> list[Columns]:
    """Return each column that says something new, and then all of those together."""
    ways = [[c] for c in columns[:_MOST] if c.name or not columns[1:]]
    each: dict[bytes, Columns] = {}
    for way in [*ways, columns[:_MOST]] if columns else ():
        each.setdefault(joint(way).tobytes(), way)
    return list(each.values())


def _name_choices(free: Columns, has_results: bool) -> list[Columns]:
    """Return each set of columns that might name the alternatives."""
    varied = [
        c
        for c in free
        if (c.n_levels > 1 or not free[2:])
        and not (c.is_bookkeeping or c.is_remark or c.holds_units)
    ]
    text = [c for c in varied if not c.is_numeric]
    others = [
        c
        for c in varied
        if c.is_numeric and not c.is_result and has_results and (c.repeats or not text)
    ]
    parameters = [c for c in varied if c.is_parameter]
    settings = parameters or [c for c in text + others if c.is_setting]
    usual = [
        c for c in text + others if c.is_name and not c.is_setting and (c.repeats or not parameters)
    ]
    if usual:
        # Settings may tell more apart. Names that never recur may be those of people, or of runs.
        groups = [settings, *([c] for c in text if c.is_even)]
        further = [[*usual, *settings]] * any(not determines(usual, c) for c in settings)
        return _each_way(usual) + further + [own for own in groups if own and not usual[0].repeats]
    if parameters:  # unless all of them are tried with each of some names
        return [
            parameters,
            *([c] for c in free if c.is_even and not (c.is_numeric or c.is_setting)),
        ]
    text = [c for c in text if c.repeats or c.n_levels < _MANY_IDS] or text * (not others)
    if settings and {*text} <= {*settings}:  # a tuner's other settings cannot all be known by name
        return [
            [
                c
                for c in varied
                if c in settings or (c in others and c.repeats and not c.says(words.STATISTICS))
            ]
        ]
    sites = [c for c in free if has_results and not c.is_numeric and c.is_called(words.BLOCKS)]
    return _each_way(
        text + settings or [c for c in others if c.yes_no or c.words == ["id"]] or sites
    )


def _is_design(column: Column, names: Columns) -> bool:
    """Return whether its numbers were set and not measured, as seeds that all share are."""
    if column.yes_no or column.is_result:
        return False
    sizes = np.bincount(joint([*names, column]))
    filled = np.sum(sizes == sizes.max()) / n_joint(names) / column.n_levels
    # A few shared levels may be doses, which are alternatives too, unless others are so headed.
    is_crossed = filled >= 0.8 if column.n_levels > 5 else filled == 1 and names[0].is_name
    return bool(
        is_crossed
        or column.n_levels == 1
        or (column.repeats and column.counts_up)
        or (column.repeats and not np.ptp(column.numbers - turns(joint(names))))
    )


def could_count(successes: Column, trials: Column) -> bool:
    """Return whether both columns are whole numbers, and no row has more successes than trials."""
    return successes.is_whole and trials.is_whole and not any(successes.numbers > trials.numbers)


def _is_their_rate(rate: Column, successes: Column, trials: Column) -> bool:
    """Return whether a column is successes over trials, as a share or a percentage."""
    shares = successes.numbers / trials.numbers
    return any(np.nanmedian(abs(rate.numbers / shares / k - 1)) < _ROUNDED for k in (1, 100))


def _by_headings(request: Request, numbers: Columns) -> list[Request]:
    """Return the readings as summaries, or as counts, that the headings give."""
    sd = request.sd or [c for c in _saying(numbers, words.SPREADS) if not c.has_spreads]
    trials = request.trials or [
        c
        for c in _saying(numbers, words.TRIALS)
        if c.is_whole and not c.says(words.SUCCESSES | words.MEANS)
    ]
    rest = request.value or [c for c in numbers if c not in trials + sd]
    means = _saying(rest, words.MEANS)
    if (sd and (trials or means)) or (trials and any(c.has_spreads for c in rest)):
        each = itertools.product(means or rest, trials or [[]], sd or [[]])
        return [request.adding(value=x, trials=n, sd=s) for x, n, s in each]
    rates = [c for c in _saying(rest, words.RATES) if not c.size > 100]  # as percentages are
    won = [c for c in _saying(rest, words.SUCCESSES) if c not in rates and not c.yes_no]
    won += [r for r in rates if not any(_is_their_rate(r, s, n) for s in won for n in trials)]
    lost = _saying(numbers, words.FAILURES)
    won = [c for c in won if c not in lost]  # as "not converted" is
    pairs: list = [(s, n) for s in won for n in trials or [f"{s}+{c}" for c in lost]]
    pairs += [(s, n) for s, n in itertools.permutations(won, 2) if trials and could_count(s, n)]
    return [request.adding(value=s, trials=n) for s, n in pairs]


def _as_results(column: Column) -> list:
    """Return what --value could call it: itself, or each of a few words as the success."""
    if column.is_numeric:
        return [column]
    return [
        f"{column}={label}" for label in column.labels if column.repeats and column.n_levels <= 5
    ]


def _are_frequencies(weight: Column, value: Column, names: Columns, labels: Columns) -> bool:
    """Return whether one column may count how often each has the result in another."""
    if not weight.is_whole or weight.is_result or weight is value or value.n_levels > _MOST_GRADES:
        return False
    owners, x = joint(names), weight.numbers
    shares = x / (np.bincount(owners, x) / np.bincount(owners))[owners]
    is_uneven = weight.size >= 10 and shares.std() > _UNEVEN and not weight.says(words.STATISTICS)
    # The alternatives share the values, and none has one twice in the same conditions.
    return bool(
        (is_uneven or weight.says(words.FREQUENCIES))
        and value.repeats
        and not value.says(words.SPREADS)
        and n_joint([*names, value]) >= 1.5 * value.n_levels
        and n_joint([*names, value, *labels]) == len(x)
    )


def _with_names(request: Request, numbers: Columns, free: Columns) -> list[Request]:
    """Return the readings of a request that says which columns name the alternatives."""
    names, by_row = request.alternative, request._replace(kind=BY_ROW)
    # An empty column is for results that are still to come, unless another has them.
    outcomes = _saying(numbers, words.OUTCOMES)
    awaited = [] if any(c.sample for c in outcomes) else outcomes
    numbers = [c for c in numbers if c not in names and (c.sample or c in awaited)]
    if request.kind == BY_ROW or request.value[1:] or (_repeats_in(numbers) and not request.value):
        return [by_row]
    if request.weight:
        return [request.adding(value=c) for c in request.value or numbers]
    labels = [c for c in free if c not in names and c.repeats and c.is_label and not c.is_remark]
    grades, found = [c for c in labels if not c.is_bookkeeping], []
    for weight, value in itertools.product(
        numbers[:_MOST], request.value or (numbers + grades)[:_MOST]
    ):
        if not request.trials and _are_frequencies(weight, value, names, labels):
            found += [request.adding(value=own, weight=weight) for own in _as_results(value)]
            if weight.says(words.FREQUENCIES) and value.is_numeric and value.is_result:
                return found[-1:]
    if counted := _by_headings(request, numbers):
        return counted + found
    if request.value:
        return [*found, request.adding(ignore=[own.weight[0] for own in found])]
    once_each = bool(n_joint(names) == len(names[0].codes))
    if once_each and numbers[1:] and all(c.name.isdigit() for c in numbers):
        is_plain = names[0].is_name and not numbers[0].is_whole
        return [by_row] if is_plain else [by_row, by_row.adding(weight=CELLS)]
    values = [
        c for c in numbers if once_each or not (c.is_setting or _is_design(c, names))
    ] or numbers
    results = [c for c in values if c.is_called(words.RESULTS)]
    values += [c for c in grades if c.is_called(words.RESULTS) or not numbers]
    values = results if len(results) == 1 else sorted(values, key=lambda c: not c.is_result)
    for won, n in itertools.permutations(values[:_MOST], 2):
        is_share = won.size < 1 and n.says(words.TRIALS)
        is_upside_down = won.says(words.TRIALS) and not n.says(words.TRIALS)
        if is_share or (could_count(won, n) and won.size < 0.95 * n.size and not is_upside_down):
            found.append(request.adding(value=won, trials=n))
    if values and values[0].is_result:  # then a count or a spread beside it is none
        values = [c for c in values if c.is_result or not c.is_called(words.TRIALS | words.SPREADS)]
    elif values[1:]:
        for n, mean, sd in zip(numbers[:_MOST], numbers[1:], numbers[2:], strict=False):
            if n.is_whole and not (sd.is_whole or n.counts_up or sd.says(words.BOUNDS)):
                found.append(request.adding(trials=n, value=mean, sd=sd))
        if once_each and not _saying(values, words.FREQUENCIES):
            found += [by_row, by_row.adding(weight=CELLS)]
    return found + [request.adding(value=own) for column in values for own in _as_results(column)]


def _wide(request: Request, numbers: Columns, free: Columns) -> list[Request]:
    """Return the reading with a column for each alternative; and others, if that is in doubt."""
    said = Counter(word for c in numbers for word in {*c.words} & words.FIGURES)
    recurring = [word for word, n in said.items() if 1 < n < len(numbers)]
    rest = [c for c in numbers if not c.says(frozenset(recurring))]
    # As in "n_a, mean_a, n_b, mean_b"; or in "a, a_sd, b, b_sd", of which the `rest` can be read.
    if (recurring[1:] or 2 * len(rest) == len(numbers) > 0) and not request.value:
        raise Doubt(
            f"the columns {[c.name for c in numbers]} seem several figures for each alternative, "
            "side by side. Reshape it, so that one column names the alternative and each figure "
            "has one column, as in: arm, n, mean, sd. pandas.wide_to_long does that. Or with "
            "--wide, give --value for each column that is an alternative's results.",
            *[request._replace(kind=WIDE, value=rest)] * bool(rest),
        )
    wide = request._replace(kind=WIDE)
    if request.kind == WIDE:
        return [wide]
    odd = _unlike(across(WIDE, free))
    return (
        [wide.adding(ignore=odd)] * bool(odd)
        + [wide]
        + [request._replace(kind=BY_ROW)] * bool(_repeats_in(numbers))
    )


def _unread(free: Columns) -> Columns:
    """Return the columns that seem to hold results, in cells that are no numbers."""
    return [
        c
        for c in free
        if c.n_levels > 1 and not (c.is_numeric or c.is_name or c.is_remark or c.holds_units)
        if not c.is_bookkeeping or c.mostly(_DURATION.fullmatch)
        if c.says(words.OUTCOMES | words.MEANS | words.GRADES)
        or (c.mostly(_FIGURES.match) and not c.is_bookkeeping)
    ]


def decide(request: Request, free: Columns) -> Request:
    """Return the request for the one reading that fits.

    Raises:
        Doubt: if several readings fit, or none does.
    """
    numbers = [c for c in free if c.is_numeric and not (c.is_bookkeeping or c.is_remark)]
    # Results may happen to count up, where there are no others.
    numbers = numbers or [
        c for c in free if c.is_numeric and c.name and not c.says(words.BOOKKEEPING)
    ]
    is_long = (
        request.kind == BY_ROW
        or request.alternative
        or request.value
        or request.trials
        or len(numbers) < 2
    )
    # In "score_a, score_b", neither is the one column of results.
    results = sum(c.is_result or c.says(words.STATISTICS) for c in numbers)
    has_results = bool(is_long or 0 < results < len(numbers) or _repeats_in(numbers))
    choices = [request.alternative] if request.alternative else _name_choices(free, has_results)
    found = [
        own
        for names in choices
        if request.kind != WIDE
        for own in _with_names(request.adding(alternative=names), numbers, free)
    ]
    is_named = any(c.is_name or c.is_setting for c in itertools.chain(*choices))
    are_figures = found and all(c.name.casefold() in words.FIGURES | words.RATES for c in numbers)
    if request.kind == WIDE or not (is_long or is_named or are_figures or len(found) == 1):
        found += _wide(request, numbers, free)
    values = [c for own in found for c in own.value]
    is_plain = request.value or request.kind != LONG or any(own.trials for own in found)
    if not (is_plain or any(getattr(c, "is_result", True) for c in values) or found[1:]):
        for column in _unread([c for c in free if not any(c in names for names in choices)]):
            named = request.adding(alternative=[*choices, []][0])
            raise Doubt(
                f"{column.name!r} may hold the results, but its cells, such as "
                f"{column.sample[0]!r:.40}, are no plain numbers. Rewrite them so, or say which "
                "column has the results:",
                *(named.adding(value=own) for own in _as_results(column)),
                *found,
            )
    if len(found) == 1 or (request.kind == BY_ROW and not found):
        return [*found, request][0]
    if not any(column.n_levels for column in free):
        raise ValueError("it has a header, but no results")
    # Whatever the headings say, a column with a few cells that recur may hold the names.
    guesses = [
        request.adding(alternative=request.alternative or a, value=request.value or b)
        for a, b in itertools.product(free[:_MOST], repeat=2)
        if a.repeats and b.is_numeric and a is not b
        if not found or not (is_named or a.is_label or b.is_label)
        if not found or a.is_even or 2 * a.n_levels <= b.n_levels
    ]
    cause = "ambiguous" if found else "not plain (seeds and counters are not names or results)"
    raise Doubt(
        f"the layout is {cause}, with the columns {', '.join(repr(c.name) for c in free[:1000])}. "
        "Name them with --alternative COLUMN and --value COLUMN, and any counts with --trials, "
        "--sd or --weight; or say --wide or --by-row.",
        *found or [request._replace(kind=WIDE)],
        *guesses,
    )
