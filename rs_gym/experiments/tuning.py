"""Tuning a baseline's parameters, on episodes that no result is ever reported on."""

from typing import Any

import numpy as np

import baselines
from baselines.base import Baseline
from rs_gym.envs.bandit import OnlineBandit
from rs_gym.envs.engine import Engine
from rs_gym.envs.task import TAKEN, Task, task_of
from rs_gym.evaluation import evaluate
from rs_gym.evaluation.statistics import estimate
from rs_gym.numerics import checks
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys, seed_apart

Parameters = dict[str, Any]


def _steps(low: float, high: float, ratio: float) -> list[float]:
    values = np.exp(np.arange(np.log(low), np.log(high) + 1e-9, np.log(ratio)))
    return [float(f"{value:.2g}") for value in values]


def _first_observations(task: Task) -> Array:
    return Engine(task, episode_keys(seed_apart("tuning", 0), 0, 8)).obs


def stopping_choices(task: Any, fixed: Parameters) -> list[Parameters]:
    obs = _first_observations(task)
    cost = float(task.price(obs).mean())
    if task.total_cost.size:
        cost = float(task.total_cost[-1] / task.budget) / 4
    cost = cost or 1e-6 * float(task.layout.sd(obs).mean()) or 1.0
    first = max(obs[0, TAKEN], 1.0)
    thresholds: dict[str, list[Any]] = {
        "kg_star": _steps(cost / 200, cost * 3, 1.5),
        "kg": _steps(cost / 1e5, cost * 3, 3),
        "eoc_bonferroni": _steps(cost, cost * 300, 1.5),
        "fixed": sorted({round(n) for n in _steps(first, task.budget, 1.3)}),
    }
    rules = [fixed["stop"]] if "stop" in fixed else thresholds
    return [{"stop": rule, "threshold": value} for rule in rules for value in thresholds[rule]]


def choices(name: str, task: Task, fixed: Parameters) -> list[list[Parameters]]:
    """The values to try, in groups that are tuned one at a time."""
    sd = float(task.layout.sd(_first_observations(task)).mean()) or 1.0
    own: dict[str, list[list[Parameters]]] = {
        "ie": [[{"z": round(0.1 * k, 1)} for k in (*range(20), *range(20, 52, 2))]],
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
    if not isinstance(task, OnlineBandit) or name in ("greedy", "epsilon_greedy"):
        most = task.budget // task.m
        groups.append([{"warmup": n} for n in (0, 1, 2, 3, 5, 8, 12, 20) if n <= most])
    if task.can_stop:
        groups.insert(0, stopping_choices(task, fixed))
    return [
        g for g in groups if g[1:] and not (fixed.keys() - {"stop"}) & {k for c in g for k in c}
    ]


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
    episodes = checks.whole_number("episodes", episodes, 2)
    seed = seed_apart("tuning", seed)
    if not isinstance(baselines.make(name, task, **fixed), Baseline):
        return dict(fixed)
    known: dict[tuple[str, int], Array] = {}

    def losses(parameters: Parameters, n: int) -> Array:
        key = (repr(sorted(parameters.items())), n)
        if key not in known:
            agent = baselines.make(name, task, **parameters)
            metrics = evaluate(task, agent, n, seed, workers=workers, progress=False)["agent"]
            if "loss" not in metrics:
                raise ValueError("tuning needs a loss, and so a simulator's truth")
            known[key] = metrics["loss"]
        return known[key]

    best, groups = dict(fixed), choices(name, task, fixed)
    for group in groups + groups[:-1]:
        others = {k: v for k, v in best.items() if not any(k in choice for choice in group)}
        candidates = [best] + [others | choice | fixed for choice in group]
        # A race: whatever is clearly behind on a few episodes does not get the rest.
        for n in sorted({min(max(episodes // part, 200), episodes) for part in (16, 4, 1)}):
            lead = min(candidates, key=lambda c: losses(c, n).mean())
            gaps = [estimate(losses(c, n) - losses(lead, n), comparisons=5) for c in candidates]
            candidates = [
                c
                for c, gap in zip(candidates, gaps, strict=True)
                if c is best or not gap.significant
            ]
        # Keep what we have unless the gain is above its standard error: it may be luck.
        gain = estimate(losses(best, episodes) - losses(lead, episodes))
        best = lead if gain.mean > gain.half_width / 2 else best
    return best
