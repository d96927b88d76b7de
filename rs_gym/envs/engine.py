"""The life cycle of a batch of episodes. Every face of every task runs on this.

A step has these parts, in this order:

    measure   the source gives a sample of the chosen alternative
    update    the belief takes it in, by Bayes' rule
    pay       the task gives its reward
    move      the truth moves, if it does, and the belief follows
    deliver   if results come late, those that are due reach the agent

Where samples come from the belief's own model, the first two are fused into one kernel.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from rs_gym.beliefs.base import Belief, record
from rs_gym.beliefs.state import COUNT, LEFT, TAKEN
from rs_gym.envs.arrival import Pending
from rs_gym.envs.episodes import SKIP, Episodes, Seen
from rs_gym.envs.sources import Prior, sample_key, sample_keys
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array, inline, kernel, partial
from rs_gym.numerics.random import TRUTH, fork_each

MAX_BYTES = 4 * 2**30
_OF_EPISODES = ("obs", "hidden", "world", "keys", "order", "samples", "paid")
_STATE, _PENDING = "state/", "pending/"  # before the names of the task's arrays, and of `Pending`'s


class Resumption(NamedTuple):
    """All that is needed to go on from one observation, and nothing of the truth."""

    obs: Array
    belief: Array  # an observation with the belief as it was when its last result was taken
    hidden: Array  # of that belief
    waiting: Array  # the alternatives of the pending results, in order


def episode_bytes(task: Task) -> int:
    """Return roughly the memory that one episode takes."""
    belief = task.width + task.belief.hidden_size
    late = task.problem.arrival.is_late * (2 * belief + 3 * _queue_size(task))
    return 8 * (belief + late + 3 * task.m + task.problem.n_first)


def _queue_size(task: Task) -> int:
    return min(task.problem.arrival.most_pending + 1, task.budget)


def _named(arrays: dict[str, Array], prefix: str) -> dict[str, Array]:
    return {name[len(prefix) :]: own for name, own in arrays.items() if name.startswith(prefix)}


def _check_action_space(task: Task) -> None:
    overridden = type(task).action_space is not Task.action_space
    if overridden and (space := task.action_space()) != spaces.Discrete(task.m + task.can_stop):
        raise ValueError(
            f"{task.id} has the action space {space}, but an action is one sample, or a stop: "
            f"Discrete({task.m + task.can_stop}). For several at once, use the setting round_size"
        )


def check_batch_size(task: Task, size: int) -> None:
    """Raise ValueError if so many episodes at once would take too much memory."""
    if size * episode_bytes(task) > MAX_BYTES:
        raise ValueError(
            f"{size:,} episodes of {task.m:,} alternatives at once would pass the limit of "
            f"4 GiB; use at most {MAX_BYTES // episode_bytes(task):,}"
        )


def check_actions(task: Task, actions: Any, size: int) -> Array:
    """Return `size` legal actions as int64, or raise ValueError."""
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


@inline
def _update(
    belief: Belief, obs: Array, hidden: Array, m: int, samples: Array, actions: Array
) -> int:
    """Bring each row of `obs` and `hidden` up to date with its sample, and spend one of its budget.

    An action of m stops, and a negative one sits the step out; those rows stay as they are.
    Returns how many rows stopped or spent their budget.
    """
    ended = 0
    for b in range(len(obs)):
        if 0 <= actions[b] < m:
            record(belief, obs, hidden, b, m, actions[b], samples[b])
            obs[b, TAKEN] += 1.0
            obs[b, LEFT] -= 1.0
            ended += obs[b, LEFT] == 0.0
        else:
            ended += actions[b] == m
    return ended


@kernel
def _measure_and_update(
    belief: Belief,
    obs: Array,
    hidden: Array,
    m: int,
    world: Array,
    keys: Array,
    samples: Array,
    actions: Array,
) -> int:
    """Overwrite `samples` with draws from the belief's own model, and then do as `_update`."""
    for b in range(len(obs)):
        i = actions[b]
        if 0 <= i < m:
            key = sample_key(keys[b], i, obs[b, COUNT * m + i])
            samples[b] = belief.sample(world, b, m, i, key)
    return _update(belief, obs, hidden, m, samples, actions)


class Engine(Seen):
    """A batch of episodes, one for each key. It is what agents may see of its `episodes`.

    Attributes:
        episodes: all that is so, the truth included.
        done: which episodes have ended.
        ended: how many of them the last step ended.
    """

    _fused: Callable[[Array], int] | None  # the kernel, tied to today's arrays

    def __init__(self, task: Task, keys: Array, start: Resumption | None = None) -> None:
        """Start from the prior; or go on from `start`, with truths drawn from its belief."""
        _check_action_space(task)
        size, problem = len(keys), task.problem
        self.task, self.ended = task, 0
        if start is None:
            obs, order = np.zeros((size, task.width)), problem.order(keys)
            drawn, hidden = problem.start(obs, keys, order)
            world, state = problem.draw_world(keys, drawn, hidden), task.start(obs, keys, order)
        else:
            obs, hidden = (np.repeat(x[None], size, axis=0) for x in (start.belief, start.hidden))
            world, order = task.belief.worlds_of(start.belief, fork_each(keys, TRUTH)), None
            state = task.state_of(obs)
        arrays = {"obs": obs, "hidden": hidden, "world": world, "keys": keys}
        arrays["order"] = np.zeros((size, 0), np.int64) if order is None else order
        arrays |= {name: np.zeros(size) for name in ("samples", "paid", "owed", "advanced")}
        arrays |= {"done": np.zeros(size, bool), "last": np.full(size, SKIP)}
        arrays["first"] = np.zeros((size, 0 if start else problem.n_first))
        self._use(arrays := arrays | {_STATE + name: own for name, own in (state or {}).items()})
        for k in range(self.first_samples.shape[1]):
            self._owed += self._sample(np.full(size, problem.first_sample(k)))
            self.first_samples[:, k] = self.episodes.samples
        if problem.arrival.is_late:
            pending = Pending.none_yet(self.episodes, task.m, _queue_size(task))
            self._use(arrays | {_PENDING + name: own for name, own in vars(pending).items()})
        if start and start.waiting.size:
            self._take_again(start)

    def _take_again(self, start: Resumption) -> None:
        """Take the samples that are pending at `start`, in this batch's own worlds."""
        obs, tail = self.episodes.obs, slice(self.task.problem.task_columns.start, None)
        obs[:, TAKEN] = self._pending.lagging[:, TAKEN] = start.obs[TAKEN] - start.waiting.size
        for i in start.waiting:
            actions, obs[:, LEFT] = np.full(len(obs), i), start.obs[TAKEN:].sum() - obs[:, TAKEN]
            cost = self._cost(actions)
            self._deliver(actions, self._earn(actions) + cost, self.done)
        obs[:, tail] = self.obs[:, tail] = start.obs[tail]
        self.episodes.paid[:], self.ended = 0.0, 0

    def _use(self, arrays: dict[str, Array]) -> None:
        """Take these as all the arrays that have a row for each episode."""
        self._arrays, self._fused = arrays, None
        own = {name: arrays[name] for name in _OF_EPISODES}
        self.episodes = Episodes(state=_named(arrays, _STATE), **own)
        self.obs, self.results, self.last = arrays["obs"], arrays["samples"], arrays["last"]
        self.first_samples, self.done = arrays["first"], arrays["done"]
        self._owed = arrays["owed"]  # the reward for the first samples, until the first step
        self._advanced = arrays["advanced"]  # what a last reward by the truth takes back
        self._is_late = _PENDING + "obs" in arrays
        if self._is_late:
            self._pending = Pending(**_named(arrays, _PENDING))
            self.obs, self.results = self._pending.obs, self._pending.came

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fused": None}

    def _measure(self, actions: Array) -> None:
        episodes, problem = self.episodes, self.task.problem
        rows = np.flatnonzero((actions >= 0) & (actions < self.task.m))
        places = actions[rows]
        counts = problem.belief.count(episodes.obs)[rows, places]
        keys = sample_keys(episodes.keys[rows], places, counts)
        episodes.samples[rows] = problem.source.sample(problem.belief, episodes, rows, places, keys)

    def _first_two_parts(self) -> Callable[[Array], int]:
        """Return a function of the actions that measures, and then does as `_update`."""
        episodes, belief = self.episodes, self.task.belief
        common = belief, episodes.obs, episodes.hidden, belief.m
        if type(self.task.problem.source) is Prior:
            arrays = episodes.world, episodes.keys, episodes.samples, self.last
            self._fused = partial(_measure_and_update, *common, *arrays)
            return self._fused

        def apart(actions: Array) -> int:
            self._measure(actions)
            return _update(*common, episodes.samples, actions)

        return apart

    def _sample(self, actions: Array) -> Array:
        """Measure, update, pay and move; return the task's reward."""
        episodes, belief = self.episodes, self.task.belief
        self.ended = (self._fused or self._first_two_parts())(actions)
        if episodes.hidden.size:
            belief.settle(episodes.obs, episodes.hidden)
        reward = self.task.pay(episodes, actions)
        if belief.moves:
            rows = (actions >= 0) & (actions < belief.m)
            self._move_truth(rows)
            belief.predict(episodes.obs, rows)
        return reward

    def _move_truth(self, rows: Array) -> None:
        task, episodes = self.task, self.episodes
        # An agent that can stop could wait for the best mean to rise, which lowers no loss.
        is_taken_back = task.can_stop and task.problem.pays_by_truth
        if is_taken_back:
            self._advanced -= task.choice.value(episodes.world)
        task.belief.move_truth(episodes.world, episodes.obs, episodes.keys, rows)
        if is_taken_back:
            self._advanced += task.choice.value(episodes.world)

    def _earn(self, actions: Array) -> Array:
        """Sample, and return the reward in the task's mode, apart from any final potential."""
        task, obs = self.task, self.episodes.obs
        if task.reward == "raw":
            return self._sample(actions)
        if task.reward == "shaped":
            before = task.potential(obs)
            raw = self._sample(actions)
            reward = raw + (task.potential(obs) - before)
        else:
            reward = task.expected_reward(self.episodes, actions)
            raw = self._sample(actions)
        if task.problem.pays_by_truth:
            self._advanced += reward - raw
        return reward

    def _last_reward(self, rows: Any) -> Array | float:
        """Return what these episodes get on ending, beside the step's own reward."""
        task, obs = self.task, self.episodes.obs
        if task.problem.pays_by_truth:
            worth = task.true_worth(self.selection(rows), obs[rows], self.episodes.world[rows])
            return np.asarray(worth - self._advanced[rows])
        return task.potential(obs[rows]) if task.reward == "raw" else 0.0

    def _cost(self, actions: Array) -> Array:
        """Return the price of the sample that each row is about to take."""
        measured = np.clip(actions, 0, self.task.m - 1)
        prices = self.task.prices.next(self.episodes.obs, self.task.m)
        return np.where(actions == measured, prices[np.arange(len(actions)), measured], 0.0)

    def _deliver(self, actions: Array, rewards: Array, over: Array) -> Array:
        """Hand over the results that are due, which in rows that are `over` is all of them."""
        problem, taken = self.task.problem, self.episodes.obs[:, TAKEN]
        first = problem.n_first
        due = np.where(over, taken, first + problem.arrival.arrived(taken - first))
        return self._pending.deliver(problem.belief, self.episodes, actions, rewards, due)

    def step(self, actions: Array, withhold: bool = True) -> Array:
        """Take checked actions and return the rewards. Rows that are done must be given SKIP.

        Args:
            withhold: whether a late result's reward waits for it. The return is the same either
                way, and a learner that is never shown its rewards learns sooner without the wait.
        """
        task, obs = self.task, self.episodes.obs
        cost = self._cost(actions) if self._is_late else None
        reward, ending = self._earn(actions), None
        self.last[:] = actions
        if self.ended or task.ends_at_random:
            ending = (actions == task.m) | ((obs[:, LEFT] == 0.0) & (actions != SKIP))
            self.ended = int(np.count_nonzero(ending))
            self.done |= ending
        if cost is not None:
            delivered = self._deliver(actions, reward + cost, self.done)
            reward = delivered - cost if withhold else reward
        if task.problem.n_first:
            reward += np.where(actions == SKIP, 0.0, self._owed)
            self._owed[actions != SKIP] = 0.0
        if self.ended:
            reward[ending] += self._last_reward(ending)
        return reward

    def resumption(self, b: int) -> Resumption:
        """Return what it takes to go on from episode b's observation, in other worlds."""
        obs = self.obs[b].copy()
        if not self._is_late:
            return Resumption(obs, obs, self.episodes.hidden[b].copy(), np.zeros(0, np.int64))
        pending, tail = self._pending, slice(self.task.problem.task_columns.start, None)
        (belief := pending.lagging[b].copy())[tail] = obs[tail]
        return Resumption(obs, belief, pending.lagging_hidden[b].copy(), pending.waiting(b))

    def selection(self, rows: Array | slice) -> dict[str, Array]:
        """Return how choosing now would fare in `rows`; nothing if the truth is unknown."""
        if not self.task.problem.knows_truth:
            return {}
        cost = self.task.opportunity_cost(self.episodes.obs[rows], self.episodes.world[rows])
        return {"opportunity_cost": cost, "correct": (cost == 0.0).astype(float)}

    def metrics(self, rows: Array | slice) -> dict[str, Array]:
        """Return the loss, and the other measures, of the ended episodes in `rows`."""
        metrics = self.selection(rows)  # first, so that two copies of the rows are never held
        obs = self.episodes.obs[rows]
        loss = self.task.loss(metrics, obs, self.episodes.paid[rows])
        metrics["samples"] = obs[:, TAKEN].copy()
        return metrics if loss is None else {"loss": loss.copy()} | metrics

    def final_info(self, rows: Array | slice) -> dict[str, Array]:
        """Return the last `info` of the episodes in `rows`, as arrays."""
        info = self.metrics(rows)
        info["samples"] = info["samples"].astype(np.int64)
        if self.task.problem.knows_truth:
            info["is_success"] = info.pop("correct") == 1.0
            info["truth"] = self.episodes.world[rows, : self.task.m].copy()
        return info

    def replace(self, rows: Array, fresh: Engine) -> None:
        """Put the episodes of `fresh` in the place of `rows`."""
        if len(rows) == len(self.done):
            self._use(fresh._arrays)
        else:
            for name, array in self._arrays.items():
                array[rows] = fresh._arrays[name]

    def drop_done(self, *alongside: Array) -> list[Array]:
        """Fill ended rows with live ones from the end and shrink; return `alongside` likewise."""
        live = len(self.done) - int(np.count_nonzero(self.done))
        holes, movers = np.flatnonzero(self.done[:live]), live + np.flatnonzero(~self.done[live:])
        for array in (*self._arrays.values(), *alongside):
            if array.size:
                array[holes] = array[movers]
        self._use({name: array[:live] for name, array in self._arrays.items()})
        return [array[:live] for array in alongside]

    def row(self, b: int) -> Engine:
        """Return episode b as a batch of one that shares this one's memory."""
        single = object.__new__(Engine)
        single.task, single.ended = self.task, self.ended
        single._use({name: array[b : b + 1] for name, array in self._arrays.items()})
        return single


def split_info(info: dict[str, Array], k: int) -> dict[str, Any]:
    """Return one episode's part of `final_info`, with Python numbers."""
    return {name: v[k].copy() if v.ndim > 1 else v[k].item() for name, v in info.items()}
