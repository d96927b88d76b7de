"""A study's smooth model: the belief that the environments have, over any blocks and results."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rs_gym.fitted.blocks.cells import NO_BLOCK, each_in_a_block, numbers_by_part
from rs_gym.fitted.results import Results
from rs_gym.fitted.smooth import behind, fitting
from rs_gym.fitted.smooth.belief import Smooth
from rs_gym.fitted.smooth.estimates import less_effects
from rs_gym.fitted.smooth.positions import Positions
from rs_gym.fitted.smooth.posterior import Fitted
from rs_gym.fitted.smooth.values import SmoothValues
from rs_gym.information.correct_selection.monte_carlo import Prospects, of_draws
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys
from rs_gym.study.inference.model import PooledModel, Refitted
from rs_gym.study.inference.tally import Tally
from rs_gym.study.options import Options

_WORK, _DRAWS = 2**20, (1024, 8192)  # means drawn; and the fewest and most draws of each


class SmoothModel(Refitted):
    """Decisions rest on a quick fit and the results since, and what is reported on a thorough fit.

    Attributes:
        is_imagined: whether it is `imagined`, and so keeps no more results.
    """

    belief: Smooth
    cached = ("results", "cells", "fitted", "_narrowed")
    room, contenders, has_neighbours, is_imagined = 4, 5, True, False
    _seen, _between = 0, 0.0  # results that `_state` has; and as in `Fitted`
    _narrowed: tuple[list[int], Array] | None = None

    def __init__(self, options: Options, positions: Positions) -> None:
        super().__init__(options, positions.m, {"belief": SmoothValues(Smooth(positions))})
        self.positions, self._select = positions, options.select
        if options.select > 1:  # for several, the smooth belief has no KG
            self.agents_task = PooledModel(options, self.m).task

    def observe(self, new: Results, labels: Sequence[Any]) -> None:
        if not self.is_imagined:
            return super().observe(new, labels)
        self.belief.take_in(self._state[0], new.alternatives, self.orient(new.values))
        self._narrowed = None

    @cached_property
    def results(self) -> Results:
        """All so far, in blocks that are independent: those of the first label that varies."""
        blocks = np.asarray(self.told.blocks)
        if (blocks == NO_BLOCK).all():
            return self.told._replace(blocks=None)
        blocks = each_in_a_block(blocks, self.labels)
        outer = (own for own in numbers_by_part(self.labels, blocks) if np.ptp(own))
        return self.told._replace(blocks=next(outer, blocks))

    @cached_property
    def cells(self) -> Results | None:
        return None if self.results.blocks is None or self.is_imagined else self.results.as_cells()

    @cached_property
    def fitted(self) -> Fitted:
        """The thorough fit to all the results."""
        return fitting.fit(self.positions, self.results, self.most_each, fitting.THOROUGH)

    @property
    def description(self) -> str:
        return "smooth" if self.results.blocks is None else "smooth, with blocks"

    def state(self, settled: bool = False) -> Array:
        size, state = len(self.told.values), self._state.copy()
        if settled and size and not self.is_imagined:
            self.belief.write(state[0], self.fitted, to_choose=True)
        elif self._seen < size:  # on a copy, so that an interrupt leaves no half of an update
            between = self.belief.follow(
                state[0], self.results, self._seen, self._between, self.most_each
            )
            self._state, self._seen, self._between = state.copy(), size, between
        return state

    def narrowed(self, state: Array, pending: list[int]) -> Array:
        """Go on from the last answer where that is possible, since each step takes long."""
        done: list[int] = []
        if self._narrowed and pending[: len(self._narrowed[0])] == self._narrowed[0]:
            done, state = self._narrowed[0], self._narrowed[1].copy()
        for i in pending[len(done) :]:
            super().narrowed(state, [i])
        self._narrowed = list(pending), state
        return state.copy()

    def widen(self, obs: Array, more: Array) -> None:
        super().widen(obs, more)
        self.belief.own(obs)[:] = np.hypot(self.belief.own(obs), np.sqrt(more))

    def prospects(self, obs: Array, kept: Array, more: Array, with_cost: bool) -> Prospects:
        """Count over the mixture itself. A normal belief would see hope in a cliff's depth."""
        is_open = kept & (self.belief.count(obs)[0] < self.most_each)
        if is_open.any() and not np.ptp(self.told.values):  # nothing gives any doubt a size
            chances = kept[None] * self._select / kept.sum()
            return Prospects(chances, chances.max(axis=1), np.full(1, np.nan))
        n = int(np.clip(_WORK // self.m, *_DRAWS))
        draws = self.belief.mean_draws(obs, episode_keys(0, 0, n)[None])
        if not self.is_imagined and (shifts := self.fitted.loadings[:, self.belief.rank :].T).size:
            shifts = shifts * len(shifts) ** 0.5 + self.fitted.risk
            draws += kept * shifts[np.arange(n) % len(shifts)]
        chances, right, cost = of_draws(self.task.choice, self.belief.mean(obs), draws)
        # A few blocks can agree exactly, and the next reverse them. If the leader has won in all n,
        # a uniform prior leaves a chance of 1 / 2^(n + 1) that it loses in most.
        n_blocks = len(np.unique(np.asarray(self.cells.blocks))) if self.cells else np.inf
        of_few_blocks, chosen = 0.5 ** (n_blocks + 1), self.picked(obs)
        heirs = kept & ~(chosen | self.fitted.hopeless)
        for i in np.flatnonzero(chosen & is_open & heirs.any()).tolist():
            doubt, loss = behind.lurking(self.positions, self.fitted, self.results, i)
            doubt = max(doubt, of_few_blocks)
            moved = heirs / heirs.sum() - (np.arange(self.m) == i)
            chances = chances + doubt * chances[0, i] * moved
            right, cost = right * (1.0 - doubt), cost + loss
        return Prospects(chances, right, cost)

    def interval(self, state: Array) -> Array:
        return self.fitted.ends

    def imagined(self) -> "SmoothModel":
        """Keep today's fit for good, which saves most of the time."""
        other = copy.copy(self)
        other._state, other._seen = self.state(), len(self.told.values)
        other.is_imagined, other.cells = True, None
        return other

    def independent(self, tally: Tally) -> Tally:
        if self.cells is None:
            return tally
        row, left = self.state()[0], Tally(self.m)
        values, _ = less_effects(self.cells, row, self.belief.noise(row) ** 2, self._between)
        left.add(Results(self.cells.alternatives, values))
        return left

    def worth_trying(self, kept: Array, worked: Array, failed: list[int]) -> Array:
        """Leave out each untried alternative whose nearest tried one has failed."""
        good, bad = self.positions.nearness(worked), self.positions.nearness(np.array(failed))
        left = kept & (good >= bad - 1e-9)
        return left if left.sum() > max(self._select, len(self.positions.columns) + 2) else kept

    def gaps(self, tally: Tally, among: Array) -> Array:
        """Return those in gaps that could hide a peak; or else, those that may be unlucky.

        Where most results are the lowest value, such as no sale, a normal model writes a region off
        after a few. By the rule of three, it takes 3 / rate of them to rule out the rate of sales
        that has been seen elsewhere.
        """
        found, told = self.positions.gaps(tally.counts, among), self.told
        sales = np.bincount(
            told.alternatives, told.weights * (told.values > told.values.min()), self.m
        )
        if found.any() or not 0 < 2 * sales.sum() < tally.size:
            return found
        rate = sales.sum() / (tally.counts + 1.0)[sales > 0].sum()
        misses = self.positions.nearby(tally.counts * (sales == 0))
        return among & (sales == 0) & (misses * rate < 3.0)
