"""An agent with how it is to be played, and the player that follows from that."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

from rs_gym.envs.observers import Observer
from rs_gym.envs.task import Task
from rs_gym.evaluation.episodes import Player
from rs_gym.evaluation.policy import Agent, Policy
from rs_gym.evaluation.users_code import is_ours


@dataclasses.dataclass(frozen=True)
class Entrant:
    """An agent, with the options that say how it is to be played."""

    agent: Any
    env: Any = None  # the wrapped environment that it was trained on
    home: Any = None  # the plain one that it may read: given to `evaluate`, or to its maker
    takes: Literal["batches", "one", None] = None  # as declared; otherwise it is judged
    deterministic: bool | None = None
    normalise: Any = None  # a VecNormalize, with or without an environment


Given = Agent | Entrant | tuple[Agent | Entrant, Any]  # the pair has the wrapped environment


def entrant(agent: Given, **how: Any) -> Entrant:
    """Return an agent, or an `(agent, wrapped_env)` pair, as an Entrant with the fields `how`."""
    if isinstance(agent, tuple):
        if len(agent) != 2 or callable(agent[1]) or hasattr(agent[1], "predict"):
            raise ValueError(
                "a tuple must be (agent, wrapped_env). To compare several runs as one method, give "
                "them in a list"
            )
        return entrant(agent[0], env=agent[1], **how)
    if isinstance(agent, Entrant):
        return dataclasses.replace(agent, **how)
    owner: Any = getattr(agent, "__self__", None)
    if hasattr(owner, "predict") and agent == owner.predict and not isinstance(owner, type):
        agent = owner  # a model's `predict` must play as the model does
    return Entrant(agent, **how)


def entrant_on(env: Any, agent: Given, deterministic: bool) -> Entrant:
    """Return an agent as an Entrant on `env`, with `deterministic` unless it has its own."""
    how = entrant(agent)
    if how.home is None:
        how = entrant(how, home=env)
    return entrant(how, deterministic=deterministic) if how.deterministic is None else how


def one_at_a_time(agent: Agent) -> Entrant:
    """Mark an agent that takes one observation, not a batch. It plays in a plain loop.

    Examples:
        >>> import gymnasium as gym, rs_gym
        >>> env, first = gym.make("RankingSelection-v0"), rs_gym.one_at_a_time(lambda obs: 0)
        >>> rs_gym.evaluate(env, first, episodes=2)["agent"]["samples"].tolist()
        [50.0, 50.0]
    """
    return entrant(agent, takes="one")


def batched(agent: Agent) -> Entrant:
    """Mark an agent whose rows are separate episodes. It gets batches at once, unchecked.

    So each row's action must rest on that row alone, with random draws of its own, and on nothing
    that is kept from earlier episodes.

    Examples:
        >>> import gymnasium as gym, numpy as np, rs_gym
        >>> env = gym.make("RankingSelection-v0")
        >>> anyhow = rs_gym.batched(lambda obs: np.random.randint(10, size=len(obs)))
        >>> len(rs_gym.evaluate(env, anyhow, episodes=1000)["agent"]["loss"])
        1000
    """
    return entrant(agent, takes="batches")


def is_untouched(agent: Any) -> bool:
    """Return whether an agent is one of ours, with none of its methods replaced."""
    is_baseline = isinstance(agent, Policy) and is_ours(agent)
    return is_baseline and not vars(agent).keys() & {"predict", "act", "scores"}


def player_for(
    agent: Given,
    task: Task,
    seed: int,
    *,
    more: Sequence[Observer] = (),
    in_batches: bool = False,
) -> Player:
    """Return a player for the episodes of `seed`.

    Args:
        more: further observations that an agent with a space of its own may be given.
        in_batches: whether a user's agent has already been judged fit for batches.
    """
    how = entrant(agent)
    if isinstance(how.agent, Policy):
        how.agent.check_fits(task)
    if is_untouched(how.agent) and how.env is None:
        return Player(how.agent, task)
    from rs_gym.evaluation.user_agents import players  # which our own agents never need

    return players.player_for(how, task, seed, more, in_batches)
