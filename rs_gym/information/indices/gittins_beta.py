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
    """Overwrite cells low to high - 1 of `level` with the gain and time of a final decision.

    Such an arm is pulled for ever if its mean, (a + cell) / n, is above r, and otherwise never.
    """
    for k in range(low, high):
        lead = (a + k) / n - r
        level[GAIN, k], level[TIME, k] = max(lead, 0.0), 1.0 if lead > 0.0 else 0.0


@kernel
def _newton_step(a: float, b: float, r: float, discounts: Array, levels: Array) -> float:
    """Return Newton's step from the sure reward r towards the index of a Beta(a, b) arm.

    `discounts` has an entry for each depth, that is, each number of further pulls. `levels` (2, 2,
    depths + 1) is overwritten with the gain and time by successes, at even and at odd depths.
    """
    known_low, known_high = 0, 0  # the cells of the deeper level that the sweep filled
    for depth in range(discounts.size - 1, -1, -1):
        discount = discounts[depth]
        here, deeper, n = levels[depth % 2], levels[1 - depth % 2], a + b + depth
        centre, half = r * n - a, _SETTLED * math.sqrt(n) + 1.0
        low = min(max(math.floor(centre - half), 0), depth)
        high = min(max(math.floor(centre + half), low), depth) + 1
        _settle(deeper, low, min(known_low, high + 1), a, n + 1.0, r)
        _settle(deeper, max(known_high, low), high + 1, a, n + 1.0, r)
        gain, time = here[GAIN, low:], here[TIME, low:]
        next_gain, next_time = deeper[GAIN, low:], deeper[TIME, low:]
        for k in range(high - low):
            p = (a + low + k) * (1.0 / n)
            gain_after = next_gain[k] + p * (next_gain[k + 1] - next_gain[k])
            time_after = next_time[k] + p * (next_time[k + 1] - next_time[k])
            pulling = (1.0 - discount) * (p - r) + discount * gain_after
            lasting = 1.0 - discount + discount * time_after
            goes_on = pulling > 0.0 or depth == 0
            gain[k], time[k] = pulling if goes_on else 0.0, lasting if goes_on else 0.0
        known_low, known_high = low, high
    return levels[0, GAIN, 0] / levels[0, TIME, 0]


@kernel
def _look_up(
    a: Array, b: Array, discounts: Array, memory: Array, levels: Array, out: Array
) -> None:
    """Overwrite `out` with the index of each Beta(a, b) arm. All three arrays are flat.

    `memory` (slots, 3) is a hash table of (a, b, index), in which the latest entry wins a slot.
    `levels` is scratch.
    """
    a_bits, b_bits = a.view(np.uint64), b.view(np.int64)
    for n in range(out.size):
        slot = memory[fork(fork(a_bits[n], 0), b_bits[n]) % np.uint64(len(memory))]
        if slot[0] != a[n] or slot[1] != b[n]:
            index, step = a[n] / (a[n] + b[n]), 1.0
            while step > _CONVERGED:
                step = _newton_step(a[n], b[n], index, discounts, levels)
                index += step
            slot[0], slot[1], slot[2] = a[n], b[n], index
        out[n] = slot[2]


@functools.lru_cache(maxsize=32)
def _memory(discount: float, ends: bool) -> Array:
    """Return the hash table of the indices found so far at these settings."""
    return np.zeros((_SLOTS // 8 if ends else _SLOTS, 3))  # an episode that ends meets many


def _discounts(discount: float, ends: bool = False) -> Array:
    """Return the discount at each depth of the dynamic program.

    If `ends`, there are 1 / (1 - discount) undiscounted pulls. The same recursion holds if each is
    weighted by its share of those left.
    """
    if ends:
        return 1.0 - 1.0 / np.arange(round(1.0 / (1.0 - discount)), 0, -1)
    return np.full(math.ceil(math.log(_LAST_WEIGHT) / math.log(discount)) + 2, discount)


def indices(a: Array, b: Array, discount: float, ends: bool = False) -> Array:
    """Return the Gittins index of each Beta(a, b) arm, in the shape of `a`.

    If `ends`, the index is instead for a horizon of 1 / (1 - discount) undiscounted pulls.
    """
    discounts, out = _discounts(discount, ends), np.empty(a.shape)
    levels = np.empty((2, 2, discounts.size + 1))
    with _filling:
        _look_up(a.flatten(), b.flatten(), discounts, _memory(discount, ends), levels, out.ravel())
    return out


def retirement_law(a: float, b: float, discount: float) -> tuple[Array, Array]:
    """Return the distribution of the least index that a Beta(a, b) arm will ever have.

    It is given as rising values, and the chance of each.
    """
    index, discounts = indices(np.array([a]), np.array([b]), discount)[0], _discounts(discount)
    levels = np.empty((2, 2, discounts.size + 1))
    rewards = np.linspace(max(index - 20.0 / math.sqrt(a + b), 0.0), index, 400)
    gains = np.zeros(len(rewards))
    for k, reward in enumerate(rewards[:-1]):
        _newton_step(a, b, reward, discounts, levels)
        gains[k] = levels[0, GAIN, 0]
    return rewards, np.diff(np.r_[0.0, 1.0 + np.diff(gains) / np.diff(rewards), 1.0])
