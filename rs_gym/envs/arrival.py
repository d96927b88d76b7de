"""When results come, and what is pending until then: the settings `round_size` and `delay`.

The engine takes each sample in at once, so tasks need know nothing of this. What is held back is
the agent's view: it has a belief of its own, which follows as the results come. A step's reward
could give its result away, so it comes with that result. Only its cost is paid at once.
"""

from dataclasses import dataclass

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.base import Belief
from rs_gym.beliefs.state import TAKEN
from rs_gym.envs.episodes import SKIP, Episodes
from rs_gym.numerics.jit import Array, kernel

MAX_WAIT = 1_000_000  # of a round's size, and of a delay
MEASURED, SAMPLE, REWARD = range(3)  # the rows of an episode's queue


class Arrival:
    """Results come in the order taken: a round's together, `delay` steps after its last sample.

    Steps are counted from the first action. Samples that are taken at reset come at once.
    """

    def __init__(self, round_size: int, delay: int) -> None:
        self.round_size = checks.whole_number("round_size", round_size, 1, MAX_WAIT)
        self.delay = checks.whole_number("delay", delay, 0, MAX_WAIT)
        self.most_pending = self.round_size - 1 + self.delay
        self.is_late = self.most_pending > 0

    def arrived(self, steps: Array) -> Array:
        """Return how many results have come after so many steps, unless the episode has ended."""
        return np.maximum(steps - self.delay, 0) // self.round_size * self.round_size

    def wait(self, steps: Array) -> Array:
        """Return how many samples will follow the next one before its result comes."""
        return self.most_pending - steps % self.round_size


@dataclass
class Pending:
    """A batch's results on their way, and the agent's view. Each array has a row per episode.

    Attributes:
        obs: what the agent is shown. After the belief come the counts of pending results.
        lagging: the belief as it was when the last result that has come was taken.
        lagging_hidden: what that belief keeps beside it.
        queue: the alternative, sample and reward of each step that is pending, in a ring.
        came: for each alternative, how many results came with the last step; then their mean.
    """

    obs: Array
    lagging: Array
    lagging_hidden: Array
    queue: Array
    came: Array

    @classmethod
    def none_yet(cls, episodes: Episodes, m: int, most: int) -> "Pending":
        """Return it for episodes that are about to start, and can have `most` results in hand."""
        obs, size = episodes.obs, len(episodes.obs)
        empty = np.zeros((size, 3, most)), np.zeros((size, 2 * m))
        return cls(obs.copy(), obs.copy(), episodes.hidden.copy(), *empty)

    def waiting(self, b: int) -> Array:
        """Return the alternatives of episode b's pending results, oldest first."""
        places = np.arange(self.lagging[b, TAKEN], self.obs[b, TAKEN]).astype(np.int64)
        return self.queue[b, MEASURED, places % self.queue.shape[2]].astype(np.int64)

    def put(self, belief: Belief, episodes: Episodes, measured: Array, rewards: Array) -> Array:
        """Queue the samples just taken, with their rewards. Return those of rows that took none."""
        at_once, counts = rewards.copy(), self.obs[:, belief.width :]
        _put(self.queue, episodes.obs, belief.m, measured, episodes.samples, at_once, counts)
        self.came[:] = 0.0
        return at_once

    def deliver(self, belief: Belief, episodes: Episodes, due: Array) -> Array:
        """Hand over results until `due` samples have come in all; return their summed rewards."""
        width, taken = belief.width, episodes.obs[:, TAKEN]
        had = self.lagging[:, TAKEN].copy()
        due, rewards = np.maximum(due, had), np.zeros(len(due))
        _take_out(self.queue, had, due, self.obs[:, width:], self.came, rewards)
        caught_up = (due == taken) & (due > had)
        self.lagging[caught_up] = episodes.obs[caught_up]
        self.lagging_hidden[caught_up] = episodes.hidden[caught_up]
        while (behind := self.lagging[:, TAKEN] < due).any():
            places = self.lagging[:, TAKEN].astype(np.int64) % self.queue.shape[2]
            oldest = self.queue[np.arange(len(due)), :, places]
            measured = np.where(behind, oldest[:, MEASURED], SKIP).astype(np.int64)
            belief.observe(self.lagging, self.lagging_hidden, measured, oldest[:, SAMPLE])
            self.lagging[:, TAKEN] += behind
            if belief.moves:
                belief.predict(self.lagging, behind)
        self.obs[:, :width] = self.lagging[:, :width]
        self.obs[:, width + belief.m :] = episodes.obs[:, width + belief.m :]
        if belief.moves:
            belief.predict(self.obs, taken - due)
        return rewards


@kernel
def _put(
    queue: Array, obs: Array, m: int, measured: Array, samples: Array, rewards: Array, counts: Array
) -> None:
    """Move each row's sample and its reward into its ring, and add it to the pending `counts`."""
    for b in range(len(queue)):
        if 0 <= measured[b] < m:
            entry = queue[b, :, (int(obs[b, TAKEN]) - 1) % queue.shape[2]]
            entry[MEASURED], entry[SAMPLE], entry[REWARD] = measured[b], samples[b], rewards[b]
            rewards[b] = 0.0
            counts[b, measured[b]] += 1.0


@kernel
def _take_out(
    queue: Array, had: Array, due: Array, counts: Array, came: Array, rewards: Array
) -> None:
    """Move the results from number `had` up to `due` out of `counts`, into `came` and `rewards`."""
    m = came.shape[1] // 2
    for b in range(len(queue)):
        for number in range(int(had[b]), int(due[b])):
            entry = queue[b, :, number % queue.shape[2]]
            i = int(entry[MEASURED])
            counts[b, i] -= 1.0
            came[b, i] += 1.0
            came[b, m + i] += (entry[SAMPLE] - came[b, m + i]) / came[b, i]
            rewards[b] += entry[REWARD]
