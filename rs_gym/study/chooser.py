"""Asking any agent what a study should measure next."""

from typing import Any

import numpy as np

import baselines
from rs_gym.beliefs.state import EXTRA
from rs_gym.envs.task import Task
from rs_gym.evaluation.policy import Agent, Policy, actor, agent_keys, instantiate
from rs_gym.numerics.jit import Array

DEFAULT_AGENT = "ttts"  # chosen by benchmarks/savings.py


def make_agent(agent: Agent | str, options: dict[str, Any], task: Task) -> Agent:
    if not isinstance(agent, str):
        if options:
            raise ValueError("agent_options go with an agent's name, not with an object")
        return agent.remade_for(task) if isinstance(agent, Policy) else instantiate(agent, task)
    return baselines.make(agent, task, **options)


def choose(agent: Agent, task: Task, obs: Array, episode: Array) -> int:
    """The agent's action; its randomness depends on the seed and the samples taken alone."""
    keys = agent_keys(agent, episode) + np.uint64(task.belief.count(obs).sum())
    plain = np.delete(obs, np.s_[EXTRA * task.m : task.belief.width], axis=1)
    # A model trained with known noise gets the same belief without the parts it never saw.
    if getattr(getattr(agent, "observation_space", None), "shape", None) == plain.shape[1:]:
        obs = plain
    return int(actor(agent, task)(obs, keys, np.zeros(1, int))[0])
