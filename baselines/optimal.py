"""The Bayes-optimal policy, for the few problems small enough to solve."""

import functools
import math
from typing import Any

import numpy as np

from baselines.dynamic_program import Model, solve
from baselines.stopping import StoppingRule, value_for_money
from rs_gym import checks
from rs_gym.beliefs.state import NORMAL, leaders
from rs_gym.checks import NotApplicable
from rs_gym.envs.bandit import OnlineBandit
from rs_gym.envs.task import Task
from rs_gym.evaluation.policy import Policy
from rs_gym.numerics.jit import Array
from rs_gym.numerics.special import LEAST

MAX_BUDGET = {2: 300, 3: 30}
_RESOLUTION = {2: 1000, 3: 120}
_MAX_CELLS = 2**30


def _objection(task: Any) -> str | None:
    if isinstance(task, OnlineBandit):
        return "on the bandit, gittins is the optimal policy"
    if task.layout.kind != NORMAL or task.objective != "value":
        return 'it needs independent normal beliefs and objective="value"'
    if task.m > (2 if task.can_stop else 3):
        return f"it solves up to 3 alternatives, or 2 with stopping, not {task.m}"
    if task.budget > MAX_BUDGET[task.m]:
        return f"with {task.m} alternatives it solves budgets up to {MAX_BUDGET[task.m]}"
    public = [task.problem.numbers[name] for name in ("prior_mean", "prior_var", "noise_var")]
    public += [task.budgets, task.costs] if task.can_stop else [task.budgets]
    if any(s.distribution or (task.problem.shuffle and np.ptp(s.values)) for s in public):
        return "it needs the same prior, costs and budget in every episode"
    return "it needs initial_samples=0" if task.problem.initial_samples else None


def _model(task: Any) -> Model:
    mean, var, noise_var = (
        np.full(task.m, task.problem.numbers[name].values)
        for name in ("prior_mean", "prior_var", "noise_var")
    )
    price = None
    if task.can_stop:
        steps = np.diff(task.total_cost)[:, None] if task.total_cost.size else task.costs.values
        price = np.broadcast_to(steps, (task.budget, task.m))
    return Model(mean, np.sqrt(var), np.sqrt(noise_var), task.budget, price)


class Optimal(Policy):
    """Solves the task by dynamic programming when it is made, in a few seconds.

    `value` is the expected raw return, `loss` the expected loss, and `error` the discretisation
    error of both. `resolution` is the number of grid points on each side of the prior.
    Among actions that are equally good, and off the grid, it follows KG.
    """

    name = "optimal"

    def __init__(self, env: Any, *, resolution: int | None = None, seed: int | None = None) -> None:
        super().__init__(env, seed)
        task: Task = self.task
        if reason := _objection(task):
            raise NotApplicable(f"optimal does not apply: {reason}")
        states = math.comb(task.budget + task.m, task.m)
        finest = min(int((_MAX_CELLS / states) ** (1 / (task.m - 1)) / 2), 10 * _RESOLUTION[task.m])
        resolution = _RESOLUTION[task.m] if resolution is None else resolution
        self._half = checks.whole_number("resolution", resolution, 10, finest)
        self._model = model = _model(task)
        solution = solve(model, self._half)
        self._spacing, self._gain = solution.spacing, solution.gain
        self._place, self._best = solution.place, solution.best
        self._kg_rule = StoppingRule(task, "kg", None) if task.can_stop else None
        self.value = float(model.mean.max() + solution.gain)
        prior = task.layout.pack(model.mean[None], model.sd, model.noise)
        self.loss = float(task.headroom(prior)[0] - solution.gain)

    @functools.cached_property
    def error(self) -> float:
        """How far the value moves on a grid half as fine."""
        return abs(solve(self._model, self._half // 2).gain - self._gain)

    def act(self, obs: Array, keys: Array) -> Array:
        task, model, m = self.task, self._model, self.task.m
        moved = task.layout.mean(obs) - model.mean
        cell = np.rint((moved[:, :-1] - moved[:, -1:]) / self._spacing) + self._half
        inside = np.clip(cell, 0, 2 * self._half).astype(np.int64)
        counts = np.minimum(task.layout.count(obs) * (model.sd > 0), task.budget).astype(np.int64)
        bits = self._best[self._place[tuple(counts.T)], inside[:, 1] if m == 3 else 0, inside[:, 0]]
        best = (bits[:, None] >> np.arange(m + 1)) & 1 == 1
        factors = value_for_money(task, obs, star=False)
        free = (inside != cell).any(axis=1) | ~best[:, :m].any(axis=1)
        known = np.where(factors > -np.inf, LEAST, -np.inf)
        actions = leaders(np.where(best[:, :m] | free[:, None], factors, known), m)
        if self._kg_rule:
            # Where one sample pays for itself, going on is right whatever the nearest cell says.
            actions[best[:, m] & self._kg_rule.stops(obs, factors)] = m
        return actions
