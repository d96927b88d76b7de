"""Whether a verdict holds within the levels of a column, and with that column as a block.

A *cell* here is the results of one alternative at one level. Higher is better.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri, stdtr

from rs_gym.checks import Array
from rs_gym.tables.levels import renumbered

_RARE = 0.002  # the chance that noise alone makes levels seem to disagree
_CLEAR = 0.01  # the significance level of an effect
_FEW = 5  # levels for each alternative; with fewer, blocks leave too few degrees of freedom
_LIKELY = 0.1  # the significance level of clustering, where blocks cost little


class Sums(NamedTuple):
    """For each of some groups of results, its count, its mean and its sum of squares about that."""

    counts: Array
    means: Array
    squares: Array

    def by(self, groups: Array, n: int = 0) -> "Sums":
        """Return the sums of larger groups, which are numbered from 0."""
        counts = np.bincount(groups, self.counts, n)
        means = np.bincount(groups, self.counts * self.means, n) / np.maximum(counts, 1e-300)
        apart = self.counts * (self.means - means[groups]) ** 2
        return Sums(counts, means, np.bincount(groups, self.squares + apart, n))


class Overturn(NamedTuple):
    """Who loses a place once levels are blocks, who wins it, and their leads in errors."""

    loser: int
    winner: int
    lost: float
    gained: float


def _chance(squares: float, dof: float, noise: float, noise_dof: float) -> float:
    """Return the p-value of an F test. With nothing to test by, it is 1."""
    if dof < 1 or noise_dof < 1 or squares <= 0:
        return 1.0
    return float(fdtrc(dof, noise_dof, squares / dof / max(noise / noise_dof, 1e-12 * squares)))


def _as_z(t: Array, dof: Array) -> Array:
    return np.asarray(-np.sign(t) * ndtri(np.maximum(stdtr(dof, -np.abs(t)), 1e-300)))


class Strata:
    """Results by alternative and level, and their additive fit by least squares.

    Attributes:
        plain, adjusted: each alternative's mean, and that with the levels' effects taken out.
        effects: those of each result's level.
        is_shared: whether most levels have several alternatives, as blocks do.
        noise: the variance that the fit leaves.
        chance: the p-value of the levels' having no effects.
    """

    def __init__(self, alternatives: Array, levels: Array, results: Sums) -> None:
        m, levels = int(alternatives.max()) + 1, renumbered(levels)
        cell = renumbered(alternatives * np.int64(b := int(levels.max()) + 1) + levels)
        self.cells = n, means, squares = results.by(cell)
        self.owners, self.levels = np.empty((2, len(n)), np.int64)
        self.owners[cell], self.levels[cell] = alternatives, levels
        self.counts, self.plain, _ = self.cells.by(self.owners, m)
        self.adjusted, sizes, self.n_levels = self.plain.copy(), np.bincount(self.levels, n), b
        left = means - self.plain[self.owners]
        self.unfitted, effects = float(n @ left**2), np.zeros(b)
        for _ in range(int(np.clip(2e7 / len(n), 3, 500))):
            effects += (shift := np.bincount(self.levels, n * left) / sizes)
            left -= shift[self.levels]
            step = np.bincount(self.owners, n * left, m) / np.maximum(self.counts, 1e-300)
            left -= step[self.owners]
            self.adjusted += step
            if self.counts @ step**2 <= 1e-8 * self.unfitted / len(n):
                break
        self.effects, self.misfit, self.within = effects[levels], float(n @ left**2), squares.sum()
        self.within_dof, self.n_measured = n.sum() - len(n), int(np.count_nonzero(self.counts))
        self.unfitted_dof = len(n) - self.n_measured
        self.misfit_dof, self.is_shared = max(self.unfitted_dof - b + 1, 0), len(n) >= 1.5 * b
        rest, dof = self.within + self.misfit, self.within_dof + self.misfit_dof
        self.noise = rest / max(dof, 1)
        explained = self.unfitted - self.misfit, self.unfitted_dof - self.misfit_dof
        self.chance = _chance(*explained, rest, dof) if dof else float(explained[0] <= 0)
        self.plain[self.counts == 0] = self.adjusted[self.counts == 0] = -np.inf

    @property
    def mirrors_results(self) -> bool:
        """Whether the levels only repeat the results in other words."""
        return bool(self.cells.by(self.levels).squares.sum() <= 1e-12 * self.unfitted)

    def chosen(self, select: int) -> Array:
        """Return a mask of the `select` with the highest plain means."""
        return np.isin(np.arange(len(self.plain)), np.argsort(-self.plain, kind="stable")[:select])

    def overturn(self, select: int) -> Overturn | None:
        """Return how the choice changes once the levels are blocks, if they have an effect."""
        chosen = self.chosen(select)
        i = int(np.where(chosen, self.adjusted, np.inf).argmin())
        j = int(np.where(chosen, -np.inf, self.adjusted).argmax())
        gap, lost = self.adjusted[j] - self.adjusted[i], self.plain[i] - self.plain[j]
        if chosen.all() or not gap > 1e-6 * lost or self.chance > 5 * _CLEAR:
            return None
        error = float(np.sqrt(self.noise * (1 / self.counts[i] + 1 / self.counts[j])) + 1e-150)
        return Overturn(i, j, lost / error, gap / error)

    def _pairs(self, i: int, rivals: Array) -> tuple[Array, Array]:
        """Return the cells of the mask `rivals` at levels that i has too, and i's cells there."""
        own = np.full(self.n_levels, -1)
        own[self.levels[self.owners == i]] = np.flatnonzero(self.owners == i)
        others = np.flatnonzero(rivals[self.owners] & (own[self.levels] >= 0))
        return others, own[self.levels[others]]

    def beaten(self, i: int, rivals: Array) -> int | None:
        """Return the cell of a rival that is ahead of i at its level, by noise or not; or None."""
        others, own = self._pairs(i, rivals)
        leads = self.cells.means[own] - self.cells.means[others]
        return int(others[leads.argmin()]) if (leads < 0).any() else None

    def share_behind(self, i: int, j: int) -> float:
        """Return the share of their levels at which i is behind j."""
        others, own = self._pairs(i, np.arange(len(self.plain)) == j)
        return float(np.mean(self.cells.means[own] < self.cells.means[others]))

    def dissent(self, i: int, rivals: Array) -> int | None:
        """Return the cell of a rival over which i surely lacks its usual lead; or None.

        Either the rival is surely ahead at that level, or the leads differ by Cochran's Q test and
        i has none to speak of there. Bonferroni's rule allows for the number of comparisons.
        """
        (n, means, squares), (others, own) = self.cells, self._pairs(i, rivals)
        if not (len(others) and self.within > 0):
            return None
        dof, total = np.bincount(self.levels, n - 1), np.bincount(self.levels, squares)
        has_own = (dof >= 2) & (total > 0)
        usual = np.where(has_own, total / np.maximum(dof, 1), self.within / self.within_dof)
        errors = (squares + 2 * usual[self.levels]) / (n + 1) / n
        dof = np.where(has_own, dof, self.within_dof)[self.levels[own]]
        dof = np.minimum(dof, np.minimum(n[own], n[others]) * 2 + 2)
        leads, var, rival = (
            means[own] - means[others],
            errors[own] + errors[others],
            self.owners[others],
        )
        z = _as_z(leads / np.sqrt(var), dof)
        common = np.bincount(rival, leads / var)[rival] / np.bincount(rival, 1 / var)[rival]
        apart, shared = _as_z((leads - common) / np.sqrt(var), dof), np.bincount(rival)[rival]
        differ = chdtrc(np.maximum(shared - 1, 1), np.bincount(rival, apart**2)[rival])
        found = (differ < _RARE / len(np.unique(rival))) & (z < 1) & (apart < 0)
        found |= (z < ndtri(_RARE / len(z))) & (shared > 1)
        return int(others[np.where(found, z, np.inf).argmin()]) if found.any() else None

    def inflation(self, select: int) -> float:
        """Return about how many times the variance of the lead is, once the levels are blocks.

        It is 0 unless results are alike within cells, or the levels account for part of the lead.
        """
        plain = (self.within + self.unfitted) / max(self.within_dof + self.unfitted_dof, 1) + 1e-300
        squares, dof = (
            (self.misfit, self.misfit_dof) if self.is_shared else (self.unfitted, self.unfitted_dof)
        )
        level = _LIKELY if len(self.owners) >= _FEW * self.n_measured else _CLEAR
        found = 0.0
        if _chance(squares, dof, self.within, self.within_dof) < level:
            found = squares / dof / plain
        if self.chance < _CLEAR and select < self.n_measured:
            i, j = np.argsort(-self.plain, kind="stable")[select - 1 : select + 1]
            before = (self.plain[i] - self.plain[j]) / plain**0.5
            after = max(self.adjusted[i] - self.adjusted[j], 0.0) / (self.noise**0.5 + 1e-150)
            if before > 1.2 * after:
                found = max(found, (before / max(after, 1e-3 * before)) ** 2)
        return float(found)
