"""A task: checked settings, spaces and rules, with no episode's state."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium import spaces

from rs_gym import checks
from rs_gym.beliefs.base import DeclaresShortcuts
from rs_gym.beliefs.state import LEFT
from rs_gym.envs.episodes import Episodes
from rs_gym.envs.observers import OBSERVERS, Observer
from rs_gym.envs.prices import Free
from rs_gym.envs.problem import Problem, setting_names
from rs_gym.envs.setting import Setting
from rs_gym.information.choice import BestFew, BestOne, Choice
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys

MAX_BUDGET = 10**9
_LAST_DIGITS = 2e-15  # the share of a true mean that may be rounding
_PARTS = 5  # raise it whenever a task or its parts come to hold other attributes


class _NoSuchArgument(TypeError, ValueError):
    pass


class Task(DeclaresShortcuts):
    """The rules of an environment. Those here are of making the best choice, less any costs.

    A subclass changes what differs. `potential`, `expected_rise`, `headroom` and `loss` describe
    one aim, so change them together. A task is shared by all its episodes, so it must keep nothing
    of one on itself: see `start`.

    Attributes:
        id: the environment's id.
        defaults: its own settings, "budget" among them.
        can_stop: whether action M ends the episode.
        online: whether the samples are what is earned, and not just evidence.
        objective: "value"; or "entropy" or "correct", if the aim is to know which is best.
        discount: the weight of each step's reward, against the one before.
        ends_at_random: whether `pay` may end an episode, by setting its budget left to 0.
        prices: what samples cost.
        needs: the methods of `Values` that its rewards rest on.
        rivals: the agents that it is usually compared with, as the command line names them.
        field: the wider field of agents that the benchmark tunes.
        curves: what reports draw against the samples taken, unless episodes can stop.
    """

    id: ClassVar[str]
    defaults: ClassVar[dict[str, Any]]
    can_stop: ClassVar[bool] = False
    online: ClassVar[bool] = False
    objective = "value"
    discount = 1.0
    ends_at_random = False
    prices = Free()
    needs: tuple[str, ...] = ()
    rivals: tuple[str, ...] = ("kg", "kg_star", "ie:tuned", "ttts", "equal")
    field: tuple[str, ...] = (
        *("kg", "kg_star", "ie", "ttts", "thompson", "equal", "ocba", "ocba_ll", "lls", "aoap"),
    )
    curves: tuple[str, ...] = ("opportunity_cost", "correct", "entropy")

    def __init__(self, **given: Any) -> None:
        if (
            "frameskip" in given
        ):  # TorchRL passes it, and goes on only after an error in these words
            raise _NoSuchArgument("got an unexpected keyword argument 'frameskip'")
        for name in given:
            checks.one_of(
                "setting", name, [*self.defaults, *setting_names(), "reward", "observation"]
            )
        self.given = {name: value for name, value in given.items() if value is not None}
        settings = self.defaults | self.given
        self.reward = checks.one_of(
            "reward", settings.get("reward", "raw"), ("raw", "shaped", "expected")
        )
        if not isinstance(settings["budget"], dict):
            checks.whole_number("budget", settings["budget"], 1, MAX_BUDGET)
        self.budgets = Setting("budget", settings["budget"], 1, MAX_BUDGET)
        self.budget = round(self.budgets.values.max())
        self.configure(settings)
        shared = {name: value for name, value in self.given.items() if name not in self.defaults}
        self.problem = Problem(
            shared, self.lengths(), self.choose, self.prices, self.budget, self.extra_columns
        )
        self.belief, self.values = self.problem.belief, self.problem.values
        self.m, self.choice, self.width = self.problem.m, self.problem.choice, self.problem.width
        self.n_actions = self.m + self.can_stop
        self.observer = self.observer_for(settings.get("observation", "belief"))
        if self.problem.arrival.is_late and not (self.online or self.can_stop):
            self.rivals, self.field = (*self.rivals, "plan:tuned"), (*self.field, "plan")
        pays_kg = self.reward == "expected" and self.objective == "value"
        if reason := self.values.missing(*self.needs, *["log_kg"] * pays_kg):
            raise checks.NotApplicable(f"{self.id} cannot pay its rewards: {reason}")
        if self.reward == "expected" and not self.knows_expected_reward:
            raise checks.NotApplicable(
                f'{self.id} has its own rewards, so reward="expected" needs its `expected_reward`'
            )
        checks.whole_number("with this belief, budget", self.budget, 1, self.values.most_budget)
        if round(self.budgets.values.min()) <= (first := self.problem.n_first):
            each = f"{self.problem.initial_samples} samples of each of {self.m} alternatives"
            which = each if self.problem.initial_samples else "samples, which are taken at reset"
            raise ValueError(f"budget must be above {first}: it includes the first {which}")

    def configure(self, settings: dict[str, Any]) -> None:
        """Check and keep the task's own settings."""

    def lengths(self) -> dict[str, int | None]:
        """Return what its own settings say of the number of alternatives."""
        return {setting.name: setting.length for setting in self.prices.settings}

    def choose(self, m: int) -> Choice:
        """Return what is picked at the end: the best one, or as many as `select` says."""
        size = checks.whole_number("select", self.given.get("select", 1), 1)
        if size >= m:
            raise ValueError(f"select must be below the number of alternatives, {m}, not {size}")
        return BestOne(m) if size == 1 else BestFew(m, size)

    def extra_columns(self, m: int) -> int:
        """Return how many columns it adds to the observation: `obs[:, self.problem.task_columns]`.

        They are shown at once, so with late results they must not depend on a sample.
        """
        return 0

    def picture(self, obs: Array) -> Array | None:
        """Return an image of one observation, if the usual intervals would not show the task."""
        return None

    def observer_for(self, observation: str) -> Observer:
        """Return the observer that the setting `observation` names, for this task."""
        kind = OBSERVERS[checks.one_of("observation", observation, OBSERVERS)]
        return kind(self.problem, self.online or self.can_stop)

    def observation_space(self) -> spaces.Box:
        """Return the space of one observation."""
        return self.observer.space()

    def action_space(self) -> "spaces.Discrete[Any]":  # older Gymnasiums take no type here
        """Return the space of one action. A subclass cannot have another."""
        return spaces.Discrete(self.n_actions)

    def start(self, obs: Array, keys: Array, order: Array | None) -> dict[str, Array]:
        """Write the task's part of the first observations, and return its own state.

        That is arrays by name, each with a row per episode. They come back as `episodes.state`.
        """
        obs[:, LEFT:] = np.rint(self.budgets.draw(keys, 1))
        self.prices.start(obs, self.m, keys, order)
        return {}

    def state_of(self, obs: Array) -> dict[str, Array]:
        """Return a state of its own that goes with these observations, for `rs_gym.imagine`."""
        if self.start(obs.copy(), episode_keys(0, 0, len(obs)), None):
            raise checks.NotApplicable(f"{self.id} keeps a state of its own: give it `state_of`")
        return {}

    def prior(self) -> tuple[Array, Array]:
        """Return one observation before any sample, and its hidden state, for fixed settings."""
        obs, keys = np.zeros((1, self.width)), episode_keys(0, 0, 1)
        hidden = self.problem.start(obs, keys, None)[1]
        self.start(obs, keys, None)
        return obs, hidden

    def pay(self, episodes: Episodes, actions: Array) -> Array:
        """Return each row's reward for the step just taken, apart from the final potential.

        The belief in `episodes.obs` has the step's sample already. A row whose action is negative
        has ended: pay it nothing, and leave it alone. Add what counts towards the loss to
        `episodes.paid`.
        """
        return self.prices.charge(episodes.obs, self.m, actions, episodes.paid)

    def potential(self, obs: Array) -> Array:
        """Return the value of learning no more. A raw episode pays it on its last step."""
        return self.choice.value(obs)

    def opportunity_cost(self, obs: Array, world: Array) -> Array:
        """Return how much less each row's choice is truly worth than the best one.

        It is 0 where the two differ only by rounding, as copies and sums in another order do.
        """
        cost = self.choice.value(world) - self.choice.outcome(obs, world)
        rows = np.flatnonzero(cost)
        means, truth = obs[rows, : self.m], world[rows, : self.m]
        error = _LAST_DIGITS * np.abs(truth)
        if self.belief.rounding and "truth" not in self.problem.numbers:
            error += self.belief.rounding * self.belief.sd(obs)[rows]
        errors = np.abs(self.choice.outcome(truth, error) + self.choice.outcome(means, error))
        cost[rows[np.abs(cost[rows]) <= errors]] = 0.0
        return np.asarray(cost)

    def true_worth(self, metrics: dict[str, Array], obs: Array, world: Array) -> Array:
        """Return what takes the final potential's place where the belief may be misled.

        It is the choice's true value, less any part of the `loss` that is not its opportunity cost
        or what was paid. So the return falls as the loss rises. `metrics` is as in `loss`.
        """
        if self.online:  # the samples were the earnings
            return self.potential(obs)
        loss = self.loss(metrics, obs, np.zeros(len(obs)))
        further = 0.0 if loss is None else loss - metrics["opportunity_cost"]
        return np.asarray(self.choice.outcome(obs, world) - further)

    def expected_reward(self, episodes: Episodes, actions: Array) -> Array:
        """Return the shaped reward's expectation, given the belief and the action."""
        measured = np.clip(actions, 0, self.m - 1)
        price = self.prices.next(episodes.obs, self.m)[np.arange(len(actions)), measured]
        rise = self.rise_over_a_step(self.potential, episodes, measured)
        return np.where(actions == measured, rise - price, 0.0)

    def rise_over_a_step(
        self, value: Callable[[Array], Array], episodes: Episodes, measured: Array
    ) -> Array:
        """Return `expected_rise`, with what any move of the means does to `value`, its measure."""
        if not self.belief.moves:
            return self.expected_rise(episodes, measured)
        after = dataclasses.replace(episodes, obs=self.belief.after_the_move(episodes.obs))
        return self.expected_rise(after, measured) + (value(after.obs) - value(episodes.obs))

    @property
    def knows_expected_reward(self) -> bool:
        """Whether `expected_reward` was written for its rules, and not inherited from others."""
        owners = [vars(owner).keys() for owner in type(self).__mro__]
        pay, potential, reward, rise = (
            next(depth for depth, names in enumerate(owners) if name in names)
            for name in ("pay", "potential", "expected_reward", "expected_rise")
        )
        return reward <= pay and min(reward, rise) <= potential

    def expected_rise(self, episodes: Episodes, measured: Array) -> Array:
        """Return what a sample of each row's `measured` is expected to add to the potential."""
        return self.values.kg_of(episodes.obs, measured)

    def headroom(self, obs: Array, keys: Array | None = None) -> Array:
        """Return what knowing the truth would add to the potential.

        Given the episodes' `keys`, any errors of approximation cancel over the episodes.
        """
        if keys is None:
            return self.values.opportunity_costs(obs)
        return self.values.unbiased_costs(obs, keys)

    def loss(self, metrics: dict[str, Array], obs: Array, paid: Array) -> Array | None:
        """Return the loss of ended episodes, or None if it needs a truth that is unknown.

        `metrics` has their opportunity cost and whether the choice is correct, and `paid` is what
        `pay` has counted against them.
        """
        return metrics["opportunity_cost"] + paid if self.problem.knows_truth else None

    @property
    def knows_loss(self) -> bool:
        """Whether an episode has a loss, which most often needs its truth."""
        return self.problem.knows_truth or self.objective == "entropy"

    def declares(self, shortcut: str) -> bool:
        """Return whether both its class and its belief's have that among their `shortcuts`."""
        return shortcut in self.shortcuts and shortcut in self.belief.shortcuts

    @property
    def expects_loss(self) -> bool:
        """Whether `expected_loss` is defined, and has the mean that the loss has."""
        earned = self.declares("expected_loss") and self.problem.calibrated
        return earned and not self.values.missing("opportunity_costs")

    def expected_loss(self, episodes: Episodes, rows: Array) -> Array:
        """Return the loss of ended episodes, averaged over the truths that their beliefs allow."""
        return np.asarray(
            episodes.paid[rows] + self.headroom(episodes.obs[rows], episodes.keys[rows])
        )

    def future(self, obs: Array) -> Array:
        """Return how many samples a decision can still count on, as its rewards weigh them."""
        return obs[:, LEFT].copy()

    def for_training(self) -> dict[str, Any]:
        """Return settings that leave the best policy as it is, and make it easier to learn."""
        unbiased = self.problem.calibrated and self.knows_expected_reward
        return {"reward": "expected" if unbiased else "shaped"}

    def checked_settings(self) -> dict[str, Any]:
        """Return the settings as they are played, whatever objects they were given as."""
        numbers = [self.budgets, *self.problem.numbers.values(), *self.prices.settings]
        checked = {setting.name: setting for setting in numbers} | self.problem.source.settings()
        checked |= self.belief.settings()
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
    belief, (low, high) = task.belief, task.belief.sample_range
    offset, mean = belief.reverse(np.zeros(1))[0], belief.mean(task.prior()[0])
    has_prior = belief.knows_prior and not belief.samples_needed
    if offset - high != low or (has_prior and not np.allclose(offset - mean, mean, atol=0)):
        raise checks.NotApplicable(
            f"the {belief.name} belief's prior or range is not the same for reversed results, so "
            "it cannot look for the lowest mean: reverse the results and the prior yourself"
        )
