"""Which alternative is best: probabilities, their entropy, and the expected opportunity cost."""

import functools
import math

import numpy as np

from rs_gym.beliefs.correlated import root_of
from rs_gym.beliefs.state import CORRELATED, SD, difference, dof_of, is_independent, leader
from rs_gym.information.grid import hazards, lay_grid
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.simd import dot
from rs_gym.numerics.special import log_add, log_loss, tabulate

_REACH, _PANEL = 8.0, 3.0
_POINTS = 8192


@functools.lru_cache(maxsize=4)
def sobol_normals(m: int, points: int) -> Array:
    """Fixed quasi-random standard normals, (m, points)."""
    from scipy.special import ndtri
    from scipy.stats import qmc  # slow to import, and only correlated beliefs need it

    cube = qmc.Sobol(m, seed=0).random(points)
    return np.ascontiguousarray(ndtri(np.clip(cube, 1e-12, 1 - 1e-12)).T)


@kernel
def joint_draws(row: Array, m: int, normals: Array) -> tuple[Array, Array, Array]:
    """Correlated draws less their means; each draw's winner; and its lead over the best mean."""
    root, first = root_of(row, m), leader(row, m)
    points = normals.shape[1]
    draws = np.zeros((m, points))
    top, winner = np.full(points, -math.inf), np.zeros(points, np.int64)
    for i in range(m):
        draw = draws[i]
        for k in range(m):
            weight, z = root[i, k], normals[k]
            if weight != 0.0:
                for n in range(points):
                    draw[n] += weight * z[n]
        offset = row[i] - row[first]
        for n in range(points):
            value = offset + draw[n]
            winner[n] = i if value > top[n] else winner[n]
            top[n] = max(top[n], value)
    return draws, winner, top


@kernel
def twins(row: Array, m: int) -> Array:
    """For each correlated alternative, the first one that is surely equal to it."""
    first = np.arange(m)
    for i in range(m):
        for k in range(i):
            close = abs(row[i] - row[k]) <= 1e-7 * row[SD * m + i]
            if close and difference(row, m, CORRELATED, i, k)[0] == 0.0:
                first[i] = first[k]
                break
    return first


@kernel
def independent_probabilities(row: Array, m: int, kind: int, out: Array) -> None:
    mean, alive, x, w = lay_grid(row, m, kind, row[SD * m : 2 * m], _REACH, _PANEL)
    table, all_below = np.empty((3, x.size)), np.ones(x.size)
    for i in alive:
        tabulate(x, mean[i], row[SD * m + i], dof_of(row, m, kind, i), table)
        for n in range(x.size):
            all_below[n] *= table[0, n]
    total = 0.0
    for i in alive:
        hazards(row, m, kind, i, mean, x, w, table)
        out[i] = dot(table[2], all_below)
        total += out[i]
    for i in alive:
        out[i] /= total


@kernel
def _independent(state: Array, m: int, kind: int) -> Array:
    out = np.zeros((len(state), m))
    for b in range(len(state)):
        independent_probabilities(state[b], m, kind, out[b])
    return out


@kernel
def _correlated(state: Array, m: int, normals: Array) -> Array:
    out = np.zeros((len(state), m))
    for b in range(len(state)):
        if is_independent(state[b], m, CORRELATED):
            independent_probabilities(state[b], m, CORRELATED, out[b])
            continue
        group = twins(state[b], m)
        wins, size = np.zeros(m), np.zeros(m)
        for i in joint_draws(state[b], m, normals)[1]:
            wins[group[i]] += 1.0
        for i in range(m):
            size[group[i]] += 1.0
        for i in range(m):
            out[b, i] = wins[group[i]] / (size[group[i]] * normals.shape[1])
    return out


def probabilities(state: Array, m: int, kind: int) -> Array:
    """The probability that each is best. Alternatives that surely tie share theirs."""
    if kind == CORRELATED:
        return _correlated(state, m, sobol_normals(m, _POINTS))
    return _independent(state, m, kind)


def entropies(state: Array, m: int, kind: int) -> Array:
    p = probabilities(state, m, kind)
    return np.asarray(0.0 - (p * np.log(np.maximum(p, 1e-300))).sum(axis=1))


@kernel
def log_bonferroni(state: Array, m: int, kind: int) -> Array:
    """log of the Bonferroni bound on the expected opportunity cost: a sum over pairs."""
    out = np.full(len(state), -math.inf)
    for b in range(len(state)):
        row = state[b]
        first = leader(row, m)
        for j in range(m):
            if j != first:
                spread, dof = difference(row, m, kind, first, j)
                out[b] = log_add(out[b], log_loss(row[first] - row[j], spread, dof))
    return out


@kernel
def _independent_cost(state: Array, m: int, kind: int) -> Array:
    """The integral over x of P(the selection is below x, and some other is above)."""
    out = np.empty(len(state))
    for b in range(len(state)):
        row, sd = state[b], state[b, SD * m : 2 * m]
        first = leader(row, m)
        mean, alive, x, w = lay_grid(row, m, kind, sd, _REACH, _PANEL)
        table, some_above = np.empty((3, x.size)), np.zeros(x.size)
        near = False
        for i in alive:
            if i != first:
                near |= row[first] - row[i] < 6.0 * math.hypot(sd[first], sd[i])
                tabulate(x, mean[i], sd[i], dof_of(row, m, kind, i), table)
                for n in range(x.size):
                    some_above[n] += (1.0 - some_above[n]) * table[1, n]
        dof = dof_of(row, m, kind, first)
        if not near and dof == math.inf:  # beyond the grid's reach, where the bound is tight
            out[b] = math.exp(log_bonferroni(state[b : b + 1], m, kind)[0])
            continue
        tabulate(x, mean[first], sd[first], dof, table)
        # Below the grid some other is surely above, or else the selection is never there.
        beneath = math.exp(log_loss(mean[first] - x[0], sd[first], dof))
        out[b] = beneath + dot(w * table[0], some_above)
    return out


@kernel
def _correlated_cost(state: Array, m: int, normals: Array) -> Array:
    out = np.empty(len(state))
    for b in range(len(state)):
        draws, _, top = joint_draws(state[b], m, normals)
        out[b] = np.mean(top - draws[leader(state[b], m)])
    return out


def opportunity_costs(state: Array, m: int, kind: int) -> Array:
    """The posterior expected opportunity cost of selecting now."""
    if kind == CORRELATED:
        return _correlated_cost(state, m, sobol_normals(m, _POINTS // 4))
    return _independent_cost(state, m, kind)
