"""Draws of the length scales and variances of a Gaussian process, given some values of it.

    values ~ N(level, spread × correlations + own × same alternative + Σ noise_k × errors_k)

The level has a flat prior, and is integrated out. The logs of the others have wide Student priors,
and are drawn by slice sampling (Neal, 2003), which needs no tuning and leaves a poor start quickly.
"""

import math
from typing import NamedTuple

import numpy as np

from rs_gym.beliefs.smooth.positions import Positions, write_correlations
from rs_gym.numerics.jit import Array, Key, kernel
from rs_gym.numerics.random import fork, seed_key, uniform
from rs_gym.numerics.simd import dot

JITTER = 1e-10  # of the spread, which is added to each one's own variance so that rounding is safe
# The centre and scale of each log's prior. Variances are in units of the values' own.
import os
_P = eval(os.environ.get("SM", "{}"))
_LENGTH_SCALE = _P.get("ls", 0.8)
_SPREAD, _OWN, _NOISE = _P.get("spread", (0.5, 1.5)), _P.get("own", (-5.0, 2.5)), _P.get("noise", (-1.5, 2.0))
_TAILS, _REACH = 6.0, 30.0  # the priors' degrees of freedom, and how far from the centre they end
_WIDTH = 2.5  # of a slice's first bracket, in scales of the prior


class Rows(NamedTuple):
    """The values that a process is fitted to, in units in which they vary by about 1.

    Attributes:
        alternatives: whose each value is.
        errors: the covariance of their errors, as parts (k, n, n) whose sizes are to be learned.
        dof, squares: what repeated results show of the last part's size: about squares / dof.
        extra: a variance that each value's alternative has of its own, beside the usual one.
    """

    alternatives: Array
    values: Array
    errors: Array
    dof: float
    squares: float
    extra: Array


class Draw(NamedTuple):
    """One draw of a process's settings. `noises` has the size of each part of the errors."""

    lengths: Array
    spread: float
    own: float
    noises: Array


@kernel
def _log_likelihood(
    logs: Array, places: Array, points: Array, rows: Rows, root: Array, solved: Array
) -> float:
    """Return the restricted log likelihood of `logs`: the lengths, spread, own variance and noises.

    `places` (d, n) and `points` (n, d) are the rows' positions. It overwrites `root` (n, n) with
    the covariance's Cholesky factor, and `solved` (2, n) with its inverse times 1 and the values.
    """
    d, n = places.shape
    sizes = np.empty(logs.size)
    for k in range(logs.size):
        sizes[k] = math.exp(-2.0 * logs[k] if k < d else logs[k])
    total = rows.dof * logs[-1] + rows.squares / sizes[-1]
    for i in range(n):
        row = root[i, : i + 1]
        write_correlations(places, sizes, points[i], row)
        own = sizes[d + 1] + JITTER * sizes[d] + rows.extra[i]
        for j in range(i + 1):
            row[j] = sizes[d] * row[j] + own * (rows.alternatives[i] == rows.alternatives[j])
        for k in range(len(rows.errors)):
            part, size = rows.errors[k, i], sizes[d + 2 + k]
            for j in range(i + 1):
                row[j] += size * part[j]
        for j in range(i):
            row[j] = (row[j] - dot(row[:j], root[j, :j])) * root[j, j]
        rest = row[i] - dot(row[:i], row[:i])
        if not rest > 0.01 * JITTER * row[i]:
            return -math.inf
        row[i] = 1.0 / math.sqrt(rest)  # the diagonal is kept inverted
        solved[0, i] = (1.0 - dot(row[:i], solved[0, :i])) * row[i]
        solved[1, i] = (rows.values[i] - dot(row[:i], solved[1, :i])) * row[i]
        total += math.log(rest) + solved[1, i] ** 2
    ones = dot(solved[0], solved[0])
    return -0.5 * (total + math.log(ones) - dot(solved[0], solved[1]) ** 2 / ones)


@kernel
def _log_prior(logs: Array, prior: Array) -> float:
    total = 0.0
    for k in range(logs.size):
        gap = logs[k] - prior[0, k]
        total += math.log1p((gap / prior[1, k]) ** 2 / _TAILS) if abs(gap) < _REACH else math.inf
    return -0.5 * (_TAILS + 1.0) * total


@kernel
def _slice_sample(
    rows: Rows, places: Array, points: Array, prior: Array, steps: Array, key: Key, out: Array
) -> None:
    """Fill each row of `out` after the first from the one before, by a move along each of `steps`.

    `prior` has the logs' centres and scales. A step is as long as its slice's first bracket.
    """
    n, used = rows.values.size, 0
    root, solved, trial = np.empty((n, n)), np.empty((2, n)), np.empty(out.shape[1])
    height = _log_prior(out[0], prior) + _log_likelihood(out[0], places, points, rows, root, solved)
    for sweep in range(1, len(out)):
        logs = out[sweep]
        for k in range(logs.size):
            logs[k] = out[sweep - 1, k]
        for step in steps:
            floor, high = height + math.log(uniform(fork(key, used))), uniform(fork(key, used + 1))
            low, used = high - 1.0, used + 2
            while high - low > 1e-6:
                move, used = low + (high - low) * uniform(fork(key, used)), used + 1
                for k in range(logs.size):
                    trial[k] = logs[k] + move * step[k]
                found = _log_prior(trial, prior)
                found += _log_likelihood(trial, places, points, rows, root, solved)
                if found > floor:
                    height = found
                    for k in range(logs.size):
                        logs[k] = trial[k]
                    break
                low, high = (move, high) if move < 0.0 else (low, move)


def draws(
    positions: Positions, rows: Rows, sweeps: int, start: Draw | None = None, stream: int = 0
) -> list[Draw]:
    """Return the draw after each of so many sweeps, from `start` or the priors' centres.

    The random numbers are fixed, and differ by `stream`.
    """
    d, parts = len(positions.columns), len(rows.errors)
    lengths = [(math.log(length * _P.get("len", 1)), _LENGTH_SCALE) for length in positions.usual_lengths]
    prior = np.ascontiguousarray(np.array([*lengths, _SPREAD, _OWN, *[_NOISE] * parts]).T)
    # A longer and taller function fits almost as well, so one step goes along that ridge.
    ridge = np.r_[np.full(d, _LENGTH_SCALE), 3.0 * _LENGTH_SCALE, np.zeros(1 + parts)]
    out = np.empty((sweeps + 1, prior.shape[1]))
    out[0] = np.log(np.hstack(start)) if start else prior[0]
    if rows.squares and not start:
        out[0, -1] = np.clip(math.log(rows.squares / rows.dof), -_REACH / 1.5, _REACH / 1.5)
    places = np.ascontiguousarray(positions.places[:, rows.alternatives])
    steps, key = _WIDTH * np.vstack([np.diag(prior[1]), ridge]), seed_key(stream)
    _slice_sample(rows, places, np.ascontiguousarray(places.T), prior, steps, key, out)
    return [Draw(x[:d], x[d], x[d + 1], x[d + 2 :]) for x in np.exp(out[1:])]
