"""`evaluate`: every agent plays the same episodes, a batch at a time."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.envs.task import Task, task_of
from rs_gym.evaluation.episodes import batch_size, play
from rs_gym.evaluation.policy import Agent, actor, is_pure
from rs_gym.evaluation.results import Results, describe
from rs_gym.evaluation.work import count_workers, in_order, progress_bar
from rs_gym.numerics.jit import Array

MAX_EPISODES = 100_000_000
_HARMLESS = {
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo"),
    *("RenderCollection", "HumanRendering", "DictInfoToList", "Monitor", "VecMonitor"),
    "VecCheckNan",
}


def _refuse_wrappers(env: Any) -> None:
    """Episodes run on the engine itself, so a wrapper's changes would silently be lost."""
    while env is not None:
        own = vars(env) if hasattr(env, "__dict__") else {}
        inner = own.get("env", own.get("venv"))
        if inner is not None and type(env).__name__ not in _HARMLESS:
            raise ValueError(
                f"evaluate cannot apply the wrapper {type(env).__name__}: pass env.unwrapped, "
                "and make any change to observations or actions inside the agent"
            )
        env = inner if inner is not None else next(iter(own.get("envs", ())), None)


def run_agent(
    task: Task,
    agent: Agent,
    episodes: int,
    seed: int,
    workers: int,
    advance: Callable[[int], Any] = int,
    posterior: bool = False,
) -> dict[str, Array]:
    size = batch_size(task)
    starts = range(0, episodes, size)
    # Users' code may keep state, so it sees the batches one by one, in order.
    threads = is_pure(agent) and not task.problem.source.runs_users_code
    parts = in_order(
        lambda start: play(
            task, agent, seed, start, min(start + size, episodes), posterior=posterior
        ),
        starts,
        workers if threads else 1,
    )
    metrics: dict[str, Array] = {}
    for start, part in zip(starts, parts, strict=True):
        metrics = metrics or {name: np.empty(episodes) for name in part}
        for name, values in part.items():
            metrics[name][start : start + size] = values
        advance(len(part["samples"]))
    return metrics


def evaluate(
    env: Any,
    agents: Mapping[str, Agent] | Agent,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    workers: int | None = None,
    progress: bool | None = None,
) -> Results:
    """Play episodes 0 to `episodes` - 1 of `seed` with each agent, and compare them.

    An agent is anything with `predict`, or a function of a batch of observations. `workers`
    (all cores by default) changes no result. `progress` shows a bar on standard error; by
    default only on a terminal. `env` is read for its settings, and is left as it was.
    """
    task = task_of(env)
    _refuse_wrappers(env)
    episodes = checks.whole_number("episodes", episodes, 1, MAX_EPISODES)
    seed = checks.whole_number("seed", seed, 0)
    workers = count_workers(workers)
    named = agents if isinstance(agents, Mapping) else {"agent": agents}
    if not named or len({str(name) for name in named}) < len(named):
        raise ValueError("agents must map distinct names to at least one agent")
    for agent in named.values():
        actor(agent, task)
    metrics = {}
    with progress_bar(episodes * len(named), "episodes", progress) as bar:
        for name, agent in named.items():
            bar.set_description(str(name), refresh=False)
            try:
                metrics[str(name)] = run_agent(task, agent, episodes, seed, workers, bar.update)
            except Exception as error:
                error.add_note(f"while evaluating agent {name!r}")
                raise
    return Results(metrics, describe(task, episodes, seed))
