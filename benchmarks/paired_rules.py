"""Rules for a fixed set of blocks that need no model, as yardsticks for a paired study.

Each takes a table (blocks, M) whose rows and columns are shuffled, and a budget of cells. All that
are still in the race see the same rows, in order. It returns the column that it picks.
"""

import bisect
import math

import numpy as np

from rs_gym.numerics.jit import Array


def equal(table: Array, budget: int) -> int:
    """Give every alternative the same rows."""
    return int(table[: budget // table.shape[1]].sum(axis=0).argmax())


def halving(table: Array, budget: int) -> int:
    """Sequential halving (Karnin, Koren and Somekh, 2013), which keeps the earlier results."""
    alive, seen = np.arange(table.shape[1]), 0
    for stages in range(math.ceil(math.log2(len(alive))), 0, -1):
        more = min(max(budget // (stages * len(alive)), seen == 0), len(table) - seen)
        seen, budget = seen + more, budget - more * len(alive)
        order = np.argsort(-table[:seen, alive].sum(axis=0), kind="stable")
        alive = alive[order[: math.ceil(len(alive) / 2)]]
    return int(alive[0])


def rejects(table: Array, budget: int) -> int:
    """Successive rejects (Audibert, Bubeck and Munos, 2010): with k left, each has a / k rows."""
    blocks, m = table.shape
    left = np.arange(m, 1, -1)

    def rows(a: int) -> Array:
        return np.clip(np.rint(a / left), 1, blocks).astype(int)

    a = (
        bisect.bisect_right(range(m * blocks), budget, key=lambda a: rows(a).sum() + rows(a)[-1])
        - 1
    )
    totals, is_out = table.cumsum(axis=0), np.zeros(m, bool)
    for n in rows(a):
        is_out[np.where(is_out, np.inf, totals[n - 1]).argmin()] = True
    return int(is_out.argmin())
