"""What every task shares: the belief, the truth and where samples come from."""

import functools
import pkgutil
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.base import Belief, Drawn
from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.envs.actions import Actions
from rs_gym.envs.arrival import Arrival
from rs_gym.envs.prices import Free
from rs_gym.envs.setting import Setting, count_alternatives, setting_of
from rs_gym.envs.sources import Prior, Source
from rs_gym.information import registry
from rs_gym.information.base import Values
from rs_gym.information.choice import Choice
from rs_gym.information.other_choices import values_for
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import ORDER, episode_keys, uniforms

# Each by the setting that holds what it is made from. They are imported on first use.
SOURCES = {"data": "rs_gym.envs.data:Table", "simulator": "rs_gym.envs.sources:Simulator"}
_PAIRED_TABLE = "rs_gym.envs.data:PairedTable"
# The settings of every task. A task's or a belief's own setting of the same name comes first.
COMMON = (
    *("n_alternatives", "belief", "initial_samples", "shuffle", *SOURCES, "paired"),
    *("round_size", "delay", "persistence", "reward", "observation"),
)
_CONFLICTS = (
    ("data", "simulator"),
    ("data", "truth"),
    ("data", "true_noise_var"),
    ("simulator", "true_noise_var"),
)
USUAL_ALTERNATIVES = 10
_ROUNDING = 1e-9  # of a covariance, which has been through its square root
_COMPARED = 32  # episodes, whose truths show whether there is only one


class _NoSuchArgument(TypeError, ValueError):
    """TorchRL passes `frameskip`, and goes on only after a TypeError in Python's own words."""


def _source_for(common: dict[str, Any]) -> Source:
    """Return the source that the settings name, or else the belief's own model."""
    if checks.flag("paired", common.get("paired", False)):
        if "data" not in common:
            raise ValueError("paired=True needs data, with results in blocks")
        return pkgutil.resolve_name(_PAIRED_TABLE)(common["data"])
    for name in common.keys() & SOURCES:
        return pkgutil.resolve_name(SOURCES[name])(common[name])
    return Prior()


def _refuse_other_settings(given: dict[str, Any], known: list[str], belief: str) -> None:
    """Refuse a setting that is not among `known`, unless it is another belief's, turned off."""
    if "frameskip" in given:
        raise _NoSuchArgument("got an unexpected keyword argument 'frameskip'")
    for name, value in given.items():
        if name not in known:
            owner = registry.owner_of(name, known)
            if not checks.is_off(value):
                raise ValueError(f'{name} needs belief="{owner}", not "{belief}"')


class Problem:
    """The checked settings that every task has, and the layout of an observation.

    An observation is the belief, the counts of any pending results, any columns of the task's own,
    any prices, the samples taken and the budget left.

    Args:
        task: the `Task` that is being made. It is asked for its `defaults`, `budget`, `prices`,
            `own_values`, `lengths`, `choose`, `measures` and `extra_columns`.
        given: all the user's settings. `belief` is a name, or ready `Values`.

    Attributes:
        n_first: how many samples are taken at reset: each one's in turn, or the belief's `opening`.
        has_prior: whether the belief starts from a prior that it is told.
        calibrated: whether the belief is the posterior of the truth, as that is really drawn.
        pays_by_truth: whether the last reward makes up the return to what was really earned.
        runs_users_code: whether a function of the user's gives the samples, or draws the truth.
        most_each: how many samples of an alternative can tell anything; with blocks, their number.
    """

    def __init__(self, task: Any, given: dict[str, Any]) -> None:
        self.prices: Free = task.prices
        self.budget: int = task.budget
        settings = {n: v for n, v in given.items() if v is not None and n not in task.defaults}
        named = registry.BELIEFS.get(str(settings.get("belief")))
        beliefs_own = registry.settings_of(named) if named else []
        common = {name: value for name, value in settings.items() if name not in beliefs_own}
        for first, second in _CONFLICTS:
            if first in common and second in settings:
                raise ValueError(f"give {first} or {second}, not both")
        self.source = _source_for(common)
        self.most_each = self.source.most_each
        self.arrival = Arrival(common.get("round_size", 1), common.get("delay", 0))
        self.persistence = checks.number("persistence", common.get("persistence", 1), 0.0, 1.0)

        own_values = self._believe(task, given, settings)
        self.m = m = self.belief.m
        self.choice: Choice = task.choose(m)
        self.values = values_for(own_values, self.choice)
        self.actions = Actions(task.measures(m), m)
        start = self.belief.width + self.arrival.is_late * m
        self.task_columns = slice(start, start + task.extra_columns(m))
        self.width = self.task_columns.stop + self.prices.blocks * m + len((TAKEN, LEFT))

        self.source.check(self.belief, self.numbers.get("truth"))
        if self.source.means is not None:
            self.numbers["truth"] = Setting("truth", self.source.means, -np.inf, np.inf)
        movable = self.belief.can_shuffle and self.choice.can_shuffle and self.actions.is_plain
        usual = movable and (self.source.is_real or self._only_the_truth_differs(task.lengths()))
        self.shuffle = checks.flag("shuffle", common.get("shuffle", usual))
        if self.shuffle and not movable:
            raise ValueError(
                "shuffle would part the alternatives from their links, features, positions or "
                "actions"
            )

        least = self.belief.samples_needed
        initial = common.get("initial_samples", least)
        self.initial_samples = checks.whole_number("initial_samples", initial, least)
        self.n_first = max(self.initial_samples * m, len(self.belief.opening))
        self.has_prior = self.belief.knows_prior and not least
        self.knows_truth = "truth" in self.numbers or not self.source.is_real
        is_given_a_truth = self.source.is_real or settings.keys() & {"truth", "true_noise_var"}
        self.runs_users_code = self.source.runs_users_code or callable(settings.get("truth"))
        self.calibrated = self.has_prior and not is_given_a_truth
        # Otherwise an agent could raise its posterior means without choosing any better.
        self.pays_by_truth = self.knows_truth and not self.calibrated

    def _believe(self, task: Any, given: dict[str, Any], settings: dict[str, Any]) -> Values[Any]:
        """Set the belief and its numeric settings, and return the belief's own values."""
        source = self.source
        named = task.own_values or settings.get("belief")
        ready = named if isinstance(named, Values) else None
        kind = type(ready) if ready else registry.values_named(settings, source.usual_belief)
        belief_type = kind.belief_type
        known = [*task.defaults, *COMMON, *registry.settings_of(kind)]
        _refuse_other_settings(given, known, belief_type.name)
        if source.is_real:
            settings = belief_type.for_real_results(settings, source.labels)
        self.numbers = {
            name: setting_of(name, settings.get(name, default), low, high)
            for name, (default, low, high) in belief_type.numbers.items()
            if settings.get(name, default) is not None
        }
        lengths = task.lengths() | {name: own.length for name, own in self.numbers.items()}
        lengths["data"] = None if source.means is None else len(source.means)

        def count(**more: int) -> int:
            usual = None if source.is_real else USUAL_ALTERNATIVES
            return count_alternatives(settings.get("n_alternatives"), lengths | more, usual)

        belief = ready.belief if ready else belief_type.from_settings(settings, count)
        belief = belief.sized_for(self.budget, source.most_each, source.is_yes_no)
        self.belief: Belief = belief if self.persistence == 1 else belief.moving(self.persistence)
        if self.belief.moves and source.is_real:
            raise ValueError("the means of a table or a simulator stay: they have no persistence")
        return ready or kind(self.belief)

    def _only_the_truth_differs(self, lengths: dict[str, int | None]) -> bool:
        """Return whether each has a `truth`, and the prior is the same in any order.

        Left in place, such a truth favours whichever agent's ties happen to go to the best.
        """
        truth = self.numbers.get("truth")
        tasks_own = lengths.keys() - {setting.name for setting in self.prices.settings}
        if not (truth and truth.length) or any(lengths[name] for name in tasks_own):
            return False
        in_place = np.arange(self.m)
        # Any order can be reached by turning the list round and swapping its first two.
        orders = np.array([in_place, np.roll(in_place, 1), np.r_[1, 0, in_place[2:]]])
        priors = self.start(episode_keys(0, 0, 1).repeat(len(orders)), orders)[0]
        self.belief.noise(priors)[:] = 0.0  # which is no part of the prior on the means
        means, rest = np.split(priors, [self.m], axis=1)
        return bool((means == means[0]).all() and np.allclose(rest, rest[0], _ROUNDING, 0.0))

    @functools.cached_property
    def has_fixed_truth(self) -> bool:
        """Whether an agent could learn the true means by heart.

        That is so if every episode starts from the same ones, in whatever order; or if each is
        drawn from a prior of its own, which the belief does not know.
        """
        fixed = [own for own in self.numbers.values() if not own.distribution]
        priors_differ = any(own.length and np.ptp(own.values) for own in fixed)
        if priors_differ and not self.has_prior:
            return True
        truths = set()
        for key in episode_keys(0, 0, _COMPARED)[:, None]:
            _, hidden, drawn = self.start(key, None)
            world = self.draw_world(key, drawn, hidden)
            truths.add(np.sort(world[0, : self.m]).tobytes())
        return len(truths) == 1

    @property
    def is_timed(self) -> bool:
        """Whether results come late, or the means move."""
        return self.arrival.is_late or self.belief.moves

    def first_action(self, k: int) -> int:
        """Return the action of the k-th sample that is taken at reset."""
        alternative = k % self.m if self.initial_samples else self.belief.opening[k]
        return self.actions.measuring(alternative)

    def pending(self, obs: Array) -> Array:
        """Return how many results of each alternative are on their way, in these observations."""
        if not self.arrival.is_late:
            return np.zeros_like(self.belief.mean(obs))
        return obs[..., self.belief.width : self.belief.width + self.m]

    def narrowed(self, obs: Array) -> Array:
        """Return the observations as they will be if the pending results bring no surprise."""
        if not (self.arrival.is_late and self.pending(obs).any()):
            return obs
        after = obs.copy()
        self.belief.narrow(after, self.pending(obs))
        self.pending(after)[:] = 0.0
        return after

    def order(self, keys: Array) -> Array | None:
        """Return which of the user's alternatives stands at each place, if they are shuffled."""
        return np.argsort(uniforms(keys, ORDER, self.m)) if self.shuffle else None

    def start(self, keys: Array, order: Array | None) -> tuple[Array, Array, Drawn]:
        """Return observations that hold only the priors, their hidden state, and the settings."""
        obs = np.zeros((len(keys), self.width))
        drawn = {name: own.draw(keys, self.m, order) for name, own in self.numbers.items()}
        hidden = self.belief.start(obs, drawn, order)
        return obs, np.zeros((len(keys), 0)) if hidden is None else hidden, drawn

    def draw_world(self, keys: Array, drawn: Drawn, hidden: Array) -> Array:
        """Return each episode's world, with any truth that was given in place of the drawn one."""
        world = self.belief.draw_world(keys, drawn, hidden)
        if "truth" in drawn or not self.knows_truth:
            world[:, : self.m] = drawn.get("truth", np.nan)
        return world
