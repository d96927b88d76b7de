"""Which of independent normal or Student means is best, and what choosing now would cost."""

import math

import numpy as np

from rs_gym.beliefs.location_scale import LocationScale
from rs_gym.beliefs.state import SD, leader
from rs_gym.information.grid import ABOVE, BELOW, HAZARD, floors, lay_grid, tabulate, to_hazards
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.simd import dot

_REACH, _PANEL = 8.0, 3.0  # in deviations
_FAR = 6.0  # deviations of a difference, past which the grid misses much of a normal tail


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
    costs, far = np.empty(len(obs)), np.empty(len(obs), bool)
    _integrate(belief, obs, floors(belief.mean(obs)), belief.m, costs, far, chances)
    return costs, far


def probabilities(belief: LocationScale, obs: Array) -> Array:
    _integrals(belief, obs, chances := np.zeros((len(obs), belief.m)))
    return chances / chances.sum(axis=1, keepdims=True)


def opportunity_costs(belief: LocationScale, obs: Array) -> tuple[Array, Array]:
    """The expected opportunity costs, and the rows in which every rival is far behind."""
    return _integrals(belief, obs, np.empty((0, 0)))
