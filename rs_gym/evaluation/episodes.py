"""Playing a batch of episodes: ask the agent, step the engine, and score each one that ends."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rs_gym.envs.engine import Engine, episode_bytes
from rs_gym.envs.episodes import Seen
from rs_gym.envs.task import Task
from rs_gym.evaluation.control_variates import ControlVariate, Sharpness
from rs_gym.evaluation.policy import Policy, agent_keys
from rs_gym.evaluation.users_code import seeded
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import numbered_keys, seed_key

Act = Callable[[Seen, Array, Array], Array]  # (live episodes, their keys, their rows) to actions
Watch = Callable[[Engine, Array, Array], None]  # is shown live episodes, their rows and rewards
BATCH_BYTES, _MOST_ROWS = 2**22, 8192


def batch_size(task: Task) -> int:
    """Return a number of episodes that hides Python's overhead and still fits in the CPU caches."""
    return int(np.clip(BATCH_BYTES // episode_bytes(task), 1, _MOST_ROWS))


class UnfitForBatches(Exception):
    """A batch did not give a user's agent what a plain loop would. The message says why."""


class Player:
    """The player of one of our own agents. Those of users' agents are in `user_agents`.

    Attributes:
        rows: the most episodes that it plays in one batch.
        on_threads: whether several of its batches may run at once, each on a thread.
        notes: what a reader of the agent's results should be told.
    """

    is_loop = False  # whether it plays one episode after another
    needs_episodes = False  # whole ones, step by step, and not just beliefs
    saw_truth = False  # if so, its beliefs no longer say what it can expect to lose
    seconds_ahead = 0.0  # that it has spent deciding before the engine's steps, not during them

    def __init__(self, agent: Any, task: Task, episodes: int = _MOST_ROWS) -> None:
        self.agent, self.task = agent, task
        self.rows = min(batch_size(task), episodes)
        self.on_threads = not task.problem.runs_users_code
        self.notes = list(agent.notes) if isinstance(agent, Policy) else []

    def begin(self) -> None:
        """Prepare for new episodes to start in every row."""

    def act(self, seen: Seen, keys: Array, rows: Array) -> Array:
        """Return an action for each live episode, given its random key and its row in the batch."""
        return self.agent.act(seen.obs, keys)

    @contextlib.contextmanager
    def batch(self, seed: int, episodes: range) -> Iterator[Act]:
        """Yield the function that chooses actions in these episodes."""
        with contextlib.nullcontext() if self.on_threads else seeded(seed, episodes.start):
            self.begin()
            yield self.act


def play(
    player: Player,
    seed: int,
    start: int,
    stop: int,
    watch: Watch | None = None,
    around: Callable[..., Array] | None = None,
    sharp: Sharpness = Sharpness.PLAIN,
    times: int = 1,
) -> dict[str, Array]:
    """Return each metric of episodes `start` to `stop` - 1, which are at most `player.rows`.

    The result depends on the seed and the episodes' numbers alone, not on where they ran.

    Args:
        watch: is called at the start, and after every step.
        around: `around(act, *arguments)` is called in the place of each decision.
        sharp: which further estimates of the loss to find.
        times: how often the batch holds all those episodes, one set after another.
    """
    numbers = np.tile(np.arange(start, stop), times)
    task, size = player.task, len(numbers)
    expects = sharp > Sharpness.PLAIN and task.expects_loss
    metrics: dict[str, Array] = {}
    with player.batch(seed, range(start, stop)) as act:
        if around:
            act = functools.partial(around, act)
        engine = Engine(task, numbered_keys(seed_key(seed), numbers))
        keys = agent_keys(player.agent, engine.episodes.keys)
        rows, returns = np.arange(size), np.zeros(size)  # of the episodes that are still live
        luck = None
        if expects and ControlVariate.helps(task, sharp):
            luck = ControlVariate(task, engine.episodes)
        if watch:
            watch(engine, rows, returns)
        while rows.size:
            actions = act(engine, keys, rows)
            if luck:
                luck.before(actions)
            rewards = engine.step(actions)
            returns += rewards
            keys += np.uint64(1)  # agents hash their key, so a counter gives each step its own
            if watch:
                watch(engine, rows, rewards)
            if not engine.ended:
                continue
            ended = np.flatnonzero(engine.done)
            # Most often all end together, and a slice then saves copying them.
            found = engine.metrics(slice(None) if ended.size == rows.size else ended)
            found["return"] = returns[ended]
            if expects:
                found["expected_loss"] = task.expected_loss(engine.episodes, ended)
            if luck:
                found["steadied_loss"] = luck.taken_off(found["expected_loss"])
            for name, values in found.items():
                metrics.setdefault(name, np.empty(size))[rows[ended]] = values
            keys, rows, returns = engine.drop_done(keys, rows, returns)
    return metrics
