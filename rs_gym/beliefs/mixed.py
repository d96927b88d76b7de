"""The belief about results that come in blocks, or from groups of alternatives.

It is the posterior of `mixed_model`, laid out as a correlated belief. With blocks, all the means
share the doubt about the blocks' own level, which no choice turns on. So the covariance is that of
the means less their weighted average.
"""

import math

import numpy as np
from scipy.special import stdtrit

from rs_gym import checks
from rs_gym.beliefs.base import Drawn, Simulator
from rs_gym.beliefs.correlated import Correlated
from rs_gym.beliefs.mixed_model import Fit, MixedModel, Variances
from rs_gym.beliefs.pooled import FIRST_SAMPLES
from rs_gym.beliefs.state import EXTRA
from rs_gym.numerics.jit import Array

MAX_ALTERNATIVES = 1_000
MAX_CELLS = 10_000_000  # blocks times alternatives
NO_BLOCK = -1  # a result with no block is in one of its own
# Its own blocks, after the covariance: each mean's degrees of freedom in a difference, the most
# that any difference from it can have, and the half-width of its 95% interval.
OWN_DOF, MOST_DOF, HALF_WIDTH = range(3)
_GROWTH = 1.15  # of the results, between estimates of the variances that decisions rest on
_ROUGH = 0.02  # the tolerance of those


def check_size(m: int, blocks: int = 0) -> None:
    """Raise ValueError if the model would be too large to fit."""
    checks.whole_number("with blocks or groups, the number of alternatives", m, 2, MAX_ALTERNATIVES)
    checks.whole_number("blocks times alternatives", blocks * m, 0, MAX_CELLS)


def symmetric_root(cov: Array) -> Array:
    """Return the symmetric square root of a covariance."""
    variances, axes = np.linalg.eigh(cov)
    return np.asarray(axes * np.sqrt(np.maximum(variances, 0.0)) @ axes.T)


class _Record:
    """One episode's results, and the fits that have been made of them."""

    def __init__(self) -> None:
        self.alternatives, self.labels = np.zeros((2, 0), np.int64)
        self.samples = np.zeros(0)
        self.fits: dict[bool, Fit] = {}  # by whether they are settled
        self.older: tuple[int, Variances] | None = None  # and the number of results behind them

    @property
    def blocks(self) -> Array:
        """Each result's block, numbered from 0."""
        alone = self.labels == NO_BLOCK
        return np.where(alone, self.labels.max() + alone.cumsum(), self.labels)


class Mixed(Correlated):
    """`hidden` holds every result, since the model is fitted anew to them all.

    Args:
        levels: nested group numbers, as `distinct_levels` gives them.
        blocked: whether results share blocks.
        yes_no: whether they are all 0 or 1, which puts a floor under their noise.
    """

    samples_needed = FIRST_SAMPLES

    def __init__(self, levels: list[Array], blocked: bool, yes_no: bool) -> None:
        check_size(m := len(levels[-1]))
        super().__init__(m)
        self.levels, self.blocked, self.yes_no = levels, blocked, yes_no
        self.extra_blocks += 3
        self._root = self._cov = np.eye(m)

    @property
    def description(self) -> str:
        parts = ["blocks"] * self.blocked + ["groups"] * (len(self.levels) > 1)
        return f"pooled, with {' and '.join(parts)}"

    def own(self, state: Array, block: int) -> Array:
        """Return one of its blocks after the covariance."""
        return self.block(state, EXTRA + self.m + block)

    def dof(self, state: Array) -> Array:
        return np.maximum(self.own(state, OWN_DOF), 2.0)

    def reverse(self, samples: Array) -> Array:  # type: ignore[override]
        return self.yes_no - samples

    def start(self, state: Array, drawn: Drawn, order: Array | None) -> Array:
        super().start(state, drawn, order)
        return np.array([_Record() for _ in state])

    def lacking(self, counts: Array) -> Array:
        """With groups, two members of each are enough: the others are known through them."""
        if len(self.levels) == 1:
            return super().lacking(counts)
        order = np.lexsort((-counts, inner := self.levels[-2]))
        rank = np.empty(len(counts))
        rank[order] = np.arange(len(counts)) - np.searchsorted(inner[order], inner[order])
        return np.asarray(super().lacking(counts) * (rank < 2))

    def observe_in_blocks(
        self, state: Array, hidden: Array, alternatives: Array, samples: Array, blocks: Array
    ) -> None:
        """Add results to a single row. `posterior` then fits the model, if it is asked."""
        record: _Record = hidden[0]
        record.alternatives = np.concatenate([record.alternatives, alternatives])
        record.labels = np.concatenate([record.labels, blocks])
        record.samples, record.fits = np.concatenate([record.samples, samples]), {}
        self.count(state)[:] += np.bincount(alternatives, minlength=self.m)

    def _counts(self, record: _Record, size: int | None = None) -> Array:
        return np.bincount(record.alternatives[:size], minlength=self.m)

    def _model(self, record: _Record, size: int) -> MixedModel:
        """Return the model of the first `size` results."""
        n, blocks = self._counts(record, size), record.blocks[:size] if self.blocked else None
        # What n zeros in a row leave of a yes/no result's variance, under the uniform prior.
        least = self.yes_no * (n + 1.0) / ((n + 2.0) * (n + 3.0))
        alternatives, samples = record.alternatives[:size], record.samples[:size]
        return MixedModel(alternatives, blocks, samples, self.levels, least)

    def _fit(self, record: _Record, settled: bool) -> Fit:
        if settled not in record.fits:
            model = self._model(record, len(record.samples))
            variances = model.estimate() if settled else self._rough_variances(record)
            record.fits[settled] = model.posterior(variances)
        return record.fits[settled]

    def _rough_variances(self, record: _Record) -> Variances:
        """Return those of an earlier number of results, which depends on today's number alone."""
        size = len(record.samples)
        earlier = min(int(_GROWTH ** math.floor(math.log(size, _GROWTH))), size)
        if not (record.older and record.older[0] == earlier):
            then, now = (self.lacking(self._counts(record, n)) for n in (earlier, size))
            earlier = size if (then > now).any() else earlier
            record.older = earlier, self._model(record, earlier).estimate(_ROUGH)
        return record.older[1]

    def posterior(self, state: Array, hidden: Array, settled: bool) -> Array:
        state, counts = state.copy(), self.count(state)[0]
        if np.count_nonzero(counts >= self.samples_needed) < 2:
            totals = np.bincount(hidden[0].alternatives, hidden[0].samples, self.m)
            self.mean(state)[:] = totals / np.maximum(counts, 1.0)
            return state
        fit = self._fit(hidden[0], settled)
        cov = fit.cov
        if self.blocked:
            shared = cov @ (weights := counts / counts.sum())
            cov = cov - shared - shared[:, None] + weights @ shared
        self.mean(state)[:], self.cov(state)[0] = fit.mean, cov
        self.sd(state)[:] = np.sqrt(np.maximum(cov.diagonal(), 0.0))
        self.noise(state)[:] = np.sqrt(fit.variances.noise + fit.variances.interaction)
        self.own(state, OWN_DOF)[:], self.own(state, MOST_DOF)[:] = fit.own_dof, fit.most_dof
        if settled:  # the quantile is slow, and decisions do not need it
            self.own(state, HALF_WIDTH)[:] = stdtrit(fit.dof, 0.975) * np.sqrt(fit.cov.diagonal())
        return state

    def interval(self, state: Array) -> tuple[Array, Array]:
        """Unlike the deviations, these include the doubt that all the means share."""
        mean, half_width = self.mean(state), self.own(state, HALF_WIDTH)
        return mean - half_width, mean + half_width

    def residuals(self, hidden: Array) -> tuple[Array, Array]:
        """Return a single row's results less their blocks' effects, after their alternatives."""
        record: _Record = hidden[0]
        return record.alternatives, record.samples - self._fit(record, False).effects[record.blocks]

    def simulator(self, state: Array, hidden: Array, rng: np.random.Generator) -> Simulator:
        fit, labels = self._fit(hidden[0], True), hidden[0].labels
        truth = fit.mean + symmetric_root(fit.cov) @ rng.normal(size=self.m)
        noise = np.sqrt(fit.variances.noise + fit.variances.interaction)
        spread = math.sqrt(fit.variances.block)
        effects = {
            block: float(fit.effects[block])
            for block in np.unique(labels[labels >= 0])
            if self.blocked
        }

        def samples(i: int, blocks: Array) -> Array:
            shared = [effects.setdefault(b, rng.normal(0.0, spread)) for b in blocks.tolist()]
            mean = truth[i] + np.array(shared)
            if self.yes_no:
                return np.asarray(rng.random(len(blocks)) < mean, float)
            return np.asarray(rng.normal(mean, noise[i]))

        return samples
