"""The values of information where the best few, or a path, are picked.

KG comes from the belief's own formulas, at the choice's thresholds. The rest is counted over draws.
"""

from typing import Any

import numpy as np

from rs_gym.beliefs.location_scale import LocationScale
from rs_gym.information.base import Values
from rs_gym.information.choice import BestOne, Choice
from rs_gym.information.correct_selection import monte_carlo
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import fork_many, uniforms

_TRIES = 4  # further draws, to find one that picks differently
_COIN, _PICK, _TOP_TWO = range(3)  # streams of an agent's key


class ByDraws(Values[Any]):
    """A belief's values for a choice other than the best one, estimated from draws of the means.

    `own` is the belief's usual `Values`, whose `choice` is replaced. This class has no KG factor;
    `ByThresholds` adds it.
    """

    def __init__(self, own: Values[Any], choice: Choice) -> None:
        super().__init__(own.belief)
        self._own, self.choice, own.choice = own, choice, choice
        self.effort = 3 * own.effort
        self.kg_vanishes, self.most_budget = own.kg_vanishes, own.most_budget

    def missing(self, *methods: str) -> str | None:
        if {"opportunity_costs", "draws", "top_two"} & {*methods} and not self.belief.draws_means:
            return f"the {self.belief.name} belief cannot draw means on their own scale"
        return super().missing(*methods)

    def prospects(self, obs: Array, with_cost: bool = True) -> monte_carlo.Prospects:
        return self._own.prospects(obs, with_cost)

    def draws(self, obs: Array, keys: Array) -> Array:
        draws = monte_carlo.mean_draws(self.belief, self.choice, obs, keys[:, None])
        return self.choice.focus(draws[:, 0], self.belief.sd(obs))

    def top_two(self, obs: Array, keys: Array, beta: float) -> Array:
        """Return the alternative that top-two sampling measures, where several are picked.

        It looks for two draws that pick differently. With probability `beta` it measures the least
        known alternative that only the first picks, and otherwise the least known that only the
        second picks.

        Where there is none, it draws one from inside the first pick or from outside it, with odds
        that fall with the distance of each mean from its threshold.
        """
        tries = fork_many(keys, _TOP_TWO, 1 + _TRIES)
        draws = monte_carlo.mean_draws(self.belief, self.choice, obs, tries)
        picks = self.choice.picked(draws.reshape(-1, self.m)).reshape(draws.shape)
        first, sd, inside = picks[:, 0], self.belief.sd(obs), uniforms(keys, _COIN, 1) <= beta
        second = picks[np.arange(len(obs)), (picks != picks[:, :1]).any(axis=2).argmax(axis=1)]
        disputed = (first != second) & (first == inside) & (sd > 0)
        with np.errstate(all="ignore"):
            z = np.fmin(self.choice.gaps(obs) / sd, 1e100)
        gumbel = -np.log(-np.log(uniforms(keys, _PICK, self.m)))  # makes the argmax a softmax draw
        near = np.where(sd > 0, np.where(first == inside, gumbel - 0.5 * z * z, -1e300), -np.inf)
        scores = np.where(disputed.any(axis=1, keepdims=True), np.where(disputed, sd, -1.0), near)
        return np.asarray(scores.argmax(axis=1))


class ByThresholds(ByDraws):
    """`ByDraws` for independent means, with KG and the values of batches from the belief's own.

    A sample then moves one mean alone, so KG is exact with the choice's gaps.
    """

    def log_kg(self, obs: Array) -> Array:
        return self._own.log_kg(obs)

    def kg_of(self, obs: Array, actions: Array) -> Array:
        return self._own.kg_of(obs, actions)

    def log_kg_star(self, obs: Array, left: Array) -> Array:
        return self._own.log_kg_star(obs, left)

    def leading_kg_star(self, obs: Array, left: Array) -> Array:
        return self._own.leading_kg_star(obs, left)

    def best_batch(
        self, obs: Array, left: Array, price: Array, total_cost: Array, net: bool
    ) -> Array:
        return self._own.best_batch(obs, left, price, total_cost, net)


def values_for(own: Values[Any], choice: Choice) -> Values[Any]:
    """Return the values for `choice`, given `own`, the same belief's values for the best one.

    Unless the choice is the best one, this sets `own.choice` to it.

    Raises:
        ValueError: if the means are costs, and the belief is not about normal samples.
    """
    if isinstance(choice, BestOne):
        return own
    if choice.sign < 0 and not isinstance(own.belief, LocationScale):
        raise ValueError(f"{choice.name} needs normal samples, not the {own.belief.name} belief")
    return (ByThresholds if own.by_thresholds else ByDraws)(own, choice)
