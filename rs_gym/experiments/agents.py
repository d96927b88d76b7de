"""Making and tuning the agents that specs name."""

import os
import re
from pathlib import Path
from typing import Any

import baselines
from baselines import registry
from rs_gym import checks
from rs_gym.envs.task import Task
from rs_gym.evaluation.entrants import Given, entrant, player_for
from rs_gym.evaluation.policy import env_for, instantiate
from rs_gym.evaluation.users_code import seeded
from rs_gym.experiments.imports import import_object
from rs_gym.experiments.specs import TUNED, Methods, parse_spec, parse_value, split
from rs_gym.experiments.tuning import starting_values, tune


def _as_text(value: Any) -> str:
    text = str(value) if parse_value(str(value)) == value else repr(value)
    if parse_value(text) != value or len(split(text, ":")) > 1:
        raise ValueError(
            f"the tuned value {value!r:.60} cannot be written as text: use rs_gym.tune"
        )
    return text


def resolve(spec: str, task: Task, episodes: int, seed: int, workers: int | None = None) -> str:
    """Tune the agent if `spec` asks for that, and return a spec with the parameters found."""
    parsed = parse_spec(spec)
    if not parsed.tuned:
        return spec
    given = dict(parsed.parameters)
    how = {key: given.pop(key) for key in given.keys() & {"deterministic"}}
    found = (
        tune(
            parsed.maker or parsed.head,
            task,
            episodes=episodes,
            seed=seed,
            workers=workers,
            **given,
        )
        | how
    )
    return ":".join([parsed.head, *(f"{key}={_as_text(value)}" for key, value in found.items())])


def _saved(path: Path, task: Task, parameters: dict[str, Any], quiet: bool) -> Given:
    if path.suffix != ".zip":
        return baselines.make("learned", task, **{"path": path, "warn": not quiet} | parameters)
    from rs_gym.learning.models import load_model, load_statistics

    for key in parameters:
        checks.one_of("parameter of a model:", key, ("normalize", "deterministic"))
    statistics = parameters.get("normalize")
    agent = entrant(load_model(path), normalise=statistics and load_statistics(str(statistics)))
    player_for(agent, task, 0)  # so that it is refused now, if it does not fit
    return agent


def build(spec: str, task: Task, quiet: bool = False, seed: int = 0) -> Given:
    """Make the agent that `spec` names, without tuning it.

    `quiet` silences a learned policy's warning about the range of problems that it was trained on.
    `seed` seeds the global random generators while a user's agent is made.
    """
    parsed = parse_spec(spec)
    name, parameters = parsed.head, dict(parsed.parameters)
    if parsed.is_ours:
        parameters |= {"warn": False} if quiet and name == "learned" else {}
        return baselines.make(name, task, **parameters)
    deterministic = parameters.pop("deterministic", None)
    if parsed.tuned and not (parsed.in_module or parsed.is_named):
        raise ValueError(f"{name} has nothing to tune")
    maker = parsed.maker  # first, since importing it may load torch, which then gets seeded
    with seeded(seed):
        if path := parsed.file:
            agent = _saved(path, task, parameters, quiet)
        elif maker:
            start = starting_values(registry.maker_of(maker)) if parsed.tuned else {}
            env = env_for(registry.maker_of(maker), task)
            agent = entrant(registry.build(maker, env, start | parameters), home=env)
        elif parsed.in_module and not parsed.tuned:
            agent = instantiate(import_object(name), task, **parameters)
        elif parsed.in_module:
            raise ValueError(f"to be tuned, {name} must be a class or function that takes env")
        elif os.path.isfile(f"{name}.zip"):
            raise FileNotFoundError(
                f"{name} is no agent or file: name a model in full, as {name}.zip"
            )
        elif "=" in name:
            raise ValueError(f"{spec!r} is no agent or file, and a label holds none of = : / \\ ,")
        elif re.search(r"[/\\.]", split(name, ":")[0]):
            raise FileNotFoundError(f"there is no saved policy at {name}")
        else:
            raise checks.unknown("agent", name.split(":")[0], baselines.names())
    if deterministic is None:
        return agent
    return entrant(agent, deterministic=checks.flag("deterministic", deterministic))


def as_shipped(spec: str) -> str:
    """Return `spec` so that it means our agent, even if the user has taken that name."""
    name, colon, rest = spec.partition(":")
    return registry.ours(name) + colon + rest


def default_specs(task: Task) -> list[str]:
    """Return the specs of the task's usual baselines that apply, which include the strongest."""
    specs = [as_shipped(spec) for spec in task.rivals]
    if not task.problem.knows_truth:
        specs = list(dict.fromkeys(spec.removesuffix(":tuned") for spec in specs))
    return [spec for spec in specs if applies(spec, task)]


def applies(spec: str, task: Task) -> bool:
    """Return whether the agent can be made for `task`, rather than raising NotApplicable."""
    try:
        build(spec, task, quiet=True)
    except baselines.NotApplicable:
        return False
    return True


def wants_tuning(spec: str) -> bool:
    """Return whether `spec` asks for tuning, and names an analytic rule or a user's agent."""
    parsed = parse_spec(spec)
    return parsed.tuned and (parsed.is_analytic or not parsed.is_ours)


def with_tuning(spec: str) -> str:
    """Return `spec` with `:tuned` added if it names an analytic rule or a user's tunable one."""
    parsed = parse_spec(spec)
    found = None if parsed.is_ours else parsed.maker
    maker = found and registry.maker_of(found)
    is_rule = hasattr(maker, "grid") or hasattr(maker, "default_stop")
    return f"{spec}:{TUNED}" if (parsed.is_analytic or is_rule) and not parsed.tuned else spec


def build_all(
    methods: Methods, task: Task, episodes: int, seed: int, workers: int | None = None
) -> dict[str, Any]:
    """Make the agents, tune those that ask for it on `episodes`, and return them by label.

    Several runs come as a list. A tuned agent with no label shows the parameters that were found.
    """
    specs = [spec for runs in methods.values() for spec in runs]
    agents = {spec: build(spec, task, seed=seed) for spec in specs}  # mistakes show before tuning
    names = {}
    for spec in filter(wants_tuning, agents):
        found = resolve(spec, task, episodes, seed, workers)
        agents[spec], names[spec] = build(found, task, seed=seed), f"{found} (tuned)"
    return {
        names.get(label, label): [agents[spec] for spec in runs] if runs[1:] else agents[runs[0]]
        for label, runs in methods.items()
    }
