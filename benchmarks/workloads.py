"""Work to time, through public names alone, so that any release can do it.

Run as a script, it times each of WORK that is named on its input, and prints the seconds.
"""

import contextlib
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

import baselines
import rs_gym

ID = "RankingSelection-v0"
Work = tuple[Callable[[], Any], float]  # a function, and the units of work that it does


def seconds(work: Work) -> float:
    began = time.perf_counter()
    work[0]()
    return (time.perf_counter() - began) / work[1]


def stepping(env: Any, steps: int, size: int = 0) -> Work:
    space = env.single_action_space if size else env.action_space
    actions = np.random.default_rng(0).integers(space.n, size=(steps, size) if size else steps)
    plan = list(actions) if size else actions.tolist()

    def work() -> None:
        env.reset(seed=0)
        for action in plan:
            _, _, terminated, truncated, _ = env.step(action)
            if not size and (terminated or truncated):
                env.reset()

    return work, steps * (size or 1)


def evaluating(
    episodes: int, workers: int = 1, env_id: str = ID, name: str = "kg", **settings: Any
) -> Work:
    env = gym.make(env_id, **settings)
    agent = baselines.make(name, env)
    return lambda: rs_gym.evaluate(env, agent, episodes, workers=workers, progress=False), episodes


def met_on_the_way(episodes: int, **settings: Any) -> tuple[Any, NDArray[Any]]:
    """An environment, and beliefs from every fifth step of KG's episodes in it."""
    env = gym.make_vec(ID, episodes, **settings)
    agent, seen = baselines.make("kg", env), [env.reset(seed=0)[0]]
    for _ in range(49):
        seen.append(env.step(agent.predict(seen[-1])[0])[0])
    return env, np.concatenate(seen[2::5])


def smooth() -> dict[str, Any]:
    return {"prior_cov": rs_gym.beliefs.covariance_from_positions(range(100), length_scale=10)}


def _deciding(name: str, episodes: int, **settings: Any) -> Work:
    env, obs = met_on_the_way(episodes, **settings)
    return partial(baselines.make(name, env).predict, obs), len(obs)


def _training() -> Work:
    def work() -> None:
        with tempfile.TemporaryDirectory() as folder:
            rs_gym.learning.train(gym.make(ID), folder, steps=25_600, progress=False)

    return work, 25_600


def studying(m: int, budget: int, spread: float, **options: Any) -> Work:
    """Samples of means with this spread, in noise deviations. The final summary is left out."""
    means = np.random.default_rng(0).normal(0, spread, m).tolist()

    def work() -> int:
        calls = iter(range(budget - 1))

        def simulate(i: int, rng: np.random.Generator) -> float:
            next(calls)  # the last one fails, which ends the run
            return means[i] + rng.standard_normal()

        with contextlib.suppress(rs_gym.SimulationError):
            rs_gym.select_best(simulate, m, budget, **options)
        return next(calls, budget)

    return work, work()


def guaranteeing(m: int) -> Work:
    """A whole run to a guarantee, on a simulator that takes next to no time."""
    means = np.random.default_rng(0).normal(0, 1, m).tolist()

    def work() -> int:
        return rs_gym.select_best(
            lambda i, rng: means[i] + rng.standard_normal(), m, guarantee=0.95, margin=0.3
        ).samples

    return work, work()


GUARANTEE = {"guarantee sample, 1,000 alternatives": partial(guaranteeing, 1000)}
STUDIES: dict[str, Callable[[], Work]] = {
    "study sample, 10 close alternatives": partial(studying, 10, 500, 0.3),
    "study sample, 10 with a clear leader": partial(studying, 10, 2000, 1),
    "study sample, 1,000 alternatives": partial(studying, 1000, 8000, 1),
}
WORK: dict[str, Callable[[], Work]] = {
    "make_vec step": lambda: stepping(gym.make_vec(ID, 4096), 510, 4096),
    "gym.make step": lambda: stepping(gym.make(ID), 30_000),
    "kg episode": partial(evaluating, 100_000),
    "kg episode, two workers": partial(evaluating, 200_000, 2),
    "kg episode, 100 alternatives": partial(evaluating, 4000, n_alternatives=100),
    "kg episode, 10,000 alternatives": partial(evaluating, 40, n_alternatives=10_000),
    "stopping episode": partial(evaluating, 40_000, 1, "CostStopping-v0"),
    "kg_star episode": partial(evaluating, 8000, name="kg_star"),
    "ttts episode": partial(evaluating, 4000, name="ttts"),
    "learned episode": partial(evaluating, 2000, name="learned"),
    "aig decision": partial(_deciding, "aig", 200),
    "ig decision": partial(_deciding, "ig", 200),
    "correlated kg decision": lambda: _deciding("kg", 20, **smooth()),
    "PPO step": _training,
    "paired study sample": partial(studying, 10, 200, 0.3, paired=True),
}

if __name__ == "__main__":
    prepared = cache(lambda name: (WORK | STUDIES | GUARANTEE)[name]())
    for line in sys.stdin:
        print(seconds(prepared(line.strip())), flush=True)
