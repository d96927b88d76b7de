"""Correlated normal beliefs, updated through a square root so that they stay semi-definite."""

import math

import numpy as np

from rs_gym.beliefs.normal import sd_after
from rs_gym.beliefs.state import EXTRA, NOISE, SD
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.simd import dot

_ROUNDING = 1e-14  # a share of a variance this small is rounding, not uncertainty


@kernel
def square_root(cov: Array) -> Array:
    """A with A A' = cov, by pivoted Cholesky. It inverts nothing, so cov may be singular."""
    m = len(cov)
    root = np.zeros((m, m))
    rest = np.empty(m)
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
    return square_root(row[EXTRA * m : (EXTRA + m) * m].reshape(m, m))


@kernel
def update_correlated(row: Array, root: Array, m: int, j: int, sample: float) -> None:
    """Potter's form of eq. 2 in Delshad and Khademi (2020)."""
    sd, noise = row[SD * m + j], row[NOISE * m + j]
    if sd == 0.0:
        return
    total = math.sqrt(sd * sd + noise * noise)
    surprise = (sample - row[j]) / total
    direction = root[j].copy()
    moved = np.zeros(m, np.bool_)
    for i in range(m):
        slope = dot(root[i], direction) / total
        if slope == 0.0:
            continue
        moved[i] = True
        row[i] += slope * surprise
        if i == j:
            root[i] *= sd_after(sd, noise) / sd
        else:
            for k in range(m):
                root[i, k] -= slope / (total + noise) * direction[k]
        var = dot(root[i], root[i])
        if noise == 0.0 and var < _ROUNDING * row[SD * m + i] ** 2:
            root[i] = 0.0
            var = 0.0
        row[SD * m + i] = math.sqrt(var)
    cov = row[EXTRA * m : (EXTRA + m) * m].reshape(m, m)
    for i in range(m):
        for k in range(i + 1):
            if moved[i] or moved[k]:
                cov[i, k] = cov[k, i] = dot(root[i], root[k])
