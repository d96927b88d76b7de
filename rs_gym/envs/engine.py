"""The life cycle of a batch of episodes. Every face of every task runs on this."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import TRUTH, fork_each

SKIP = -1  # the action of a row that sits a step out
MAX_BYTES = 4 * 2**30
_ROWS = (
    *("obs", "world", "keys", "hidden", "order", "samples", "first_samples", "last"),
    *("paid", "pulls", "owed", "done"),
)


def episode_bytes(task: Task) -> int:
    return 8 * (task.width + (3 + task.problem.initial_samples) * task.m + task.belief.hidden_size)


def check_batch_size(task: Task, size: int) -> None:
    if size * episode_bytes(task) > MAX_BYTES:
        raise ValueError(
            f"{size:,} episodes of {task.m:,} alternatives at once would pass the limit of "
            f"4 GiB; use at most {MAX_BYTES // episode_bytes(task):,}"
        )


def check_actions(task: Task, actions: Any, size: int) -> Array:
    """`size` legal actions as int64, or a ValueError."""
    given = np.asarray(actions)
    if given.size != size or given.ndim > 2:
        raise ValueError(f"expected {size} action(s), one per episode, but got shape {given.shape}")
    if given.dtype.kind not in "iu":
        raise ValueError(f"an action must be an integer, not {given.ravel()[:1].tolist()[0]!r:.60}")
    low, high = given.min(), given.max()
    if low < 0 or high >= task.n_actions:
        wrong = low if low < 0 else high
        raise ValueError(f"action {wrong} is out of range: it must be 0 to {task.n_actions - 1}")
    return given.ravel().astype(np.int64)


class Engine:
    """A batch of episodes, one per key. `obs` is the live state: hand out copies.

    `world` and `hidden` are the belief's. `samples` are the latest; `paid` is what the task has
    counted against each episode, such as costs; `owed` is the reward for any initial samples.
    Where samples are what is earned, `pulls` counts each alternative's, with their discount.
    """

    def __init__(self, task: Task, keys: Array, belief: tuple[Array, Array] | None = None) -> None:
        """Start from the prior; or from a `belief`, which is an observation and its `hidden`."""
        size, problem = len(keys), task.problem
        self.task, self.keys, self.order = task, keys, np.zeros((size, 0), np.int64)
        if belief is None:
            self.obs, order = np.zeros((size, task.width)), problem.order(keys)
            self.order = self.order if order is None else order
            drawn, self.hidden = problem.start(self.obs, keys, order)
            self.world = problem.draw_world(keys, drawn, self.hidden)
            task.start(self.obs, keys, order)
        else:
            self.obs, self.hidden = (np.repeat(part[None], size, axis=0) for part in belief)
            self.world = task.belief.worlds_of(belief[0], fork_each(keys, TRUTH))
        self.samples, self.paid, self.owed = np.zeros((3, size))
        self.pulls = np.zeros((size, task.m * task.online))
        self.done = np.zeros(size, bool)
        self.ended = 0  # how many rows the last step ended
        self.first_samples = np.zeros((size, 0 if belief else task.m * problem.initial_samples))
        for k in range(self.first_samples.shape[1]):
            self.owed += self._measure(np.full(size, k % task.m))
            self.first_samples[:, k] = self.samples
        self.last = np.full(size, SKIP)

    @property
    def truth(self) -> Array:
        return self.world[:, : self.task.m]

    @functools.cached_property
    def _measurer(self) -> Callable[[Array], int]:
        return self.task.problem.source.measurer(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_measurer"}

    def _use(self, arrays: dict[str, Array]) -> None:
        """Take other arrays, and let go of the measurer, which holds on to the old ones."""
        self.__dict__ = self.__getstate__() | arrays

    def _measure(self, actions: Array) -> Array:
        self.ended = self._measurer(actions)
        if self.hidden.size:
            self.task.belief.settle(self.obs, self.hidden)
        return self.task.pay(self, actions)

    def step(self, actions: Array) -> Array:
        """Take checked actions and return the rewards. Rows that are done must be given SKIP.

        It keeps `actions` as `last`, and may write to them.
        """
        task = self.task
        if task.reward == "raw":
            reward = self._measure(actions)
        elif task.reward == "shaped":
            before = task.potential(self.obs)
            reward = self._measure(actions) + (task.potential(self.obs) - before)
        else:
            reward = task.expected_reward(self, actions)
            self._measure(actions)
        self.last = actions
        if task.problem.initial_samples:
            reward += np.where(actions == SKIP, 0.0, self.owed)
            self.owed[actions != SKIP] = 0.0
        if self.ended or task.ends_at_random:
            ending = (actions == task.m) | ((self.obs[:, LEFT] == 0.0) & (actions != SKIP))
            self.ended = int(np.count_nonzero(ending))
            self.done |= ending
            if task.reward == "raw" and self.ended:
                reward[ending] += task.potential(self.obs[ending])
        return reward

    def selection(self, rows: Array | slice) -> dict[str, Array]:
        """How selecting now would fare; nothing if the truth is unknown."""
        if not self.task.problem.knows_truth:
            return {}
        choice, world = self.task.choice, self.world[rows]
        cost = choice.value(world) - choice.outcome(self.obs[rows], world)
        return {"opportunity_cost": cost, "correct": (cost == 0.0).astype(float)}

    def metrics(self, rows: Array | slice) -> dict[str, Array]:
        obs, metrics = self.obs[rows], self.selection(rows)
        loss = self.task.loss(metrics, obs, self.paid[rows])
        metrics["samples"] = obs[:, TAKEN].copy()
        return metrics if loss is None else {"loss": loss.copy()} | metrics

    def final_info(self, rows: Array | slice) -> dict[str, Array]:
        """The last `info` of the episodes in `rows`, as arrays."""
        info = self.metrics(rows)
        info["samples"] = info["samples"].astype(np.int64)
        if self.task.problem.knows_truth:
            info["is_success"] = info.pop("correct") == 1.0
            info["truth"] = self.truth[rows].copy()
        return info

    def restart(self, rows: Array, keys: Array) -> None:
        self.replace(rows, Engine(self.task, keys))

    def replace(self, rows: Array, fresh: Engine) -> None:
        """Put the episodes of `fresh` in the place of `rows`."""
        if len(rows) == len(self.done):
            self._use({name: getattr(fresh, name) for name in _ROWS})
        else:
            for name in _ROWS:
                getattr(self, name)[rows] = getattr(fresh, name)

    def drop_done(self, *alongside: Array) -> list[Array]:
        """Fill ended rows with live ones from the end and shrink, and `alongside` likewise."""
        live = len(self.done) - int(np.count_nonzero(self.done))
        holes, movers = np.flatnonzero(self.done[:live]), live + np.flatnonzero(~self.done[live:])
        arrays = [getattr(self, name) for name in _ROWS] + list(alongside)
        for array in arrays:
            if array.size:
                array[holes] = array[movers]
        self._use({name: array[:live] for name, array in zip(_ROWS, arrays, strict=False)})
        return [array[:live] for array in alongside]

    def row(self, b: int) -> Engine:
        """Episode b as a batch of one that shares this one's memory."""
        single = object.__new__(Engine)
        single.__dict__ = vars(self)
        single._use({name: getattr(self, name)[b : b + 1] for name in _ROWS})
        return single


def split_info(info: dict[str, Array], k: int) -> dict[str, Any]:
    """One episode's part of `final_info`, with Python numbers."""
    return {name: v[k].copy() if v.ndim > 1 else v[k].item() for name, v in info.items()}
