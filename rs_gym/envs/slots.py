"""Which episode each slot of a vectorised environment plays next."""

from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.envs.batch import episode_bytes
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import numbered_keys, seed_key

MAX_BYTES = 4 * 2**30
MAX_EPISODE = 2**62


class Slots:
    """With one seed, slot b of n plays its episodes b, b + n, b + 2n and so on.

    With a seed per slot, each plays its own seed's episodes 0, 1, 2, as a single env would.
    """

    def __init__(self, task: Task, size: int) -> None:
        self.size = checks.whole_number("num_envs", size, 1)
        most = MAX_BYTES // episode_bytes(task)
        if self.size > most:
            raise ValueError(
                f"{self.size:,} episodes of {task.m:,} alternatives at once would pass the limit "
                f"of 4 GiB; use at most {most:,}"
            )
        self.roots = np.empty(self.size, np.uint64)
        self.next, self.stride = np.empty((2, self.size), int)
        self.seed(int(np.random.default_rng().integers(2**63)))

    def _one_each(self, given: Any, what: str) -> Array:
        """Return an entry for each slot, from one for all or from a list of them."""
        if np.ndim(given) and np.size(given) != self.size:
            raise ValueError(f"expected {self.size} {what}, one per environment")
        return np.broadcast_to(np.array(given, object), self.size)

    def seed(self, seed: Any, rows: Array | None = None) -> None:
        """Start `rows`, or all slots, at the first episodes of one seed or of a seed each."""
        rows = np.arange(self.size) if rows is None else rows
        if np.ndim(seed):
            seeds = self._one_each(seed, "seeds")
            chosen = [b for b in rows if seeds[b] is not None]
            self.roots[chosen] = [seed_key(seeds[b]) for b in chosen]
            self.next[chosen], self.stride[chosen] = 0, 1
        else:
            self.roots[rows], self.next[rows], self.stride[rows] = seed_key(seed), rows, self.size

    def jump(self, episode: Any, rows: Array) -> None:
        """Go on from `episode`, or from one each. Slots that share a seed take those after it."""
        given = self._one_each(episode, "episodes")[rows]
        self.next[rows] = [checks.whole_number("episode", own, 0, MAX_EPISODE) for own in given]
        if not np.ndim(episode):
            self.next[rows] += rows * (self.stride[rows] > 1)

    def take(self, rows: Array) -> Array:
        """Return the keys of the next episodes of `rows`."""
        keys = numbered_keys(self.roots[rows], self.next[rows])
        self.next[rows] += self.stride[rows]
        return keys
