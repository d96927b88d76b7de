"""The values of information of linear beliefs: those of the correlated belief that they imply.

That belief's size is quadratic in the number of alternatives. So among more than `SHORTLIST`, it
covers a shortlist: those that are best in draws from the belief, or have the highest means. The
others get no value.
"""

from collections.abc import Callable

import numpy as np

from rs_gym.beliefs.correlated import Correlated
from rs_gym.beliefs.linear import Linear
from rs_gym.beliefs.state import COUNT, EXTRA, leaders
from rs_gym.information.base import Values
from rs_gym.information.correct_selection import monte_carlo
from rs_gym.information.correlated import CorrelatedValues
from rs_gym.information.knowledge_gradient.envelope import expected_rise
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys, fork_many, uniforms

SHORTLIST = 400
_SHORTLIST_DRAWS, _BEST_PER_DRAW = 32, 8  # the best few of each draw are shortlisted
_DRAWS = 1024  # for chances and costs, which a shortlist would understate
_AT_ONCE = 2**21  # entries of covariances
_TRIES = 8  # further draws, to find one with another winner


def _highest(values: Array, n: int) -> Array:
    """Return the indices of the n highest values along the last axis, in any order."""
    return np.argpartition(values, -n, axis=-1)[..., -n:]


class LinearValues(Values[Linear]):
    """The values of information of a belief in which the means are linear in known features."""

    belief_type = Linear

    def __init__(self, belief: Linear) -> None:
        super().__init__(belief)
        self._size = min(self.m, SHORTLIST)
        self._listed = CorrelatedValues(Correlated(self._size))
        self.effort = self._listed.effort

    def _shortlists(self, obs: Array) -> Array:
        """Return each row's shortlisted alternatives in rising order, as (episodes, size)."""
        if self.m == self._size:
            return np.tile(np.arange(self.m), (len(obs), 1))
        found, keys = [], episode_keys(0, 0, _SHORTLIST_DRAWS)[None]
        for row in obs[:, None]:
            priority = self.belief.mean(row)[0].copy()
            priority[_highest(self.belief.draws(row, keys)[0], _BEST_PER_DRAW)] = np.finfo(
                float
            ).max
            priority[self.belief.mean(row).argmax()] = np.inf
            found.append(np.sort(_highest(priority, self._size)))
        return np.array(found, np.int64).reshape(len(obs), self._size)

    def _correlated(self, obs: Array, lists: Array) -> Array:
        """Return the rows of the correlated belief about each episode's shortlist in `lists`."""
        blocks = obs[:, : EXTRA * self.m].reshape(len(obs), EXTRA, self.m)
        blocks = np.take_along_axis(blocks, lists[:, None], axis=2)
        # The samples taken in all still say what the next one costs.
        blocks[:, COUNT, 0] += self.belief.count(obs).sum(axis=1) - blocks[:, COUNT].sum(axis=1)
        unknown = np.take_along_axis(self.belief.sd(obs), lists, axis=1) > 0
        features = self.belief.features[lists] * unknown[..., None]
        cov = features @ self.belief.cov(obs) @ features.transpose(0, 2, 1)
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
        step = max(_AT_ONCE // (self._size * (self._size + self.belief.d)), 1)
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

    def log_kg_star(self, obs: Array, left: Array) -> Array:
        return self._ask(obs, lambda own, rows, _: self._listed.log_kg_star(own, left[rows]))

    def best_batch(
        self, obs: Array, left: Array, price: Array, total_cost: Array, net: bool
    ) -> Array:
        def ask(own: Array, rows: slice, lists: Array) -> Array:
            prices = np.take_along_axis(price[rows], lists, axis=1)
            return self._listed.best_batch(own, left[rows], prices, total_cost, net)

        return self._ask(obs, ask)

    def kg_of(self, obs: Array, actions: Array) -> Array:
        """Return the KG factor of one alternative in each row, exactly and with no shortlist.

        One alternative's factor needs only its own covariance with each of the others.
        """
        out, belief = np.zeros(len(obs)), self.belief
        for b, (row, j) in enumerate(zip(obs, actions, strict=True)):
            if (sd := belief.sd(row)[j]) > 0:
                total = np.hypot(sd, belief.noise(row)[j])
                slopes = belief.features @ (belief.cov(row) @ belief.features[j]) / total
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
            return monte_carlo.prospects(self.belief, self.choice, obs, _DRAWS).chances
        return self._ask(obs, lambda own, *_: self._listed.probabilities(own))

    def opportunity_costs(self, obs: Array) -> Array:
        if self.m > self._size:
            return monte_carlo.prospects(self.belief, self.choice, obs, _DRAWS).cost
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
