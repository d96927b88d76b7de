"""The expectation, after one more measurement, of any function of the belief."""

import math
from collections.abc import Callable

import numpy as np

from rs_gym.beliefs.state import NOISE, SD, Layout, cov_of, dof_of, leader
from rs_gym.beliefs.update import observe
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.special import student_node

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_REACH = 5.5


@kernel
def _samples(state: Array, m: int, kind: int, actions: Array) -> tuple[Array, Array]:
    """Quadrature for the next sample, in three panels that meet where the selection changes."""
    samples, weights = np.empty((48, len(state))), np.empty((48, len(state)))
    for b in range(len(state)):
        row, j = state[b], actions[b]
        first, dof = leader(row, m), dof_of(row, m, kind, j)
        total = math.hypot(row[SD * m + j], row[NOISE * m + j])
        low, high = _REACH, _REACH
        for i in range(m):
            pull = cov_of(row, m, kind, i, j) - cov_of(row, m, kind, first, j)
            if pull != 0.0:
                z = (row[first] - row[i]) / abs(pull) * total
                z = z if dof == math.inf else math.sqrt(dof * math.log1p(z * z / dof))
                low, high = (low, min(high, z)) if pull > 0.0 else (min(low, z), high)
        edges = (-_REACH, 0.0 if low == _REACH else -low, 0.0 if high == _REACH else high, _REACH)
        for n in range(48):
            half = 0.5 * (edges[n // 16 + 1] - edges[n // 16])
            z = edges[n // 16] + half * (1.0 + _NODES[n % 16])
            node, factor = student_node(z, dof)
            samples[n, b] = row[j] + total * node
            weights[n, b] = half * _WEIGHTS[n % 16] * math.exp(-0.5 * z * z) * factor
    return samples, weights


def expected_after(
    function: Callable[[Array], Array], layout: Layout, state: Array, roots: Array, actions: Array
) -> Array:
    samples, weights = _samples(state, layout.m, layout.kind, actions)
    total = np.zeros(len(state))
    for sample, weight in zip(samples, weights, strict=True):
        after = state.copy()
        observe(after, roots.copy(), layout.m, layout.kind, actions, sample)
        total += weight * function(after)
    return np.asarray(total / weights.sum(axis=0))
