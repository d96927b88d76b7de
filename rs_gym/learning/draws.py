"""Random problems to train on, as settings for a task of the same kind as the one given.

The order of the draws is part of what a seed means, so a change here changes what is trained.
"""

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
_PERSISTENCES = (0.8, 0.9, 0.95, 0.98, 0.98, 0.99, 0.997)
_STOPPING_ODDS = {"normal": 8, "beta": 7, "normal_gamma": 2, "pooled": 1, "table": 3, "linked": 3}


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _prices(rng: Generator, cost: float) -> float | Settings:
    """Return the setting `cost`: mostly the same for all, and now and then uneven around it."""
    return cost if rng.random() < 0.8 else {"log_uniform": [cost / 2, cost * 2]}


def _uneven_priors(rng: Generator) -> Settings:
    """Draw the ranges from which each episode takes its prior means and variances."""
    spread = rng.uniform(0, 2)
    return {
        "prior_mean": {"uniform": [-spread, spread]},
        "prior_var": {"log_uniform": [_log_uniform(rng, 0.03, 1), 3.0]},
    }


def _beta_prior(rng: Generator, counts: list[float]) -> Settings:
    successes, failures = rng.choice(counts, 2).tolist()
    return {"prior_successes": successes, "prior_failures": failures}


def _random_features(rng: Generator, m: int, most: int) -> Settings:
    d = rng.integers(2, most + 1)
    return {"features": rng.normal(size=(m, d)) / math.sqrt(d)}


def _graph(rng: Generator) -> Settings:
    """Draw the settings of a shortest-path problem on a layered graph."""
    edges = layered(int(rng.choice([2, 3, 3, 5, 6])), int(rng.choice([2, 3, 4, 5])))
    budget = min(round(len(edges) * _log_uniform(rng, 0.3, 3)) + 2, 120)
    settings = {"edges": edges, "budget": budget, "noise_var": _log_uniform(rng, 0.3, 5)}
    if rng.random() < 0.5:
        settings["prior_mean"] = {"uniform": [0, rng.uniform(0, 4)]}
        settings["prior_var"] = {"log_uniform": [0.2, 3.0]}
    return settings


def normal(task: Task, rng: Generator) -> Settings:
    """Draw a problem with independent normal means and a fixed budget: a path, or the best one."""
    if "edges" in task.defaults:
        return _graph(rng)
    m = int(rng.choice(_SIZES))
    budget = round(m * _log_uniform(rng, 1, 40 if m <= 10 else 20 if m <= 20 else 8))
    noise = _log_uniform(rng, 0.3, 10) if rng.random() < 0.7 else 1.0
    settings: Settings = {"n_alternatives": m, "noise_var": noise, "budget": budget}
    if rng.random() < 0.5:
        settings |= _uneven_priors(rng)
    if rng.random() < 0.3:
        settings["noise_var"] = {"log_uniform": [noise / 10, noise * 3]}
    if "cost" in task.defaults:
        settings["cost"] = _prices(rng, _log_uniform(rng, 5e-4, 4e-2))
        settings["budget"] = round(m * _log_uniform(rng, 8, 40 if m <= 20 else 12))
    if "objective" in task.defaults:
        settings["objective"] = task.objective
    return settings


def _skewed(rng: Generator, m: int) -> list[Any]:
    """Draw a table of results like real ones: with uneven noise, and often skewed."""
    skew = rng.uniform(-0.5, 1.1)
    shape = np.expm1(skew * ndtri((np.arange(100) + 0.5) / 100)) / skew  # a shifted lognormal
    noise = _log_uniform(rng, 0.7, 5) * np.exp(rng.uniform(0, 0.8) * rng.normal(size=(m, 1)))
    means = ndtri((np.arange(m) + rng.uniform(0.1, 0.9, m)) / m)
    return list(means[:, None] + noise * (shape - shape.mean()) / shape.std())


def _linked_prior(rng: Generator) -> Settings:
    """Draw a prior for a smooth function, teams of members, mixed factors, or random features."""
    m = rng.choice([6, 10, 16, 24, 40])
    kind = rng.choice(["smooth", "teams", "factors", "features"])
    if kind == "smooth":
        points = rng.uniform(size=(m, rng.integers(1, 4)))
        kernel = str(rng.choice(["gaussian", "matern", "exponential"]))
        cov = covariance_from_positions(points, _log_uniform(rng, 0.07, 0.6), kernel=kernel)
        return {"prior_cov": cov, "prior_mean": rng.choice([0, 0.5]) * rng.normal(size=m)}
    if kind == "teams":
        n = rng.integers(4, 8)
        teams = itertools.combinations(range(n), int(rng.integers(2, n - 1)))
        members = [np.isin(range(n), team) * 1.0 for team in teams]
        return {"prior_cov": covariance_from_features(members, 1.0, rng.choice([0, 0.3]))}
    if kind == "factors":
        levels = rng.integers(2, 5, rng.integers(2, 4))
        rows = itertools.product(*(np.eye(n) for n in levels))
        return {"features": np.array([np.concatenate(row) for row in rows])}
    return _random_features(rng, m, most=8)


def correlated(task: Task, rng: Generator) -> Settings:
    """Draw the settings of a problem with a correlated or linear belief."""
    budget = round(_log_uniform(rng, 5, 60))
    noise = _log_uniform(rng, 0.2, 10)
    return _linked_prior(rng) | {"budget": budget, "noise_var": noise}


def _lateness(rng: Generator, budget: int) -> Settings:
    """Draw rounds, a delay or both, from a few results to half of the budget."""
    wait = max(round(budget * _log_uniform(rng, 0.02, 0.5)), 1)
    both = {"round_size": wait // 2 + 1, "delay": wait // 2}
    return [{"round_size": wait + 1}, {"delay": wait}, both][rng.choice(3, p=[0.55, 0.4, 0.05])]


def _movement(rng: Generator) -> Settings:
    return {"persistence": float(rng.choice(_PERSISTENCES))}


def _any_belief(rng: Generator, m: int, odds: dict[str, int]) -> Settings:
    """Draw a belief about m alternatives, of a kind that is drawn by these odds."""
    kind = str(rng.choice(list(odds), p=np.divide([*odds.values()], sum(odds.values()))))
    if kind == "beta":
        prior = _beta_prior(rng, [0.5, 1, 1, 1, 1, 2, 3, 5, 20]) if rng.random() < 0.7 else {}
        return {"belief": kind, "prior_successes": 1, "prior_failures": 1} | prior
    if kind == "table":
        return {"data": _skewed(rng, m), "belief": str(rng.choice(["pooled", "normal_gamma"]))}
    noise = _log_uniform(rng, 0.15, 25)
    settings: Settings = {"noise_var": noise}
    if kind == "linked":
        if rng.random() < 0.5:
            return settings | _random_features(rng, m, most=6)
        scale = _log_uniform(rng, 0.7, 1 + m / 3)
        return settings | {"prior_cov": covariance_from_positions(range(m), scale)}
    if rng.random() < 0.3:
        settings |= _uneven_priors(rng)
    if rng.random() < 0.25:
        settings["noise_var"] = {"log_uniform": [noise / 10, noise * 5]}
    if kind == "normal_gamma":
        settings["noise_dof"] = _log_uniform(rng, 3, 30)
    return settings | {"belief": kind}


def _any_problem(
    rng: Generator,
    odds: dict[str, int],
    each: tuple[float, float],
    late: float = 0,
    moving: float = 0,
) -> Settings:
    """Draw a belief, and a budget of `each` samples per alternative.

    `late` is the chance that results are late, and `moving` that normal means move.
    """
    m = int(rng.choice(_SIZES if rng.random() < 0.5 else _SIZES[:-2]))
    settings = _any_belief(rng, m, odds if m <= 40 else {"normal": 1})
    first = 3 * m if "data" in settings or settings.get("belief") == "pooled" else 0
    more = min(round(m * _log_uniform(rng, *each)) + 1, max(400, 10 * m))
    if rng.random() < late:
        settings |= _lateness(rng, more)
    if rng.random() < moving and settings.get("belief") == "normal":
        settings |= _movement(rng)
    return settings | {"n_alternatives": m, "budget": first + more}


def _select(rng: Generator, settings: Settings, chance: float) -> Settings:
    """Return the settings, with that chance of selecting several where the belief allows it."""
    m = settings["n_alternatives"]
    if rng.random() >= chance or not 3 <= m <= 64:
        return settings
    several = {"select": round(_log_uniform(rng, 1.5, min(m - 1, 20) + 0.49))}
    return settings if settings.keys() & {"features", "prior_cov"} else settings | several


def any_selection(task: Task, rng: Generator) -> Settings:
    """Draw a selection problem with a prior on independent means, and perhaps with a timing."""
    odds = {"normal": 4, "beta": 3, "normal_gamma": 1}
    while True:  # the best of normal means is left to other families, unless they move
        settings = _select(rng, _any_problem(rng, odds, (0.8, 30), late=0.4, moving=0.25), 0.35)
        only_moves = "persistence" in settings and not settings.keys() & {"round_size", "delay"}
        if "select" in settings or only_moves or settings["belief"] != "normal":
            return settings


def _paired(rng: Generator, m: int) -> Settings:
    """Draw a paired table: right and wrong answers, or results with their blocks' effects."""
    n = round(_log_uniform(rng, 30, 400))
    skill = rng.normal(size=(m, 1))
    if rng.random() < 0.7:
        sharpness = _log_uniform(rng, 0.7, 3) * rng.uniform(0.4, 1.6, n)
        ease = rng.normal(rng.uniform(-1, 1), rng.uniform(0.5, 2), n)
        logits = sharpness * (_log_uniform(rng, 0.15, 0.8) * skill + ease)
        return {"data": list(1.0 * (rng.logistic(size=(m, n)) < logits)), "paired": True}
    noise = _log_uniform(rng, 0.7, 5) * np.exp(0.3 * rng.normal(size=(m, 1)))
    effects = _log_uniform(rng, 0.5, 10) * rng.normal(size=n)
    results = skill + effects + noise * rng.normal(size=(m, n))
    return {"data": list(results), "paired": True}


def any_table(task: Task, rng: Generator) -> Settings:
    """Draw a selection problem whose belief has no prior, perhaps paired or with a timing."""
    m = int(rng.choice([2, 3, 4, 6, 8, 10, 14, 20, 40, rng.choice([64, 128])]))
    settings = _any_belief(rng, m, {"table": 2, "pooled": 1})
    if rng.random() < 0.5 and m <= 20:
        settings = _paired(rng, m)
    most_each = 60 if m <= 4 else 22 if m <= 10 else 12 if m <= 20 else 5
    more = round(m * _log_uniform(rng, 0.3, most_each)) + 1
    if rng.random() < 0.3:
        settings |= _lateness(rng, more)
    return _select(rng, settings | {"n_alternatives": m, "budget": 3 * m + more}, 0.2)


def late_results(task: Task, rng: Generator) -> Settings:
    """Draw settings for the best one: in large rounds, or with known noise and any lateness."""
    if rng.random() < 0.5:
        return _any_problem(rng, {"normal": 2, "beta": 1}, (0.8, 30), late=1, moving=0.15)
    settings = _any_problem(rng, {"normal": 5, "beta": 4, "normal_gamma": 1}, (2, 40))
    m, budget = settings["n_alternatives"], settings["budget"]
    size = max(round(budget / _log_uniform(rng, 1.5, 10)), m + 1)
    return settings | {"round_size": size, "delay": int(rng.random() < 0.05) * size}


def _stopping(rng: Generator, odds: dict[str, int], late: float = 0, moving: float = 0) -> Settings:
    """Draw as `_any_problem` does, with a cost, and now and then several to pick."""
    settings = _any_problem(rng, odds, (1.5, 60), late, moving)
    if "data" in settings and rng.random() < 0.6:
        settings |= _paired(rng, settings["n_alternatives"]) | {"belief": "pooled"}
    settings = _select(rng, settings, 0.2)
    yes_no = settings.get("belief") == "beta"
    if yes_no and rng.random() < 0.12:  # a prior that is piled up near 0, 1 or both
        settings |= _beta_prior(rng, [0.0625, 0.125, 0.25, 0.5, 1])
    cost = _log_uniform(rng, 1e-4 if yes_no else 2e-4, 0.1)
    if rng.random() < 0.12:  # some cheap and some dear
        levels = cost, cost * _log_uniform(rng, 2, 50) ** (1 if cost < 3e-3 else -1)
        return settings | {"cost": np.resize(levels, settings["n_alternatives"])}
    # Yes/no boundaries need a table for each level of cost.
    return settings | {"cost": cost if yes_no else _prices(rng, cost)}


def any_stopping(task: Task, rng: Generator) -> Settings:
    """Draw a stopping problem with any belief and choice, whose results come at once."""
    settings = _stopping(rng, _STOPPING_ODDS)
    if rng.random() < 0.15:
        cap = min(round(settings["n_alternatives"] * _log_uniform(rng, 30, 2000)), 5000)
        return settings | {"cost": _log_uniform(rng, 1e-3, 0.1), "budget": cap}  # never reached
    return settings


def timed_stopping(task: Task, rng: Generator) -> Settings:
    """Draw a stopping problem with late results, or with means that move."""
    if rng.random() < 0.3:
        return _select(rng, _stopping(rng, {"normal": 1}, late=0.1, moving=1), 0.15)
    return _stopping(rng, _STOPPING_ODDS | {"normal": 7}, late=1)


def any_path(task: Task, rng: Generator) -> Settings:
    """Draw a path problem with normal beliefs, up to 20 samples a link, and any timing."""
    edges = layered(int(rng.choice([1, 2, 3, 3, 4, 6])), int(rng.choice([2, 2, 3, 4, 5])))
    budget = min(round(len(edges) * _log_uniform(rng, 0.3, 20)) + 2, 250)
    settings = _any_belief(rng, len(edges), {"normal": 1}) | {"edges": edges, "budget": budget}
    if rng.random() < 0.3:
        settings |= _movement(rng) if rng.random() < 0.3 else _lateness(rng, budget)
    return settings


def any_arms(task: Task, rng: Generator) -> Settings:
    """Draw a bandit with any belief and timing."""
    odds = {"normal": 9, "beta": 5, "normal_gamma": 1, "pooled": 1, "table": 1, "linked": 3}
    settings = _any_problem(rng, odds, (1, 60), late=0.3, moving=0.4)
    discount = float(rng.choice(_DISCOUNTS[2::2] if "persistence" in settings else _DISCOUNTS))
    return settings | {"discount": discount, "budget": min(settings["budget"], 300)}
