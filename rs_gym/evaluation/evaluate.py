"""`evaluate`: every agent plays the same episodes, a batch at a time."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.evaluation.entrants import Given
from rs_gym.evaluation.episodes import play
from rs_gym.evaluation.estimates import losses_of
from rs_gym.evaluation.layers import plain_task
from rs_gym.evaluation.luck import Sharpness, sharpness_for
from rs_gym.evaluation.players import Player, player_for
from rs_gym.evaluation.precision import FEWEST, MAX_EPISODES, check_precision, next_round, shortfall
from rs_gym.evaluation.results import Results, describe
from rs_gym.evaluation.work import count_workers, in_order, progress_bar
from rs_gym.numerics.jit import Array


def run_agent(
    player: Player,
    episodes: int,
    seed: int,
    workers: int,
    advance: Callable[[int], Any] = int,
    sharp: Sharpness = Sharpness.PLAIN,
    played: dict[str, Array] | None = None,
) -> dict[str, Array]:
    """The metrics of episodes 0 to `episodes` - 1; the first ones are those `played` already."""
    size, first = player.rows, len(played["samples"]) if played else 0
    starts = range(first, episodes, size)
    parts = in_order(
        lambda start: play(player, seed, start, min(start + size, episodes), sharp=sharp),
        starts,
        workers if player.on_threads else 1,
    )
    metrics = {name: np.resize(values, episodes) for name, values in (played or {}).items()}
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


def _warn(note: str) -> str:
    logging.getLogger("rs_gym").warning("warning: %s", note)
    return note


def evaluate(
    env: Any,
    agents: Mapping[str, Given] | Given,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    workers: int | None = None,
    progress: bool | None = None,
    deterministic: bool = True,
    precision: float | None = None,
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
        precision: play on until every paired interval is within this share of the lowest loss.
            `episodes`, or 1,000 if that is more, are then the first round.
    """
    task = plain_task(env)
    episodes = checks.whole_number("episodes", episodes, 1, MAX_EPISODES)
    seed = checks.whole_number("seed", seed, 0)
    workers, deterministic = count_workers(workers), checks.flag("deterministic", deterministic)
    if precision is not None:
        precision, episodes = check_precision(precision, task), max(episodes, FEWEST)
    named = agents if isinstance(agents, Mapping) else {"agent": agents}
    if not named or len({str(name) for name in named}) < len(named):
        raise ValueError("agents must map distinct names to at least one agent")
    players = {}
    for name, agent in named.items():
        with _naming(name):
            players[str(name)] = player_for(
                agent, task, episodes, seed, deterministic=deterministic
            )
    notes = [f"{name}: {note}" for name, player in players.items() for note in player.notes]
    for note in notes:
        _warn(note)
    metrics: dict[str, dict[str, Array]] = {}
    sharp, played = sharpness_for(precision), 0
    with progress_bar(episodes * len(named), "episodes", progress) as bar:
        while played < episodes:
            bar.total, played = episodes * len(named), episodes
            for name, player in players.items():
                bar.set_description(name, refresh=False)
                with _naming(name):
                    how = workers, bar.update, sharp, metrics.get(name)
                    metrics[name] = run_agent(player, episodes, seed, *how)
            if precision is not None:
                episodes = next_round(precision, losses_of(metrics))
    if precision is not None and (missed := shortfall(precision, losses_of(metrics))):
        notes.append(_warn(missed))
    return Results(metrics, describe(task, episodes, seed, notes, precision), task)
