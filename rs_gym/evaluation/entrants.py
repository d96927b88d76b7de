"""An agent with how it is to be played, as the user says or as the agent itself gives away."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from rs_gym.checks import NotApplicable
from rs_gym.envs.observers import OBSERVERS, Observer
from rs_gym.envs.task import Task, task_of
from rs_gym.evaluation import layers
from rs_gym.evaluation.policy import Agent


@dataclasses.dataclass(frozen=True)
class Entrant:
    """An agent, with the options that say how it is to be played."""

    agent: Any  # of any library, so what it has is found by looking
    env: Any = None  # the wrapped environment that it was trained on
    single: bool = False  # it takes one observation at a time
    deterministic: bool | None = None
    normalise: Any = None  # a VecNormalize, with or without an environment


Given = Agent | Entrant | tuple[Agent | Entrant, Any]  # the pair has the wrapped environment


def entrant(agent: Given, **how: Any) -> Entrant:
    """Return an agent, or an `(agent, wrapped_env)` pair, as an Entrant with the fields `how`."""
    if isinstance(agent, tuple) and len(agent) == 2:
        return entrant(agent[0], env=agent[1], **how)
    return (
        dataclasses.replace(agent, **how) if isinstance(agent, Entrant) else Entrant(agent, **how)
    )


def one_at_a_time(agent: Agent) -> Entrant:
    """Mark an agent that takes one observation, not a batch. It plays in a plain loop.

    Examples:
        >>> import gymnasium as gym, rs_gym
        >>> env, first = gym.make("RankingSelection-v0"), rs_gym.one_at_a_time(lambda obs: 0)
        >>> rs_gym.evaluate(env, first, episodes=2)["agent"]["samples"].tolist()
        [50.0, 50.0]
    """
    return entrant(agent, single=True)


def training_env(agent: Any) -> Any:
    """Return the open rs-gym environment that a Stable-Baselines3 model still holds, or None."""
    env = agent.get_env() if hasattr(agent, "get_vec_normalize_env") else None
    if env is None or vars(layers.peel(env)[1]).get("closed"):
        return None
    try:
        task_of(env)
    except ValueError:
        return None
    return env


def observer_of(how: Entrant, task: Task, more: Sequence[Observer]) -> Observer:
    """Return the observer that makes the observations which the agent expects.

    It is the task's own, unless the agent's observation space or environment calls for another.
    `more` lists candidates beyond the built-in ones.

    Raises:
        NotApplicable: if the agent's spaces do not fit the task.
        ValueError: if a model was trained under a wrapper that has not been given.
    """
    agent, space = how.agent, getattr(how.agent, "observation_space", None)
    known = [task.observer, *map(task.observer_for, OBSERVERS), *more]
    if how.env is not None:
        known = [observer for observer in known if observer.name == task_of(how.env).observer.name]
    if (shape := getattr(space, "shape", None)) is None:
        return known[0]
    fitting = [observer for observer in known if observer.space().shape == shape]
    actions = getattr(getattr(agent, "action_space", None), "n", task.n_actions)
    advice = "If it was trained under wrappers, pass (agent, wrapped_env)"
    if not fitting or actions != task.n_actions:
        raise NotApplicable(f"the agent does not apply: it has other spaces. {advice}")
    # A Stable-Baselines3 model keeps the last observations that it was trained on.
    last = getattr(agent, "_last_obs", None)
    if how.env is None and how.normalise is None and last is not None:
        fitting = [observer for observer in fitting if observer.could_show(last)]
        if not fitting:
            raise ValueError(
                f"the model was trained on observations that a wrapper had changed. {advice}; for "
                "VecNormalize on the command line, name it as model.zip:normalize=vecnormalize.pkl"
            )
    return fitting[0]


def doubts(how: Entrant, seed: int) -> list[str]:
    """Return notes with any reasons to distrust the agent's results on the episodes of `seed`."""
    agent, found = how.agent, []
    first, trained_on = getattr(agent, "seed", None), []
    if how.env is not None and not isinstance(how.env, Task):
        trained_on = layers.ask_each(layers.peel(how.env)[1], "np_random_seed")
    elif getattr(agent, "num_timesteps", 0) and isinstance(first, int):
        # Stable-Baselines3 gives its environments the seeds from its own on.
        trained_on = list(range(first, first + agent.n_envs))
    if seed in trained_on:
        found.append(f"it may have trained on these episodes, of seed {seed}: evaluate on another")
    if any(map(layers.is_learning_to_normalise, layers.parts(how.env))):
        found.append("its normaliser was still learning, and is held as it stood")
    if how.env is None and type(agent).__name__ == "MaskablePPO":
        found.append("it is played with every action allowed, since a saved model holds no masks")
    return found
