"""The knowledge-gradient family."""

from typing import Any

import numpy as np

from baselines.base import Baseline
from baselines.stopping import best_batch_at_cost, value_for_money
from rs_gym.beliefs.state import NORMAL, STUDENT
from rs_gym.envs.bandit import OnlineBandit
from rs_gym.envs.task import Task
from rs_gym.information.shortlist import kg_choices
from rs_gym.numerics.jit import Array


class KG(Baseline):
    """Measure where one sample raises the best mean most (Frazier, Powell and Dayanik, 2008).

    Scores are log KG factors. Ties go to the lowest index.
    """

    name = "kg"
    default_stop = scored_as = "kg"

    def _scores(self, obs: Array, keys: Array) -> Array:
        return value_for_money(self.task, obs, star=False)

    def act(self, obs: Array, keys: Array) -> Array:
        if self.m > 32 and self.kind == NORMAL and not (self.warmup or self.stopping):
            return kg_choices(obs, self.m)
        return super().act(obs, keys)


class LL1(KG):
    """KG's name when the variance is unknown (Chick, Branke and Schmidt, 2010)."""

    name = "ll1"

    def objection(self, task: Task) -> str | None:
        if task.layout.kind == STUDENT:
            return None
        return 'it is for belief="normal_gamma"; with known noise ask for kg'


class KGStar(Baseline):
    """KG with the best value per sample over batches of any size that the budget allows.

    Frazier and Powell (2010), eq. 8, with the exact integer maximum. Scores are logs.
    """

    name = scored_as = "kg_star"

    def _scores(self, obs: Array, keys: Array) -> Array:
        return value_for_money(self.task, obs, star=True)


class Blinkered(Baseline):
    """Measure where some batch of samples has the greatest total value less its cost.

    Tolpin and Shimony's rule, as Frazier and Powell (2010) describe it. Scores are logs;
    where no batch pays for itself they are KG*'s.
    """

    name = "blinkered"

    def _scores(self, obs: Array, keys: Array) -> Array:
        scores = best_batch_at_cost(self.task, obs, net=True)
        if (rows := scores.max(axis=1) == -np.inf).any():
            scores[rows] = value_for_money(self.task, obs[rows], star=True)
        return scores


class OLKG(Baseline):
    """Online KG: the mean, plus the KG factor times the discounted pulls to come (Powell, 2010)."""

    name = "olkg"

    def objection(self, task: Task) -> str | None:
        return None if isinstance(task, OnlineBandit) else "it is for OnlineBandit-v0; try kg"

    def _scores(self, obs: Array, keys: Array) -> Array:
        task: Any = self.task
        factors = np.exp(value_for_money(task, obs, star=False))
        return np.asarray(self.layout.mean(obs) + task.future(obs)[:, None] * factors)
