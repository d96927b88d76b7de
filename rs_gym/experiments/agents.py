"""Agents named by text: `kg`, `ie:z=2.5`, `ie:tuned`, a saved policy, or `module:name`."""

import ast
import hashlib
import importlib
import json
import re
import sys
from pathlib import Path
from typing import Any

import baselines
from rs_gym import checks
from rs_gym.envs.task import Task
from rs_gym.evaluation.policy import Agent, instantiate
from rs_gym.experiments.tuning import tune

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


def parse_spec(spec: str) -> tuple[str, dict[str, Any], bool]:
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
    name, parameters, tuned = parse_spec(spec)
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


def saved_file(spec: str) -> Path | None:
    """The saved policy or model that `spec` names, if it names one."""
    paths = () if is_baseline(spec) else (Path(spec), Path(f"{spec}.zip"))
    return next((path for path in paths if path.exists()), None)


def is_importable(spec: str) -> bool:
    """Whether `spec` names an object in a user's module. Raises if the module has none such."""
    if is_baseline(spec) or saved_file(spec) or not re.fullmatch(r"[\w.]+:\w+", spec):
        return False
    import_object(spec)
    return True


def build(spec: str, task: Task, quiet: bool = False) -> Agent:
    """The agent, untuned. `quiet` silences a learned policy's warning about its range."""
    if is_baseline(spec):
        name, parameters, _ = parse_spec(spec)
        parameters |= {"warn": False} if quiet and name == "learned" else {}
        return baselines.make(name, task, **parameters)
    if (path := saved_file(spec)) and path.suffix == ".zip":
        from rs_gym.learning.ppo import load_model

        model = load_model(path)
        if (
            model.observation_space.shape != (task.width,)
            or model.action_space != task.action_space()
        ):
            raise baselines.NotApplicable(f"{path} does not apply: it has other spaces")
        return model
    if path:
        return baselines.make("learned", task, path=path, warn=not quiet)
    if is_importable(spec):
        return instantiate(import_object(spec), task)
    if re.search(r"[/\\.]", spec.split(":")[0]):
        raise FileNotFoundError(f"there is no saved policy at {spec}")
    raise checks.unknown("agent", spec.split(":")[0], baselines.names())


def default_specs(task: Task) -> list[str]:
    """The task's usual baselines, the strongest among them, as far as they apply."""
    specs = list(task.rivals)
    if not task.problem.knows_truth:
        specs = list(dict.fromkeys(spec.removesuffix(":tuned") for spec in specs))
    return [spec for spec in specs if applies(spec, task)]


def applies(spec: str, task: Task) -> bool:
    try:
        build(spec, task, quiet=True)
    except baselines.NotApplicable:
        return False
    return True


def is_analytic(spec: str) -> bool:
    """Whether it is one of the field's rules, which other agents are measured against."""
    return is_baseline(spec) and spec.split(":")[0] not in ("learned", "optimal")


def wants_tuning(spec: str) -> bool:
    return is_analytic(spec) and parse_spec(spec)[2]


def with_tuning(spec: str) -> str:
    return f"{spec}:{TUNED}" if is_analytic(spec) and not wants_tuning(spec) else spec


def fingerprint(spec: str) -> str:
    """A checksum of the file behind a user's agent, so that a changed one is not resumed."""
    path = saved_file(spec)
    if is_baseline(spec):
        path = Path(str(found)) if (found := parse_spec(spec)[1].get("path")) else None
    elif path is None:
        module = sys.modules.get(spec.partition(":")[0].removesuffix(".py"))
        path = Path(file) if (file := getattr(module, "__file__", None)) else None
    if path and path.is_dir():
        path /= "policy.json"
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16] if path else ""


def build_all(
    specs: list[str], task: Task, episodes: int, seed: int, workers: int | None = None
) -> dict[str, Agent]:
    """Agents by label; a tuned one's label shows its parameters. `episodes` are for tuning."""
    agents = {spec: build(spec, task) for spec in specs}  # mistakes show before any tuning
    labelled = {}
    for spec, agent in agents.items():
        if wants_tuning(spec):
            found = resolve(spec, task, episodes, seed, workers)
            labelled[f"{found} (tuned)"] = (
                agent if found == parse_spec(spec)[0] else build(found, task)
            )
        else:
            labelled[spec] = agent
    return labelled
