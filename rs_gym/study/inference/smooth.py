"""A study's smooth model: the belief that the environments have, over any blocks and results."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from rs_gym.fitted.blocks.cells import NO_BLOCK, has_parts, parts_of
from rs_gym.fitted.results import Results
from rs_gym.fitted.smooth import behind, fitting, noise
from rs_gym.fitted.smooth.belief import Smooth
from rs_gym.fitted.smooth.estimates import chance_of_lucky_blocks, less_effects
from rs_gym.fitted.smooth.positions import Positions
from rs_gym.fitted.smooth.posterior import Fitted
from rs_gym.fitted.smooth.values import SmoothValues
from rs_gym.information.correct_selection.monte_carlo import Prospects
from rs_gym.numerics.jit import Array
from rs_gym.study.inference.model import Model
from rs_gym.study.inference.tally import Tally
from rs_gym.study.options import Options


def _outermost(labels: Sequence[Any]) -> Array:
    """Return a number for each block, which is that of its first label that is not always alike."""
    parts = [tuple(map(repr, parts_of(label))) for label in labels]
    depth = next((k for k in range(1, len(parts[0])) if len({own[:k] for own in parts}) > 1), None)
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(own[:depth], len(seen)) for own in parts])


class SmoothModel(Model):
    """This keeps every result, since the smooth belief is fitted anew to them all.

    Decisions rest on a quick fit and the results since. What is reported rests on a thorough fit.

    Attributes:
        results: all so far, in blocks that are independent.
        is_imagined: whether it is `imagined`, and so keeps no more of them.
    """

    belief: Smooth
    room, contenders = 4, 5

    def __init__(self, options: Options, positions: Positions) -> None:
        super().__init__(options, positions.m, {"belief": SmoothValues(Smooth(positions))})
        self._most, self.is_imagined = options.most_each, False
        self._told = Results(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64))
        self.results = self._told._replace(blocks=None)
        self._seen, self._between = 0, 0.0  # results that `_state` has; and as in `Fitted`
        self._fitted: Fitted | None = None
        self._narrowed: tuple[list[int], Array] | None = None

    def observe(self, new: Results, labels: Sequence[Any]) -> None:
        self.belief.count(self._state)[:] += np.bincount(
            new.alternatives, new.counts, self.belief.m
        )
        self._fitted = self._narrowed = None
        new = new._replace(values=self._orient(new.values))
        if self.is_imagined:
            return self.belief.take_in(self._state[0], new.alternatives, new.values)
        self._told = self._told.followed_by(new)
        self.results, numbers = self._told._replace(blocks=None), np.asarray(self._told.blocks)
        if not (alone := numbers == NO_BLOCK).all():
            is_nested = self._most == np.inf and has_parts(labels)
            numbers = _outermost(labels)[numbers] if is_nested else numbers
            numbers = np.where(alone, len(labels) + alone.cumsum(), numbers)
            self.results = self.results._replace(blocks=numbers)

    @property
    def description(self) -> str:
        return "smooth" if self.results.blocks is None else "smooth, with blocks"

    @property
    def has_own_blocks(self) -> bool:
        if self.results.blocks is None:
            return False
        cells = self.results.as_cells()
        return len(cells.values) < len(self.results.values) and not cells.shares_blocks

    @property
    def fitted(self) -> Fitted:
        """The thorough fit to all the results."""
        positions = self.belief.positions
        self._fitted = self._fitted or fitting.fit(
            positions, self.results, self._most, fitting.THOROUGH
        )
        return self._fitted

    def state(self, settled: bool = False) -> Array:
        size = len(self.results.values)
        if settled and size and not self.is_imagined:
            self.belief.write((state := self._state.copy())[0], self.fitted, to_choose=True)
            return state
        if self._seen < size:
            row = self._state[0].copy()  # so that an interrupt leaves no half of an update
            between = self.belief.follow(row, self.results, self._seen, self._between, self._most)
            self._state, self._seen, self._between = row[None], size, between
        return self._state.copy()

    def independent(self, tally: Tally) -> Tally:
        if self.results.blocks is None or self.is_imagined:
            return tally
        row, cells, left = self.state()[0], self.results.as_cells(), Tally(self.belief.m)
        values = less_effects(cells, row, self.belief.noise(row) ** 2, self._between)[0]
        left.add(cells.alternatives, values)
        return left

    def shared_cells(self) -> Results | None:
        if self.results.blocks is None or self.is_imagined:
            return None
        return cells if (cells := self.results.as_cells()).shares_blocks else None

    def widen(self, obs: Array, more: Array) -> None:
        super().widen(obs, more)
        self.belief.own(obs)[:] = np.hypot(self.belief.own(obs), np.sqrt(more))

    def narrowed(self, state: Array, pending: list[int]) -> Array:
        """Go on from the last answer where that is possible, since each step takes long."""
        if self._narrowed and pending[: len(self._narrowed[0])] == self._narrowed[0]:
            done, state = self._narrowed[0], self._narrowed[1].copy()
        else:
            done = []
        for i in pending[len(done) :]:
            self.belief.narrow(state, (np.arange(self.belief.m) == i)[None])
        self._narrowed = list(pending), state
        return state.copy()

    def imagined(self) -> "SmoothModel":
        """Keep today's fit for good, which saves most of the time."""
        other = copy.copy(self)
        other._state, other._seen = self.state(settled=True), len(self.results.values)
        other.is_imagined = True
        return other

    def prospects(self, obs: Array, out: Array, more: Array, with_cost: bool = True) -> Prospects:
        found = self.values.prospects(obs, with_cost)
        if not self.is_imagined:
            found = self._with_luck(found, self.task.choice.picked(obs)[0], out)
        if np.ptp(self.results.values) or self.belief.count(obs)[0, ~out].min() >= self._most:
            return found
        chances = ~out[None] * found.chances.sum() / np.count_nonzero(~out)
        return Prospects(chances, chances.max(axis=1), np.full(1, np.nan))

    def _with_luck(self, found: Prospects, chosen: Array, out: Array) -> Prospects:
        """Allow for rare results that have yet to come: of the chosen, and of their rivals."""
        (chances, right, cost), fitted, results = found, self.fitted, self.results
        positions, is_open = self.belief.positions, self.belief.count(self._state)[0] < self._most
        heirs = ~(chosen | out | fitted.hopeless)
        for i in np.flatnonzero(chosen & heirs.any()).tolist():
            risks = [noise.unlucky(positions, results, i, heirs & is_open)]
            if is_open[i] and (results.values < fitted.knee).any():
                risks.append(behind.lurking(positions, fitted, results, i))
            if is_open[heirs].any() or is_open[i]:
                doubt = chance_of_lucky_blocks(results, i)
                risks.append((doubt, doubt * min(fitted.noise[i] ** 0.5, np.ptp(results.values))))
            for doubt, loss in risks:
                moved = heirs / heirs.sum() - (np.arange(len(out)) == i)
                chances = chances + doubt * chances[0, i] * moved
                right, cost = right * (1.0 - doubt), cost + loss
        return Prospects(chances, right, cost)

    def interval(self, state: Array) -> Array:
        return self.fitted.ends
