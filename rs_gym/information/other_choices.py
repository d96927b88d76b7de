"""The values of information where the best few, or a path, are picked.

KG comes from the belief's own formulas, at the choice's thresholds. The rest is counted over draws.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rs_gym.beliefs.location_scale import LocationScale
from rs_gym.information.base import Values
from rs_gym.information.choice import BestOne, Choice
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import POSTERIOR, fork_each, fork_many, uniforms

_DRAWS = 32  # for each opportunity cost
_UNBIASED_DRAWS = 64
_AT_ONCE = 2**20  # means drawn
_TRIES = 4  # at a draw that picks otherwise
_COIN, _PICK, _TOP_TWO = range(3)  # streams of an agent's key


class Prospects(NamedTuple):
    """Of choosing now, with a row per episode."""

    chances: Array  # of each alternative, that it belongs in the choice
    all_right: Array  # the chance that the choice is the best one
    cost: Array  # the expected opportunity cost


def prospects(choice: Choice, means: Array, draws: Array) -> Prospects:
    """From `means` (episodes, M) and `draws` (episodes, n, M) of the truth."""
    best = choice.picked(draws.reshape(-1, choice.m)).reshape(draws.shape)
    change = best.astype(np.int8) - choice.picked(means)[:, None]
    cost = choice.sign * np.einsum("enm,enm->e", change, draws) / draws.shape[1]
    return Prospects(best.mean(axis=1), (~change.any(axis=2)).mean(axis=1), np.maximum(cost, 0.0))


class ByDraws(Values[Any]):
    def __init__(self, own: Values[Any], choice: Choice) -> None:
        super().__init__(own.belief)
        self._own, self.choice = own, choice
        self.effort = 3 * own.effort
        self.kg_vanishes, self.most_budget = own.kg_vanishes, own.most_budget

    def _mean_draws(self, obs: Array, keys: Array) -> Array:
        """Costs are drawn as their negatives are, so that parallel links repeat plain selection."""
        if self.choice.sign < 0:
            self.belief.mean(obs := obs.copy())[:] *= -1.0
        return np.asarray(self.choice.sign * self.belief.mean_draws(obs, keys))

    def missing(self, *methods: str) -> str | None:
        if "opportunity_costs" in methods and not self.belief.draws_means:
            return f"the {self.belief.name} belief cannot draw means on their own scale"
        return super().missing(*methods)

    def prospects(self, obs: Array, n: int, keys: Array | None = None) -> Prospects:
        """Each row's n draws follow from its key, or else from its own bits."""
        if keys is None:
            keys = np.ascontiguousarray(obs[:, : 2 * self.m]).view(np.uint64).sum(axis=1)
        rows, most = max(_AT_ONCE // (n * self.m), 1), max(_AT_ONCE // self.m, _DRAWS)
        found = Prospects(np.zeros((len(obs), self.m)), np.zeros(len(obs)), np.zeros(len(obs)))
        for own in (slice(start, start + rows) for start in range(0, len(obs), rows)):
            for some in np.array_split(fork_many(keys[own], 0, n), math.ceil(n / most), axis=1):
                draws = self._mean_draws(obs[own], np.ascontiguousarray(some))
                parts = prospects(self.choice, self.belief.mean(obs[own]), draws)
                for total, part in zip(found, parts, strict=True):
                    total[own] += part * (some.shape[1] / n)
        return found

    def opportunity_costs(self, obs: Array) -> Array:
        return self.prospects(obs, _DRAWS).cost

    def unbiased_costs(self, obs: Array, keys: Array) -> Array:
        return self.prospects(obs, _UNBIASED_DRAWS, fork_each(keys, POSTERIOR)).cost

    def draws(self, obs: Array, keys: Array) -> Array:
        return self.choice.focus(self._mean_draws(obs, keys[:, None])[:, 0], self.belief.sd(obs))

    def top_two(self, obs: Array, keys: Array, beta: float) -> Array:
        """Of two draws that pick differently, the least known that only the first picks, with
        probability beta; or else that only the second does.

        Where none differ, one is drawn from inside or outside by its distance from its threshold.
        """
        draws = self._mean_draws(obs, fork_many(keys, _TOP_TWO, 1 + _TRIES))
        picks = self.choice.picked(draws.reshape(-1, self.m)).reshape(draws.shape)
        first, sd, inside = picks[:, 0], self.belief.sd(obs), uniforms(keys, _COIN, 1) <= beta
        second = picks[np.arange(len(obs)), (picks != picks[:, :1]).any(axis=2).argmax(axis=1)]
        parted = (first != second) & (first == inside) & (sd > 0)
        with np.errstate(all="ignore"):
            z = np.fmin(self.choice.gaps(obs) / sd, 1e100)
        luck = -np.log(-np.log(uniforms(keys, _PICK, self.m)))  # the argmax is then a softmax draw
        near = np.where(sd > 0, np.where(first == inside, luck - 0.5 * z * z, -1e300), -np.inf)
        scores = np.where(parted.any(axis=1, keepdims=True), np.where(parted, sd, -1.0), near)
        return np.asarray(scores.argmax(axis=1))


class ByThresholds(ByDraws):
    """A sample of independent means moves one alone, so KG is exact with the choice's gaps."""

    def __init__(self, own: Values[Any], choice: Choice) -> None:
        super().__init__(own, choice)
        own.choice = choice

    def log_kg(self, obs: Array) -> Array:
        return self._own.log_kg(obs)

    def kg_of(self, obs: Array, actions: Array) -> Array:
        return self._own.kg_of(obs, actions)

    def log_kg_star(self, obs: Array, left: Array) -> Array:
        return self._own.log_kg_star(obs, left)

    def best_batch(
        self, obs: Array, left: Array, price: Array, total_cost: Array, net: bool
    ) -> Array:
        return self._own.best_batch(obs, left, price, total_cost, net)


def values_for(own: Values[Any], choice: Choice) -> Values[Any]:
    """`own` are a belief's values for the best one."""
    if isinstance(choice, BestOne):
        return own
    if choice.sign < 0 and not isinstance(own.belief, LocationScale):
        raise ValueError(f"{choice.name} needs normal samples, not the {own.belief.name} belief")
    return (ByThresholds if own.by_thresholds else ByDraws)(own, choice)
