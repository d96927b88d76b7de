"""The life cycle of a batch of episodes. Every face of every task runs on this."""

from __future__ import annotations

from typing import Any

import numpy as np

from rs_gym.beliefs.state import CORRELATED, COUNT, leader
from rs_gym.beliefs.update import observe
from rs_gym.envs.task import LEFT, TAKEN, Task
from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.random import NOISE, Key, fork, standard_normal

SKIP = -1  # the action of a row that sits a step out
MAX_BYTES = 4 * 2**30
_ROWS = ("obs", "world", "keys", "roots", "order", "samples", "paid", "owed", "done")


@inline
def sample_key(episode: Key, alternative: int, count: Any) -> Key:
    return fork(fork(fork(episode, NOISE), alternative), np.int64(count))


@kernel
def sample_keys(keys: Array, alternatives: Array, counts: Array) -> Array:
    out = np.empty(keys.size, np.uint64)
    for b in range(keys.size):
        out[b] = sample_key(keys[b], alternatives[b], counts[b])
    return out


@kernel
def _advance(
    obs: Array, world: Array, keys: Array, roots: Array, actions: Array, samples: Array, mode: int
) -> int:
    """Measure and update. `mode` is twice the belief's kind, plus 1 if the samples are given.

    Returns how many rows stopped or spent their budget.
    """
    m, ended = world.shape[1] // 2, 0
    for b in range(len(obs)):
        i = actions[b]
        if 0 <= i < m:
            if mode % 2 == 0:
                z = standard_normal(sample_key(keys[b], i, obs[b, COUNT * m + i]))
                samples[b] = world[b, i] + world[b, m + i] * z
            obs[b, TAKEN] += 1.0
            obs[b, LEFT] -= 1.0
            ended += obs[b, LEFT] == 0.0
        else:
            ended += i == m
    observe(obs, roots, m, mode // 2, actions, samples)
    return ended


@kernel
def _opportunity_cost(obs: Array, world: Array) -> Array:
    m, out = world.shape[1] // 2, np.empty(len(obs))
    for b in range(len(obs)):
        out[b] = world[b, leader(world[b], m)] - world[b, leader(obs[b], m)]
    return out


def episode_bytes(task: Task) -> int:
    return 8 * (task.width + task.m * (3 + task.m * (task.layout.kind == CORRELATED)))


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
        raise ValueError(f"an action must be an integer, not {given.ravel()[:1].tolist()[0]!r}")
    low, high = given.min(), given.max()
    if low < 0 or high >= task.n_actions:
        wrong = low if low < 0 else high
        raise ValueError(f"action {wrong} is out of range: it must be 0 to {task.n_actions - 1}")
    return np.require(given.ravel(), np.int64, ["C", "W"])


class Engine:
    """A batch of episodes, one per key. `obs` is the live state: hand out copies."""

    def __init__(self, task: Task, keys: Array) -> None:
        size, problem = len(keys), task.problem
        self.task, self.keys = task, keys
        self._mode = 2 * task.layout.kind + (problem.source is not None)
        self._ends_early = getattr(task, "random_end", False)
        self.obs = np.zeros((size, task.width))
        order = problem.order(keys)
        self.order = np.zeros((size, 0), np.int64) if order is None else order
        self.world, self.roots = problem.draw(keys, order, self.obs)
        task.start(self.obs, keys, order)
        self.samples, self.paid, self.owed = np.zeros((3, size))
        self.done = np.zeros(size, bool)
        self.ended = 0  # how many rows the last step ended
        for i in list(range(task.m)) * problem.initial_samples if problem.initial_samples else ():
            self.owed += self._measure(np.full(size, i))

    @property
    def truth(self) -> Array:
        return self.world[:, : self.task.m]

    def _measure(self, actions: Array) -> Array:
        task = self.task
        if (source := task.problem.source) is not None:
            rows = np.flatnonzero((actions >= 0) & (actions < task.m))
            places = actions[rows]
            keys = sample_keys(self.keys[rows], places, task.layout.count(self.obs)[rows, places])
            alternatives = self.order[rows, places] if self.order.size else places
            self.samples[rows] = source.sample(alternatives, keys)
        self.ended = _advance(
            self.obs, self.world, self.keys, self.roots, actions, self.samples, self._mode
        )
        return task.pay(self, actions)

    def step(self, actions: Array) -> Array:
        """Take checked actions and return the rewards. Rows that are done must be given SKIP."""
        task = self.task
        if task.reward == "raw":
            reward = self._measure(actions)
        elif task.reward == "shaped":
            before = task.potential(self.obs)
            reward = self._measure(actions) + (task.potential(self.obs) - before)
        else:
            reward = task.expected_reward(self, actions)
            self._measure(actions)
        if task.problem.initial_samples:
            reward += np.where(actions == SKIP, 0.0, self.owed)
            self.owed[actions != SKIP] = 0.0
        if self.ended or self._ends_early:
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
        cost = _opportunity_cost(self.obs[rows], self.world[rows])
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
        fresh = Engine(self.task, keys)
        for name in _ROWS:
            if len(rows) == len(self.done):
                setattr(self, name, getattr(fresh, name))
            else:
                getattr(self, name)[rows] = getattr(fresh, name)

    def drop_done(self, *alongside: Array) -> list[Array]:
        """Fill ended rows with live ones from the end and shrink, and `alongside` likewise."""
        live = len(self.done) - int(np.count_nonzero(self.done))
        holes, movers = np.flatnonzero(self.done[:live]), live + np.flatnonzero(~self.done[live:])
        arrays = [getattr(self, name) for name in _ROWS] + list(alongside)
        for array in arrays:
            array[holes] = array[movers]
        for name, array in zip(_ROWS, arrays, strict=False):
            setattr(self, name, array[:live])
        return [array[:live] for array in alongside]

    def row(self, b: int) -> Engine:
        """Episode b as a batch of one that shares this one's memory."""
        single = object.__new__(Engine)
        single.__dict__ = self.__dict__ | {name: getattr(self, name)[b : b + 1] for name in _ROWS}
        return single


def split_info(info: dict[str, Array], k: int) -> dict[str, Any]:
    """One episode's part of `final_info`, with Python numbers."""
    return {name: v[k].copy() if v.ndim > 1 else v[k].item() for name, v in info.items()}
