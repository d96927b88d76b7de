"""The promise that `learned` is never surely over 3% behind a problem's best tuned baseline."""

import itertools
import math
from typing import Any

import numpy as np

import baselines
import rs_gym
from benchmarks.sweep import Finding
from benchmarks.sweep.problems import Settings, describe, pick
from rs_gym.beliefs import covariance_from_positions
from rs_gym.envs.graph import layered
from rs_gym.envs.registry import make_task
from rs_gym.envs.task import Task
from rs_gym.evaluation.statistics import Estimate, relative
from rs_gym.experiments.agents import (
    applies,
    as_shipped,
    build,
    default_specs,
    resolve,
    wants_tuning,
    with_tuning,
)
from rs_gym.numerics.jit import Array

CASES, MARGIN = 200, 0.03
KINDS = ["selection", "stopping", "bandit", "selection", "stopping", "bandit", "entropy", "path"]
WORK = 300_000  # alternatives times steps times episodes, of a first look at an agent
_SMOOTH = 0.025  # the share of problems with that belief. They are small, since it is slow.
_FELL_BACK = "falling back on"
_FINALISTS, _STAGES = 3, (4, 16, 64)  # the stages are in first looks


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.2g}")


def _belief(rng: np.random.Generator, m: int) -> Settings:
    noise = {"noise_var": _log_uniform(rng, 0.2, 20)}
    uneven = {"prior_mean": {"uniform": [-1, 1]}, "prior_var": {"log_uniform": [0.1, 3]}}
    skewed = rng.normal(size=(m, 1)) + rng.uniform(1, 3, (m, 1)) * rng.gamma(4, 0.5, (m, 100))
    skill, difficulty = rng.normal(0, 0.4, (m, 1)), rng.normal(0, 1.5, 150)
    answers = 1.0 * (rng.logistic(size=(m, 150)) < skill - difficulty)
    counts = {f"prior_{name}": pick(rng, 0.2, 1, 1, 1, 3, 20) for name in ("successes", "failures")}
    found: Settings = pick(
        rng,
        *[noise, noise, noise | uneven, {"noise_var": {"log_uniform": [0.01, 10]}}],
        *[{"belief": "beta"} | counts] * 3,
        {"belief": "normal_gamma", "noise_dof": pick(rng, 2.5, 4, 6, 6, 50)},
        {"belief": "pooled"} | noise,
        {"belief": pick(rng, "pooled", "normal_gamma"), "data": list(skewed)},
        {"prior_cov": covariance_from_positions(range(m), rng.uniform(1, 1 + m / 4))} | noise,
        {"features": rng.normal(size=(m, 3)) / math.sqrt(3)} | noise,
        {"data": list(answers), "paired": True},
    )
    return found


def _timing(rng: np.random.Generator, budget: int) -> Settings:
    rounds = {"round_size": max(budget // pick(rng, 3, 5, 10, 20), 2)}
    late = {"delay": max(budget // pick(rng, 5, 10, 30), 1)}
    found: Settings = pick(rng, *[{}] * 5, rounds, late, {"persistence": pick(rng, 0.9, 0.98)})
    return found


def draw_task(rng: np.random.Generator, kind: str) -> Task:
    """Return a problem of the size that people pose. What the package refuses is drawn again."""
    while True:
        m = round(_log_uniform(rng, 2, 12 if kind == "entropy" else 50))
        edges = layered(int(rng.integers(2, 5)), int(rng.integers(2, 4)))
        m = len(edges) if kind == "path" else m
        budget = min(round(m * _log_uniform(rng, 1.5, 15)) + 4, 250)
        cost = _log_uniform(rng, 3e-4, 5e-2)
        cost_of_each = pick(rng, *[cost] * 5, np.resize([cost, cost / 10], m))
        several = {"select": pick(rng, 1, 1, 1, max(m // 3, 1))}
        env_id, own = {
            "selection": ("RankingSelection-v0", several),
            "entropy": ("RankingSelection-v0", {"objective": pick(rng, "entropy", "correct")}),
            "bandit": ("OnlineBandit-v0", {"discount": pick(rng, 0.9, 0.95, 0.99, 1)}),
            "stopping": ("CostStopping-v0", several | {"cost": cost_of_each}),
            "path": ("PathSelection-v0", {"edges": edges}),
        }[kind]
        budget = min(3 * budget, 300) if kind in ("stopping", "bandit") else budget
        belief = _belief(rng, m)
        if kind != "path" and rng.random() < _SMOOTH:
            m, budget, belief = min(m + 3, 8), min(budget + 6, 16), {"belief": "smooth"}
        settings = own | belief | _timing(rng, budget)
        try:
            task = make_task(env_id, n_alternatives=m, budget=budget, **settings)
        except ValueError:
            continue
        if applies("ie", task):  # if not, no rule knows when to stop
            return task


def _losses(task: Task, agents: dict[str, Any], episodes: int, seed: int) -> dict[str, Array]:
    results = rs_gym.evaluate(task, agents, episodes, seed, progress=False)
    return {name: own[results.metric or "loss"] for name, own in results.items()}


def best_baseline(task: Task, episodes: int, seed: int) -> tuple[str, Any]:
    """Return the best baseline's spec, and that agent, as tuned and chosen on episodes of `seed`.

    Tuning the whole field would take hours. So the usual rivals that have something to tune are
    tuned, with the best few of the others.
    """

    def ranked(tried: list[str], times: int) -> list[tuple[str, Any]]:
        agents = {spec: build(spec, task, True, seed) for spec in tried}
        found = _losses(task, agents, times * episodes, seed)
        return sorted(agents.items(), key=lambda pair: found[pair[0]].mean())

    field = [spec for spec in map(as_shipped, task.field) if applies(spec, task)]
    usual = [spec for spec in default_specs(task) if wants_tuning(spec)]
    best = [with_tuning(spec) for spec, _ in ranked(field, 1)[:_FINALISTS]]
    tuned = [resolve(spec, task, episodes, seed) for spec in dict.fromkeys(best + usual)]
    return ranked(tuned, _STAGES[0])[0]


def check(rng: np.random.Generator, kind: str) -> Finding:
    """Play `learned` against one problem's best baseline, until the gap is clear of the margin."""
    task, seed = draw_task(rng, kind), int(rng.integers(10**6))
    effort = min(task.values.effort, 10) * (3 if task.objective != "value" else 1)
    episodes = int(np.clip(WORK / (task.m * task.budget * effort), 60, 3000))
    episodes = 20 if task.belief.name == "smooth" else episodes
    spec, rival = best_baseline(task, episodes, seed)
    agents = {"learned": (learned := baselines.Learned(task, warn=False)), "rival": rival}
    gap = Estimate(0.0, math.inf)
    for times in _STAGES:
        if gap.low <= MARGIN <= gap.high:  # each stage is a fresh look, so allow for them all
            found = _losses(task, agents, times * episodes, seed + 1)
            gap = relative(found["learned"], found["rival"], len(_STAGES))
    result = f"{gap.mean:+.1%} ± {gap.half_width:.1%} against {spec}"
    if classic := learned.description["classic"]:
        result += f", {_FELL_BACK} {classic}"
    # Beside a rival that loses nothing the gap is infinite, and has no interval.
    holds = not gap.significant if gap.mean == math.inf else gap.low <= MARGIN
    return Finding(describe(task.id, task.given), result, holds, gap.mean)


def overall(findings: list[Finding]) -> tuple[str, bool]:
    """The median must be no worse than the best baseline. A line for each task says where it is."""
    groups: dict[tuple[str, str], list[Finding]] = {}
    for kind, finding in zip(itertools.cycle(KINDS), findings):
        played = "a classic" if _FELL_BACK in finding.result else "a network"
        groups.setdefault((kind, played), []).append(finding)
    lines = []
    for (kind, played), own in sorted(groups.items()):
        behind = [finding for finding in own if not finding.holds]
        line = f"{kind}, {played}: {len(own)} problems, median gap {_median(own):+.1%}"
        worst = f", at worst {max(behind, key=lambda f: f.badness).result}" if behind else ""
        lines.append(f"{line}, {len(behind)} surely behind{worst}")
    classics = sum(_FELL_BACK in finding.result for finding in findings)
    lines.append(f"The median gap is {_median(findings):+.2%}; {classics} fell back on a classic.")
    return "\n".join(lines), _median(findings) <= 0


def _median(findings: list[Finding]) -> float:
    return float(np.median([finding.badness for finding in findings]))
