"""Correlated normal beliefs, updated through a square root so that they stay semi-definite."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from rs_gym.beliefs.base import SHORTCUTS, Drawn
from rs_gym.beliefs.covariance import check_covariance
from rs_gym.beliefs.location_scale import LocationScale, sd_after
from rs_gym.beliefs.state import COUNT, EXTRA, NOISE, SD, leader
from rs_gym.numerics.jit import Array, Key, inline, kernel
from rs_gym.numerics.random import TRUTH, fork, normals, standard_normal
from rs_gym.numerics.simd import TINY, dot

_ROUNDING = 1e-14  # a share of a variance this small is rounding, not uncertainty


@kernel
def square_root(cov: Array) -> Array:
    """Return A with A A' = cov, by pivoted Cholesky. It inverts nothing, so cov may be singular."""
    m = len(cov)
    root = np.zeros((m, m))
    rest = np.empty(m)  # each variance that the columns so far do not explain
    for i in range(m):
        rest[i] = cov[i, i]
    for _ in range(m):
        pivot, share = -1, _ROUNDING * m
        for i in range(m):
            if rest[i] > 0.0 and rest[i] / cov[i, i] > share:
                pivot, share = i, rest[i] / cov[i, i]
        if pivot < 0:
            break
        scale = math.sqrt(rest[pivot])
        rest[pivot] = 0.0
        for i in range(m):
            if rest[i] > 0.0:
                entry = (cov[i, pivot] - dot(root[i], root[pivot])) / scale
                limit = math.sqrt(rest[i])
                root[i, pivot] = min(max(entry, -limit), limit)
                rest[i] -= root[i, pivot] ** 2
        root[pivot, pivot] = scale
    return root


@kernel
def root_of(row: Array, m: int) -> Array:
    """Return a square root (M, M) of one row's covariance."""
    return square_root(row[EXTRA * m : (EXTRA + m) * m].reshape(m, m))


@kernel
def _correlate(roots: Array, z: Array, out: Array) -> None:
    for b in range(len(z)):
        for i in range(z.shape[1]):
            out[b, i] = dot(roots[b, i], z[b])


@kernel
def _narrow(state: Array, pending: Array) -> None:
    """For each j with n pending results, take cov_j cov_j' / (cov_jj + noise_j² / n) off cov."""
    m = pending.shape[1]
    for b in range(len(state)):
        row = state[b]
        cov = row[EXTRA * m : (EXTRA + m) * m].reshape(m, m)
        for j in range(m):
            row[COUNT * m + j] += pending[b, j]
            if pending[b, j] == 0.0 or row[SD * m + j] == 0.0:
                continue
            slope = cov[j] / math.sqrt(cov[j, j] + row[NOISE * m + j] ** 2 / pending[b, j])
            for i in range(m):
                for k in range(m):
                    cov[i, k] -= slope[i] * slope[k]
            for i in range(m):
                if cov[i, i] <= _ROUNDING * row[SD * m + i] ** 2:
                    cov[i, :], cov[:, i] = 0.0, 0.0
                row[SD * m + i] = math.sqrt(cov[i, i])


class Correlated(LocationScale):
    """Its own blocks are the covariance, row by row; `hidden` is a square root of that."""

    name = "correlated"
    rounding = 1e-9
    shortcuts = SHORTCUTS
    other_settings = ("prior_cov",)
    example: ClassVar[dict[str, Any]] = {"prior_cov": [[1, 0.6, 0], [0.6, 2, -0.5], [0, -0.5, 1]]}
    prepare = staticmethod(root_of)
    _root: Array
    _cov: Array

    def __init__(self, m: int) -> None:
        super().__init__(m)
        self.extra_blocks, self.hidden_size = m, m * m

    @classmethod
    def from_settings(cls, given: dict[str, Any], count: Callable[..., int]) -> Self:
        if "prior_cov" not in given:
            raise ValueError("a correlated belief needs prior_cov")
        if "prior_var" in given:
            raise ValueError("give prior_cov or prior_var, not both")
        cov = check_covariance("prior_cov", given["prior_cov"])
        if cov.ndim != 2:
            raise ValueError(f"prior_cov must be a square matrix, not of shape {cov.shape}")
        belief = cls(count(prior_cov=len(cov)))
        belief._root = square_root(np.ascontiguousarray(cov))
        belief._cov = belief._root @ belief._root.T  # free of rounding's negative eigenvalues
        return belief

    def cov(self, state: Array) -> Array:
        """Return a view of the covariances, (episodes, M, M)."""
        own = state[..., EXTRA * self.m : (EXTRA + self.m) * self.m]
        return own.reshape(*state.shape[:-1], self.m, self.m)

    def narrow(self, state: Array, pending: Array) -> None:
        _narrow(state, np.ascontiguousarray(pending, float))

    def cov_times(self, state: Array, weights: Array) -> Array:
        return np.einsum("eij,ej->ei", self.cov(state), weights)

    def slope_variance(self, state: Array, chances: Array) -> Array:
        slopes = self.cov(state) / np.maximum(self.sd(state), TINY)[:, None]
        slopes -= chances[:, None] @ slopes
        return (chances[:, None] @ (slopes * slopes))[:, 0]

    def is_diagonal(self, state: Array) -> Array:
        """Return which rows have no correlation at all."""
        cov = self.cov(state)
        return np.count_nonzero(cov, axis=(1, 2)) == np.count_nonzero(cov.diagonal(0, 1, 2), axis=1)

    def rule_out(self, state: Array, out: Array) -> None:
        super().rule_out(state, out)
        self.cov(state)[0, out] = self.cov(state)[0, :, out] = 0.0

    def prior_moments(self, numbers: Drawn) -> tuple[Array, Array, Array]:
        return super().prior_moments(numbers | {"prior_var": np.diagonal(self._cov)})

    def start(self, state: Array, drawn: Drawn, order: Array | None) -> Array:
        place = np.broadcast_to(np.arange(self.m), (len(state), self.m)) if order is None else order
        super().start(state, drawn | {"prior_var": np.diagonal(self._cov)[place]}, order)
        pairs = place[:, :, None], place[:, None, :]
        self.cov(state)[:] = self._cov[pairs]
        return np.ascontiguousarray(self._root[pairs])

    def hidden_of(self, row: Array) -> Array:
        return root_of(row, self.m)

    def _departures(self, keys: Array, drawn: Drawn, hidden: Array) -> tuple[Array, Array]:
        z = normals(keys, TRUTH, self.m)
        departures = np.empty_like(z)
        _correlate(hidden, z, departures)
        return departures, np.sqrt(drawn["noise_var"])

    @staticmethod
    @kernel
    def update(state: Array, hidden: Array, b: int, m: int, j: int, sample: float) -> None:
        """Apply Potter's form of eq. 2 in Delshad and Khademi (2020)."""
        row, root = state[b], hidden[b]
        sd, noise = row[SD * m + j], row[NOISE * m + j]
        if sd == 0.0:
            return
        total = math.sqrt(sd * sd + noise * noise)
        surprise = (sample - row[j]) / total
        direction, moved = root[j].copy(), np.zeros(m)
        for i in range(m):
            slope = dot(root[i], direction) / total
            if slope == 0.0:
                continue
            moved[i] = 1.0
            row[i] += slope * surprise
            if i == j:
                for k in range(m):
                    root[i, k] *= sd_after(sd, noise) / sd
            else:
                for k in range(m):
                    root[i, k] -= slope / (total + noise) * direction[k]
            var = dot(root[i], root[i])
            if noise == 0.0 and var < _ROUNDING * row[SD * m + i] ** 2:
                root[i] = var = 0.0
            row[SD * m + i] = math.sqrt(var)
        cov = row[EXTRA * m :]
        for i in range(m):
            for k in range(i + 1):
                if moved[i] or moved[k]:
                    cov[i * m + k] = cov[k * m + i] = dot(root[i], root[k])

    @staticmethod
    @kernel
    def draw(row: Array, m: int, prepared: Array, key: Key, out: Array) -> None:
        top, z = row[leader(row, m)], np.empty(m)
        for i in range(m):
            z[i] = standard_normal(fork(key, i))
        for i in range(m):
            out[i] = row[i] - top + dot(prepared[i], z)

    @staticmethod
    @inline
    def cov_of(row: Array, m: int, i: int, j: int) -> float:
        return row[EXTRA * m + i * m + j]

    @staticmethod
    @inline
    def informative(m: int, i: int, j: int) -> range:
        return range(m)
