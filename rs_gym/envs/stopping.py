"""Ranking and selection when samples cost, and the agent decides when to stop."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from rs_gym import checks
from rs_gym.envs.engine import Engine
from rs_gym.envs.setting import Setting
from rs_gym.envs.task import TAKEN, Task
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.simd import TINY

MAX_TABULATED = 1_000_000  # budget, when the cost is a function


def _tabulate(cost: Callable[[int], float], budget: int) -> Array:
    """The total cost of 0, 1, ... samples, checked to be convex."""
    checks.whole_number("budget, with a cost function,", budget, 1, MAX_TABULATED)
    total = checks.array("cost", [cost(n) for n in range(budget + 1)])
    if total.ndim != 1:
        raise ValueError("a cost function must return one number, the total cost of n samples")
    steps, slack = np.diff(total), 1e-12 * np.abs(total).max()
    if steps.min() < -slack:
        raise ValueError(f"cost must not fall, but does after {int(steps.argmin())} samples")
    if (bends := np.flatnonzero(np.diff(steps) < -slack)).size:
        raise ValueError(f"cost must be convex, but is not at {int(bends[0]) + 1} samples")
    return np.asarray(total - total[0])


@kernel
def _charge(obs: Array, m: int, actions: Array, total_cost: Array, paid: Array) -> Array:
    reward, first = np.zeros(len(obs)), obs.shape[1] + TAKEN - m
    for b in range(len(obs)):
        if 0 <= actions[b] < m:
            reward[b] = -obs[b, first + actions[b]]
            paid[b] -= reward[b]
            n = int(obs[b, TAKEN])
            if n + 1 < total_cost.size:
                for i in range(m):
                    obs[b, first + i] = max(total_cost[n + 1] - total_cost[n], 0.0)
    return reward


class CostStopping(Task):
    """Measure for as long as it is worth the cost, then select the highest posterior mean.

    Actions: i measures alternative i; M, the number of alternatives, stops.
    Observation: the belief, the cost of the next sample of each alternative, then the samples
        taken and the budget left.
    Reward: minus each sample's cost, and the highest posterior mean on the last step.
    Start: the prior, with true means drawn from it unless `truth` is given.
    Ending: terminated on a stop, or when the budget is spent.
    Arguments: `budget=200`, `cost=0.001` (a number, one per alternative, or a convex function
        giving the total cost of n samples), and the settings of every task.
    """

    id: ClassVar[str] = "CostStopping-v0"
    defaults: ClassVar[dict[str, Any]] = {"budget": 200, "cost": 0.001}
    can_stop: ClassVar[bool] = True

    def configure(self, settings: dict[str, Any]) -> dict[str, int | None]:
        cost = settings["cost"]
        self.total_cost = _tabulate(cost, self.budget) if callable(cost) else np.empty(0)
        first = max(self.total_cost[1], 0.0) if callable(cost) else cost
        self.costs = Setting("cost", first, 0.0, checks.MAX_MEAN)
        self.uneven = bool(self.costs.values.ndim) and not self.costs.shared
        return {"cost": self.costs.length}

    def price(self, obs: Array) -> Array:
        """The cost of the next sample of each alternative."""
        return obs[:, self.layout.width : TAKEN]

    def log_mean_price(self, obs: Array) -> Array:
        price = self.price(obs)
        return np.log(np.maximum(price.mean(axis=1) if self.uneven else price[:, 0], TINY))

    def log_relative_price(self, obs: Array) -> Array | float:
        """log of each alternative's cost as a share of the mean cost."""
        if not self.uneven:
            return 0.0
        return np.log(np.maximum(self.price(obs), TINY)) - self.log_mean_price(obs)[:, None]

    def start(self, obs: Array, keys: Array, order: Array | None) -> None:
        super().start(obs, keys, order)
        self.price(obs)[:] = self.costs.draw(keys, self.m, order)

    def pay(self, engine: Engine, actions: Array) -> Array:
        return _charge(engine.obs, self.m, actions, self.total_cost, engine.paid)

    def expected_reward(self, engine: Engine, actions: Array) -> Array:
        price = self.price(engine.obs)[np.arange(len(actions)), np.clip(actions, 0, self.m - 1)]
        measures = (actions >= 0) & (actions < self.m)
        return super().expected_reward(engine, actions) - np.where(measures, price, 0.0)

    def loss(self, metrics: dict[str, Array], obs: Array, paid: Array) -> Array | None:
        return metrics["opportunity_cost"] + paid if self.problem.knows_truth else None
