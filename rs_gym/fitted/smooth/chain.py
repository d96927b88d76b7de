"""Draws of a process's settings from their posterior, by a Markov chain.

The logs of the length scales and variances have wide Student priors. They are drawn by slice
sampling (Neal, 2003), which needs no tuning and leaves a poor start quickly. Between its sweeps,
a Gibbs step draws whether the means have a cliff, and where.
"""

import math

import numpy as np

from rs_gym.fitted.smooth.columns import CATEGORIES
from rs_gym.fitted.smooth.positions import Positions, write_correlations
from rs_gym.fitted.smooth.process import JITTER, STEP, Draw, Rows, contrasts
from rs_gym.numerics.jit import Array, Key, kernel
from rs_gym.numerics.random import episode_keys, fork, normals, uniform, uniforms
from rs_gym.numerics.simd import dot

# The centre and scale of each log's prior. Variances are in units of the values' own.
_LENGTH, _LENGTH_SCALE = 0.8, 0.8  # the centre is this times the usual length
_SPREAD, _ROUGH, _NOISE = (0.0, 1.0), (-10.0, 3.5), (-1.5, 2.0)
_OWN_POWER, _OWN_SCALE = 2.1, 2.7  # the own variance's centre is this power of the coarseness
_TAILS, _REACH = 6.0, 30.0  # the priors' degrees of freedom, and how far from the centre they end
_WIDTH = 2.5  # of a slice's first bracket, in scales of the prior
_CLIFF = 0.15  # the prior odds that there is one
_SLANTS = 16  # directions in which one is looked for at each step, beside the columns' own


@kernel
def _log_likelihood(
    logs: Array, places: Array, points: Array, beyond: Array, rows: Rows, work: Array
) -> float:
    """Return the restricted log likelihood of `logs`, which are in the order of a `Draw`.

    `places` (d, n) and `points` (n, d) are the rows' positions. It overwrites `work` (n + 2, n)
    with the covariance's Cholesky factor, and then its inverse times 1 and times the values.
    """
    d, n = places.shape
    sizes, ones, values = np.empty(logs.size), work[n], work[n + 1]
    for k in range(logs.size):
        sizes[k] = math.exp(-2.0 * logs[k] if k < d else logs[k])
    total = rows.dof * logs[-1] + rows.squares / sizes[-1]
    for i in range(n):
        row, step = work[i, : i + 1], STEP * beyond[i]
        write_correlations(places, sizes, sizes[d + 2], points[i], row)
        own = sizes[d + 1] + JITTER * (sizes[d] + STEP) + rows.extra[i]
        for j in range(i + 1):
            is_same = rows.alternatives[i] == rows.alternatives[j]
            row[j] = sizes[d] * row[j] + step * beyond[j] + own * is_same
        row[i] += rows.known[i]
        for k in range(len(rows.errors)):
            part, size = rows.errors[k, i], sizes[d + 3 + k]
            for j in range(i + 1):
                row[j] += size * part[j]
        for j in range(i):
            row[j] = (row[j] - dot(row[:j], work[j, :j])) * work[j, j]
        rest = row[i] - dot(row[:i], row[:i])
        if not rest > 0.01 * JITTER * row[i]:
            return -math.inf
        row[i] = 1.0 / math.sqrt(rest)  # the diagonal is kept inverted
        ones[i] = (1.0 - dot(row[:i], ones[:i])) * row[i]
        values[i] = (rows.values[i] - dot(row[:i], values[:i])) * row[i]
        total += math.log(rest) + values[i] ** 2
    return -0.5 * (total + math.log(dot(ones, ones)) - dot(ones, values) ** 2 / dot(ones, ones))


@kernel
def _log_prior(logs: Array, prior: Array) -> float:
    total = 0.0
    for k in range(logs.size):
        gap = logs[k] - prior[0, k]
        total += math.log1p((gap / prior[1, k]) ** 2 / _TAILS) if abs(gap) < _REACH else math.inf
    return -0.5 * (_TAILS + 1.0) * total


@kernel
def _sweep(
    logs: Array,
    places: Array,
    points: Array,
    beyond: Array,
    rows: Rows,
    prior: Array,
    steps: Array,
    key: Key,
) -> None:
    """Move `logs` in place along each of `steps`, which is as long as its slice's first bracket.

    `prior` has the logs' centres and scales.
    """
    work, trial, used = np.empty((beyond.size + 2, beyond.size)), np.empty(logs.size), 0
    height = _log_prior(logs, prior) + _log_likelihood(logs, places, points, beyond, rows, work)
    for step in steps:
        floor, high = height + math.log(uniform(fork(key, used))), uniform(fork(key, used + 1))
        low, used = high - 1.0, used + 2
        while high - low > 1e-6:
            move, used = low + (high - low) * uniform(fork(key, used)), used + 1
            for k in range(logs.size):
                trial[k] = logs[k] + move * step[k]
            found = _log_likelihood(trial, places, points, beyond, rows, work)
            if (found := found + _log_prior(trial, prior)) > floor:
                height = found
                for k in range(logs.size):
                    logs[k] = trial[k]
                break
            low, high = (move, high) if move < 0.0 else (low, move)


@kernel
def _weigh_cuts(columns: Array, values: Array, orders: Array, out: Array) -> None:
    """Overwrite out (directions, n - 1) with the log Bayes factor of a step after each row.

    `orders` has the rows' order in each direction. `columns` is `contrasts` transposed, and
    `values` are those contrasts of the values. With u those of the step, the factor is
    exp((u'values)² / 2 (u'u + 1 / STEP)) / √(1 + STEP u'u).
    """
    u = np.empty(values.size)
    for k in range(len(out)):
        u[:] = 0.0
        for cut in range(out.shape[1]):
            column = columns[orders[k, cut]]
            for i in range(u.size):
                u[i] += column[i]
            doubt = 1.0 + STEP * dot(u, u)
            out[k, cut] = 0.5 * (STEP * dot(u, values) ** 2 / doubt - math.log(doubt))


class Chain:
    """A chain of draws, which starts at the priors' centres. Its random numbers go by `stream`."""

    def __init__(self, positions: Positions, rows: Rows, stream: int = 0) -> None:
        self.positions, self._stream, self._sweeps = positions, stream, 0
        d, parts = len(positions.columns), len(rows.errors)
        lengths = [(math.log(own * _LENGTH), _LENGTH_SCALE) for own in positions.usual_lengths]
        # The further apart neighbours are, the more can hide between them.
        own = _OWN_POWER * math.log(positions.coarseness), _OWN_SCALE
        self._prior = np.array([*lengths, _SPREAD, own, _ROUGH, *[_NOISE] * parts]).T.copy()
        # A longer and taller function fits almost as well, so one step goes along that ridge.
        ridge = _LENGTH_SCALE * np.r_[np.ones(d), 3.0, 0.0, -2.0, np.zeros(parts)]
        self._steps = _WIDTH * np.vstack([np.diag(self._prior[1]), ridge])
        self._logs = self._prior[0].copy()
        if rows.squares:
            self._logs[-1] = np.clip(math.log(rows.squares / rows.dof), -_REACH / 1.5, _REACH / 1.5)
        self._numeric = positions.places[[own.scale != CATEGORIES for own in positions.columns]]
        self._slant = np.ones(len(self._numeric))

    def _draw(self, beyond: Array) -> Draw:
        sizes, d = np.exp(self._logs), len(self.positions.columns)
        return Draw(sizes[:d], sizes[d], sizes[d + 1], sizes[d + 2], sizes[d + 3 :], beyond)

    def _cliff(self, rows: Rows, key: Array) -> Array:
        """Draw which alternatives are beyond a cliff, which is flat and lies between two rows.

        Half of the prior is on cliffs along a column. For the slanting ones the last is weighed
        against fresh ones, which is iterated importance resampling (Andrieu and others, 2010).
        """
        d, none = len(self._numeric), np.zeros(self.positions.m)
        if not d or len(rows.values) < 2:
            return none
        slants = np.vstack([self._slant, normals(key, 0, _SLANTS * d).reshape(-1, d)])[
            : _SLANTS * (d > 1)
        ]
        directions = np.vstack([np.eye(d), slants])
        along = directions @ self._numeric[:, rows.alternatives]
        orders = np.argsort(along, kind="stable")
        root = contrasts(self.positions, rows, self._draw(none))
        _weigh_cuts(
            root.T.copy(), root @ rows.values, orders, logs := np.empty((len(along), len(root) - 1))
        )
        along = np.take_along_axis(along, orders, axis=1)
        shares = np.where(np.arange(len(along)) < d, 1.0 / d, 1.0 / _SLANTS) / np.abs(
            directions
        ).sum(axis=1)
        logs += np.log(_CLIFF / (1 + (d > 1)) * shares[:, None] * np.diff(along) + 1e-300)
        logs[np.diff(along) < 1e-9] = -np.inf
        totals = np.exp(np.append(logs, 0.0) - max(logs.max(), 0.0)).cumsum()
        lot, place = uniforms(key, 1, 2)[0]
        k, cut = divmod(int(np.searchsorted(totals, lot * totals[-1])), logs.shape[1])
        if k == len(along):
            return none
        self._slant = directions[k] if k >= d else self._slant
        edge = along[k, cut] + place * (along[k, cut + 1] - along[k, cut])
        return np.asarray(directions[k] @ self._numeric > edge, float)

    def draws(self, rows: Rows, sweeps: int) -> list[Draw]:
        """Go on, and return the draw after each sweep. `rows` may be revised between calls."""
        places, found = np.ascontiguousarray(self.positions.places[:, rows.alternatives]), []
        points, start = places.T.copy(), self._sweeps
        self._sweeps += sweeps
        for keys in episode_keys(self._stream, 2 * start, 2 * self._sweeps).reshape(-1, 2):
            beyond = self._cliff(rows, keys[:1])
            _sweep(
                self._logs,
                places,
                points,
                beyond[rows.alternatives],
                rows,
                self._prior,
                self._steps,
                keys[1],
            )
            found.append(self._draw(beyond))
        return found
