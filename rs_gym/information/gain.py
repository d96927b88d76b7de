"""The information gradient: what one measurement tells about which alternative is best.

Delshad and Khademi (2020), eq. 6. It is a mutual information, here computed as the expected
divergence of the next probabilities from their mean, which no quadrature error makes negative.
"""

import math

import numpy as np

from rs_gym.beliefs.normal import revealed, sd_after
from rs_gym.beliefs.state import (
    CORRELATED,
    NOISE,
    SD,
    cov_of,
    difference,
    dof_of,
    is_independent,
    leader,
)
from rs_gym.information.best import joint_draws, sobol_normals, twins
from rs_gym.information.grid import hazards, lay_grid
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.simd import dot, log
from rs_gym.numerics.special import LEAST, log_add, log_tail, mills, student_node, tabulate

MAX_ALTERNATIVES = 1_000
SURE = math.log(1e-7)  # below this chance of a wrong selection, quadrature gives way to the tails
_SURE_BY_DRAWS = math.log(0.02)
_POINTS = 2048

_FEW = np.array(np.polynomial.hermite_e.hermegauss(12))
_EVEN = np.linspace(-5.0, 5.0, 64)
_MANY = np.array([_EVEN, np.exp(-0.5 * _EVEN**2)])


@kernel
def outcomes(rule: Array, dof: float) -> tuple[Array, Array]:
    """Nodes and weights for the standardised next sample."""
    nodes, weights = np.empty(rule.shape[1]), np.empty(rule.shape[1])
    for q in range(nodes.size):
        nodes[q], factor = student_node(rule[0, q], dof)
        weights[q] = rule[1, q] * factor
    return nodes, weights / weights.sum()


@kernel
def tail_gains(row: Array, m: int, kind: int, out: Array) -> float:
    """Fill in log gains to first order in the rivals' chances; return the log of their sum.

    A rival that is unlikely to beat the leader adds its chance, times the divergence of the
    next sample given that it does. This never underflows.
    """
    first, doubt = leader(row, m), -math.inf
    for j in range(m):
        out[j] = LEAST if row[SD * m + j] > 0.0 else -math.inf
    for i in range(m):
        spread, dof = difference(row, m, kind, first, i) if i != first else (0.0, 0.0)
        if spread == 0.0:
            continue
        z = min((row[first] - row[i]) / spread, 1e100)
        chance = log_tail(z, dof)
        doubt = log_add(doubt, chance)
        for k in range(m if kind == CORRELATED else 2):
            j = k if kind == CORRELATED else (i if k else first)
            pull = cov_of(row, m, kind, first, j) - cov_of(row, m, kind, i, j)
            if pull != 0.0:
                shift = pull / spread / math.hypot(row[SD * m + j], row[NOISE * m + j]) / mills(z)
                divergence = min(2.0 * math.log(abs(shift)) - math.log(2.0), math.log(-chance))
                out[j] = log_add(out[j], chance + divergence)
    return doubt


@kernel
def _divergence(p: Array, weights: Array) -> float:
    """The mutual information between outcome (rows, with `weights`) and winner (columns)."""
    nodes, n = p.shape
    average = np.zeros(n)
    for q in range(nodes):
        total = 1e-300
        for i in range(n):
            total += p[q, i]
        for i in range(n):
            p[q, i] /= total
            average[i] += weights[q] * p[q, i]
    terms = np.empty(p.size)
    for q in range(nodes):
        for i in range(n):
            terms[q * n + i] = p[q, i] / (average[i] + 1e-300)
    for k in range(terms.size):
        terms[k] = terms[k] * log(terms[k]) - (terms[k] - 1.0)
    gain = 0.0
    for q in range(nodes):
        for i in range(n):
            gain += weights[q] * average[i] * terms[q * n + i]
    return gain


@kernel
def _independent_gains(row: Array, m: int, kind: int, only: int, out: Array) -> None:
    detail = np.empty(m)
    for j in range(m):
        detail[j] = sd = row[SD * m + j]
        if only < 0 or j == only:
            detail[j] = max(sd_after(sd, row[NOISE * m + j]), sd / 16.0)
    mean, alive, x, w = lay_grid(row, m, kind, detail, 6.0, 6.0)
    tables, all_below = np.empty((alive.size, 3, x.size)), np.ones(x.size)
    for a in range(alive.size):
        hazards(row, m, kind, alive[a], mean, x, w, tables[a])
        for n in range(x.size):
            all_below[n] *= tables[a, 0, n]
    after, rest, rivals = np.empty((3, x.size)), np.empty(x.size), np.empty(x.size)
    for own in range(alive.size):
        j = alive[own]
        sd, noise, dof = row[SD * m + j], row[NOISE * m + j], dof_of(row, m, kind, j)
        if sd == 0.0 or (only >= 0 and j != only):
            continue
        # Only j's factor changes: `rest` is the product of the others, `rivals` their best.
        for n in range(x.size):
            rest[n], rivals[n] = all_below[n] / max(tables[own, 0, n], 1e-300), 0.0
        for a in range(alive.size):
            if a != own:
                for n in range(x.size):
                    rivals[n] += tables[a, 2, n] * rest[n]
        rivals[0] = rest[0]
        nodes, weights = outcomes(_FEW.copy() if noise > 0.7 * sd else _MANY.copy(), dof)
        p = np.empty((nodes.size, alive.size))
        for q in range(nodes.size):
            growth = math.sqrt(1.0 + (nodes[q] ** 2 - 1.0) / (dof + 1.0))
            centre = mean[j] + sd * revealed(sd, noise, 1.0) * nodes[q]
            tabulate(x, centre, growth * sd_after(sd, noise), dof + 1.0, after)
            below = after[0]
            for n in range(x.size):
                below[n] *= rest[n]
            for a in range(alive.size):
                p[q, a] = dot(tables[a, 2], below)
            p[q, own] = dot(rivals, after[1])
        gain = _divergence(p, weights)
        if gain > 1e-14:
            out[j] = math.log(gain)


@kernel
def _correlated_gains(row: Array, m: int, only: int, normals: Array, out: Array) -> None:
    """Move joint draws to the belief after each outcome (Matheron's rule) and count winners."""
    draws = joint_draws(row, m, normals)[0]
    group, first, points = twins(row, m), leader(row, m), normals.shape[1]
    nodes, weights = outcomes(_FEW.copy(), math.inf)
    top, winner, shift = np.empty(points), np.empty(points, np.int64), np.empty(points)
    for j in range(m):
        if row[SD * m + j] == 0.0 or (only >= 0 and j != only):
            continue
        total = math.hypot(row[SD * m + j], row[NOISE * m + j])
        seen = (draws[j] + row[NOISE * m + j] * normals[m]) / total
        p = np.zeros((nodes.size, m))
        for q in range(nodes.size):
            if weights[q] < 1e-4:  # too rare to matter beside the draws' own error
                weights[q] = 0.0
                continue
            for n in range(points):
                top[n], shift[n] = -math.inf, nodes[q] - seen[n]
            for i in range(m):
                offset, slope = row[i] - row[first], cov_of(row, m, CORRELATED, i, j) / total
                draw = draws[i]
                for n in range(points):
                    value = offset + draw[n] + slope * shift[n]
                    winner[n] = i if value > top[n] else winner[n]
                    top[n] = max(top[n], value)
            for n in range(points):
                p[q, group[winner[n]]] += 1.0
        gain = _divergence(p, weights / weights.sum())
        out[j] = math.log(gain) if gain > 1e-14 else min(out[j], math.log(1e-14))


@kernel
def _gains(state: Array, m: int, kind: int, only: Array, rows: Array) -> Array:
    """Independent rows in full; correlated ones by their tails, marked in `rows` if unsure."""
    out = np.empty((len(state), m))
    for b in range(len(state)):
        doubt = tail_gains(state[b], m, kind, out[b])
        if not is_independent(state[b], m, kind):
            rows[b] = doubt > _SURE_BY_DRAWS
        elif doubt > SURE:
            _independent_gains(state[b], m, kind, only[b], out[b])
    return out


def log_gains(state: Array, m: int, kind: int, only: Array | None = None) -> Array:
    """log of the expected fall in entropy from measuring each, or just `only` in each row."""
    only = np.full(len(state), -1) if only is None else only
    by_draws = np.zeros(len(state), bool)
    out = _gains(state, m, kind, only, by_draws)
    for b in np.flatnonzero(by_draws):
        _correlated_gains(state[b], m, only[b], sobol_normals(m + 1, _POINTS), out[b])
    return out
