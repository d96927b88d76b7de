"""A linear mixed model, for results that come in blocks or from groups of alternatives.

    result = alternative's mean + block's effect + their interaction + noise
    alternative's mean = overall mean + an effect for each level of groups + its own effect

Every effect is normal, with a variance that is estimated by restricted maximum likelihood. The
variances of groups and alternatives are kept from zero, and the noise is pooled, as in `pooling`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rs_gym.beliefs.pooling import FEWEST_POOLED, moderate, reach_of, widening
from rs_gym.numerics.jit import Array, on_arrays

_BONUS = 2.0  # multiplies the likelihood by each spread, as in `pooling.fit_spread`
_FLAT = 1e4  # a spread this many times the variance within blocks pools nothing
_LEAST = 1e-11  # of the noise, as a share of the whole variance; less would be lost to rounding
_MOST_STEPS = 200


@dataclass(frozen=True)
class Variances:
    """The variances of the model's effects and noise, with the degrees of freedom behind them."""

    spreads: Array  # of each level of groups, outermost first, and then of the alternatives
    block: float
    interaction: float
    noise: Array  # (M,)
    dof: Array  # (M,), of the noise
    total_dof: float  # of all the noise together
    shared_dof: float  # of the interaction

    def scaled(self, factor: float) -> "Variances":
        """Return these with every variance multiplied by `factor`."""
        names = ("spreads", "block", "interaction", "noise")
        return replace(self, **{name: factor * getattr(self, name) for name in names})


@dataclass(frozen=True)
class Fit:
    """The posterior of the means, with what it rests on, in the results' units."""

    mean: Array
    cov: Array
    dof: Array  # (M,), for each mean's own interval
    own_dof: Array  # (M,), for its part in a difference
    most_dof: Array  # (M,), that any difference from it can have
    effects: Array  # of the blocks
    variances: Variances


def distinct_levels(levels: list[Array], m: int) -> list[Array]:
    """Return nested group numbers, without levels that add nothing, and last a number for each."""
    by_size = {len(np.unique(level)): level for level in (*levels, np.arange(m))}
    return [level for size, level in by_size.items() if size > 1]


class MixedModel:
    """`blocks` are numbers from 0, or None. `least_noise` (M,) is a floor on each variance."""

    def __init__(
        self,
        alternatives: Array,
        blocks: Array | None,
        values: Array,
        levels: list[Array],
        least_noise: Array,
    ) -> None:
        m, self.levels, self.blocked = len(least_noise), levels, blocks is not None
        self.origin, self.unit = float(values.mean()), float(values.std()) or 1.0
        blocks = np.zeros_like(alternatives) if blocks is None else blocks
        y, cell = (values - self.origin) / self.unit, blocks.astype(np.int64) * m + alternatives
        size = (int(blocks.max()) + 1) * m
        self.count = np.bincount(cell, minlength=size).reshape(-1, m).astype(float)
        self.plain = np.bincount(cell, y, size).reshape(-1, m) / np.maximum(self.count, 1.0)
        self.squares = np.bincount(alternatives, (y - self.plain.ravel()[cell]) ** 2, m)
        self.repeats = np.maximum(self.count - 1.0, 0.0).sum(axis=0)
        self.least = np.maximum(least_noise / self.unit**2, _LEAST)
        sizes = self.count.sum(axis=1)
        self.n_blocks = int(np.count_nonzero(sizes))
        within = y - (np.bincount(blocks, y) / np.maximum(sizes, 1.0))[blocks]
        self.within = max(within @ within / max(len(y) - self.n_blocks, 1), 0.0) or 1.0
        self.within = max(self.within, self.least.max())
        measured = self.count.any(axis=0)
        seen = [1, *(len(np.unique(level[measured])) for level in levels)]
        self.flat = np.diff(seen) < FEWEST_POOLED - 1

    def _solve(self, v: Variances, wider: Array | float = 0.0) -> tuple[Array, ...]:
        """Return the posterior at these variances, with the blocks' effects integrated out.

        A block whose cells have the precisions w adds diag(w) - k w w' to that of the means, where
        k = 1 / (sum of w + 1 / block variance).
        """
        w = self.count / (self.count * v.interaction + v.noise)
        k, weighted = v.block / (1.0 + v.block * w.sum(axis=1)), w * self.plain
        prior = np.diag(np.zeros(w.shape[1]) + v.spreads[-1] + wider)
        for level, spread in zip(self.levels[:-1], v.spreads, strict=False):
            prior += spread * (level[:, None] == level)
        prior = np.linalg.inv(prior) if len(self.levels) > 1 else np.diag(1.0 / prior.diagonal())
        total = prior.sum(axis=1)
        prior -= np.outer(total, total / total.sum())  # now a precision, flat in the overall mean
        cov = np.linalg.inv(prior + np.diag(w.sum(axis=0)) - (w.T * k) @ w)
        cov = 0.5 * (cov + cov.T)
        mean = cov @ (weighted.sum(axis=0) - w.T @ (k * weighted.sum(axis=1)))
        return mean, cov, k * (weighted.sum(axis=1) - w @ mean), w, k, prior

    def _step_spreads(self, v: Variances) -> Variances:
        """MacKay's (1992) update: each variance becomes its effects' squares over their dof."""
        mean, cov, _, _, _, prior = self._solve(v)
        pull, free = prior @ mean, prior - prior @ cov @ prior
        spreads = np.full(len(self.levels), _FLAT * self.within)
        for n in np.flatnonzero(~self.flat):
            level, spread = self.levels[n], v.spreads[n]
            squares = spread * (np.bincount(level, pull) ** 2).sum()
            dof = spread * free[level[:, None] == level].sum()
            spreads[n] = min(spread * (squares + _BONUS) / max(dof, 1e-9), spreads[n])
        return replace(v, spreads=spreads)

    def _step_noise(self, v: Variances) -> Variances:
        """Make the same update, for the blocks, the interaction and the noise."""
        mean, cov, effects, w, k, _ = self._solve(v)
        through = w @ cov
        shared = (through * w).sum(axis=1)
        block = 0.0
        if v.block > 0.0:
            dof = (k * w.sum(axis=1) - k * k * shared / v.block).sum()
            block = min(effects @ effects / max(dof, 1e-300), _FLAT)
        # What is left in each cell, and the degrees of freedom that it has, both times w.
        left = w * (self.plain - mean - effects[:, None])
        doubt = cov.diagonal() - 2.0 * k[:, None] * through + (k * k * shared + k)[:, None]
        spare = np.maximum(w - w * w * doubt, 0.0)
        interaction = v.interaction * (left * left).sum() / max(spare.sum(), 1e-300)

        error = v.noise / np.maximum(self.count, 1.0)
        squares = self.squares + v.noise * (error * left * left).sum(axis=0)
        own_dof, noise = self.repeats + (error * spare).sum(axis=0), np.empty(len(mean))
        moderate(with_borrowed := own_dof.copy(), squares, noise)
        between = float((spare / np.maximum(w, 1e-300)).sum())
        dofs = np.minimum(with_borrowed, own_dof.sum()), own_dof.sum(), between
        return Variances(v.spreads, block, interaction, np.maximum(noise, self.least), *dofs)

    def estimate(self, tolerance: float = 1e-4) -> Variances:
        """Return the variances, to within a step of `tolerance` in their logs.

        The noise comes first, with no mean pooled, so that one far out is not taken for noise.
        """
        m, half, several = len(self.least), 0.5 * self.within, self.n_blocks > 1
        interaction = 0.2 * half if several and self.repeats.any() else 0.0
        flat, noise = np.full(len(self.levels), _FLAT * self.within), np.maximum(half, self.least)
        v = Variances(flat, 0.5 if several else 0.0, interaction, noise, np.ones(m), 1.0, 1.0)
        v = replace(_settled(self._step_noise, v, tolerance), spreads=flat * (0.5 / _FLAT))
        return _settled(self._step_spreads, v, tolerance).scaled(self.unit**2)

    def posterior(self, variances: Variances) -> Fit:
        """Return the posterior of the means, at these variances."""
        v = variances.scaled(self.unit**-2)
        v = replace(v, noise=np.maximum(v.noise, self.least))
        total = v.noise + v.interaction
        wider = v.spreads[-1] * (on_arrays(widening)(total, np.median(total)) - 1.0)
        mean, cov, effects, _, _, prior = self._solve(v, wider)
        # As in `pooling.own_spread`, by each one's departure from what the others predict of it.
        free = np.maximum(prior.diagonal() - ((prior @ cov) * prior).sum(axis=1), 1e-300)
        z_squared = np.where(self.count.any(axis=0), (prior @ mean) ** 2 / free, 0.0)
        if (excess := np.maximum(z_squared / on_arrays(reach_of)(len(mean)) - 1.0, 0.0)).any():
            mean, cov, effects, *_ = self._solve(v, wider + excess / free)

        # Satterthwaite's rule: noise, interaction and blocks each count by their share.
        cells = np.maximum(np.count_nonzero(self.count, axis=0), 1)
        error = v.noise * cells / np.maximum(self.count.sum(axis=0), 1.0)
        share = v.interaction / (v.interaction + error)
        own, most = _blend(share, v.shared_dof, v.dof), _blend(share, v.shared_dof, v.total_dof)
        common = np.minimum(v.block / self.n_blocks / cov.diagonal(), 1.0)
        dof = _blend(common, self.n_blocks - 1.0, own)
        unit = self.unit
        fitted = self.origin + unit * mean, unit**2 * cov, dof, own, most, unit * effects
        return Fit(*fitted, v.scaled(unit**2))


def _settled(step: Callable[[Variances], Variances], v: Variances, tolerance: float) -> Variances:
    for _ in range(_MOST_STEPS):
        before, v = _sizes(v), step(v)
        if np.abs(np.log(_sizes(v) / before)).max() < tolerance:
            break
    return v


def _sizes(v: Variances) -> Array:
    """Return what must settle. A variance on its way to zero stops mattering beside the noise."""
    return np.r_[v.spreads, v.noise, np.array([v.block, v.interaction]) + 0.1 * v.noise.min()]


def _blend(share: Array, dof: float, other_dof: Array | float) -> Array:
    return 1.0 / (share**2 / max(dof, 1.0) + (1.0 - share) ** 2 / np.maximum(other_dof, 1.0))
