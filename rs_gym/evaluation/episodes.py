"""Playing a range of episodes. The result depends on the range alone, not on where it ran."""

import functools
from collections.abc import Callable

import numpy as np

from rs_gym.envs.engine import Engine
from rs_gym.evaluation.control_variates import ControlVariate, Sharpness
from rs_gym.evaluation.players import Player
from rs_gym.evaluation.policy import agent_keys
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import numbered_keys, seed_key

Watch = Callable[[Engine, Array], None]  # the live episodes, and their places in the range


def play(
    player: Player,
    seed: int,
    start: int,
    stop: int,
    watch: Watch | None = None,
    around: Callable[..., Array] | None = None,
    sharp: Sharpness = Sharpness.PLAIN,
) -> dict[str, Array]:
    """Return each metric of episodes start to stop - 1, which are at most `player.rows`.

    `watch` sees the start and every step, and `around(act, *arguments)` wraps each decision.
    `sharp` says which further estimates of the loss to find.
    """
    return play_these(player, seed, np.arange(start, stop), watch, around, sharp)


def play_these(
    player: Player,
    seed: int,
    episodes: Array,
    watch: Watch | None = None,
    around: Callable[..., Array] | None = None,
    sharp: Sharpness = Sharpness.PLAIN,
) -> dict[str, Array]:
    """Play the episodes with these numbers as one batch, and return metrics as `play` does."""
    with player.batch(seed, episodes) as plain_act:
        act = functools.partial(around, plain_act) if around else plain_act
        engine = Engine(player.task, numbered_keys(seed_key(seed), episodes))
        keys, rows = agent_keys(player.agent, engine.episodes.keys), np.arange(len(episodes))
        total = np.zeros(len(rows))
        out: dict[str, Array] = {}
        expects = sharp > Sharpness.PLAIN and player.task.expects_loss
        control = (
            ControlVariate(player.task, engine.episodes)
            if expects and ControlVariate.helps(player.task, sharp)
            else None
        )
        if watch:
            watch(engine, rows)
        while rows.size:
            actions = act(engine, keys, rows)
            if control:
                control.before(actions)
            total += engine.step(actions)
            keys += np.uint64(1)  # agents hash their key, so a counter gives each step its own
            if watch:
                watch(engine, rows)
            if engine.ended:
                ended = np.flatnonzero(engine.done)
                # Most often all end together, and a slice then saves copying them.
                found = engine.metrics(slice(None) if len(ended) == len(rows) else ended)
                found["return"] = total[ended]
                if expects:
                    found["expected_loss"] = player.task.expected_loss(engine.episodes, ended)
                if control:
                    found["steadied_loss"] = control.taken_off(found["expected_loss"])
                for name, values in found.items():
                    out.setdefault(name, np.empty(len(episodes)))[rows[ended]] = values
                keys, rows, total = engine.drop_done(keys, rows, total)
    return out
