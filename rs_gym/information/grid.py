"""Quadrature over the value of the best alternative, for independent beliefs.

The best value is almost surely above the highest of the alternatives' lower reaches. From there
up, Gauss-Legendre panels follow the narrowest alternative still in reach, so deviations may
differ by any factor. Node 0 is that lower end, where a known alternative puts its atom.
"""

import math

import numpy as np

from rs_gym.beliefs.state import SD, dof_of
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.special import student_node, tabulate

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_CROWD = 50


@kernel
def lay_grid(
    row: Array, m: int, kind: int, detail: Array, reach: float, panel: float
) -> tuple[Array, Array, Array, Array]:
    """Return the means relative to the grid's origin, who is in reach, nodes and weights.

    `reach` is in normal deviations, and a panel is `panel` times the least `detail` wide.
    """
    radius = np.empty(m)
    origin = 0
    for i in range(m):
        radius[i] = row[SD * m + i] * student_node(reach, dof_of(row, m, kind, i))[0]
        if row[i] - row[origin] > radius[i] - radius[origin]:
            origin = i
    mean = row[:m] - row[origin]
    x = -radius[origin]
    if m > _CROWD:  # each mean above x at least halves the chance that all are below it
        top = np.full(_CROWD, -math.inf)  # the highest means, in falling order
        for value in mean:
            k = _CROWD
            while k > 0 and value > top[k - 1]:
                k -= 1
                top[min(k + 1, _CROWD - 1)], top[k] = top[k], value
        x = max(x, top[-1])
    alive = np.empty(m, np.int64)
    n_alive = 0
    for i in range(m):
        if mean[i] + radius[i] >= x:
            alive[n_alive] = i
            n_alive += 1
    alive = alive[:n_alive]
    crowding = math.log(n_alive)  # the maximum of many is sharper than each
    panel /= max(math.sqrt(1.0 + 0.5 * crowding), 0.5 * crowding)
    edges = [x]
    while True:
        width = math.inf
        for a in range(n_alive):
            i = alive[a]
            if radius[i] > 0.0 and x < mean[i] + radius[i]:
                # Student tails are smooth on the scale of the distance from the mean.
                far = abs(x - mean[i]) / (panel * math.sqrt(max(dof_of(row, m, kind, i), 2.0)))
                width = min(width, max(detail[i], far))
        if width == math.inf:
            break
        x += max(panel * width, 1e-15 * abs(x))
        edges.append(x)
    nodes, weights = np.empty(8 * len(edges) - 7), np.empty(8 * len(edges) - 7)
    nodes[0], weights[0] = edges[0], 0.0
    for p in range(len(edges) - 1):
        half = 0.5 * (edges[p + 1] - edges[p])
        for k in range(8):
            nodes[1 + 8 * p + k] = edges[p] + half * (1.0 + _NODES[k])
            weights[1 + 8 * p + k] = half * _WEIGHTS[k]
    return mean, alive, nodes, weights


@kernel
def hazards(
    row: Array, m: int, kind: int, i: int, mean: Array, x: Array, w: Array, table: Array
) -> None:
    """Tabulate i at the nodes, with weight * density / distribution in the third row.

    That times the product of all distributions is the chance that i is best, with that value.
    """
    tabulate(x, mean[i], row[SD * m + i], dof_of(row, m, kind, i), table)
    below, hazard = table[0], table[2]
    for n in range(x.size):
        hazard[n] *= w[n] / max(below[n], 1e-300)
    if row[SD * m + i] == 0.0:
        ties = 0
        for k in range(m):
            ties += row[SD * m + k] == 0.0 and mean[k] == mean[i]
        hazard[0] = 1.0 / ties
