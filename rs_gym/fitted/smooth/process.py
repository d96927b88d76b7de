"""A Gaussian process with given settings: the covariance of its values, and what they imply.

    values ~ N(level, spread × correlations + a step at any cliff + own effects + errors)

The level has a flat prior. The equations are 2.25, 2.26 and 2.42 of Rasmussen and Williams (2006).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from rs_gym.fitted.smooth.positions import Positions
from rs_gym.numerics.jit import Array

JITTER = 1e-10  # of the spread, which is added to each one's own variance so that rounding is safe
STEP = 3.0  # the prior variance of a cliff's height


class Rows(NamedTuple):
    """The values that a process is fitted to, in units in which they vary by about 1.

    Attributes:
        alternatives: whose each value is.
        errors: the covariance of their errors, as parts (k, n, n) whose sizes are to be learned.
        dof, squares: what repeated results show of the last part's size: about squares / dof.
        extra: a variance that each value's alternative has of its own, beside the usual one.
        known: a variance of each one's error, beside those parts.
    """

    alternatives: Array
    values: Array
    errors: Array
    dof: float
    squares: float
    extra: Array
    known: Array


class Draw(NamedTuple):
    """One draw of a process's settings.

    Attributes:
        rough: the odds of the exponential kernel, beside Matérn's 5/2.
        noises: the size of each part of the errors.
        beyond: 1 for each alternative that is beyond a cliff, and 0 for the others.
    """

    lengths: Array
    spread: float
    own: float
    rough: float
    noises: Array
    beyond: Array


class Moments(NamedTuple):
    """Each mean's expectation and variance, and its covariance with some of them: (some, M)."""

    mean: Array
    var: Array
    cov: Array


def _shared(positions: Positions, draw: Draw, rows: Array, columns: Array | None) -> Array:
    """Return the prior covariances of `rows` with `columns`, or with all, less own effects."""
    cov = positions.correlations(rows, columns, draw.lengths, draw.rough)
    cov *= draw.spread
    cov[draw.beyond[rows] > 0] += STEP * (draw.beyond if columns is None else draw.beyond[columns])
    return cov


def _inverse_root(positions: Positions, rows: Rows, draw: Draw) -> Array:
    """Return the lower triangular R for which R'R is the inverse of the values' covariance."""
    among, own = rows.alternatives, draw.own + JITTER * (draw.spread + STEP) + rows.extra
    cov = _shared(positions, draw, among, among) + own * (among[:, None] == among)
    cov += np.diag(rows.known)
    for size, part in zip(draw.noises, rows.errors, strict=True):
        cov += size * part
    root, failed = dpotrf(cov, lower=True)
    if failed:  # errors that are nearly singular, and far larger than the spread
        root = np.linalg.cholesky(cov + 1e-9 * np.diag(cov.diagonal()))
    return dtrtri(root, lower=True)[0]


def contrasts(positions: Positions, rows: Rows, draw: Draw) -> Array:
    """Return the matrix that makes standard normals of the values, whatever their level."""
    root = _inverse_root(positions, rows, draw)
    ones = root.sum(axis=1)
    return root - np.outer(ones, ones @ root / (ones @ ones))


def surprises(positions: Positions, rows: Rows, draw: Draw) -> tuple[Array, Array]:
    """Return how far each value is from what the others predict, and the variance of that."""
    root = contrasts(positions, rows, draw)
    precisions = np.square(root).sum(axis=0) + 1e-100
    return root.T @ (root @ rows.values) / precisions, 1.0 / precisions


def moments(positions: Positions, rows: Rows, draw: Draw, some: Array) -> Moments:
    """Return the posterior moments of the means. `some` are alternatives."""
    own = np.full(positions.m, draw.own + JITTER * (draw.spread + STEP))
    own[rows.alternatives] += rows.extra

    def prior(among: Array) -> Array:
        cov = _shared(positions, draw, among, None)
        cov[np.arange(len(among)), among] += own[among]
        return cov

    root = _inverse_root(positions, rows, draw)
    ones, values, told = root.sum(axis=1), root @ rows.values, root @ prior(rows.alternatives)
    level, doubt = ones @ values / (ones @ ones), (1.0 - ones @ told) / np.linalg.norm(ones)
    var = draw.spread + STEP * draw.beyond + own - np.einsum("nm,nm->m", told, told) + doubt**2
    cov = prior(some) - told[:, some].T @ told + np.outer(doubt[some], doubt)
    return Moments(level + (values - level * ones) @ told, var, cov)
