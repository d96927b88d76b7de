"""The engine's contracts, on a random mix of task, belief, choice, source, arrival and observation.

Each case is held to every promise of `rs_gym.testing`, and to these:

- A round of 1, no delay and a persistence of 1 are the same as leaving those settings out.
- Every baseline plays legal actions, or says that it does not apply.
- `rs_gym.imagine` goes on from the middle of an episode, and its worlds are as real ones are.

A case's badness is its furthest statistical miss, in standard errors.
"""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

import baselines
import rs_gym
from benchmarks.sweep import Finding
from benchmarks.sweep.problems import describe, draw_problem
from rs_gym.envs.registry import make_task
from rs_gym.envs.task import Task
from rs_gym.testing import calibration, contracts
from rs_gym.testing.checks import check_problem
from rs_gym.testing.play import near_zero, played, require

CASES = 300
EPISODES = 2000
AGENTS = 4  # baselines that each case tries


def neutral_settings_change_nothing(task: Task, episodes: int, seed: int) -> None:
    """A round of 1, no delay and a persistence of 1 are the same as none of those settings."""
    neutral = {"round_size": 1, "delay": 0, "persistence": 1}
    (given, returns), (plain, others) = (
        played(task.with_settings(**own), 8, seed) for own in (neutral, dict.fromkeys(neutral))
    )
    require(np.array_equal(given.obs, plain.obs) and np.array_equal(returns, others), "they differ")


def _on_the_belief(task: Task) -> gym.Env[Any, Any]:
    settings: dict[str, Any] = task.given | {"observation": "belief"}
    return gym.make(task.id, **settings)


def baselines_play_or_refuse(task: Task, episodes: int, seed: int) -> None:
    """A baseline plays in `evaluate` as in a plain loop, or says that it does not apply."""
    env = _on_the_belief(task)
    names = [name for name in baselines.names() if name != "optimal"]
    for name in np.random.default_rng(seed).choice(names, AGENTS, replace=False).tolist():
        try:
            agent = baselines.make(name, env, **{"warn": False} if name == "learned" else {})
        except baselines.NotApplicable:
            continue
        found = rs_gym.evaluate(env, agent, 3, seed, progress=False)["agent"]
        require(np.isfinite(found["return"]).all(), f"{name} has a return that is not finite")
        obs, total, done, is_random = env.reset(seed=seed)[0], 0.0, False, False
        while not done:
            actions = agent.predict(np.tile(obs, (64, 1)))[0]
            is_random |= np.ptp(actions) > 0
            obs, reward, done, _, _ = env.step(actions[0])
            total += float(reward)
        is_random |= name in ("thompson", "ttts", "ids", "boltzmann", "ocba_random")
        require(is_random or np.isclose(total, found["return"][0]), f"{name} plays otherwise")


def imagined_as_real(task: Task, episodes: int, seed: int) -> Iterator[float]:
    """Going on from the middle of an episode in an imagined world earns what the real one does."""
    env, rng, gaps = (
        _on_the_belief(task),
        np.random.default_rng(seed),
        [],
    )
    plan = rng.integers(task.m, size=task.budget)
    before = int(rng.integers(max(task.budgets.values.min() - task.problem.n_first, 1)))
    for episode in range(
        episodes // 20 if task.problem.calibrated and task.objective == "value" else 1
    ):
        obs, done = env.reset(seed=seed, options={"episode": episode})[0], False
        for action in plan[: max(before, bool(task.problem.n_first))]:
            if not done:
                obs, _, done, _, _ = env.step(action)
        if done:
            continue
        worlds = rs_gym.imagine(env, obs, 4, seed=episode)
        require(np.array_equal(worlds.reset()[0][0], obs), "it starts from another observation")
        gap, over = 0.0, np.zeros(4, bool)
        for action in plan:
            if not done:
                _, reward, done, _, _ = env.step(action)
                gap -= float(reward)
            if not over.all():
                _, rewards, over, _, _ = worlds.step(np.full(4, action))
                gap += rewards.mean()
        gaps.append(gap)
    if len(gaps) >= 30:
        scale = float(np.abs(gaps).max()) / 10 + 1e-9
        yield near_zero(np.array(gaps), "the imagined return less the real one", scale)


PROMISES = (
    *dict.fromkeys((*contracts.OF_TASKS, *contracts.OF_BELIEFS)),
    *calibration.OF_BELIEFS,
    *calibration.OF_TASKS,
    neutral_settings_change_nothing,
    baselines_play_or_refuse,
    imagined_as_real,
)


def check(rng: np.random.Generator) -> Finding:
    """Hold one random problem to every promise."""
    env_id, settings = draw_problem(rng)
    case, seed = describe(env_id, settings), int(rng.integers(10**6))
    try:
        worst = check_problem(make_task(env_id, **settings), PROMISES, EPISODES, seed)
    except AssertionError as broken:
        return Finding(case, str(broken), False, np.inf)
    return Finding(case, f"the furthest miss is {worst:.1f} standard errors", True, worst)
