"""Numbering the levels that one or several columns have."""

from collections.abc import Sequence

import numpy as np

from rs_gym.checks import Array
from rs_gym.tables.cells import Cells


def as_they_appear(keys: Array) -> tuple[Array, Array]:
    """Return each key's number in the order of first appearance, and where each first appears."""
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[place], np.sort(first)


def renumbered(keys: Array) -> Array:
    """Return whole numbers of at least 0 as 0, 1, 2 and so on, in the same order."""
    if keys.max(initial=0) > 4 * len(keys):
        return np.unique(keys, return_inverse=True)[1]
    is_used = np.zeros(keys.max(initial=0) + 1, bool)
    is_used[keys] = True
    return keys if is_used.all() else np.asarray(is_used.cumsum() - 1)[keys]


def joint_levels(columns: Sequence[Cells]) -> Array:
    """Return a number from 0 for each row, which rows share if they agree in all these columns."""
    found = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        found = renumbered(found * (column.n_levels + 1) + column.levels + 1)
    return found


def n_joint(columns: Sequence[Cells]) -> int:
    """Return how many different rows these columns have."""
    return int(joint_levels(columns).max(initial=-1)) + 1


def determines(columns: Sequence[Cells], other: Cells) -> bool:
    """Return whether rows that agree in `columns` always agree in `other`."""
    return n_joint(columns) == n_joint([*columns, other])
