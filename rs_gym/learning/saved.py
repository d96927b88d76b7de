"""A saved policy: a folder with policy.json, which describes it, and weights.npz."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rs_gym import checks, storage
from rs_gym.envs.checksum import behaviour_checksum
from rs_gym.envs.registry import OUR_TASKS
from rs_gym.envs.task import Task
from rs_gym.evaluation.results import recorded_settings, versions
from rs_gym.evaluation.users_code import is_ours
from rs_gym.information.choice import BestOne
from rs_gym.learning import guides
from rs_gym.learning.family import UNIT, USUAL_TIMING, kind_of, ranges_of
from rs_gym.learning.features import N_INPUTS
from rs_gym.learning.network import Guide, Weights, shapes
from rs_gym.learning.rules import ByRules, Named

FORMAT, VERSION = "rs-gym policy", 3
_SLACK = 1e-3  # the share by which a range may be passed, since some come from draws


def _checksum(weights: Weights) -> str:
    data = b"".join(weights[name].astype("<f4").tobytes() for name in shapes(0))
    return hashlib.sha256(data).hexdigest()


def _trained_on(tasks: Sequence[Task], guide: Guide | None) -> dict[str, list[float]]:
    """Return the least and the greatest of each figure over the tasks."""
    met = defaultdict[str, list[float]](list)
    for task in tasks:
        for figure, ends in ranges_of(task).items():
            met[figure] += ends
    if not (isinstance(guide, ByRules) and guide.named[0].may_have_units):
        del met[UNIT]
    return {figure: [min(ends), max(ends)] for figure, ends in met.items()}


def _particulars(task: Task) -> dict[str, Any]:
    """Return the settings that a network can learn by heart, since its inputs do not show them."""
    names = set() if is_ours(task) else task.defaults.keys() - {"budget", "cost"}
    names |= {"truth", "data", "simulator"} if task.problem.has_fixed_truth else set()
    return {name: recorded_settings(task).get(name) for name in sorted(names)}


def users_behaviour(task: Task, guide: Guide | None) -> str | None:
    """Return a checksum of what a user's task, belief or start does, which an edit may change.

    It is None if there is no such code, if it does not repeat itself, or with a simulator.
    """
    start = guide.rules[0] if isinstance(guide, ByRules) else None
    if all(map(is_ours, (task, task.belief, start or task))) or task.problem.source.runs_users_code:
        return None
    first, again = (behaviour_checksum(task, start) for _ in range(2))
    return first if first == again else None


def has_changed(description: dict[str, Any], task: Task, guide: Guide | None) -> bool:
    """Return whether a user's code acts otherwise than in training. Only that problem can tell."""
    if not description.get("behaviour") or description["env"] != task.id:
        return False
    then, now = description["settings"], recorded_settings(task)
    names = (then.keys() | now.keys()) - {"observation", "reward"}
    is_same = all(then.get(name) == now.get(name) for name in names)
    return is_same and description["behaviour"] != users_behaviour(task, guide)


def write_policy(
    folder: storage.PathLike,
    tasks: Sequence[Task],
    weights: Weights,
    made: dict[str, Any],
    guide: Guide | None = None,
) -> None:
    """Write the weights into `folder`, with the tasks that trained them, and how (`made`)."""
    task = tasks[0]
    description = {
        "env": task.id,
        "kind": kind_of(task),
        "objective": task.objective,
        "belief": task.belief.name,
        "choice": task.choice.name,
        "settings": recorded_settings(task),
        "trained_on": _trained_on(tasks, guide),
        "beliefs": sorted({own.belief.name for own in tasks}),
        "choices": sorted({own.choice.name for own in tasks}),
        "particulars": [_particulars(own) for own in tasks],
        "behaviour": users_behaviour(task, guide),
        "hidden": len(weights["first"]),
        "weights_sha256": _checksum(weights),
        "made": made,
        "versions": versions(),
    }
    if guide:
        description["guide"] = guide.name
    if isinstance(guide, ByRules):
        description |= {"rules": storage.plain(guide.named), "inputs": guide.n_inputs}
    storage.write_arrays(Path(folder, "weights.npz"), FORMAT, VERSION, {}, weights)
    storage.write_json(Path(folder, "policy.json"), FORMAT, VERSION, description)


def guide_of(description: dict[str, Any]) -> guides.Guide | None:
    """Return the fixed guide that a policy's description names; None if it has none, or "rules"."""
    if description.get("guide", ByRules.name) == ByRules.name:
        return None
    if description["guide"] in guides.GUIDES:
        return guides.GUIDES[description["guide"]]
    from rs_gym.learning.stored.guides import GUIDES as EARLIER

    return EARLIER[checks.one_of("guide", description["guide"], EARLIER)]


def read_policy(folder: storage.PathLike) -> tuple[Weights, dict[str, Any]]:
    """Return the weights and the description of the policy in `folder`, or of a file in it.

    Raises ValueError if the weights have the wrong shapes or checksum, or are not finite.
    """
    folder = Path(folder).parent if Path(folder).is_file() else Path(folder)
    if (folder / "model.zip").exists() and not (folder / "policy.json").exists():
        raise ValueError(f"{folder} holds a stock network: name its file, {folder / 'model.zip'}")
    description = storage.read_json(folder / "policy.json", FORMAT, VERSION)
    _, weights = storage.read_arrays(folder / "weights.npz", FORMAT, VERSION)
    with storage.reading(folder, FORMAT):
        guide = guide_of(description)
        n_inputs = description.get("inputs", guide.n_inputs if guide else N_INPUTS)
        expected = shapes(description["hidden"], n_inputs)
        description["rules"] = [Named(str(a), dict(b)) for a, b in description.get("rules", ())]
        if {name: w.shape for name, w in weights.items()} != expected:
            raise ValueError("the weights have the wrong shapes")
        if _checksum(weights) != description["weights_sha256"]:
            raise ValueError("the weights do not match the checksum in policy.json")
        if not all(np.isfinite(w).all() for w in weights.values()):
            raise ValueError("the weights are not all finite")
        for key in ("env", "kind", "objective", "belief"):
            description[key] = str(description[key])
        description.setdefault("choice", BestOne.name)
        ranges = description["trained_on"].items()
        description["trained_on"] = {
            name: (float(low), float(high)) for name, (low, high) in ranges
        }
    return weights, description


def departures(description: dict[str, Any], task: Task) -> list[str]:
    """Return a phrase for each way in which `task` lies outside what the policy was trained on."""
    own = {"objective": task.objective, "belief": task.belief.name, "choice": task.choice.name}
    found = [
        f"{key} is {value}, not {description[key]}"
        for key, value in own.items()
        if value not in (description[key], *description.get(f"{key}s", ()))
    ]
    if description["env"] != task.id and not {description["env"], task.id} <= OUR_TASKS.keys():
        found.append(f"the task is {task.id}, not {description['env']}")
    met = description.get("particulars", [{}])
    for name in (name for name in met[0] if all(name in own for own in met)):
        value, values = recorded_settings(task).get(name), [own[name] for own in met]
        are_numbers = all(isinstance(own, int | float) for own in (value, *values))
        if not (min(values) <= value <= max(values) if are_numbers else value in values):
            found.append(f"{name} is {value!s:.40}, not {values[0]!s:.40}")
    for name, (low, high) in ranges_of(task).items():
        least, most = (USUAL_TIMING | description["trained_on"]).get(name, (low, high))
        if low < least * (1 - _SLACK) or high > most * (1 + _SLACK):
            value = high if high > most else low
            found.append(f"{name} is {value:.4g}, outside {least:.4g} to {most:.4g}")
    return found
