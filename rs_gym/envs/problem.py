"""What every task shares: the belief, the truth and where samples come from."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.base import Belief, Drawn
from rs_gym.beliefs.smooth.columns import by_their_names
from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.envs.arrival import Arrival
from rs_gym.envs.data import PairedTable, Table
from rs_gym.envs.prices import Free
from rs_gym.envs.setting import Setting, count_alternatives
from rs_gym.envs.sources import Prior, Simulator, Source
from rs_gym.information.base import Values
from rs_gym.information.choice import Choice
from rs_gym.information.factored import SmoothValues
from rs_gym.information.normal_gamma import PooledValues
from rs_gym.information.other_choices import values_for
from rs_gym.information.registry import BELIEFS
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import ORDER, episode_keys, uniforms

SOURCES: dict[str, Callable[[Any], Source]] = {"data": Table, "simulator": Simulator}  # by setting
_COMMON = ("n_alternatives", "belief", "initial_samples", "shuffle", *SOURCES)
_OF_TIME = ("round_size", "delay", "persistence")
_LATER = (*_OF_TIME, "paired")  # than rs-gym 0.2, so a user's belief may have one of these names
_ROUNDING = 1e-9  # of a covariance, which has been through its square root
_COMPARED = 32  # episodes, whose truths show whether there is only one
_CONFLICTS = (
    ("data", "simulator"),
    ("data", "truth"),
    ("data", "true_noise_var"),
    ("simulator", "true_noise_var"),
)


def settings_of(values: type[Values[Any]]) -> list[str]:
    """Return the names of a belief's own settings."""
    return [*values.belief_type.numbers, *values.belief_type.other_settings]


def setting_names() -> list[str]:
    """Return the settings of every task, under any belief."""
    return [
        *_COMMON,
        *_LATER,
        *(name for values in BELIEFS.values() for name in settings_of(values)),
    ]


def source_for(given: dict[str, Any]) -> Source:
    """Return the source that the settings name, or else the belief's own model."""
    belief = BELIEFS.get(str(given.get("belief")))
    is_ours = not (belief and "paired" in settings_of(belief))
    if is_ours and checks.flag("paired", given.get("paired", False)):
        if "data" not in given:
            raise ValueError("paired=True needs data, with results in blocks")
        return PairedTable(given["data"])
    named = [source(given[name]) for name, source in SOURCES.items() if name in given]
    return named[0] if named else Prior()


def _positions_of(labels: list[Any], given: Any) -> Any:
    """Return the positions in the order of a table's alternatives, if they go by those names."""
    is_labelled = hasattr(given, "iloc") and type(given.index).__name__ != "RangeIndex"
    if hasattr(given, "columns"):
        rows = given.to_dict("records")
        given = dict(zip(given.index, rows, strict=True)) if is_labelled else rows
    if not (is_labelled or isinstance(given, Mapping)):
        return by_their_names(given, labels) if isinstance(given, list) and given else given
    for label in (label for label in labels if label not in given):
        raise ValueError(f"positions must be labelled with the names in data, but lacks {label!r}")
    return [given[label] for label in labels]


def _with_defaults(given: dict[str, Any], source: Source) -> dict[str, Any]:
    """Return the settings with their belief named. Real results get no prior unless given one."""
    no_prior = source.is_real and not given.keys() & {"prior_mean", "prior_var", "prior_cov"}
    learned = "pooled" if isinstance(source, PairedTable) else "normal_gamma"
    usual = "linear" if "features" in given else learned if no_prior else "normal"
    usual = "smooth" if "positions" in given else usual
    settings = {"belief": usual} | given
    checks.one_of("belief", settings["belief"], BELIEFS)
    if no_prior and settings["belief"] == "normal_gamma":
        if "noise_var" in given:
            raise ValueError("with real measurements, noise_var needs prior_mean and prior_var")
        settings.setdefault("noninformative", True)
    if source.is_real and settings["belief"] == "linear" and (no_prior or "noise_var" not in given):
        raise ValueError("with real measurements, a linear belief needs prior_var and noise_var")
    if source.is_real and BELIEFS[belief := settings["belief"]] in (PooledValues, SmoothValues):
        for name in given.keys() & {"prior_mean", "prior_var", "noise_var"}:
            raise ValueError(
                f'belief="{belief}" learns what {name} would say: give one or the other'
            )
    if BELIEFS[settings["belief"]] is SmoothValues and source.labels is not None:
        settings["positions"] = _positions_of(source.labels, given.get("positions", source.labels))
    if settings["belief"] == "normal" and "prior_cov" in given:
        settings["belief"] = "correlated"
    return settings


def _refuse_other_beliefs_settings(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        owners = [belief for belief, values in BELIEFS.items() if name in settings_of(values)]
        if (
            owners
            and name not in _LATER
            and settings["belief"] not in owners
            and not (value is False or value is np.False_)
        ):
            raise ValueError(f'{name} needs belief="{owners[0]}", not "{settings["belief"]}"')


class Problem:
    """The checked settings that every task has, and the layout of an observation.

    An observation is the belief, the counts of any pending results, any columns of the task's own,
    any prices, the samples taken and the budget left.

    Args:
        given: the user's settings, without the task's own. `belief` is a name, or ready `Values`.
        lengths: what the task's own settings say of the number of alternatives.
        choose: makes the task's choice, among a number of alternatives.
        prices: what the task's samples cost.
        budget: the most samples that an episode can have.
        extra_columns: how many columns the task has of its own, for a number of alternatives.

    Attributes:
        n_first: how many samples are taken at reset: each one's in turn, or the belief's `opening`.
        calibrated: whether the belief is the posterior of the truth, as that is really drawn.
        pays_by_truth: whether the last reward makes up the return to what was really earned.
        most_each: how many samples of an alternative can tell anything; with blocks, their number.
    """

    def __init__(
        self,
        given: dict[str, Any],
        lengths: dict[str, int | None],
        choose: Callable[[int], Choice],
        prices: Free,
        budget: int,
        extra_columns: Callable[[int], int],
    ) -> None:
        for first, second in _CONFLICTS:
            if first in given and second in given:
                raise ValueError(f"give {first} or {second}, not both")
        self.source, self.prices, self.budget = source_for(given), prices, budget
        self.most_each = self.source.most_each
        own = self._believe(given, lengths)
        self.m, self.choice = self.belief.m, choose(self.belief.m)
        self.values = values_for(own, self.choice)
        start = self.belief.width + self.arrival.is_late * self.m
        self.task_columns = slice(start, start + extra_columns(self.m))
        self.width = self.task_columns.stop + prices.blocks * self.m + 2
        self.source.check(self.belief, self.numbers.get("truth"))
        if self.source.means is not None:
            self.numbers["truth"] = Setting("truth", self.source.means, -np.inf, np.inf)
        movable = self.belief.can_shuffle and self.choice.can_shuffle
        usual = movable and (self.source.is_real or self._only_the_truth_differs(lengths))
        self.shuffle = checks.flag("shuffle", given.get("shuffle", usual))
        if self.shuffle and not movable:
            raise ValueError(
                "shuffle would part the alternatives from their links, features or positions"
            )
        least = self.belief.samples_needed
        initial = given.get("initial_samples", least)
        self.initial_samples = checks.whole_number("initial_samples", initial, least)
        self.n_first = max(self.initial_samples * self.m, len(self.belief.opening))
        self.knows_truth = "truth" in self.numbers or not self.source.is_real
        self.calibrated = self.belief.knows_prior and not (
            least or self.source.is_real or given.keys() & {"truth", "true_noise_var"}
        )
        # Otherwise an agent could raise its posterior means without choosing any better.
        self.pays_by_truth = self.knows_truth and not self.calibrated

    def _believe(self, given: dict[str, Any], lengths: dict[str, int | None]) -> Values[Any]:
        """Set the belief, its numeric settings and the timing; return the belief's own values."""
        ready = given.get("belief") if isinstance(given.get("belief"), Values) else None
        settings = given if ready else _with_defaults(given, self.source)
        _refuse_other_beliefs_settings(settings)
        kind = type(ready) if ready else BELIEFS[settings["belief"]]
        self.numbers = {
            name: Setting(name, settings.get(name, default), low, high)
            for name, (default, low, high) in kind.belief_type.numbers.items()
            if settings.get(name, default) is not None
        }
        lengths = lengths | {name: setting.length for name, setting in self.numbers.items()}
        lengths["data"] = None if self.source.means is None else len(self.source.means)

        def count(**more: int) -> int:
            usual = None if self.source.is_real else 10
            return count_alternatives(given.get("n_alternatives"), lengths | more, usual)

        belief = ready.belief if ready else kind.belief_type.from_settings(settings, count)
        belief = self.source.model_of(belief.with_room_for(self.budget), self.budget)
        timing = {n: given[n] for n in _OF_TIME if n in given and n not in settings_of(kind)}
        self.persistence = checks.number("persistence", timing.pop("persistence", 1), 0.0, 1.0)
        self.arrival = Arrival(**timing)
        self.belief: Belief = belief if self.persistence == 1 else belief.moving(self.persistence)
        if self.belief.moves and self.source.is_real:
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
        priors = np.zeros((len(orders), self.width))
        self.start(priors, episode_keys(0, 0, 1).repeat(len(orders)), orders)
        self.belief.noise(priors)[:] = 0.0  # which is no part of the prior on the means
        means, rest = np.split(priors, [self.m], axis=1)
        return bool((means == means[0]).all() and np.allclose(rest, rest[0], _ROUNDING, 0.0))

    @functools.cached_property
    def has_fixed_truth(self) -> bool:
        """Whether an agent could learn the true means by heart.

        That is so if every episode starts from the same ones, in whatever order; or if each is
        drawn from a prior of its own, which the belief does not know.
        """
        is_hidden = self.belief.samples_needed or not self.belief.knows_prior
        if is_hidden and any(own.length and np.ptp(own.values) for own in self.numbers.values()):
            return True
        truths = set()
        for key in episode_keys(0, 0, _COMPARED)[:, None]:
            world = self.draw_world(key, *self.start(np.zeros((1, self.width)), key, None))
            truths.add(np.sort(world[0, : self.m]).tobytes())
        return len(truths) == 1

    @property
    def is_timed(self) -> bool:
        """Whether results come late, or the means move."""
        return self.arrival.is_late or self.belief.moves

    def first_sample(self, k: int) -> int:
        """Return the alternative of the k-th sample that is taken at reset."""
        return k % self.m if self.initial_samples else self.belief.opening[k]

    def pending(self, obs: Array) -> Array:
        """Return how many results of each alternative are on their way, in these observations."""
        if not self.arrival.is_late:
            return np.zeros_like(self.belief.mean(obs))
        return obs[..., self.belief.width : self.belief.width + self.m]

    def narrowed(self, obs: Array) -> Array:
        """Return the observations as they will be if the pending results bring no surprise."""
        if not (self.arrival.is_late and self.pending(obs).any()):
            return obs
        self.belief.narrow(after := obs.copy(), self.pending(obs))
        self.pending(after)[:] = 0.0
        return after

    def in_time(self, obs: Array, mean: Array, index: Array, discount: float) -> Array:
        """Return a bandit's `index` (episodes, M), drawn towards the `mean` if results are late.

        What a pull teaches is of use only once its result has come. So its bonus is multiplied by
        the share of the discounted pulls to come that lie after that.
        """
        if not self.arrival.is_late:
            return index
        later = np.maximum(obs[:, LEFT] - 1.0, 1.0)
        blind = np.minimum(self.arrival.wait(obs[:, TAKEN] - self.n_first), later)
        lost = blind / later if discount == 1 else (1 - discount**blind) / (1 - discount**later)
        return np.asarray(mean + (1.0 - lost[:, None]) * (index - mean))

    def order(self, keys: Array) -> Array | None:
        """Return which of the user's alternatives stands at each place, if they are shuffled."""
        return np.argsort(uniforms(keys, ORDER, self.belief.m)) if self.shuffle else None

    def start(self, state: Array, keys: Array, order: Array | None) -> tuple[Drawn, Array]:
        """Write the priors into zeroed rows; return the settings drawn, and the hidden state."""
        drawn = {name: s.draw(keys, self.belief.m, order) for name, s in self.numbers.items()}
        hidden = self.belief.start(state, drawn, order)
        return drawn, np.zeros((len(keys), 0)) if hidden is None else hidden

    def draw_world(self, keys: Array, drawn: Drawn, hidden: Array) -> Array:
        """Return each episode's world, with any truth that was given in place of the drawn one."""
        world = self.belief.draw_world(keys, drawn, hidden)
        if "truth" in drawn or not self.knows_truth:
            world[:, : self.belief.m] = drawn.get("truth", np.nan)
        return world
