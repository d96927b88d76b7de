"""What a task has beside its rules, by what each part is for.

A subclass of `Task` may change any of it. The defaults suit one that is about making the best
choice, less any costs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces

from rs_gym import checks
from rs_gym.beliefs.base import Belief, DeclaresShortcuts
from rs_gym.beliefs.state import TAKEN
from rs_gym.envs.episodes import Episodes
from rs_gym.envs.observers import OBSERVERS, Observer
from rs_gym.envs.prices import Free
from rs_gym.envs.problem import Problem
from rs_gym.information.base import Values
from rs_gym.information.choice import LAST_DIGITS, Choice
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys


class Traits(DeclaresShortcuts):
    """What a task says of itself. Code asks for these, and never which task it has.

    Attributes:
        online: whether the samples are what is earned, and not just evidence.
        objective: "value"; or "entropy" or "correct", if the aim is to know which is best; or
            "samples", if it is to take few.
        discount: the weight of each step's reward, against the one before.
        ends_at_random: whether `pay` may end an episode, by setting its budget left to 0.
        needs: the methods of `Values` that its rewards rest on.
        rivals: the agents that it is usually compared with, as the command line names them.
        field: the wider field of agents that the benchmark tunes.
        curves: what reports draw against the samples taken, unless episodes can stop.
        restricts: whether it has an `allowed` of its own.
        refuses: the settings of every task that it does not take, each with the cause.
        own_values: a belief's values, if `configure` makes them and no setting names a belief.
        pool_sizes: how many alternatives each sample is about.
    """

    id: ClassVar[str]
    defaults: ClassVar[dict[str, Any]]
    can_stop: ClassVar[bool] = False
    online: ClassVar[bool] = False
    objective = "value"
    discount = 1.0
    ends_at_random = False
    needs: tuple[str, ...] = ()
    rivals: tuple[str, ...] = ("kg", "kg_star", "ie:tuned", "ttts", "equal")
    field: tuple[str, ...] = (
        *("kg", "kg_star", "ie", "ttts", "thompson", "equal", "ocba", "ocba_ll", "lls", "aoap"),
    )
    curves: tuple[str, ...] = ("opportunity_cost", "correct", "entropy")
    refuses: ClassVar[dict[str, str]] = {}
    own_values: Any = None
    pool_sizes: Any = 1.0

    # `Task` itself has these.
    prices: Free
    problem: Problem
    belief: Belief
    values: Values[Any]
    choice: Choice
    m: int
    n_actions: int
    restricts: bool
    start: Callable[..., dict[str, Array]]
    allowed: Callable[..., Array]
    samples_left: Callable[..., Array]
    potential: Callable[..., Array]
    loss: Callable[..., Array | None]

    def lengths(self) -> dict[str, int | None]:
        """Return what its own settings say of the number of alternatives."""
        return {setting.name: setting.length for setting in self.prices.settings}

    def picture(self, obs: Array) -> Array | None:
        """Return an image of one observation, if the usual intervals would not show the task."""
        return None


class ForAgents(Traits):
    """What agents and observers ask of a task."""

    observer: Observer

    def observer_for(self, observation: str) -> Observer:
        """Return the observer that the setting `observation` names, for this task."""
        kind = OBSERVERS[checks.one_of("observation", observation, OBSERVERS)]
        return kind(self.problem, self.online or self.can_stop, self.allowed)

    def observation_space(self) -> spaces.Box:
        """Return the space of one observation."""
        return self.observer.space()

    def action_space(self) -> "spaces.Discrete[Any]":  # older Gymnasiums take no type here
        """Return the space of one action. A subclass cannot have another."""
        return spaces.Discrete(self.n_actions)

    @property
    def measures_any(self) -> bool:
        """Whether action i measures alternative i, and is always allowed."""
        return self.problem.actions.is_plain and not self.restricts

    def measurable(self, obs: Array) -> Array:
        """Return a mask (episodes, M) of the alternatives that some allowed action measures."""
        actions = self.problem.actions
        if actions.is_plain:
            return self.allowed(obs)[:, : self.m]
        rows, allowed = np.nonzero(self.allowed(obs)[:, : actions.stop])
        mask = np.zeros((len(obs), self.m), bool)
        mask[rows, actions.measures[allowed]] = True
        return mask

    @property
    def spends_budget(self) -> bool:
        """Whether all of a budget goes on evidence, so that a rule can share it out in advance."""
        return not (self.online or self.can_stop or self.objective == "samples")

    def aim(self, obs: Array, scores: Array) -> Array:
        """Return scores for what to measure, from a rule's `scores` for what to learn about."""
        return scores

    @np.errstate(all="ignore")
    def parting(self, obs: Array, chances: Array) -> Array:
        """Return how far a sample of each would part the means, for its price, as (episodes, M).

        That is the log of the variance of their moves, over alternatives drawn by `chances`.
        """
        told = 1.0 + (self.belief.noise(obs) / self.belief.sd(obs)) ** 2
        logs = np.log(self.belief.slope_variance(obs, chances) / told)
        return self.prices.for_money(np.fmax(logs, -np.inf), obs)  # which 0 / 0 is too

    def future(self, obs: Array) -> Array:
        """Return how many samples a decision can still count on, as its rewards weigh them."""
        return self.samples_left(obs)

    def in_time(self, obs: Array, mean: Array, index: Array, discount: float) -> Array:
        """Return a bandit's `index` (episodes, M), drawn towards the `mean` if results are late.

        What a pull teaches is of use only once its result has come. So its bonus is multiplied by
        the share of the discounted pulls to come that lie after that.
        """
        arrival = self.problem.arrival
        if not arrival.is_late:
            return index
        later = np.maximum(self.samples_left(obs) - 1.0, 1.0)
        blind = np.minimum(arrival.wait(obs[:, TAKEN] - self.problem.n_first), later)
        lost = blind / later if discount == 1 else (1 - discount**blind) / (1 - discount**later)
        return mean + (1.0 - lost[:, None]) * (index - mean)

    def prior(self) -> tuple[Array, Array]:
        """Return one observation before any sample, and its hidden state, for fixed settings."""
        keys = episode_keys(0, 0, 1)
        obs, hidden, _ = self.problem.start(keys, None)
        self.start(obs, keys, None)
        return obs, hidden

    def state_of(self, obs: Array) -> dict[str, Array]:
        """Return a state of its own that goes with these observations, for `rs_gym.imagine`."""
        if self.start(obs.copy(), episode_keys(0, 0, len(obs)), None):
            raise checks.NotApplicable(f"{self.id} keeps a state of its own: give it `state_of`")
        return {}


class ByTheTruth(Traits):
    """How a choice is judged by the true means."""

    @property
    def knows_loss(self) -> bool:
        """Whether an episode has a loss, which most often needs its truth."""
        return self.problem.knows_truth or self.objective in ("entropy", "samples")

    def opportunity_cost(self, obs: Array, world: Array) -> Array:
        """Return how much less each row's choice is truly worth than the best one.

        It is 0 where the two differ only by rounding, as copies and sums in another order do.
        """
        cost = self.choice.value(world) - self.choice.outcome(obs, world)
        largest = LAST_DIGITS * max(world.max(initial=0.0), -world.min(initial=0.0))
        is_small = np.abs(cost) <= (np.inf if self.belief.rounding else 2 * self.m * largest)
        rows = np.flatnonzero(is_small & (cost != 0))
        if not rows.size:
            return cost
        means, truth = obs[rows, : self.m], world[rows, : self.m]
        error = LAST_DIGITS * np.abs(truth)
        if self.belief.rounding and "truth" not in self.problem.numbers:
            error += self.belief.rounding * self.belief.sd(obs)[rows]
        errors = np.abs(self.choice.outcome(truth, error) + self.choice.outcome(means, error))
        cost[rows[np.abs(cost[rows]) <= errors]] = 0.0
        return cost

    def own_metrics(self, metrics: dict[str, Array], obs: Array) -> dict[str, Array]:
        """Return any more measures of ended episodes, given those that `loss` gets."""
        return {}

    def true_worth(self, metrics: dict[str, Array], obs: Array, world: Array) -> Array:
        """Return what takes the final potential's place where the belief may be misled.

        It is the choice's true value, less any part of the `loss` that is not its opportunity cost
        or what was paid. So the return falls as the loss rises. `metrics` is as in `loss`.
        """
        if self.online:  # the samples were the earnings
            return self.potential(obs)
        loss = self.loss(metrics, obs, np.zeros(len(obs)))
        further = 0.0 if loss is None else loss - metrics["opportunity_cost"]
        return self.choice.outcome(obs, world) - further


class ByTheBelief(Traits):
    """What the belief expects of rewards and losses, which is far less noisy than they are.

    Attributes:
        knows_expected_reward: whether `expected_reward` holds for the task's rules. A class that
            does not declare it has it if it writes its own `expected_reward`, or if it leaves that,
            `pay` and `potential` as they are in a parent that has it.
    """

    knows_expected_reward: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "knows_expected_reward" in vars(cls):
            return
        parents = [base for base in cls.__bases__ if issubclass(base, ByTheBelief)]

        def is_as_in(parent: type, *methods: str) -> bool:
            return all(getattr(cls, name, None) is getattr(parent, name, None) for name in methods)

        is_own = not any(is_as_in(parent, "expected_reward") for parent in parents)
        cls.knows_expected_reward = is_own or any(
            parent.knows_expected_reward and is_as_in(parent, "expected_reward", "pay", "potential")
            for parent in parents
        )

    def price(self, obs: Array, actions: Array) -> Array:
        """Return the price of the sample that each row's action is about to take, if any."""
        measured = self.problem.actions.alternatives(actions)
        some = np.clip(measured, 0, self.m - 1)
        prices = self.prices.next(obs, self.m)[np.arange(len(obs)), some]
        return np.where(measured == some, prices, 0.0)

    def expected_reward(self, episodes: Episodes, actions: Array) -> Array:
        """Return the shaped reward's expectation, given the belief and the action."""
        rise = self.rise_over_a_step(self.potential, episodes, actions)
        return rise - self.price(episodes.obs, actions)

    def rise_over_a_step(
        self, value: Callable[[Array], Array], episodes: Episodes, actions: Array
    ) -> Array:
        """Return `expected_rise`, with what any move of the means does to `value`, its measure.

        It is 0 for an action that takes no sample.
        """
        measured = self.problem.actions.alternatives(actions)
        some = np.clip(measured, 0, self.m - 1)
        if self.belief.moves:
            after = dataclasses.replace(episodes, obs=self.belief.after_the_move(episodes.obs))
            rise = self.expected_rise(after, some) + (value(after.obs) - value(episodes.obs))
        else:
            rise = self.expected_rise(episodes, some)
        return np.where(measured == some, rise, 0.0)

    def expected_rise(self, episodes: Episodes, measured: Array) -> Array:
        """Return what a sample of each row's `measured` is expected to add to the potential."""
        return self.values.kg_of(episodes.obs, measured)

    def for_training(self) -> dict[str, Any]:
        """Return settings that leave the best policy as it is, and make it easier to learn."""
        unbiased = self.problem.calibrated and self.knows_expected_reward
        return {"reward": "expected" if unbiased else "shaped"}

    def headroom(self, obs: Array, keys: Array | None = None) -> Array:
        """Return what knowing the truth would add to the potential.

        Given the episodes' `keys`, any errors of approximation cancel over the episodes.
        """
        if keys is None:
            return self.values.opportunity_costs(obs)
        return self.values.unbiased_costs(obs, keys)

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
        is_all = len(rows) == len(episodes.obs) and np.array_equal(rows, np.arange(len(rows)))
        obs = episodes.obs if is_all else episodes.obs[rows]  # a copy would take long
        return episodes.paid[rows] + self.headroom(obs, episodes.keys[rows])
