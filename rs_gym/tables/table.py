"""Reading a table of results into each alternative's values, with an account of how it was read."""

import os
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.checks import Array
from rs_gym.tables import cells, hints, words
from rs_gym.tables.cells import Sheet, as_name, looks_numeric
from rs_gym.tables.columns import Column, columns_of, determines, named
from rs_gym.tables.delimited import read_delimited
from rs_gym.tables.frames import read_frame
from rs_gym.tables.header import header_and_rows
from rs_gym.tables.layout import BY_ROW, LONG, WIDE, Ambiguous, Layout, decide
from rs_gym.tables.results import Extractor, Found
from rs_gym.tables.workbook import read_workbook

Headings = str | Sequence[str] | None  # of one column, or of several


class Measurements(dict[str, Array]):
    """Results by alternative.

    Attributes:
        reading: the layout, and the columns that were used for each part and left out.
        notes: sentences on how the table was read; the first says what `reading` does.
        skipped: how many cells of results were empty or missing.
        blocks: by alternative, each result's block; None unless `block` was given.
        all_blocks: every block in the table once, also those whose cells are all empty.
        groups: by alternative, its nested labels; None unless `group` was given.
        repeated_unit: a column that was left out, though it names something like a user, whose
            several results are of one alternative and are alike; or None.
    """

    reading: dict[str, Any]
    notes: list[str]
    skipped: int
    blocks: dict[str, list[str]] | None = None
    all_blocks: list[str] | None = None
    groups: dict[str, tuple[str, ...]] | None = None
    repeated_unit: str | None = None


def _read_file(path: Path, sheet: str | None, encoding: str | None) -> Sheet:
    """Return the rows of a workbook or a text file, which its first bytes tell apart."""
    with path.open("rb") as file:
        data = file.read(cells.MAX_BYTES + 1)
    if len(data) > cells.MAX_BYTES:
        raise ValueError("it is past the limit of 256 MiB")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or password-protected workbook; save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, sheet)
    if sheet is not None:
        raise ValueError("it is not a workbook, so it has no sheets")
    return read_delimited(data, encoding)


def _listed(columns: Sequence[Column]) -> str:
    """Return the columns' names for a message, cut short if there are more than eight."""
    shown = [repr(c.name) if c.name else f"column {c.index + 1}" for c in columns]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:3], f"... ({len(shown)} columns)"])


def _describe_reading(layout: Layout, unused: Sequence[Column]) -> str:
    """Return a sentence that says how the table was read, and which columns were left out."""
    names, values = _listed(layout.names) or "their row numbers", _listed(layout.values)
    if layout.kind == WIDE:
        text = f"read as a wide table, with an alternative in each of the columns {values}"
    elif layout.kind == BY_ROW:
        text = f"read with a row per alternative: names from {names}, results from {values}"
    elif layout.sd and layout.trials:
        parts = f"counts from {layout.trials.name!r}, deviations from {layout.sd.name!r}"
        text = f"read as summaries: names from {names}, means from {values}, {parts}"
    elif count := layout.trials or layout.failures:
        rest = f"{'trials' if layout.trials else 'failures'} from {count.name!r}"
        text = f"read as yes/no counts: names from {names}, successes from {values}, {rest}"
    else:
        text = f"read as a long table: names from {names}, results from {values}"
    return text + (f"; left out: {_listed(unused)}" if unused else "")


def _block_hint(layout: Layout, unused: Sequence[Column], found: Found) -> str | None:
    """Return a sentence that suggests --block if the results look blocked, and otherwise None."""
    if not found.values.size or layout.trials or layout.failures:
        return None
    advice = "which makes comparisons sharper, and fair where some are missing"
    if layout.kind == LONG:
        columns = hints.block_columns(unused, found.alternatives, found.rows, found.values)
        flag = " ".join(shlex.quote(column.name) for column in columns)
        return f"the results look blocked: add --block {flag}, {advice}" if columns else None
    blocks, part = (found.rows, "row") if layout.kind == WIDE else (found.columns, "column")
    labelled = layout.kind == WIDE and any(c.is_bookkeeping and c.name for c in unused)
    if (fit := hints.noise_left(found.alternatives, blocks, found.values)) and (fit[1] or labelled):
        return f"the results look blocked, by {part}: add --block, {advice}"
    return None


def _blocks(
    extractor: Extractor, layout: Layout, found: Found, by: list[Column], unused: list[Column]
) -> tuple[list[str], Array]:
    """Return block labels, from the columns `by` or else the layout, and each result's place there.

    There is a label for each row or column that could hold results, so they may repeat.
    """
    if layout.kind == BY_ROW and not by:
        return [column.name for column in layout.values], found.columns
    if layout.kind == LONG and not by:
        usual = hints.block_columns(unused, found.alternatives, found.rows, found.values)
        example = f", such as {' '.join(shlex.quote(c.name) for c in usual)}" if usual else ""
        raise ValueError(f"in a long table, --block needs the columns of the blocks{example}")
    n = len(extractor.rows)
    by = by or [c for c in unused if c.name and not c.is_remark and len(c.tally) == n][:1]
    if not by:
        return [f"row {number}" for number in extractor.rows], found.rows
    return extractor.labels(by, np.bincount(found.rows, minlength=n) > 0, "block"), found.rows


def _groups(extractor: Extractor, layout: Layout, by: list[Column]) -> dict[str, tuple[str, ...]]:
    """Return each alternative's nested groups, from the columns `by`."""
    if not layout.names:
        raise ValueError(
            "--group needs a table with a column of names, to say whose group is which"
        )
    names = extractor.labels(layout.names, np.zeros(len(extractor.rows), bool), "name")
    # The outermost level is the one with the fewest labels.
    by = sorted(by, key=lambda column: len(column.tally)) if determines(by[:1], by[-1]) else by
    found: dict[str, tuple[str, ...]] = {}
    for row, name in enumerate(names):
        group = tuple(as_name(column.cells[row]) for column in by)
        if name and "" in group:
            raise ValueError(f"{extractor.place(row, by[group.index('')])}: the group is missing")
        if name and found.setdefault(name, group) != group:
            raise ValueError(
                f"{extractor.place(row, by[0])}: {name!r} is in more than one group; if these are "
                "conditions that all alternatives meet, use --block"
            )
    return found


def _measurements(
    sheet: Sheet, kind: str | None, given: dict[str, list[str]], block: bool, decimal: str | None
) -> Measurements:
    """Return the results in a sheet. `given` holds the headings that were named for each part."""
    number, header, rows = header_and_rows(sheet, given["alternative"] + given["value"])
    columns = columns_of(header, rows)
    if given["block"] in (["rows"], ["row"]) and not any(
        c.name == given["block"][0] for c in columns
    ):
        given["block"] = []
    chosen = {part: named(columns, names) for part, names in given.items()}
    trials, sd = (next(iter(chosen[part]), None) for part in ("trials", "sd"))
    asked = Layout(kind, chosen["alternative"], chosen["value"], trials, sd)
    layout = decide(columns, asked, chosen["block"] + chosen["group"] + chosen["ignore"])
    used = [*layout.names, *layout.values, layout.trials, layout.sd, layout.failures]
    unused = [c for c in columns if c not in used + chosen["block"] + chosen["group"]]
    extractor = Extractor(sheet, number, [number for number, _ in rows], decimal)
    guessed = layout.kind == LONG and not (asked.values or sheet.headed)
    if guessed and looks_numeric(layout.values[0].name):
        where = extractor.place(None, layout.values[0])
        raise ValueError(f"{where} is a number: the table needs a header")
    for column in unused if layout.kind == WIDE else ():
        extractor.refuse_summary_row(column)
    found = extractor.results(layout)
    if len(found.names) < 2:
        raise ValueError(f"at least 2 alternatives are needed, but it has {len(found.names)}")

    order = np.argsort(found.alternatives, kind="stable")
    cuts = np.cumsum(np.bincount(found.alternatives, minlength=len(found.names)))[:-1]
    table = Measurements(zip(found.names, np.split(found.values[order], cuts), strict=True))
    table.skipped, table.notes = found.skipped, [_describe_reading(layout, unused), *sheet.notes]
    free = [column for column in unused if column not in chosen["ignore"]]
    if block:
        labels, places = _blocks(extractor, layout, found, chosen["block"], free)
        each = np.split(np.array(labels, object)[places][order], cuts)
        table.blocks = {name: own.tolist() for name, own in zip(table, each, strict=True)}
        table.all_blocks = list(filter(None, dict.fromkeys(labels)))
        if sheet.blank and layout.kind == WIDE:
            table.notes.append(
                f"{sheet.blank:,} empty row(s) are not taken as blocks; if their results are still "
                "to come, name each row in a column of labels"
            )
    elif hint := _block_hint(layout, free, found):
        table.notes.append(hint)
    is_one_per_row = layout.kind == LONG and not (layout.trials or layout.failures)
    results = found.alternatives, found.rows, found.values
    if is_one_per_row and not block and (unit := hints.repeated_unit(free, *results)):
        table.repeated_unit = unit.name
        table.notes.append(f"rows with the same {unit.name!r} are alike, and not independent")
    if chosen["group"]:
        table.groups = _groups(extractor, layout, chosen["group"])
    if table.skipped:
        table.notes.append(
            f"{table.skipped:,} empty cell{'s' * (table.skipped > 1)} skipped (NA counts as empty)"
        )
    parts = {"alternative": layout.names, "value": layout.values, "trials": [layout.trials]}
    parts |= {"sd": [layout.sd], "failures": [layout.failures], "block": chosen["block"]}
    parts |= {"group": chosen["group"], "left_out": unused}
    table.reading = {"layout": layout.kind} | {
        part: [column.name for column in own if column] for part, own in parts.items()
    }
    return table


def lower_is_usually_better(table: Measurements) -> bool:
    """Return whether a long table's results are headed as a loss, a cost or a time would be."""
    headings = table.reading["value"] if table.reading["layout"] == LONG else []
    return any(Column(0, name, []).is_called(words.LOWER_IS_BETTER) for name in headings)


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
) -> Measurements:
    """Return each alternative's results, from a CSV, TSV or xlsx file, or from a DataFrame.

    The layout is found from the headings and cells. Where more than one fits, the error lists the
    options for each.

    Args:
        path: the file's path, or a pandas DataFrame.
        alternative: the column, or columns, that name the alternative in each row.
        value: the column of results; with `wide` or `by_row`, those to use.
        wide: each column is an alternative.
        by_row: each row is an alternative, with its results across.
        trials: the column that counts results. `value` then counts successes, or with `sd` is
            the mean.
        sd: the column of deviations, in a table of counts, means and deviations.
        block: the columns that name each result's block; True for the rows of a wide table.
        group: the columns of each alternative's nested groups.
        ignore: columns to leave out.
        sheet: the sheet of a workbook, if more than one holds results.
        encoding: the encoding of a text file; by default it is guessed.
        decimal: the decimal mark, "." or ","; by default it is guessed.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the table cannot be read, or its layout is ambiguous.
    """
    if wide and (by_row or not (alternative is None and trials is None and sd is None)):
        raise ValueError("a wide table has no column of names or counts: give one or the other")
    if decimal is not None:
        checks.one_of("decimal mark", decimal, ".,")
    parts = {"alternative": alternative, "value": value, "trials": trials, "sd": sd}
    parts |= {"block": None if isinstance(block, bool) else block, "group": group, "ignore": ignore}
    given = {
        part: [] if x is None else list(map(str, x if isinstance(x, list | tuple) else [x]))
        for part, x in parts.items()
    }
    is_frame = hasattr(path, "iloc") and hasattr(path, "columns")
    if not (is_frame or isinstance(path, str | os.PathLike)):
        raise ValueError(f"a table must be a file's path or a pandas DataFrame, not {path!r:.60}")
    source, kind = (
        "the DataFrame" if is_frame else path,
        WIDE if wide else BY_ROW if by_row else None,
    )
    try:
        found = read_frame(path) if is_frame else _read_file(Path(path), sheet, encoding)
        return _measurements(found, kind, given, block not in (None, False), decimal)
    except FileNotFoundError:
        raise FileNotFoundError(f"there is no file {path}") from None
    except Ambiguous as error:
        raise Ambiguous(f"{source}: {error.cause}", error.ways) from None
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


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
        if numeric and table.reading["layout"] == WIDE and len(table) == len(wide):
            return wide
        found, how = read_table(frame, block=True) if in_blocks else table, table.notes[0]
    if numeric:
        warnings.warn(f"the DataFrame was {how}; rs_gym.read_table takes options", stacklevel=2)
    return found
