"""The discounted online bandit: every sample is also the reward."""

import math
from typing import Any, ClassVar

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.base import SHORTCUTS
from rs_gym.beliefs.state import LEFT, TAKEN, leader
from rs_gym.envs.episodes import Episodes
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.random import ENDING, fork, uniform


@kernel
def _pay(
    obs: Array,
    world: Array,
    m: int,
    arms: Array,
    samples: Array,
    discount: float,
    regret: Array,
    pulls: Array,
    reward: Array,
) -> None:
    """Overwrite `reward` with each discounted sample, and add to `regret` and `pulls`."""
    for b in range(len(obs)):
        if 0 <= arms[b] < m:
            weight = discount ** (obs[b, TAKEN] - 1.0)
            reward[b] = weight * samples[b]
            pulls[b, arms[b]] += weight
            regret[b] += weight * (world[b, leader(world[b], m)] - world[b, arms[b]])


@kernel
def _end_at_random(obs: Array, keys: Array, arms: Array, survival: float) -> None:
    for b in range(len(obs)):
        key = fork(fork(keys[b], ENDING), int(obs[b, TAKEN]) - 1)
        if arms[b] >= 0 and uniform(key) > survival:
            obs[b, LEFT] = 0.0


class OnlineBandit(Task):
    """Earn as much as possible while learning which arm is best.

    Actions: i pulls arm i.
    Observation: the belief, then the samples taken and the budget left.
    Reward: discount^n times the sample, with n from 0. With `random_end`, the plain sample.
    Start: the prior, with true means drawn from it unless `truth` is given.
    Ending: terminated when the budget is spent; with `random_end`, also after any pull with
        probability 1 - discount.
    Arguments: `budget=200`, `discount=0.95`, `random_end=False`, and the settings of every task.
    """

    id = "OnlineBandit-v0"
    shortcuts = SHORTCUTS
    defaults: ClassVar[dict[str, Any]] = {"budget": 200, "discount": 0.95, "random_end": False}
    online = True
    rivals: tuple[str, ...] = ("gittins", "olkg", "ie:tuned", "thompson", "greedy")
    field: tuple[str, ...] = (
        *("gittins", "olkg", "ie", "ucb", "ids", "thompson"),
        *("epsilon_greedy", "boltzmann", "greedy"),
    )
    curves = ("regret",)

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        if self.belief.moves:
            tuned = {name: f"{name}:tuned" for name in ("gittins", "olkg")}
            self.rivals = (*(tuned.get(name, name) for name in self.rivals), "predictive")
            self.field = (*self.field, "predictive")
        if self.ends_at_random and self.problem.n_first:
            raise ValueError("random_end could end an episode within its initial samples")

    def configure(self, settings: dict[str, Any]) -> None:
        self.discount = checks.positive("discount", settings["discount"], 1.0)
        self.ends_at_random = checks.flag("random_end", settings["random_end"])
        self._fading = 1.0 if self.ends_at_random else self.discount  # of the rewards themselves

    def horizon(self, pulls: Array) -> Array:
        """Return the discounted number of `pulls` pulls, the first of which counts in full."""
        if self.discount == 1.0:
            return pulls
        return -np.expm1(pulls * math.log(self.discount)) / (1.0 - self.discount)

    def future(self, obs: Array) -> Array:
        """Return the discounted number of pulls after the coming one."""
        return self.discount * self.horizon(np.maximum(self.samples_left(obs) - 1.0, 0.0))

    def _weight(self, obs: Array) -> Array:
        """Return the weight of the coming pull's reward."""
        return self._fading ** obs[:, TAKEN]

    def _pulls_left(self, obs: Array) -> Array:
        """Return the weights of all the pulls that are left, summed."""
        return self._weight(obs) * self.horizon(self.samples_left(obs))

    def start(self, obs: Array, keys: Array, order: Array | None) -> dict[str, Array]:
        return super().start(obs, keys, order) | self.state_of(obs)

    def state_of(self, obs: Array) -> dict[str, Array]:
        """Return each arm's discounted pulls and the samples' luck, both counted from here on."""
        return {"pulls": np.zeros((len(obs), self.m)), "luck": np.zeros(len(obs))}

    def pay(self, episodes: Episodes, actions: Array) -> Array:
        obs, reward = episodes.obs, np.zeros(len(actions))
        arms = self.problem.actions.alternatives(actions)
        sums = episodes.paid, episodes.state["pulls"]
        _pay(obs, episodes.world, self.m, arms, episodes.samples, self._fading, *sums, reward)
        if self.ends_at_random:
            _end_at_random(obs, episodes.keys, arms, self.discount)
        if self.problem.source.is_paired and self.problem.pays_by_truth:
            self._take_back_luck(episodes, arms, reward)
        return reward

    def _take_back_luck(self, episodes: Episodes, arms: Array, reward: Array) -> None:
        """On a last pull, take off `reward` what all the samples paid beyond their true means.

        A paired table's blocks do not come again, so the results so far tell of those that are
        left. An agent could earn by that, with no less regret.
        """
        rows, luck = np.flatnonzero((arms >= 0) & (arms < self.m)), episodes.state["luck"]
        weight = self._fading ** (episodes.obs[rows, TAKEN] - 1.0)
        luck[rows] += reward[rows] - weight * episodes.world[rows, arms[rows]]
        ended = rows[episodes.obs[rows, LEFT] == 0.0]
        reward[ended] -= luck[ended]

    def potential(self, obs: Array) -> Array:
        return self._pulls_left(obs) * super().potential(obs)

    def expected_reward(self, episodes: Episodes, actions: Array) -> Array:
        obs, arms = episodes.obs, self.problem.actions.alternatives(actions)
        shortfall = super().potential(obs) - obs[np.arange(len(obs)), arms]
        learned = self.future(obs) * self.rise_over_a_step(super().potential, episodes, actions)
        is_pulled = (arms >= 0) & (arms < self.m)
        return np.where(is_pulled, self._weight(obs) * (learned - shortfall), 0.0)

    def headroom(self, obs: Array, keys: Array | None = None) -> Array:
        return self._pulls_left(obs) * super().headroom(obs, keys)

    @property
    def expects_loss(self) -> bool:
        """Whether it has an expected loss. If means move, the last belief does not tell it."""
        return super().expects_loss and not self.belief.moves

    def expected_loss(self, episodes: Episodes, rows: Array) -> Array:
        """Charge each pull the expected best mean less its own arm's, both as known at the end."""
        obs = episodes.obs[rows]
        behind = super().potential(obs)[:, None] - self.belief.mean(obs)
        behind += super().headroom(obs, episodes.keys[rows])[:, None]
        return (episodes.state["pulls"][rows] * behind).sum(axis=1)

    def loss(self, metrics: dict[str, Array], obs: Array, paid: Array) -> Array | None:
        return paid if self.problem.knows_truth else None

    def for_training(self) -> dict[str, Any]:
        return super().for_training() | {"random_end": not self.problem.n_first}
