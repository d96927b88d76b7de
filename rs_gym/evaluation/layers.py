"""Looking through the wrappers and vectors that users put around an environment."""

import re
from typing import Any

from rs_gym.envs.task import Task, task_of
from rs_gym.evaluation.results import recorded_settings

_HARMLESS = {
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo"),
    *("RenderCollection", "HumanRendering", "DictInfoToList", "Monitor", "VecMonitor"),
    *("VecCheckNan", "VecVideoRecorder"),
}


def inner_name(layer: Any) -> str | None:
    """The attribute that holds what a wrapper of Gymnasium's or Stable-Baselines3's wraps."""
    return next((name for name in ("env", "venv") if name in getattr(layer, "__dict__", ())), None)


def peel(env: Any) -> tuple[list[Any], Any]:
    """The wrappers, outermost first, and what they wrap."""
    layers = []
    while name := inner_name(env):
        layers.append(env)
        env = vars(env)[name]
    return layers, env


def matters(layer: Any) -> bool:
    return type(layer).__name__ not in _HARMLESS


def ask_each(base: Any, name: str) -> list[Any]:
    """An attribute of each single environment in a vector of them; otherwise of `base` itself."""
    return list(base.get_attr(name)) if hasattr(base, "get_attr") else [getattr(base, name)]


def _holds_others(base: Any) -> bool:
    return not (isinstance(base, Task) or hasattr(base, "task"))


def inner_wrappers(base: Any) -> list[str]:
    """The names of the wrappers that matter within a vector, which may be in other processes."""
    if not _holds_others(base):
        return []
    texts = (base.env_method if hasattr(base, "env_method") else base.call)("__str__")
    names = [name for text in texts for name in re.findall(r"<(\w+)(?=<| instance)", text)[:-1]]
    return [name for name in names if name not in _HARMLESS]


def wrappers(env: Any) -> list[str]:
    layers, base = peel(env)
    return [type(layer).__name__ for layer in layers if matters(layer)] + inner_wrappers(base)


def one_task(env: Any) -> Task:
    """The task of an environment whose episodes are all that task's, start to end."""
    task = task_of(env)
    if "TimeLimit" in wrappers(env):
        raise ValueError("the wrapper TimeLimit would be lost here: set a budget in its place")
    base = peel(env)[1]
    for other in ask_each(base, "task") if _holds_others(base) else []:
        if (other.id, recorded_settings(other)) != (task.id, recorded_settings(task)):
            raise ValueError("the vector's environments have different settings: pass one of them")
    return task


def plain_task(env: Any) -> Task:
    """Episodes run on the engine itself, so a wrapper's changes would silently be lost."""
    task = one_task(env)
    if found := wrappers(env):
        raise ValueError(
            f"evaluate cannot apply the wrapper {found[0]} to every agent. Pass a plain env, "
            'and the wrapped one with the agent that needs it: {"mine": (agent, wrapped)}'
        )
    return task
