"""How a batch of beliefs is laid out: a row per episode, in blocks of M numbers.

    mean | sd | noise sd | count | then the belief's own blocks

An observation starts with this, so kernels read observations as they are. In a kernel, `state` is
(episodes, at least the belief's width), `row` is one of its rows, and `m` is M.
"""

import numpy as np

from rs_gym.numerics.jit import Array, inline, kernel

MEAN, SD, NOISE, COUNT, EXTRA = range(5)
TAKEN, LEFT = -2, -1  # an observation ends with the samples taken and the budget left


class Columns:
    """The columns of a belief about `m` alternatives, by name.

    Attributes:
        extra_blocks: how many blocks of M columns it has, after the four that all beliefs have.
    """

    extra_blocks = 0

    def __init__(self, m: int) -> None:
        self.m = m

    @property
    def width(self) -> int:
        """How many columns of an observation it takes."""
        return (EXTRA + self.extra_blocks) * self.m

    def block(self, state: Array, block: int) -> Array:
        """Return a view of the block of M columns that has this number."""
        return state[..., block * self.m : (block + 1) * self.m]

    def mean(self, state: Array) -> Array:
        """Return a view of the posterior means."""
        return self.block(state, MEAN)

    def sd(self, state: Array) -> Array:
        """Return a view of the posterior deviations; or under Student's tails, the scales."""
        return self.block(state, SD)

    def noise(self, state: Array) -> Array:
        """Return a view of the deviations of one sample."""
        return self.block(state, NOISE)

    def count(self, state: Array) -> Array:
        """Return a view of how many results of each alternative it holds."""
        return self.block(state, COUNT)

    def pack(self, mean: Array, sd: Array, noise: Array, extra: Array | None = None) -> Array:
        """Return rows of beliefs with no samples counted. `extra` is the belief's own blocks."""
        state = np.zeros((len(mean), self.width))
        self.mean(state)[:] = mean
        self.sd(state)[:] = sd
        self.noise(state)[:] = noise
        if extra is not None:
            state[:, EXTRA * self.m :] = extra.reshape(len(mean), self.extra_blocks * self.m)
        return state

    def check_state(self, state: Array) -> None:
        """Refuse a user's observations that no episode could give."""
        if (state[:, SD * self.m : EXTRA * self.m] < 0).any():
            raise ValueError("an observation's deviations and counts must not be negative")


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
    out = np.empty(len(state), np.int64)
    _fill_leaders(state, m, out)
    return out
