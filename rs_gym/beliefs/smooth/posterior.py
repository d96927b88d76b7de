"""The means' posterior, averaged over draws of the process's settings, and kept as a few factors.

The equations are 2.25, 2.26 and, for the level, 2.42 of Rasmussen and Williams (2006).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from rs_gym.beliefs.smooth.chain import JITTER, Draw, Rows
from rs_gym.beliefs.smooth.positions import Positions
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.simd import dot

_ROUNDING = 1e-9  # a share of a variance this small is rounding, not uncertainty


class Moments(NamedTuple):
    """Each mean's expectation and variance, and its covariance with some of them: (some, M)."""

    mean: Array
    var: Array
    cov: Array


def _inverse_root(positions: Positions, rows: Rows, draw: Draw) -> Array:
    """Return the lower triangular R for which R'R is the inverse of the values' covariance."""
    among, own = rows.alternatives, draw.own + JITTER * draw.spread + rows.extra
    cov = draw.spread * positions.correlations(among, among, draw.lengths)
    cov += own * (among[:, None] == among) + np.tensordot(draw.noises, rows.errors, 1)
    root = cholesky(cov, lower=True, check_finite=False)
    return np.asarray(solve_triangular(root, np.eye(len(cov)), lower=True, check_finite=False))


def surprises(positions: Positions, rows: Rows, draw: Draw) -> tuple[Array, Array]:
    """Return how far each value is from what the others predict, and the variance of that."""
    root = _inverse_root(positions, rows, draw)
    ones = root.sum(axis=1)
    root -= np.outer(ones, ones @ root) / (ones @ ones)
    precisions = np.square(root).sum(axis=0) + 1e-100
    return root.T @ (root @ rows.values) / precisions, 1.0 / precisions


def _moments(positions: Positions, rows: Rows, draw: Draw, some: Array) -> Moments:
    own = np.full(positions.m, draw.own + JITTER * draw.spread)
    own[rows.alternatives] += rows.extra

    def prior(among: Array) -> Array:
        cov = positions.correlations(among, None, draw.lengths)
        cov *= draw.spread
        cov[np.arange(len(among)), among] += own[among]
        return cov

    root = _inverse_root(positions, rows, draw)
    ones, values, told = root.sum(axis=1), root @ rows.values, root @ prior(rows.alternatives)
    level, doubt = ones @ values / (ones @ ones), (1.0 - ones @ told) / np.linalg.norm(ones)
    var = draw.spread + own - np.einsum("nm,nm->m", told, told) + doubt**2
    cov = prior(some) - told[:, some].T @ told + np.outer(doubt[some], doubt)
    return Moments(level + (values - level * ones) @ told, var, cov)


def moments(positions: Positions, rows: Rows, draws: Sequence[Draw], some: Array) -> Moments:
    """Return the moments of the mixture of the draws' posteriors. `some` are alternatives."""
    means, var, cov = np.empty((len(draws), positions.m)), 0.0, 0.0
    for k, draw in enumerate(draws):
        means[k], own_var, own_cov = _moments(positions, rows, draw, some)
        var, cov = var + own_var, cov + own_cov
    mean = means.mean(axis=0)
    means -= mean
    var, cov = var + np.square(means).sum(axis=0), cov + means[:, some].T @ means
    return Moments(mean, np.maximum(var, 0.0) / len(draws), cov / len(draws))


@kernel
def _factorise(cov: Array, some: Array, weights: Array, rest: Array, loadings: Array) -> None:
    """Fill the zeroed `loadings` (M, r) by pivoted Cholesky, and take what they explain off `rest`.

    `cov` (some, M) has the rows that may be pivots. Each pivot is the one of `some` with the most
    variance left, times its entry in `weights`.
    """
    least = np.empty(some.size)
    for k in range(some.size):
        least[k] = _ROUNDING * rest[some[k]]
    for n in range(loadings.shape[1]):
        pivot, most = -1, 0.0
        for k in range(some.size):
            if rest[some[k]] > least[k] and weights[k] * rest[some[k]] > most:
                pivot, most = k, weights[k] * rest[some[k]]
        if pivot < 0:
            break
        own, scale = loadings[some[pivot], :n], rest[some[pivot]] ** -0.5
        for i in range(rest.size):
            limit = rest[i] ** 0.5
            entry = (cov[pivot, i] - dot(loadings[i, :n], own)) * scale
            loadings[i, n] = min(max(entry, -limit), limit)
            rest[i] = max(rest[i] - loadings[i, n] ** 2, 0.0)
        rest[some[pivot]] = 0.0


def factors(found: Moments, some: Array, weights: Array, rank: int) -> tuple[Array, Array]:
    """Return `own` (M,) and `loadings` (M, rank), with covariance ≈ diag(own) + loadings loadings'.

    Variances are exact, and so are the covariances of the `rank` of `some` that matter most.
    """
    own, loadings = found.var.copy(), np.zeros((len(found.var), rank))
    _factorise(np.ascontiguousarray(found.cov), some, weights, own, loadings)
    return own, loadings
