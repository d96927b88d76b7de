"""Ranking and selection: spend a fixed budget, then select the highest posterior mean."""

from typing import Any, ClassVar

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.state import CORRELATED, leaders
from rs_gym.envs.engine import Engine
from rs_gym.envs.task import Task
from rs_gym.information.best import entropies, probabilities
from rs_gym.information.gain import log_gains
from rs_gym.information.lookahead import expected_after
from rs_gym.numerics.jit import Array


class RankingSelection(Task):
    """Find the best of several alternatives with a fixed number of noisy measurements.

    Actions: i measures alternative i.
    Observation: the belief, then the samples taken and the budget left.
    Reward: on the last step, the highest posterior mean (`objective="value"`), minus the
        entropy of which is best ("entropy"), or the chance that the selection is best ("correct").
    Start: the prior, with true means drawn from it unless `truth` is given.
    Ending: terminated when the budget is spent.
    Arguments: `budget=50`, `objective="value"`, and the settings of every task.
    """

    id: ClassVar[str] = "RankingSelection-v0"
    defaults: ClassVar[dict[str, Any]] = {"budget": 50, "objective": "value"}

    def configure(self, settings: dict[str, Any]) -> dict[str, int | None]:
        objectives = ("value", "entropy", "correct")
        self.objective = checks.one_of("objective", settings["objective"], objectives)
        return {}

    def potential(self, obs: Array) -> Array:
        if self.objective == "value":
            return super().potential(obs)
        if self.objective == "entropy":
            return -entropies(obs, self.m, self.layout.kind)
        chances = probabilities(obs, self.m, self.layout.kind)
        mean, selection = self.layout.mean(obs), leaders(obs, self.m)
        # Known alternatives that tie share one chance, and selecting any of them is correct.
        tied = (mean == mean.max(axis=1, keepdims=True)) & (self.layout.sd(obs) == 0)
        rows = np.arange(len(obs))
        return np.asarray(
            chances[rows, selection] * np.where(tied[rows, selection], tied.sum(1), 1)
        )

    def expected_reward(self, engine: Engine, actions: Array) -> Array:
        if self.objective == "value":
            return super().expected_reward(engine, actions)
        obs, measured = engine.obs, np.maximum(actions, 0)
        if self.objective == "entropy" and self.layout.kind != CORRELATED:
            gains = log_gains(obs, self.m, self.layout.kind, measured)
            gain = np.exp(gains[np.arange(len(obs)), measured])
        else:
            after = expected_after(self.potential, self.layout, obs, engine.roots, measured)
            gain = after - self.potential(obs)
        return np.where(actions >= 0, gain, 0.0)

    def headroom(self, obs: Array) -> Array:
        if self.objective == "value":
            return super().headroom(obs)
        return (self.objective == "correct") - self.potential(obs)

    def loss(self, metrics: dict[str, Array], obs: Array, paid: Array) -> Array | None:
        if self.objective == "entropy":
            return -self.potential(obs)
        if not self.problem.knows_truth:
            return None
        return metrics["opportunity_cost"] if self.objective == "value" else 1 - metrics["correct"]


class RankingSelectionEntropy(RankingSelection):
    """Learn which alternative is best, as surely as a fixed number of measurements allows.

    Actions: i measures alternative i.
    Observation: the belief, then the samples taken and the budget left.
    Reward: on the last step, minus the entropy of which is best, in nats.
    Start: the prior, with true means drawn from it unless `truth` is given.
    Ending: terminated when the budget is spent.
    Arguments: `budget=50`, `objective="entropy"`, and the settings of every task.
    """

    id: ClassVar[str] = "RankingSelectionEntropy-v0"
    defaults: ClassVar[dict[str, Any]] = {"budget": 50, "objective": "entropy"}
