"""`evaluate`: every agent plays the same episodes, a batch at a time."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.evaluation.entrants import Given
from rs_gym.evaluation.episodes import play
from rs_gym.evaluation.layers import plain_task
from rs_gym.evaluation.players import Player, player_for
from rs_gym.evaluation.results import Results, describe
from rs_gym.evaluation.work import count_workers, in_order, progress_bar
from rs_gym.numerics.jit import Array

MAX_EPISODES = 100_000_000


def run_agent(
    player: Player,
    episodes: int,
    seed: int,
    workers: int,
    advance: Callable[[int], Any] = int,
    posterior: bool = False,
) -> dict[str, Array]:
    size = player.rows
    starts = range(0, episodes, size)
    parts = in_order(
        lambda start: play(player, seed, start, min(start + size, episodes), posterior=posterior),
        starts,
        workers if player.on_threads else 1,
    )
    metrics: dict[str, Array] = {}
    for start, part in zip(starts, parts, strict=True):
        metrics = metrics or {name: np.empty(episodes) for name in part}
        for name, values in part.items():
            metrics[name][start : start + size] = values
        advance(len(part["samples"]))
    return metrics


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"while evaluating agent {name!r}")
        raise


def evaluate(
    env: Any,
    agents: Mapping[str, Given] | Given,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    workers: int | None = None,
    progress: bool | None = None,
    deterministic: bool = True,
) -> Results:
    """Play episodes 0 to `episodes` - 1 of `seed` with each agent, and compare them.

    Args:
        env: read for its settings, and left as it was.
        agents: by name, or just one. An agent is anything with `predict`, a torch module, or a
            function of a batch of observations. `(agent, wrapped_env)` is played through that
            environment's wrappers, as is a Stable-Baselines3 model that still holds its own.
        workers: threads, all cores by default. It changes no result.
        progress: whether to show a bar on standard error; by default only on a terminal.
        deterministic: passed on to agents that take it. False lets a policy sample its actions.
    """
    task = plain_task(env)
    episodes = checks.whole_number("episodes", episodes, 1, MAX_EPISODES)
    seed = checks.whole_number("seed", seed, 0)
    workers, deterministic = count_workers(workers), checks.flag("deterministic", deterministic)
    named = agents if isinstance(agents, Mapping) else {"agent": agents}
    if not named or len({str(name) for name in named}) < len(named):
        raise ValueError("agents must map distinct names to at least one agent")
    players, metrics = {}, {}
    for name, agent in named.items():
        with _naming(name):
            players[str(name)] = player_for(
                agent, task, episodes, seed, deterministic=deterministic
            )
    notes = [f"{name}: {note}" for name, player in players.items() for note in player.notes]
    for note in notes:
        logging.getLogger("rs_gym").warning("warning: %s", note)
    with progress_bar(episodes * len(named), "episodes", progress) as bar:
        for name, player in players.items():
            bar.set_description(name, refresh=False)
            with _naming(name):
                metrics[name] = run_agent(player, episodes, seed, workers, bar.update)
    return Results(metrics, describe(task, episodes, seed, notes))
