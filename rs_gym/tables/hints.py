"""Noticing that a table's results come in blocks, when the user has not said so.

A block is a condition that several alternatives share, such as a seed, a site or a day.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables.columns import Column, labels_of
from rs_gym.tables.words import IDENTIFIERS

_CHANCE = 0.001  # the significance level of the test for a difference between blocks
_MOST_COLUMNS, _MOST_RESULTS = 6, 200_000  # that are looked at


def numbered(labels: Sequence[Any]) -> Array:
    """Return a number for each label, counting from 0 in the order of first appearance."""
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(label, len(seen)) for label in labels], np.int64)


def noise_left(alternatives: Array, blocks: Array, values: Array) -> tuple[float, bool] | None:
    """Return the variance left after fitting alternatives and blocks, and whether blocks matter.

    They matter if an F test finds that they explain more than chance would. Each array has an entry
    for each result. It returns None if the blocks are not shared among alternatives.
    """
    from scipy.special import fdtrc

    m, b = alternatives.max() + 1, len(np.unique(blocks))
    if b < 2 or len(np.unique(blocks * m + alternatives)) < 1.5 * b:
        return None

    def less_means(x: Array, by: Array) -> Array:
        return np.asarray(x - (np.bincount(by, x) / np.maximum(np.bincount(by), 1))[by])

    left = less_means(values, alternatives)
    before, dof = left @ left, len(values) - len(np.unique(alternatives)) - b + 1
    for _ in range(5):  # least squares, by taking out each kind of mean in turn
        left = less_means(less_means(left, blocks), alternatives)
    if dof < 1 or before == 0:
        return np.inf, False
    noise = max(left @ left, 1e-12 * before) / dof
    return noise, fdtrc(b - 1, dof, max(before - noise * dof, 0) / (b - 1) / noise) < _CHANCE


def block_columns(
    unused: Sequence[Column], alternatives: Array, rows: Array, values: Array
) -> Sequence[Column]:
    """Return the unused column, or pair, that best explains the results as blocks; or none.

    A bookkeeping column, such as a seed, qualifies even if it explains no more than chance would.
    Each array has an entry for each result.
    """
    kept = slice(None, None, len(values) // _MOST_RESULTS + 1)
    candidates = [c for c in unused if c.repeats and (c.whole or not c.numeric) and not c.is_remark]
    candidates = sorted(candidates, key=lambda column: not column.is_bookkeeping)[:_MOST_COLUMNS]
    found = []
    for columns in (c for size in (1, 2) for c in itertools.combinations(candidates, size)):
        blocks = numbered(labels_of(columns))[rows[kept]]
        fit = noise_left(alternatives[kept], blocks, values[kept])
        if fit and (fit[1] or (len(columns) == 1 and columns[0].is_bookkeeping)):
            found.append((fit[0] * 1.02 ** len(columns), columns))
    return min(found, key=lambda pair: pair[0])[1] if found else ()


def repeated_unit(
    unused: Sequence[Column], alternatives: Array, rows: Array, values: Array
) -> Column | None:
    """Return an unused column whose labels each have alike results of one alternative; or None.

    Each alternative must have several such labels. Each array has an entry for each result. Alike
    is by an F test, which a column of identifiers, such as users, passes more easily.
    """
    from scipy.special import fdtrc

    def squares(by: Array) -> float:
        left = values - (np.bincount(by, values) / np.maximum(np.bincount(by), 1))[by]
        return float(left @ left)

    found, m = [], alternatives.max(initial=0) + 1
    candidates = [c for c in unused if c.name and c.repeats and (c.whole or not c.numeric)]
    for column in [c for c in candidates if c.tally.total() == len(c.cells)][:_MOST_COLUMNS]:
        units = numbered(column.cells)[rows]
        cells, cell = np.unique(units * m + alternatives, return_inverse=True)
        between, within = len(cells) - m, len(values) - len(cells)
        is_nested = len(cells) < 1.5 * len(np.unique(units))
        if column.is_remark or not is_nested or between < m or within < 1 or not values.std():
            continue
        noise = max(squares(cell), 1e-300) / within
        ratio = (squares(alternatives) - squares(cell)) / between / noise
        if fdtrc(between, within, ratio) < (0.2 if column.is_called(IDENTIFIERS) else _CHANCE):
            found.append((ratio, column))
    return max(found, key=lambda pair: pair[0])[1] if found else None
