"""The Gittins index of a yes/no arm, by dynamic programming on its successes and failures.

Against a sure reward r, the gain per unit of discounted time from an arm with mean p is

    G = max(0, (1 - discount) (p - r) + discount (p G after a success + (1 - p) G after a failure))

and the index is the r at which a first pull breaks even. G is convex in r, and its slope is minus
the discounted time spent pulling, so Newton's method finds that r in a few sweeps.
"""

import functools
import math
import threading

import numpy as np

from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.random import fork

GAIN, TIME = range(2)
_LAST_WEIGHT = 1e-3  # the discount on the deepest pull, after which nothing more is learned
_SETTLED = 2.5  # / sqrt(a + b): a mean this far from r is taken to stay on its side
_CONVERGED = 1e-7  # of a Newton step; the next would be of the order of its square
_SLOTS = 2**20
_filling = threading.Lock()


@inline
def _settle(level: Array, low: int, high: int, a: float, n: float, r: float) -> None:
    """Overwrite cells low to high - 1 with the gain and time of never changing one's mind."""
    for k in range(low, high):
        lead = (a + k) / n - r
        level[GAIN, k], level[TIME, k] = max(lead, 0.0), 1.0 if lead > 0.0 else 0.0


@kernel
def _newton_step(a: float, b: float, r: float, discount: float, levels: Array) -> float:
    """`levels` (2, 2, depth + 1) is scratch: two levels of the lattice, by successes."""
    known_low, known_high = 0, 0  # the cells of the deeper level that the sweep filled
    for depth in range(levels.shape[2] - 2, -1, -1):
        here, deeper, n = levels[depth % 2], levels[1 - depth % 2], a + b + depth
        centre, half = r * n - a, _SETTLED * math.sqrt(n) + 1.0
        low = min(max(math.floor(centre - half), 0), depth)
        high = min(max(math.floor(centre + half), low), depth) + 1
        _settle(deeper, low, min(known_low, high + 1), a, n + 1.0, r)
        _settle(deeper, max(known_high, low), high + 1, a, n + 1.0, r)
        gain, time, after, time_after = (
            here[GAIN, low:],
            here[TIME, low:],
            deeper[GAIN, low:],
            deeper[TIME, low:],
        )
        for k in range(high - low):
            p = (a + low + k) * (1.0 / n)
            pulling = (1.0 - discount) * (p - r) + discount * (
                after[k] + p * (after[k + 1] - after[k])
            )
            lasting = (
                1.0
                - discount
                + discount * (time_after[k] + p * (time_after[k + 1] - time_after[k]))
            )
            goes_on = pulling > 0.0 or depth == 0
            gain[k], time[k] = pulling if goes_on else 0.0, lasting if goes_on else 0.0
        known_low, known_high = low, high
    return levels[0, GAIN, 0] / levels[0, TIME, 0]


@kernel
def _look_up(a: Array, b: Array, discount: float, memory: Array, levels: Array, out: Array) -> None:
    """Fill `out`. `memory` (slots, 3) keeps (a, b, index) by hash; the latest wins a slot."""
    a_bits, b_bits = a.view(np.uint64), b.view(np.int64)
    for n in range(out.size):
        slot = memory[fork(fork(a_bits[n], 0), b_bits[n]) % np.uint64(len(memory))]
        if slot[0] != a[n] or slot[1] != b[n]:
            index, step = a[n] / (a[n] + b[n]), 1.0
            while step > _CONVERGED:
                step = _newton_step(a[n], b[n], index, discount, levels)
                index += step
            slot[0], slot[1], slot[2] = a[n], b[n], index
        out[n] = slot[2]


@functools.lru_cache(maxsize=4)
def _memory(discount: float) -> Array:
    return np.zeros((_SLOTS, 3))


def indices(a: Array, b: Array, discount: float) -> Array:
    depth = math.ceil(math.log(_LAST_WEIGHT) / math.log(discount)) + 2
    levels, out = np.empty((2, 2, depth + 1)), np.empty(a.shape)
    with _filling:
        _look_up(a.flatten(), b.flatten(), discount, _memory(discount), levels, out.ravel())
    return out
