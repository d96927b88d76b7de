"""A drift that all the alternatives share, over the order of the results.

    result = the alternative's mean + any block's effect + trend(time) + noise

The trend is a sum of Chebyshev polynomials, which are cosines that are closer at both ends of the
time. Their sizes have a normal prior that falls with their order, as those of a random walk do. It
is judged only by how each alternative's results change, never by how the alternatives differ: they
may have been listed from worst to best.

There are two clocks. By one, each result has its own time. By the other, those of a round were
measured together, and told in any order. The likelier is taken, and the other adds to the doubt.

Blocks may rise or fall with their order for reasons of their own. So the trend is estimated within
them. A rise from block to block only shows how large a trend there could be, and so how much doubt
is left about an alternative that met its blocks late.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import expit

from rs_gym.fitted.blocks.cells import NO_BLOCK
from rs_gym.fitted.pooling import moderate
from rs_gym.fitted.results import Results, last_fit
from rs_gym.numerics.jit import Array, kernel

_FITTED, _ALL = 20, 48  # polynomials; the quicker ones only add to the doubt
_KNOTS = np.sin(np.linspace(0.0, np.pi / 2, 513)) ** 2  # shares of the time
_SHARES = np.logspace(-7, 1, 17)[:, None]  # prior variances that are tried, over the results' own
_MOST_ALTERNATIVES, _MOST_RESULTS = 32, 4096  # that it is judged by
_FEWEST = 24  # results
_EVIDENT = 6.0  # twice the log of the odds against a trend, so it takes "strong" evidence
_OF_SELECTION = 0.5  # more for each alternative: lucky starters are measured on, and fall back
_NEGLIGIBLE = 0.05  # a chance of a trend
_LOOKS, _FITS = 3, 32  # each time that the results double: for a trend, and of one that is found
_ONE_WAY = 0.7  # the steps one way less those the other way, as a share of all
_ROUNDING = 1e-20  # of a sum of squares


class Trend(NamedTuple):
    """What a trend adds at the `_KNOTS` of the time up to `end`, where it averages 0."""

    heights: Array
    end: float
    is_by_rounds: bool

    def under(self, alternatives: Array) -> Array:
        """Return what it adds to each of a study's results. After its end, its slope stays."""
        times = _rounds(alternatives) if self.is_by_rounds else np.arange(len(alternatives))
        slope = (self.heights[-1] - np.interp(0.9, _KNOTS, self.heights)) / 0.1
        shares = times / self.end
        return np.interp(shares, _KNOTS, self.heights) + slope * (shares - 1.0).clip(0.0)


class Finding(NamedTuple):
    """What a look at so many results found.

    Attributes:
        trend: one that is likely, and so is taken out.
        doubt: the variance (M,) that is left in each mean, from that trend's error or from one
            that may be there.
    """

    size: int = 0
    trend: Trend | None = None
    doubt: Array | float = 0.0


def due(size: int) -> list[tuple[int, bool]]:
    """Return the last numbers of results at which a look was due, and a refit of a known trend."""
    return [(last_fit(size, _LOOKS), False), (last_fit(size, _FITS), True)]


@kernel
def _fill_rounds(alternatives: Array, last: Array, out: Array) -> None:
    start = 0
    for k in range(alternatives.size):
        if start <= last[alternatives[k]] < k - 1:
            start = k
        last[alternatives[k]], out[k] = k, start


def _rounds(alternatives: Array) -> Array:
    """Return the number of results before each one's round, which a second turn of any ends."""
    rounds = np.empty(len(alternatives), np.int64)
    _fill_rounds(alternatives, np.full(alternatives.max() + 1, -1), rounds)
    return rounds


def _shapes(shares: Array, n: int = _FITTED) -> Array:
    return chebvander(2.0 * shares - 1.0, n)[:, 1:] / np.arange(1, n + 1)


def _ridge(gram: Array, pulls: Array, sizes: Array) -> tuple[Array, Array]:
    """Return for each prior size the squares that a trend explains, and Occam's penalty.

    Twice the log of the Bayes factor against no trend is the first less the second.
    """
    strengths, axes = np.linalg.eigh(gram)
    strengths = np.maximum(strengths, 0.0)
    explained = ((pulls @ axes) ** 2 / (strengths + 1.0 / sizes)).sum(axis=1)
    return explained, np.log1p(sizes * strengths).sum(axis=1)


class _Regression:
    """A regression on the shapes, with an effect for each alternative and each block.

    Args:
        results: in the order of their blocks, with their precisions as their counts.
        shares: the share of the time at which each came.
        starts: where each run of results begins that is independent of the others.

    Attributes:
        noise: the variance that the trend leaves; 0 if that cannot be told.
        size: the likeliest prior variance of the shapes' coefficients.
        misfit: minus twice the log likelihood at that size, but for a constant.
        chance: the posterior probability that there is a trend.
    """

    noise = size = misfit = chance = 0.0

    def __init__(self, results: Results, shares: Array, starts: Array) -> None:
        owners, weights = results.alternatives, results.weights
        _, firsts, block = np.unique(np.asarray(results.blocks), True, True)
        dummies = owners[:, None] == np.unique(owners)
        both = np.c_[results.values, _shapes(shares), dummies / np.sqrt(weights @ dummies)]
        means = np.add.reduceat(both * weights[:, None], firsts)
        both -= (means / np.bincount(block, weights)[:, None])[block]
        columns, effects = np.hsplit(both * np.sqrt(weights)[:, None], [1 + _FITTED])
        fitted, _, rank, _ = np.linalg.lstsq(effects.T @ effects, effects.T @ columns, rcond=1e-10)
        left, dof = columns - effects @ fitted, len(owners) - len(firsts) - int(rank)
        x, y = left[:, 1:], left[:, 0]
        total = weights @ results.values**2
        if dof < _FEWEST / 2 or y @ y <= _ROUNDING * total:
            return
        self.gram, self.pulls, var = x.T @ x, x.T @ y, y @ y / dof
        # Within blocks a huge trend could explain one odd result, though the results never grow.
        sizes = _SHARES * total / len(y) / var
        explained, penalty = _ridge(self.gram, self.pulls / var**0.5, sizes)
        unexplained = np.maximum(1.0 - explained / dof, _ROUNDING**0.5)
        best = (misfits := dof * np.log(unexplained) + penalty).argmin()
        self.noise, self.size = var * unexplained[best], var * sizes[best, 0]
        self.misfit = misfits[best]
        # The pulls' variance is that of each block's own (Liang and Zeger, 1986), so that one wild
        # result or block is no evidence.
        terms = np.add.reduceat(x * y[:, None], starts) / var**0.5
        robust = _ridge(terms.T @ terms * (dof + rank) / dof, self.pulls / var**0.5, sizes)
        # That test can miss a trend that few results show, however plainly. So the usual one counts
        # too, at half its weight. It has a result for each block, and fewer if only a few vary.
        squares = np.add.reduceat(y * y / var, starts)
        counted = min(len(starts) - 1, dof, 3.0 * dof**2 / (squares @ squares))
        usual = -counted * np.log(unexplained) - penalty
        evidence = max(np.subtract(*robust).max(), 0.5 * usual.max())
        self.chance = expit(0.5 * (evidence - _EVIDENT - _OF_SELECTION * dummies.shape[1]))

    def posterior(self, size: float) -> tuple[Array, Array]:
        """Return the coefficients' mean and a root of their covariance, at this prior size."""
        strengths, axes = np.linalg.eigh(self.gram / self.noise)
        root = axes / np.sqrt(strengths.clip(0.0) + 1.0 / size)
        return root @ (root.T @ self.pulls) / self.noise, root


def _own_steps(results: Results) -> tuple[Array, Array]:
    """Return the step to each result from its alternative's last, after that alternative."""
    owners, values, *_ = results.those(np.argsort(results.alternatives, kind="stable"))
    is_own = np.diff(owners) == 0
    return owners[1:][is_own], np.diff(values)[is_own]


def looks_sorted(results: Results) -> bool:
    """Return whether nearly all the steps go one way, or all of each alternative's own do."""
    return any(
        abs(np.sign(steps).sum()) >= share * np.count_nonzero(steps)
        for steps, share in ((np.diff(results.values), _ONE_WAY), (_own_steps(results)[1], 1.0))
    )


def _doubt(results: Results, errors: Iterable[Array], m: int) -> Array:
    """Return the variance (M,) that each mean gets, from independent errors of all the results.

    What a block's results share of one is put down to the block.
    """
    owners, block = results.alternatives, np.asarray(results.blocks) - NO_BLOCK
    counts, members, found = np.bincount(owners, minlength=m), np.bincount(block), np.zeros(m)
    for error in errors:
        left = error - np.bincount(block, error)[block] / members[block]
        found += (np.bincount(owners, left, m) / counts.clip(1)) ** 2
    return found


def look(results: Results, active: Array, is_known: bool = False) -> Finding:
    """Look for a trend in the results of the mask `active`. If one `is_known`, fit it anew."""
    n, m, blocks = len(results.values), len(active), np.asarray(results.blocks)
    counts = np.bincount(results.alternatives, minlength=m) * active
    kept = (np.argsort(np.argsort(-counts, kind="stable")) < _MOST_ALTERNATIVES) & active
    kept = kept[results.alternatives]
    units = np.where(blocks == NO_BLOCK, kept.cumsum(), blocks)
    rows = np.flatnonzero(kept & (units % (kept.sum() // _MOST_RESULTS + 1) == 0))
    if len(rows) < _FEWEST or not (rounds := _rounds(results.alternatives))[-1]:
        return Finding(n)
    some = results.those(rows := rows[np.argsort(blocks[rows], kind="stable")])
    counts, means, _ = some.summed_up(m)
    owners, steps = _own_steps(some)
    squares = np.bincount(owners, 0.5 * steps**2, m)  # which a trend hardly adds to
    if not moderate(np.maximum(counts - 1.0, 0.0), squares, noise := np.empty(m)):
        return Finding(n)
    noise = noise[some.alternatives]
    values = some.values - means[some.alternatives]
    some = some._replace(values=values, counts=np.median(noise) / noise)
    clocks = (np.arange(n) / n, rounds / n)
    starts = np.flatnonzero(np.diff(units[rows], prepend=-1))
    fits = [_Regression(some, clocks[0][rows], starts)]
    latest = np.zeros(blocks.max() + 2, np.int64)
    latest[blocks] = rounds
    likelier = fits[0]
    if ((blocks != NO_BLOCK) & (latest[blocks] > rounds)).any():  # some met a block late
        across = _Regression(some._replace(blocks=0 * rows), clocks[0][rows], starts)
        likelier = max(likelier, across, key=lambda own: own.chance)
    if not fits[0].noise or max(likelier.chance, is_known) < _NEGLIGIBLE:
        return Finding(n)

    fits.append(_Regression(some, clocks[1][rows], starts))
    by_rounds = bool(fits[1].misfit < fits[0].misfit)
    found = [fit.posterior(max(fit.size, likelier.size)) for fit in fits]
    (sizes, root), shares = found[by_rounds], clocks[by_rounds]
    fitted, quicker = np.hsplit(_shapes(_KNOTS, _ALL), [_FITTED])
    under = [np.interp(x, _KNOTS, fitted @ own[0]) for x, own in zip(clocks, found, strict=True)]
    # The quicker shapes are taken to be as large as the last few that were fitted.
    curves = np.c_[fitted @ root, quicker * np.mean(sizes[_FITTED // 2 :] ** 2) ** 0.5]
    doubt = _doubt(results, (np.interp(shares, _KNOTS, curve) for curve in curves.T), m)
    of_other = expit(-0.5 * abs(fits[0].misfit - fits[1].misfit))
    doubt += of_other * _doubt(results, [under[0] - under[1]], m)
    if likelier.chance < 0.5 and not is_known:
        return Finding(n, None, likelier.chance * (doubt + _doubt(results, [under[by_rounds]], m)))
    heights = fitted @ sizes - under[by_rounds].mean()
    return Finding(n, Trend(heights, n, by_rounds), doubt)
