"""From a sheet and a request to results, with an account of how they were read."""

from typing import Any

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables import layout, words
from rs_gym.tables.columns import Columns, determines, firsts, joint
from rs_gym.tables.numbers import factor
from rs_gym.tables.request import BY_ROW, LONG, PARTS, WIDE, Doubt, Request
from rs_gym.tables.results import Found, labels_of, results_of
from rs_gym.tables.sheet import Sheet

# What each part holds, in a sentence on how a table was read.
_PHRASES = {
    "alternative": "names from",
    "value": "results from",
    "trials": "trials from",
    "sd": "deviations from",
    "weight": "frequencies from",
}


def listed(columns: Columns) -> str:
    """Return the columns' names for a message, cut short if there are more than eight."""
    shown = [repr(c.name) if c.name else f"column {c.index + 1}" for c in columns]
    return ", ".join([*shown[:3], f"... ({len(shown)} columns)"] if shown[8:] else shown)


class Reading:
    """A table's results under the one layout that a request leaves. Nothing is checked yet.

    Attributes:
        request: the user's, with the layout filled in.
        values: the columns of results.
        free: the columns that have no part, and that the user has not left out.
        notes, warnings: sentences on what was assumed, and on why the verdict may not hold.
        all_blocks: each block's label; None if there are no blocks.
        cautious: a column with which, as a block, the verdict may be less sure; or None.
    """

    all_blocks: Any = None
    cautious: Any = None

    def __init__(self, sheet: Sheet, request: Request) -> None:
        request, free = sheet.resolve(layout.decide(*sheet.resolve(request)))
        self.sheet, self.request = sheet, request
        self.values = request.value or layout.across(request.kind, free)
        self.free = sorted({*free} - {*self.values}, key=lambda column: column.index)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        if request.sd and not request.trials:
            raise Doubt(
                f"{listed(request.value + request.sd)} need a column that counts the results; name "
                "it with --trials, or read each mean as a single result:",
                request._replace(sd=[]).adding(ignore=request.sd),
            )
        self.found = results_of(sheet, request, self.values, self.notes)
        for column in [c for c in self.free if c.n_levels > 1 and c.holds_units]:
            if not self.found.is_yes_no:
                self._convert(column)

    def _convert(self, column: Any) -> None:
        """Bring the results to one unit, given a column of units that differ."""
        request, found = self.request, self.found
        others = [
            c for c in self.free if not (c.is_label or c.n_levels < 2 or c.says(words.SPREADS))
        ]
        found.unit = column.labels[0]
        sizes = column.by_row([factor(unit, found.unit) for unit in column.labels])[found.rows]
        if np.isnan(sizes).any() or (others and {*column.words}.isdisjoint(self.values[0].words)):
            raise Doubt(
                f"{column.name!r} has units that differ. They cannot be converted, or may be those "
                "of another column. Leave out the other numbers, or pick one unit, or ignore it:",
                request.adding(ignore=others),
                *(request.adding(where=f"{column}={unit}") for unit in column.labels),
                request.adding(ignore=column),
            )
        found.values *= sizes
        if request.trials:
            found.squares *= sizes**2
        self.notes.append(f"results are converted to {found.unit}, by the units in {column.name!r}")
        self.free.remove(column)

    def take_blocks(self, by: Columns) -> None:
        """Put the results in the blocks that the columns `by` name, or else in the layout's own."""
        request, found, sheet = self.request, self.found, self.sheet
        self.request = request._replace(block=by)
        if request.kind == LONG and not by:
            raise Doubt(
                "in a long table, --block needs the columns of the blocks.",
                *(request.adding(block=c) for c in self.free if c.is_label and c.as_blocks.repeats),
            )
        if request.kind == BY_ROW and not by:
            self.all_blocks, found.blocks = [column.name for column in self.values], found.columns
            return
        own = [c for c in self.free if c.name and c.n_levels == len(sheet.rows)]
        by = [c.as_blocks if request.kind == LONG else c for c in by] or own[:1]
        self.all_blocks, places = labels_of(sheet, by)
        found.blocks = places[found.rows]
        if "" in self.all_blocks:
            raise ValueError(f"a row has no block; --where '{by[0]}!=' leaves such rows out")
        if sheet.blank and request.kind == WIDE:
            self.notes.append(
                f"{sheet.blank:,} empty row(s) are not taken as blocks; if their results are still "
                "to come, name each row in a column of labels"
            )

    @property
    def groups(self) -> dict[str, tuple[str, ...]] | None:
        """By alternative, its nested labels, outermost first; or None."""
        names, by = self.request.alternative, self.request.group
        if not by:
            return None
        if not all(names and determines(names, c) and c.codes.min() >= 0 for c in by):
            raise ValueError(
                f"--group needs a column of names, and each of those in one group of {listed(by)}; "
                "if these are conditions that all alternatives meet, use --block"
            )
        if determines(by[:1], by[-1]):
            by = sorted(by, key=lambda column: column.n_levels)
        rows = firsts(joint(names))
        return {name: tuple(c.at(rows[i]) for c in by) for i, name in enumerate(self.found.names)}

    def without(self, found: Found, mask: Array) -> Any:
        """Return the request that leaves out just these results; None unless they fill rows."""
        rows = found.rows
        if np.array_equal(np.isin(rows, rows[mask]), mask):
            return self.request.adding(where=self.sheet.picking(np.unique(rows[mask]), "!="))

    @property
    def left_out(self) -> Columns:
        """The columns that have no part."""
        return [c for c in self.free + self.request.ignore if c not in self.request.block]

    @property
    def parts(self) -> dict[str, Any]:
        """The layout, and the headings of the columns that have each part."""
        request = self.request
        parts = {part: getattr(request, part) for part in PARTS[:-1]}
        parts |= {"value": self.values, "left_out": self.left_out}
        named = {part: [column.name for column in own] for part, own in parts.items()}
        return {"layout": request.kind, **named, "where": request.where}

    @property
    def description(self) -> str:
        """A sentence that says how the table was read, and which columns were left out."""
        request = self.request._replace(value=self.values)
        kind = "a table by row" if request.kind == BY_ROW else f"a {request.kind} table"
        if request.trials:
            kind = "yes/no counts" if self.found.is_yes_no else "summaries"
        parts = [
            f"{x} {listed(own)}" for part, x in _PHRASES.items() if (own := getattr(request, part))
        ]
        return (
            f"read as {kind}: {', '.join(parts)}"
            + f"; only rows with {', '.join(request.where)}" * bool(request.where)
            + f"; left out: {listed(self.left_out)}" * bool(self.left_out)
        )
