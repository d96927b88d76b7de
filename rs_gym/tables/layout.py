"""Which columns name the alternatives, and which hold their results.

A table is long if each row has one result, wide if each column is an alternative, and by row if
each row is an alternative with its results across.

A reading is one way to understand the table. Every reading that the headings and cells leave open
is listed, and one is taken only if it is alone. Below, `asked` is what the user has said, `free` is
the columns with no role yet, and `numbers` is those of them that could hold results.
"""

import itertools
import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from rs_gym.tables import words
from rs_gym.tables.columns import Column, determines, labels_of

LONG, WIDE, BY_ROW = "long", "wide", "by row"
Columns = Sequence[Column]
_MOST_LISTED = 8  # readings that differ only in their column of results


@dataclass(frozen=True)
class Layout:
    """A reading of a table: its kind, and the columns that play each part.

    With parts left out, it is what the user has said about the table.
    """

    kind: str | None = None
    names: Columns = ()
    values: Columns = ()
    trials: Column | None = None  # with it, the values count successes, or with `sd` are means
    sd: Column | None = None
    failures: Column | None = None
    without: Columns = ()  # what --ignore must name, for a wide reading to be this one

    def flags(self) -> str:
        """Return the command-line flags that ask for this reading."""
        parts = {WIDE: ["--wide"], BY_ROW: ["--by-row"]}.get(self.kind or "", [])
        listed = {
            "--alternative": self.names,
            "--value": self.values if self.kind == LONG else (),
            "--trials": [self.trials],
            "--sd": [self.sd],
            "--ignore": self.without,
        }
        for flag, columns in listed.items():
            for column in filter(None, columns):
                glue = "=" if column.name.startswith("-") else " "
                parts.append(flag + glue + shlex.quote(column.name))
        return " ".join(parts)


class Ambiguous(ValueError):
    """The table has no single reading. `ways` holds the flags of each reading that remains."""

    def __init__(self, cause: str, ways: Sequence[str] = ()) -> None:
        super().__init__("\n  ".join([cause, *ways]))
        self.cause, self.ways = cause, ways


def _only(columns: Columns, vocabulary: frozenset[str]) -> Column | None:
    """Return the column whose heading has a word of `vocabulary`, if there is exactly one."""
    found = [column for column in columns if column.says(vocabulary)]
    return found[0] if len(found) == 1 else None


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
    stem = [word for word in runs[0][0].words if not word.isdigit()]
    counting = words.COUNTERS | words.IDENTIFIERS | words.BLOCKS
    return runs[0], not counting.isdisjoint(stem)


def _could_count(successes: Column, trials: Column) -> bool:
    """Return whether both columns are whole numbers, with 0 <= successes <= trials in each row."""
    won, tried = successes.whole or [], trials.whole or []
    return bool(won and tried) and all(0 <= s <= n for s, n in zip(won, tried, strict=True))


def _summarised(layout: Layout, free: Columns) -> Layout | None:
    """Return the reading as successes and trials, or as counts, means and deviations; or None.

    Raises:
        Ambiguous: if there are means and deviations, but no column of counts.
    """
    value = layout.values[0] if layout.values else None
    spreads = (words.DEVIATIONS, words.STANDARD_ERRORS, words.VARIANCES)
    sd = layout.sd or next(filter(None, (_only(free, kind) for kind in spreads)), None)
    rest = [c for c in free if c is not sd and not c.says(words.SUCCESSES | words.RATES)]
    trials = layout.trials or _only([c for c in rest if not c.says(words.MEANS)], words.TRIALS)
    rest = [column for column in free if column not in (trials, sd)]
    mean = value or _only(rest, words.MEANS) or (rest[0] if len(rest) == 1 else None)
    if sd and mean and (layout.sd or layout.trials or mean.says(words.MEANS) or not value):
        if trials:
            return replace(layout, values=[mean], trials=trials, sd=sd)
        if layout.sd or (not value and mean.says(words.MEANS)):
            raise Ambiguous(
                f"{mean.name!r} and {sd.name!r} need a column that counts the results; name it "
                "with --trials, or read each mean as a single result with",
                [replace(layout, values=[mean], sd=None).flags()],
            )
    counted = [c for c in rest if not c.says(words.RATES)]
    won = value or _only(counted, words.SUCCESSES) or _only(rest, words.RATES)
    if layout.trials:
        won = won or (rest[0] if len(rest) == 1 else None)
        return replace(layout, values=[won]) if won else None
    if won and won.says(words.SUCCESSES | words.RATES) and not won.yes_no:
        lost = _only(rest, words.FAILURES)
        if trials and (
            won.says(words.RATES) or _could_count(won, trials) or not (won.whole and trials.whole)
        ):
            return replace(layout, values=[won], trials=trials)
        if lost and not (trials or value or won.says(words.RATES)):
            return replace(layout, values=[won], failures=lost)
    return None


def _restarts(column: Column, names: Columns) -> bool:
    """Return whether the column numbers each alternative's rows, starting afresh for each."""
    seen: dict[object, int] = {}
    if not column.whole or column.whole[0] not in (0, 1) or not column.repeats:
        return False
    for name, number in zip(labels_of(names), column.whole, strict=True):
        if number != seen.get(name, column.whole[0]):
            return False
        seen[name] = number + 1
    return True


def _with_names(asked: Layout, names: Columns, numbers: Columns) -> Iterator[Layout]:
    """Yield the readings in which the columns `names` name the alternatives."""
    layout, free = replace(asked, kind=LONG, names=names), [c for c in numbers if c not in names]
    series, counts_repeats = _series(free)
    if asked.kind == BY_ROW or len(asked.values) > 1:
        plain = [c for c in free if not c.is_called(words.SUMMARIES | words.DEVIATIONS)]
        yield replace(
            layout, kind=BY_ROW, values=asked.values or (counts_repeats and series) or plain
        )
        return
    once_each = len(set(labels_of(names))) == len(names[0].cells)
    usual = once_each and all(column.is_name or column.is_setting for column in names)
    if series and (counts_repeats or (usual and series == free)) and not asked.values:
        yield replace(layout, kind=BY_ROW, values=series)
        return
    if summary := _summarised(layout, free):
        yield summary
        return
    if len(free) > 1:
        free = [column for column in free if not _restarts(column, names)] or free
    measured = [c for c in free if not (c.is_setting or c.looks_like_labels(free))]
    measure = measured if len(measured) == 1 and measured[0].says(words.MEASURES) else []
    result = [column for column in free if column.is_called(words.RESULTS)]
    values = asked.values or (result if len(result) == 1 else measure or free)
    yield from (replace(layout, values=[value]) for value in values)
    if once_each and not asked.trials:
        if len(values) > 1:
            yield replace(layout, kind=BY_ROW, values=values)
        totals = [c for c in free if c.says(words.TRIALS) or (len(values) == len(free) == 2)]
        for value, trials in itertools.product(values, totals):
            if value is not trials and _could_count(value, trials):
                yield replace(layout, values=[value], trials=trials)


def _has_control(numbers: Columns) -> bool:
    """Return whether a column is headed as a control is, which suggests a wide table."""
    return any(column.is_called(words.CONTROLS) for column in numbers)


def _finest(columns: Columns) -> list[Columns]:
    """Return the ways in which these columns could name the alternatives.

    If one column determines all the others, as a model does its family, it is the only way.
    Otherwise each column is a way, and so are all of them together.
    """
    for column in sorted(columns, key=lambda c: c.numeric):
        if all(determines([column], other) for other in columns):
            return [[column]]
    return [*([column] for column in columns), columns] if columns else []


def _name_choices(asked: Layout, free: Columns, numbers: Columns) -> list[Columns]:
    """Return each set of columns that might name the alternatives."""
    free = [c for c in free if not (c.is_bookkeeping or c.is_remark)]
    varied = [column for column in free if len(set(column.cells)) > 1]
    if parameters := [column for column in varied if column.is_parameter]:
        return [parameters]
    results = [c for c in numbers if c.says(words.RESULTS | words.MEASURES)]
    sure = bool(asked.values or asked.trials or results or _series(numbers)[1])
    text = [column for column in varied if not column.numeric]
    others = [c for c in varied if c.numeric and c not in results and c not in _series(numbers)[0]]
    settings = [c for c in text if c.is_setting]
    settings += [c for c in others if c.is_setting and (c.repeats or (sure and not text))]
    usual = [column for column in text if column.is_name]
    if sure or not _has_control(numbers):
        usual += [c for c in others if c.is_name and (c.repeats or (sure and not usual))]
    if usual and not (len(usual) > 1 and all(c.numeric for c in usual) and not sure):
        further = [column for column in settings if not determines(usual, column)]
        return _finest(usual) + ([[*usual, *further]] if further else [])
    if not text or settings:
        mixed = not all(column.yes_no for column in numbers)
        everything = [*numbers, *asked.values]
        text += [c for c in others if c.looks_like_labels(everything) or (c.yes_no and mixed)]
    if settings and sure:  # a tuner's other settings have names that cannot all be known
        figures = words.TRIALS | words.MEANS | words.DEVIATIONS | words.STANDARD_ERRORS
        text += [c for c in others if 3 * len(c.tally) <= 2 * len(c.cells) and not c.says(figures)]
    found = [column for column in varied if column in text or column in settings]
    if settings and all(column.numeric or column in settings for column in found):
        return [found]
    return _finest(found or (others if sure and len(others) == 1 else []))


def _wide(numbers: Columns, has_rivals: bool = True) -> Iterator[Layout]:
    """Yield the reading with a column for each alternative, then any that cast doubt on it.

    `has_rivals` says whether readings with a column of names have been found already.
    """
    numbers = [c for c in numbers if "".join(c.words) not in words.SUMMARIES] or numbers
    yield (wide := Layout(WIDE, values=numbers))
    counters = [column for column in numbers if column.counts_up]
    if 0 < len(counters) < len(numbers) and (
        len(counters[0].cells) > 3 or any(column.has_fractions for column in numbers)
    ):
        yield replace(wide, without=counters)
    known = words.NAMES | words.RESULTS | words.MEASURES | words.SETTINGS | words.DEVIATIONS
    known |= words.TRIALS - {"n"}
    telling = [column for column in numbers if column.says(known)]
    shared = set.intersection(*(set(column.words) for column in numbers))
    alone = any(c.is_called(known - words.NAMES) and len(c.words) < 3 for c in telling)
    if _series(numbers)[1]:
        yield Layout(BY_ROW, values=numbers)
    elif not (shared or has_rivals or _has_control(numbers)) and (
        any(len(column.words) == 1 for column in telling) or (alone and len(numbers) == 2)
    ):
        for names, values in itertools.permutations(numbers[:3], 2):
            yield Layout(LONG, [names], [values])


def _readings(asked: Layout, free: Columns) -> list[Layout]:
    """Return every reading of the `free` columns that agrees with what was `asked`."""
    numbers = [column for column in free if column.numeric and not column.is_bookkeeping]
    if len(numbers) < (2 if asked.kind == WIDE else 1) and not asked.values:
        # Results may happen to count up, and there are no others.
        numbers = [column for column in free if column.numeric and not column.is_identifier]
    if asked.kind == WIDE:
        numbers = numbers if len(numbers) > 1 else [column for column in free if column.numeric]
        return [asked if asked.values else next(_wide(numbers))]
    choices = [asked.names] if asked.names else _name_choices(asked, free, numbers)
    if not choices and (asked.values or asked.kind or len(numbers) == 1):  # so compare the sites
        choices = [
            [c] for c in free if (c.is_name or c.is_called(words.BLOCKS)) and c not in numbers
        ]
    if asked.kind == BY_ROW and not choices:
        return [replace(asked, values=asked.values or numbers)]
    found = [reading for names in choices for reading in _with_names(asked, names, numbers)]
    if any(vars(asked).values()) or len(numbers) < 2:
        return found
    if any(_rules_out_wide(reading, numbers, len(found) == len(choices)) for reading in found):
        return found
    return [*found, *_wide(numbers, bool(found))]


def _rules_out_wide(reading: Layout, numbers: Columns, results_are_clear: bool) -> bool:
    """Return whether this reading is so likely that a wide one need not be offered."""
    text = [column for column in reading.names if not column.numeric]
    if any(column.is_name or column.is_setting for column in text):
        return True
    if reading.kind == BY_ROW:
        return _series(numbers)[1]
    worded = reading.values[0].says(words.RESULTS | words.MEASURES)
    return results_are_clear and bool(text or worded or reading.trials or reading.failures)


def _ways(readings: list[Layout]) -> list[str]:
    """Return the distinct flags of the readings. Among many, COLUMN stands for the results."""
    ways = [reading.flags() for reading in readings]
    if len(ways) > _MOST_LISTED:
        ways = [replace(reading, values=[Column(0, "COLUMN", [])]).flags() for reading in readings]
    return list(dict.fromkeys(ways))


def decide(columns: Columns, asked: Layout, reserved: Columns) -> Layout:
    """Return the one reading that fits what was `asked`, without using the `reserved` columns.

    Raises:
        Ambiguous: if several readings fit, or none does.
        ValueError: if a column is given twice, or the table has no rows.
    """
    given = [*asked.names, *asked.values, *filter(None, [asked.trials, asked.sd]), *reserved]
    for column in given:
        if given.count(column) > 1:
            raise ValueError(f"{column.name!r} is given twice: each needs a different column")
    readings = _readings(asked, [column for column in columns if column not in given])
    if len(ways := _ways(readings)) == 1 and len(readings) <= _MOST_LISTED:
        return readings[0]
    if not any(column.cells for column in columns):
        raise ValueError("it has a header, but no results")
    listed = ", ".join(repr(column.name) for column in columns[:1000])
    if ways:
        raise Ambiguous(f"the layout is ambiguous, with columns {listed}. Say which it is:", ways)
    raise Ambiguous(
        f"among the columns {listed}, the alternatives and their results were not both found "
        "(identifiers, seeds, years and counters are neither): name them with --alternative and "
        "--value, or say --wide if each column is an alternative"
    )
