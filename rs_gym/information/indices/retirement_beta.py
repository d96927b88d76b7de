"""One yes/no alternative against a sure value r, when samples cost (Hay and others, 2012).

With a belief Beta(a, b), whose mean is p, the most to be had is

    V(a, b) = max(p, r, -cost + p V(a + 1, b) + (1 - p) V(a, b + 1)).

No sample is worth its cost once a + b is 1 / (4 cost), so that is as deep as the induction goes.
"""

import functools
import math
import threading

import numpy as np

from rs_gym.checks import NotApplicable
from rs_gym.information.indices import retirement
from rs_gym.numerics.jit import Array, kernel

_COST_STEP = 0.125  # between tables, in the log of the cost
_LEAST_COST, _DEAREST = 1e-7, 0.25
_SIDE, _DEEPEST = 256, 768  # a + b: up to which a table is kept, and at which its induction starts
_FEWEST, _PER_HALVING = 2.0**-10, 2  # the least count, and the tables between a count and its half
_SURE = np.sin(np.linspace(0.0, 0.5 * np.pi, 513)) ** 2  # finer at the ends, as beliefs are
_MOST_FOR_A_BOUND = 4000  # samples of one alternative
_building = threading.Lock()


@kernel
def _sweep(a: float, b: float, cost: float, depth: int, sure: Array, highest: Array) -> Array:
    """Return V(a, b) for each of the rising `sure` values, with `depth` samples at most.

    `highest` starts as each state's mean, by its further successes and failures. Where a sample is
    worth taking, it is overwritten with the highest sure value against which that is so.
    """
    values, edge = np.empty((depth + 1, sure.size)), np.empty(sure.size)
    for n in range(depth, -1, -1):
        for s in range(n + 1):
            p = (a + s) / (a + b + n)
            for k in range(sure.size):
                stop = p if p > sure[k] else sure[k]
                go = p * values[min(s + 1, depth), k] + (1.0 - p) * values[s, k] - cost
                edge[k] = go - stop if n < depth else -cost
            for k in range(sure.size):
                values[s, k] = (p if p > sure[k] else sure[k]) + (edge[k] if edge[k] > 0.0 else 0.0)
            for k in range(sure.size - 1 if n < min(len(highest), depth) else 0):
                # Going on is worth edge + max(p, r), which unlike the edge has no kink at p.
                over = edge[k] + max(p - sure[k], 0.0)
                if over > 0.0 >= edge[k + 1] and sure[k + 1] > p:
                    level = sure[k] + (sure[k + 1] - sure[k]) * over / (over - edge[k + 1])
                    highest[s, n - s] = max(level, p)
    return values[0].copy()


@functools.lru_cache(maxsize=4096)
def _table(level: int, first_a: int, first_b: int) -> Array:
    """Return how far above its mean a sure value may be for a belief to be sampled.

    The rows and columns are further successes and failures, from the counts at those two `_places`.
    Of a count below 1 only the first is kept, since the rest are close to whole counts.
    """
    cost, more = _LEAST_COST * math.exp(_COST_STEP * level), np.arange(_SIDE + 0.0)
    a, b = (2.0 ** ((first - 1) / _PER_HALVING) for first in (first_a, first_b))
    means = (a + more[:, None]) / (a + b + more[:, None] + more)
    highest = means.copy()
    _sweep(a, b, cost, min(math.ceil(0.25 / cost), _DEEPEST), _SURE, highest)
    return np.array((highest - means)[: _SIDE if a == 1 else 1, : _SIDE if b == 1 else 1])


def _places(counts: Array) -> Array:
    """Return the counts on a scale whose whole numbers are tabulated.

    Below 1, boundaries change with the ratio of counts, so there the scale is logarithmic.
    """
    if counts.min(initial=1.0) >= 1.0:
        return counts
    return np.where(counts < 1.0, 1.0 + _PER_HALVING * np.log2(np.maximum(counts, _FEWEST)), counts)


def _at(level: int, i: Array, j: Array) -> Array:
    """Return the tables' entries at the whole places i and j."""
    rows, columns = np.maximum(i, 1) - 1, np.maximum(j, 1) - 1
    with _building:
        found = _table(level, 1, 1)[rows, columns]
        small = np.flatnonzero((i < 1) | (j < 1))
        first_a, first_b = np.minimum(i[small], 1), np.minimum(j[small], 1)
        for a in np.unique(first_a).tolist():
            for b in np.unique(first_b[first_a == a]).tolist():
                own = small[(first_a == a) & (first_b == b)]
                found[own] = _table(level, a, b)[rows[own], columns[own]]
    return found


def _between(level: int, a: Array, b: Array) -> Array:
    """Return the tables at real places a and b, by bilinear interpolation."""
    i, j = np.floor(a).astype(np.int64), np.floor(b).astype(np.int64)
    if np.array_equal(i, a) and np.array_equal(j, b):
        return _at(level, i, j)
    left, right = (
        (i + 1 - a) * _at(level, i, k) + (a - i) * _at(level, i + 1, k) for k in (j, j + 1)
    )
    return left + (b - j) * (right - left)


def reaches(a: Array, b: Array, cost: Array) -> Array:
    """Return how far below its mean, and above, a sure rival may be for each to be sampled.

    The result stacks those two, each with the shape of `a`, to which `cost` broadcasts. Past the
    tables a belief is close to normal, and has the normal boundary.
    """
    cost = np.broadcast_to(np.clip(cost, _LEAST_COST, _DEAREST), a.shape)
    place = np.log(cost / _LEAST_COST) / _COST_STEP
    is_near, out = a + b <= _SIDE - 1, np.zeros((2, *a.shape))
    for level in np.unique(place[is_near].astype(np.int64)).tolist():
        own = is_near & (place.astype(np.int64) == level)
        places = _places(a[own]), _places(b[own])
        for side, pair in zip(out, (places[::-1], places), strict=True):
            cheaper, dearer = _between(level, *pair), _between(level + 1, *pair)
            side[own] = cheaper + (place[own] - level) * (dearer - cheaper)
    far = ~is_near
    if far.any():
        n, noise = a[far] + b[far], np.sqrt(a[far] * b[far]) / (a[far] + b[far])
        out[:, far] = retirement.boundaries(noise / np.sqrt(n), noise, cost[far])
    return out


def retirement_law(a: float, b: float, cost: float, budget: float) -> tuple[Array, Array]:
    """Return the values and chances of Whittle's W, for which V(r) = E max(W, r).

    V is convex, so joining its points by chords errs on the side that keeps a bound true.
    """
    depth = int(min(budget, max(math.ceil(0.25 / max(cost, 1e-300) - a - b), 0)))
    if depth > _MOST_FOR_A_BOUND:
        raise NotApplicable(f"over {_MOST_FOR_A_BOUND:,} samples of one may be worth their cost")
    mean, sd = a / (a + b), math.sqrt(a * b / (a + b + 1.0)) / (a + b)
    near = np.linspace(max(mean - 6.0 * sd, 0.0), min(mean + 8.0 * sd, 1.0), 1001)
    sure = np.unique(np.r_[_SURE[::16], near, mean].round(12))
    slopes = np.diff(_sweep(a, b, cost, depth, sure, np.empty((0, 0)))) / np.diff(sure)
    return sure, np.diff(np.r_[0.0, slopes, 1.0])
