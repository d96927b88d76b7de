"""From results to one estimate of each measured alternative's mean, with the errors of those.

In a block, results share an effect, and alike alternatives also share what they make of the block:

    result = the mean + the block's effect + a smooth function of the block's own + noise

This is the model of common random numbers of Pearce, Poloczek and Branke (2022). Without that third
term, one seed's smooth curve would be taken for the truth.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rs_gym.beliefs.blocks.additive import yes_no_floor
from rs_gym.beliefs.pooling import moderate
from rs_gym.beliefs.smooth import chain
from rs_gym.beliefs.smooth.positions import Positions
from rs_gym.beliefs.smooth.process import Rows
from rs_gym.numerics.jit import Array
from scipy.special import digamma, polygamma

_MOST_CELLS, _LEAST_PER_BLOCK = 160, 12  # that the sizes of the blocks' terms are learned from
_TIED = 1e-24  # a variance this small beside the square of the mean is rounding
_TREND, _SCATTER = chain._P.get('trend',(2.0, 0.3))  # variances of the log noise: along the positions, and of each alone


class Results(NamedTuple):
    """Results in the order told. `blocks` numbers each one's block, or is None."""

    alternatives: Array
    values: Array
    blocks: Array | None = None

    def those(self, kept: Array | slice) -> "Results":
        """Return the results at the places `kept`."""
        blocks = None if self.blocks is None else self.blocks[kept]
        return Results(self.alternatives[kept], self.values[kept], blocks)

    @property
    def shares_blocks(self) -> bool:
        """Whether any two are in one block."""
        return self.blocks is not None and bool(np.bincount(self.blocks).max() > 1)

    def as_cells(self) -> "Results":
        """Return the mean of each alternative's repeats in a block, in the order of the blocks."""
        assert self.blocks is not None
        m = self.alternatives.max() + 1
        keys, cell, counts = np.unique(self.blocks * m + self.alternatives, False, True, True)
        return Results(keys % m, np.bincount(cell, self.values) / counts, keys // m)


class Estimates(NamedTuple):
    """Those of some alternatives' means, for a noise variance of 1 times each one's `profile`.

    Attributes:
        errors: their covariance.
        dof, squares: for each, how much its results show of its noise variance: squares / dof.
    """

    values: Array
    errors: Array
    dof: Array
    squares: Array


class Sharing(NamedTuple):
    """The variances of a block's effect and of its smooth function, beside a noise of 1."""

    effect: float
    function: float


def summed_up(results: Results, m: int) -> tuple[Array, Array, Array]:
    """Return each alternative's count, mean, and sum of squares about that."""
    counts = np.bincount(results.alternatives, minlength=m)
    means = np.bincount(results.alternatives, results.values, m) / np.maximum(counts, 1)
    left = results.values - means[results.alternatives]
    squares = np.bincount(results.alternatives, left * left, m)
    return counts, means, np.where(squares > _TIED * counts * means**2, squares, 0.0)


def yes_no_squares(counts: Array) -> Array:
    """Return the least sum of squares that is believed of so many results that are 0 or 1."""
    return np.asarray(np.maximum(counts - 1, 0) * yes_no_floor(counts))


def learn_sharing(positions: Positions, cells: Results, sweeps: int) -> Sharing:
    """Return how much the cells of a block share, from the fullest and latest blocks."""
    assert cells.blocks is not None
    _, block, sizes = np.unique(cells.blocks, False, True, True)
    counts = np.bincount(cells.alternatives, minlength=positions.m)
    first = -(counts + positions.lots)[cells.alternatives]
    order = np.lexsort((first, -block, -sizes[block]))
    rank = np.arange(len(order)) - np.unique(block[order], True)[1][block[order]]
    most = max(_LEAST_PER_BLOCK, _MOST_CELLS // max(np.count_nonzero(sizes > 1), 1))
    among, values, _ = cells.those(kept := order[rank < most][:_MOST_CELLS])
    same = 1.0 * (block[kept, None] == block[kept])
    within, whole = np.var(values - same @ values / same.sum(axis=1)), np.var(values)
    unit = max(within, 1e-10 * whole) if within else whole or 1.0
    effect = max(whole / unit - 1.0, 1.0)
    alike = positions.correlations(among, among, positions.usual_lengths)
    parts = np.array([effect * same, same * alike, np.eye(len(kept))])
    rows = Rows(among, (values - values.mean()) / unit**0.5, parts, 0.0, 0.0, 0.0 * values)
    logs = np.log([draw.noises for draw in chain.Chain(positions, rows).draws(rows, sweeps)[sweeps // 2 :]])
    sizes = np.minimum(np.exp(logs.mean(axis=0) - logs[:, 2].mean()) * [effect, 1, 1], [1e10, 1e6, 1])
    return Sharing(sizes[0], sizes[1])


def in_blocks(
    positions: Positions, cells: Results, among: Array, profile: Array, sharing: Sharing, most: float
) -> Estimates:
    """Return the generalised least squares estimates of `among`, whose cells these must all be.

    With `most` blocks in all, they are of the means over those. Sampling without replacement takes
    one block's covariance over `most` off that of the errors, so a full table has none.
    """
    assert cells.blocks is not None
    n, own = len(among), np.searchsorted(among, cells.alternatives)
    alike = positions.correlations(among, among, positions.usual_lengths)
    cov = sharing.effect + sharing.function * alike + np.diag(profile)
    plain = np.bincount(own, cells.values) / np.bincount(own)
    cuts, by_members = np.flatnonzero(np.diff(cells.blocks)) + 1, defaultdict(list)
    for members, values in zip(np.split(own, cuts), np.split(cells.values - plain[own], cuts), strict=True):
        by_members[members.tobytes()].append(values)
    groups, precision, pulls = [], np.zeros((n, n)), np.zeros(n)
    for key, blocks in by_members.items():
        members, table = np.frombuffer(key, own.dtype), np.array(blocks)
        inverse = np.linalg.inv(cov[pairs := (members[:, None], members)])
        precision[pairs] += len(table) * inverse
        pulls[members] += inverse @ table.sum(axis=0)
        groups.append((members, pairs, table, inverse))
    errors = np.linalg.inv(precision)
    shifts, dof, squares = errors @ pulls, np.zeros(n), np.zeros(n)
    for members, pairs, table, inverse in groups:
        # Each cell's own noise, as far as it can be told from what its block shares.
        left, noise = (table - shifts[members]) @ inverse, profile[members]
        squares[members] += np.square(left * noise).sum(axis=0)
        told = inverse.diagonal() - ((inverse @ errors[pairs]) * inverse).sum(axis=1)
        dof[members] += len(table) * noise * told
    errors = 0.5 * (errors + errors.T)
    if most < math.inf:
        sizes, axes = np.linalg.eigh(errors - cov / most)
        errors = axes * np.maximum(sizes, 0.0) @ axes.T
    return Estimates(plain + shifts, errors, np.where(dof > 1e-6, dof, 0.0), squares * (dof > 1e-6))


def noise_trend(positions: Positions, among: Array, dof: Array, squares: Array, at: Array) -> Array:
    """Return the noise variances of the alternatives `at`, up to a factor, from those of `among`.

    The log variances are smoothed along the positions, as limma's are along a trend (Law and
    others, 2014). Results that tie say nothing here.
    """
    if np.count_nonzero(told := (dof > 0.05) & (squares > 0)) < 2:
        return np.ones(len(at))
    among, half = among[told], 0.5 * np.maximum(dof[told], 1.0)
    logs = np.log(squares[told] / dof[told]) - digamma(half) + np.log(half)
    errors = polygamma(1, half) / np.minimum(dof[told], 1.0) + _SCATTER
    size = max(_TREND, np.average((logs - np.median(logs)) ** 2 - errors, weights=1 / errors))
    cov = size * positions.correlations(among, among, positions.usual_lengths*chain._P.get('nl',1)) + np.diag(errors)
    ones, pulls = np.linalg.solve(cov, np.c_[0 * logs + 1, logs]).T
    pulls -= ones * pulls.sum() / ones.sum()
    trend = size * pulls @ positions.correlations(among, at, positions.usual_lengths*chain._P.get('nl',1))
    return np.asarray(np.exp(np.clip(trend, -20, 20)))


def above_trend(dof: Array, squares: Array, trend: Array) -> Array:
    """Return how many times the `trend` each one's noise variance is, where it is plainly more."""
    usual = moderate(np.where(squares > 0, dof, 0.0), squares / trend, found := np.empty(len(dof)))
    return np.where(found > chain._P.get('thr',4) * usual, found / usual, 1.0) if usual else np.ones(len(dof))
