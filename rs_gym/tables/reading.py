"""From a sheet and a request to results, with an account of how they were read."""

import contextlib
import shlex
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables import aggregates, counts, doubts, running, units, words
from rs_gym.tables.cells import as_name, looks_numeric
from rs_gym.tables.columns import Column
from rs_gym.tables.layout import decide
from rs_gym.tables.levels import determines
from rs_gym.tables.request import (
    BY_ROW,
    CELLS,
    LONG,
    WIDE,
    Aim,
    Columns,
    Doubt,
    Layout,
    Request,
)
from rs_gym.tables.results import Extractor, Found, labels_of
from rs_gym.tables.sheet import AS_THEY_ARE, ROW, Sheet

_MOST_PASSES = 5  # over a table, each of which may leave out some summaries


def _listed(columns: Columns) -> str:
    """Return the columns' names for a message, cut short if there are more than eight."""
    shown = [repr(c.name) if c.name else f"column {c.index + 1}" for c in columns]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:3], f"... ({len(shown)} columns)"])


@dataclass
class Reading:
    """A table's results, and how they were read.

    Attributes:
        chosen: the columns that the request names for each part.
        notes: sentences on what was assumed.
        blocks: each block's label, and each result's place among those.
        groups: by alternative, its nested labels.
    """

    sheet: Sheet
    request: Request
    layout: Layout
    chosen: dict[str, list[Column]]
    found: Found
    unit: str
    notes: list[str]
    findings: doubts.Findings
    blocks: tuple[list[str], Array] | None = None
    groups: dict[str, tuple[str, ...]] | None = None

    @property
    def left_out(self) -> list[Column]:
        """The columns that have no part."""
        used = {*self.layout.used, *self.chosen["block"], *self.chosen["group"]}
        return [column for column in self.sheet.columns if column not in used]

    @property
    def unchecked(self) -> list[Column]:
        """Those that the user has not left out."""
        ignored = set(self.chosen["ignore"])
        return [column for column in self.left_out if column not in ignored]

    @property
    def parts(self) -> dict[str, Any]:
        """The layout, and the headings of the columns that have each part."""
        layout, trials = self.layout, self.layout.trials
        lost = [c for c in trials.sources if c not in layout.values] if trials else []
        parts: dict[str, Any] = {"alternative": layout.names, "value": layout.values}
        parts |= {"trials": [None if len(lost) == 1 else trials], "sd": [layout.sd]}
        parts |= {"failures": lost * (len(lost) == 1), "block": self.chosen["block"]}
        parts |= {
            "group": self.chosen["group"],
            "left_out": self.left_out,
            "weight": [layout.weight],
        }
        named = {part: [c.name for c in own if c is not None] for part, own in parts.items()}
        named["weight"] += [CELLS] * layout.is_tally
        return {"layout": layout.kind} | named | {"where": list(self.request.where)}

    @property
    def description(self) -> str:
        """A sentence that says how the table was read, and which columns were left out."""
        layout = self.layout
        names, values = _listed(layout.names) or "their row numbers", _listed(layout.values)
        if layout.kind == WIDE:
            text = f"read as a wide table, with an alternative in each of the columns {values}"
        elif layout.is_tally:
            text = f"read as frequencies: names from {names}, and how often each has {values}"
        elif layout.kind == BY_ROW:
            text = f"read with a row per alternative: names from {names}, results from {values}"
        elif layout.trials and self.found.is_yes_no:
            rest = f"successes from {values}, trials from {layout.trials.name!r}"
            text = f"read as yes/no counts: names from {names}, {rest}"
        elif layout.trials:
            sds = _listed([layout.sd]) if layout.sd else "after the ± signs"
            rest = f"counts from {layout.trials.name!r}, deviations from {sds}"
            text = f"read as summaries: names from {names}, means from {values}, {rest}"
        else:
            text = f"read as a long table: names from {names}, results from {values}"
            text += f", each as often as {layout.weight.name!r} says" if layout.weight else ""
        text += f"; only rows with {', '.join(self.request.where)}" * bool(self.request.where)
        return text + (f"; left out: {_listed(self.left_out)}" if self.left_out else "")

    @property
    def measure(self) -> str:
        """Words for what is ranked, such as "mean 'latency' in ms"."""
        layout, unit = self.layout, f" in {self.unit}" * (self.unit not in ("", "%"))
        if layout.kind == WIDE:
            return f"mean of its column{unit}"
        if layout.is_tally:
            return "mean heading, by its counts"
        if layout.trials and self.found.is_yes_no:
            return f"rate of {_listed(layout.values)} per {layout.trials.name!r}"
        return f"mean {'of ' * (layout.kind == BY_ROW)}{_listed(layout.values)}{unit}"


def _chosen(sheet: Sheet, request: Request) -> dict[str, list[Column]]:
    """Return the columns that the request names for each part."""
    parts = {
        part: own or () for part, own in vars(request).items() if part not in ("kind", "where")
    }
    if parts["block"] in (("rows",), ("row",)) and all(
        c.name != parts["block"][0] for c in sheet.columns
    ):
        parts["block"] = ()
    parts["weight"] = () if parts["weight"] == (CELLS,) else parts["weight"]
    return {part: sheet.named(names) for part, names in parts.items()}


def _with_units(layout: Layout, free: Columns, request: Request) -> Layout:
    """Return the layout with the column of its results' units, if they differ.

    Raises:
        Doubt: if they cannot be converted, or may be those of another column.
    """
    value = layout.values[0] if layout.values else None
    if (
        value is None
        or value.yes_no
        or value.sources
        or (layout.trials and not (layout.sd or value.has_spreads))
    ):
        return layout
    for column in [c for c in free if c.n_levels > 1 and not c.numeric and c.holds_units]:
        ways = [request.adding(where=[f"{column.handle}={unit}"]) for unit in column.labels()[:12]]
        others = [c for c in free if c.numeric and c.n_levels > 1 and not c.is_bookkeeping]
        others = [c for c in others if not c.says(words.SPREADS)]
        if units.factors(column.labels()) is None:
            cause = "that cannot be converted. Pick one, or leave the column out"
        elif others and set(column.words).isdisjoint(value.words):
            ways = [request.adding(ignore=[other.handle for other in others])]
            cause = f"that differ. If they are those of {value.name!r}, leave out the other numbers"
        else:
            return replace(layout, units=column)
        raise Doubt(
            f"{column.name!r} has units {cause}:", [*ways, request.adding(ignore=[column.handle])]
        )
    return layout


def _extracted(sheet: Sheet, request: Request, aim: Aim, notes: list[str]) -> Reading:
    """Return the results as they stand in the sheet."""
    chosen = _chosen(sheet, request)
    trials, sd, weight = (next(iter(chosen[part]), None) for part in ("trials", "sd", "weight"))
    asked = Layout(request.kind, chosen["alternative"], chosen["value"], trials, sd, weight)
    reserved = chosen["block"] + chosen["group"] + chosen["ignore"]
    if is_tally := request.weight == (CELLS,):
        asked = replace(asked, kind=BY_ROW)
    layout = replace(decide(sheet.columns, asked, reserved, request), is_tally=is_tally)
    if layout.sd and not layout.trials:
        raise Doubt(
            f"{layout.values[0].name!r} and {layout.sd.name!r} need a column that counts the "
            "results; name it with --trials, or read each mean as a single result with",
            [replace(layout, sd=None).request(request)],
        )
    if (
        layout.kind == LONG
        and sheet.header
        and not asked.values
        and looks_numeric(layout.values[0].name)
    ):
        raise ValueError(
            f"{sheet.place(None, layout.values[0])} is a number: the table needs a header"
        )
    taken = {*layout.used, *reserved}
    layout = _with_units(
        layout, [c for c in sheet.columns if c not in taken], layout.request(request)
    )
    found = (extractor := Extractor(sheet, layout, notes := list(notes))).results(aim.most)
    return Reading(sheet, request, layout, chosen, found, extractor.unit, notes, doubts.Findings())


def _without_summaries(sheet: Sheet, request: Request, aim: Aim) -> Reading:
    """Return the results, less any rows or columns that sum up the others."""
    notes, checks_rows = list[str](), not any(own.startswith(ROW) for own in request.where)
    for _ in range(_MOST_PASSES):
        reading = _extracted(sheet, request, aim, notes)
        layout, found, exact = reading.layout, reading.found, reading.layout.request(request)
        if not (summary := aggregates.summary_among(found, layout, reading.unchecked)):
            break
        rows, columns = aggregates.leaving_out(found, layout, summary.masks[0])
        if request.value if columns else not checks_rows:
            break
        if not summary.is_sure:
            raise aggregates.question(sheet, found, layout, summary, exact)
        if columns:
            which, flag = _listed(columns), "a --value for each column"
            request = request.adding(ignore=[column.handle for column in columns])
        else:
            which, flag = sheet.listed(rows), f"--where {shlex.quote(AS_THEY_ARE)}"
            sheet = sheet.those(~np.isin(np.arange(len(sheet.rows)), rows))
        notes.append(f"left out as {summary.what} of other results: {which}; {flag} keeps all")
    if checks_rows:
        aggregates.refuse_a_called_summary(sheet, layout, reading.unchecked, exact)
        if gains := running.less_running_totals(sheet, found, layout, reading.unchecked, exact):
            reading.found = gains
            reading.notes.append("the results are running totals, so each row's gain is taken")
    if found.is_yes_no:
        counts.check_rates(layout, reading.unchecked, exact)
    return reading


def blocks_of(reading: Reading, by: Columns) -> tuple[list[str], Array]:
    """Return the blocks' labels, from the columns `by` or else the layout, and each result's."""
    layout, found, sheet = reading.layout, reading.found, reading.sheet
    if layout.kind == BY_ROW and not by:
        return [column.name for column in layout.values], found.columns
    if layout.kind == LONG and not by:
        usual = None
        with contextlib.suppress(Doubt):
            usual = doubts.examine(
                found, layout, reading.unchecked, None, reading.request, Aim()
            ).likeliest
        example = f", such as {shlex.quote(usual.handle)}" if usual else ""
        raise ValueError(f"in a long table, --block needs the columns of the blocks{example}")
    n = len(sheet.rows)
    own = [
        c for c in reading.unchecked if c.name and not c.is_remark and c.n_filled == n == c.n_levels
    ]
    by = [column.as_blocks for column in by] if layout.kind == LONG else by or own[:1]
    for column in [column for column in by if column not in sheet.columns and not column.sources]:
        reading.notes.append(f"the blocks are the days in {column.name!r}")
    if not by:
        return [f"row {number}" for number in sheet.rows], found.rows
    labels, places = labels_of(sheet, by, np.bincount(found.rows, minlength=n) > 0, "block")
    return labels, places[found.rows]


def _groups(reading: Reading, by: list[Column]) -> dict[str, tuple[str, ...]]:
    """Return each alternative's nested groups, from the columns `by`."""
    sheet, layout = reading.sheet, reading.layout
    if not layout.names:
        raise ValueError(
            "--group needs a table with a column of names, to say whose group is which"
        )
    names, places = labels_of(sheet, layout.names, np.zeros(len(sheet.rows), bool), "name")
    # The outermost level is the one with the fewest labels.
    by = sorted(by, key=lambda column: column.n_levels) if determines(by[:1], by[-1]) else by
    first = np.unique(places, return_index=True)[1][-len(names) :]
    for column in by:
        for row in np.flatnonzero((places >= 0) & (column.levels < 0))[:1].tolist():
            raise ValueError(f"{sheet.place(row, column)}: the group is missing")
        strays = (places >= 0) & (column.levels != column.levels[first][places])
        for row in np.flatnonzero(strays)[:1].tolist():
            raise ValueError(
                f"{sheet.place(row, by[0])}: {names[places[row]]!r} is in more than one group; if "
                "these are conditions that all alternatives meet, use --block"
            )
    return {
        name: tuple(as_name(c.at(row)) for c in by) for name, row in zip(names, first, strict=True)
    }


def _called_otherwise(reading: Reading, request: Request) -> None:
    """Ask about a column of results that is headed as a summary; if a flag took it in, warn."""
    layout = reading.layout
    if layout.kind == LONG or request.value:
        return
    odd = [c for c in layout.values if "".join(c.words) in words.SUMMARIES | words.SPREADS]
    if odd and len(odd) < len(layout.values) and request.kind is None:
        raise Doubt(
            f"{_listed(odd)} may sum up the other columns, though its numbers do not show it. "
            "Leave it out, or not:",
            [own.request(request) for own in (replace(layout, without=odd), layout)],
        )
    if odd := odd + [column for column in layout.values if column.is_bookkeeping]:
        reading.findings.warnings.append(
            f"{_listed(odd)} is taken as results; --ignore would leave it out."
        )


def read_once(sheet: Sheet, request: Request, aim: Aim) -> Reading:
    """Return the one reading that the request leaves, or raise Doubt."""
    reading = _without_summaries(sheet.where(request.where), request, aim)
    found, layout, sheet = reading.found, reading.layout, reading.sheet
    if "" in found.names:
        labels_of(
            sheet, layout.names, np.bincount(found.rows, minlength=len(sheet.rows)) > 0, "name"
        )
    if len(found.names) < 2:
        raise ValueError(f"at least 2 alternatives are needed, but it has {len(found.names)}")
    if request.block is not None:
        reading.blocks = blocks_of(reading, reading.chosen["block"])
        if sheet.blank and layout.kind == WIDE:
            reading.notes.append(
                f"{sheet.blank:,} empty row(s) are not taken as blocks; if their results are still "
                "to come, name each row in a column of labels"
            )
    if reading.chosen["group"]:
        reading.groups = _groups(reading, reading.chosen["group"])
    blocks, exact = reading.blocks and reading.blocks[1], layout.request(reading.request)
    reading.findings = doubts.examine(found, layout, reading.unchecked, blocks, exact, aim)
    _called_otherwise(reading, reading.request)
    reading.notes = [*sheet.notes, *dict.fromkeys(reading.notes), *reading.findings.notes]
    if found.skipped:
        reading.notes.append(
            f"{found.skipped:,} empty cell{'s' * (found.skipped > 1)} skipped (NA counts as empty)"
        )
    return reading
