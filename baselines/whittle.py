"""An index for stopping, from each alternative's own problem against a sure value."""

from typing import Any

import numpy as np

from baselines.base import Baseline, Grid
from baselines.grids import mean_cost, steps
from rs_gym import checks
from rs_gym.beliefs.state import leaders
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array


class Whittle(Baseline):
    """Measure the highest mean + b, where b is how far it may be from a sure rival and be sampled.

    It stops when the rule "esp" does, and also the leader's mean - `caution` × b is above every
    other index. A `threshold` stands for the cost, in the index too.
    """

    name = "whittle"
    needs = ("boundaries",)
    default_stop = "esp"
    stops_apart = False

    def __init__(self, env: Any, *, caution: float = 0.5, **common: Any) -> None:
        super().__init__(env, **common)
        self.caution = checks.number("caution", caution, 0.0, 1.0)

    def objection(self, task: Task) -> str | None:
        return None if task.can_stop else "it is for CostStopping-v0"

    @property
    def grid(self) -> Grid:
        """The values that tuning tries, which depend on the task's costs."""
        costs = steps(mean_cost(self.task) / 4, mean_cost(self.task) * 2.1, 2**0.5)
        return {
            "caution": [0, 0.25, 0.5, 0.75, 1],
            ("stop", "threshold"): [("esp", cost) for cost in costs],
        }

    def _reaches(self, obs: Array) -> tuple[Array, Array]:
        assert self.stopping
        return self.task.values.reaches(obs, self.stopping.costs(obs))

    def _scores(self, obs: Array, keys: Array) -> Array:
        return self.task.belief.mean(obs) + self._reaches(obs)[1]

    def _stops(self, obs: Array, factors: Array | None) -> Array:
        if self.stopping is None or self.stopping.rule != "esp":
            return super()._stops(obs, factors)
        mean, (below, above) = self.task.belief.mean(obs), self._reaches(obs)
        first, gaps = self.task.choice.picked(obs), self.task.choice.gaps(obs)
        if not self.task.measures_any:
            below, above = self.task.measurable(obs) * np.array([below, above])
        hoped = np.where(first | (above == 0), -np.inf, mean + above).max(axis=1)
        clear = (mean - self.caution * below)[first] >= hoped
        is_closed = gaps >= np.where(first, below, above)
        return clear & is_closed.all(axis=1)

    def _best(self, obs: Array, keys: Array, scores: Array) -> Array:
        # One that is not worth sampling at any gap must not hold the lead while others are.
        spent = scores == self.task.belief.mean(obs)
        return leaders(np.where(spent & ~spent.all(axis=1, keepdims=True), -np.inf, scores), self.m)
