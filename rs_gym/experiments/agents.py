"""Agents named by text: `kg`, `ie:z=2.5`, `ie:tuned`, a saved policy, or `module:name`."""

import ast
import importlib
import inspect
import json
import re
import sys
from pathlib import Path
from typing import Any

import gymnasium

import baselines
from rs_gym.envs.bandit import OnlineBandit
from rs_gym.envs.task import Task
from rs_gym.experiments.tuning import tune
from rs_gym.numerics import checks

TUNED = "tuned"


def parse_value(text: str) -> Any:
    """A number, list or dict as JSON or Python writes it; otherwise the text itself."""
    for parse in (json.loads, ast.literal_eval):
        try:
            return parse(text)
        except (ValueError, SyntaxError, MemoryError, RecursionError):
            continue
    return text


def split_specs(text: str) -> list[str]:
    """Split at commas; `ie:z=2,warmup=1` is one agent."""
    specs: list[str] = []
    for piece in filter(None, map(str.strip, text.split(","))):
        if specs and re.fullmatch(r"\w+=[^:]*", piece) and not Path(piece).exists():
            specs[-1] += f":{piece}"
        else:
            specs.append(piece)
    if not specs:
        raise ValueError("no agent is named")
    return list(dict.fromkeys(specs))


def is_baseline(spec: str) -> bool:
    return spec.split(":")[0] in baselines.names()


def _parse(spec: str) -> tuple[str, dict[str, Any], bool]:
    name, *parts = spec.split(":")
    parameters = {}
    for part in parts:
        key, equals, value = part.partition("=")
        if equals:
            parameters[key] = parse_value(value)
        elif part != TUNED:
            raise ValueError(f"in agent {spec!r}, expected name=value or {TUNED!r}, not {part!r}")
    return name, parameters, TUNED in parts


def resolve(spec: str, task: Task, episodes: int, seed: int, workers: int | None = None) -> str:
    """`spec`, with any request for tuning replaced by the parameters found."""
    if not is_baseline(spec):
        return spec
    name, parameters, tuned = _parse(spec)
    if tuned:
        parameters = tune(name, task, episodes=episodes, seed=seed, workers=workers, **parameters)
    return ":".join([name, *(f"{key}={value}" for key, value in parameters.items())])


def import_object(spec: str) -> Any:
    """The object that `module:name` names, looking in the working folder too."""
    module, _, name = spec.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = importlib.import_module(module.removesuffix(".py"))
    except ModuleNotFoundError as error:
        if error.name and module.startswith(error.name):
            raise checks.unknown("agent or module", module, baselines.names()) from None
        raise
    if not hasattr(found, name):
        raise checks.unknown(f"name in {module}:", name, (n for n in vars(found) if n[0] != "_"))
    return getattr(found, name)


def _user_agent(spec: str, task: Task) -> Any:
    found = import_object(spec)
    first = next(iter(inspect.signature(found).parameters), None) if callable(found) else None
    if first == "env":
        return found(gymnasium.make(task.id, **task.given))
    return found() if isinstance(found, type) else found


def saved_file(spec: str) -> Path | None:
    """The saved policy or model that `spec` names, if it names one."""
    paths = () if is_baseline(spec) else (Path(spec), Path(f"{spec}.zip"))
    return next((path for path in paths if path.exists()), None)


def build(spec: str, task: Task) -> Any:
    if is_baseline(spec):
        name, parameters, _ = _parse(spec)
        return baselines.make(name, task, **parameters)
    if (path := saved_file(spec)) and path.suffix == ".zip":
        from rs_gym.learning.ppo import load_model

        model = load_model(path)
        if model.observation_space.shape != (task.width,) or model.action_space.n != task.n_actions:
            raise baselines.NotApplicable(f"{path} does not apply: it has other spaces")
        return model
    if path:
        return baselines.make("learned", task, path=path)
    if re.fullmatch(r"[\w.]+:\w+", spec):
        return _user_agent(spec, task)
    if re.search(r"[/\\.]", spec.split(":")[0]):
        raise FileNotFoundError(f"there is no saved policy at {spec}")
    raise checks.unknown("agent", spec.split(":")[0], baselines.names())


def default_specs(task: Task) -> list[str]:
    """The task's usual baselines, the strongest among them, as far as they apply."""
    if isinstance(task, OnlineBandit):
        specs = ["gittins", "olkg", "ie:tuned", "thompson", "greedy"]
    elif task.can_stop:
        specs = ["kg", "kg_star", "kg_star:tuned", "ie:tuned", "equal"]
    else:
        specs = ["kg", "kg_star", "ie:tuned", "ttts", "equal"]
        specs += ["ig", "aig"] if task.objective != "value" else []
    if not task.problem.knows_truth:
        specs = list(dict.fromkeys(spec.removesuffix(":tuned") for spec in specs))
    return [spec for spec in specs if applies(spec, task)]


def applies(spec: str, task: Task) -> bool:
    try:
        build(spec, task)
    except baselines.NotApplicable:
        return False
    return True


def build_all(
    specs: list[str], task: Task, episodes: int, seed: int, workers: int | None = None
) -> dict[str, Any]:
    """Agents by label; a tuned one's label shows its parameters. `episodes` are for tuning."""
    agents = {spec: build(spec, task) for spec in specs}  # mistakes show before any tuning
    labelled = {}
    for spec, agent in agents.items():
        if is_baseline(spec) and _parse(spec)[2]:
            found = resolve(spec, task, episodes, seed, workers)
            labelled[f"{found} (tuned)"] = agent if found == _parse(spec)[0] else build(found, task)
        else:
            labelled[spec] = agent
    return labelled
