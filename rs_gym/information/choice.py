"""What is picked at the end, and how far each alternative is from changing it."""

import math

import numpy as np

from rs_gym.beliefs.state import leaders
from rs_gym.numerics.jit import Array, Formulas, inline, kernel


class BestOne(Formulas):
    """The alternative with the highest mean. Arrays hold the M means first, a row per episode."""

    def __init__(self, m: int) -> None:
        self.m = m

    def value(self, means: Array) -> Array:
        """What the choice is worth, by the means that it is made on."""
        return self.outcome(means, means)

    def outcome(self, means: Array, truth: Array) -> Array:
        """What the choice that `means` make is worth by `truth`."""
        return truth[np.arange(len(means)), leaders(means, self.m)]

    def thresholds(self, means: Array) -> Array:
        """(episodes, M): the level that each mean must cross, alone, to change the choice."""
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
