"""Looking through the wrappers and vectors that users put around an environment."""

import re
from typing import Any

import gymnasium

from rs_gym.envs.checksum import problem_checksum
from rs_gym.envs.single import SingleEnv
from rs_gym.envs.task import Task, task_of
from rs_gym.envs.vector import BatchedEnv
from rs_gym.evaluation.users_code import is_from_library, is_ours

_HARMLESS = {
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo"),
    *("RenderCollection", "HumanRendering", "DictInfoToList", "Monitor", "VecMonitor"),
    *("VecCheckNan", "VecVideoRecorder"),
}
_LEAVE_ACTIONS_ALONE = {
    *("ObservationWrapper", "RewardWrapper", "VectorObservationWrapper", "VectorRewardWrapper"),
    *("FrameStackObservation", "NormalizeReward", "VecNormalize", "VecFrameStack"),
}


def inner_name(layer: Any) -> str | None:
    """Return the name of the attribute that holds the wrapped environment, or None.

    It is "env" in Gymnasium's wrappers, and "venv" in Stable-Baselines3's vector wrappers.
    """
    return next((name for name in ("env", "venv") if name in getattr(layer, "__dict__", ())), None)


def peel(env: Any) -> tuple[list[Any], Any]:
    """Return the wrappers of `env`, outermost first, and the base environment inside them."""
    layers = []
    while name := inner_name(env):
        layers.append(env)
        env = vars(env)[name]
    return layers, env


def parts(env: Any) -> list[Any]:
    """Return every wrapper and environment in `env`, with those inside a vector in this process."""
    outer, base = peel(env)
    inner = [part for member in getattr(base, "envs", ()) for part in parts(member)]
    return [] if env is None or isinstance(env, Task) else [*outer, base, *inner]


def library_classes(layer: Any) -> set[str]:
    """Return the names of a wrapper's class and base classes that come from known libraries."""
    return {kind.__name__ for kind in type(layer).__mro__ if is_from_library(kind.__module__)}


def matters(layer: Any) -> bool:
    """Return whether a wrapper may change what an agent is shown, or what its actions do."""
    return not (is_from_library(type(layer).__module__) and type(layer).__name__ in _HARMLESS)


def is_learning_to_normalise(layer: Any) -> bool:
    """Return whether a wrapper is a library's normaliser of observations that still learns."""
    classes = library_classes(layer)
    if "VecNormalize" in classes:
        return bool(layer.training and layer.norm_obs)
    return "NormalizeObservation" in classes and bool(layer.update_running_mean)


def leave_actions_alone(env: Any) -> bool:
    """Return whether the wrappers change only observations and rewards, which baselines ignore."""
    here = [part for part in parts(env) if inner_name(part) and matters(part)]
    steps_by_library = all(is_from_library(type(layer).step.__module__) for layer in here)
    known = all(library_classes(layer) & _LEAVE_ACTIONS_ALONE for layer in here)
    return steps_by_library and known and len(here) == len(wrappers(env))


def only_normalise(env: Any) -> bool:
    """Return whether the one wrapper that matters is Stable-Baselines3's own VecNormalize."""
    first = next(filter(matters, peel(env)[0]), None)
    return wrappers(env) == ["VecNormalize"] and is_from_library(type(first).__module__)


def ask_each(base: Any, name: str) -> list[Any]:
    """Return an attribute of each environment in a vector, or else a list of `base`'s own."""
    return list(base.get_attr(name)) if hasattr(base, "get_attr") else [getattr(base, name)]


def _is_vector_of_envs(base: Any) -> bool:
    return not (base is None or isinstance(base, Task) or hasattr(base, "task"))


def inner_wrappers(base: Any) -> list[str]:
    """Return the names of the wrappers that matter inside a vector environment.

    Wrappers in other processes are found by parsing each environment's `str`.
    """
    if not _is_vector_of_envs(base):
        return []
    if hasattr(base, "envs"):
        return [name for member in base.envs for name in wrappers(member)]
    texts = (base.env_method if hasattr(base, "env_method") else base.call)("__str__")
    names = [name for text in texts for name in re.findall(r"<(\w+)(?=<| instance)", text)[:-1]]
    return [name for name in names if name not in _HARMLESS]


def wrappers(env: Any) -> list[str]:
    """Return the class names of all the wrappers in `env` that matter, outermost first."""
    layers, base = peel(env)
    return [type(layer).__name__ for layer in layers if matters(layer)] + inner_wrappers(base)


def refuse_unknown_base(env: Any) -> None:
    """Refuse an environment that changes ours by other means than wrappers, which would be lost."""
    task_of(env)
    for base in (part for part in parts(env) if not inner_name(part)):
        kind = type(base)
        if isinstance(base, SingleEnv | BatchedEnv):
            face = SingleEnv if isinstance(base, SingleEnv) else BatchedEnv
            known = (kind.reset, kind.step) == (face.reset, face.step)
        else:
            is_vector = isinstance(base, gymnasium.vector.VectorEnv) or hasattr(base, "env_method")
            known = is_ours(base) or (is_vector and is_from_library(kind.__module__))
        if not known:
            raise ValueError(
                f"what {kind.__name__} does in reset and step would be lost here: pass an "
                "environment from gym.make, with any changes as wrappers around it"
            )


def one_task(env: Any) -> Task:
    """Return the task of `env`, after checking that every episode is a whole one of that task.

    Raises:
        ValueError: if there is a TimeLimit wrapper, a subclass overrides `reset` or `step`, or a
            vector's environments have different settings.
    """
    task = task_of(env)
    if "TimeLimit" in wrappers(env):
        raise ValueError("the wrapper TimeLimit would be lost here: set a budget in its place")
    base = peel(env)[1]
    if isinstance(base, SingleEnv | BatchedEnv):
        refuse_unknown_base(env)
    members = ask_each(base, "task") if _is_vector_of_envs(base) else []
    if len(set(map(problem_checksum, members))) > 1:
        raise ValueError("the vector's environments have different settings: pass one of them")
    return task


def plain_task(env: Any) -> Task:
    """Return the task of `env`, and raise ValueError if it has a wrapper that matters.

    Episodes run on the engine itself, so a wrapper's changes would silently be lost.
    """
    task = one_task(env)
    if found := wrappers(env):
        raise ValueError(
            f"evaluate cannot apply the wrapper {found[0]} to every agent. Pass a plain env, "
            'and the wrapped one with the agent that needs it: {"mine": (agent, wrapped)}'
        )
    return task
