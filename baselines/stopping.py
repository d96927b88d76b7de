"""Stopping rules, and how costs enter the KG family's scores."""

from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.state import leaders
from rs_gym.envs.task import LEFT, TAKEN, Task
from rs_gym.information.best import log_bonferroni
from rs_gym.information.kg import best_batch, kg_factors, kg_star_factors
from rs_gym.numerics.jit import Array

RULES = ("kg", "kg_star", "eoc_bonferroni", "fixed")


def value_for_money(task: Any, obs: Array, star: bool) -> Array:
    """log KG or KG* factors, each over its alternative's cost as a share of the mean cost."""
    m, kind = task.m, task.layout.kind
    factors = kg_star_factors(obs, m, kind, obs[:, LEFT]) if star else kg_factors(obs, m, kind)
    return factors - task.log_relative_price(obs) if task.can_stop else factors


def best_batch_at_cost(task: Any, obs: Array, net: bool) -> Array:
    """log of the best value over cost, or less cost, of a batch of one alternative's samples."""
    price = task.price(obs).copy() if task.can_stop else np.zeros((len(obs), task.m))
    total_cost = task.total_cost if task.can_stop else np.empty(0)
    left = np.maximum(obs[:, LEFT], 1.0)
    return best_batch(obs, task.m, task.layout.kind, left, price, total_cost, net)


class StoppingRule:
    """When to stop sampling.

    "kg" stops when no single sample is worth its cost, and "kg_star" when no batch of one
    alternative's samples is (Frazier and Powell, 2008 and 2010). "eoc_bonferroni" stops when
    the bound on the expected opportunity cost is down to the threshold, and "fixed" after
    `threshold` samples. A threshold stands in for the mean cost of a sample.
    """

    def __init__(self, task: Task, rule: str, threshold: float | None) -> None:
        self.task: Any = task
        self.rule = checks.one_of("stopping rule", rule, RULES)
        self.threshold = None if threshold is None else checks.number("threshold", threshold, 0.0)

    def stops(self, obs: Array, scores: Array | None = None) -> Array:
        """Which rows stop. `scores` are the rule's own factors, if they are already at hand."""
        task, rule = self.task, self.rule
        if rule == "fixed":
            return obs[:, TAKEN] >= (np.inf if self.threshold is None else self.threshold)
        if rule == "kg_star" and self.threshold is None and task.total_cost.size:
            return np.asarray(best_batch_at_cost(task, obs, net=False).max(axis=1) <= 0.0)
        if rule == "eoc_bonferroni":
            value = log_bonferroni(obs, task.m, task.layout.kind)
        else:
            scores = value_for_money(task, obs, rule == "kg_star") if scores is None else scores
            value = scores[np.arange(len(obs)), leaders(scores, task.m)]
        if self.threshold is None:
            return np.asarray(value <= task.log_mean_price(obs))
        return np.asarray(value <= (np.log(self.threshold) if self.threshold else -np.inf))
