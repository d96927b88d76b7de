"""Backward induction for selection and stopping with yes/no samples, over every count of results.

An alternative's *code* says which kind it is, by its prior and its price, and its successes and
failures. Alternatives of one kind can be exchanged, so a state is its codes in rising order,
packed into one integer.
"""

import functools
from collections import Counter
from typing import NamedTuple

import numpy as np

from rs_gym.numerics.jit import Array

MOST_STATES = 3_000_000
_TIED = 1e-13  # an action must be better by this, so that rounding does not pick among equals


class Model(NamedTuple):
    """A problem, in a form that can be a cache's key."""

    priors: tuple[tuple[float, float, float], ...]  # each one's successes, failures and price
    prices: tuple[float, ...]  # of each sample in turn, besides that; its length is the budget
    can_stop: bool

    @property
    def kinds(self) -> list[tuple[float, float, float]]:
        """The different priors and prices."""
        return sorted(set(self.priors))

    @property
    def side(self) -> int:
        """How many values a count of successes or of failures can take."""
        return len(self.prices) + 1

    def states(self) -> float:
        """Return the number of states; infinite if they cannot be packed."""
        side, m = self.side, len(self.priors)
        if (len(self.kinds) * side**2) ** m >= 2**63:
            return np.inf
        by_samples = np.eye(1, side)[0]
        for size in Counter(self.priors).values():
            ways = np.zeros((size + 1, side))  # by how many are placed, and the samples they have
            ways[0] = by_samples
            for n in range(side):
                for _ in range(n + 1):  # for each count of successes among n samples
                    for placed in range(1, size + 1):
                        ways[placed, n:] += ways[placed - 1, : side - n]
            by_samples = ways[size]
        return float(by_samples.sum())

    def codes(self, successes: Array, failures: Array) -> Array:
        """Return the code of each alternative, from its counts (any, M)."""
        kind = np.array([self.kinds.index(prior) for prior in self.priors])
        return (kind * self.side + successes) * self.side + failures

    def packed(self, codes: Array) -> Array:
        """Return the state for each row of codes."""
        return np.sort(codes, axis=1) @ self._places()

    def unpacked(self, states: Array) -> Array:
        """Return the codes (states, M), in rising order."""
        return states[:, None] // self._places() % (len(self.kinds) * self.side**2)

    def _places(self) -> Array:
        return (len(self.kinds) * self.side**2) ** np.arange(len(self.priors))[::-1]


class Solution(NamedTuple):
    """The optimal policy and its expected return. The lists go by the number of samples taken."""

    value: float
    states: list[Array]  # in rising order
    best: list[Array]  # for each, which of its codes in rising order to sample; M to stop


def _after(model: Model, codes: Array, place: int, is_success: bool) -> Array:
    """Return the states after one more result of the alternative at that place."""
    after = codes.copy()
    after[:, place] += model.side if is_success else 1
    return model.packed(after)


@functools.lru_cache(maxsize=8)  # long runs make the agent anew for each chunk
def solve_yes_no(model: Model) -> Solution:
    """Return the optimal policy.

    With p an alternative's posterior mean, stopping is worth the highest p, and sampling it

        -price + p V after a success + (1 - p) V after a failure
    """
    m, side, (a, b, price) = len(model.priors), model.side, np.transpose(model.kinds)
    layers = [model.packed(model.codes(*np.zeros((2, 1, m), np.int64)))]
    for _ in model.prices:
        codes = model.unpacked(layers[-1])
        after = [_after(model, codes, k, result) for k in range(m) for result in (False, True)]
        layers.append(np.unique(np.concatenate(after)))
    best, later = list[Array](), np.empty(0)
    for taken in range(side - 1, -1, -1):
        codes = model.unpacked(layers[taken])
        kind, wins, losses = codes // side**2, codes // side % side, codes % side
        p = (a[kind] + wins) / (a[kind] + b[kind] + wins + losses)
        value, choice = p.max(axis=1), np.full(len(p), m, np.int8)
        for k in range(m if taken < side - 1 else 0):
            up, down = (
                later[np.searchsorted(layers[taken + 1], _after(model, codes, k, result))]
                for result in (True, False)
            )
            own = down + p[:, k] * (up - down) - price[kind[:, k]] - model.prices[taken]
            better = (own > value + _TIED) | (k == 0 and not model.can_stop)
            value[better], choice[better] = own[better], k
        best.insert(0, choice)
        later = value
    return Solution(float(later[0]), layers, best)
