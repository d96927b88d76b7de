"""Random problems to train on, as settings for a task of the same kind as the one given."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from rs_gym.beliefs import covariance_from_features, covariance_from_positions
from rs_gym.envs.graph import layered
from rs_gym.envs.task import Task

Settings = dict[str, Any]

# 5, 30 and 100 are left out, so that they can test how the policy carries over.
_SIZES = (2, 3, 3, 4, 6, 8, 10, 14, 20, 40, 64, 128)
_DISCOUNTS = (0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 1.0, 1.0)  # few, since each needs its Gittins table


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _prices(rng: Generator, cost: float) -> float | Settings:
    """Return the setting `cost`: mostly the same for all, and now and then uneven around it."""
    return cost if rng.random() < 0.8 else {"log_uniform": [cost / 2, cost * 2]}


def graph(task: Task, rng: Generator) -> Settings:
    """Draw the settings of a shortest-path problem on a layered graph."""
    edges = layered(int(rng.choice([2, 3, 3, 5, 6])), int(rng.choice([2, 3, 4, 5])))
    budget, noise = round(len(edges) * _log_uniform(rng, 0.3, 3)) + 2, _log_uniform(rng, 0.3, 5)
    settings = {"edges": edges, "budget": min(budget, 120), "noise_var": noise}
    if rng.random() < 0.5:
        settings |= {
            "prior_mean": {"uniform": [0, rng.uniform(0, 4)]},
            "prior_var": {"log_uniform": [0.2, 3.0]},
        }
    return settings


def _horizon(rng: Generator, budget: int) -> Settings:
    """Draw a bandit's discount, and a budget to go with it."""
    discount = float(rng.choice(_DISCOUNTS))
    if discount == 1 or rng.random() < 0.3:
        return {"discount": discount, "budget": min(budget, 200)}
    return {"discount": discount, "budget": round(4 / (1 - discount))}  # later pulls hardly count


def normal(task: Task, rng: Generator) -> Settings:
    """Draw settings for the best of independent normal means.

    On the bandit, the arms are yes/no half of the time.
    """
    m = int(rng.choice(_SIZES))
    budget = round(m * _log_uniform(rng, 1, 40 if m <= 10 else 20 if m <= 20 else 8))
    noise = _log_uniform(rng, 0.3, 10) if rng.random() < 0.7 else 1.0
    settings: Settings = {"n_alternatives": m, "noise_var": noise, "budget": budget}
    if rng.random() < 0.5:
        spread = rng.uniform(0, 2)
        settings["prior_mean"] = {"uniform": [-spread, spread]}
        settings["prior_var"] = {"log_uniform": [_log_uniform(rng, 0.03, 1), 3.0]}
    if rng.random() < 0.3:
        settings["noise_var"] = {"log_uniform": [noise / 10, noise * 3]}
    if "discount" in task.defaults:
        settings |= _horizon(rng, budget)
        if rng.random() < 0.5:
            kept = {name: settings[name] for name in ("n_alternatives", "budget", "discount")}
            prior = rng.choice([1, 1, 1, 2, 5], 2).tolist()
            settings = kept | {
                "belief": "beta",
                "prior_successes": prior[0],
                "prior_failures": prior[1],
            }
    if "cost" in task.defaults:
        settings["cost"] = _prices(rng, _log_uniform(rng, 5e-4, 4e-2))
        settings["budget"] = round(m * _log_uniform(rng, 8, 40 if m <= 20 else 12))
    if "objective" in task.defaults:
        settings["objective"] = task.objective
    return settings


def dear(task: Task, rng: Generator) -> Settings:
    """Draw the settings of a stopping problem whose samples cost so much that few are taken."""
    settings, cost = normal(task, rng), _log_uniform(rng, 4e-3, 0.1)
    if rng.random() < 0.25:  # many alike, of which most are never sampled
        m = int(rng.choice([40, 64, 128]))
        return {"n_alternatives": m, "budget": 8 * m, "cost": min(cost, 0.04)}
    return settings | {"cost": _prices(rng, cost)}


def _smaller(task: Task, rng: Generator, least: int = 2) -> Settings:
    """Draw as `normal` does, with `least` to 64 alternatives, which slower beliefs can afford."""
    while not least <= (settings := normal(task, rng))["n_alternatives"] <= 64:
        pass
    return settings


def best_few(task: Task, rng: Generator) -> Settings:
    """Draw settings for selecting several of the independent normal means."""
    settings = _smaller(task, rng, 3)
    most = min(settings["n_alternatives"] - 1, 20)
    return settings | {"select": round(_log_uniform(rng, 1.5, most + 0.49))}


def _some_best(task: Task, rng: Generator) -> Settings:
    """Draw settings that select several a quarter of the time, and otherwise one."""
    return best_few(task, rng) if rng.random() < 0.25 else _smaller(task, rng)


def yes_no(task: Task, rng: Generator) -> Settings:
    """Draw the settings of a problem with yes/no samples and a Beta prior."""
    drawn, (a, b) = _some_best(task, rng), rng.choice([0.5, 1, 1, 1, 2, 5, 20], 2).tolist()
    settings = {name: drawn[name] for name in drawn.keys() & {"n_alternatives", "select"}}
    settings |= {"belief": "beta", "prior_successes": a, "prior_failures": b}
    if task.can_stop:
        settings["cost"] = _log_uniform(rng, 1e-4, 1e-2)
    return settings | {"budget": min(2 * drawn["budget"], 400)}


def unknown_noise(task: Task, rng: Generator) -> Settings:
    """Draw the settings of a problem whose noise is learned, under a normal-gamma prior."""
    return _some_best(task, rng) | {"belief": "normal_gamma", "noise_dof": _log_uniform(rng, 3, 30)}


def other_stopping(task: Task, rng: Generator) -> Settings:
    """Draw a stopping problem from `best_few`, `yes_no` or `unknown_noise`, with equal chances."""
    return (best_few, yes_no, unknown_noise)[rng.integers(3)](task, rng)


def table(task: Task, rng: Generator) -> Settings:
    """Draw a table of results like real ones: with no prior, uneven noise, and often skewed."""
    m, skew = int(rng.choice([3, 4, 6, 8, 10, 14, 20, 40])), rng.uniform(-0.5, 1.1)
    shape = np.expm1(skew * ndtri((np.arange(100) + 0.5) / 100)) / skew  # a shifted lognormal
    noise = _log_uniform(rng, 0.7, 5) * np.exp(rng.uniform(0, 0.8) * rng.normal(size=(m, 1)))
    means = ndtri((np.arange(m) + rng.uniform(0.1, 0.9, m)) / m)
    return {
        "data": list(means[:, None] + noise * (shape - shape.mean()) / shape.std()),
        "belief": "pooled" if rng.random() < 0.6 else "normal_gamma",
        "budget": round(m * _log_uniform(rng, 4, 25 if m <= 10 else 10)),
        "select": int(rng.integers(2, m // 2 + 2)) if rng.random() < 0.15 else 1,
    }


def _linked_prior(rng: Generator) -> Settings:
    """Draw a prior for a smooth function, teams of members, mixed factors, or random features."""
    m, kind = int(rng.choice([6, 10, 16, 24, 40])), rng.integers(4)
    if kind == 0:
        points = rng.uniform(size=(m, rng.integers(1, 4)))
        kernel = str(rng.choice(["gaussian", "matern", "exponential"]))
        cov = covariance_from_positions(points, _log_uniform(rng, 0.07, 0.6), kernel=kernel)
        return {"prior_cov": cov, "prior_mean": rng.choice([0, 0.5]) * rng.normal(size=m)}
    if kind == 1:
        n = int(rng.integers(4, 8))
        teams = itertools.combinations(range(n), int(rng.integers(2, n - 1)))
        members = [np.isin(range(n), team) * 1.0 for team in teams]
        return {"prior_cov": covariance_from_features(members, 1.0, rng.choice([0, 0.3]))}
    if kind == 2:
        levels = rng.integers(2, 5, rng.integers(2, 4))
        rows = itertools.product(*(np.eye(n) for n in levels))
        return {"features": np.array([np.concatenate(row) for row in rows])}
    d = int(rng.integers(2, 9))
    return {"features": rng.normal(size=(m, d)) / math.sqrt(d)}


def correlated(task: Task, rng: Generator) -> Settings:
    """Draw the settings of a problem with a correlated or linear belief."""
    budget, noise = round(_log_uniform(rng, 5, 60)), _log_uniform(rng, 0.2, 10)
    return _linked_prior(rng) | {"budget": budget, "noise_var": noise}
