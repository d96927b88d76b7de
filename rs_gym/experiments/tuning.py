"""Tuning a baseline's parameters, on episodes that no result is ever reported on."""

from typing import Any

import numpy as np

import baselines
from baselines.base import Baseline
from baselines.stopping import RULES
from rs_gym import checks
from rs_gym.beliefs.state import TAKEN
from rs_gym.envs.engine import Engine
from rs_gym.envs.task import Task, task_of
from rs_gym.evaluation.evaluate import MAX_EPISODES, run_agent
from rs_gym.evaluation.statistics import estimate
from rs_gym.evaluation.work import count_workers
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys, seed_apart

Parameters = dict[str, Any]


def _steps(low: float, high: float, ratio: float) -> list[float]:
    values = np.exp(np.arange(np.log(low), np.log(high) + 1e-9, np.log(ratio)))
    return [float(f"{value:.2g}") for value in values]


def _first_observations(task: Task) -> Array:
    return Engine(task, episode_keys(seed_apart("tuning", 0), 0, 8)).obs


def stopping_choices(task: Task, fixed: Parameters) -> list[Parameters]:
    obs = _first_observations(task)
    cost = float(task.prices.next(obs, task.m).mean())
    if task.prices.total_cost.size:
        cost = float(task.prices.total_cost[-1] / task.budget) / 4
    cost = cost or 1e-6 * float(task.belief.sd(obs).mean()) or 1.0
    first = max(obs[0, TAKEN], 1.0)
    thresholds: dict[str, list[Any]] = {
        "kg_star": _steps(cost / 200, cost * 3, 1.5),
        "kg": _steps(cost / 1e5, cost * 3, 3),
        "eoc_bonferroni": _steps(cost, cost * 300, 1.5),
        "fixed": sorted({round(n) for n in _steps(first, task.budget, 1.3)}),
    }
    defined = [rule for rule in thresholds if not task.values.missing(*RULES[rule])]
    rules = [fixed["stop"]] if "stop" in fixed else defined
    return [{"stop": rule, "threshold": value} for rule in rules for value in thresholds[rule]]


def choices(name: str, task: Task, fixed: Parameters) -> list[list[Parameters]]:
    """The values to try, in groups that are tuned one at a time."""
    sd = float(task.belief.sd(_first_observations(task)).mean()) or 1.0
    own: dict[str, list[list[Parameters]]] = {
        "ie": [
            [{"z": round(0.1 * k, 1)} for k in (*range(20), *range(20, 52, 2), 55, 60, 70, 85, 100)]
        ],
        "ttts": [[{"beta": k / 10} for k in range(1, 10)]],
        "epsilon_greedy": [
            [{"epsilon": value} for value in (0.0, *_steps(0.01, 1, 1.66))]
            + [{"c": value} for value in _steps(0.25, task.budget, 1.6)]
        ],
        "boltzmann": [
            [{"temperature": value} for value in _steps(sd / 100, sd * 10, 1.4)],
            [
                {"cooling": round(fall ** (1 / task.budget), 6)}
                for fall in (1, 0.5, 0.2, 0.03, 1e-3)
            ],
        ],
    }
    groups = own.get(name, [])
    if not task.online or name in ("greedy", "epsilon_greedy"):
        most = task.budget // task.m
        groups.append([{"warmup": n} for n in (0, 1, 2, 3, 5, 10) if n <= most])
    if task.can_stop:
        groups.insert(0, stopping_choices(task, fixed))
    return [
        g for g in groups if g[1:] and not (fixed.keys() - {"stop"}) & {k for c in g for k in c}
    ]


class _Race:
    """Candidates play the same episodes, and those clearly behind on a few get no more."""

    def __init__(self, name: str, task: Task, episodes: int, seed: int, workers: int) -> None:
        self.name, self.task, self.seed, self.workers = name, task, seed, workers
        self.rounds = sorted({episodes // part for part in (16, 4) if episodes >= 200 * part})
        self.rounds.append(episodes)
        # The posterior's loss is worth some twenty times the episodes, where it is quick to find.
        self.posterior = task.problem.calibrated and task.values.quick_costs and not task.online
        self._known: dict[tuple[str, int], Array] = {}

    def losses(self, parameters: Parameters, n: int) -> Array:
        key = (repr(sorted(parameters.items())), n)
        if key not in self._known:
            agent = baselines.make(self.name, self.task, **parameters)
            metrics = run_agent(
                self.task, agent, n, self.seed, self.workers, posterior=self.posterior
            )
            if "loss" not in metrics:
                raise ValueError("tuning needs a loss, and so a simulator's truth")
            self._known[key] = metrics["loss"]
        return self._known[key]

    def _ranked(self, grid: list[Parameters], places: list[int]) -> list[int]:
        for n in self.rounds:
            found = {k: self.losses(grid[k], n) for k in places}
            places = sorted(found, key=lambda k: found[k].mean())
            gaps = {k: estimate(found[k] - found[places[0]], comparisons=5) for k in places}
            places = [k for k in places if not gaps[k].significant]
        return places

    def search(self, grid: list[Parameters]) -> Parameters:
        """The best of an ordered grid: every third value, then the neighbours of the best two."""
        leads = self._ranked(grid, list(range(0, len(grid), 3 if len(grid) > 9 else 1)))[:2]
        near = [k for k in range(len(grid)) if any(abs(k - lead) < 3 for lead in leads)]
        return grid[self._ranked(grid, near)[0]]


def tune(
    name: str,
    env: Any,
    *,
    episodes: int = 20_000,
    seed: int = 0,
    workers: int | None = None,
    **fixed: Any,
) -> Parameters:
    """The parameters that give the baseline `name` its least loss on `env`, for `baselines.make`.

    Parameters given here stay as they are. The episodes come from a seed derived from `seed`,
    so evaluating with the same number still meets fresh ones.
    """
    task = task_of(env)
    episodes = checks.whole_number("episodes", episodes, 2, MAX_EPISODES)
    seed = seed_apart("tuning", seed)
    if not isinstance(baselines.make(name, task, **fixed), Baseline):
        return dict(fixed)
    race = _Race(name, task, episodes, seed, count_workers(workers))
    best, groups = dict(fixed), choices(name, task, fixed)
    settled: dict[int, Parameters] = {}
    for k in [*range(len(groups))] * 2:
        if settled.get(k) != best:  # otherwise nothing has changed since this group was tuned
            others = {n: v for n, v in best.items() if not any(n in choice for choice in groups[k])}
            lead = race.search([others | choice | fixed for choice in groups[k]])
            # Keep what we have unless the gain is above its standard error: it may be luck.
            gain = estimate(race.losses(best, episodes) - race.losses(lead, episodes))
            best = settled[k] = lead if gain.mean > gain.half_width / 2 else best
    return best
