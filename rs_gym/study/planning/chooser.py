"""Asking any agent what a study should measure next."""

from typing import Any

import numpy as np
from gymnasium import spaces

from baselines import registry
from baselines.knowledge_gradient import KGStar
from baselines.plan import Plan
from baselines.rejects import Rejects, RejectsKG
from baselines.thompson import TTTS, Thompson
from rs_gym.beliefs.state import EXTRA
from rs_gym.checks import NotApplicable
from rs_gym.envs.episodes import Seen
from rs_gym.envs.observers import Observer
from rs_gym.envs.task import Task
from rs_gym.evaluation.entrants import player_for
from rs_gym.evaluation.episodes import Player
from rs_gym.evaluation.policy import Policy, agent_keys, instantiate, takes_env
from rs_gym.information.planning import shortfalls
from rs_gym.numerics.jit import Array
from rs_gym.study.inference.model import Model
from rs_gym.study.options import Options

DEFAULT_AGENT = "ttts"  # chosen by benchmarks/savings.py
_PAIRED_AGENT = "rejects_kg"  # chosen by benchmarks/real_results.py
_SMOOTH_AGENT = "kg_star"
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
        self._players = {task.belief.description: self.player}

    @property
    def is_ours(self) -> bool:
        """Return whether the agent is a `Policy` that is played directly, with no adapter."""
        return type(self.player) is Player

    def _player_for(self, task: Task) -> Player:
        """Return a player for the task's belief, or the first player if none can be made for it."""
        if task.belief.description not in self._players:
            try:
                own = Player(self.player.agent.remade_for(task), task, 1) if self.is_ours else None
            except NotApplicable:
                own = None
            self._players[task.belief.description] = own or self.player
        return self._players[task.belief.description]

    @property
    def draws_from_belief(self) -> bool:
        """Return whether its choices are draws, so that several can come from one belief."""
        agent = self.player.agent
        return type(agent) in (TTTS, Thompson) and self.is_ours and not agent.warmup

    def scheduled(self, model: Model, obs: Array, taken: int, n: int) -> Array:
        """Return the next samples, up to n, that the agent takes by a schedule; most have none."""
        agent = self._player_for(model.task).agent
        if type(agent) not in (Rejects, RejectsKG) or agent.warmup or agent.task is not model.task:
            return np.empty(0, np.int64)
        due = agent.due(obs, self.key + np.uint64(taken), n)[0]
        return np.asarray(due[due >= 0])

    def favourites(self, model: Model, obs: Array, taken: int) -> Array:
        """Return the agent's choice, and after it any others that it ranks, best first."""
        agent = self._player_for(model.task).agent
        if type(agent) in (RejectsKG, KGStar) and not agent.warmup and agent.task is model.task:
            return np.argsort(-agent.scores(obs[0]), kind="stable")
        return self.next_samples(model, obs, taken, None)

    @property
    def plans(self) -> bool:
        """Return whether the agent is `plan`, which must be told what is pending."""
        return type(self.player.agent) is Plan and self.is_ours and not self.player.agent.warmup

    def planned(
        self, model: Model, obs: Array, pending: list[int], out: Array | None, round_size: int
    ) -> int | None:
        """Return what `plan` measures next, where `obs` lacks the pending results.

        It is None if its plan is to measure nothing.
        """
        agent = self.player.agent
        if out is not None and model.belief.can_rule_out:
            model.belief.rule_out(obs, out)
        counts = np.bincount(np.array(pending, np.int64), minlength=agent.m)[None]
        left = model.task.samples_left(obs)
        scores = shortfalls(model.belief, obs, left, counts, round_size, agent.ahead)[0]
        return int(scores.argmax()) if scores.max() > -np.inf else None

    def next_samples(
        self, model: Model, obs: Array, taken: int, out: Array | None, n: int = 1
    ) -> Array:
        """Return n actions for the observation `obs`, with those in the mask `out` ruled out.

        `taken`, the number of samples so far, fixes their random numbers together with the seed.
        """
        player = self._player_for(model.task)
        belief, obs = player.task.belief, as_seen_in(player.task, model, obs)
        if out is not None and belief.can_rule_out:  # otherwise the planner overrules such a choice
            belief.rule_out(obs := obs.copy(), out)
        keys = self.key + np.arange(taken, taken + n, dtype=np.uint64)
        return player.act(Seen(obs.repeat(n, axis=0)), keys, _ROW)
