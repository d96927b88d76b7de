"""Training by evolution strategies: pairs of nearby policies play the same episodes.

A single decision changes the final loss by far less than the noise does, which starves policy
gradients. A change of weights acts on every decision of an episode at once, and common random
numbers cancel most of the noise between the two policies of a pair.
"""

import math

import numpy as np

from rs_gym.envs.task import Task
from rs_gym.evaluation.control_variates import Sharpness
from rs_gym.evaluation.episodes import play
from rs_gym.evaluation.players import Player
from rs_gym.information.choice import BestFew
from rs_gym.learning.family import Family, draw_task, family_of, first_family_of
from rs_gym.learning.network import Network, Weights, initial_weights
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import seed_apart
from rs_gym.parallel import count_workers, in_order

HIDDEN = 12  # units per layer
PAIRS = 16  # of policies, in each update
_DECAY = 0.02  # of the output layer's weights, per unit of the rate
_PILOT, _MOST = 3, 4096  # episodes: to estimate their length, and the most that a policy plays
_WORK = 128_000  # alternatives times steps that each policy of a pair plays, at least


def posterior_loss(agent: Network, seed: int, episodes: int) -> float:
    """Return the agent's mean loss over `episodes`, by the least noisy estimate that there is."""
    player = Player(agent, agent.task, episodes)
    found = play(player, seed, 0, episodes, sharp=Sharpness.UTMOST)
    return float(found.get("steadied_loss", found.get("expected_loss", found["loss"])).mean())


def _training_seed(rng: np.random.Generator) -> int:
    return seed_apart("training", int(rng.integers(2**63)))


class Evolution:
    """This trains by antithetic evolution strategies with Adam, starting from an analytic index.

    With `across`, each pair plays a problem drawn from the task's family. `theta` holds all the
    weights in one vector, and `momentum` and `square` are Adam's moments.
    """

    default_steps = 200_000_000
    model = None

    def __init__(self, task: Task, seed: int, across: bool) -> None:
        if not task.knows_loss:
            raise ValueError("evolution needs to know the truth; give it, or use ppo")
        if across and not family_of(task).guide and isinstance(task.choice, BestFew):
            raise ValueError(f"across has no family for {task.choice.name} with this belief")
        self.task, self.seed, self.across = task.with_settings(reward="raw"), seed, across
        self._start_from(family_of(task))

    def _start_from(self, family: Family) -> None:
        """Set the first weights and the pace, for the family's guide."""
        self.guide, (self._sigma, self._rate, work) = family.guide, family.pace
        self._work = work * _WORK
        self.steps_per_update = 2 * PAIRS * self._work // 10  # counted at ten alternatives
        start = initial_weights(
            self.task, HIDDEN, np.random.default_rng(self.seed), True, self.guide
        )
        self._shapes = {name: value.shape for name, value in start.items()}
        self.theta = np.concatenate([value.ravel() for value in start.values()]).astype(float)
        self.momentum, self.square = np.zeros((2, self.theta.size))
        # The linear paths have few weights and matter most, so they are probed harder.
        scale = {"linear": 1.0, "stop": 1.0, "out": 1.0, "skip": 0.0}
        self._scale = np.concatenate([np.full(v.size, scale.get(n, 0.5)) for n, v in start.items()])
        self._decays = np.concatenate([np.full(v.size, n == "out") for n, v in start.items()])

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
        task = draw_task(self.task, rng) if self.across else self.task
        episodes = int(np.clip(self._work / (task.m * self._episode_length(task, rng)), 16, _MOST))
        direction = rng.normal(size=self.theta.size)
        seed = _training_seed(rng)
        change = self._sigma * self._scale * direction
        up, down = (
            posterior_loss(
                Network(task, self._unflatten(self.theta + step), guide=self.guide), seed, episodes
            )
            for step in (change, -change)
        )
        slope = np.clip((up - down) / (up + down + 1e-300), -0.1, 0.1)
        return np.asarray(slope * min(episodes / 256, 1.0) ** 0.5 * direction)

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
        """Load what `state` returned, even from a checkpoint whose network had no guide."""
        if state["theta"].size != self.theta.size:  # a checkpoint of format 1 had no guide
            self._start_from(first_family_of(self.task))
        for name, array in self.state().items():
            array[:] = state[name]
