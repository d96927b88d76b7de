"""Posterior sampling: Thompson's rule, and Russo's (2016) top-two variant."""

import math
from typing import Any

import numpy as np

from baselines.base import Baseline
from rs_gym import checks
from rs_gym.beliefs.correlated import root_of
from rs_gym.beliefs.state import CORRELATED, SD, STUDENT, cov_of, difference, dof_of, leader
from rs_gym.information.best import independent_probabilities
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.random import (
    Key,
    chi_square_ratio,
    fork,
    normal_beyond,
    standard_normal,
    uniform,
)
from rs_gym.numerics.simd import dot
from rs_gym.numerics.special import log_tail


@kernel
def _draw(row: Array, m: int, kind: int, root: Array, key: Key, out: Array) -> None:
    """One draw of all the means from the belief, less the highest posterior mean."""
    top = row[leader(row, m)]
    for i in range(m):
        out[i] = standard_normal(fork(key, i))
    if kind == CORRELATED:
        z = out.copy()
        for i in range(m):
            out[i] = row[i] - top + dot(root[i], z)
        return
    for i in range(m):
        if kind == STUDENT:
            out[i] /= math.sqrt(chi_square_ratio(fork(key, m + i), dof_of(row, m, kind, i)))
        out[i] = row[i] - top + row[SD * m + i] * out[i]


@kernel
def _draws(obs: Array, m: int, kind: int, keys: Array) -> Array:
    out, none = np.empty((len(obs), m)), np.empty((0, 0))
    for b in range(len(obs)):
        root = root_of(obs[b], m) if kind == CORRELATED else none
        _draw(obs[b], m, kind, root, fork(keys[b], 0), out[b])
    return out


@kernel
def _pick(log_weights: Array, key: Key) -> int:
    """An index with odds exp(log_weights), or -1 if they are all zero."""
    top = log_weights.max()
    if top == -math.inf:
        return -1
    total = np.cumsum(np.exp(log_weights - top))
    return int(np.searchsorted(total, uniform(key) * total[-1]))


@kernel
def _challenger(row: Array, m: int, kind: int, root: Array, first: int, key: Key) -> int:
    """The best alternative given that `first` is not, however unlikely that is.

    Karp and Luby's method: pick a rival by its chance of beating `first`, draw the means given
    that it does, and keep the rival if it is the best of them.
    """
    draw = np.empty(m)
    for attempt in range(64 if kind == STUDENT else 3):
        _draw(row, m, kind, root, fork(fork(key, 0), attempt), draw)
        if leader(draw, m) != first:
            return leader(draw, m)
    odds = np.full(m, -math.inf)
    for i in range(m):
        spread, dof = difference(row, m, kind, first, i) if i != first else (0.0, 0.0)
        if spread > 0.0:
            odds[i] = log_tail((row[first] - row[i]) / spread, dof)
    if kind == STUDENT:  # differences are not Student's, but heavy tails keep quadrature in range
        chances = np.zeros(m)
        independent_probabilities(row, m, kind, chances)
        chances[first] = 0.0
        odds = np.log(chances) if chances.sum() > 1e-12 else odds
    rival = _pick(odds, fork(key, 1))
    if rival < 0 or kind == STUDENT:
        return first if rival < 0 else rival
    for attempt in range(50 * m):
        branch = fork(key, 2 + attempt)
        rival = _pick(odds, fork(branch, 0))
        spread = difference(row, m, kind, first, rival)[0]
        z = (row[first] - row[rival]) / spread
        _draw(row, m, kind, root, fork(branch, 1), draw)
        lead = (draw[rival] - draw[first]) / spread
        move = 0.0 if lead > 0.0 else normal_beyond(fork(branch, 2), min(z, 1e150)) - lead
        for i in range(m):
            pull = cov_of(row, m, kind, i, rival) - cov_of(row, m, kind, i, first)
            draw[i] += pull / spread * move
        draw[first] = -math.inf
        if draw[rival] >= draw.max():
            break
    return rival


@kernel
def _top_two(obs: Array, m: int, kind: int, keys: Array, beta: float) -> Array:
    out, none, draw = np.zeros((len(obs), m)), np.empty((0, 0)), np.empty(m)
    for b in range(len(obs)):
        root = root_of(obs[b], m) if kind == CORRELATED else none
        _draw(obs[b], m, kind, root, fork(keys[b], 0), draw)
        choice = leader(draw, m)
        if uniform(fork(keys[b], 1)) > beta:
            choice = _challenger(obs[b], m, kind, root, choice, fork(keys[b], 2))
        out[b, choice] = 1.0
    return out


class Thompson(Baseline):
    """Measure the best of one draw from the belief."""

    name = "thompson"

    def _scores(self, obs: Array, keys: Array) -> Array:
        return _draws(obs, self.m, self.kind, keys)


class TTTS(Baseline):
    """Measure Thompson's choice with probability `beta`, and otherwise its challenger.

    It ranks nothing, so its scores are 1 for the alternative drawn and 0 for the rest.
    """

    name = "ttts"

    def __init__(self, env: Any, *, beta: float = 0.5, **common: Any) -> None:
        super().__init__(env, **common)
        self.beta = checks.number("beta", beta, 0.0, 1.0)

    def _scores(self, obs: Array, keys: Array) -> Array:
        return _top_two(obs, self.m, self.kind, keys, self.beta)
