"""Backward induction for two or three alternatives with independent normal beliefs.

Variances depend on the sample counts alone, and shifting all means changes nothing. So a state is
the counts and the gaps of the first means to the last one, which are kept on an even grid.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from rs_gym.beliefs.location_scale import revealed
from rs_gym.beliefs.normal import Normal
from rs_gym.information.normal import NormalValues
from rs_gym.numerics.jit import Array, kernel, on_arrays

Counts = tuple[int, ...]
_REACH = 5.0  # deviations that the grid, and each step's weights, extend to
_TIED = 1e-3  # of the grid's own error, within which two actions are as good


class Model(NamedTuple):
    """A problem to solve, in a form that can be a cache's key. Tuples go by alternative."""

    mean: tuple[float, ...]
    sd: tuple[float, ...]
    noise: tuple[float, ...]
    budget: int
    price: tuple[tuple[float, ...], ...]  # first by the samples taken; empty if it cannot stop


class Solution(NamedTuple):
    """The optimal policy of a `Model` on a grid of gaps, and its value.

    In `best`, bit i stands for sampling alternative i, and bit M for stopping.
    """

    gain: float  # the optimal return, less the best prior mean
    spacing: float
    place: Array  # by counts, the index into `best`
    best: Array  # a grid per counts, with a bit set for each best action


@kernel
def _smooth(padded: Array, weights: Array, dx: int, dy: int, out: Array) -> None:
    """Overwrite `out` with the expectation of `padded` after a random move along (dx, dy).

    `out` is the grid, and `padded` is that with a margin on each side. `weights` holds the chance
    of each number of steps, with no move in the middle.
    """
    half = weights.size // 2
    left, top = (padded.shape[0] - out.shape[0]) // 2, (padded.shape[1] - out.shape[1]) // 2
    for x in range(out.shape[0]):
        total = out[x]
        total[:] = 0.0
        for k in range(weights.size):
            start = top + (k - half) * dy
            source, weight = padded[left + x + (k - half) * dx, start:], weights[k]
            for y in range(total.size):
                total[y] += weight * source[y]


def _weights(spread: float) -> Array:
    """Return the chance of each number of grid steps, in a normal move of deviation `spread`.

    Below about one step, three points match its variance.
    """
    if spread < 0.9:
        return np.array([spread**2 / 2, 1 - spread**2, spread**2 / 2])
    half = math.ceil((_REACH + 1) * spread)
    weights = np.exp(-0.5 * (np.arange(-half, half + 1) / spread) ** 2)
    return weights / weights.sum()


class _Grid:
    """An even grid of gaps to the last mean, indexed as (second gap, first gap).

    With two alternatives there is no second gap, and the grid has one row.
    """

    def __init__(self, model: Model, half: int) -> None:
        self.m = len(model.mean)
        mean, sd, noise = np.array(model[:3])
        most = sd * on_arrays(revealed)(sd, noise, model.budget)  # that each mean can move
        self.spacing = (_REACH * math.hypot(max(most[:-1]), most[-1]) or 1.0) / half
        self.starts, self.half = mean - mean.max(), half
        self.shape = (2 * half + 1 if self.m == 3 else 1, 2 * half + 1)
        self.moves = [(0, 1), (1, 0), (1, 1)] if self.m == 3 else [(0, 1), (0, 1)]
        self.top = self.means(0, 0).max(axis=0)

    def means(self, pad_x: int, pad_y: int) -> Array:
        """Return each alternative's mean, less the best prior mean, on the grid and a margin."""
        x = self.spacing * np.arange(-self.half - pad_x, self.half + pad_x + 1)[:, None]
        y = self.spacing * np.arange(-self.half - pad_y, self.half + pad_y + 1)[None, :]
        moved = (y, x, 0.0) if self.m == 3 else (y, 0.0)
        return self.starts[:, None, None] + np.broadcast_arrays(*moved)


@functools.lru_cache(maxsize=2)  # long runs make the agent anew for each chunk
def solve(model: Model, half: int) -> Solution:
    """Return the optimal policy, on a grid with `half` points on each side of the prior's gaps."""
    grid, m = _Grid(model, half), len(model.mean)
    tops: dict[tuple[int, int], Array] = {}
    prior_sd, noise = np.array(model.sd), np.array(model.noise)
    useful = np.flatnonzero(prior_sd).tolist()
    tolerance = _TIED * grid.spacing**2 / (prior_sd.max() or 1.0)
    values = NormalValues(Normal(m))
    last = values.belief.pack(grid.means(0, 0).reshape(m, -1).T, prior_sd, noise)
    later: dict[Counts, Array] = {}
    best: dict[Counts, Array] = {}
    for taken in range(model.budget - 1, -1, -1):
        now: dict[Counts, Array] = {}
        for chosen in itertools.combinations_with_replacement(useful, taken):
            counts = tuple(chosen.count(i) for i in range(m))
            sd = _deviations(prior_sd, noise, counts)
            # Gains are values less the best mean, so they flatten out towards the grid's edges.
            gains = np.full((m + 1, *grid.shape), -np.inf)
            if taken == model.budget - 1:
                last[:, m : 2 * m] = sd
                gains[:m] = np.exp(values.log_kg(last)).T.reshape(m, *grid.shape)
            for i in useful if taken < model.budget - 1 else ():
                weights = _weights(sd[i] * revealed(sd[i], noise[i], 1.0) / grid.spacing)
                dx, dy = grid.moves[i]
                pad = (dx * (weights.size // 2), dy * (weights.size // 2))
                if pad not in tops:
                    tops[pad] = grid.means(*pad).max(axis=0)
                after = later[(*counts[:i], counts[i] + 1, *counts[i + 1 :])]
                padded = _pad(after, *pad) + tops[pad]
                _smooth(padded, weights, dx, dy, gains[i])
                gains[i] -= grid.top
            if model.price:
                gains[:m] -= np.reshape(model.price[taken], (m, 1, 1))
            if model.price or not useful:
                gains[m] = 0.0
            now[counts] = gains.max(axis=0)
            near = gains >= now[counts] - tolerance
            best[counts] = np.packbits(near, axis=0, bitorder="little")[0]
        later = now
    place = np.zeros((model.budget + 1,) * m, np.int32)
    place[tuple(np.transpose(list(best)))] = np.arange(len(best))
    gain = float(later[(0,) * m][grid.shape[0] // 2, half])
    return Solution(gain, grid.spacing, place, np.array(list(best.values())))


@kernel
def _pad(values: Array, pad_x: int, pad_y: int) -> Array:
    """Return `values` with its edges repeated, for `pad_x` rows and `pad_y` columns each side.

    `np.pad` would double the time of a solution.
    """
    rows, columns = values.shape
    out = np.empty((rows + 2 * pad_x, columns + 2 * pad_y))
    for x in range(len(out)):
        source, target = values[min(max(x - pad_x, 0), rows - 1)], out[x]
        target[:pad_y], target[pad_y + columns :] = source[0], source[-1]
        middle = target[pad_y:]
        for y in range(columns):
            middle[y] = source[y]
    return out


def _deviations(sd: Array, noise: Array, counts: Counts) -> Array:
    """Return the posterior deviations after `counts` samples of each alternative."""
    total = np.hypot(noise, sd * np.sqrt(counts))
    return np.where(counts, sd * (noise / np.where(total > 0, total, 1.0)), sd)
