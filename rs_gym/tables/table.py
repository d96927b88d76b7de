"""Reading a table of results into each alternative's values, with an account of how it was read."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rs_gym import checks
from rs_gym.tables import words
from rs_gym.tables.request import BY_ROW, CELLS, LONG, WIDE, Aim, Ambiguous, Request
from rs_gym.tables.summaries import Counted

if TYPE_CHECKING:
    from rs_gym.tables.reading import Reading

Headings = str | Sequence[str] | None  # of one column, or of several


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


def measurements(reading: "Reading", most: int) -> Measurements:
    """Return a reading's results as arrays; or as `Counted`, if they count over `most`."""
    found = reading.found.spelled_out(most)
    cuts = np.bincount(found.alternatives, minlength=len(found.names)).cumsum()[:-1]
    each: Any = np.split(found.values, cuts)
    if found.counts is not None:
        each = map(Counted, each, np.split(found.counts, cuts))
    table = Measurements(zip(found.names, each, strict=True))
    table.reading, table.skipped, table.groups = reading.parts, found.skipped, reading.groups
    table.notes = [reading.description, *reading.notes, *reading.warnings]
    if reading.cautious:
        table.notes.append(
            f"results with the same {reading.cautious.name!r} are alike, so a verdict is too sure "
            "unless that is a block"
        )
    if reading.all_blocks:
        table.all_blocks = reading.all_blocks
        labels = np.split(np.array(table.all_blocks, object)[found.blocks], cuts)
        table.blocks = dict(zip(table, map(list, labels), strict=True))
    return table


def _names(given: Any) -> list[str]:
    if given is None or isinstance(given, bool):
        return []
    return list(map(str, given if isinstance(given, list | tuple) else [given]))


def reading_of(
    path: Any, aim: Aim, sign: int, wide: bool, by_row: bool, where: Any, **options: Any
) -> "Reading":
    """Read a table as `read_table` does, for this aim, with that function's other `options`."""
    from rs_gym.tables import settling, sources  # they load pandas, which a study does without

    of_the_file = [options.pop(name) for name in ("sheet", "encoding", "decimal", "delimiter")]
    if isinstance(where, Mapping):
        where = [f"{column}={value}" for column, own in where.items() for value in _names(own)]
    request = Request(
        WIDE if wide else BY_ROW if by_row or options["weight"] == CELLS else LONG,
        has_blocks=options["block"] is True or bool(_names(options["block"])),
        sign=sign,
        where=_names(where),
        **{part: _names(names) for part, names in options.items()},
    )
    for word in request.assume:
        checks.one_of("assumption", word, words.ASSUMPTIONS)
    if wide and (by_row or request.alternative):
        raise ValueError("a wide table has no column of names: give one or the other")
    name = path if isinstance(path, str | os.PathLike) else "the table"
    try:
        # What has no value, such as the mean of no results, is NaN, which passes no test.
        with warnings.catch_warnings(action="ignore"):
            sheet = sources.read_sheet(path, request.alternative + request.value, *of_the_file)
            return settling.read(sheet, request, aim)
    except FileNotFoundError:
        raise FileNotFoundError(f"there is no file {path}") from None
    except Ambiguous as error:
        raise Ambiguous(f"{name}: {error.cause}", error.ways) from None
    except (ValueError, MemoryError) as error:
        raise ValueError(
            f"{name}: {str(error) or 'there is too little memory to read it'}"
        ) from None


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
    assume: Headings = None,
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
        encoding: the encoding of a text file; by default UTF-8.
        decimal: the decimal mark, "." or ","; by default it is guessed.
        where: conditions on the rows to read, such as "split=test" or {"split": "test"}.
        weight: the column that says how often each row's result occurs.
        delimiter: of a text file: a character, "tab" or "space"; by default it is guessed.
        assume: answers to what a refusal asks, such as "se" or "running-totals".

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the table cannot be read, or has no single reading.
    """
    return measurements(reading_of(**locals(), aim=Aim(), sign=0), checks.MAX_RESULTS)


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
        how = "; ".join(own for own in table.notes if own.startswith(("read ", "left out")))
    if numeric:
        warnings.warn(f"the DataFrame was {how}; rs_gym.read_table takes options", stacklevel=2)
    return found
