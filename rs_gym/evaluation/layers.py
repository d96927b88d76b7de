"""Looking through the wrappers and vectors that users put around an environment."""

from typing import Any

from rs_gym.envs.checksum import problem_checksum
from rs_gym.envs.single import SingleEnv
from rs_gym.envs.task import Task, task_of
from rs_gym.envs.vector import BatchedEnv
from rs_gym.evaluation.users_code import is_from_library, is_ours

# Libraries' wrappers that change nothing of what an agent is shown, or of what its actions do.
_HARMLESS = {
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo"),
    *("RenderCollection", "HumanRendering", "DictInfoToList", "Monitor", "VecMonitor"),
    *("VecCheckNan", "VecVideoRecorder"),
}


def peel(env: Any) -> tuple[list[Any], Any]:
    """Return the wrappers of `env`, outermost first, and the base environment inside them."""
    layers, own = [], getattr(env, "__dict__", {})
    while own.keys() & {"env", "venv"}:  # the names in Gymnasium, and in Stable-Baselines3
        layers.append(env)
        env = own.get("env", own.get("venv"))
        own = getattr(env, "__dict__", {})
    return layers, env


def matters(layer: Any) -> bool:
    """Return whether a wrapper may change what an agent is shown, or what its actions do."""
    return not (is_from_library(type(layer).__module__) and type(layer).__name__ in _HARMLESS)


def ask_each(base: Any, name: str) -> list[Any]:
    """Return an attribute of each environment in a vector, or else a list of `base`'s own."""
    return list(base.get_attr(name)) if hasattr(base, "get_attr") else [getattr(base, name)]


def _is_vector_of_singles(base: Any) -> bool:
    return not (base is None or isinstance(base, Task) or hasattr(base, "task"))


def wrappers(env: Any) -> list[str]:
    """Return the class names of all the wrappers in `env` that matter, outermost first."""
    layers, base = peel(env)
    names = [type(layer).__name__ for layer in layers if matters(layer)]
    if hasattr(base, "envs"):
        return names + [name for member in base.envs for name in wrappers(member)]
    if _is_vector_of_singles(base):
        # They are in other processes, which only text is sure to come back from: <A<B<Env>>>.
        for text in (base.env_method if hasattr(base, "env_method") else base.call)("__str__"):
            classes = text.split("<")[1:]
            inside = classes[: -1 if " instance" in text else -2]  # an id follows a registered env
            names += [name for name in inside if name not in _HARMLESS]
    return names


def refuse_unknown_base(env: Any) -> None:
    """Refuse an environment that changes ours by other means than wrappers, which would be lost."""
    base = peel(env)[1]
    kind = type(base)
    face = next((face for face in (SingleEnv, BatchedEnv) if isinstance(base, face)), None)
    if face:
        is_known = (kind.reset, kind.step) == (face.reset, face.step)
    else:
        is_vector = hasattr(base, "num_envs") and is_from_library(kind.__module__)
        is_known = is_vector or is_ours(base) or isinstance(base, Task)
    if not is_known:
        raise ValueError(
            f"what {kind.__name__} does in reset and step would be lost here: pass an "
            "environment from gym.make, with any changes as wrappers around it"
        )
    for member in getattr(base, "envs", ()):
        refuse_unknown_base(member)


def one_task(env: Any) -> Task:
    """Return the task of `env`, after checking that every episode is a whole one of that task.

    Raises:
        ValueError: if there is a TimeLimit wrapper, a subclass overrides `reset` or `step`, or a
            vector's environments have different settings.
    """
    task = task_of(env)
    if "TimeLimit" in wrappers(env):
        raise ValueError("the wrapper TimeLimit would be lost here: set a budget in its place")
    refuse_unknown_base(env)
    base = peel(env)[1]
    if _is_vector_of_singles(base) and len(set(map(problem_checksum, ask_each(base, "task")))) > 1:
        raise ValueError("the vector's environments have different settings: pass one of them")
    return task


def plain_task(env: Any) -> Task:
    """Return the task of `env`, and raise ValueError if it has a wrapper that matters.

    Episodes run on the engine itself, so a wrapper's changes would silently be lost.
    """
    task = one_task(env)
    for name in wrappers(env):
        raise ValueError(
            f"evaluate cannot apply the wrapper {name} to every agent. Pass a plain env, "
            'and the wrapped one with the agent that needs it: {"mine": (agent, wrapped)}'
        )
    return task
