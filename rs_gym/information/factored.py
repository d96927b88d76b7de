"""The values of information of a factored belief, by the correlated one that it implies.

That belief's size is quadratic in the number of alternatives. So among many, it
covers a shortlist: those that are best in draws from the belief, or have the highest means. The
others get no value.
"""

from collections.abc import Callable
from typing import ClassVar, TypeVar

import numpy as np

from rs_gym.beliefs.correlated import Correlated
from rs_gym.beliefs.linear import Factored, Linear
from rs_gym.beliefs.state import COUNT, EXTRA, leaders
from rs_gym.information.base import Values
from rs_gym.information.correct_selection import monte_carlo
from rs_gym.information.correlated import CorrelatedValues
from rs_gym.information.knowledge_gradient import batches
from rs_gym.information.knowledge_gradient.envelope import expected_rise
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys, fork_many, uniforms

F = TypeVar("F", bound=Factored)
_SHORTLIST_DRAWS = 32
DRAWS = 1024  # for chances and costs, which a shortlist would understate
_AT_ONCE = 2**21  # entries of covariances
_TRIES = 8  # further draws, to find one with another winner


def _highest(values: Array, n: int) -> Array:
    """Return the indices of the n highest values along the last axis, in any order."""
    return np.argpartition(values, -n, axis=-1)[..., -n:]


class FactoredValues(Values[F]):
    """The values of a joint normal belief that keeps its covariance as a product of factors.

    Attributes:
        shortlist: the most alternatives that are given a value.
        best_per_draw: how many of the best in each draw are among them.
    """

    shortlist: ClassVar[int]
    best_per_draw: ClassVar[int]

    def __init__(self, belief: F) -> None:
        super().__init__(belief)
        self._size = min(self.m, self.shortlist)
        self._listed = CorrelatedValues(Correlated(self._size))
        self.effort = self._listed.effort

    def _priority(self, row: Array) -> Array:
        """Return a fresh array, whose highest entries fill what the draws leave of a shortlist."""
        return self.belief.mean(row).copy()

    def _shortlists(self, obs: Array) -> Array:
        """Return each row's shortlisted alternatives in rising order, as (episodes, size)."""
        if self.m == self._size:
            return np.tile(np.arange(self.m), (len(obs), 1))
        found, keys = [], episode_keys(0, 0, _SHORTLIST_DRAWS)[None]
        for row in obs[:, None]:
            priority, draws = self._priority(row[0]), self.belief.draws(row, keys)[0]
            priority[_highest(draws, self.best_per_draw)] = np.finfo(float).max
            priority[self.belief.mean(row).argmax()] = np.inf
            found.append(np.sort(_highest(priority, self._size)))
        return np.array(found, np.int64).reshape(len(obs), self._size)

    def _correlated(self, obs: Array, lists: Array) -> Array:
        """Return the rows of the correlated belief about each episode's shortlist in `lists`."""
        blocks = obs[:, : EXTRA * self.m].reshape(len(obs), EXTRA, self.m)
        blocks = np.take_along_axis(blocks, lists[:, None], axis=2)
        # The samples taken in all still say what the next one costs.
        blocks[:, COUNT, 0] += self.belief.count(obs).sum(axis=1) - blocks[:, COUNT].sum(axis=1)
        cov = self.belief.cov_among(obs, lists)
        return np.hstack([blocks.reshape(len(obs), -1), cov.reshape(len(obs), -1)])

    def _ask(
        self, obs: Array, ask: Callable[[Array, slice, Array], Array], wide: bool = True
    ) -> Array:
        """Call `ask` on the shortlists' correlated beliefs, in chunks, and gather its answers.

        It is called as `ask(correlated rows, their slice of obs, their shortlists)`. If `wide`, it
        returns a column for each shortlisted alternative, and the others get minus infinity.
        Otherwise it returns one number a row.
        """
        out = np.full((len(obs), self.m), -np.inf) if wide else np.empty(len(obs))
        step = max(_AT_ONCE // (self._size * (self._size + self.belief.rank)), 1)
        for rows in (slice(start, start + step) for start in range(0, len(obs), step)):
            lists = self._shortlists(obs[rows])
            found = ask(self._correlated(obs[rows], lists), rows, lists)
            if wide:
                np.put_along_axis(out[rows], lists, found, axis=1)
            else:
                out[rows] = found
        return out

    def log_kg(self, obs: Array) -> Array:
        return self._ask(obs, lambda own, *_: self._listed.log_kg(own))

    log_kg_star = batches.log_kg_star

    def best_batch(
        self, obs: Array, left: Array, price: Array, total_cost: Array, net: bool
    ) -> Array:
        def ask(own: Array, rows: slice, lists: Array) -> Array:
            prices = np.take_along_axis(price[rows], lists, axis=1)
            return self._listed.best_batch(own, left[rows], prices, total_cost, net)

        return self._ask(obs, ask)

    def kg_of(self, obs: Array, measured: Array) -> Array:
        """Return the KG factor of one alternative in each row, exactly and with no shortlist.

        One alternative's factor needs only its own covariance with each of the others.
        """
        out, belief = np.zeros(len(obs)), self.belief
        columns = belief.cov_times(obs, 1.0 * (measured[:, None] == np.arange(self.m)))
        for b, (row, j) in enumerate(zip(obs, measured, strict=True)):
            sd = belief.sd(row)[j]
            if sd > 0:
                slopes = columns[b] / np.hypot(sd, belief.noise(row)[j])
                out[b] = expected_rise(np.ascontiguousarray(belief.mean(row)), slopes)
        return out

    def log_bonferroni(self, obs: Array) -> Array:
        return self._ask(obs, lambda own, *_: self._listed.log_bonferroni(own), wide=False)

    def log_gains(self, obs: Array, only: Array | None = None) -> Array:
        return self._ask(obs, lambda own, *_: self._listed.log_gains(own))

    def approximate_gains(self, obs: Array, centred: bool = False) -> Array:
        return self._ask(obs, lambda own, *_: self._listed.approximate_gains(own, centred))

    def probabilities(self, obs: Array) -> Array:
        if self.m > self._size:
            return monte_carlo.prospects(self.belief, self.choice, obs, DRAWS).chances
        return self._ask(obs, lambda own, *_: self._listed.probabilities(own))

    def opportunity_costs(self, obs: Array) -> Array:
        if self.m > self._size:
            return monte_carlo.prospects(self.belief, self.choice, obs, DRAWS).cost
        return self._ask(obs, lambda own, *_: self._listed.opportunity_costs(own), wide=False)

    def prospects(self, obs: Array, with_cost: bool = True) -> monte_carlo.Prospects:
        return self._counted_prospects(obs)

    def top_two(self, obs: Array, keys: Array, beta: float) -> Array:
        def by_list(own: Array, rows: slice, lists: Array) -> Array:
            return lists[np.arange(len(own)), self._listed.top_two(own, keys[rows], beta)]

        if self.m == self._size:
            return self._ask(obs, by_list, wide=False).astype(np.int64)
        out, challenged = np.empty(len(obs), np.int64), uniforms(keys, 1, 1)[:, 0] > beta
        for b, row in enumerate(obs[:, None]):
            tries = fork_many(keys[b : b + 1], 0, 1 + _TRIES * challenged[b])
            winners = leaders(self.belief.draws(row, tries)[0], self.m)
            out[b] = winners[(winners != winners[0]).argmax()]
            if challenged[b] and out[b] == winners[0]:  # so few are in doubt that a list has them
                lists = self._shortlists(row)
                own = self._correlated(row, lists)
                out[b] = lists[0, self._listed.top_two(own, keys[b : b + 1], 0.0)[0]]
        return out


class LinearValues(FactoredValues[Linear]):
    """The values of information of a belief in which the means are linear in known features."""

    belief_type = Linear
    shortlist, best_per_draw = 400, 8
