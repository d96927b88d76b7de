"""What every belief owns: its columns, prior, truth, samples, update, draws and intervals."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri

from rs_gym import checks
from rs_gym.beliefs.state import COUNT, EXTRA, MEAN, NOISE, SD
from rs_gym.checks import NotApplicable
from rs_gym.numerics.jit import Array, Formulas, Key, inline, kernel

SHORTCUTS: tuple[str, ...] = ("expected_loss", "steadied_loss", "bound")
Drawn = dict[str, Array]  # numeric settings by name; each broadcasts to (episodes, alternatives)
Simulator = Callable[[Any, Array], Array]  # an alternative and each sample's block, to the samples


class Number(NamedTuple):
    """A numeric setting. Users give one number, one per alternative, or a distribution."""

    default: float | None
    low: float
    high: float


class DeclaresShortcuts:
    """A belief or a task, whose class says which shortcuts hold for it. A subclass inherits none.

    A shortcut is used only if both the belief and the task declare it, and the truth is drawn from
    the prior. `rs_gym.testing` checks those that are declared.

    Attributes:
        shortcuts: any of these names. "expected_loss" says that the final belief's expectation has
            the loss's mean. "steadied_loss" says that each sample lowers that expectation by its
            `expected_rise`, on average. "bound" says that the rules are just those of a problem
            that `rs_gym.optimum` solves.
    """

    shortcuts: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        declared = vars(cls).get("shortcuts", ())
        cls.shortcuts = tuple(checks.one_of("shortcut", name, SHORTCUTS) for name in declared)


class Belief(DeclaresShortcuts, Formulas, ABC):
    """A kind of belief about `m` alternatives. Its static methods are kernels.

    Beside `state`, an episode has a row of `world`, which is the true means and whatever else
    `sample` needs, and one of `hidden`, which is what `update` keeps out of the observation.

    A subclass must have `start`, `draw_world`, `sample`, `update`, `draw` and `quantile`. Register
    it through its `Values`.

    Attributes:
        name: the value of the setting `belief`.
        numbers: its numeric settings, with "truth", whose default is None.
        other_settings: the names of any others, which `from_settings` checks.
        example: settings for `check_belief`, if it cannot be made without any.
        extra_blocks: how many blocks of M columns it has, after the four that all beliefs have.
        sample_range: the least and the greatest that a sample can be.
        hidden_size: how many numbers an episode's `hidden` has.
        can_shuffle: whether it can follow the alternatives into another order.
        samples_needed: how many samples of each alternative it needs, before there is a posterior.
        opening: the alternatives of any other samples that it needs first, in order.
        knows_prior: whether it is told the prior that the truth is drawn from.
        moves: whether each step moves the truth, by `move_truth`, and the belief, by `predict`.
        rounding: the error of a drawn truth, in deviations, where that is a sum of many terms.
    """

    name: ClassVar[str]
    numbers: ClassVar[dict[str, Number]]
    other_settings: ClassVar[tuple[str, ...]] = ()
    example: ClassVar[dict[str, Any]] = {}
    extra_blocks = 0
    sample_range = (-np.inf, np.inf)
    hidden_size = 0
    can_shuffle = True
    samples_needed = 0
    opening: tuple[int, ...] = ()
    knows_prior = True
    moves = False
    rounding = 0.0

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "bound" in vars(cls):  # the name that `quantile` had in rs-gym 0.2
            cls.quantile = cls.bound  # type: ignore[method-assign]

    def __init__(self, m: int) -> None:
        self.m = m

    @property
    def description(self) -> str:
        """What a study's result calls it."""
        return self.name

    @classmethod
    def from_settings(cls, given: dict[str, Any], count: Callable[..., int]) -> "Belief":
        """Check `other_settings`. `count(name=length)` gives the number of alternatives."""
        return cls(count())

    def settings(self) -> dict[str, Any]:
        """Return what it read from its settings, if that is not them as they were given."""
        return {}

    def with_room_for(self, budget: int) -> "Belief":
        """Return the belief for episodes of up to so many samples, if its `hidden` keeps each."""
        return self

    @property
    def width(self) -> int:
        """How many columns of an observation it takes."""
        return (EXTRA + self.extra_blocks) * self.m

    def block(self, state: Array, block: int) -> Array:
        """Return a view of the block of M columns that has this number."""
        return state[..., block * self.m : (block + 1) * self.m]

    def mean(self, state: Array) -> Array:
        """Return a view of the posterior means."""
        return self.block(state, MEAN)

    def sd(self, state: Array) -> Array:
        """Return a view of the posterior deviations; or under Student's tails, the scales."""
        return self.block(state, SD)

    def noise(self, state: Array) -> Array:
        """Return a view of the deviations of one sample."""
        return self.block(state, NOISE)

    def count(self, state: Array) -> Array:
        """Return a view of how many results of each alternative it holds."""
        return self.block(state, COUNT)

    def dof(self, state: Array) -> Array | float:
        """Return the degrees of freedom, where the tails are Student's; otherwise infinity."""
        return np.inf

    def cov_times(self, state: Array, weights: Array) -> Array:
        """Return each mean's covariance with the sum of the means by `weights` (episodes, M).

        This and `slope_variance` are for independent means; other beliefs have their own.
        """
        return np.asarray(self.sd(state) ** 2 * weights)

    def slope_variance(self, state: Array, chances: Array) -> Array:
        """Return for each j the variance over i, by `chances`, of the slopes cov_ij / sd_j.

        Learning about j moves each mean i along that slope.
        """
        return np.asarray(self.sd(state) ** 2 * chances * (1.0 - chances))

    def pack(self, mean: Array, sd: Array, noise: Array, extra: Array | None = None) -> Array:
        """Return rows of beliefs with no samples counted. `extra` is the belief's own blocks."""
        state = np.zeros((len(mean), self.width))
        self.mean(state)[:], self.sd(state)[:], self.noise(state)[:] = mean, sd, noise
        if extra is not None:
            state[:, EXTRA * self.m :] = extra.reshape(len(mean), self.extra_blocks * self.m)
        return state

    def check_state(self, state: Array) -> None:
        """Refuse a user's observations that no episode could give."""
        if (state[:, SD * self.m : EXTRA * self.m] < 0).any():
            raise ValueError("an observation's deviations and counts must not be negative")

    def unfit(self, samples: Array, alternatives: Array) -> str | None:
        """Return words for the first of these real results that it cannot take, if there is one."""
        low, high = self.sample_range
        for k in np.flatnonzero((samples < low) | (samples > high)):
            own = f"{samples[k]:g} for alternative {alternatives[k]}"
            return f"{own}; the {self.name} belief's samples are from {low:g} to {high:g}"
        return None

    @classmethod
    def reverse(cls, samples: Array) -> Array:
        """Return the samples under which the lowest mean is the best: a constant less each.

        The prior is not reversed, so it must be the same for the reversed samples.
        """
        raise NotApplicable(f"the {cls.name} belief cannot look for the lowest mean")

    def lacking(self, counts: Array) -> Array:
        """Return how many more samples each alternative needs, before there is a posterior."""
        return np.maximum(self.samples_needed - counts, 0.0)

    def least_known(self, counts: Array, among: Array) -> int:
        """Return which of the mask `among` to measure, where only the `counts` can decide."""
        return int(np.where(among, counts, np.inf).argmin())

    def prior_moments(self, numbers: Drawn) -> tuple[Array, Array, Array]:
        """Return the means, variances and noise variances that the values of the settings span."""
        state = np.zeros((2, self.width))
        ends = {name: np.array([[np.min(v)], [np.max(v)]]) for name, v in numbers.items()}
        self.start(state, ends, None)
        return self.mean(state), self.sd(state) ** 2, self.noise(state) ** 2

    @abstractmethod
    def start(self, state: Array, drawn: Drawn, order: Array | None) -> Array | None:
        """Write the prior into zeroed rows, and return `hidden` if there is any.

        `order` says which of the user's alternatives stands at each place, if they are shuffled.
        """

    @abstractmethod
    def draw_world(self, keys: Array, drawn: Drawn, hidden: Array) -> Array:
        """Return (episodes, at least M): true means from the prior, then what `sample` needs."""

    @staticmethod
    @abstractmethod
    def sample(world: Array, b: int, m: int, i: int, key: Key) -> float:
        """Return one sample of alternative i in episode b. It must not change `world`."""

    @staticmethod
    @abstractmethod
    def update(state: Array, hidden: Array, b: int, m: int, i: int, sample: float) -> None:
        """Apply Bayes' rule to row b, in place. The caller counts the sample afterwards."""

    @staticmethod
    @abstractmethod
    def draw(row: Array, m: int, prepared: Array, key: Key, out: Array) -> None:
        """Overwrite out (M,) with one draw of the means, on any scale that keeps their order."""

    @staticmethod
    @inline
    def prepare(row: Array, m: int) -> Array:
        """Return what all of a row's draws share."""
        return row

    @abstractmethod
    def quantile(self, state: Array, z: float) -> Array:
        """Return each mean's posterior quantile, at the level of z normal deviations."""

    def bound(self, state: Array, z: float) -> Array:
        """Return `quantile`, under the name that it had in rs-gym 0.2."""
        return self.quantile(state, z)

    def outcomes(self, state: Array, actions: Array) -> tuple[Array, Array]:
        """Return what each row's next sample may show, and the chances: (outcomes, episodes)."""
        raise NotApplicable(f"the {self.name} belief does not say what a next sample may show")

    def interval(self, state: Array) -> tuple[Array, Array]:
        """Return the ends of each mean's 95% interval."""
        return self.quantile(state, ndtri(0.025)), self.quantile(state, ndtri(0.975))

    def draws(self, state: Array, keys: Array) -> Array:
        """Return a `draw` for each key: (episodes, M), or (episodes, n, M) with n keys each."""
        out = np.empty((len(state), keys.size // max(len(state), 1), self.m))
        _fill_draws(self, state, self.m, keys.reshape(out.shape[:2]), out)
        return out.reshape(*keys.shape, self.m)

    def mean_draws(self, state: Array, keys: Array) -> Array:
        """Return `draws` for keys (episodes, n), on the means' own scale."""
        raise NotApplicable(f"the {self.name} belief cannot draw means on their own scale")

    @property
    def draws_means(self) -> bool:
        """Whether it has `mean_draws`."""
        return type(self).mean_draws is not Belief.mean_draws

    def worlds_of(self, row: Array, keys: Array) -> Array:
        """Return a row of `world` for each key, drawn from the one belief `row`.

        A belief whose `sample` needs more than the true means must add that.
        """
        return np.ascontiguousarray(self.mean_draws(row[None], keys[None])[0])

    def hidden_of(self, row: Array) -> Array | None:
        """Return a `hidden` that goes with the one belief `row`; None if that does not tell it."""
        return None if self.hidden_size else np.zeros(0)

    def settle(self, state: Array, hidden: Array) -> None:
        """Finish what `update` began, where that takes data which a kernel of the engine lacks."""
        return

    def samples(self, world: Array, rows: Array, places: Array, keys: Array) -> Array:
        """Return a `sample` for each key: of the alternative at its place, in its row's world."""
        _fill_samples(self, world, self.m, rows, places, keys, out := np.empty(len(keys)))
        return out

    def observe(self, state: Array, hidden: Array, actions: Array, samples: Array) -> None:
        """Update in place: each row with its sample, or a single row with them all in turn.

        A row whose action is negative stays as it is.
        """
        _observe(self, state, hidden, self.m, actions, np.ascontiguousarray(samples))
        self.settle(state, hidden)

    def narrow(self, state: Array, pending: Array) -> None:
        """Update in place, as if `pending` (episodes, M) more results had come with no surprise.

        This is how a rule allows for results on their way: deviations narrow, and means stay.
        """
        hidden = [self.hidden_of(row) for row in state] if self.hidden_size else None
        if hidden and hidden[0] is None:
            raise NotApplicable(f"the {self.name} belief needs `narrow` for pending results")
        own, left = np.array(hidden or np.zeros((len(state), 0))), pending.copy()
        while left.any():
            rows, places = np.arange(len(state)), left.argmax(axis=1)
            waiting = left[rows, places] > 0
            self.observe(state, own, np.where(waiting, places, -1), state[rows, places])
            left[rows, places] -= waiting

    def moving(self, persistence: float) -> "Belief":
        """Return the same belief, about means that move with this persistence."""
        raise NotApplicable(
            f"persistence needs independent normal beliefs, not the {self.name} belief, which has "
            "no rule for how its means move"
        )

    def move_truth(self, world: Array, state: Array, keys: Array, rows: Array) -> None:
        """Move `world` by one step in the mask `rows`. `state` is whole observations."""
        raise NotImplementedError("a belief that `moves` must have `move_truth`")

    def predict(self, state: Array, steps: Array) -> None:
        """Carry each row's belief forward in place, by its number of `steps` with no results."""
        raise NotImplementedError("a belief that `moves` must have `predict`")

    def after_the_move(self, state: Array) -> Array:
        """Return beliefs about the next step's means, as if a sample measured those."""
        raise NotApplicable(f"the {self.name} belief cannot say what a step is expected to earn")

    def posterior(self, state: Array, hidden: Array, settled: bool) -> Array:
        """Return a copy of a single row that has observed real results, ready to be read.

        Unless `settled`, a belief that is slow to fit may rest on earlier estimates.
        """
        return state.copy()

    def simulator(self, state: Array, hidden: Array, rng: np.random.Generator) -> Simulator:
        """Draw a truth from a single row, and return a source of its samples.

        This one also takes an array with an alternative for each sample.
        """

        def keys(n: int) -> Array:
            return rng.integers(2**64, size=n, dtype=np.uint64)

        world = self.worlds_of(state[0], keys(1))
        return lambda i, blocks: self.samples(world, 0 * blocks, 0 * blocks + i, keys(len(blocks)))

    def match_moments(self, state: Array, dof: Array) -> None:
        """Fill in its own blocks, given the first four and the tails of another belief."""
        raise NotApplicable(f"the {self.name} belief cannot stand in for another")

    def rule_out(self, state: Array, out: Array) -> None:
        """Make those in the mask `out` known, far behind and well sampled, in a single row.

        A study needs this to drop an alternative. No draw may then have one of them ahead.
        """
        raise NotApplicable(f"to leave an alternative out, the {self.name} belief needs `rule_out`")

    @property
    def can_rule_out(self) -> bool:
        """Whether it has `rule_out`."""
        return type(self).rule_out is not Belief.rule_out


@inline
def record(
    belief: Belief, state: Array, hidden: Array, b: int, m: int, i: int, sample: float
) -> None:
    """Update row b with a sample of alternative i, and count that sample."""
    belief.update(state, hidden, b, m, i, sample)
    state[b, COUNT * m + i] += 1.0


@kernel
def _observe(
    belief: Belief, state: Array, hidden: Array, m: int, actions: Array, samples: Array
) -> None:
    for n in range(actions.size):
        if actions[n] >= 0:
            record(belief, state, hidden, n % len(state), m, actions[n], samples[n])


@kernel
def _fill_samples(
    belief: Belief, world: Array, m: int, rows: Array, places: Array, keys: Array, out: Array
) -> None:
    for n in range(out.size):
        out[n] = belief.sample(world, rows[n], m, places[n], keys[n])


@kernel
def _fill_draws(belief: Belief, state: Array, m: int, keys: Array, out: Array) -> None:
    for b in range(len(state)):
        prepared = belief.prepare(state[b], m)
        for n in range(keys.shape[1]):
            belief.draw(state[b], m, prepared, keys[b, n], out[b, n])
