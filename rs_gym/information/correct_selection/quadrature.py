"""Which of independent normal or Student means is best, and what choosing now would cost.

`probabilities` and `opportunity_costs` are both integrals over the value of the best alternative.
The grid and the tables that they use also serve the information gradient, in `entropy.gain`.

An alternative's reach is the range that its mean almost surely lies in, so the best value is almost
surely above the highest of the reaches' lower ends. From there up, Gauss-Legendre panels follow the
narrowest alternative still in reach, so deviations may differ by any factor. Node 0 is that lower
end, where a known alternative puts all of its probability.
"""

import math
from typing import NamedTuple

import numpy as np

from rs_gym.beliefs.location_scale import LocationScale
from rs_gym.beliefs.state import SD, leader
from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.simd import dot
from rs_gym.numerics.special import log_student_peak, student_node

BELOW, ABOVE, DENSITY = range(3)  # the rows of a table
HAZARD = DENSITY  # what `to_hazards` puts in its place
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_CROWD = 50  # means above a point, which make the chance that all are below it negligible
_REACH, _PANEL = 8.0, 3.0  # in deviations
_FAR = 6.0  # deviations of a difference, past which the grid misses much of a normal tail


class Grid(NamedTuple):
    """The quadrature nodes for one belief, over the value of its best alternative."""

    mean: Array  # (M,), from the grid's origin, so that a large offset costs no digits
    alive: Array  # the alternatives that have a chance
    x: Array  # the nodes
    w: Array  # and their weights


def floors(mean: Array) -> Array:
    """Return a level that the best is almost surely above, for each row of `mean` (episodes, M).

    Each mean above a level at least halves the chance that all are below it. With too few
    alternatives for that to tell, the level is minus infinity.
    """
    if mean.shape[1] <= _CROWD:
        return np.full(len(mean), -np.inf)
    return np.partition(mean, -_CROWD, axis=1)[:, -_CROWD].copy()


@kernel
def lay_grid(
    belief: LocationScale,
    row: Array,
    m: int,
    floor: float,
    detail: Array,
    reach: float,
    panel: float,
) -> Grid:
    """Return the grid for the belief `row`, which starts no lower than `floor`.

    It covers `reach` normal deviations of each mean. `detail` (M,) is the scale on which each must
    be resolved, and a panel is at most `panel` times the least of those wide, or wider in Student
    tails.
    """
    radius, mean, origin = np.empty(m), np.empty(m), 0
    for i in range(m):
        radius[i] = row[SD * m + i] * student_node(reach, belief.dof_of(row, m, i))[0]
        if row[i] - row[origin] > radius[i] - radius[origin]:
            origin = i
    for i in range(m):
        mean[i] = row[i] - row[origin]
    x = max(-radius[origin], floor - row[origin])
    alive, n_alive = np.empty(m, np.int64), 0
    for i in range(m):
        if mean[i] + radius[i] >= x:
            alive[n_alive] = i
            n_alive += 1
    crowding = math.log(n_alive)  # the maximum of many is sharper than each
    panel /= max(math.sqrt(1.0 + 0.5 * crowding), 0.5 * crowding)
    edges = [x]
    while True:
        width = math.inf
        for a in range(n_alive):
            i = alive[a]
            if radius[i] > 0.0 and x < mean[i] + radius[i]:
                # Student tails are smooth on the scale of the distance from the mean.
                far = abs(x - mean[i]) / (panel * math.sqrt(max(belief.dof_of(row, m, i), 2.0)))
                width = min(width, max(detail[i], far))
        if width == math.inf:
            break
        x += max(panel * width, 1e-15 * abs(x))
        edges.append(x)
    size = 1 + _NODES.size * (len(edges) - 1)
    nodes, weights = np.empty(size), np.empty(size)
    nodes[0], weights[0] = edges[0], 0.0
    for n in range(size - 1):
        p, k = n >> 3, n & 7  # the panel, and the node of its eight
        half = 0.5 * (edges[p + 1] - edges[p])
        nodes[1 + n], weights[1 + n] = edges[p] + half * (1.0 + _NODES[k]), half * _WEIGHTS[k]
    return Grid(mean, alive[:n_alive], nodes, weights)


@kernel
def tabulate(
    belief: LocationScale, x: Array, mean: float, sd: float, dof: float, table: Array
) -> None:
    """Overwrite `table` (3, nodes) with the distribution, survival and density at x."""
    below, above, density = table[BELOW], table[ABOVE], table[DENSITY]
    rate, log_peak = 1.0 / sd, log_student_peak(dof)
    if sd == 0.0:
        for n in range(x.size):
            below[n] = 1.0 if x[n] >= mean else 0.0
            above[n], density[n] = 1.0 - below[n], 0.0
    else:
        for n in range(x.size):
            below[n], above[n], height = belief.distribution_at((x[n] - mean) * rate, dof, log_peak)
            density[n] = height * rate


@inline
def to_hazards(row: Array, m: int, i: int, grid: Grid, table: Array) -> None:
    """Overwrite the densities in i's `table` (3, nodes) with weight * density / distribution.

    That times the product of all distributions is the chance that i is best, with that value.
    """
    below, hazard = table[BELOW], table[HAZARD]
    for n in range(hazard.size):
        hazard[n] *= grid.w[n] / max(below[n], 1e-300)
    if row[SD * m + i] == 0.0:
        ties = 0
        for k in range(m):
            ties += row[SD * m + k] == 0.0 and grid.mean[k] == grid.mean[i]
        hazard[0] = 1.0 / ties


@kernel
def _integrate(
    belief: LocationScale,
    obs: Array,
    floor: Array,
    m: int,
    costs: Array,
    far: Array,
    chances: Array,
) -> None:
    """Overwrite `costs` and `far` (episodes,), and `chances` (episodes, M; zeroed) if not empty.

    `far` marks the rows in which every rival is at least `_FAR` deviations behind the leader.

    The cost is the integral over x of P(the leader is below x, and some other is above). The chance
    that i is best is the integral of its density times the others' distributions.
    """
    for b in range(len(obs)):
        row, sd = obs[b], obs[b, SD * m : (SD + 1) * m]
        first, grid = leader(row, m), lay_grid(belief, row, m, floor[b], sd, _REACH, _PANEL)
        mean, alive, x, w = grid
        table, all_below, some_above = np.empty((3, x.size)), np.empty(x.size), np.empty(x.size)
        all_below[:], some_above[:], far[b] = 1.0, 0.0, True
        for i in alive:
            tabulate(belief, x, mean[i], sd[i], belief.dof_of(row, m, i), table)
            rival = 0.0 if i == first else 1.0
            far[b] &= i == first or row[first] - row[i] >= _FAR * math.hypot(sd[first], sd[i])
            for n in range(x.size):
                all_below[n] *= table[BELOW, n]
                some_above[n] += rival * (1.0 - some_above[n]) * table[ABOVE, n]
        for i in alive:  # tabulated again, since all the tables at once may not fit
            if i == first or chances.size:
                dof = belief.dof_of(row, m, i)
                tabulate(belief, x, mean[i], sd[i], dof, table)
            if i == first:
                # Below the grid some other is surely above, or else the leader is never there.
                costs[b] = math.exp(belief.log_loss(mean[i] - x[0], sd[i], dof))
                for n in range(x.size):
                    costs[b] += w[n] * table[BELOW, n] * some_above[n]
            if chances.size:
                to_hazards(row, m, i, grid, table)
                chances[b, i] = dot(table[HAZARD], all_below)


def _integrals(belief: LocationScale, obs: Array, chances: Array) -> tuple[Array, Array]:
    """Return the `costs` and `far` of `_integrate`, which also fills `chances` if not empty."""
    costs, far = np.empty(len(obs)), np.empty(len(obs), bool)
    _integrate(belief, obs, floors(belief.mean(obs)), belief.m, costs, far, chances)
    return costs, far


def probabilities(belief: LocationScale, obs: Array) -> Array:
    """Return the probability that each alternative is best, as (episodes, M)."""
    chances = np.zeros((len(obs), belief.m))
    _integrals(belief, obs, chances)
    return chances / chances.sum(axis=1, keepdims=True)


def opportunity_costs(belief: LocationScale, obs: Array) -> tuple[Array, Array]:
    """Return the expected opportunity costs, and a mask of rows whose rivals are all far behind.

    In those rows the grid misses much of a normal tail, so the cost is too low.
    """
    return _integrals(belief, obs, np.empty((0, 0)))
