"""Asking any agent what a study should measure next."""

from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from gymnasium import spaces

from baselines import registry
from rs_gym.beliefs.state import EXTRA
from rs_gym.envs.engine import Engine
from rs_gym.envs.observers import Observer
from rs_gym.envs.task import Task
from rs_gym.evaluation.players import player_for
from rs_gym.evaluation.policy import Policy, agent_keys, instantiate, takes_env
from rs_gym.numerics.jit import Array

DEFAULT_AGENT = "ttts"  # chosen by benchmarks/savings.py
_ROW = np.zeros(1, np.int64)


class _KnownNoise(Observer):
    """For a model trained with known noise: the same belief, without the parts it never saw."""

    def space(self) -> spaces.Box:
        width = self.task.width - self.task.belief.extra_blocks * self.task.m
        return spaces.Box(-np.inf, np.inf, (width,))

    def show(self, engine: Engine) -> Array:
        return np.delete(engine.obs, np.s_[EXTRA * self.task.m : self.task.belief.width], axis=1)


class Chooser:
    """To its agent, a study is one long episode."""

    def __init__(self, agent: Any, options: dict[str, Any], task: Task, episode: Array) -> None:
        if isinstance(agent, str) or (options and takes_env(agent)):
            agent = registry.build(agent, task, options)
        elif options:
            raise ValueError("agent_options go with an agent's name or class, not with an object")
        else:
            agent = (
                agent.remade_for(task) if isinstance(agent, Policy) else instantiate(agent, task)
            )
        self.player = player_for(agent, task, 1, 0, more=[_KnownNoise(task)])
        if self.player.needs_episodes:
            raise ValueError(
                "a study cannot play an agent that takes a history, or that needs wrappers other "
                "than VecNormalize: results may come in any order"
            )
        self.player.begin()
        self.key = agent_keys(self.player.agent, episode)

    def choose(self, obs: Array) -> int:
        """The agent's action; its randomness depends on the seed and the samples taken alone."""
        keys = self.key + np.uint64(self.player.task.belief.count(obs).sum())
        return int(self.player.act(cast(Engine, SimpleNamespace(obs=obs)), keys, _ROW)[0])
