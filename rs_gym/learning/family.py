"""The family of problems that a general policy is trained across."""

import math
from typing import Any

import numpy as np

from rs_gym.envs.graph import layered
from rs_gym.envs.task import Task

# 5, 30 and 100 are left out, so that they can test how the policy carries over.
_SIZES = (2, 3, 3, 4, 6, 8, 10, 14, 20, 40, 64, 128)
_DISCOUNTS = (0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 1.0, 1.0)  # few, since each needs its Gittins table


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _draw_graph(rng: np.random.Generator) -> dict[str, Any]:
    edges = layered(int(rng.choice([2, 3, 3, 5, 6])), int(rng.choice([2, 3, 4, 5])))
    budget, noise = round(len(edges) * _log_uniform(rng, 0.3, 3)) + 2, _log_uniform(rng, 0.3, 5)
    settings = {"edges": edges, "budget": min(budget, 120), "noise_var": noise}
    if rng.random() < 0.5:
        settings |= {
            "prior_mean": {"uniform": [0, rng.uniform(0, 4)]},
            "prior_var": {"log_uniform": [0.2, 3.0]},
        }
    return settings


def _draw_horizon(rng: np.random.Generator, budget: int) -> dict[str, Any]:
    discount = float(rng.choice(_DISCOUNTS))
    if discount == 1 or rng.random() < 0.3:
        return {"discount": discount, "budget": min(budget, 200)}
    return {"discount": discount, "budget": round(4 / (1 - discount))}  # later pulls hardly count


def draw_task(task: Task, rng: np.random.Generator) -> Task:
    """`task` itself a third of the time; otherwise another problem of its kind."""
    if rng.random() < 1 / 3:
        return task
    if "edges" in task.defaults:
        return type(task)(**_draw_graph(rng))
    m = int(rng.choice(_SIZES))
    budget = round(m * _log_uniform(rng, 1, 40 if m <= 10 else 20 if m <= 20 else 8))
    noise = _log_uniform(rng, 0.3, 10) if rng.random() < 0.7 else 1.0
    settings: dict[str, Any] = {"n_alternatives": m, "noise_var": noise, "budget": budget}
    if rng.random() < 0.5:
        spread = rng.uniform(0, 2)
        settings["prior_mean"] = {"uniform": [-spread, spread]}
        settings["prior_var"] = {"log_uniform": [_log_uniform(rng, 0.03, 1), 3.0]}
    if rng.random() < 0.3:
        settings["noise_var"] = {"log_uniform": [noise / 10, noise * 3]}
    if "discount" in task.defaults:
        settings |= _draw_horizon(rng, budget)
        if rng.random() < 0.5:
            kept = {name: settings[name] for name in ("n_alternatives", "budget", "discount")}
            prior = rng.choice([1, 1, 1, 2, 5], 2).tolist()
            settings = kept | {
                "belief": "beta",
                "prior_successes": prior[0],
                "prior_failures": prior[1],
            }
    if "cost" in task.defaults:
        cost = _log_uniform(rng, 5e-4, 4e-2)
        settings["cost"] = cost if rng.random() < 0.8 else {"log_uniform": [cost / 2, cost * 2]}
        settings["budget"] = round(m * _log_uniform(rng, 8, 40 if m <= 20 else 12))
    if "objective" in task.defaults:
        settings["objective"] = task.objective
    return type(task)(**settings)


def ranges_of(task: Task) -> dict[str, list[float]]:
    """The least and greatest, over the task's problems, of what sets problems apart."""
    given = {name: setting.values for name, setting in task.problem.numbers.items()}
    mean, var, noise_var = task.belief.prior_moments(given)
    var = var[var > 0] if var.any() else np.ones(1)

    def ratio(top: Any, bottom: Any) -> list[float]:
        with np.errstate(over="ignore"):
            ends = [np.min(top) / np.max(bottom), np.max(top) / np.min(bottom)]
        return [min(float(end), 1e300) for end in ends]

    found = {
        "n_alternatives": ratio(task.m, 1),
        "budget per alternative": ratio(task.budgets.values, task.m),
        "noise_var over prior_var": ratio(noise_var, var),
        "spread of prior means, in deviations": ratio(np.ptp(mean), var.max() ** 0.5),
    }
    if task.online:
        found["discount"] = [task.discount] * 2
    for cost in task.prices.settings:
        found["cost, in prior deviations"] = ratio(cost.values, np.sqrt(var))
    return found


def range_of_family(task: Task) -> dict[str, Any]:
    """`trained_on`, which is `ranges_of` over the family, and its `beliefs`; from many draws."""
    rng = np.random.default_rng(0)
    tasks = [draw_task(task, rng) for _ in range(2000)]
    drawn = [ranges_of(own) for own in tasks]
    ends = {k: [min(d[k][0] for d in drawn), max(d[k][1] for d in drawn)] for k in drawn[0]}
    return {"trained_on": ends, "beliefs": sorted({own.belief.name for own in tasks})}
