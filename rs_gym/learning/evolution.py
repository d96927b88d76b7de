"""Training by evolution strategies: pairs of nearby policies play the same episodes.

A single decision changes the final loss by far less than the noise does, which starves policy
gradients. A change of weights acts on every decision of an episode at once, and common random
numbers cancel most of the noise between the two policies of a pair.
"""

import itertools
import math

import numpy as np

from rs_gym.envs.engine import Engine
from rs_gym.envs.task import Task
from rs_gym.evaluation.work import count_workers, in_order
from rs_gym.information.choice import BestOne
from rs_gym.learning.family import draw_task
from rs_gym.learning.network import Network, Weights, initial_weights
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys, seed_apart

HIDDEN = 12
PAIRS = 16
_DECAY = 0.02  # of the output layer's weights, per unit of the rate
_WORK = 128_000  # alternatives times steps that each policy of a pair plays
_MARKS = (0.55, 0.72, 0.84, 0.93, 1.0)  # shares of the budget that luck is measured between
# How much of a stretch's luck is still there at the end: this, times the share of the budget spent
# by its middle, to this power. Any weights keep the estimate unbiased; these keep it steadiest.
_LASTING, _LATENESS = 0.8, 4


def _stretches(task: Task) -> dict[int, float]:
    """By the step that ends a stretch, the weight of its luck. The first has none."""
    marks = sorted({round(task.budget * share) for share in _MARKS})
    return {marks[0]: 0.0} | {
        end: _LASTING * (0.5 * (start + end) / task.budget) ** _LATENESS
        for start, end in itertools.pairwise(marks)
    }


def posterior_loss(task: Task, weights: Weights, seed: int, episodes: int) -> float:
    """The mean loss, with the final opportunity cost replaced by its posterior expectation.

    With expected rewards, which are KG factors, luck is taken off too. Over a stretch of steps the
    expected opportunity cost falls by their sum, on average, so

        luck = cost at its end - (cost at its start - the sum of its rewards)

    has mean zero. As a control variate it cuts the variance of a pair's difference by over half.
    """
    agent, engine = Network(task, weights), Engine(task, episode_keys(seed, 0, episodes))
    stretches = _stretches(task) if task.reward == "expected" else {}
    total, forecast, step = 0.0, 0.0, 0  # sums over the episodes
    while engine.done.size:
        forecast -= engine.step(agent.act(engine.obs, engine.keys)).sum()
        step += 1
        if step in stretches:
            cost = task.headroom(engine.obs).sum()
            total -= stretches[step] * (cost - forecast)
            forecast = cost
        if engine.ended:  # where there are stretches, all episodes end with the last one
            cost = forecast if stretches else task.headroom(engine.obs[engine.done]).sum()
            total += cost + engine.paid[engine.done].sum()
            engine.drop_done()
    return total / episodes


def _with_control(task: Task) -> Task:
    """Expected rewards where `posterior_loss` can use them; elsewhere the cheapest."""
    same_length = not (task.can_stop or task.ends_at_random or task.budgets.distribution)
    pays_kg = task.objective == "value" and not (task.online or task.prices.blocks)
    usable = same_length and pays_kg and not task.problem.initial_samples
    return task.with_settings(reward="expected" if usable else "raw")


def _step_sizes(task: Task) -> tuple[float, float]:
    """The size of a probe and of an update. Near ties in the index, small changes decide."""
    if task.can_stop:
        return 0.15, 0.025
    if task.online:
        return 0.06, 0.01
    return (0.15, 0.01) if task.objective == "value" else (0.05, 0.004)


class Evolution:
    """Antithetic evolution strategies with Adam, starting from an analytic index."""

    steps_per_update = 2 * PAIRS * _WORK // 10  # counted at ten alternatives
    default_steps = 200_000_000
    model = None

    def __init__(self, task: Task, seed: int, across: bool) -> None:
        if not task.problem.calibrated:
            raise ValueError("evolution needs a truth that is drawn from the prior; use ppo")
        if across and not isinstance(task.choice, BestOne):
            raise ValueError(f"across has no family of problems for {task.choice.name}")
        self.task, self.seed, self.across = task, seed, across
        self._sigma, self._rate = _step_sizes(task)
        start = initial_weights(task, HIDDEN, np.random.default_rng(seed), imitate=True)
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

    def _probe(self, job: tuple[int, int]) -> Array:
        """One pair's estimate of the gradient of log loss."""
        rng = np.random.default_rng([self.seed, *job])
        task = _with_control(draw_task(self.task, rng) if self.across else self.task)
        length = task.budget / (3 if task.can_stop else 1)
        episodes = int(np.clip(_WORK / (task.m * length), 16, 2048))
        direction = rng.normal(size=self.theta.size)
        seed = seed_apart("training", int(rng.integers(2**63)))
        change = self._sigma * self._scale * direction
        up, down = (
            posterior_loss(task, self._unflatten(self.theta + step), seed, episodes)
            for step in (change, -change)
        )
        slope = np.clip((up - down) / (up + down + 1e-300), -0.1, 0.1)
        return np.asarray(slope * min(episodes / 256, 1.0) ** 0.5 * direction)

    def begin(self, update: int) -> None:
        self._made = update

    def update(self, progress: float) -> None:
        jobs = [(self._made, pair) for pair in range(PAIRS)]
        gradient = np.mean(list(in_order(self._probe, jobs, count_workers(None))), axis=0)
        self._made += 1
        self.momentum += 0.1 * (gradient - self.momentum)
        self.square += 0.02 * (gradient**2 - self.square)
        size = np.sqrt(self.square / (1 - 0.98**self._made)) + 1e-12
        step = self._scale * self.momentum / size + _DECAY * self._decays * self.theta
        self.theta -= self._rate * (1 - progress) * step

    def weights(self) -> Weights:
        return self._unflatten(self.theta)

    def state(self) -> dict[str, Array]:
        return {"theta": self.theta, "momentum": self.momentum, "square": self.square}

    def restore(self, state: dict[str, Array]) -> None:
        for name, array in self.state().items():
            array[:] = state[name]
