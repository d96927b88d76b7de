"""The engine's bookkeeping: its arrays, how their rows move, and results that are held back."""

from typing import Any, NamedTuple, Self

import numpy as np

from rs_gym.beliefs.state import TAKEN
from rs_gym.envs.arrival import Pending
from rs_gym.envs.episodes import SKIP, Episodes, Seen
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array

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


class Batch(Seen):
    """Every array that has a row per episode. They are kept by name, so that rows move together.

    Attributes:
        episodes: the whole state, with the truth.
        done: which episodes have ended.
        ended: how many of them the last step ended.
    """

    task: Task
    ended = 0
    _kernel: Any = None  # the engine's, tied to today's arrays

    def _allocate(self, task: Task, state: dict[str, Array] | None, **arrays: Any) -> None:
        """Take the arrays of `Episodes` that a start fills, and add the others as zeros."""
        self.task, size = task, len(arrays["keys"])
        if arrays["order"] is None:
            arrays["order"] = np.zeros((size, 0), np.int64)
        arrays |= {name: np.zeros(size) for name in ("samples", "paid", "owed", "advanced")}
        arrays["done"] = np.zeros(size, bool)
        arrays["last"] = np.full(size, SKIP)
        arrays["first"] = np.zeros((size, task.problem.n_first))
        self._use(arrays | {_STATE + name: own for name, own in (state or {}).items()})

    def _hold_results_back(self) -> None:
        """From now on, if results come late, give agents a belief of their own that lags."""
        if self.task.problem.arrival.is_late:
            pending = Pending.none_yet(self.episodes, self.task.m, _queue_size(self.task))
            self._use(self._arrays | {_PENDING + name: own for name, own in vars(pending).items()})

    def _queue(self, actions: Array, rewards: Array) -> Array:
        """Hold back the results of a step, and return the rewards that need not wait."""
        assert self._pending
        measured = self.task.problem.actions.alternatives(actions)
        return self._pending.put(self.task.belief, self.episodes, measured, rewards)

    def _deliver(self) -> Array:
        """Hand over the results that are due, or all in an ended episode; return their rewards."""
        assert self._pending
        problem, taken = self.task.problem, self.episodes.obs[:, TAKEN]
        due = problem.n_first + problem.arrival.arrived(taken - problem.n_first)
        return self._pending.deliver(problem.belief, self.episodes, np.where(self.done, taken, due))

    def _use(self, arrays: dict[str, Array]) -> None:
        self._arrays, self._kernel = arrays, None
        own = {name: arrays[name] for name in _OF_EPISODES}
        self.episodes = Episodes(state=_named(arrays, _STATE), **own)
        self.obs, self.results, self.last = arrays["obs"], arrays["samples"], arrays["last"]
        self.first_samples, self.done = arrays["first"], arrays["done"]
        self._owed = arrays["owed"]  # the reward for the first samples, until the first step
        self._advanced = arrays["advanced"]  # what a last reward by the truth takes back
        self._pending = Pending(**_named(arrays, _PENDING)) if _PENDING + "obs" in arrays else None
        if self._pending:
            self.obs, self.results = self._pending.obs, self._pending.came

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kernel": None}

    def resumption(self, b: int) -> Resumption:
        """Return what it takes to go on from episode b's observation, in other worlds."""
        obs, pending = self.obs[b].copy(), self._pending
        if not pending:
            return Resumption(obs, obs, self.episodes.hidden[b].copy(), np.zeros(0, np.int64))
        tail = self.task.problem.task_columns.start
        belief = np.r_[pending.lagging[b, :tail], obs[tail:]]
        return Resumption(obs, belief, pending.lagging_hidden[b].copy(), pending.waiting(b))

    def replace(self, rows: Array, fresh: "Batch") -> None:
        """Put the episodes of `fresh` in the place of `rows`."""
        if len(rows) == len(self.done):
            self._use(fresh._arrays)
        else:
            for name, array in self._arrays.items():
                array[rows] = fresh._arrays[name]

    def drop_done(self, *alongside: Array) -> list[Array]:
        """Fill ended rows with live ones from the end and shrink; return `alongside` likewise."""
        live = len(self.done) - int(np.count_nonzero(self.done))
        holes = np.flatnonzero(self.done[:live])
        movers = live + np.flatnonzero(~self.done[live:])
        for array in (*self._arrays.values(), *alongside):
            if array.size:
                array[holes] = array[movers]
        self._use({name: array[:live] for name, array in self._arrays.items()})
        return [array[:live] for array in alongside]

    def row(self, b: int) -> Self:
        """Return episode b as a batch of one that shares this one's memory."""
        single = object.__new__(type(self))
        single.task = self.task
        single._use({name: array[b : b + 1] for name, array in self._arrays.items()})
        return single
