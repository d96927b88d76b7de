"""The smooth belief as the engine holds it: a normal one, whose covariance is a few factors."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from rs_gym.beliefs.base import Drawn
from rs_gym.beliefs.linear import Factored
from rs_gym.beliefs.state import COUNT, EXTRA, LEFT, NOISE, SD, leader
from rs_gym.fitted.pooling import refuse_a_prior
from rs_gym.fitted.results import Results, last_fit
from rs_gym.fitted.smooth import fitting
from rs_gym.fitted.smooth.columns import CATEGORIES, in_order_of
from rs_gym.fitted.smooth.estimates import less_effects
from rs_gym.fitted.smooth.positions import Positions
from rs_gym.fitted.smooth.posterior import Fitted
from rs_gym.numerics.jit import Array, Key, inline, kernel
from rs_gym.numerics.random import (
    TRUTH,
    chi_square_ratios,
    fork,
    fork_each,
    normals,
    standard_normal,
    uniforms,
)
from rs_gym.numerics.simd import dot

_FAR = 16.0  # a squared surprise beyond this is put down to the alternative's own effect
_FEWEST_PLACES = 3  # with results, before there is a posterior
_WAVES = 256  # whose sum is a truth that is drawn from the prior
_HEAD, (_SIZE, _SEEN, _BETWEEN) = 0, range(3)  # the first row of `hidden`, and what it holds
_ALTERNATIVE, _SAMPLE, _BLOCK = range(3)  # what each later row holds


@inline
def _loadings(row: Array, m: int) -> Array:
    rank = min(m, fitting.RANK)
    return row[(EXTRA + 1) * m : (EXTRA + 1 + rank) * m].reshape(m, rank)


@kernel
def _condition(row: Array, m: int, j: int, gap: float, error: float) -> None:
    """Apply Bayes' rule in place to a result of j that is `gap` above its mean, with this error.

    The factors are updated in Potter's square-root form, and then j's own effect takes its share
    of what they leave.
    """
    own, loadings = row[EXTRA * m : (EXTRA + 1) * m], _loadings(row, m)
    direction = loadings[j].copy()
    shared = dot(direction, direction)
    if shared + own[j] == 0.0:
        return
    apart = max(own[j] ** 2 + error, gap * gap / _FAR - shared, 1e-14 * shared)
    total, target = shared + apart, row[j] + gap
    shrink = 1.0 / (total + math.sqrt(total * apart))
    for i in range(m):
        slope = dot(loadings[i], direction)
        row[i] += slope / total * gap
        for k in range(direction.size):
            loadings[i, k] -= slope * shrink * direction[k]
    kept = error / apart
    row[j], own[j] = target + kept * (row[j] - target), math.sqrt(kept * max(apart - error, 0.0))
    for k in range(direction.size):
        loadings[j, k] *= kept
    for i in range(m):
        row[SD * m + i] = math.sqrt(own[i] ** 2 + dot(loadings[i], loadings[i]))


class Smooth(Factored):
    """After the four blocks come each mean's own deviation, and then its loadings on the factors.

    The covariance is diag(own²) + loadings loadings', with up to 64 factors. `hidden` has a row for
    each result. The model is fitted anew as they grow, and Bayes' rule takes in those between.
    `prior_mean`, `prior_var` and `noise_var` make the truth, and the belief is not told them.

    Attributes:
        blocks: how many blocks the means are over, if an alternative's k-th sample is in block k.
    """

    name = "smooth"
    other_settings = ("positions",)
    example: ClassVar[dict[str, Any]] = {"positions": [1, 2, 4, 8, 16]}
    can_shuffle = knows_prior = False

    def __init__(self, positions: Positions, budget: int = 0, blocks: float | None = None) -> None:
        super().__init__(positions.m)
        self.positions, self.blocks, self.rank = positions, blocks, min(self.m, fitting.RANK)
        self.extra_blocks, self.hidden_size = 1 + self.rank, 3 * (1 + budget)
        first = self.lacking(np.zeros(self.m)).astype(np.int64)
        self.opening = tuple(np.repeat(np.arange(self.m), first).tolist())

    @classmethod
    def from_settings(cls, given: dict[str, Any], count: Callable[..., int]) -> Self:
        positions = Positions(given["positions"] if "positions" in given else range(count()))
        count(positions=positions.m)
        return cls(positions)

    def settings(self) -> dict[str, Any]:
        return {"positions": np.c_[self.positions.places, self.positions.usual_lengths]}

    @classmethod
    def for_real_results(cls, given: dict[str, Any], labels: list[Any] | None) -> dict[str, Any]:
        refuse_a_prior(cls.name, given)
        if labels is None:
            return given
        return given | {"positions": in_order_of(labels, given.get("positions", labels))}

    def sized_for(self, budget: int, blocks: float, yes_no: bool) -> "Smooth":
        return Smooth(self.positions, budget, self.blocks if blocks == math.inf else blocks)

    def imagined_source(self) -> None:
        if self.blocks:
            raise self._cannot("imagine a table's unseen blocks")

    def lacking(self, counts: Array) -> Array:
        """Ask for a few results in all, of different alternatives that are spread out."""
        usable, after = counts >= 0, np.maximum(counts, 0.0)
        wanted = 4 + 2 * len(self.positions.columns)
        while after.sum() < wanted or np.count_nonzero(after) < min(_FEWEST_PLACES, usable.sum()):
            after[self.least_known(after, usable)] += 1.0
        return after - np.maximum(counts, 0.0)

    def least_known(self, counts: Array, among: Array) -> int:
        return self.positions.spread_out(counts, among)

    def own(self, state: Array) -> Array:
        """Return a view of the deviations that the factors leave."""
        return self.block(state, EXTRA)

    def loadings(self, state: Array) -> Array:
        """Return a view of the means' loadings on the factors, as (episodes, M, rank)."""
        own = state[..., (EXTRA + 1) * self.m : self.width]
        return own.reshape(*state.shape[:-1], self.m, self.rank)

    def cov_among(self, state: Array, lists: Array) -> Array:
        rows, n = np.arange(len(state))[:, None], np.arange(lists.shape[1])
        loadings = self.loadings(state)[rows, lists]
        cov = loadings @ loadings.transpose(0, 2, 1)
        cov[:, n, n] += self.own(state)[rows, lists] ** 2
        return cov

    def cov_times(self, state: Array, weights: Array) -> Array:
        loadings = self.loadings(state)
        shared = (loadings @ (weights[:, None] @ loadings).transpose(0, 2, 1))[..., 0]
        return shared + self.own(state) ** 2 * weights

    def slope_variance(self, state: Array, chances: Array) -> Array:
        loadings, own, var = self.loadings(state), self.own(state) ** 2, self.sd(state) ** 2
        spread = loadings.transpose(0, 2, 1) @ (loadings * chances[..., None])
        squares = ((loadings @ spread) * loadings).sum(axis=2) + chances * own * (2 * var - own)
        return (squares - self.cov_times(state, chances) ** 2) / np.where(var, var, 1.0)

    def start(self, state: Array, drawn: Drawn, order: Array | None) -> Array:
        return np.zeros((len(state), self.hidden_size // 3, 3))

    def _departures(self, keys: Array, drawn: Drawn, hidden: Array) -> tuple[Array, Array]:
        """Sum random waves (Rahimi and Recht, 2007), with length scales about the usual ones."""
        positions, out = self.positions, np.empty((len(keys), self.m))
        lengths = positions.usual_lengths * 3 ** (
            1.5 * uniforms(keys, TRUTH, len(positions.places)) - 1
        )
        for b, key in enumerate(fork_each(fork_each(keys, TRUTH), self.m + 64)[:, None]):
            stretch = chi_square_ratios(key, 0, np.full((1, _WAVES), 5.0)) ** -0.5
            phases = 2 * np.pi * uniforms(key, 1, _WAVES)
            for k, column in enumerate(positions.columns):
                if column.scale == CATEGORIES:
                    codes = column.places.astype(np.int64)
                    z = normals(key, 2 + k, _WAVES * (codes.max() + 1)).reshape(-1, _WAVES)
                    turns = z[codes] * math.sqrt(0.5)
                else:
                    turns = column.places[:, None] * normals(key, 2 + k, _WAVES)
                phases = phases + turns * stretch / lengths[b, k]
            out[b] = np.cos(phases).sum(axis=1) * math.sqrt(2 / _WAVES)
        return np.sqrt(drawn["prior_var"]) * out, np.sqrt(drawn["noise_var"])

    @staticmethod
    @inline
    def update(state: Array, hidden: Array, b: int, m: int, i: int, sample: float) -> None:
        """Keep the sample, for `settle`."""
        hidden[b, _HEAD, _SIZE] += 1.0
        kept = hidden[b, int(hidden[b, _HEAD, _SIZE])]
        kept[_ALTERNATIVE], kept[_SAMPLE], kept[_BLOCK] = i, sample, state[b, COUNT * m + i]

    def settle(self, state: Array, hidden: Array) -> None:
        for b in np.flatnonzero(hidden[:, _HEAD, _SEEN] < hidden[:, _HEAD, _SIZE]):
            row, head = state[b], hidden[b, _HEAD]
            places, samples, blocks = hidden[b, 1 : 1 + int(head[_SIZE])].T
            results, seen = Results(places.astype(np.int64), samples), int(head[_SEEN])
            if self.blocks:  # after its last block, an alternative has nothing new to show
                new = blocks < self.blocks
                results = results._replace(blocks=blocks.astype(np.int64)).those(new)
                seen = new[:seen].sum()
            if len(results.values) >= len(self.opening):
                most, is_last = self.blocks or math.inf, row[LEFT] == 0.0
                head[_BETWEEN] = self.follow(row, results, seen, head[_BETWEEN], most, is_last)
            head[_SEEN] = head[_SIZE]

    def follow(
        self,
        row: Array,
        results: Results,
        seen: int,
        between: float,
        most: float,
        is_last: bool = False,
    ) -> float:
        """Bring a row that has taken in the first `seen` of the results up to date with them all.

        However they are split between calls, the outcome is the same.

        Args:
            between: the variance of the blocks' effects, which is also what is returned.
            most: how many blocks the means are over.
            is_last: whether the choice is now to be made, which calls for a new fit.
        """
        size = len(results.values)
        is_due = is_last or results.counts is not None
        due = size if is_due else max(last_fit(size), min(len(self.opening), size))
        for n in range(due if seen < due else seen + 1, size + 1):
            if n == due or not self.sd(row).any():
                fitted = fitting.fit(self.positions, results.those(slice(n)), most, fitting.QUICK)
                between = self.write(row, fitted, is_last)
                continue
            j, new = results.alternatives[n - 1], results.those(slice(n - 1, n))
            if between and results.blocks is not None:
                new = results.those(np.flatnonzero(results.blocks[:n] == results.blocks[n - 1]))
            values, errors = less_effects(new, row, self.noise(row) ** 2, between)
            _condition(row, self.m, j, values[-1] - row[j], errors[-1])
        return between

    def take_in(self, row: Array, alternatives: Array, values: Array) -> None:
        """Update a row with independent results by Bayes' rule alone, with no new fit."""
        for j in np.unique(alternatives):
            own = values[alternatives == j]
            self.count(row)[j] += len(own)
            _condition(row, self.m, j, own.mean() - row[j], self.noise(row)[j] ** 2 / len(own))

    def write(self, row: Array, fitted: Fitted, to_choose: bool) -> float:
        """Overwrite a row's belief with a fit, apart from its counts; return its `between`."""
        self.mean(row)[:] = fitted.mean - to_choose * fitted.risk
        self.noise(row)[:] = np.sqrt(fitted.noise)
        self.own(row)[:] = np.sqrt(fitted.own)
        self.loadings(row)[:] = loadings = fitted.loadings[:, : self.rank]
        self.sd(row)[:] = np.sqrt(fitted.own + np.square(loadings).sum(axis=1))
        return fitted.between

    def narrow(self, state: Array, pending: Array) -> None:
        for b, j in zip(*np.nonzero(pending), strict=True):
            _condition(state[b], self.m, j, 0.0, state[b, NOISE * self.m + j] ** 2 / pending[b, j])
        self.count(state)[:] += pending

    def rule_out(self, state: Array, out: Array) -> None:
        super().rule_out(state, out)
        self.own(state)[0, out] = self.loadings(state)[0, out] = 0.0

    @staticmethod
    @kernel
    def draw(row: Array, m: int, prepared: Array, key: Key, out: Array) -> None:
        top, loadings = row[leader(row, m)], _loadings(row, m)
        z = np.empty(loadings.shape[1])
        for k in range(z.size):
            z[k] = standard_normal(fork(key, m + k))
        for i in range(m):
            own = row[EXTRA * m + i] * standard_normal(fork(key, i))
            out[i] = row[i] - top + dot(loadings[i], z) + own

    @staticmethod
    @inline
    def cov_of(row: Array, m: int, i: int, j: int) -> float:
        loadings = _loadings(row, m)
        return dot(loadings[i], loadings[j]) + (i == j) * row[EXTRA * m + i] ** 2
