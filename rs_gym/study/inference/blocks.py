"""The models of a study whose results come in blocks, or from groups of alternatives."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import stdtrit

from rs_gym import checks
from rs_gym.beliefs.abilities import Simulator
from rs_gym.beliefs.correlated import Correlated
from rs_gym.beliefs.location_scale import LocationScale
from rs_gym.fitted.blocks import additive, joint
from rs_gym.fitted.blocks.cells import NO_BLOCK, Fit, fit_results
from rs_gym.fitted.blocks.draws import Draws
from rs_gym.fitted.blocks.groups import GroupModel
from rs_gym.fitted.pooled import FIRST_SAMPLES, Pooled, PooledValues
from rs_gym.fitted.results import Results, last_fit
from rs_gym.information.correct_selection.monte_carlo import Prospects
from rs_gym.information.correlated import CorrelatedValues
from rs_gym.numerics.jit import Array
from rs_gym.study.inference.model import Refitted
from rs_gym.study.inference.tally import Tally
from rs_gym.study.options import Options

MAX_JOINT = 1_000  # alternatives whose covariance is worked out
_ROUGH = 0.02  # the tolerance of the groups' spreads that decisions use
_ROUNDING = 1e-12  # of the blocks' variance; residuals so small have no shape


class _Rates(LocationScale):
    """A normal belief that may be about rates. Reversing those swaps yes and no."""

    yes_no = False

    def reverse(self, samples: Array) -> Array:  # type: ignore[override]
        return self.yes_no - samples


class _Blocked(_Rates, Pooled):
    pass


class _Grouped(_Rates, Correlated):
    """A correlated belief with each mean's degrees of freedom after the covariance."""

    samples_needed = FIRST_SAMPLES

    def __init__(self, m: int) -> None:
        super().__init__(m)
        self.extra_blocks += 1
        self._root = self._cov = np.eye(m)

    def dof(self, state: Array) -> Array:
        return self.block(state, self.width // self.m - 1)


class BlocksModel(Refitted):
    """The `additive` model of results in any blocks, laid out as the pooled belief is.

    `yes_no` says that the results are all 0 or 1, which puts a floor under their noise.
    """

    belief: Any
    cached: ClassVar[tuple[str, ...]] = ("_fit", "_joint")
    description = "pooled, with blocks"
    blocked = True

    def __init__(self, options: Options, m: int, yes_no: bool, values: Any = None) -> None:
        values = values or PooledValues(_Blocked(m))
        values.belief.yes_no = yes_no
        super().__init__(options, m, {"belief": values})

    def _fit_of(self, results: Results) -> Fit:
        return fit_results(results, self.labels, self.m, self.belief.yes_no)

    @cached_property
    def _fit(self) -> Fit:
        return self._fit_of(self.told)

    @property
    def fit(self) -> Fit | None:
        return self._fit if self.blocked else None

    @property
    def cells(self) -> Results | None:
        return self._fit.results if self.blocked else None

    def independent(self, tally: Tally) -> Tally:
        if not self.blocked:
            return tally
        fit, left = self._fit, Tally(self.m)
        left.add(Results(fit.alternatives, fit.cells[additive.VALUE] - fit.effects))
        left.squares[left.squares <= _ROUNDING * left.counts * fit.between] = 0.0
        return left

    def turns(self, alternatives: Array, counts: Array) -> Array:
        """Go through every other block backwards, so that a drift favours none (ABBA)."""
        backwards = (counts % 2 == 1) & self.blocked & (self.most_each == np.inf)
        return counts + np.where(backwards, self.m - 1 - alternatives, alternatives) / self.m

    def _means(self, fit: Fit) -> Array:
        """Return each mean, its scale and its noise, as (3, M)."""
        out = np.empty((3, self.m))
        additive.write_posterior(fit.cells, fit.own, fit.shared, self.most_each, out)
        return out

    @cached_property
    def _joint(self) -> tuple[Array, Array]:
        """The numbers of the contenders, and their means' covariance."""
        fit = self._fit
        (mean, sd, _), measured = self._means(fit), np.flatnonzero(fit.own[additive.CELLS])
        behind = (mean[measured].max() - mean[measured]) / (sd[measured] + 1e-150)
        among = np.sort(measured[np.argsort(behind)[:MAX_JOINT]])
        return among, joint.over_blocks(fit, among, joint.of_levels(fit, among), self.most_each)

    def _write(self, state: Array, settled: bool) -> None:
        """Overwrite a single row's means, deviations and noise with the posterior's."""
        belief = self.belief
        belief.mean(state)[:], belief.sd(state)[:], belief.noise(state)[:] = self._means(self._fit)

    def state(self, settled: bool = False) -> Array:
        state = self._state.copy()
        if self.belief.count(state).max() < FIRST_SAMPLES:
            self.belief.mean(state)[:] = self.told.summed_up(self.m)[1]
        else:
            self._write(state, settled)
            self.belief.dof(state)[:] = self._fit.own[additive.DOF]
        return state

    def _draws(self, obs: Array, kept: Array, more: Array) -> Draws:
        mean, var = self.belief.mean(obs)[0], self.belief.sd(obs)[0] ** 2
        unseen = 1.0 - self._fit.own[additive.CELLS] / self.most_each
        return Draws(self._fit, self.task.choice, mean, var, self._joint, kept, more, unseen)

    def prospects(self, obs: Array, kept: Array, more: Array, with_cost: bool) -> Prospects:
        draws = self._draws(obs, kept, more)
        if self.belief.yes_no:
            return draws.of_rates()
        found = draws.as_fitted()
        return found._replace(cost=draws.over_spreads().cost) if with_cost else found

    def interval(self, state: Array) -> Array:
        """Include the doubt that all the means share."""
        fit, (among, cov) = self._fit, self._joint
        var, unseen = self.belief.sd(state)[0] ** 2, 1.0 - fit.n_blocks / self.most_each
        common = fit.between * unseen / fit.n_blocks
        if len(among) < np.count_nonzero(self.belief.count(state)):
            var += common
        else:
            var[among] = np.maximum(cov.diagonal(), 0.0) + fit.between * unseen / self.most_each
        # Satterthwaite's rule: the noise and the blocks each count by their share.
        share, most = np.minimum(common / (var + 1e-300), 1.0), max(fit.n_blocks - 1.0, 1.0)
        dof = 1.0 / (share**2 / most + (1.0 - share) ** 2 / fit.own[additive.DOF])
        half_widths = stdtrit(np.minimum(dof, most), 0.975) * np.sqrt(var)
        return self.belief.mean(state) + np.outer([-1, 1], half_widths)

    def simulator(self, state: Array, rng: np.random.Generator) -> Simulator:
        fit = self._fit
        truth = self.belief.worlds_of(state[0], rng.integers(2**64, size=1, dtype=np.uint64))[0]
        noise, spread = np.sqrt(fit.own[additive.NOISE]), math.sqrt(fit.between)
        seen = fit.shared[additive.EFFECT, fit.place]
        effects = dict(zip(np.asarray(self.told.blocks), seen, strict=True)) | {NO_BLOCK: 0.0}

        def samples(i: int, blocks: Array) -> Array:
            shared = [effects.setdefault(b, rng.normal(0.0, spread)) for b in blocks.tolist()]
            mean = truth[i] + np.array(shared)
            if self.belief.yes_no:
                return np.asarray(rng.random(len(blocks)) < mean, float)
            return rng.normal(mean, noise[i])

        return samples


class GroupsModel(BlocksModel):
    """The `GroupModel` of results, laid out as a correlated belief.

    With blocks, all the means share the doubt about the blocks' own level, which no choice turns
    on. So the covariance is that of the means less their weighted average.

    Args:
        levels: nested group numbers, as `distinct_levels` gives them.
        blocked: whether any result has a block.
    """

    cached = ("_fit", "_groups", "_rough", "_settled")

    def __init__(self, options: Options, levels: list[Array], yes_no: bool, blocked: bool) -> None:
        m = len(levels[-1])
        checks.whole_number("with groups, the number of alternatives", m, 2, MAX_JOINT)
        super().__init__(options, m, yes_no, CorrelatedValues(_Grouped(m)))
        self.levels, self.blocked = levels, blocked
        self.description = "pooled, with " + "blocks and " * blocked + "groups"
        self._spreads = 0, np.zeros(0)  # after the number of results that they are of

    def lacking(self, counts: Array) -> Array:
        """Two members of each group are enough: the others are known through them."""
        inner = self.levels[-2]
        order, rank = np.lexsort((-counts, inner)), np.empty(self.m)
        rank[order] = np.arange(self.m) - np.searchsorted(inner[order], inner[order])
        return super().lacking(counts) * (rank < 2)

    @cached_property
    def _groups(self) -> GroupModel:
        return GroupModel(self._fit, self.levels)

    def _at(self, spreads: Array) -> tuple[Array, Array]:
        """Return what `_means` does, and the means' covariance, at these spreads of the groups."""
        mean, cov = self._groups.posterior(spreads)
        fit = replace(self._fit, own=self._fit.own.copy(), shared=self._fit.shared.copy())
        left = fit.weights * (fit.cells[additive.VALUE] - mean[fit.alternatives])
        fit.own[additive.LEVEL] = mean
        fit.shared[additive.EFFECT] = fit.shared[additive.DOUBT] * np.bincount(fit.blocks, left)
        return self._means(fit), joint.over_blocks(fit, np.arange(self.m), cov, self.most_each)

    @cached_property
    def _settled(self) -> tuple[Array, Array]:
        return self._at(self._groups.estimate())

    @cached_property
    def _rough(self) -> tuple[Array, Array]:
        """The moments at the spreads of the last fit that was due, if it had the first results."""
        told = self.told.those(slice(last_fit(len(self.told.values))))
        then = self.lacking(np.bincount(told.alternatives, told.counts, self.m))
        if (then > self.lacking(self.belief.count(self._state)[0])).any():
            return self._settled
        if self._spreads[0] != len(told.values):
            spreads = GroupModel(self._fit_of(told), self.levels).estimate(_ROUGH)
            self._spreads = len(told.values), spreads
        return self._at(self._spreads[1])

    @property
    def _joint(self) -> tuple[Array, Array]:
        return np.arange(self.m), self._settled[1]

    def _write(self, state: Array, settled: bool) -> None:
        belief, ((mean, _, noise), cov) = self.belief, self._settled if settled else self._rough
        if self.blocked:
            weights = belief.count(state)[0] / belief.count(state).sum()
            shared = cov @ weights
            cov = cov - shared - shared[:, None] + weights @ shared
        belief.mean(state)[:], belief.noise(state)[:], belief.cov(state)[0] = mean, noise, cov
        belief.sd(state)[:] = np.sqrt(np.maximum(cov.diagonal(), 0.0))

    def widen(self, obs: Array, more: Array) -> None:
        super().widen(obs, more)
        self.belief.cov(obs)[0] += np.diag(more)

    def prospects(self, obs: Array, kept: Array, more: Array, with_cost: bool) -> Prospects:
        return self._draws(obs, kept, more).as_fitted()
