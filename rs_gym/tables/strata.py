"""The least squares behind the checks: who leads, and whether that holds within a column's levels.

Higher is better here. A *cell* is the results of one alternative at one level.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, ndtr

from rs_gym.checks import Array
from rs_gym.tables.columns import renumbered
from rs_gym.tables.summaries import Sums

CLEAR = 0.01  # the significance level of an effect
_RARE = 0.001  # the chance that noise alone makes levels seem to disagree
_FEW = 5  # levels for each alternative; with fewer, blocks leave too few degrees of freedom
_WORK = 2e7  # cells times sweeps, that a fit may take
_LIKELY = 0.1  # the significance level of clustering, where blocks cost little


class Lead(NamedTuple):
    """The weakest that is chosen, its strongest rival, and its lead in standard errors."""

    leader: int
    rival: int
    z: float

    def shakes(self, before: "Lead") -> bool:
        """Return whether this reverses the verdict `before`, or doubles a real chance of error."""
        return self.z < 0 or ndtr(-self.z) > 2 * ndtr(-before.z) + 0.05


def chance_of(squares: Any, dof: Any, noise: float, noise_dof: float) -> Any:
    """Return the p-value of an F test, or NaN if there is nothing to test by."""
    return fdtrc(dof, noise_dof, np.divide(squares, dof) / noise)


class Strata:
    """Results by alternative and level, and their additive fit.

    Attributes:
        plain, adjusted: each alternative's mean, and that with the levels' effects taken out. One
            with no results has minus infinity.
        effects: those of each result's level.
        is_whole, is_shared: whether all levels have all alternatives; and most have several.
        within, noise: the variance within cells, which has `dof`; and all that the fit leaves.
        chance: the p-value of the levels' having no effects.
        clustering: about how many times the variance of a lead is once the levels are blocks, if
            results are alike within cells; otherwise 0.
    """

    def __init__(self, alternatives: Array, levels: Array, results: Sums, m: int) -> None:
        level = renumbered(levels)
        cell = renumbered(level * m + alternatives)
        self.cells = n, means, squares = results.by(cell)
        self.owners, self.levels = owners, levels = np.empty((2, len(n)), int)
        owners[cell], levels[cell] = alternatives, level
        self.counts, plain, _ = self.cells.by(owners, m)
        self.n_levels = level.max() + 1
        self.is_whole = len(n) == np.count_nonzero(self.counts) * self.n_levels
        self.is_shared = len(n) >= 1.5 * self.n_levels

        adjusted, unfitted = plain, n @ (means - plain[owners]) ** 2
        for _ in range(int(np.clip(_WORK / len(n), 3, 500))):  # each in turn, as in backfitting
            effects = np.bincount(levels, n * (means - adjusted[owners])) / np.bincount(levels, n)
            before = adjusted
            adjusted = np.bincount(owners, n * (means - effects[levels]), m) / self.counts.clip(1)
            if self.counts @ (adjusted - before) ** 2 <= 1e-10 * unfitted:
                break
        misfit = n @ (means - adjusted[owners] - effects[levels]) ** 2
        self.plain, self.adjusted = np.where(self.counts, [plain, adjusted], -np.inf)
        self.effects = effects[level]

        self.dof, within = n.sum() - len(n), squares.sum()
        if len(cell) > len(n):  # rows of counts may scatter more than their counts say
            within = max(within, (within - results.squares.sum()) / (len(cell) - len(n)) * self.dof)
        self.free = len(n) - np.count_nonzero(self.counts)  # cells that the means leave free
        misfit_dof = max(self.free - self.n_levels + 1, 0)
        dof = self.dof + misfit_dof
        self.within, self.noise = within / self.dof, (within + misfit) / max(dof, 1) + 1e-300
        self.chance = chance_of(unfitted - misfit, self.free - misfit_dof, self.noise, dof)

        apart, apart_dof = (misfit, misfit_dof) if self.is_shared else (unfitted, self.free)
        significance = _LIKELY if len(n) >= _FEW * m else CLEAR
        self.clustering = 0.0
        if chance_of(apart, apart_dof, self.within, self.dof) < significance:
            self.clustering = apart / apart_dof * (self.dof + self.free) / (within + unfitted)

    def best(self, n: int) -> Array:
        """Return a mask of the n alternatives that are best by the fit."""
        return np.argsort(np.argsort(-self.adjusted, kind="stable")) < n

    def lead(self, chosen: Array, is_plain: bool = False) -> Lead:
        """Return the lead of the alternatives in a mask, by the fit or by their plain means."""
        means = self.plain if is_plain else self.adjusted
        i: Any = np.where(chosen, means, np.inf).argmin()
        j: Any = np.where(chosen, -np.inf, means).argmax()
        error = np.sqrt(self.noise * sum(1 / self.counts[[i, j]].clip(1)))
        return Lead(i, j, (means[i] - means[j]) / error)

    def dissent(self, i: int, rivals: Array, heeds_noise: bool) -> tuple[int, int, float] | None:
        """Return a rival that is ahead of i at some level, or None.

        If it `heeds_noise`, the two's differences must also vary from level to level by Cochran's
        Q test, with Bonferroni's rule for the number of rivals.

        Returns:
            The rival, the level, and the share of their levels at which it is ahead.
        """
        (n, means, squares), place = self.cells, np.full(self.n_levels, -1)
        place[self.levels[self.owners == i]] = np.flatnonzero(self.owners == i)
        others = np.flatnonzero(rivals[self.owners] & (place[self.levels] >= 0))
        own, rival = place[self.levels[others]], self.owners[others]
        leads = means[own] - means[others]
        # A cell's variance is its own, drawn towards the usual one, and no less than that.
        variances = np.maximum(squares / n, self.within) / n
        weights = 1 / (variances[own] + variances[others])
        q = Sums(weights, leads, 0 * leads).by(rival).squares
        differs = chance_of(q, np.bincount(rival) - 1, 1, self.dof) * rivals.sum() < _RARE
        found = (leads < 0) & (differs[rival] | (not heeds_noise))
        if not found.any():
            return None
        k = np.where(found, leads, 0).argmin()
        return rival[k], self.levels[others[k]], np.mean(leads[rival == rival[k]] < 0)
