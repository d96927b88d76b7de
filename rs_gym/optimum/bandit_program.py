"""Backward induction for the bandit with two yes/no arms, over every count of their results."""

import functools
from typing import NamedTuple

import numpy as np

from rs_gym.numerics.jit import Array

Pair = tuple[float, float]


class BanditSolution(NamedTuple):
    """The optimal policy of a bandit with two yes/no arms, and its value.

    After n0 and n1 pulls with s0 and s1 successes, it pulls the second arm if

        second[start[n0, n1] + s0 * (n1 + 1) + s1]
    """

    value: float  # the optimal expected return
    start: Array  # by the two arms' pulls, where their block of `second` starts
    second: Array  # by the two arms' successes within a block, whether to pull the second


@functools.lru_cache(maxsize=2)  # long runs make the agent anew for each chunk
def solve_bandit(a: Pair, b: Pair, budget: int, discount: float) -> BanditSolution:
    """Return the optimal policy for `budget` pulls, where arm i has the prior Beta(a[i], b[i]).

    With p an arm's posterior mean, the value of a state is

        V = max over the arms of p + discount (p V after a success + (1 - p) V after a failure)
    """
    pulls = np.arange(budget)
    sizes = np.outer(pulls + 1, pulls + 1) * (np.add.outer(pulls, pulls) < budget)
    start = (sizes.cumsum() - sizes.ravel()).reshape(sizes.shape)
    second = np.empty(sizes.sum(), bool)
    # later[n] is V by the arms' successes, one pull later, with n pulls of the first arm.
    later = [np.zeros((n + 1, budget - n + 1)) for n in range(budget + 1)]
    for taken in range(budget - 1, -1, -1):
        now = []
        for n, rest in zip(range(taken + 1), range(taken, -1, -1), strict=True):
            p = (a[0] + pulls[: n + 1, None]) / (a[0] + b[0] + n)
            q = (a[1] + pulls[: rest + 1]) / (a[1] + b[1] + rest)
            first = p + discount * (p * later[n + 1][1:] + (1 - p) * later[n + 1][:-1])
            other = q + discount * (q * later[n][:, 1:] + (1 - q) * later[n][:, :-1])
            second[start[n, rest] : start[n, rest] + first.size] = (other > first).ravel()
            now.append(np.maximum(first, other))
        later = now
    return BanditSolution(float(later[0][0, 0]), start, second)
