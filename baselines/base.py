"""What all analytic agents share: scores, warm-up, and a stopping rule where the task has one."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from baselines.stopping import StoppingRule
from rs_gym import checks
from rs_gym.beliefs.state import leaders
from rs_gym.checks import NotApplicable
from rs_gym.envs.task import Task
from rs_gym.evaluation.policy import Policy
from rs_gym.numerics.jit import Array


class Baseline(Policy):
    """A sampling rule that measures the alternative with the highest score.

    Args:
        env: an rs-gym environment, single or vectorised, read for its public settings.
        warmup: samples of each alternative to take first.
        stop: on CostStopping, "kg", "kg_star", "eoc_bonferroni" or "fixed".
        threshold: the stopping rule's; by default the cost, and for "fixed" the budget.
        seed: for a randomised rule.
    """

    name: ClassVar[str]
    needs: ClassVar[tuple[str, ...]] = ()  # the methods of `Values` that the rule calls
    default_stop: ClassVar[str] = "kg_star"
    scored_as: ClassVar[str | None] = None  # the stopping rule that can reuse the scores
    default_warmup: ClassVar[int] = 0

    def __init__(
        self,
        env: Any,
        *,
        warmup: int | None = None,
        stop: str | None = None,
        threshold: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(env, seed)
        self.belief, self.values, self.m = self.task.belief, self.task.values, self.task.m
        if reason := self.objection(self.task) or self.values.missing(*self.needs):
            raise NotApplicable(f"{self.name} does not apply: {reason}")
        warmup = self.default_warmup if warmup is None else warmup
        self.warmup = checks.whole_number("warmup", warmup, 0)
        self.stopping: StoppingRule | None = None
        if self.task.can_stop:
            rule = self.default_stop if stop is None else stop
            self.stopping = StoppingRule(self.task, rule, threshold)
        elif stop is not None or threshold is not None:
            raise ValueError(f"stop and threshold apply to CostStopping-v0, not {self.task.id}")

    def objection(self, task: Task) -> str | None:
        """Why this agent is not defined for the task, if it is not."""
        return None

    @abstractmethod
    def _scores(self, obs: Array, keys: Array) -> Array:
        """A fresh (episodes, alternatives) array."""

    def scores(self, observation: Any) -> Array:
        """The index that the rule maximises, per alternative; one draw of it if it is random."""
        obs, keys, shape = self._checked(observation)
        return self._scores(obs, keys).reshape(*shape, self.m)

    def _best(self, obs: Array, keys: Array, scores: Array) -> Array:
        """Where each row's scores are highest; the first such place."""
        return leaders(np.ascontiguousarray(scores), self.m)

    def act(self, obs: Array, keys: Array) -> Array:
        scores = self._scores(obs, keys)
        actions = self._best(obs, keys, scores)
        if self.warmup:
            count = np.where(self.belief.sd(obs) > 0, self.belief.count(obs), np.inf)
            fewest = leaders(-count, self.m)
            actions = np.where(count[np.arange(len(obs)), fewest] < self.warmup, fewest, actions)
        if self.stopping:
            actions[
                self.stopping.stops(obs, scores if self.stopping.rule == self.scored_as else None)
            ] = self.m
        return actions
