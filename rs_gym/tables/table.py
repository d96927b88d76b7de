"""Reading a table of results into each alternative's values, with an account of how it was read."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rs_gym.checks import MAX_RESULTS
from rs_gym.tables import sources
from rs_gym.tables.offers import read
from rs_gym.tables.reading import Reading
from rs_gym.tables.request import BY_ROW, WIDE, Aim, Ambiguous, Request
from rs_gym.tables.summaries import Counted

Headings = str | Sequence[str] | None  # of one column, or of several
_OF_THE_FILE = ("sheet", "encoding", "decimal", "delimiter")


class Measurements(dict[str, Any]):
    """Results by alternative: arrays, or `Counted` where counts stand for too many to list.

    Attributes:
        reading: the layout, and the columns that were used for each part and left out.
        notes: sentences on how the table was read; the first says what `reading` does.
        skipped: how many cells of results were empty or missing.
        blocks: by alternative, each result's block; None unless `block` was given.
        all_blocks: every block in the table once, also those whose cells are all empty.
        groups: by alternative, its nested labels; None unless `group` was given.
    """

    reading: dict[str, Any]
    notes: list[str]
    skipped: int
    blocks: dict[str, list[str]] | None = None
    all_blocks: list[str] | None = None
    groups: dict[str, tuple[str, ...]] | None = None


def measurements(reading: Reading, most: int) -> Measurements:
    """Return a reading's results as arrays; or as `Counted`, if they count over `most`."""
    found, counts, places = reading.found.spelled_out(most)
    if counts is not None and counts.sum() <= most:
        found, places, counts = (
            found.those(np.arange(len(counts)).repeat(counts)),
            places.repeat(counts),
            None,
        )
    cuts = np.cumsum(np.bincount(found.alternatives, minlength=len(found.names)))[:-1]
    each: list[Any] = np.split(found.values, cuts)
    if counts is not None:
        each = list(map(Counted, each, np.split(counts, cuts)))
    table = Measurements(zip(found.names, each, strict=True))
    table.reading, table.skipped, table.groups = reading.parts, found.skipped, reading.groups
    table.notes = [reading.description, *reading.notes, *reading.findings.warnings]
    if cautious := reading.findings.cautious:
        table.notes.append(f"{cautious[1]}, so a verdict is too sure unless that is a block")
    if reading.blocks:
        table.all_blocks, numbers = reading.blocks
        own = np.split(np.array(table.all_blocks, object)[numbers[places]], cuts)
        table.blocks = {name: labels.tolist() for name, labels in zip(table, own, strict=True)}
    return table


def _names(given: Any) -> tuple[str, ...]:
    return (
        ()
        if given is None
        else tuple(map(str, given if isinstance(given, list | tuple) else [given]))
    )


def reading_of(source: Any, aim: Aim, **options: Any) -> Reading:
    """Read a table as `read_table` does, for this aim. `options` are all of that function's."""
    of_the_file = {name: options.pop(name) for name in _OF_THE_FILE}
    wide, by_row, block, where = map(options.pop, ("wide", "by_row", "block", "where"))
    if isinstance(where, Mapping):
        where = [f"{column}={value}" for column, own in where.items() for value in _names(own)]
    request = Request(
        WIDE if wide else BY_ROW if by_row else None,
        block=None if block in (None, False) else () if block is True else _names(block),
        where=_names(where),
        **{part: _names(names) for part, names in options.items()},
    )
    if wide and (by_row or request.alternative or request.trials or request.sd):
        raise ValueError("a wide table has no column of names or counts: give one or the other")
    if request.weight and (request.trials or request.sd):
        raise ValueError("--weight and --trials both count a row's results: give one or the other")
    name, wanted = sources.name_of(source), [*request.alternative, *request.value]
    try:
        return read(sources.read_sheet(source, wanted, **of_the_file), request, aim)
    except FileNotFoundError:
        raise FileNotFoundError(f"there is no file {source}") from None
    except Ambiguous as error:
        raise Ambiguous(f"{name}: {error.cause}", error.ways) from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    except MemoryError:
        raise ValueError(f"{name}: there is too little memory to read it") from None


def read_table(
    path: Any,
    alternative: Headings = None,
    value: Headings = None,
    *,
    wide: bool = False,
    by_row: bool = False,
    trials: str | None = None,
    sd: str | None = None,
    block: Headings | bool = None,
    group: Headings = None,
    ignore: Headings = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    where: Headings | Mapping[str, Any] = None,
    weight: str | None = None,
    delimiter: str | None = None,
) -> Measurements:
    """Return each alternative's results, from a file, a DataFrame or a list of dicts.

    The layout is found from the headings and cells. Where more than one fits, or a column that is
    left out changes which mean is highest, the error lists the options for each reading.

    Args:
        path: the path of a text, JSON, xlsx or Parquet file; or a pandas DataFrame; or records.
        alternative: the column, or columns, that name the alternative in each row.
        value: the column of results; with `wide` or `by_row`, those to use.
        wide: each column is an alternative.
        by_row: each row is an alternative, with its results across.
        trials: the column that counts results. `value` then counts successes, or with `sd` is
            the mean.
        sd: the column of deviations, in a table of counts, means and deviations.
        block: the columns that name each result's block; True for the rows of a wide table.
        group: the columns of each alternative's nested groups.
        ignore: columns to leave out, unchecked.
        sheet: the sheet of a workbook, if more than one holds results.
        encoding: the encoding of a text file; by default it is guessed.
        decimal: the decimal mark, "." or ","; by default it is guessed.
        where: conditions on the rows to read, such as "split=test" or {"split": "test"}.
        weight: the column that says how often each row's result occurs.
        delimiter: of a text file: a character, "tab" or "space"; by default it is guessed.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the table cannot be read, or has no single reading.
    """
    options = dict(locals())
    return measurements(reading_of(options.pop("path"), Aim(), **options), MAX_RESULTS)


def results_in_frame(frame: Any, in_blocks: bool = False) -> dict[Any, Any]:
    """Return a DataFrame's results by alternative, where `read_table`'s options cannot be given.

    A frame of numbers alone is read as wide if its layout is ambiguous. For such a frame, a warning
    says how it was read, unless it is plainly wide. With `in_blocks`, a wide table's rows are its
    blocks: the results then have them as `blocks`, or as each one's index.
    """
    wide = {name: column.reset_index(drop=True).dropna() for name, column in frame.items()}
    numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    try:
        table = read_table(frame)
    except Ambiguous as doubt:
        if not numeric:
            doubt.add_note("Pass rs_gym.read_table(frame, ...) with such options, in its place.")
            raise
        found, how = wide, "read with an alternative in each column, though other layouts fit"
    else:
        is_whole = sum(map(len, table.values())) == sum(map(len, wide.values()))
        if numeric and table.reading["layout"] == WIDE and len(table) == len(wide) and is_whole:
            return wide
        found = read_table(frame, block=True) if in_blocks else table
        how = "; ".join(
            [table.notes[0], *(own for own in table.notes if own.startswith("left out"))]
        )
    if numeric:
        warnings.warn(f"the DataFrame was {how}; rs_gym.read_table takes options", stacklevel=2)
    return found
