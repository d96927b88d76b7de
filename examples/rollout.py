"""An agent that looks ahead: it tries each action in imagined futures, and lets a rule play on.

On the command line it is `examples.rollout:rollout`, or `examples.rollout:rollout:rule=kg`.
"""

from typing import Any

import numpy as np

import baselines
import rs_gym


def rollout(env: Any, rule: str = "greedy", futures: int = 200) -> Any:
    """Return an agent that takes the action after which `rule` earns the most on average."""
    follower = baselines.make(rule, env, seed=0)

    def decide(obs: Any) -> int:
        worlds, seed = rs_gym.imagine(env, obs, futures), np.random.randint(2**31)
        earned = np.zeros(env.action_space.n)
        for first in range(len(earned)):
            worlds.reset(seed=seed)  # every action meets the same truths and the same noise
            actions, ended = np.full(futures, first), np.zeros(futures, bool)
            while not ended.all():
                beliefs, rewards, ended, _, _ = worlds.step(actions)
                earned[first] += rewards.mean()
                actions = follower.predict(beliefs)[0]
        return int(earned.argmax())

    return rs_gym.one_at_a_time(decide)
