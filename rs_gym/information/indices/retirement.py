"""One normal alternative against a sure value, when samples cost (Chick and Frazier, 2012).

With x its mean less that value, and s the deviation of the mean's next move, the most to be had is

    V(x) = max(x, 0, -cost + E V'(x + s Z)),

where V' is the same a sample later. Sampling goes on while |x| is below a boundary. V is kept
piecewise linear, as in `gittins_normal`. Units are those of the noise.
"""

import functools
import math
import threading

import numpy as np

from rs_gym.beliefs.location_scale import revealed
from rs_gym.checks import NotApplicable
from rs_gym.information.indices import gittins_normal
from rs_gym.information.indices.gittins_normal import OVERSHOOT, expectation, knots_per_deviation
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.simd import log
from rs_gym.numerics.special import PEAK

LEAST_COST = 1e-7  # in noise deviations; a lower one counts as this
_BATCH = 0.01  # share of the precision that is sampled at a time, where that is above one sample
_VAGUE = 10  # the table starts at a precision of 2^-this; less noise makes no difference
_COST_STEP, _COSTS = 0.25, 100  # the table's rows, at even steps of the log cost
_PRECISIONS = np.linspace(-_VAGUE * math.log(2), math.log(PEAK / LEAST_COST), 2048)  # in logs
# In deviations. Less noise is no different from none, and with more a sample tells nothing.
_LEAST_NOISE, _MOST_NOISE = 1e-4, 1e10
_building = threading.Lock()


@kernel
def sweep(precision: float, cost: float) -> tuple[Array, Array, Array]:
    """Solve the problem by backward induction, down to this precision; return three arrays.

    They are rising precisions from this one on, the boundary at each, and the bends of the first V.
    The bends are the rises in its slope, at even steps from minus the first boundary to plus it.
    """
    ladder = [precision]
    while PEAK / ladder[-1] > cost:  # past this, not even a tie is worth a sample
        ladder.append(ladder[-1] + max(1.0, math.floor(_BATCH * ladder[-1])))
    boundaries, edge, step, bends = np.zeros(len(ladder)), 0.0, 1.0, np.ones(1)
    for t in range(len(ladder) - 2, -1, -1):
        sd, samples = 1.0 / math.sqrt(ladder[t]), ladder[t + 1] - ladder[t]
        spread, price = sd * revealed(sd, 1.0, samples), cost * samples
        if expectation(0.0, -edge, step, bends, spread) <= price:
            continue
        low, high = 0.0, edge + 8.0 * spread
        for _ in range(30):
            x = 0.5 * (low + high)
            worth = expectation(-x, -edge, step, bends, spread) > price
            low, high = (x, high) if worth else (low, x)
        pieces = 2 * math.ceil(high / spread * knots_per_deviation(t)) + 6
        fine, values = 2.0 * high / pieces, np.empty(pieces + 3)
        for k in range(values.size):
            values[k] = expectation(-high + (k - 1) * fine, -edge, step, bends, spread) - price
        # Chords lie above a convex curve, by a twelfth of its second difference on average.
        bends, slope, below = np.empty(pieces + 1), 0.0, 0.0
        for k in range(1, pieces + 1):
            knot = values[k + 1] - (values[k] - 2.0 * values[k + 1] + values[k + 2]) / 12.0
            knot = high if k == pieces else knot
            bends[k - 1] = (knot - below) / fine - slope
            slope, below = (knot - below) / fine, knot
        bends[pieces], edge, step = 1.0 - slope, high, fine
        boundaries[t] = high + OVERSHOOT * (spread - sd * revealed(sd, 1.0, 1.0))
    return np.array(ladder), boundaries, bends


@functools.cache
def _table_row(level: int) -> Array:
    """Return the boundary over the deviation at each of `_PRECISIONS`, for one level of cost."""
    cost, parts = LEAST_COST * math.exp(_COST_STEP * level), []
    for k in range(_VAGUE + 1):
        precisions, boundaries, _ = sweep(2.0**-k, cost)
        kept = slice(None if k == 0 else 2)  # the ladder from 1 serves for all later samples
        parts.append([precisions[kept], boundaries[kept] * np.sqrt(precisions[kept])])
    precisions, scaled = np.hstack(parts)
    order = np.argsort(precisions)
    return np.interp(_PRECISIONS, np.log(precisions[order]), scaled[order], right=0.0)


@kernel
def _locate(sd: Array, noise: Array, cost: Array, rows: Array, columns: Array) -> None:
    """Overwrite `rows` and `columns` with each alternative's place in the table."""
    rate = 1.0 / (_PRECISIONS[1] - _PRECISIONS[0])
    for n in range(sd.size):
        own = max(noise[n], sd[n] * 2.0 ** (-0.5 * _VAGUE), 1e-300)
        rows[n] = min(max(log(cost[n] / own / LEAST_COST) / _COST_STEP, 0.0), _COSTS - 1.001)
        column = (2.0 * (log(own) - log(sd[n])) - _PRECISIONS[0]) * rate
        columns[n] = min(max(column, 0.0), _PRECISIONS.size - 1.001)


@kernel
def _interpolate(table: Array, first: int, rows: Array, columns: Array, out: Array) -> None:
    """Overwrite `out` by bilinear interpolation in `table`, which starts at row `first`."""
    for n in range(out.size):
        r, c = int(rows[n]), int(columns[n])
        down, across = rows[n] - r, columns[n] - c
        lower, upper = table[r - first], table[r - first + 1]
        left = lower[c] + down * (upper[c] - lower[c])
        out[n] = left + across * (lower[c + 1] + down * (upper[c + 1] - lower[c + 1]) - left)


def boundaries(sd: Array, noise: Array, cost: Array) -> Array:
    """Return how far from a known rival each mean may be, and still be worth sampling.

    `noise` and the result have the shape of `sd`, and the `cost` of a sample broadcasts to it.
    """
    rows, columns, scaled = np.empty((3, sd.size))
    _locate(sd.flatten(), noise.flatten(), np.broadcast_to(cost, sd.shape).flatten(), rows, columns)
    first, last = int(rows.min()), int(rows.max()) + 1
    with _building:
        table = np.array([_table_row(level) for level in range(first, last + 1)])
    _interpolate(table, first, rows, columns, scaled)
    return scaled.reshape(sd.shape) * sd


def retirement_law(
    sd: float, noise: float, cost: float | None, discount: float
) -> tuple[Array, Array]:
    """Return `Values.retirement_law`. For an arm, W is the least index that it will ever have."""
    if sd == 0:
        return np.zeros(1), np.ones(1)
    noise = np.clip(noise, _LEAST_NOISE * sd, _MOST_NOISE * sd)
    if cost is None:
        index, step, bends = gittins_normal.sweep((noise / sd) ** 2, discount, False)
        return noise * (index - step * np.arange(len(bends)))[::-1], bends[::-1]
    if cost < LEAST_COST * noise:
        raise NotApplicable("samples are as good as free, so the bound is zero")
    _, edges, bends = sweep((noise / sd) ** 2, cost / noise)
    return noise * edges[0] * np.linspace(-1, 1, len(bends)), bends
