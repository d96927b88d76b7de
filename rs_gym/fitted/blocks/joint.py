"""The joint posterior of the means under the additive model, for the figures that are reported.

Decisions treat the means as independent, which is quick. A claim cannot: two alternatives that
share few blocks are less surely apart than each one's own deviation says.
"""

from typing import Any

import numpy as np
import scipy  # which imports scipy.sparse on first use

from rs_gym.beliefs.location_scale import welch
from rs_gym.fitted.blocks import additive
from rs_gym.fitted.blocks.additive import SHARE
from rs_gym.fitted.blocks.cells import Fit
from rs_gym.numerics.jit import Array, on_arrays

_DENSE = 4_000_000  # entries of a matrix
_BORROWED = 2.0  # degrees of freedom that a pair's variance takes from the model's
_LEAST_DOF = 1.5  # with 1, the expected opportunity cost would be infinite


def by_block(fit: Fit, values: Array, among: Array) -> Any:
    """Return a matrix (among, blocks) of a value for each cell. It is sparse if it is large."""
    shape = fit.own.shape[1], fit.shared.shape[1]
    matrix = scipy.sparse.csr_array((values, (fit.alternatives, fit.blocks)), shape)[among]
    is_small = len(among) * shape[1] <= max(_DENSE, 10 * matrix.nnz)
    return matrix.toarray() if is_small else matrix


def through_blocks(fit: Fit, left: Any, right: Any) -> Array:
    """Return left × diag(each effect's doubt) × right', for two matrices from `by_block`."""
    product = (left * fit.shared[additive.DOUBT]) @ right.T
    return product.toarray() if scipy.sparse.issparse(product) else product


def inverse(precision: Array) -> Array:
    """Return the inverse of a precision matrix whose rows may be on very different scales."""
    scale = np.outer(root := np.sqrt(precision.diagonal()), root)
    cov = np.linalg.inv(precision / scale + 1e-15 * np.eye(len(root))) / scale
    return 0.5 * (cov + cov.T)


def of_levels(fit: Fit, among: Array) -> Array:
    """Return the covariance of the levels of `among`, if those of the others were known."""
    w, own = by_block(fit, fit.weights, among), fit.own[:, among]
    prior, information = own[additive.PRIOR], np.asarray(w.sum(axis=1))
    precision = np.diag(information + prior) - through_blocks(fit, w, w)
    if prior.any():  # its centre is not known
        precision -= np.outer(prior, prior / fit.own[additive.PRIOR].sum())
    return inverse(precision)


def over_blocks(fit: Fit, among: Array, cov: Array, blocks: float) -> Array:
    """Return the covariance of the means over so many `blocks`, from that of their levels.

    A mean is made of its seen cells, and for each unseen one the level, the block's effect and
    noise. What the blocks that none has seen would add to every mean alike is left out.
    """
    if blocks == np.inf:
        return cov
    w, own = by_block(fit, fit.weights, among), fit.own[:, among]
    seen = by_block(fit, np.ones(fit.cells.shape[1]), among)
    doubt = fit.shared[additive.DOUBT] * (fit.shared[additive.WEIGHT] > 0)
    unseen, of_seen = blocks - own[additive.CELLS], seen @ doubt
    slopes = np.diag(unseen) - w @ doubt + through_blocks(fit, seen, w)
    effects = doubt.sum() - of_seen - of_seen[:, None] + through_blocks(fit, seen, seen)
    total = slopes @ cov @ slopes.T + effects + np.diag(unseen * own[additive.NOISE])
    return total * np.outer(unseen > 0, unseen > 0) / blocks**2


def _widening(fit: Fit, first: int) -> Array:
    """Return a factor of at least 1 on the variance of each one's difference from `first`.

    The model's variance for a pair is the sum of their own, and their results may show more.
    """
    others, partners, leads = fit.results.leads_of(first)
    m, j = fit.own.shape[1], fit.alternatives[others]
    noise, share = fit.own[additive.NOISE], fit.cells[SHARE]
    w = 1.0 / (noise[j] * share[others] + noise[first] * share[partners])
    mean = np.bincount(j, w * leads, m) / np.maximum(np.bincount(j, w, m), 1e-300)
    squares, dof = np.bincount(j, w * (leads - mean[j]) ** 2, m), np.bincount(j, minlength=m) - 1
    ratio = np.maximum((_BORROWED + squares) / (_BORROWED + np.maximum(dof, 0)), 1.0)
    of_prior = np.minimum(fit.own[additive.VARIANCE] * fit.own[additive.PRIOR], 1.0)
    return 1.0 / ((1.0 - of_prior) / ratio + of_prior)  # the prior's part stays


def differences(
    fit: Fit, first: int, var: Array, among: Array, cov: Array, more: Array
) -> tuple[Array, Array, Array]:
    """Return the posterior of the means less `first`'s: each t's scale and dof, and correlations.

    The correlations are those of `among`. Taking the others as independent errs on the safe side.
    `cov` is the covariance of the means of `among`. The others have the variances in `var` (M,).
    Both include the variances `more` (M,), which the fit lacks.
    No difference has more degrees of freedom than the blocks have.
    """
    is_first, dof = among == first, fit.own[additive.DOF]
    own = cov @ is_first
    cov = cov - own - own[:, None] + (own @ is_first if is_first.any() else var[first])
    scale = np.sqrt(var + var[first])
    scale[among] = np.sqrt(np.maximum(cov.diagonal(), 0.0))
    scale[first] = 0.0
    root = np.where(scale[among] > 0, scale[among], np.inf)
    # Welch's rule is for two estimates of noise, and one that has a single result only borrows.
    borrowed = np.where(fit.own[additive.CELLS] == 1, dof, np.inf)
    dof = on_arrays(welch)(var + 1e-300, var[first] + 1e-300, dof, dof[first])
    dof = np.minimum(dof, np.minimum(borrowed, borrowed[first]))
    dof = np.maximum(np.minimum(dof, fit.n_blocks - 1.0), _LEAST_DOF)
    if fit.between:
        fitted = np.maximum(scale**2 - more - more[first], 0.0)
        scale = np.sqrt(scale**2 + fitted * (_widening(fit, first) - 1.0))
    return scale, dof, cov / root / root[:, None]
