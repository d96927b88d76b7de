"""The belief about results that come in blocks, or from groups of alternatives."""

import functools
import math

import numpy as np
from scipy.special import gammaincinv, stdtrit

from rs_gym import checks
from rs_gym.beliefs.correlated import Correlated
from rs_gym.beliefs.location_scale import welch
from rs_gym.beliefs.mixed import Fit, MixedModel, Variances
from rs_gym.information.other_choices import Prospects, prospects
from rs_gym.numerics.jit import Array, on_arrays
from rs_gym.study.ledger import NO_BLOCK, Ledger
from rs_gym.study.options import Options
from rs_gym.study.posterior import Imagined, Pooling, Posterior, closest_upset, task_for
from rs_gym.study.tally import Tally

MAX_ALTERNATIVES = 1_000
MAX_CELLS = 10_000_000  # blocks times alternatives
_GROWTH = 1.15  # of the results, between estimates of the variances that decisions rest on
_ROUNDING = 1e-12  # of the whole variance; residuals so small have no shape
_ROUGH = 0.02  # the tolerance of those


def check_size(m: int, blocks: int = 0) -> None:
    checks.whole_number("with blocks or groups, the number of alternatives", m, 2, MAX_ALTERNATIVES)
    checks.whole_number("blocks times alternatives", blocks * m, 0, MAX_CELLS)


@functools.lru_cache(maxsize=2)
def _normals(m: int) -> Array:
    half = np.random.default_rng(0).standard_normal((m, max(2**18 // m, 2048)))
    return np.hstack([half, -half])


def _root(cov: Array) -> Array:
    variances, axes = np.linalg.eigh(cov)
    return np.asarray(axes * np.sqrt(np.maximum(variances, 0.0)) @ axes.T)


class Structured(Posterior):
    """Agents see a correlated normal belief. Figures allow for the doubt about the variances.

    With blocks, all the means share the doubt about the blocks' own level, which no choice turns
    on. So agents see the covariance of the means less their weighted average.
    """

    needed = Pooling.needed
    belief: Correlated

    def __init__(
        self, options: Options, tally: Tally, levels: list[Array], blocked: bool, yes_no: bool
    ) -> None:
        check_size(m := len(tally.counts))
        super().__init__(task_for(options, m, prior_cov=np.eye(m)), tally)
        self._select = options.select
        self.levels, self.blocked, self.yes_no = levels, blocked, yes_no
        parts = ["blocks"] * blocked + ["groups"] * (len(levels) > 1)
        self.name = f"pooled, with {' and '.join(parts)}"
        self._results: tuple[Array, Array, Array] = (np.zeros(0, int),) * 3
        self._fits: dict[bool, Fit] = {}
        self._older: tuple[int, Variances] | None = None

    def update(self, ledger: Ledger, alternatives: Array, values: Array) -> None:
        kept = (
            ~np.isin(ledger.alternatives, list(ledger.dropped)) if ledger.dropped else slice(None)
        )
        blocks = ledger.block_numbers[kept].copy()
        alone = blocks == NO_BLOCK  # a result with no block is in one of its own
        blocks[alone] = len(ledger.blocks) + np.arange(np.count_nonzero(alone))
        self._results = ledger.alternatives[kept], blocks, self.tally.sign * ledger.values[kept]
        self._fits = {}

    def lacking(self, counts: Array) -> Array:
        """With groups, two members of each are enough: the others are known through them."""
        if len(self.levels) == 1:
            return super().lacking(counts)
        order = np.lexsort((-counts, inner := self.levels[-2]))
        rank = np.empty(len(counts))
        rank[order] = np.arange(len(counts)) - np.searchsorted(inner[order], inner[order])
        return np.asarray(super().lacking(counts) * (rank < 2))

    def _model(self, size: int) -> MixedModel:
        alternatives, blocks, values = (column[:size] for column in self._results)
        n = np.bincount(alternatives, minlength=self.task.m)
        # What n zeros in a row leave of a yes/no result's variance, under the uniform prior.
        least = self.yes_no * (n + 1.0) / ((n + 2.0) * (n + 3.0))
        return MixedModel(
            alternatives, blocks if self.blocked else None, values, self.levels, least
        )

    def fit(self, settled: bool = True) -> Fit:
        if settled not in self._fits:
            model = self._model(size := len(self._results[0]))
            self._fits[settled] = model.posterior(
                model.estimate() if settled else self._rough(size)
            )
        return self._fits[settled]

    def _rough(self, size: int) -> Variances:
        """Those of an earlier number of results, which depends on today's number alone."""
        earlier = min(int(_GROWTH ** math.floor(math.log(size, _GROWTH))), size)
        if not (self._older and self._older[0] == earlier):
            counts = np.bincount(self._results[0][:earlier], minlength=self.task.m)
            if (self.lacking(counts) > self.lacking(self.tally.counts)).any():
                earlier = size
            self._older = earlier, self._model(earlier).estimate(_ROUGH)
        return self._older[1]

    def state(self, settled: bool = False) -> Array:
        obs, belief, counts = self._obs.copy(), self.belief, self.tally.counts
        belief.count(obs)[:], belief.mean(obs)[:] = counts, self.tally.means
        if np.count_nonzero(counts >= self.needed) < 2:
            return obs
        fit = self.fit(settled)
        cov, noise = fit.cov, fit.variances.noise + fit.variances.interaction
        if self.blocked:
            shared = cov @ (weights := counts / counts.sum())
            cov = cov - shared - shared[:, None] + weights @ shared
        belief.mean(obs)[:], belief.noise(obs)[:], belief.cov(obs)[0] = (
            fit.mean,
            np.sqrt(noise),
            cov,
        )
        belief.sd(obs)[:] = np.sqrt(np.maximum(cov.diagonal(), 0.0))
        return obs

    def expect(self, obs: Array, pending: list[int]) -> None:
        cov, noise = self.belief.cov(obs)[0], self.belief.noise(obs)[0]
        for i, n in zip(*np.unique(pending, return_counts=True), strict=True):
            cov -= np.outer(cov[i], cov[i] / (cov[i, i] + noise[i] ** 2 / n))
            self.belief.count(obs)[0, i] += n
        self.belief.sd(obs)[:] = np.sqrt(np.maximum(cov.diagonal(), 0.0))

    def dof(self, obs: Array) -> Array:
        return np.maximum(self.fit(settled=False).own_dof, 2.0)

    def _leaders_doubt(self, obs: Array, first: int, limit: float) -> float:
        return closest_upset(self.values, obs, first)

    def _draws(self, obs: Array) -> Array:
        """(M, many) of a multivariate t, with the degrees of freedom of the pair at the edge."""
        mean, z = self.belief.mean(obs)[0], _normals(self.task.m)
        fit, (i, j), var = (
            self.fit(),
            np.argsort(-mean)[self._select - 1 : self._select + 1],
            self.belief.sd(obs)[0] ** 2 + 1e-300,
        )
        dof = on_arrays(welch)(var[i], var[j], fit.own_dof[i], fit.own_dof[j])
        dof = max(min(dof, fit.most_dof[i], fit.most_dof[j]), 1.5)
        ratios = 2.0 * gammaincinv(dof / 2.0, (np.arange(512) + 0.5) / 512) / dof
        draws = _root(self.belief.cov(obs)[0]) @ z / np.sqrt(np.resize(ratios, z.shape[1]))
        return np.asarray(draws + (mean - mean.max())[:, None])

    def prospects(self, obs: Array, with_cost: bool = True) -> Prospects:
        return prospects(self.task.choice, self.belief.mean(obs), self._draws(obs).T[None])

    def interval(self) -> Array:
        fit = self.fit()
        reach = stdtrit(fit.dof, 0.975) * np.sqrt(fit.cov.diagonal())
        return np.array([fit.mean - reach, fit.mean + reach])

    def skewness(self) -> Array:
        if not self.blocked:
            return super().skewness()
        alternatives, blocks, values = self._results
        (left := Tally(self.task.m)).add(alternatives, values - self.fit(False).effects[blocks])
        return np.where(left.squares > _ROUNDING * left.counts * values.var(), left.skewness, 0.0)

    def imagine(self, rng: np.random.Generator) -> Imagined:
        fit, sign = self.fit(), self.tally.sign
        truth = fit.mean + _root(fit.cov) @ rng.normal(size=self.task.m)
        noise, spread = (
            np.sqrt(fit.variances.noise + fit.variances.interaction),
            fit.variances.block,
        )
        effects = dict(enumerate(fit.effects.tolist()))

        def results(i: int, blocks: Array) -> Array:
            shared = [effects.setdefault(b, rng.normal(0.0, spread**0.5)) for b in blocks.tolist()]
            mean = sign * (truth[i] + np.array(shared))
            if self.yes_no:
                return np.asarray(rng.random(len(blocks)) < mean, float)
            return np.asarray(rng.normal(mean, noise[i]))

        return results
