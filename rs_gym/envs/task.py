"""A task: the rules of an environment. It holds checked settings, and nothing of any episode."""

import copy
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from rs_gym import checks
from rs_gym.beliefs.state import LEFT
from rs_gym.envs.abilities import ByTheBelief, ByTheTruth, ForAgents
from rs_gym.envs.episodes import Episodes
from rs_gym.envs.prices import Free
from rs_gym.envs.problem import Problem
from rs_gym.envs.setting import Setting
from rs_gym.information.choice import BestFew, BestOne, Choice
from rs_gym.numerics.jit import Array

MAX_BUDGET = 10**9
_PARTS = 8  # raise it whenever a task or its parts come to hold other attributes


class Task(ForAgents, ByTheTruth, ByTheBelief):
    """The rules of an environment. Those here are of making the best choice, less any costs.

    A subclass changes what differs, and is passed to `register_task`. `potential` and `loss`
    describe one aim, so change them together. What else it may change is in
    `rs_gym.envs.abilities`. A task is shared by all its episodes, so it must keep nothing of one on
    itself: see `start`. Arrays have a row per episode.

    Attributes:
        id: the environment's id.
        defaults: its own settings, "budget" among them.
        can_stop: whether one more action, the last, ends the episode.
        ends_if_disallowed: whether an action that is not `allowed` ends the episode with no sample,
            as a stop does. Otherwise it raises ValueError. Declare it only if ending early can
            never lower the loss, or if `can_stop`.
        prices: what samples cost. They are free unless `configure` sets `Prices(cost, budget)`.
        reward: "raw" pays `potential` at the end, "shaped" pays its rise at each step, and
            "expected" pays what the belief expects of that rise.
        problem: the settings that every task has, checked. Its `belief`, that belief's `values`,
            the `choice` and `m`, the number of alternatives, are attributes of the task too.
    """

    prices = Free()
    knows_expected_reward = True  # a subclass with its own `pay` or `potential` loses this
    ends_if_disallowed = False

    def __init__(self, **given: Any) -> None:
        self.given = {name: value for name, value in given.items() if value is not None}
        for name, cause in self.refuses.items():
            if name in self.given:
                raise checks.NotApplicable(f"{self.id} does not take {name}: {cause}")
        settings = self.defaults | self.given
        rewards = ("raw", "shaped", "expected")
        self.reward = checks.one_of("reward", settings.get("reward", "raw"), rewards)
        if not isinstance(settings["budget"], dict):  # which is a distribution
            checks.whole_number("budget", settings["budget"], 1, MAX_BUDGET)
        self.budgets = Setting("budget", settings["budget"], 1, MAX_BUDGET)
        self.budget = round(self.budgets.values.max())
        self.configure(settings)

        self.problem = problem = Problem(self, given)
        self.belief, self.values, self.choice = problem.belief, problem.values, problem.choice
        self.m, self.width = problem.m, problem.width
        self.n_actions = problem.actions.stop + self.can_stop
        self.restricts = type(self).allowed is not Task.allowed
        self._finish(settings)

    def configure(self, settings: dict[str, Any]) -> None:
        """Check and keep the task's own settings."""

    def choose(self, m: int) -> Choice:
        """Return what is picked at the end: the best one, or as many as `select` says."""
        size = checks.whole_number("select", self.given.get("select", 1), 1)
        if size >= m:
            raise ValueError(f"select must be below the number of alternatives, {m}, not {size}")
        return BestOne(m) if size == 1 else BestFew(m, size)

    def measures(self, m: int) -> ArrayLike:
        """Return the alternative that each action measures, apart from any stop."""
        return np.arange(m)

    def allowed(self, obs: Array) -> Array:
        """Return a fresh mask (episodes, n_actions) of the actions that may be taken now.

        `obs` is the belief as the agent has it. An episode ends when no action is allowed.
        """
        return np.ones((len(obs), self.n_actions), bool)

    def samples_left(self, obs: Array) -> Array:
        """Return how many more samples each episode can take. Agents plan for so many."""
        return obs[:, LEFT].copy()

    def extra_columns(self, m: int) -> int:
        """Return how many columns it adds to the observation: `obs[:, self.problem.task_columns]`.

        They are shown at once, so with late results they must not depend on a sample.
        """
        return 0

    def start(self, obs: Array, keys: Array, order: Array | None) -> dict[str, Array]:
        """Write the budget and the prices into the first observations, and return a state.

        That is arrays by name, each with a row per episode. They come back as `episodes.state`.
        A subclass calls this first, and then adds its own.
        """
        obs[:, LEFT:] = np.rint(self.budgets.draw(keys, 1))
        self.prices.start(obs, self.m, keys, order)
        return {}

    def pay(self, episodes: Episodes, actions: Array) -> Array:
        """Return each row's reward for the step just taken, apart from the final potential.

        The belief in `episodes.obs` has the step's sample already. A row whose action is negative
        has ended: pay it nothing, and leave it alone. Add what counts towards the loss to
        `episodes.paid`.
        """
        measured = self.problem.actions.alternatives(actions)
        return self.prices.charge(episodes.obs, self.m, measured, episodes.paid)

    def potential(self, obs: Array) -> Array:
        """Return the value of learning no more. A raw episode pays it on its last step."""
        return self.choice.value(obs)

    def loss(self, metrics: dict[str, Array], obs: Array, paid: Array) -> Array | None:
        """Return the loss of ended episodes, or None if it needs a truth that is unknown.

        `metrics` has their opportunity cost (the best true mean less the chosen one's) and whether
        the choice is correct. `paid` is what `pay` has counted against them.
        """
        return metrics["opportunity_cost"] + paid if self.problem.knows_truth else None

    # The rules end here. The rest is how a task is finished, copied and stored.

    def _finish(self, settings: dict[str, Any]) -> None:
        """Add the observer and the rivals, and refuse settings that do not go together."""
        problem = self.problem
        self.observer = self.observer_for(settings.get("observation", "belief"))
        if problem.arrival.is_late and self.spends_budget:
            self.rivals = (*self.rivals, "plan:tuned")
            self.field = (*self.field, "plan")
        pays_kg = self.reward == "expected" and self.objective == "value"
        if reason := self.values.missing(*self.needs, *["log_kg"] * pays_kg):
            raise checks.NotApplicable(f"{self.id} cannot pay its rewards: {reason}")
        if self.reward == "expected" and not self.knows_expected_reward:
            raise checks.NotApplicable(
                f'{self.id} has its own rewards, so reward="expected" needs its `expected_reward`, '
                "or `knows_expected_reward = True` if the one that it inherits holds"
            )
        space = self.action_space()
        if space != spaces.Discrete(self.n_actions):
            raise ValueError(
                f"{self.id} has the action space {space}, but an action is one sample, or a stop: "
                f"Discrete({self.n_actions}). For several at once, use the setting round_size"
            )
        checks.whole_number("with this belief, budget", problem.budget, 1, self.values.most_budget)
        if round(self.budgets.values.min()) <= problem.n_first:
            each = f"{problem.initial_samples} samples of each of {self.m} alternatives"
            which = each if problem.initial_samples else "samples, which are taken at reset"
            raise ValueError(
                f"budget must be above {problem.n_first}: it includes the first {which}"
            )

    def checked_settings(self) -> dict[str, Any]:
        """Return the settings as they are played, whatever objects they were given as."""
        numbers = [self.budgets, *self.problem.numbers.values(), *self.prices.settings]
        checked = {setting.name: setting for setting in numbers}
        checked |= self.problem.source.settings() | self.belief.settings()
        total_cost = {"cost": self.prices.total_cost} if self.prices.total_cost.size else {}
        return self.defaults | self.given | checked | total_cost

    def shown_as(self, observation: str, reward: str) -> Self:
        """Return the very same problem, with another observation and reward."""
        twin = copy.copy(self)
        twin.given = self.given | {"observation": observation, "reward": reward}
        twin.observer, twin.reward = self.observer_for(observation), reward
        return twin

    def with_settings(self, **changes: Any) -> Self:
        """Return the same kind of task with these settings changed. None restores a default."""
        return type(self)(**(self.given | changes))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"parts": _PARTS}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Stable-Baselines3 pickles a SetPolicy's task. An older one is made anew from its settings.
        is_current = state.pop("parts", None) == _PARTS
        vars(self).update(state if is_current else vars(type(self)(**state["given"])))


def task_of(env: Any) -> Task:
    """Return the task behind any of our environments, wrapped or vectorised."""
    if isinstance(env, Task):
        return env
    base = getattr(env, "unwrapped", env)
    task = getattr(base, "task", None)
    if task is None and hasattr(base, "get_attr"):  # a vector of single environments
        try:
            task = base.get_attr("task")[0]
        except AttributeError:
            task = None
    if not isinstance(task, Task):
        raise ValueError(f"expected an rs-gym environment, as from gym.make, not {env!r:.80}")
    return task


def refuse_lopsided_prior(task: Task) -> None:
    """Raise NotApplicable unless the prior and the range of samples suit reversed samples too."""
    belief = task.belief
    low, high = belief.sample_range
    offset = belief.reverse(np.zeros(1))[0]
    mean = belief.mean(task.prior()[0])
    is_lopsided = task.problem.has_prior and not np.allclose(offset - mean, mean, atol=0)
    if is_lopsided or offset - high != low:
        raise checks.NotApplicable(
            f"the {belief.name} belief's prior or range is not the same for reversed results, so "
            "it cannot look for the lowest mean: reverse the results and the prior yourself"
        )
