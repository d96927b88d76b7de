"""What an agent is shown of its episodes, and what its actions mean: the setting `observation`."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import numpy as np
from gymnasium import spaces

from rs_gym.beliefs.location_scale import revealed
from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.numerics.jit import Array, on_arrays
from rs_gym.numerics.simd import TINY

if TYPE_CHECKING:
    from rs_gym.envs.engine import Engine
    from rs_gym.envs.task import Task

_BOUND = 1e300  # finite, as Gymnasium asks, and the same for every problem
_LARGEST_SAMPLE = 1e30  # that a history holds; float32 ends not far above


class Observer:
    """The belief itself."""

    name: ClassVar[str] = "belief"

    def __init__(self, task: Task) -> None:
        self.task = task

    def space(self) -> spaces.Box:
        return spaces.Box(-_BOUND, _BOUND, (self.task.width,), np.float64)

    def show(self, engine: Engine) -> Array:
        """A fresh array, with a row per episode."""
        return engine.obs.copy()

    def alternatives(self, engine: Engine, actions: Array) -> Array:
        """The engine's actions that an agent's stand for."""
        return actions

    def could_show(self, obs: Array) -> bool:
        """Whether these rows are observations as it gives them, and not changed by a wrapper."""
        count = self.task.belief.count(obs)
        whole = np.c_[count, obs[:, LEFT]]
        plain = (whole >= 0).all() and (whole % 1 == 0).all() and obs[:, TAKEN:].any(axis=1).all()
        return bool(plain and (count.sum(axis=1) == obs[:, TAKEN]).all())


class _Bounded(Observer):
    def _ends(self) -> list[tuple[int, float, float]]:
        """Each part of the observation: how many entries, and their least and greatest."""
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
        m, costs = self.task.m, [(self.task.m, -self._DEAR, self._DEAR)] * self.task.prices.blocks
        return [(2 * m, 0, 2), *costs, (1 + self._shows_stakes, 0, 2)]

    @property
    def _shows_stakes(self) -> bool:
        """Only where information is weighed against something else. Elsewhere it does harm: a
        network learns to care about the states with much at stake, and gets stuck in the others.
        """
        return self.task.online or self.task.can_stop

    def _order(self, obs: Array) -> Array:
        return np.argsort(
            -self.task.choice.sign * self.task.belief.mean(obs), axis=1, kind="stable"
        )

    @np.errstate(all="ignore")
    def show(self, engine: Engine) -> Array:
        task, obs = self.task, engine.obs
        belief, order = task.belief, self._order(obs)
        gaps, left = task.choice.gaps(obs), obs[:, LEFT:]
        blocks = gaps, belief.sd(obs), belief.noise(obs), task.prices.next(obs, task.m)
        gap, sd, noise, price = (np.take_along_axis(block, order, 1) for block in blocks)
        move = sd * on_arrays(revealed)(sd, noise, 1.0)  # of a mean, from one sample
        distance = np.where(move > 0, np.minimum(gap / move, _BOUND), np.inf)
        nearest = distance.min(axis=1, keepdims=True, initial=_BOUND)
        unit = move.max(axis=1, keepdims=True) + TINY
        # Each share is doubled: a network's first weights then respond to it sooner.
        each = [np.exp(nearest - distance), move / unit]
        whole = [
            *[nearest / (1 + nearest)] * self._shows_stakes,
            left / (left + obs[:, TAKEN, None]),
        ]
        costs = [np.clip(0.5 * np.log(price / unit), -self._DEAR, self._DEAR)] * task.prices.blocks
        return np.concatenate(
            [2 * np.hstack(each), *costs, 2 * np.hstack(whole)], 1, dtype=np.float32
        )

    def alternatives(self, engine: Engine, actions: Array) -> Array:
        rank = np.clip(actions, 0, self.task.m - 1)
        return np.where(
            rank == actions, self._order(engine.obs)[np.arange(len(rank)), rank], actions
        )


class History(_Bounded):
    """The last step alone: the agent must remember. Samples taken at reset stay on show."""

    name = "history"

    def _ends(self) -> list[tuple[int, float, float]]:
        task = self.task
        low, high = np.clip(task.belief.sample_range, -_LARGEST_SAMPLE, _LARGEST_SAMPLE)
        samples = 1 + task.m * task.problem.initial_samples
        return [(task.m, 0, 1), (samples, min(low, 0), max(high, 0)), (1, 0, task.budget)]

    def show(self, engine: Engine) -> Array:
        measured = engine.last[:, None] == np.arange(self.task.m)
        samples = np.c_[np.where(measured.any(axis=1), engine.samples, 0.0), engine.first_samples]
        if np.abs(samples).max() > _LARGEST_SAMPLE:
            raise ValueError(f'observation="history" holds samples up to {_LARGEST_SAMPLE:g}')
        return np.concatenate([measured, samples, engine.obs[:, LEFT:]], axis=1, dtype=np.float32)


OBSERVERS = {observer.name: observer for observer in (Observer, Ranked, History)}
