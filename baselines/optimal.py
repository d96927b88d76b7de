"""The Bayes-optimal policy, for the few problems small enough to solve."""

import functools
import math
from typing import Any

import numpy as np

from baselines.bandit_program import solve_bandit
from baselines.dynamic_program import Model, solve
from baselines.stopping import StoppingRule, value_for_money
from rs_gym import checks
from rs_gym.beliefs.beta import SUCCESSES
from rs_gym.beliefs.state import leaders
from rs_gym.envs.task import Task
from rs_gym.evaluation.policy import Policy
from rs_gym.information.choice import BestOne
from rs_gym.numerics.jit import Array
from rs_gym.numerics.special import LEAST

MAX_BUDGET = {2: 300, 3: 30}
MAX_PULLS = 250  # of two yes/no arms, whose policy then takes 170 MB
_RESOLUTION = {2: 1000, 3: 120}
_MAX_CELLS = 2**30


def _require(holds: bool, reason: str) -> None:
    if not holds:
        raise checks.NotApplicable(f"optimal does not apply: {reason}")


def first_observation(task: Task) -> Array:
    """As a batch of one, once it is sure to be the same in every episode."""
    hidden = ("truth", "true_noise_var")
    public = [setting for name, setting in task.problem.numbers.items() if name not in hidden]
    public += [task.budgets, *task.prices.settings]
    varies = any(s.distribution or (task.problem.shuffle and np.ptp(s.values)) for s in public)
    _require(not varies, "it needs the same prior, costs and budget in every episode")
    _require(not task.problem.initial_samples, "it needs initial_samples=0")
    return task.prior()[0]


class _OnGrid:
    """Selection and stopping with normal beliefs. Among equals, and off the grid, it follows KG."""

    def __init__(self, task: Task, resolution: int | None) -> None:
        m, prices = task.m, task.prices
        _require(not task.online, "on the bandit with normal arms, gittins is the optimal policy")
        _require(task.objective == "value", 'it needs objective="value"')
        _require(task.can_stop or not prices.blocks, "it weighs costs only where it can stop")
        _require(
            m <= (2 if task.can_stop else 3),
            f"it solves up to 3 alternatives, or 2 with stopping, not {m}",
        )
        _require(
            task.budget <= MAX_BUDGET[m],
            f"with {m} alternatives it solves budgets up to {MAX_BUDGET[m]}",
        )
        prior, belief = first_observation(task), task.belief
        states = math.comb(task.budget + m, m)
        finest = min(int((_MAX_CELLS / states) ** (1 / (m - 1)) / 2), 10 * _RESOLUTION[m])
        resolution = _RESOLUTION[m] if resolution is None else resolution
        self.task, self.half = task, checks.whole_number("resolution", resolution, 10, finest)
        steps = (
            np.diff(prices.total_cost)[:, None] if prices.total_cost.size else prices.next(prior, m)
        )
        price = np.broadcast_to(steps, (task.budget, m)) if task.can_stop else None
        mean, sd, noise = (block(prior)[0] for block in (belief.mean, belief.sd, belief.noise))
        self.model = Model(mean, sd, noise, task.budget, price)
        self.solution = solve(self.model, self.half)
        self.kg_rule = StoppingRule(task, "kg", None) if task.can_stop else None
        self.gain = self.solution.gain

    def error(self) -> float:
        return abs(solve(self.model, self.half // 2).gain - self.gain)

    def act(self, obs: Array) -> Array:
        task, model, solution, m = self.task, self.model, self.solution, self.task.m
        moved = task.belief.mean(obs) - model.mean
        cell = np.rint((moved[:, :-1] - moved[:, -1:]) / solution.spacing) + self.half
        inside = np.clip(cell, 0, 2 * self.half).astype(np.int64)
        counts = np.minimum(task.belief.count(obs) * (model.sd > 0), task.budget).astype(np.int64)
        place = solution.place[tuple(counts.T)]
        bits = solution.best[place, inside[:, 1] if m == 3 else 0, inside[:, 0]]
        best = (bits[:, None] >> np.arange(m + 1)) & 1 == 1
        factors = value_for_money(task, obs, star=False)
        free = (inside != cell).any(axis=1) | ~best[:, :m].any(axis=1)
        known = np.where(factors > -np.inf, LEAST, -np.inf)
        actions = leaders(np.where(best[:, :m] | free[:, None], factors, known), m)
        if self.kg_rule:
            # Where one sample pays for itself, going on is right whatever the nearest cell says.
            actions[best[:, m] & self.kg_rule.stops(obs, factors)] = m
        return actions


class _OnLattice:
    """The bandit with two yes/no arms. It is exact, and so has no use for a resolution."""

    def __init__(self, task: Task, resolution: int | None) -> None:
        only_pulls = task.online and not (task.can_stop or task.prices.blocks)
        _require(only_pulls and task.m == 2, "with yes/no samples it solves the two-armed bandit")
        _require(task.budget <= MAX_PULLS, f"it solves up to {MAX_PULLS} pulls of yes/no arms")
        self.task, self.prior = task, first_observation(task)
        a, b = map(tuple, self.prior[0, 2 * SUCCESSES : task.belief.width].reshape(2, 2).tolist())
        self.solution = solve_bandit(a, b, task.budget, task.discount)
        self.gain = self.solution.value - task.potential(self.prior)[0]

    def error(self) -> float:
        return 0.0

    def act(self, obs: Array) -> Array:
        belief, last = self.task.belief, self.task.budget - 1
        pulls = np.minimum(belief.count(obs), last).astype(np.int64)
        pulls[:, 1] = np.minimum(pulls[:, 1], last - pulls[:, 0])  # an ended episode has no cell
        won = np.rint(belief.block(obs, SUCCESSES) - belief.block(self.prior, SUCCESSES))
        won = np.clip(won, 0, pulls).astype(np.int64)
        cell = self.solution.start[tuple(pulls.T)] + won[:, 0] * (pulls[:, 1] + 1) + won[:, 1]
        return self.solution.second[cell].astype(np.int64)


_PLANS: dict[str, type[_OnGrid | _OnLattice]] = {"normal": _OnGrid, "beta": _OnLattice}


class Optimal(Policy):
    """Solves the task by dynamic programming when it is made, in a few seconds.

    `value` is the expected raw return, `loss` the expected loss, and `error` the discretisation
    error of both. `resolution` is the number of grid points on each side of a normal prior.
    """

    name = "optimal"

    def __init__(self, env: Any, *, resolution: int | None = None, seed: int | None = None) -> None:
        super().__init__(env, seed)
        task = self.task
        _require(isinstance(task.choice, BestOne), "it is for choosing the best one")
        _require(task.belief.name in _PLANS, "it needs independent normal or beta beliefs")
        self._plan = _PLANS[task.belief.name](task, resolution)
        prior = first_observation(task)
        self.value = float(task.potential(prior)[0] + self._plan.gain)
        self.loss = float(task.headroom(prior)[0] - self._plan.gain)

    @functools.cached_property
    def error(self) -> float:
        """How far the value moves on a grid half as fine."""
        return self._plan.error()

    def act(self, obs: Array, keys: Array) -> Array:
        return self._plan.act(obs)
