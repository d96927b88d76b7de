"""What is picked at the end, and how far each alternative is from changing it."""

import math
from abc import ABC, abstractmethod

import numpy as np

from rs_gym.beliefs.state import leaders
from rs_gym.numerics.jit import Array, Formulas, inline, kernel


class Choice(Formulas, ABC):
    """Arrays hold the M means first, with a row per episode."""

    name: str
    sign = 1.0  # or -1, if the means are costs
    can_shuffle = True  # whether the alternatives' order means nothing

    def __init__(self, m: int) -> None:
        self.m = m

    @abstractmethod
    def picked(self, means: Array) -> Array:
        """(episodes, M): a mask of what is chosen."""

    @abstractmethod
    def thresholds(self, means: Array) -> Array:
        """(episodes, M): the level that each mean must cross, alone, to change the choice."""

    def gaps(self, means: Array) -> Array:
        return np.asarray(np.abs(means[:, : self.m] - self.thresholds(means)))

    def value(self, means: Array) -> Array:
        """What the choice is worth, by the means that it is made on."""
        return self.outcome(means, means)

    def outcome(self, means: Array, truth: Array) -> Array:
        """What the choice that `means` make is worth by `truth`."""
        return np.asarray(self.sign * np.where(self.picked(means), truth[:, : self.m], 0.0).sum(1))

    def focus(self, values: Array, sd: Array) -> Array:
        """Scores for a rule that would act on `values`: the least known of those they pick."""
        return np.where(self.picked(values), sd, -np.inf)


class BestFew(Choice):
    """The `size` highest means; among equals, the first. Its value is their sum."""

    def __init__(self, m: int, size: int) -> None:
        self.m, self.size, self.name = m, size, f"the best {size}"

    def edge(self, means: Array) -> tuple[Array, Array]:
        """Two (episodes, 1): the lowest mean that is in, and the highest that is out."""
        cut = self.m - self.size
        ordered = np.partition(means[:, : self.m], (cut - 1, cut), axis=1)
        return ordered[:, cut, None], ordered[:, cut - 1, None]

    def picked(self, means: Array) -> Array:
        means, last = means[:, : self.m], self.edge(means)[0]
        above, level = means > last, means == last
        room = self.size - above.sum(axis=1, keepdims=True)
        return np.asarray(above | (level & (level.cumsum(axis=1) <= room)))

    def thresholds(self, means: Array) -> Array:
        last_in, first_out = self.edge(means)
        return np.where(means[:, : self.m] >= last_in, first_out, last_in)


class BestOne(Choice):
    """The highest mean. Its kernels keep the commonest case quick."""

    name = "the best one"

    def picked(self, means: Array) -> Array:
        return np.asarray(leaders(means, self.m)[:, None] == np.arange(self.m))

    def focus(self, values: Array, sd: Array) -> Array:
        return values

    def outcome(self, means: Array, truth: Array) -> Array:
        return truth[np.arange(len(means)), leaders(means, self.m)]

    def thresholds(self, means: Array) -> Array:
        _fill_thresholds(self, means, self.m, out := np.empty(len(means) * self.m))
        return out.reshape(len(means), self.m)

    @staticmethod
    @inline
    def write_thresholds(means: Array, b: int, m: int, out: Array, start: int) -> None:
        """Row b's, each the best of the other means, into the flat `out` from `start` on."""
        first, second = -math.inf, -math.inf
        width, at = np.uintp(m), np.uintp(start)  # unsigned indices need no wrap-around
        for i in range(width):
            mean = means[b, i]
            lower = first if first < mean else mean
            second, first = (lower if lower > second else second), (mean if mean > first else first)
        for i in range(width):
            out[at + i] = second if means[b, i] == first else first


@kernel
def _fill_thresholds(choice: BestOne, means: Array, m: int, out: Array) -> None:
    for b in range(len(means)):
        choice.write_thresholds(means, b, m, out, b * m)
