"""The best shares for yes/no samples whose results all come at the end.

A rate cannot pass 1, so near 1 a normal belief promises a rise that no sample can bring, and
spreads a round too thinly. Here each mean's move has its exact beta-binomial distribution F_i. On
a grid from x_0 to x_1, a plan is worth E max = x_1 - the integral of the product of the F_i.

That is not concave in the counts. So each alternative in turn takes the count that pays best at a
price per sample, beside the others' counts, and the price is moved until the samples are spent.
"""

import math

import numpy as np

from rs_gym.beliefs.location_scale import revealed
from rs_gym.beliefs.state import MEAN, NOISE, SD
from rs_gym.numerics.jit import Array, kernel, on_arrays
from rs_gym.numerics.simd import dot

MOST_SAMPLES = 2000  # that are planned here; the work grows with them
_COUNTS = np.unique(np.rint(np.append(0, 1.35 ** np.arange(27)))).astype(np.int64)
_NODES = 128  # of the grid
_REACH, _RARE = 5.0, 3.0  # from a mean, it reaches so many deviations of its move, or rare results
_PRICES, _TURNS = 9, 2  # the prices that are tried, and each alternative's turns at one
_CHEAPEST = 1e-5  # the least that all the samples cost, in widths of the grid


@kernel
def _fill_distribution(a: float, b: float, n: int, low: float, step: float, out: Array) -> None:
    """Overwrite `out` with the distribution of Beta(a, b)'s mean after n samples, on the grid.

    The nodes are `step` apart from `low`. A mean is shared between two, so as to keep its value.
    """
    out[:] = 0.0
    chances, middle = np.ones(n + 1), int(n * a / (a + b))  # from there, none overflows
    for k in range(middle + 1, n + 1):
        chances[k] = chances[k - 1] * (n - k + 1) * (a + k - 1) / (k * (b + n - k))
    for k in range(middle, 0, -1):
        chances[k - 1] = chances[k] * k * (b + n - k) / ((n - k + 1) * (a + k - 1))
    first, apart = (a / (a + b + n) - low) / step, 1.0 / (a + b + n) / step
    for k in range(n + 1):
        place = min(max(first + k * apart, 0.0), out.size - 1.000001)
        node = int(place)
        out[node] += chances[k] * (node + 1 - place)
        out[node + 1] += chances[k] * (place - node)
    total, scale = 0.0, 1.0 / chances.sum()
    for node in range(out.size):
        total += out[node]
        out[node] = total * scale


@kernel
def _take_turns(below: Array, price: float, chosen: Array) -> None:
    """Let each alternative in turn overwrite its `chosen` place in `_COUNTS` with the best one.

    `below` is (alternatives, counts, nodes), and `price` is in steps of the grid.
    """
    size, nodes = chosen.size, below.shape[2]
    later, earlier, others = np.ones((size, nodes)), np.ones(nodes), np.empty(nodes)
    for i in range(size - 1, 0, -1):
        own = below[i, chosen[i]]
        for node in range(nodes):
            later[i - 1, node] = later[i, node] * own[node]
    for i in range(size):
        for node in range(nodes):
            others[node] = earlier[node] * later[i, node]
        least = math.inf
        for c in range(below.shape[1]):
            cost = dot(others, below[i, c]) + price * _COUNTS[c]
            if cost < least:
                least, chosen[i] = cost, c
        own = below[i, chosen[i]]
        for node in range(nodes):
            earlier[node] *= own[node]


@kernel
def _fill_counts(
    rate: Array, known: Array, samples: float, low: float, high: float, out: Array
) -> None:
    """Overwrite `out` with each alternative's count, found on a grid from `low` to `high`."""
    size = 0
    while size < _COUNTS.size and _COUNTS[size] <= samples:
        size += 1
    below, step = np.empty((rate.size, size, _NODES)), (high - low) / (_NODES - 1)
    for i in range(rate.size):
        a, b = rate[i] * known[i], (1.0 - rate[i]) * known[i]
        for c in range(size):
            _fill_distribution(a, b, _COUNTS[c], low, step, below[i, c])
    chosen, nearest = np.zeros(rate.size, np.int64), math.inf
    dear, cheap = _NODES / samples, _CHEAPEST * _NODES / samples
    for _ in range(_PRICES):
        price, spent = math.sqrt(dear * cheap), 0.0
        for _ in range(_TURNS):
            _take_turns(below, price, chosen)
        for i in range(rate.size):
            spent += _COUNTS[chosen[i]]
        dear, cheap = (dear, price) if spent > samples else (price, cheap)
        miss = abs(math.log(spent / samples))  # infinite if none is spent
        if miss < nearest:
            nearest = miss
            for i in range(rate.size):
                out[i] = _COUNTS[chosen[i]]


@kernel
def _fill_rows(rate: Array, known: Array, reach: Array, samples: Array, out: Array) -> None:
    """Write counts into `out`, which must start at 0. All but `samples` are (episodes, M)."""
    m = out.shape[1]
    rates, knowns, places = np.empty(m), np.empty(m), np.empty(m, np.int64)
    for b in range(len(out)):
        low, high, size = 0.0, 0.0, 0
        for i in range(m):
            low = max(low, rate[b, i] - reach[b, i])
        for i in range(m):
            if rate[b, i] + reach[b, i] > low:  # the others cannot become the best
                rates[size], knowns[size], places[size] = rate[b, i], known[b, i], i
                high, size = min(max(high, rate[b, i] + reach[b, i]), 1.0), size + 1
        if high > low:
            counts = np.zeros(size)
            _fill_counts(rates[:size], knowns[:size], samples[b], low, high, counts)
            for k in range(size):
                out[b, places[k]] = counts[k]


def aiming_bonus(rates: Array) -> Array:
    """Return how many more samples one in a later round counts as, for each row of `rates`.

    Later rounds go where the results by then point, so they do the work of more samples than a
    fixed plan knows. Without the bonus, a first round would pass over too many alternatives. Near a
    rate of 1 the leader needs those samples anyway. The form and its factor come from trials.
    """
    return 2.5 * np.clip(2.0 * (1.0 - rates.max(axis=1)), 0.0, 1.0)


def best_shares(obs: Array, m: int, samples: Array) -> Array:
    """Return each alternative's share (episodes, M) of that row's `samples`, or else all zeros."""
    rate, sd, noise = (obs[:, k * m : (k + 1) * m].copy() for k in (MEAN, SD, NOISE))
    # The kernels index by these, so even an observation that a user made up must keep in range.
    rate, samples = np.clip(rate, 1e-15, 1.0 - 1e-15), np.maximum(samples, 1.0)
    with np.errstate(all="ignore"):
        known = np.clip((noise / sd) ** 2, 1e-4, 1e12)  # a + b
        moves = sd * on_arrays(revealed)(sd, noise, samples[:, None])
        # One rare result moves a mean by more than its deviation suggests.
        reach = np.where(sd > 0.0, np.maximum(_REACH * moves, _RARE / known), 0.0)
    counts = np.zeros(rate.shape)
    _fill_rows(rate, known, reach, samples, counts)
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1.0)
