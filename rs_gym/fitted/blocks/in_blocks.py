"""The prospects of a choice on results in blocks or groups, counted over draws of differences."""

import functools

import numpy as np
from scipy.special import gammaincinv

from rs_gym.fitted import spreads
from rs_gym.fitted.blocks import additive, joint
from rs_gym.fitted.blocks.cells import Fit
from rs_gym.fitted.blocks.recorded import Blocked, Recorded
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
    half = np.random.default_rng(0).standard_normal((max(2**18 // m, 2048), m))
    return np.vstack([half, -half])


@functools.cache
def _stretches(dof: float) -> Array:
    """Return evenly spaced quantiles of what a normal is multiplied by, to make Student's t."""
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    return np.sqrt(0.5 * dof / gammaincinv(0.5 * dof, levels))


def _estimates(fit: Fit, among: Array) -> tuple[Array, Array]:
    """Return the levels of the mask `among` before they are pooled, and their errors' variances."""
    is_alone = np.bincount(fit.blocks)[fit.blocks] == 1
    weights = 1.0 / (1.0 / fit.weights + is_alone * fit.between)
    values = fit.cells[additive.VALUE] - ~is_alone * fit.shared[additive.EFFECT, fit.blocks]
    totals, information = (
        np.bincount(fit.alternatives, x, len(among))[among] for x in (weights * values, weights)
    )
    return totals / information, 1.0 / information


def _rates(fit: Fit, among: Array) -> Array:
    """Return the two parameters of a Beta posterior for each rate of the mask `among`.

    Blocks explain a share of the results' variance, so each result counts as more than one. This is
    the effective sample size of Korn and Graubard (1998).
    """
    rates, errors = _estimates(fit, among)
    counts = (fit.own[additive.NOISE, among] + fit.between) / errors
    successes = counts * np.clip(rates, 0.0, 1.0)
    pool_yes_no(counts, successes, *(prior := np.empty((2, len(counts)))))
    return prior + np.array([successes, counts - successes])


class _Draws:
    """Draws of each mean, less the last one that is picked.

    Those differences have their own degrees of freedom, and share a quantile of their variances:
    when the results have understated one, they have often understated all.
    """

    def __init__(
        self, belief: Recorded, choice: Choice, obs: Array, hidden: Array, out: Array, more: Array
    ) -> None:
        mean, self.var, self.m = belief.mean(obs)[0], belief.sd(obs)[0] ** 2, belief.m
        self.choice, self.fit, self.kept = choice, belief.fit(hidden), ~out
        self.more = more[~out]
        self.first = first = int(np.where(choice.picked(obs)[0], mean, np.inf).argmin())
        among, cov = belief.joint(hidden)
        self.found = joint.differences(self.fit, first, self.var, among, cov + np.diag(more[among]))
        self.scale, self.gaps = np.where(out, 0.0, self.found.scale), mean - mean[first]
        self.gaps[np.abs(self.gaps) < _ROUNDING * abs(mean[first])] = 0.0
        variances, axes = np.linalg.eigh(self.found.correlation)
        self.root = axes * np.sqrt(np.maximum(variances, 0.0)) @ axes.T
        self.unseen = (1.0 - self.fit.own[additive.CELLS] / belief.blocks)[self.kept]

    def with_levels(self, levels: Array, variances: Array) -> tuple[Array, Array]:
        """Return the gaps (n, M), if the kept levels had these posteriors (n, kept) instead.

        Also return what each difference's variance would then be, if the means were independent.
        """
        own, (gaps, var) = self.fit.own[:, self.kept], np.zeros((2, len(levels), self.m))
        gaps[:, self.kept] = self.unseen * (levels - own[additive.LEVEL])
        var[:, self.kept] = self.unseen**2 * (variances - own[additive.VARIANCE] - self.more)
        var = np.maximum(self.var + var, 0.0)
        return self.gaps + gaps, var + var[:, [self.first]]

    def count(self, gaps: Array, scales: Array, least_dof: float) -> Prospects:
        """Return the prospects, over draws that take the rows of `gaps` and `scales` in turn."""
        dof, among, m = np.maximum(self.found.dof, least_dof), self.found.among, self.m
        rounded = np.where(dof < 10, np.floor(4 * dof + 1e-6) / 4, np.floor(dof))
        dofs, kind = np.unique(np.minimum(rounded, 200), return_inverse=True)
        stretches = np.array([_stretches(dof) for dof in dofs]).T
        z, rng = _normals(len(among)), np.random.default_rng(1)
        total = Prospects(np.zeros((1, m)), np.zeros(1), np.zeros(1))
        for rows in np.array_split(np.arange(len(z)), len(z) * m // _AT_ONCE + 1):
            shape = len(rows), m
            draws = np.empty(shape) if len(among) == m else rng.standard_normal(shape)
            draws[:, among] = z[rows] @ self.root
            draws *= scales[rows % len(scales)] * stretches[rows % _QUANTILES][:, kind]
            draws += gaps[rows % len(gaps)]
            counted = of_draws(self.choice, self.gaps[None], draws[None])
            for part, own in zip(total, counted, strict=True):
                part += own * (len(rows) / len(z))
        tied = (self.gaps == 0.0) & (self.scale == 0.0)  # surely, so any of them is right
        total.chances[0, tied] = total.chances[0, tied].mean()
        return Prospects(np.minimum(total.chances, 1), np.minimum(total.all_right, 1), total.cost)


def prospects(
    belief: Recorded,
    choice: Choice,
    obs: Array,
    hidden: Array,
    out: Array,
    more: Array,
    with_cost: bool,
) -> Prospects:
    """Return the prospects of a settled single row, in which the mask `out` has been ruled out.

    `more` (M,) is a variance of each mean's own that the row has, and the belief's fit lacks.
    """
    draws = _Draws(belief, choice, obs, hidden, out, more)
    fit, is_pooled = draws.fit, isinstance(belief, Blocked)
    before = draws.var + draws.var[draws.first] + 1e-300
    if is_pooled and belief.yes_no:
        a, b = _rates(fit, ~out)
        rates = np.random.default_rng(2).beta(a, b, (min(_RATES, _AT_ONCE // len(a)), len(a)))
        # The doubt that is left is that of the blocks' effects, and of the cells that are unseen.
        gaps, after = draws.with_levels(rates, np.zeros(len(a)))
        rest = np.sqrt(np.maximum(draws.scale**2 - before + after[:1], 0.0)) * (draws.scale > 0)
        return draws.count(gaps, rest, spreads.LEAST_DOF)
    found = draws.count(draws.gaps[None], draws.scale[None], 0.0)
    if not (is_pooled and with_cost):
        return found
    (estimates, errors), usual = _estimates(fit, ~out), np.median(fit.own[additive.NOISE, ~out])
    gaps, after = draws.with_levels(
        *spreads.at_likely_spreads(estimates, errors + more[~out], usual)
    )
    scales = draws.scale * np.sqrt(after / before)
    return found._replace(cost=draws.count(gaps, scales, spreads.LEAST_DOF).cost)
