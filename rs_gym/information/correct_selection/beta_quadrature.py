"""Which of independent beta means is best, by quadrature over the best one's log odds.

With densities f and distributions F, on that scale, and n = a + b:

    P(i is best) = integral of f_i times the product of the other F
    E[(theta_j - mean_j); i is best] = -(1 / n_j) integral of f_i f_j times the other F

The second holds for j other than i, since F_j falls by f_j / a_j when a_j grows by one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from rs_gym.beliefs.beta import FAILURES, SUCCESSES
from rs_gym.beliefs.state import leader
from rs_gym.information.correct_selection.quadrature import BELOW, HAZARD
from rs_gym.information.entropy.gain import mutual_information
from rs_gym.numerics import beta
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.simd import dot, exp
from rs_gym.numerics.special import MOST_EXPONENT

_ORDER = 12
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
# _PARTIAL[j, k] is the weight of node j in the integral from a panel's start up to node k.
_PARTIAL = np.ascontiguousarray(
    legendre.legval(
        _NODES, legendre.legint(np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1)), lbnd=-1)
    )
)
_DROP = 27.0  # of the log density, at which a tail ends: some 1e-12 lies beyond
_PANEL = 3.0  # local deviations
_WIDEST = 2.0  # log odds, where the density's curvature is changing


class _Grid(NamedTuple):
    """Gauss-Legendre panels over the log odds of the best mean."""

    start: float  # the best is almost surely above this
    alive: Array  # the alternatives that can be too
    halves: Array  # of the panels' widths
    log_x: Array  # at the nodes
    log_rest: Array  # log(1 - x)
    w: Array


@kernel
def _lay_grid(a: Array, b: Array) -> _Grid:
    """Return the grid for the beliefs Beta(a, b), with a and b each (M,)."""
    start, upper = -math.inf, np.empty(a.size)
    for i in range(a.size):
        start = max(start, beta.lower_reach(a[i], b[i], _DROP))
        upper[i] = -beta.lower_reach(b[i], a[i], _DROP)
    alive: Array = np.flatnonzero(upper > start)
    crowding = max(1.0, 0.4 * math.log(alive.size))  # the maximum of many is sharper than each
    edges = [start]
    while True:
        t, n = edges[-1], 0.0  # n is the largest a + b still in reach, which is the narrowest
        for i in alive:
            n = max(n, a[i] + b[i]) if t < upper[i] else n
        if n == 0.0:
            break
        log_x, log_rest = beta.log_chances(t)
        deviation = 1.0 / math.sqrt(n * math.exp(max(log_x + log_rest, -MOST_EXPONENT)))
        # Far out, the densities are plain exponentials, and panels can grow with the distance.
        straight = 0.5 * (abs(t) - math.log((n + 1.0) * alive.size))
        edges.append(t + max(min(_PANEL * deviation, _WIDEST), straight) / crowding)
    halves, nodes = np.empty(len(edges) - 1), np.empty((3, _ORDER * (len(edges) - 1)))
    for p in range(halves.size):
        halves[p] = 0.5 * (edges[p + 1] - edges[p])
        for k in range(_ORDER):
            at = _ORDER * p + k
            nodes[0, at], nodes[1, at] = beta.log_chances(edges[p] + halves[p] * (1.0 + _NODES[k]))
            nodes[2, at] = halves[p] * _WEIGHTS[k]
    return _Grid(start, alive, halves, nodes[0], nodes[1], nodes[2])


@kernel
def _tabulate(grid: _Grid, a: float, b: float, table: Array) -> None:
    """Overwrite two rows of `table` (3, nodes) with F, and with f / F.

    F is found once, at the grid's start, and from there by integrating f.
    """
    below, hazard, scale = table[BELOW], table[HAZARD], beta.log_beta(a, b)
    for n in range(hazard.size):
        hazard[n] = exp(a * grid.log_x[n] + b * grid.log_rest[n] - scale)
    so_far = math.exp(beta.log_distribution(grid.start, a, b))
    for p in range(grid.halves.size):
        density, within = hazard[_ORDER * p :], below[_ORDER * p :]
        for k in range(_ORDER):
            within[k] = so_far
        for j in range(_ORDER):
            mass = grid.halves[p] * density[j]
            so_far += mass * _WEIGHTS[j]
            for k in range(_ORDER):
                within[k] += mass * _PARTIAL[j, k]
    for n in range(hazard.size):
        below[n] = max(below[n], 1e-30)
        hazard[n] /= below[n]


@kernel
def _all_below(grid: _Grid, a: Array, b: Array, table: Array) -> Array:
    """Return the product of all the F at each node, times its weight; `table` is scratch."""
    product = grid.w.copy()
    for i in grid.alive:
        _tabulate(grid, a[i], b[i], table)
        for n in range(product.size):
            product[n] *= table[BELOW, n]
    return product


@kernel
def _shapes(row: Array, m: int) -> tuple[Array, Array]:
    """Return the parameters a and b of one row's beta distributions, each (M,)."""
    return row[SUCCESSES * m : (SUCCESSES + 1) * m], row[FAILURES * m : (FAILURES + 1) * m]


@kernel
def fill_probabilities(obs: Array, out: Array) -> None:
    """Write each alternative's probability of being best into out (episodes, M; zeroed).

    A row sums to 1, up to the quadrature's error.
    """
    for e in range(len(obs)):
        a, b = _shapes(obs[e], out.shape[1])
        grid = _lay_grid(a, b)
        table = np.empty((3, grid.w.size))
        all_below = _all_below(grid, a, b, table)
        for i in grid.alive:  # tabulated again, since all the tables at once may not fit
            _tabulate(grid, a[i], b[i], table)
            out[e, i] = dot(table[HAZARD], all_below)


@kernel
def fill_costs(obs: Array, m: int, out: Array) -> None:
    """Overwrite out (episodes,) with the expected opportunity costs.

    Each is the integral over x of P(the leader is below x, and some other is above).
    """
    for e in range(len(obs)):
        (a, b), first = _shapes(obs[e], m), leader(obs[e], m)
        grid = _lay_grid(a, b)
        table = np.empty((3, grid.w.size))
        all_below = _all_below(grid, a, b, table)
        _tabulate(grid, a[first], b[first], table)
        # Below the grid some other is surely above, which leaves E (start - leader)+.
        t, n = grid.start, a[first] + b[first]
        shortfall = math.exp(beta.log_chances(t)[0]) - a[first] / n
        total = shortfall * math.exp(beta.log_distribution(t, a[first], b[first]))
        total += math.exp(beta.log_density(t, a[first], b[first])) / n
        for k in range(all_below.size):
            slope = exp(grid.log_x[k] + grid.log_rest[k])  # of x against t
            total += (grid.w[k] * table[BELOW, k] - all_below[k]) * slope
        out[e] = max(total, 0.0)


@kernel
def fill_gains(obs: Array, only: Array, gains: Array, chances: Array) -> None:
    """Write information gradients into `gains`, and probabilities of being best into `chances`.

    Both are (episodes, M) and zeroed. Row e gets the gain of alternative only[e], or of all if that
    is -1. The gains are not in logs.
    """
    m = gains.shape[1]
    for e in range(len(obs)):
        a, b = _shapes(obs[e], m)
        grid = _lay_grid(a, b)
        tables, all_below = np.empty((grid.alive.size, 3, grid.w.size)), grid.w.copy()
        for k, i in enumerate(grid.alive):
            _tabulate(grid, a[i], b[i], tables[k])
            for n in range(all_below.size):
                all_below[n] *= tables[k, BELOW, n]
        for k, i in enumerate(grid.alive):
            chances[e, i] = dot(tables[k, HAZARD], all_below)
        shift, wins = np.empty(grid.alive.size), np.empty((2, grid.alive.size))
        for own, j in enumerate(grid.alive):
            if only[e] >= 0 and j != only[e]:
                continue
            with_own, n_j = tables[own, HAZARD] * all_below, a[j] + b[j]
            for k in range(shift.size):  # E[(theta_j - mean_j); k is best], which sums to zero
                shift[k] = 0.0 if k == own else -dot(tables[k, HAZARD], with_own) / n_j
            shift[own] = -shift.sum()
            for k, i in enumerate(grid.alive):  # P(a failure, or a success; and i is best)
                wins[0, k] = max(chances[e, i] * b[j] / n_j - shift[k], 0.0)
                wins[1, k] = max(chances[e, i] * a[j] / n_j + shift[k], 0.0)
            gains[e, j] = mutual_information(wins, np.array([b[j] / n_j, a[j] / n_j]))


@kernel
def fill_upsets(obs: Array, first: Array, log_chance: Array, push: Array) -> None:
    """Overwrite `log_chance` and `push` (episodes, M), for rivals far behind `first` (episodes,).

    They are, to a few percent, the log chance of beating it, and n (E[theta | it does] - mean),
    which is as far up for the rival as it is down for the first. With I the integral of f_first
    f_rival, the push is I / chance; and the chance is I times the wider one's tail over its
    density, where the two meet.
    """
    m = push.shape[1]
    for e in range(len(obs)):
        a, b = _shapes(obs[e], m)
        a_first, b_first = a[first[e]], b[first[e]]
        for i in range(m):
            both = beta.log_beta(a[i] + a_first, b[i] + b_first)
            overlap = both - beta.log_beta(a[i], b[i]) - beta.log_beta(a_first, b_first)
            t = math.log((a[i] + a_first) / (b[i] + b_first))
            wider = (t, a_first, b_first) if a_first + b_first < a[i] + b[i] else (-t, b[i], a[i])
            log_ratio = beta.log_distribution(*wider) - beta.log_density(*wider)
            log_chance[e, i] = -math.inf if i == first[e] else min(overlap + log_ratio, 0.0)
            push[e, i] = math.exp(-log_ratio)
