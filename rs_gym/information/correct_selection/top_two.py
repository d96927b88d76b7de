"""Top-two sampling (Russo, 2016): a draw's best, or else the best given that it is not.

The best in a first draw of the means is measured with probability beta. Otherwise a challenger is:
the best in a draw that the first does not win.

Drawing again until another one wins never ends on a sharp posterior. So that is tried a few times,
and the rows that are still stuck get their challenger by other means. The public functions differ
in those means. Each takes a random key for each row, and returns an alternative for each.
"""

import math
from collections.abc import Callable

import numpy as np

from rs_gym.beliefs.base import Belief
from rs_gym.beliefs.location_scale import LocationScale, difference
from rs_gym.beliefs.state import leader
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.random import fork, fork_each, normal_beyond, uniform

Upsets = Callable[[Array, Array], Array]  # (obs, first) to each one's log chance of beating first
_FIRST, _COIN, _CHALLENGER = range(3)  # streams of an agent's key
_REDRAWS, _PICK, _ATTEMPTS = range(3)  # and of the challenger's; attempts take the rest
_RIVAL, _MEANS, _MARGIN = range(3)  # and of an attempt's
_DRAWN = 300  # means that take as long to draw as it takes to find the chances of an upset


@kernel
def _try_drawing(
    belief: Belief,
    obs: Array,
    keys: Array,
    beta: float,
    tries: int,
    draw: Array,
    out: Array,
    stuck: Array,
) -> int:
    """Overwrite out (episodes,) with each row's choice, and return how many rows are stuck.

    A row is stuck if `tries` more draws find no challenger. It keeps the first draw's best, and is
    listed at the start of `stuck` (episodes,). `draw` (M,) is scratch.
    """
    m, n_stuck = draw.size, 0
    for b in range(len(obs)):
        prepared, key = belief.prepare(obs[b], m), fork(keys[b], _FIRST)
        challenged, first = uniform(fork(keys[b], _COIN)) > beta, -1
        for attempt in range(tries + 1):
            belief.draw(obs[b], m, prepared, key, draw)
            out[b] = leader(draw, m)
            first = out[b] if attempt == 0 else first
            if not challenged or out[b] != first:
                break
            key = fork(fork(fork(keys[b], _CHALLENGER), _REDRAWS), attempt)
        else:
            stuck[n_stuck] = b
            n_stuck += 1
    return n_stuck


def _by_drawing(
    belief: Belief, obs: Array, keys: Array, beta: float, tries: int
) -> tuple[Array, Array]:
    """Return each row's choice by `_try_drawing`, and the indices of the rows that are stuck."""
    choices, stuck = np.empty(len(obs), np.int64), np.empty(len(obs), np.int64)
    n_stuck = _try_drawing(belief, obs, keys, beta, tries, np.empty(belief.m), choices, stuck)
    return choices, stuck[:n_stuck]


def _running_odds(log_odds: Array) -> Array:
    """Return cumulative sums of the odds along each row; all zero where no one has a chance."""
    top = log_odds.max(axis=1, keepdims=True, initial=-np.finfo(float).max)
    return np.exp(log_odds - top).cumsum(axis=1)


def by_chances(
    belief: Belief,
    probabilities: Callable[[Array], Array],
    upsets: Upsets,
    resolved: float,
    obs: Array,
    keys: Array,
    beta: float,
) -> Array:
    """Choose by top-two sampling; stuck rows draw a rival by its probability of being best.

    Where the rivals' probabilities sum to less than `resolved`, each one's chance of beating the
    first stands in.
    """
    choices, stuck = _by_drawing(belief, obs, keys, beta, tries=64)
    if stuck.size:
        obs, keys, first = obs[stuck], keys[stuck], choices[stuck]
        chances = probabilities(obs)
        chances[np.arange(len(obs)), first] = 0.0
        running = chances.cumsum(axis=1)
        faint = running[:, -1] <= resolved
        if faint.any():
            running[faint] = _running_odds(upsets(obs[faint], first[faint]))
        _pick(running, keys, first)
        choices[stuck] = first
    return choices


def by_draws_alone(belief: Belief, obs: Array, keys: Array, beta: float) -> Array:
    """Choose for any belief; stuck rows take the best of a further draw, without the first."""
    choices, stuck = _by_drawing(belief, obs, keys, beta, tries=64)
    if stuck.size:
        draws = belief.draws(obs[stuck], fork_each(fork_each(keys[stuck], _CHALLENGER), _PICK))
        draws[np.arange(stuck.size), choices[stuck]] = -np.inf
        choices[stuck] = draws.argmax(axis=1)
    return choices


def by_upsets(belief: Belief, upsets: Upsets, obs: Array, keys: Array, beta: float) -> Array:
    """Choose by top-two sampling; stuck rows draw a rival by its chance of beating the first.

    That needs no quadrature, and is close: a row is stuck where the first is very likely best, and
    then whoever beats it is seldom beaten.
    """
    choices, stuck = _by_drawing(belief, obs, keys, beta, tries=max(2, _DRAWN // belief.m))
    if stuck.size:
        first = choices[stuck]
        _pick(_running_odds(upsets(obs[stuck], first)), keys[stuck], first)
        choices[stuck] = first
    return choices


@kernel
def _pick(running: Array, keys: Array, choices: Array) -> None:
    """Replace each of `choices` by a draw from its row of running odds, unless all are zero."""
    for b in range(len(keys)):
        place = uniform(fork(fork(keys[b], _CHALLENGER), _PICK)) * running[b, -1]
        if place > 0.0:
            choices[b] = 0
            while running[b, choices[b]] < place:
                choices[b] += 1


def of_normals(
    belief: LocationScale, upsets: Upsets, obs: Array, keys: Array, beta: float
) -> Array:
    """Choose exactly for jointly normal means, however unlikely a challenger is."""
    choices, stuck = _by_drawing(belief, obs, keys, beta, tries=3)
    if stuck.size:
        obs, keys, first = obs[stuck], keys[stuck], choices[stuck]
        _karp_luby(belief, obs, keys, _running_odds(upsets(obs, first)), np.empty(belief.m), first)
        choices[stuck] = first
    return choices


@kernel
def _karp_luby(
    belief: LocationScale, obs: Array, keys: Array, running: Array, draw: Array, choices: Array
) -> None:
    """Replace each of `choices` by its challenger; `draw` (M,) is scratch.

    Karp and Luby's method: pick a rival by its odds of beating the first, draw the means given
    that it does, and keep the rival if it is the best of them.
    """
    m = draw.size
    for b in range(len(obs)):
        row, first, prepared = obs[b], choices[b], belief.prepare(obs[b], m)
        for attempt in range(50 * m if running[b, m - 1] > 0.0 else 0):
            key = fork(fork(keys[b], _CHALLENGER), _ATTEMPTS + attempt)
            rival, place = 0, uniform(fork(key, _RIVAL)) * running[b, m - 1]
            while running[b, rival] < place:
                rival += 1
            choices[b] = rival
            belief.draw(row, m, prepared, fork(key, _MEANS), draw)
            # Unless it leads already, move all means along the regression until it does.
            spread = difference(belief, row, m, first, rival)[0]
            z = min((row[first] - row[rival]) / spread, 1e150)
            lead = (draw[rival] - draw[first]) / spread
            move = 0.0 if lead > 0.0 else normal_beyond(fork(key, _MARGIN), z) - lead
            for i in range(m):
                pull = belief.cov_of(row, m, i, rival) - belief.cov_of(row, m, i, first)
                draw[i] += pull / spread * move
            draw[first] = -math.inf
            if draw[rival] >= draw[leader(draw, m)]:
                break
