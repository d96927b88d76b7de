"""Which of independent normal or Student means is best, and what choosing now would cost."""

import math

import numpy as np

from rs_gym.beliefs.location_scale import LocationScale
from rs_gym.beliefs.state import SD, leader
from rs_gym.information.grid import ABOVE, BELOW, HAZARD, lay_grid, tabulate, to_hazards
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.simd import dot

_REACH, _PANEL = 8.0, 3.0  # in deviations
_FAR = 6.0  # deviations of a difference, past which the grid misses much of a normal tail


@kernel
def _fill_probabilities(belief: LocationScale, obs: Array, m: int, out: Array) -> None:
    """P(i is best) is the integral of its density times the others' distributions."""
    for b in range(len(obs)):
        row, sd = obs[b], obs[b, SD * m : (SD + 1) * m]
        grid = lay_grid(belief, row, m, sd, _REACH, _PANEL)
        table, all_below = np.empty((3, grid.x.size)), np.empty(grid.x.size)
        all_below[:] = 1.0
        for i in grid.alive:
            tabulate(belief, grid.x, grid.mean[i], sd[i], belief.dof_of(row, m, i), table)
            for n in range(all_below.size):
                all_below[n] *= table[BELOW, n]
        for i in grid.alive:  # tabulated again, since all the tables at once may not fit
            tabulate(belief, grid.x, grid.mean[i], sd[i], belief.dof_of(row, m, i), table)
            to_hazards(row, m, i, grid, table)
            out[b, i] = dot(table[HAZARD], all_below)


def probabilities(belief: LocationScale, obs: Array) -> Array:
    _fill_probabilities(belief, obs, belief.m, out := np.zeros((len(obs), belief.m)))
    return out / out.sum(axis=1, keepdims=True)


@kernel
def _fill_costs(belief: LocationScale, obs: Array, m: int, out: Array, far: Array) -> None:
    """The integral over x of P(the leader is below x, and some other is above)."""
    for b in range(len(obs)):
        row, sd = obs[b], obs[b, SD * m : (SD + 1) * m]
        first, grid = leader(row, m), lay_grid(belief, row, m, sd, _REACH, _PANEL)
        table, some_above = np.empty((3, grid.x.size)), np.empty(grid.x.size)
        some_above[:] = 0.0
        for i in grid.alive:
            if i != first:
                far[b] &= row[first] - row[i] >= _FAR * math.hypot(sd[first], sd[i])
                tabulate(belief, grid.x, grid.mean[i], sd[i], belief.dof_of(row, m, i), table)
                for n in range(some_above.size):
                    some_above[n] += (1.0 - some_above[n]) * table[ABOVE, n]
        dof = belief.dof_of(row, m, first)
        tabulate(belief, grid.x, grid.mean[first], sd[first], dof, table)
        # Below the grid some other is surely above, or else the leader is never there.
        total = math.exp(belief.log_loss(grid.mean[first] - grid.x[0], sd[first], dof))
        for n in range(some_above.size):
            total += grid.w[n] * table[BELOW, n] * some_above[n]
        out[b] = total


def opportunity_costs(belief: LocationScale, obs: Array) -> tuple[Array, Array]:
    """The expected opportunity costs, and the rows in which every rival is far behind."""
    costs, far = np.empty(len(obs)), np.ones(len(obs), bool)
    _fill_costs(belief, obs, belief.m, costs, far)
    return costs, far
