"""Rows and columns that sum up a table's other results, and so are not results themselves.

One that is labelled as a summary, and whose numbers bear that out, is left out. With only the label
or only the numbers, the user is asked.
"""

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables import words
from rs_gym.tables.columns import turns
from rs_gym.tables.numbers import rounding
from rs_gym.tables.reading import Reading
from rs_gym.tables.request import LONG

_BY_CHANCE = 1e-4  # that of a coincidence, below which a match with no label is asked about
_MOST_CELLS = 200_000  # of a grid that is searched


def _are_summaries(labels: list[str]) -> Array:
    """Return a mask of those that are words for a summary, perhaps after another of the labels.

    It has one more entry, False, for a missing label.
    """
    found = np.zeros(len(labels) + 1, bool)
    if words.says(" ".join(labels[-1000:]), words.SUMMARIES):
        split = map(words.words_of, labels)  # which would make two words of "StDev"
        each = [{"".join(own)} & words.SUMMARIES or set(own) - words.FILLERS for own in split]
        others = {frozenset(), *map(frozenset, each)}
        found[:-1] = [
            bool(own & words.SUMMARIES) and own - words.SUMMARIES in others for own in each
        ]
    return found & (not found[:-1].all())


def _labelled(reading: Reading) -> Array:
    """Return a mask of the results whose row or column is called a summary, or has no name."""
    found = reading.found
    mask = (np.array(found.names, object) == "")[found.alternatives] & bool(
        reading.request.alternative
    )
    for column in reading.sheet.columns:
        if column.has_text and column not in reading.values and not column.says(words.REMARKS):
            mask |= _are_summaries(list(column.labels))[column.codes[found.rows]]
    if not reading.request.value:
        mask |= _are_summaries([column.name for column in reading.values])[found.columns]
    return np.asarray(mask)


def _chances(grid: Array, is_body: Array, slack: float) -> Array:
    """Return how likely each row is to come so near the total or the mean of the body's others.

    That is infinity if it is near neither. `slack` is the rounding of a cell.
    """
    cells, has = np.nan_to_num(grid), grid == grid
    total = cells[is_body].sum(0) - cells * is_body[:, None]
    n = has[is_body].sum(0) - has * is_body[:, None]
    mean = total / n
    most = np.minimum(slack * (1 + n**0.5), 0.02 * abs(grid))
    fits = [((abs(grid - x) <= most) & (n > 1) | ~has).all(1) for x in (total, mean)]
    spreads = np.sqrt(np.mean((cells - cells.mean(0)) ** 2, 0, where=has))
    chances = np.fmin(4 * slack * n**0.5 / spreads, 1).prod(1, where=has)
    return np.where(np.any(fits, 0) & (2 * has.sum(1) > has.any(0).sum()), chances, np.inf)


def summaries_in(reading: Reading) -> tuple[Array, bool]:
    """Return a mask of the results that sum up others, and whether that is sure."""
    found, labelled = reading.found, _labelled(reading)
    owners, counts, means = found.alternatives, found.counts, found.values
    grids = [(found.rows, found.columns), (found.columns, found.rows)]
    if reading.request.kind == LONG:
        # An alternative's summary may have a name of its own, below the results that it is of.
        above = np.zeros(len(reading.sheet.rows), int)
        above[found.rows] = np.where(labelled, -1, owners)
        runs = above[np.maximum.accumulate(np.arange(len(above)) * (above >= 0))][found.rows] + 1
        grids[1:] = (owners, turns(owners)), (turns(owners), owners), (turns(runs), runs)
    parts = [means] if counts is None else [counts, counts * means]
    slack = max(rounding(means[own][:1000]) for own in (labelled, ~labelled) if own.any())
    slack = 1e-3 if found.is_yes_no else slack
    unsure = labelled & (reading.request.kind != LONG or np.bincount(owners, labelled).max() <= 2)
    for rows, columns in grids:
        n = int(rows.max()) + 1
        kept = columns < columns.min() + max(_MOST_CELLS // n, 2)
        grid = np.full((n, columns[kept].max() + 1, len(parts)), np.nan)
        grid[rows[kept], columns[kept]] = np.transpose([part[kept] for part in parts])
        is_body = np.isin(np.arange(n), rows[~labelled])
        chances = _chances(grid.reshape(n, -1), is_body, slack)
        if (chances[~is_body] <= 1).any():
            return ~is_body[rows], True
        chances[1:-1] *= n**2  # a summary is usually at one end
        unsure |= (chances < _BY_CHANCE)[rows]
    return unsure, False
