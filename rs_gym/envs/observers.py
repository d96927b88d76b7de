"""What an agent is shown of its episodes, and what its actions mean: the setting `observation`."""

from typing import ClassVar

import numpy as np
from gymnasium import spaces

from rs_gym.beliefs.location_scale import revealed
from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.envs.episodes import Seen
from rs_gym.envs.problem import Problem
from rs_gym.numerics.jit import Array, on_arrays
from rs_gym.numerics.simd import TINY

_BOUND = 1e300  # finite, as Gymnasium asks, and the same for every problem
_LARGEST_SAMPLE = 1e30  # that a history holds; float32 ends not far above


class Observer:
    """Shows the belief itself. A subclass shows something else, and is listed in `OBSERVERS`."""

    name: ClassVar[str] = "belief"

    def __init__(self, problem: Problem, trades_off: bool = False) -> None:
        """Take the problem, and whether its task weighs information against costs or earnings."""
        self.problem, self.trades_off = problem, trades_off

    def space(self) -> spaces.Box:
        """Return the space of one observation."""
        return spaces.Box(-_BOUND, _BOUND, (self.problem.width,), np.float64)

    def show(self, seen: Seen) -> Array:
        """Return a fresh array of observations, with a row per episode."""
        return seen.obs.copy()

    def alternatives(self, seen: Seen, actions: Array) -> Array:
        """Return the engine's actions that an agent's stand for."""
        return actions

    def could_show(self, obs: Array) -> bool:
        """Return whether it could give these rows, and so no wrapper seems to have changed them."""
        count = self.problem.belief.count(obs) + self.problem.pending(obs)
        whole = np.c_[count, obs[:, LEFT]]
        plain = (whole >= 0).all() and (whole % 1 == 0).all() and obs[:, TAKEN:].any(axis=1).all()
        return bool(plain and (count.sum(axis=1) == obs[:, TAKEN]).all())


class _Bounded(Observer):
    def _ends(self) -> list[tuple[int, float, float]]:
        """Return each part of the observation: its number of entries, their least and greatest."""
        raise NotImplementedError

    def space(self) -> spaces.Box:
        sizes, low, high = zip(*self._ends(), strict=True)
        ends = np.repeat(np.array([low, high], np.float32), sizes, axis=1)
        return spaces.Box(ends[0], ends[1])

    def could_show(self, obs: Array) -> bool:
        space = self.space()
        return bool(((space.low <= obs) & (obs <= space.high)).all())


class Ranked(_Bounded):
    """Ratios, for alternatives in order of their means. A network then has no symmetry to learn."""

    name = "ranked"
    _DEAR = (
        4.0  # where half the log of a cost is cut off: some 3,000 times the unit, or as much less
    )

    def _ends(self) -> list[tuple[int, float, float]]:
        m, costs = (
            self.problem.m,
            [(self.problem.m, -self._DEAR, self._DEAR)] * self.problem.prices.blocks,
        )
        return [((2 + self.problem.arrival.is_late) * m, 0, 2), *costs, (1 + self.trades_off, 0, 2)]

    def _order(self, obs: Array) -> Array:
        return np.argsort(
            -self.problem.choice.sign * self.problem.belief.mean(obs), axis=1, kind="stable"
        )

    @np.errstate(all="ignore")
    def show(self, seen: Seen) -> Array:
        problem, obs = self.problem, self.problem.narrowed(seen.obs)
        belief, order = problem.belief, self._order(seen.obs)
        gaps, left = problem.choice.gaps(obs), obs[:, LEFT:]
        blocks = gaps, belief.sd(obs), belief.noise(obs), problem.prices.next(obs, problem.m)
        gap, sd, noise, price = (np.take_along_axis(block, order, 1) for block in blocks)
        move = sd * on_arrays(revealed)(sd, noise, 1.0)  # of a mean, from one sample
        distance = np.where(move > 0, np.minimum(gap / move, _BOUND), np.inf)
        nearest = distance.min(axis=1, keepdims=True, initial=_BOUND)
        unit = move.max(axis=1, keepdims=True) + TINY
        # Each share is doubled: a network's first weights then respond to it sooner.
        each = [np.exp(nearest - distance), move / unit]
        if most := problem.arrival.most_pending:
            each.append(np.take_along_axis(problem.pending(seen.obs), order, 1) / most)
        # What is at stake is shown only where it is traded off. Elsewhere it does harm: a network
        # learns to care about the states with much at stake, and gets stuck in the others.
        whole = [
            *[nearest / (1 + nearest)] * self.trades_off,
            left / (left + obs[:, TAKEN, None]),
        ]
        costs = [
            np.clip(0.5 * np.log(price / unit), -self._DEAR, self._DEAR)
        ] * problem.prices.blocks
        return np.concatenate(
            [2 * np.hstack(each), *costs, 2 * np.hstack(whole)], 1, dtype=np.float32
        )

    def alternatives(self, seen: Seen, actions: Array) -> Array:
        rank = np.clip(actions, 0, self.problem.m - 1)
        return np.where(rank == actions, self._order(seen.obs)[np.arange(len(rank)), rank], actions)


class History(_Bounded):
    """The last step alone: the agent must remember. Samples taken at reset stay on show."""

    name = "history"

    def _ends(self) -> list[tuple[int, float, float]]:
        problem = self.problem
        low, high = np.clip(problem.belief.sample_range, -_LARGEST_SAMPLE, _LARGEST_SAMPLE)
        m, most = problem.m, problem.arrival.most_pending
        counts = [(m, 0, most + 1)] if most else []
        samples = (m if most else 1) + problem.n_first
        return [(m, 0, 1), *counts, (samples, min(low, 0), max(high, 0)), (1, 0, problem.budget)]

    def show(self, seen: Seen) -> Array:
        measured, results = seen.last[:, None] == np.arange(self.problem.m), seen.results
        if not self.problem.arrival.is_late:
            results = np.where(measured.any(axis=1), results, 0.0)
        samples = np.c_[results, seen.first_samples]
        if np.abs(samples).max() > _LARGEST_SAMPLE:
            raise ValueError(f'observation="history" holds samples up to {_LARGEST_SAMPLE:g}')
        return np.concatenate([measured, samples, seen.obs[:, LEFT:]], axis=1, dtype=np.float32)


OBSERVERS = {observer.name: observer for observer in (Observer, Ranked, History)}
