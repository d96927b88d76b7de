"""Training by evolution strategies: each episode is played by a pair of nearby policies.

A single decision changes the final loss by far less than the noise does, which starves policy
gradients. A change of weights acts on every decision of an episode at once, and common random
numbers cancel much of the noise between the two policies of a pair (Salimans and others, 2017).
Every episode tries a change of its own.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from rs_gym.beliefs.state import TAKEN, leaders
from rs_gym.evaluation.control_variates import Sharpness
from rs_gym.evaluation.episodes import Player, play
from rs_gym.evaluation.statistics import Estimate, estimate
from rs_gym.evaluation.users_code import is_ours
from rs_gym.learning.network import Network, Weights, initial_weights
from rs_gym.learning.rules import ByRules
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import seed_apart
from rs_gym.parallel import count_workers, in_order, start_processes

# The noise that training leaves in the loss grows with the square of the number of weights.
HIDDEN = 8  # units
_TRIAL = {"first": 0.15, "out": 0.4, "linear": 0.4, "stop": 0.2}  # the deviation of a trial change
_RATE = 0.35  # of that, the usual size of an update's change at first
_DOUBT = 1.0  # deviations of the way that chance alone would take a weight
_UPDATES, _BATCHES = 100, 4  # by default; and the batches of episodes in each
_WORK = 1_000_000  # alternatives times steps in a batch, where they are cheapest
_OWN_EFFORT = 4  # the time of the network and its inputs, over that of a simple rule
_CHANCES_EFFORT = 4  # how many times longer a step takes if the loss needs chances of being best
_SIMULATOR_EFFORT = 30  # how many times longer a step takes if it calls a user's simulator
_FEWEST, _MOST = 16, 2048  # episodes in a batch
# A trial change can keep a policy from ever stopping. Played out, such episodes would take most of
# the time, and their losses would drown the others'.
_LONGEST = 4  # times the start's usual length
_SURELY = 1e9  # a logit
_PILOT = 16  # episodes from which their length is estimated
_HELD_OUT = 32  # batches; fewer in a run of under eight updates
_WORTH_PROCESSES = 50  # updates


def sharpest_losses(
    agent: Network, others: Weights, seed: int, episodes: int, longest: float = np.inf
) -> Array:
    """Return the least noisy estimate of each episode's loss.

    With `others`, each episode is played twice, and each of those plays has its own weights. They
    share a batch, since its last steps take long however few episodes are still going.
    Those that can are stopped after the `longest` number of samples.
    """
    times = 2 if others else 1

    def act(_: Any, seen: Any, keys: Array, rows: Array) -> Array:
        is_whole = len(rows) == times * episodes
        own = others if is_whole else {name: w.take(rows, -1) for name, w in others.items()}
        logits = agent.logits_with(seen.obs, own)
        if agent.task.can_stop:
            logits[seen.obs[:, TAKEN] >= longest, -1] += _SURELY
        return leaders(logits, agent.task.n_actions)

    player = Player(agent, agent.task, episodes)
    found = play(player, seed, 0, episodes, around=act, sharp=Sharpness.UTMOST, times=times)
    return found.get("steadied_loss", found.get("expected_loss", found["loss"]))


def batch_of(rule: Any) -> tuple[int, int]:
    """Return the episodes and the steps in a batch, such that it takes a rule a fixed time."""
    task, length = rule.task, rule.task.budget
    if task.can_stop or task.ends_at_random or task.restricts:
        pilot = play(Player(rule, task), seed_apart("training", 0), 0, _PILOT)
        length = pilot["samples"].mean() + 1.0
    effort = (_OWN_EFFORT + task.values.effort * rule.effort) / (_OWN_EFFORT + 1)
    effort *= _CHANCES_EFFORT if task.needs else 1
    effort *= _SIMULATOR_EFFORT if task.problem.source.runs_users_code else 1
    episodes = int(np.clip(_WORK / (task.m * length * effort), _FEWEST, _MOST))
    return episodes, round(episodes * length)


class Evolution:
    """This trains corrections to a rule, on the problems that the `guides` are for, in turn.

    Attributes:
        earlier: the weights at each point of the learning curve but the last. The first are the
            start's.
    """

    model = None
    _executor: Any = None

    def __init__(self, guides: Sequence[ByRules], seed: int) -> None:
        self.guides, self.guide, self.seed = guides, guides[0], seed
        self._episodes, steps = zip(*(batch_of(guide.rules[0]) for guide in guides), strict=True)
        self._longest = _LONGEST * np.divide(steps, self._episodes)
        self.steps_per_update = round(2 * _BATCHES * np.mean(steps))
        self.default_steps = _UPDATES * self.steps_per_update
        rng = np.random.default_rng(seed)
        self._weights = initial_weights(self.guide.task, HIDDEN, rng, 1.0, self.guide)
        # One hidden layer is all that these few episodes can teach, so the second passes it on.
        self._weights["first"] *= 2.0
        self._weights["second"][:], self._weights["context"][:] = np.eye(HIDDEN), 0.0
        self._trained = [name for name in _TRIAL if name != "stop" or self.guide.task.can_stop]
        self.earlier: list[Weights] = []
        self._total = np.zeros(sum(self._weights[name].size for name in self._trained))  # of steps
        self._chance: Any = 0.0  # the deviation of each total, if its steps were all noise

    def _losses(self, batch: int, purpose: str, weights: Weights, others: Weights) -> Array:
        """Return the losses in a batch of episodes, whose number picks them and their problem."""
        problem = batch % len(self.guides)
        guide = self.guides[problem]
        seed = seed_apart(purpose, int(np.random.default_rng([self.seed, batch]).integers(2**63)))
        agent = Network(guide.task, weights, guide=guide)
        longest = self._longest[problem] if others else np.inf
        return sharpest_losses(agent, others, seed, self._episodes[problem], longest)

    def _by_name(self, flat: Array) -> Weights:
        """Return an array with a first axis of all the trained weights, in their own shapes."""
        ends = np.cumsum([self._weights[name].size for name in self._trained])
        return {
            name: part.reshape(self._weights[name].shape + flat.shape[1:])
            for name, part in zip(self._trained, np.split(flat, ends[:-1]), strict=True)
        }

    def _gradient(self, batch: int) -> Array:
        """Return a batch's estimate of the gradient of log loss, in units of the trial changes."""
        rng, weights = np.random.default_rng([batch, self.seed, 1]), self._weights
        episodes = self._episodes[batch % len(self.guides)]
        normals = rng.standard_normal((self._total.size, episodes), np.float32)
        changes = self._by_name(np.hstack([normals, -normals])).items()
        tried = {name: weights[name][..., None] + _TRIAL[name] * z for name, z in changes}
        up, down = np.split(self._losses(batch, "training", weights, tried), 2)
        return (normals * (up - down)).sum(axis=1) / (abs(up.sum() + down.sum()) + 1e-300)

    def begin(self, update: int) -> None:
        """Set the number of the next update, from which its random numbers follow."""
        self._updates_made = update
        self.earlier.append(self.weights())

    @contextlib.contextmanager
    def processes(self, steps: int) -> Iterator[None]:
        """Play on processes meanwhile, if the run is long and has no user's code.

        Threads often wait for each other, since a batch takes many short steps.
        """
        parts = [own for g in self.guides for own in (g.task, g.task.belief, *g.rules)]
        is_ours_alone = all(map(is_ours, parts)) and not any(
            guide.task.problem.runs_users_code for guide in self.guides
        )
        if is_ours_alone and steps >= _WORTH_PROCESSES * self.steps_per_update:
            self._executor = start_processes(min(count_workers(None), _BATCHES))
        with self._executor or contextlib.nullcontext():
            yield

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_executor": None}

    def _map(self, work: Callable[[Any], Any], jobs: Iterable[Any]) -> list[Any]:
        if self._executor:
            return list(self._executor.map(work, jobs))
        return list(in_order(work, jobs, count_workers(None)))

    def update(self, progress: float) -> None:
        """Take a step of a set length down the gradient. That is 0 at a `progress` of 1.

        Most of such a step is noise. So a weight leaves its first value only by as much as its
        steps add up to beyond chance: this is dual averaging with an L1 penalty (Xiao, 2010).
        """
        first = _BATCHES * self._updates_made
        found = self._map(self._gradient, range(first, first + _BATCHES))
        gradient = np.sum(found, axis=0)
        self._total += (1 - progress) * gradient / (np.sqrt(np.mean(gradient**2)) + 1e-300)
        self._chance = np.hypot(self._chance, 1 - progress)
        beyond = np.sign(self._total) * np.maximum(np.abs(self._total) - _DOUBT * self._chance, 0)
        for name, steps in self._by_name(beyond).items():
            self._weights[name][:] = self.earlier[0][name] - _RATE * _TRIAL[name] * steps
        self._updates_made += 1

    def _held_out(self, job: tuple[int, int]) -> float:
        """Return the mean loss of the weights at a point of the curve, in a batch of episodes."""
        weights = [*self.earlier, self._weights][job[0]]
        return float(self._losses(job[1], "held out", weights, {}).mean())

    def best(self, curve: Sequence[float]) -> tuple[Weights, Estimate]:
        """Return the best weights on held-out episodes, and their loss's share above the start's.

        The last weights and the best by the `curve` are tried. One must beat the start by more than
        its standard error, or the start is returned.
        """
        points, n = [*self.earlier, self._weights], len(self.guides)
        places = sorted({0, int(np.argmin(curve)), len(points) - 1})
        rounds = max(min(_HELD_OUT, _BATCHES * len(self.earlier)) // n, 2)
        losses = self._map(self._held_out, itertools.product(places, range(rounds * n)))
        by_problem = np.reshape(losses, (len(places), rounds, n))
        shares = (by_problem - by_problem[0]) / (by_problem[0].mean(axis=0) + 1e-300)
        gaps = [estimate(own.ravel()) for own in shares]
        best = int(np.argmin([gap.mean + gap.half_width / 2 for gap in gaps]))
        return points[places[best]], gaps[best]

    def weights(self) -> Weights:
        """Return a copy of the current weights, by name."""
        return {name: w.copy() for name, w in self._weights.items()}

    def state(self) -> dict[str, Array]:
        """Return the earlier weights and then the current ones, stacked; and the steps so far."""
        points = [*self.earlier, self._weights]
        stacked = {name: np.array([own[name] for own in points]) for name in self._weights}
        return stacked | {"total": self._total, "chance": np.array(self._chance)}

    def restore(self, state: dict[str, Array]) -> None:
        """Load what `state` returned."""
        self._total, self._chance = state["total"].copy(), float(state["chance"])
        points = zip(*(state[name] for name in self._weights), strict=True)
        *self.earlier, self._weights = (
            dict(zip(self._weights, map(np.array, own), strict=True)) for own in points
        )
