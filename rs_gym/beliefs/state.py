"""How a batch of beliefs is laid out: a row per episode, in blocks of M numbers.

    mean | sd | noise sd | count | then the belief's own blocks

An observation starts with this, so kernels read observations as they are. In a kernel, `state` is
(episodes, at least the belief's width), `row` is one of its rows, and `m` is M.
"""

import numpy as np

from rs_gym.numerics.jit import Array, inline, kernel

MEAN, SD, NOISE, COUNT, EXTRA = range(5)
TAKEN, LEFT = -2, -1  # an observation ends with the samples taken and the budget left


@inline
def leader(row: Array, m: int) -> int:
    """Return the first place where the first m entries are greatest."""
    best, top = 0, row[0]
    for i in range(1, m):
        if row[i] > top:
            best, top = i, row[i]
    return best


@kernel
def _fill_leaders(state: Array, m: int, out: Array) -> None:
    for b in range(len(state)):
        out[b] = leader(state[b], m)


def leaders(state: Array, m: int) -> Array:
    """Return the `leader` of each row, faster than NumPy does on short rows."""
    _fill_leaders(state, m, out := np.empty(len(state), np.int64))
    return out


class Layout:
    """Named in models that the first release pickled. See `Task.__setstate__`."""
