"""How a batch of beliefs is laid out: a row per episode, in blocks of M numbers.

    mean | sd | noise sd | count | then dof (normal-gamma) or the covariance (correlated)

An observation starts with this, so kernels read observations as they are.
"""

import math
from dataclasses import dataclass

import numpy as np

from rs_gym.numerics.jit import Array, inline, kernel

NORMAL, CORRELATED, STUDENT = range(3)
MEAN, SD, NOISE, COUNT, EXTRA = range(5)


@dataclass(frozen=True)
class Layout:
    """Named views into the rows of one kind of belief about `m` alternatives."""

    kind: int
    m: int

    @property
    def name(self) -> str:
        return ("normal", "correlated", "normal_gamma")[self.kind]

    @property
    def width(self) -> int:
        return self.m * (EXTRA + (0, self.m, 1)[self.kind])

    def _block(self, state: Array, block: int) -> Array:
        return state[..., block * self.m : (block + 1) * self.m]

    def mean(self, state: Array) -> Array:
        return self._block(state, MEAN)

    def sd(self, state: Array) -> Array:
        return self._block(state, SD)

    def noise(self, state: Array) -> Array:
        return self._block(state, NOISE)

    def count(self, state: Array) -> Array:
        return self._block(state, COUNT)

    def dof(self, state: Array) -> Array:
        if self.kind == STUDENT:
            return self._block(state, EXTRA)
        return np.full(self.mean(state).shape, np.inf)

    def cov(self, state: Array) -> Array:
        return state[..., EXTRA * self.m : self.width].reshape(*state.shape[:-1], self.m, self.m)

    def pack(self, mean: Array, sd: Array, noise: Array, extra: Array | None = None) -> Array:
        """Rows of beliefs with no samples counted; `extra` is the dof or the covariance."""
        state = np.zeros((len(mean), self.width))
        self.mean(state)[:], self.sd(state)[:], self.noise(state)[:] = mean, sd, noise
        if extra is not None:
            state[:, EXTRA * self.m :] = extra.reshape(len(mean), self.width - EXTRA * self.m)
        return state


@inline
def dof_of(row: Array, m: int, kind: int, i: int) -> float:
    return float(row[EXTRA * m + i]) if kind == STUDENT else math.inf


@inline
def cov_of(row: Array, m: int, kind: int, i: int, j: int) -> float:
    if kind == CORRELATED:
        return float(row[EXTRA * m + i * m + j])
    return float(row[m + i] * row[m + i]) if i == j else 0.0


@kernel
def difference(row: Array, m: int, kind: int, i: int, j: int) -> tuple[float, float]:
    """The scale of theta_i - theta_j, and its degrees of freedom by Welch's rule."""
    vi, vj = row[m + i] * row[m + i], row[m + j] * row[m + j]
    var = vi + vj - 2.0 * cov_of(row, m, kind, i, j)
    if var <= 1e-14 * (vi + vj):  # duplicates, up to rounding
        return 0.0, math.inf
    return math.sqrt(var), welch(vi, vj, dof_of(row, m, kind, i), dof_of(row, m, kind, j))


@inline
def welch(var_a: float, var_b: float, dof_a: float, dof_b: float) -> float:
    share = var_a / (var_a + var_b)
    return 1.0 / (share * share / dof_a + (1.0 - share) * (1.0 - share) / dof_b)


@inline
def leader(row: Array, m: int) -> int:
    """The selection: the first of the highest means."""
    best, top = 0, row[0]
    for i in range(1, m):
        if row[i] > top:
            best, top = i, row[i]
    return best


@kernel
def leaders(state: Array, m: int) -> Array:
    """Where the first m entries of each row are greatest; faster than NumPy on short rows."""
    out = np.empty(len(state), np.int64)
    for b in range(len(state)):
        out[b] = leader(state[b], m)
    return out


@kernel
def is_independent(row: Array, m: int, kind: int) -> bool:
    if kind == CORRELATED:
        for i in range(m):
            for j in range(i):
                if cov_of(row, m, kind, i, j) != 0.0:
                    return False
    return True
