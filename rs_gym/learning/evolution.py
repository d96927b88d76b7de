"""Training by evolution strategies: pairs of nearby policies play the same episodes.

A single decision changes the final loss by far less than the noise does, which starves policy
gradients. A change of weights acts on every decision of an episode at once, and common random
numbers cancel most of the noise between the two policies of a pair. The hidden layers get one
change for all of a pair's episodes. The last layer is cheap to vary, so each episode tries its own.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rs_gym.beliefs.state import leaders
from rs_gym.envs.episodes import Seen
from rs_gym.envs.task import Task
from rs_gym.evaluation.control_variates import Sharpness
from rs_gym.evaluation.episodes import Act, Player, play
from rs_gym.information.choice import BestFew
from rs_gym.learning.family import VERSIONS, Family, draw_task, family_of
from rs_gym.learning.network import LAST_LAYER, Network, Weights, initial_weights
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import seed_apart
from rs_gym.parallel import count_workers, in_order

HIDDEN = 12  # units per layer
PAIRS = 16  # of policies, in each update
_DECAY = 0.02  # of the output layer's weights, per unit of the rate
_STEEPEST = 0.3  # the longest gradient of the last layer that one pair may give
# The last layer has few weights and matters most, so it is probed harder.
_FREEDOM = dict.fromkeys(("first", "second", "context"), 0.5) | dict.fromkeys(LAST_LAYER, 1.0)
_PILOT, _MOST = 3, 4096  # episodes: to estimate their length, and the most that a policy plays
_WORK = 128_000  # alternatives times steps that each policy of a pair plays, at least


class Start(NamedTuple):
    """These are the weights that evolution starts from, and how freely each of them changes."""

    weights: Weights
    freedom: Mapping[str, Array | float] = _FREEDOM  # from 0 to 1; those not named are held


def sharpest_losses(agent: Network, changes: Weights, seed: int, episodes: int) -> Array:
    """Return the least noisy estimate of each episode's loss, with its own `changes` of weights."""

    def act(_: Act, seen: Seen, keys: Array, rows: Array) -> Array:
        own = {name: change[:, rows] for name, change in changes.items()}
        return leaders(agent.changed_logits(seen.obs, own), agent.task.n_actions)

    player = Player(agent, agent.task, episodes)
    found = play(player, seed, 0, episodes, around=act, sharp=Sharpness.UTMOST)
    return found.get("steadied_loss", found.get("expected_loss", found["loss"]))


def _training_seed(rng: np.random.Generator) -> int:
    return seed_apart("training", int(rng.integers(2**63)))


class Evolution:
    """This trains by antithetic evolution strategies with Adam, starting from an analytic index.

    With `across`, each pair plays a problem drawn from the task's family. `theta` holds all the
    weights in one vector, and `momentum` and `square` are Adam's moments. Without a `start`,
    the first weights act as the family's guide does.
    """

    default_steps = 200_000_000
    model = None

    def __init__(self, task: Task, seed: int, across: bool, start: Start | None = None) -> None:
        if not task.knows_loss:
            raise ValueError("evolution needs to know the truth; give it, or use ppo")
        if across and not family_of(task).guide and isinstance(task.choice, BestFew):
            raise ValueError(f"across has no family for {task.choice.name} with this belief")
        self.task, self.seed, self.across = task.with_settings(reward="raw"), seed, across
        self._start_from(family_of(task), start)

    def _start_from(self, family: Family, start: Start | None = None) -> None:
        """Set the first weights and the pace, for the family's guide."""
        self._family, self.guide = family, family.guide
        self._sigma, self._rate, work = family.pace
        self._work = work * _WORK
        self.steps_per_update = 2 * PAIRS * self._work // 10  # counted at ten alternatives
        rng = np.random.default_rng(self.seed)
        as_guide = Start(initial_weights(self.task, HIDDEN, rng, True, self.guide))
        weights, freedom = start or as_guide
        self._shapes = {name: value.shape for name, value in weights.items()}
        self.theta = np.concatenate([value.ravel() for value in weights.values()]).astype(float)
        self.momentum, self.square = np.zeros((2, self.theta.size))
        names = np.repeat(list(weights), [value.size for value in weights.values()])
        self._is_last, self._decays = np.isin(names, LAST_LAYER), (names == "out") & (not start)
        self._scale = np.concatenate(
            [np.full(w.shape, freedom.get(name, 0.0)).ravel() for name, w in weights.items()]
        )

    def _unflatten(self, theta: Array) -> Weights:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        parts = zip(self._shapes.items(), np.split(theta, ends[:-1]), strict=True)
        return {name: part.reshape(shape).astype(np.float32) for (name, shape), part in parts}

    def _episode_length(self, task: Task, rng: np.random.Generator) -> float:
        """Return an episode's length: the budget, or where it can stop, an estimate from a few."""
        if not task.can_stop:
            return task.budget
        player = Player(Network(task, self.weights(), guide=self.guide), task, _PILOT)
        return float(play(player, _training_seed(rng), 0, _PILOT)["samples"].mean()) + 1.0

    def _probe(self, job: tuple[int, int]) -> Array:
        """Return one pair's estimate of the gradient of log loss. `job` is (update, pair)."""
        rng = np.random.default_rng([self.seed, *job])
        task = draw_task(self.task, rng, self._family) if self.across else self.task
        episodes = int(np.clip(self._work / (task.m * self._episode_length(task, rng)), 16, _MOST))
        direction = np.where(self._is_last, 0.0, rng.normal(size=self.theta.size))
        own = rng.standard_normal((np.count_nonzero(self._is_last), episodes), np.float32)
        own *= (scale := self._scale[self._is_last, None].astype(np.float32)) > 0
        seed, ends = _training_seed(rng), np.cumsum([self._shapes[n][1] for n in LAST_LAYER[:-1]])

        def losses(sigma: float) -> Array:
            weights = self._unflatten(self.theta + sigma * self._scale * direction)
            changes = dict(zip(LAST_LAYER, np.split(sigma * scale * own, ends), strict=True))
            return sharpest_losses(
                Network(task, weights, guide=self.guide), changes, seed, episodes
            )

        up, down = losses(self._sigma), losses(-self._sigma)
        slopes = (up - down) / (up.mean() + down.mean() + 1e-300)
        gradient, last = np.clip(slopes.mean(), -0.1, 0.1) * direction, own @ slopes / episodes
        gradient[self._is_last] = last / max(np.linalg.norm(last) / _STEEPEST, 1.0)
        return np.asarray(min(episodes / 256, 1.0) ** 0.5 * gradient)

    def begin(self, update: int) -> None:
        """Set the number of the next update, from which its random numbers follow."""
        self._updates_made = update

    def update(self, progress: float) -> None:
        """Take one step of Adam on the pairs' mean gradient. The rate is 0 at a `progress` of 1."""
        jobs = [(self._updates_made, pair) for pair in range(PAIRS)]
        gradient = np.mean(list(in_order(self._probe, jobs, count_workers(None))), axis=0)
        self._updates_made += 1
        self.momentum += 0.1 * (gradient - self.momentum)
        self.square += 0.02 * (gradient**2 - self.square)
        size = np.sqrt(self.square / (1 - 0.98**self._updates_made)) + 1e-12
        step = self._scale * self.momentum / size + _DECAY * self._decays * self.theta
        self.theta -= self._rate * (1 - progress) * step

    def weights(self) -> Weights:
        """Return the current weights, by name."""
        return self._unflatten(self.theta)

    def state(self) -> dict[str, Array]:
        """Return the weights and Adam's moments. They are not copied."""
        return {"theta": self.theta, "momentum": self.momentum, "square": self.square}

    def restore(self, state: dict[str, Array]) -> None:
        """Load what `state` returned, even if an earlier release began it with another guide."""
        for version in range(VERSIONS - 1, 0, -1):
            if state["theta"].size != self.theta.size:
                self._start_from(family_of(self.task, version))
        for name, array in self.state().items():
            array[:] = state[name]
