"""Which alternative has the highest KG factor, under independent normal beliefs.

This is most of the work of an episode of KG, so it is arranged for speed. Episodes are taken in
small groups that stay in the processor's nearest cache, and their factors are found in one long
loop, which vectorises. The choices are those of `kg.log_factors`, with ties to the first.
"""

import math
from typing import Any

import numpy as np

from rs_gym.beliefs import state
from rs_gym.information.choice import best_two
from rs_gym.information.knowledge_gradient.kg import GAP, NOISE, SD, fill_factors
from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.simd import rank

_MANY = 20  # alternatives, past which a shortlist is faster than scoring them all
_CELLS = 768  # alternatives, over all the episodes of a group
_LANES = 8  # floats in a vector, and bytes in a word
_FACTOR = 3  # a further scratch row


def kg_choices(obs: Array, m: int) -> Array:
    """Return the first alternative with the highest KG factor in each row, as (episodes,)."""
    out, flat = np.empty(len(obs), np.int64), np.empty((4, _CELLS + m))
    if m > _MANY:
        places = np.empty((2, _CELLS + m), np.uintp)
        _by_shortlists(obs, m, flat, places, np.zeros(math.ceil(m / _LANES), np.uint64), out)
    else:
        _side_by_side(obs, m, flat, np.empty((2, _CELLS // m // _LANES * _LANES)), out)
    return out


@kernel
def _side_by_side(obs: Array, m: int, flat: Array, top: Array, out: Array) -> None:
    """Overwrite `out` with the choices, where `flat` holds a group alternative by alternative.

    A row of so few is too short to vectorise along, so the loops run across the episodes.
    """
    width, group, one = np.uintp(m), np.uintp(top.shape[1]), np.uintp(1)
    sd_at, noise_at = np.uintp(state.SD * m), np.uintp(state.NOISE * m)
    for start in range(np.uintp(0), np.uintp(len(obs)), group):
        size = min(group, np.uintp(len(obs)) - start)
        for r in range(size):
            top[0, r] = top[1, r] = -math.inf
            for i in range(width):
                b, at = start + r, i * size + r
                flat[GAP, at], flat[SD, at] = obs[b, i], obs[b, sd_at + i]
                flat[NOISE, at] = obs[b, noise_at + i]
        for i in range(width):
            for r in range(size):
                top[0, r], top[1, r] = best_two(top[0, r], top[1, r], flat[GAP, i * size + r])
        for i in range(width):
            for r in range(size):
                mean, first, second = flat[GAP, i * size + r], top[0, r], top[1, r]
                flat[GAP, i * size + r] = first - (second if mean == first else mean)
        fill_factors(flat, flat[_FACTOR, : width * size])
        for r in range(size):
            out[start + r] = 0
        for i in range(one, width):
            for r in range(size):
                factor, highest = flat[_FACTOR, i * size + r], flat[_FACTOR, r]
                chosen = out[start + r]
                flat[_FACTOR, r] = factor if factor > highest else highest
                out[start + r] = np.int64(i) if factor > highest else chosen


@inline
def _pivot(obs: Array, bits: Array, b: int, m: int) -> int:
    """Return the first of the alternatives with the highest mean among the least known."""
    width, sd_at, lowest = np.uintp(m), np.uintp(state.SD * m), rank(-math.inf)
    most, its_mean, pivot = 0, lowest, np.uintp(0)
    for i in range(width):
        most = bits[b, sd_at + i] if bits[b, sd_at + i] > most else most
    for i in range(width):
        mean = rank(obs[b, i])
        mean = mean if bits[b, sd_at + i] == most else lowest
        its_mean = mean if mean > its_mean else its_mean
    while most and (bits[b, sd_at + pivot] != most or rank(obs[b, pivot]) != its_mean):
        pivot += np.uintp(1)
    return int(pivot)


@kernel
def _by_shortlists(
    obs: Array, m: int, flat: Array, places: Array, words: Array, out: Array
) -> None:
    """Overwrite `out` with the choices, scoring only those that could have the highest factor.

    One that is no better than another in mean, deviation or noise cannot (Remark 4.2 of Frazier,
    Powell and Dayanik, 2008). So each is compared with the least known, the pivot, and only those
    that are better in some way are listed. `places` has their numbers, and where each list ends.
    """
    width, one, is_kept = np.uintp(m), np.uintp(1), words.view(np.uint8)
    sd_at, noise_at = np.uintp(state.SD * m), np.uintp(state.NOISE * m)
    start, n, bits = 0, np.uintp(0), obs.view(np.int64)
    for b in range(len(obs)):
        pivot, begin = np.uintp(_pivot(obs, bits, b, m)), n
        its_mean, its_noise = obs[b, pivot], obs[b, noise_at + pivot]
        for i in range(width):
            is_kept[i] = (obs[b, i] > its_mean) | (obs[b, noise_at + i] < its_noise)
        is_kept[pivot] = 1
        for word in range(np.uintp(words.size)):
            if words[word]:  # eight at a time, since most are passed over
                for k in range(_LANES):
                    places[0, n] = np.uintp(_LANES) * word + np.uintp(k)
                    n += np.uintp(is_kept[places[0, n]])
        # The best mean is always listed, and the second is too unless the pivot leads.
        first, second = -math.inf, -math.inf
        for k in range(begin, n):
            first, second = best_two(first, second, obs[b, places[0, k]])
        for i in range(width if first == its_mean else np.uintp(0)):
            second = obs[b, i] if i != pivot and obs[b, i] > second else second
        for k in range(begin, n):
            i = places[0, k]
            flat[GAP, k] = first - (second if obs[b, i] == first else obs[b, i])
            flat[SD, k], flat[NOISE, k] = obs[b, sd_at + i], obs[b, noise_at + i]
        places[1, b - start] = n
        if n + _LANES >= _CELLS or b == len(obs) - 1:
            fill_factors(flat, flat[_FACTOR, :n])
            best: Any = np.uintp(0)
            for c in range(start, b + 1):
                end, highest = places[1, c - start], flat[_FACTOR, best]
                for k in range(best + one, end):
                    factor = flat[_FACTOR, k]
                    best, highest = (k, factor) if factor > highest else (best, highest)
                out[c], best = places[0, best], end
            start, n = b + 1, np.uintp(0)
