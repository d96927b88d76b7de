"""The beliefs of a study whose results come in blocks or from groups. Each keeps every result."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from rs_gym import checks
from rs_gym.beliefs.abilities import Simulator
from rs_gym.beliefs.base import Drawn
from rs_gym.beliefs.correlated import Correlated
from rs_gym.beliefs.location_scale import LocationScale
from rs_gym.fitted.blocks import additive, cells, joint
from rs_gym.fitted.blocks.cells import Fit
from rs_gym.fitted.blocks.groups import GroupModel
from rs_gym.fitted.pooled import FIRST_SAMPLES, Pooled
from rs_gym.fitted.results import Results
from rs_gym.numerics.jit import Array

MAX_JOINT = 1_000  # alternatives whose covariance is worked out
_GROWTH = 1.15  # of the results, between the estimates of the groups' spreads that decisions use
_ROUGH = 0.02  # the tolerance of those


class Record:
    """A study's results, and what has been worked out from them.

    Attributes:
        results: with each one's block as a place in `labels`, or NO_BLOCK.
        known: answers about today's results, by the name of the question.
        spreads: the groups' spreads at an earlier number of results, after that number.
    """

    def __init__(self) -> None:
        self.results = Results(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64))
        self.labels: Sequence[Any] = ()
        self.known: dict[Any, Any] = {}
        self.spreads: tuple[int, Array] | None = None


class Recorded(LocationScale):
    """A belief whose `hidden` is a `Record`, since its model is fitted anew to all the results.

    Attributes:
        yes_no: whether the results are all 0 or 1, which puts a floor under their noise.
        blocks: how many blocks the means are over, which may be infinitely many.
        blocked: whether any result has a block.
    """

    yes_no, blocks, blocked = False, math.inf, True

    def reverse(self, samples: Array) -> Array:  # type: ignore[override]
        return self.yes_no - samples

    def start(self, state: Array, drawn: Drawn, order: Array | None) -> Array:
        super().start(state, drawn, order)
        return np.array([Record() for _ in state])

    def observe_in_blocks(
        self, state: Array, hidden: Array, new: Results, labels: Sequence[Any]
    ) -> None:
        """Add results to a single row."""
        record: Record = hidden[0]
        record.results, record.labels, record.known = record.results.followed_by(new), labels, {}
        self.count(state)[:] += np.bincount(new.alternatives, new.counts, self.m)

    def _fit_of(self, record: Record, size: int | None = None) -> Fit:
        # The mean over given blocks is of their cells alone, whatever those have in common.
        labels = record.labels if self.blocks == math.inf else ()
        return cells.fit_results(record.results.those(slice(size)), labels, self.m, self.yes_no)

    def fit(self, hidden: Array) -> Fit:
        """Return the additive model of a single row's results."""
        if "fit" not in (record := hidden[0]).known:
            record.known["fit"] = self._fit_of(record)
        found: Fit = record.known["fit"]
        return found

    def _means(self, fit: Fit) -> Array:
        """Return each mean, its scale and its noise, as (3, M)."""
        additive.write_posterior(
            fit.cells, fit.own, fit.shared, self.blocks, out := np.empty((3, self.m))
        )
        return out

    @abstractmethod
    def _write(self, state: Array, hidden: Array, settled: bool) -> None:
        """Overwrite a single row's belief with the posterior, apart from its counts."""

    @abstractmethod
    def joint(self, hidden: Array) -> tuple[Array, Array]:
        """Return the numbers of a single row's contenders, and their means' covariance."""

    def posterior(self, state: Array, hidden: Array, settled: bool) -> Array:
        state, counts = state.copy(), self.count(state)[0]
        if (counts >= FIRST_SAMPLES).any():
            self._write(state, hidden, settled)
        else:
            self.mean(state)[:] = hidden[0].results.summed_up(self.m)[1]
        return state

    def half_widths(self, state: Array, hidden: Array) -> Array:
        """Return those of the means' 95% intervals, which include the doubt that all share."""
        fit, (among, cov) = self.fit(hidden), self.joint(hidden)
        var, unseen = self.sd(state)[0] ** 2, 1.0 - fit.n_blocks / self.blocks
        common = fit.between * unseen / fit.n_blocks
        if len(among) < np.count_nonzero(self.count(state)):
            var += common
        else:
            var[among] = np.maximum(cov.diagonal(), 0.0) + fit.between * unseen / self.blocks
        # Satterthwaite's rule: the noise and the blocks each count by their share.
        share, most = np.minimum(common / (var + 1e-300), 1.0), max(fit.n_blocks - 1.0, 1.0)
        dof = 1.0 / (share**2 / most + (1.0 - share) ** 2 / fit.own[additive.DOF])
        return stdtrit(np.minimum(dof, most), 0.975) * np.sqrt(var)

    def simulator(self, state: Array, hidden: Array, rng: np.random.Generator) -> Simulator:
        fit, record = self.fit(hidden), hidden[0]
        truth = self.worlds_of(state[0], rng.integers(2**64, size=1, dtype=np.uint64))[0]
        noise, spread = np.sqrt(fit.own[additive.NOISE]), math.sqrt(fit.between)
        effects = dict(
            zip(record.results.blocks, fit.shared[additive.EFFECT, fit.place], strict=True)
        )
        effects[cells.NO_BLOCK] = 0.0

        def samples(i: int, blocks: Array) -> Array:
            shared = [effects.setdefault(b, rng.normal(0.0, spread)) for b in blocks.tolist()]
            mean = truth[i] + np.array(shared)
            if self.yes_no:
                return np.asarray(rng.random(len(blocks)) < mean, float)
            return rng.normal(mean, noise[i])

        return samples


class Blocked(Recorded, Pooled):
    """The `additive` model of results in any blocks, laid out as the pooled belief is."""

    description = "pooled, with blocks"

    def __init__(self, m: int, yes_no: bool, blocks: float) -> None:
        super().__init__(m)
        self.yes_no, self.blocks = yes_no, blocks

    def _write(self, state: Array, hidden: Array, settled: bool) -> None:
        fit = self.fit(hidden)
        self.mean(state)[:], self.sd(state)[:], self.noise(state)[:] = self._means(fit)
        self.dof(state)[:] = fit.own[additive.DOF]

    def joint(self, hidden: Array) -> tuple[Array, Array]:
        if "joint" not in (known := hidden[0].known):
            fit = self.fit(hidden)
            (mean, sd, _), measured = self._means(fit), np.flatnonzero(fit.own[additive.CELLS])
            behind = (mean[measured].max() - mean[measured]) / (sd[measured] + 1e-150)
            among = np.sort(measured[np.argsort(behind)[:MAX_JOINT]])
            cov = joint.over_blocks(fit, among, joint.of_levels(fit, among), self.blocks)
            known["joint"] = among, cov
        among, cov = known["joint"]
        return among, cov


class Grouped(Recorded, Correlated):
    """The `GroupModel` of results, laid out as a correlated belief.

    With blocks, all the means share the doubt about the blocks' own level, which no choice turns
    on. So the covariance is that of the means less their weighted average.

    Args:
        levels: nested group numbers, as `distinct_levels` gives them.
    """

    samples_needed = FIRST_SAMPLES

    def __init__(self, levels: list[Array], blocked: bool, yes_no: bool, blocks: float) -> None:
        m = len(levels[-1])
        super().__init__(
            checks.whole_number("with groups, the number of alternatives", m, 2, MAX_JOINT)
        )
        self.levels, self.blocked, self.yes_no, self.blocks = levels, blocked, yes_no, blocks
        self.extra_blocks += 1  # after the covariance, each mean's degrees of freedom
        self._root = self._cov = np.eye(m)

    @property
    def description(self) -> str:
        return "pooled, with blocks and groups" if self.blocked else "pooled, with groups"

    def dof(self, state: Array) -> Array:
        return self.block(state, self.width // self.m - 1)

    def lacking(self, counts: Array) -> Array:
        """Two members of each group are enough: the others are known through them."""
        order = np.lexsort((-counts, inner := self.levels[-2]))
        rank = np.empty(len(counts))
        rank[order] = np.arange(len(counts)) - np.searchsorted(inner[order], inner[order])
        return super().lacking(counts) * (rank < 2)

    def _rough_spreads(self, record: Record) -> Array:
        """Return those of an earlier number of results, which depends on today's number alone."""
        told, size = record.results, len(record.results.values)
        earlier = min(int(_GROWTH ** math.floor(math.log(size, _GROWTH))), size)
        if not (record.spreads and record.spreads[0] == earlier):
            then, now = (
                self.lacking(np.bincount(told.alternatives[:n], told.weights[:n], self.m))
                for n in (earlier, size)
            )
            earlier = size if (then > now).any() else earlier
            model = GroupModel(self._fit_of(record, earlier), self.levels)
            record.spreads = earlier, model.estimate(_ROUGH)
        return record.spreads[1]

    def _moments(self, hidden: Array, settled: bool) -> tuple[Array, Array]:
        """Return what `_means` does, and the means' covariance, in the light of the groups."""
        if settled not in (record := hidden[0]).known:
            model = GroupModel(fit := self.fit(hidden), self.levels)
            mean, cov = model.posterior(
                model.estimate() if settled else self._rough_spreads(record)
            )
            fit = replace(fit, own=fit.own.copy(), shared=fit.shared.copy())
            left = fit.weights * (fit.cells[additive.VALUE] - mean[fit.alternatives])
            fit.own[additive.LEVEL] = mean
            fit.shared[additive.EFFECT] = fit.shared[additive.DOUBT] * np.bincount(fit.blocks, left)
            cov = joint.over_blocks(fit, np.arange(self.m), cov, self.blocks)
            record.known[settled] = self._means(fit), cov
        means, cov = record.known[settled]
        return means, cov

    def _write(self, state: Array, hidden: Array, settled: bool) -> None:
        (mean, _, noise), cov = self._moments(hidden, settled)
        if self.blocked:
            shared = cov @ (weights := self.count(state)[0] / self.count(state).sum())
            cov = cov - shared - shared[:, None] + weights @ shared
        self.mean(state)[:], self.noise(state)[:], self.cov(state)[0] = mean, noise, cov
        self.sd(state)[:] = np.sqrt(np.maximum(cov.diagonal(), 0.0))
        self.dof(state)[:] = self.fit(hidden).own[additive.DOF]

    def joint(self, hidden: Array) -> tuple[Array, Array]:
        return np.arange(self.m), self._moments(hidden, True)[1]
