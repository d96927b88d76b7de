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
        self.seed(int(np.random.default_rng().integers(2**63)))

    def seed(self, seed: Any, rows: Array | None = None) -> None:
        """Start `rows`, or all slots, at the first episodes of one seed or of a seed each."""
        if rows is None and not np.ndim(seed):
            self.roots = np.full(self.size, seed_key(seed))
            self.next = np.arange(self.size)
            self.stride = np.full(self.size, self.size)
            return
        if np.ndim(seed) and np.size(seed) != self.size:
            raise ValueError(f"expected {self.size} seeds, one per environment")
        seeds = np.broadcast_to(np.array(seed, object), self.size)
        chosen = [b for b in (range(self.size) if rows is None else rows) if seeds[b] is not None]
        self.roots[chosen] = [seed_key(seeds[b]) for b in chosen]
        self.next[chosen], self.stride[chosen] = (0, 1) if np.ndim(seed) else (chosen, self.size)

    def jump(self, episode: Any, rows: Array) -> None:
        """Go on from `episode`, or from one each. Slots that share a seed take those after it."""
        if np.ndim(episode) and np.size(episode) != self.size:
            raise ValueError(f"expected {self.size} episodes, one per environment")
        given = np.broadcast_to(np.array(episode, object), self.size)
        first = [checks.whole_number("episode", given[b], 0, MAX_EPISODE) for b in rows]
        self.next[rows] = first
        if not np.ndim(episode):
            self.next[rows] += rows * (self.stride[rows] > 1)

    def take(self, rows: Array) -> Array:
        """Return the keys of the next episodes of `rows`."""
        keys = numbered_keys(self.roots[rows], self.next[rows])
        self.next[rows] += self.stride[rows]
        return keys
