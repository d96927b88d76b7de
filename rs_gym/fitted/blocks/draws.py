"""The prospects of a choice on results in blocks or groups, counted over draws of differences."""

import functools

import numpy as np
from scipy.special import gammaincinv

from rs_gym.fitted import spreads
from rs_gym.fitted.blocks import additive, joint
from rs_gym.fitted.blocks.cells import Fit
from rs_gym.fitted.pooling import pool_yes_no
from rs_gym.information.choice import Choice
from rs_gym.information.correct_selection.monte_carlo import Prospects, of_draws
from rs_gym.numerics.jit import Array

_QUANTILES = 512
_AT_ONCE = 2**21  # means drawn
_RATES = 8191  # draws of each
_ROUNDING = 1e-13  # of the largest of two means


@functools.lru_cache(maxsize=2)
def _normals(m: int) -> Array:
    """Return fixed standard normals (draws, m), whose second half is the negative of the first."""
    half = np.random.default_rng(0).standard_normal((max(2**16 // m, 2048), m))
    return np.vstack([half, -half])


@functools.cache
def _stretches(dof: float) -> Array:
    """Return evenly spaced quantiles of what a normal is multiplied by, to make Student's t."""
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    return np.sqrt(0.5 * dof / gammaincinv(0.5 * dof, levels))


class Draws:
    """Draws of each mean, less the last one that is picked.

    Those differences have their own degrees of freedom, and share a quantile of their variances:
    when the results have understated one, they have often understated all. But one result shows
    nothing of an alternative's noise, so such an alternative has a quantile of its own.

    Args:
        mean, var: each mean's posterior.
        contenders: the numbers of some alternatives, and their means' covariance.
        kept: a mask of those that have not been ruled out.
        more: a variance of each mean's own, that `var` has and the fit and the covariance lack.
        unseen: the share of each one's blocks that it has no result in.
    """

    def __init__(
        self,
        fit: Fit,
        choice: Choice,
        mean: Array,
        var: Array,
        contenders: tuple[Array, Array],
        kept: Array,
        more: Array,
        unseen: Array,
    ) -> None:
        self.fit, self.choice, self.var, self.kept = fit, choice, var, kept
        self.more, self.unseen, (among, cov) = more[kept], unseen[kept], contenders
        self.first = first = int(np.where(choice.picked(mean[None])[0], mean, np.inf).argmin())
        self.among, cov = among, cov + np.diag(more[among])
        scale, self.dof, correlation = joint.differences(fit, first, var, among, cov, more)
        self.scale, self.gaps = np.where(kept, scale, 0.0), mean - mean[first]
        self.gaps[np.abs(self.gaps) < _ROUNDING * abs(mean[first])] = 0.0
        self.apart = var + var[first] + 1e-300  # if the means were independent
        variances, axes = np.linalg.eigh(correlation)
        self.root = axes * np.sqrt(np.maximum(variances, 0.0)) @ axes.T

    def as_fitted(self) -> Prospects:
        """Return the prospects under the fit's own prior."""
        return self._count(self.gaps[None], self.scale[None], 0.0)

    def over_spreads(self) -> Prospects:
        """Return the prospects, averaged over the spreads that the levels may have."""
        levels, errors = self._estimates()
        usual = np.median(self.fit.own[additive.NOISE, self.kept])
        gaps, apart = self._with(*spreads.at_likely_spreads(levels, errors + self.more, usual))
        return self._count(gaps, self.scale * np.sqrt(apart / self.apart), spreads.LEAST_DOF)

    def of_rates(self) -> Prospects:
        """Return the prospects of yes/no results, with a Beta posterior for each rate.

        Blocks explain a share of the results' variance, so each result counts as more than one.
        This is the effective sample size of Korn and Graubard (1998).
        """
        rates, errors = self._estimates()
        counts = (self.fit.own[additive.NOISE, self.kept] + self.fit.between) / errors
        successes, n = counts * np.clip(rates, 0.0, 1.0), len(counts)
        a, b = np.empty((2, n))
        pool_yes_no(counts, successes, a, b)
        shape = min(_RATES, _AT_ONCE // n), n
        drawn = np.random.default_rng(2).beta(a + successes, b + counts - successes, shape)
        # The doubt that is left is that of the blocks' effects, and of the cells that are unseen.
        gaps, apart = self._with(drawn, np.zeros(n))
        rest = np.sqrt(np.maximum(self.scale**2 - self.apart + apart[:1], 0.0)) * (self.scale > 0)
        return self._count(gaps, rest, spreads.LEAST_DOF)

    def _estimates(self) -> tuple[Array, Array]:
        """Return the kept levels before they are pooled, and their errors' variances."""
        fit, m = self.fit, len(self.kept)
        is_alone = np.bincount(fit.blocks)[fit.blocks] == 1
        weights = 1.0 / (1.0 / fit.weights + is_alone * fit.between)
        values = fit.cells[additive.VALUE] - ~is_alone * fit.effects
        information = np.bincount(fit.alternatives, weights, m)[self.kept]
        totals = np.bincount(fit.alternatives, weights * values, m)[self.kept]
        return totals / information, 1.0 / information

    def _with(self, levels: Array, variances: Array) -> tuple[Array, Array]:
        """Return the gaps (n, M) and `apart`, if the kept levels had these posteriors instead."""
        own, (gaps, var) = self.fit.own[:, self.kept], np.zeros((2, len(levels), len(self.kept)))
        gaps[:, self.kept] = self.unseen * (levels - own[additive.LEVEL])
        var[:, self.kept] = self.unseen**2 * (variances - own[additive.VARIANCE] - self.more)
        var = np.maximum(self.var + var, 0.0)
        return self.gaps + gaps, var + var[:, [self.first]]

    def _count(self, gaps: Array, scales: Array, least_dof: float) -> Prospects:
        """Return the prospects, over draws that take the rows of `gaps` and `scales` in turn."""
        dof, among, m = np.maximum(self.dof, least_dof), self.among, len(self.kept)
        rounded = np.where(dof < 10, np.floor(4 * dof + 1e-6) / 4, np.floor(dof))
        dofs, kind = np.unique(np.minimum(rounded, 200), return_inverse=True)
        stretches = np.array([_stretches(dof) for dof in dofs]).T
        z, rng = _normals(len(among)), np.random.default_rng(1)
        single = np.flatnonzero(self.fit.own[additive.CELLS] == 1)
        total = Prospects(np.zeros((1, m)), np.zeros(1), np.zeros(1))
        for rows in np.array_split(np.arange(len(z)), len(z) * m // _AT_ONCE + 1):
            shape = len(rows), m
            draws = np.empty(shape) if len(among) == m else rng.standard_normal(shape)
            draws[:, among] = z[rows] @ self.root
            stretch = stretches[rows % _QUANTILES][:, kind]
            quantiles = rng.integers(_QUANTILES, size=(len(rows), single.size))
            stretch[:, single] = stretches[quantiles, kind[single]]
            draws *= scales[rows % len(scales)] * stretch
            draws += gaps[rows % len(gaps)]
            counted = of_draws(self.choice, self.gaps[None], draws[None])
            for part, own in zip(total, counted, strict=True):
                part += own * (len(rows) / len(z))
        tied = (self.gaps == 0.0) & (self.scale == 0.0)  # surely, so any of them is right
        total.chances[0, tied] = total.chances[0, tied].mean()
        return Prospects(np.minimum(total.chances, 1), np.minimum(total.all_right, 1), total.cost)
