"""Extracting a table's results by its layout, each with its row and its alternative."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from rs_gym.checks import MAX_MEAN, MAX_RESULTS, Array
from rs_gym.tables import words
from rs_gym.tables.columns import Columns, firsts, joint, renumbered
from rs_gym.tables.numbers import factor, unit_in
from rs_gym.tables.request import WIDE, Doubt, Request
from rs_gym.tables.sheet import Sheet, allowed
from rs_gym.tables.summaries import MAX_COUNT, Sums


@dataclass
class Found:
    """The results of a table, in the order of their alternatives. Each array has an entry for each.

    Attributes:
        alternatives, rows, columns, blocks: its place in `names`, the sheet, the columns of
            results, and the blocks, of which there is one if none are given.
        skipped: how many cells of results were empty or missing.
        counts, squares: if each stands for several results, how many, and their sum of squares
            about its value. Otherwise None.
        is_yes_no: whether those are successes and failures.
    """

    names: list[str]
    alternatives: Array
    rows: Array
    columns: Array
    blocks: Array
    values: Array
    skipped: int
    unit: str
    counts: Any = None
    squares: Any = None
    is_yes_no: bool = False

    @property
    def cells(self) -> Array:
        """A number from 0 for each result, which those of one alternative in one block share."""
        return renumbered(self.alternatives * np.int64(self.blocks.max() + 1) + self.blocks)

    def those(self, kept: Any, **changes: Any) -> "Found":
        """Return the results at these places, with any changes."""
        arrays = {name: x[kept] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays | changes)

    def sums(self, sign: int = 1) -> Sums:
        """Return them as groups, with their values times `sign`."""
        if self.counts is None:
            return Sums(np.ones(len(self.values)), sign * self.values, 0 * self.values)
        return Sums(self.counts, sign * self.values, self.squares)

    def spelled_out(self, most: int) -> "Found":
        """Return single values. Past `most` results in all, `counts` says how often each occurs."""
        if self.counts is None:
            return self
        counts, values, is_listed = self.counts, self.values, self.counts.sum() <= most
        places = np.arange(len(counts))
        if self.is_yes_no:
            won = np.rint(values * counts)
            places, values = places.repeat(2), np.tile([1.0, 0.0], len(won))
            counts = np.c_[won, counts - won].ravel()
        elif self.squares.any():
            places, values, counts = self.sums().as_values(
                most if is_listed else min(most // len(counts), 1000)
            )
        found = self.those(places, values=values, counts=counts.astype(int))
        if is_listed:
            return found.those(np.arange(len(counts)).repeat(found.counts), counts=None)
        return found.those(counts > 0)

    def as_units(self) -> "Found":
        """Return a summary of each alternative's rows of counts in each block; a row is one result.

        Its mean is a ratio of sums, whose variance over n rows is by the jackknife

            (n - 1) / n * sum((the mean without a row - the mean) ** 2)

        That is taken, unless the counts alone give more.
        """
        rows, cells = renumbered(self.rows), self.cells
        each, owners = self.sums().by(rows), cells[firsts(rows)]
        (counts, means, squares), n = each.by(owners), np.bincount(owners)
        apart = (each.means - means[owners]) * each.counts / (counts[owners] - each.counts).clip(1)
        scatter = np.maximum(np.bincount(owners, apart**2) * (n - 1), squares / counts**2 * n)
        first = firsts(cells)
        return self.those(first, values=means, counts=n, squares=scatter * (n - 1), is_yes_no=False)


def labels_of(sheet: Sheet, columns: Columns) -> tuple[list[str], Array]:
    """Return the rows' different labels as they first appear, and each row's place among those.

    Several columns make a label such as "lr=0.1, depth=3". Empty cells make the label "". With no
    columns, each row is called by its number.
    """
    if not columns:
        return [f"row {number}" for number in sheet.rows], np.arange(len(sheet.rows))
    places = joint(columns).astype(np.int32)
    first = firsts(places)
    if columns[1:]:
        return [", ".join(f"{c.name}={c.at(k)}" for c in columns if c.at(k)) for k in first], places
    return list(map(columns[0].at, first)), places


def _numbers(
    sheet: Sheet, columns: Columns, notes: list[str], are_spreads: bool = False
) -> tuple[Array, str]:
    """Return each column's floats in the first unit among them, and that. Missing is NaN.

    With `are_spreads`, they are what follows the ± signs.

    Raises:
        ValueError: naming the first cell that is no number, or whose unit cannot be converted.
    """
    headed = [unit_in(column.name) for column in columns]
    is_headed = all(factor(unit, headed[0]) > 0 for unit in headed)
    grid, target = np.empty((len(columns), len(sheet.rows))), None
    for j, column in enumerate(columns):
        units = [unit or headed[j] * is_headed for unit in column.amounts[2]]
        if target is None and column.sample:
            target = units[column.missing.argmin()]
        sizes = np.array([factor(unit, target or "") for unit in units])
        written = column.amounts[0]
        for k in np.flatnonzero(~(abs(written * sizes) <= MAX_MEAN) & ~column.missing)[:1]:
            row = np.argmax(column.codes == k)
            if column.mark == "?":
                cause = "could have decimals or thousands; give the decimal mark with --decimal"
            elif np.isnan(written[k]):
                cause = (
                    f"is not a number with the decimal mark {column.mark!r}; correct it, or leave "
                    f"out its row with --where '@row!={sheet.rows[row]}', or every such cell with "
                    f"--where '@value!={column.at(row):.60}'"
                )
            elif abs(written[k]) > MAX_MEAN:
                cause = f"is beyond {MAX_MEAN:g}"
            else:
                cause = f"is in {units[k] or 'no unit'}, and other results in {target or 'none'}"
            raise ValueError(f"{sheet.place(row, column)}: {column.at(row)!r:.60} {cause}")
        notes += [f"{unit} is converted to {target}" for unit in set(units) - {target, ""}]
        grid[j] = column.by_row((column.amounts[1] if are_spreads else written) * sizes)
    if target == "%":
        notes.append("percentages are read as shares of 1")
        grid /= 100
    return grid, target or ""


def _require(sheet: Sheet, found: Found, holds: Array, what: str) -> None:
    """Raise ValueError, which names the first row where something does not hold."""
    if not holds.all():
        raise ValueError(f"row {sheet.rows[found.rows[holds.argmin()]]}: {what}")


def _variances(sheet: Sheet, request: Request, found: Found, columns: Columns) -> Array:
    """Return each row's sample variance. `columns` has the means, and any column of spreads."""
    heading, n = columns[-1].name, found.counts
    spreads = _numbers(sheet, columns, [], are_spreads=not request.sd)[0][-1, found.rows]
    _require(
        sheet, found, (spreads >= 0) | (n < 2), "the deviation must not be negative or missing"
    )
    if words.is_percent(heading) and not words.is_percent(columns[0].name + found.unit):
        spreads *= abs(found.values) / 100
    kinds = [kind for kind in words.SPREAD_KINDS if kind in request.assume]
    kinds += [kind for kind, own in words.SPREAD_KINDS.items() if words.says(heading, own)]
    if not (kinds or request.sd):
        raise Doubt(
            f"what follows ± in {heading!r} may be a standard deviation, a standard error, or half "
            "of a 95% interval. Say which:",
            *(request.adding(assume=kind) for kind in ("sd", "se", "ci")),
        )
    level = 0.95 if "90" in heading else 0.995 if "99" in heading else 0.975
    variances = {
        "variance": spreads,
        "se": spreads**2 * n,
        "ci": (spreads / stdtrit(n - 1, level)) ** 2 * n,
    }
    return variances.get([*kinds, "sd"][0], spreads**2)


def _counted(sheet: Sheet, request: Request, values: Columns, found: Found) -> Found:
    """Return the results with the counts that the trials, the weights or the cells give them."""
    value, n = values[0], found.values
    if request.is_tally:
        found.values = np.array([words.as_result(c.name) for c in values])[found.columns]
    else:
        n = _numbers(sheet, request.trials + request.weight, [])[0][0, found.rows]
    _require(
        sheet,
        found,
        (n >= 0) & (n % 1 == 0) & (n.cumsum() <= MAX_COUNT),
        f"its count is missing, or is no whole number from 0 with at most {MAX_COUNT:,} in all",
    )
    found.counts, found.squares = n, 0 * n
    if request.sd or (request.trials and value.has_spreads):
        variances = _variances(sheet, request, found, [value, *request.sd])
        found.squares = np.where(n > 1, variances * (n - 1), 0)
    elif request.trials:
        won, is_percent = found.values, found.unit != "%" and words.is_percent(value.name)
        if is_percent or value.says(words.RATES) or (won.max() <= 1 and any(won % 1)):
            won = np.round(won * n / 100**is_percent)
        _require(
            sheet,
            found,
            (won >= 0) & (won <= n) & (won % 1 == 0),
            "the number of successes must be a whole number from 0 to the trials; or give rates as "
            "shares, or with a % sign",
        )
        found.values, found.squares, found.is_yes_no = won / n, won * (1 - won / n), True
    return found.those(n > 0)


def results_of(sheet: Sheet, request: Request, values: Columns, notes: list[str]) -> Found:
    """Return every result in these columns. What is assumed is added to `notes`."""
    values = [allowed(column, request.where) for column in values]
    if not values:
        raise ValueError("it has no column of numbers that could be results")
    grid, unit = _numbers(sheet, values, notes)
    filled = grid == grid
    if filled.sum() > MAX_RESULTS:
        raise ValueError(f"its results are past the limit of {MAX_RESULTS:,}")
    across, rows = (x.astype(np.int32) for x in np.nonzero(filled))
    names, skipped = [column.name for column in values], grid.size - len(rows)
    found = Found(names, across, rows, across, 0 * rows, grid[filled], skipped, unit)
    if request.kind != WIDE:
        found.names, places = labels_of(sheet, request.alternative)
        found.alternatives = places[rows]
        found = found.those(np.lexsort((rows, found.alternatives)))
    is_counted = (request.trials or request.weight) and len(rows)
    return _counted(sheet, request, values, found) if is_counted else found
