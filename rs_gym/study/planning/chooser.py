"""Asking any agent what a study should measure next."""

from typing import Any

import numpy as np
from gymnasium import spaces

from baselines import registry
from rs_gym.beliefs.state import EXTRA
from rs_gym.checks import NotApplicable
from rs_gym.envs.episodes import Seen
from rs_gym.envs.observers import Observer
from rs_gym.envs.task import Task
from rs_gym.evaluation.entrants import player_for
from rs_gym.evaluation.episodes import Player
from rs_gym.evaluation.policy import Policy, agent_keys, instantiate, takes_env
from rs_gym.evaluation.users_code import is_ours
from rs_gym.numerics.jit import Array
from rs_gym.study.inference.model import Model
from rs_gym.study.options import Options

DEFAULT_AGENT = "ttts"  # chosen by benchmarks/savings.py
_PAIRED_AGENT = "rejects_kg"  # chosen by benchmarks/real_results.py
_SMOOTH_AGENT = "kg_star"
MAX_CELLS = 2**16  # choices times alternatives, that are drawn at once
_ROW = np.zeros(1, np.int64)


def default_agent(options: Options) -> str:
    """Return the name of the agent of a study that was given none."""
    if options.located:
        return _SMOOTH_AGENT if options.select == 1 else DEFAULT_AGENT
    is_race = options.paired and options.budget and options.select == 1
    is_plain = not (options.has_goal or options.groups)
    return _PAIRED_AGENT if is_race and is_plain else DEFAULT_AGENT


class _KnownNoise(Observer):
    """This shows a model trained with known noise the belief, without the parts it never saw."""

    def space(self) -> spaces.Box:
        problem = self.problem
        return spaces.Box(
            -np.inf, np.inf, (problem.width - problem.belief.width + EXTRA * problem.m,)
        )

    def show(self, seen: Seen) -> Array:
        return np.delete(
            seen.obs, np.s_[EXTRA * self.problem.m : self.problem.belief.width], axis=1
        )


def as_seen_in(task: Task, model: Model, obs: Array) -> Array:
    """Return `obs` if the task has the model's belief; else its moments, in the task's belief."""
    if task.belief.name == model.belief.name:
        return obs
    seen, common = np.zeros((1, task.width)), EXTRA * task.m
    seen[:, :common], seen[:, task.belief.width :] = obs[:, :common], obs[:, model.belief.width :]
    task.belief.match_moments(seen, np.zeros(task.m) + model.belief.dof(obs))
    return seen


class Chooser:
    """A chooser asks an agent what to measure, as if the study were one long episode of `task`.

    The results may call for another belief later. One of our agents then gets that belief, if it
    applies. Any other keeps its layout, filled with that belief's means and deviations.
    """

    def __init__(self, agent: Any, options: dict[str, Any], task: Task, episode: Array) -> None:
        if isinstance(agent, str) or (options and takes_env(agent)):
            agent = registry.build(agent, task, options)
        elif options:
            raise ValueError("agent_options go with an agent's name or class, not with an object")
        else:
            agent = (
                agent.remade_for(task) if isinstance(agent, Policy) else instantiate(agent, task)
            )
        self.player = player_for(agent, task, 0, more=[_KnownNoise(task.problem)], in_batches=True)
        if self.player.needs_episodes:
            raise ValueError(
                "a study cannot play an agent that takes a history, or that needs wrappers other "
                "than VecNormalize: results may come in any order"
            )
        self.player.begin()
        self.key = agent_keys(self.player.agent, episode)
        self._latest = task, self.player

    @property
    def is_ours(self) -> bool:
        """Return whether the agent is a `Policy` that is played directly, with no adapter."""
        return type(self.player) is Player

    def _player_for(self, task: Task) -> Player:
        """Return a player for the task's belief, or the first player if none can be made for it."""
        if type(task.belief) is type(self.player.task.belief) or not self.is_ours:
            return self.player
        if task is not self._latest[0]:
            try:
                self._latest = task, Player(self.player.agent.remade_for(task), task, 1)
            except NotApplicable:
                self._latest = task, self.player
        return self._latest[1]

    def can(self, model: Model, ability: str) -> bool:
        """Return whether the agent has this attribute, and it tells how the agent would choose.

        A user's subclass may choose otherwise, as an agent does that warms up.
        """
        agent = self._player_for(model.task).agent
        return self.is_ours and is_ours(agent) and hasattr(agent, ability) and not agent.warmup

    def choose(self, model: Model, obs: Array, taken: int, out: Array | None, n: int = 1) -> Array:
        """Return what to measure after the observation `obs`, with the mask `out` ruled out.

        That is n samples if the agent `is_random`, up to n that are `due` by its schedule, and
        otherwise one or none. `taken`, the number of samples so far, fixes their random numbers
        together with the seed.
        """
        player = self._player_for(model.task)
        belief, obs = player.task.belief, as_seen_in(player.task, model, obs)
        if out is not None and belief.can_rule_out:  # otherwise the planner overrules such a choice
            belief.rule_out(obs := obs.copy(), out)
        keys = self.key + np.arange(taken, taken + n, dtype=np.uint64)
        if n == 1 or self.can(model, "is_random"):
            parts = np.array_split(keys, min(n * model.m // MAX_CELLS + 1, n))
            return np.hstack([player.act(Seen(obs.repeat(len(k), 0)), k, _ROW) for k in parts])
        if out is None and self.can(model, "due"):
            due = player.agent.due(obs, keys[:1], n)[0]
            return due[due >= 0]
        return np.empty(0, np.int64)

    def favourites(self, model: Model, obs: Array, taken: int) -> Array:
        """Return the agent's choice; and after it the others, best first, if it `ranks` them."""
        player = self._player_for(model.task)
        if self.can(model, "ranks") and player.task is model.task:
            return np.argsort(-player.agent.scores(obs[0]), kind="stable")
        return self.choose(model, obs, taken, None)

    def planned(
        self, model: Model, obs: Array, pending: list[int], out: Array | None, round_size: int
    ) -> int | None:
        """Return what an agent that plans rounds measures next, where `obs` lacks the pending."""
        if out is not None and model.belief.can_rule_out:
            model.belief.rule_out(obs, out)
        counts = np.bincount(pending, minlength=model.m)
        return self._player_for(model.task).agent.next_in_round(obs, counts, round_size)
