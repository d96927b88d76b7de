"""What a user's agent is to be shown, through which wrappers, and reasons to doubt its results."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rs_gym.checks import NotApplicable
from rs_gym.envs.observers import OBSERVERS, Observer
from rs_gym.envs.task import Task, task_of
from rs_gym.evaluation import layers
from rs_gym.evaluation.entrants import Entrant, entrant
from rs_gym.evaluation.policy import Policy
from rs_gym.evaluation.user_agents import lanes
from rs_gym.evaluation.users_code import is_from_library

_LEAVE_ACTIONS_ALONE = {
    *("ObservationWrapper", "RewardWrapper", "VectorObservationWrapper", "VectorRewardWrapper"),
    *("FrameStackObservation", "NormalizeReward", "VecNormalize", "VecFrameStack"),
}


def _wrappers_here(env: Any) -> list[Any]:
    """Return the wrappers that matter and are in this process, outermost first."""
    outer, base = layers.peel(env)
    inner = [layer for member in getattr(base, "envs", ()) for layer in layers.peel(member)[0]]
    return list(filter(layers.matters, [*outer, *inner]))


def _leave_actions_alone(env: Any) -> bool:
    """Return whether the wrappers change only observations and rewards, which baselines ignore."""
    here = _wrappers_here(env)
    steps_by_library = all(is_from_library(type(layer).step.__module__) for layer in here)
    are_known = all(lanes.library_classes(layer) & _LEAVE_ACTIONS_ALONE for layer in here)
    return steps_by_library and are_known and len(here) == len(layers.wrappers(env))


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


def _shares_bounds(observer: Observer, space: Any) -> bool:
    """Return whether `space` has most of an observer's bounds. A few vary, as with the budget."""
    own = observer.space()
    same = [getattr(own, end) == getattr(space, end, None) for end in ("low", "high")]
    return bool(np.mean(same) > 0.5)


def _observer_of(how: Entrant, task: Task, more: Sequence[Observer]) -> Observer:
    """Return the task's observer, unless the agent's space or environment calls for another."""
    agent = how.agent
    known = [task.observer, *map(task.observer_for, OBSERVERS), *more]
    if how.env is not None:
        known = [observer for observer in known if observer.name == task_of(how.env).observer.name]
    space: Any = getattr(agent, "observation_space", None)
    if getattr(space, "shape", None) is None:
        return known[0]
    fitting = [observer for observer in known if observer.space().shape == space.shape]
    actions = getattr(getattr(agent, "action_space", None), "n", task.n_actions)
    advice = "If it was trained under wrappers, pass (agent, wrapped_env)"
    if not fitting or actions != task.n_actions:
        raise NotApplicable(f"the agent does not apply: it has other spaces. {advice}")
    fitting = [observer for observer in fitting if _shares_bounds(observer, space)] or fitting
    # A Stable-Baselines3 model keeps the last observations that it was trained on.
    last = getattr(agent, "_last_obs", None)
    if how.env is None and how.normalise is None and last is not None:
        fitting = [observer for observer in fitting if observer.could_show(last)]
        if not fitting:
            raise ValueError(
                f"the model was trained on observations that a wrapper had changed. {advice}; for "
                "VecNormalize on the command line, name it as model.zip:normalize=vecnormalize.pkl"
            )
    names = list(dict.fromkeys(observer.name for observer in fitting))
    if names[1:] and fitting[0] is not task.observer:
        raise ValueError(
            f"the agent's space fits the observations {' and '.join(names)} alike: pass "
            "(agent, env) with the environment that it was made for"
        )
    return fitting[0]


def fit(how: Entrant, task: Task, more: Sequence[Observer]) -> tuple[Entrant, Task]:
    """Return the entrant, and the task as that is to see it. `more` are further observers.

    The entrant keeps its `env` only if it has to be played through the wrappers of that.

    Raises:
        NotApplicable: if the agent's spaces do not fit the task.
        ValueError: if its wrappers are missing, or cannot be played through.
    """
    paired = how.env
    if paired is not None:
        layers.refuse_unknown_base(paired)
    names, here = layers.wrappers(paired), _wrappers_here(paired)
    unwrapped = entrant(how, env=None, home=how.home if names or paired is None else paired)
    if isinstance(how.agent, Policy) and _leave_actions_alone(paired):
        return unwrapped, task.shown_as("belief", task.reward)
    if names == ["VecNormalize"] and is_from_library(type(here[0]).__module__):
        # That is just a function of the observation, which needs no environment.
        names, unwrapped = [], entrant(unwrapped, normalise=here[0])
    if not names:
        shown = task.shown_as("belief", task.reward)
        shown.observer = _observer_of(how, task, more)
        return unwrapped, shown
    trained = task_of(paired)
    shown = task.shown_as(trained.observer.name, trained.reward)
    spaces = [(own.observation_space().shape, own.n_actions) for own in (trained, shown)]
    if spaces[0] != spaces[1]:
        raise NotApplicable("the agent does not apply: its environment has other spaces")
    if hasattr(layers.peel(paired)[1], "num_envs"):
        lanes.refuse_memory_across_a_vector(paired, shown)
    return how, shown


def doubts(how: Entrant, seed: int) -> list[str]:
    """Return notes with any reasons to distrust the agent's results on the episodes of `seed`."""
    agent, found, trained_on = how.agent, [], []
    first = getattr(agent, "seed", None)
    if how.env is not None and not isinstance(how.env, Task):
        trained_on = layers.ask_each(layers.peel(how.env)[1], "np_random_seed")
    elif getattr(agent, "num_timesteps", 0) and isinstance(first, int):
        # Stable-Baselines3 gives its environments the seeds from its own on.
        trained_on = list(range(first, first + agent.n_envs))
    if seed in trained_on:
        found.append(f"it may have trained on these episodes, of seed {seed}: evaluate on another")
    for layer in _wrappers_here(how.env):
        kinds = lanes.library_classes(layer) & {"VecNormalize", "NormalizeObservation"}
        is_learning = any(getattr(layer, lanes.NORMALISERS[kind]) for kind in kinds)
        if is_learning and getattr(layer, "norm_obs", True):
            found.append("its normaliser was still learning, and is held as it stood")
    if how.env is None and type(agent).__name__ == "MaskablePPO":
        found.append("it has the task's own masks alone, since a saved model holds no others")
    return found
