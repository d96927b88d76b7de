"""A belief: a prior on the alternatives' means, a model of their samples, and Bayes' rule."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.abilities import OptionalAbilities
from rs_gym.beliefs.state import COUNT
from rs_gym.numerics.jit import Array, Formulas, Key, inline, kernel

SHORTCUTS: tuple[str, ...] = ("expected_loss", "steadied_loss", "bound")
Drawn = dict[str, Array]  # numeric settings by name; each broadcasts to (episodes, alternatives)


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


class Belief(OptionalAbilities, DeclaresShortcuts, Formulas, ABC):
    """A kind of belief about `m` alternatives. It holds no episode: its methods are given arrays.

    Each array has a row per episode. `state` is the belief, in blocks of M columns that `mean`,
    `sd`, `noise` and `count` give views of: alternative i's deviation is at `SD * m + i`. It begins
    the observation, which ends with the samples TAKEN and LEFT. `world` is the true means, and
    whatever else `sample` needs. `hidden` is what `update` keeps out of the observation.

    A random number is a function of a key, as in `uniforms(keys, TRUTH, m)` and `uniform(key)` from
    `rs_gym.numerics.random`. `fork(key, k)` gives further keys.

    A subclass writes the six abstract methods, of which the static ones are kernels, and is
    registered through its `Values`. What else it may add is in `rs_gym.beliefs.abilities`.

    Attributes:
        name: the value of the setting `belief`.
        numbers: its numeric settings, with "truth", whose default is None.
        other_settings: the names of any others, which `from_settings` checks.
    """

    numbers: ClassVar[dict[str, Number]]
    other_settings: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def from_settings(cls, given: dict[str, Any], count: Callable[..., int]) -> "Belief":
        """Check `other_settings`. `count(name=length)` gives the number of alternatives."""
        return cls(count())

    @abstractmethod
    def start(self, state: Array, drawn: Drawn, order: Array | None) -> Array | None:
        """Write the prior into zeroed rows, and return `hidden` if there is any.

        `order` says which of the user's alternatives stands at each place, if they are shuffled.
        """

    @abstractmethod
    def draw_world(self, keys: Array, drawn: Drawn, hidden: Array) -> Array:
        """Return (episodes, at least M): true means from the prior, then what `sample` needs.

        A `truth` that the user gives takes the means' place. So work out the further columns from
        `drawn["truth"]`, if it is there and they depend on the means.
        """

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
        """Overwrite out (M,) with one draw of the means, on any scale that keeps their order.

        `prepared` is the row again, unless the belief has a `prepare` for work that draws share.
        """

    @abstractmethod
    def quantile(self, state: Array, z: float) -> Array:
        """Return each mean's posterior quantile, at the level of z normal deviations."""

    def draws(self, state: Array, keys: Array) -> Array:
        """Return a `draw` for each key: (episodes, M), or (episodes, n, M) with n keys each."""
        out = np.empty((len(state), keys.size // max(len(state), 1), self.m))
        _fill_draws(self, state, self.m, keys.reshape(out.shape[:2]), out)
        return out.reshape(*keys.shape, self.m)

    def observe(self, state: Array, hidden: Array, measured: Array, samples: Array) -> None:
        """Update in place: each row with its sample, or a single row with them all in turn.

        A row whose entry in `measured` is negative stays as it is.
        """
        _observe(self, state, hidden, self.m, measured, np.ascontiguousarray(samples))
        self.settle(state, hidden)


@inline
def record(
    belief: Belief, state: Array, hidden: Array, b: int, m: int, i: int, sample: float
) -> None:
    """Update row b with a sample of alternative i, and count that sample."""
    belief.update(state, hidden, b, m, i, sample)
    state[b, COUNT * m + i] += 1.0


@kernel
def _observe(
    belief: Belief, state: Array, hidden: Array, m: int, measured: Array, samples: Array
) -> None:
    for n in range(measured.size):
        if measured[n] >= 0:
            record(belief, state, hidden, n % len(state), m, measured[n], samples[n])


@kernel
def _fill_draws(belief: Belief, state: Array, m: int, keys: Array, out: Array) -> None:
    for b in range(len(state)):
        prepared = belief.prepare(state[b], m)
        for n in range(keys.shape[1]):
            belief.draw(state[b], m, prepared, keys[b, n], out[b, n])
