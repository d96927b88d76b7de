"""The belief about one real problem, in the form that agents read. Higher is always better here."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.beta import Beta
from rs_gym.beliefs.linear import Linear
from rs_gym.beliefs.normal_gamma import MIN_SAMPLES
from rs_gym.beliefs.pooled import FIRST_SAMPLES
from rs_gym.beliefs.pooling import pool_normal, pool_yes_no
from rs_gym.envs.selection import RankingSelection
from rs_gym.envs.stopping import CostStopping
from rs_gym.envs.task import Task
from rs_gym.information.beta import BetaValues
from rs_gym.information.choice import BestOne
from rs_gym.information.doubt import rough_doubt
from rs_gym.information.other_choices import ByDraws, Prospects
from rs_gym.numerics.jit import Array
from rs_gym.study.ledger import Ledger
from rs_gym.study.options import Options
from rs_gym.study.tally import Tally

_LOOK_AHEAD = 20  # samples per alternative that agents plan for, without a budget
_FEW_DRAWS = 256
Imagined = Callable[[int, Array], Array]  # an alternative and a block for each result, to results


def task_for(options: Options, m: int, most: float = np.inf, **belief: Any) -> Task:
    """The environment that a study looks like to its agent."""
    budget = max(options.budget or _LOOK_AHEAD * m, 3 * m + 1)
    settings = belief | {
        "n_alternatives": m,
        "budget": int(min(budget, most)),
        "select": options.select,
    }
    if options.cost is None:
        return RankingSelection(**settings)
    return CostStopping(**settings, cost=options.cost)


class Posterior(ABC):
    """It reads `tally`, which its planner keeps up to date.

    A mean x here is `sign * (x - offset)` in the results' own units.
    """

    name: str
    needed: int  # first results of each alternative
    offset = 0.0
    yes_no = False
    stated = False  # whether the user vouches for the model, by giving its noise

    def __init__(self, task: Task, tally: Tally) -> None:
        self.task, self.belief, self.values, self.tally = task, task.belief, task.values, tally
        self._obs, self._hidden = task.prior()
        counted = not isinstance(task.choice, BestOne) or isinstance(self.belief, Linear)
        self._by_draws = ByDraws(self.values, task.choice) if counted else None

    @abstractmethod
    def update(self, ledger: Ledger, alternatives: Array, values: Array) -> None:
        """Take in the results that it has not seen, which the tally already has."""

    def state(self, settled: bool = False) -> Array:
        """An observation, as a batch of one. Unless `settled`, it may rest on older variances."""
        return self._obs.copy()

    def lacking(self, counts: Array) -> Array:
        """How many first results each alternative still needs."""
        return np.maximum(self.needed - counts, 0.0)

    def expect(self, obs: Array, pending: list[int]) -> None:
        """Update `obs` as if these results had come, and brought no surprise."""
        hidden = self._hidden.copy()
        for i in pending:
            self.belief.observe_expected(obs, hidden, i)

    def dof(self, obs: Array) -> Array:
        return np.zeros(self.task.m) + np.ravel(self.belief.dof(obs))

    def doubt(self, obs: Array, limit: float) -> float:
        """Roughly, and quickly, the chance that the choice is not the best."""
        if not self._by_draws:
            return self._leaders_doubt(obs, int(self.belief.mean(obs).argmax()), limit)
        wrong = 1.0 - float(self._by_draws.prospects(obs, _FEW_DRAWS).all_right[0])
        return wrong - 2.0 * math.sqrt(wrong / _FEW_DRAWS)

    def _leaders_doubt(self, obs: Array, first: int, limit: float) -> float:
        mean, sd = self.belief.mean(obs)[0], self.belief.sd(obs)[0]
        return rough_doubt(mean, sd, self.dof(obs), first, limit)

    def prospects(self, obs: Array, with_cost: bool = True) -> Prospects:
        if self._by_draws:
            return self._by_draws.prospects(obs, int(np.clip(2**23 // obs.size, 1024, 2**15)))
        chances = self.values.probabilities(obs)
        cost = self.values.opportunity_costs(obs) if with_cost else np.full(1, np.nan)
        return Prospects(chances, chances[:, self.belief.mean(obs).argmax()], cost)

    def interval(self) -> Array:
        """(2, M): the ends of each mean's 95% interval."""
        return np.array(self.belief.interval(self.state(settled=True)))[:, 0]

    def skewness(self) -> Array:
        return self.tally.skewness

    def imagine(self, rng: np.random.Generator) -> Imagined:
        """Draw a truth, and return a source of its results, in their own units."""
        obs, sign = self.state(settled=True), self.tally.sign
        truth = self.belief.mean_draws(obs, rng.integers(2**63, size=(1, 1), dtype=np.uint64))[0, 0]
        dof = np.clip(self.dof(obs), 2.0, 1e9)
        noise = self.belief.noise(obs)[0] * np.sqrt(dof / rng.chisquare(dof))
        return lambda i, blocks: sign * rng.normal(truth[i], noise[i], len(blocks))


class Separate(Posterior):
    """Nothing is pooled: the user gave the noise or a prior, or asked for normal_gamma."""

    def __init__(self, options: Options, tally: Tally) -> None:
        settings, self.needed = self._settings(options)
        super().__init__(task_for(options, len(tally.counts), **settings), tally)
        self.name, self.stated = self.belief.name, bool(options.prior)

    @staticmethod
    def _settings(options: Options) -> tuple[dict[str, Any], int]:
        prior, sign = options.prior, options.sign
        if options.features is not None:
            prior = {"prior_mean": 0.0, "features": options.features} | prior
        if not prior:
            return {"belief": "normal_gamma", "noninformative": True}, MIN_SAMPLES
        if prior.keys() == {"noise_var"}:
            # So vague that the first result replaces it, to the last digit.
            noise_var = checks.variances("noise_var", prior["noise_var"])
            vague = np.minimum(np.where(noise_var > 0, 1e20 * noise_var, 1.0), checks.MAX_VARIANCE)
            return prior | {"prior_var": vague}, 1
        if not ({"noise_var", "prior_mean"} < prior.keys()):
            raise ValueError("a prior needs prior_mean, prior_var (or prior_cov) and noise_var")
        return prior | {"prior_mean": sign * checks.array("prior_mean", prior["prior_mean"])}, 0

    def update(self, ledger: Ledger, alternatives: Array, values: Array) -> None:
        self.belief.observe(
            self._obs, self._hidden, alternatives.astype(np.int64), self.tally.sign * values
        )

    def state(self, settled: bool = False) -> Array:
        self.belief.doubt_ties(obs := self._obs.copy())
        return obs

    def _leaders_doubt(self, obs: Array, first: int, limit: float) -> float:
        if self.name == "correlated":
            return closest_upset(self.values, obs, first)
        return super()._leaders_doubt(obs, first, limit)


def closest_upset(values: Any, obs: Array, first: int) -> float:
    return float(np.exp(values.log_upsets(obs, np.array([first])).max()))


class Pooling(Posterior):
    name, needed = "pooled", FIRST_SAMPLES

    def __init__(self, options: Options, tally: Tally) -> None:
        super().__init__(task_for(options, len(tally.counts), belief="pooled"), tally)

    def update(self, ledger: Ledger, alternatives: Array, values: Array) -> None:
        mean, sd, noise, count, dof = self._obs[0, : self.belief.width].reshape(5, -1)
        count[:] = self.tally.counts
        pool_normal(self.tally.sums, mean, sd, noise, dof)


class YesNo(Posterior):
    name, yes_no = "beta", True
    belief: Beta

    def __init__(self, options: Options, tally: Tally) -> None:
        task = task_for(options, len(tally.counts), BetaValues.most_budget, belief="beta")
        super().__init__(task, tally)
        self.offset = float(tally.sign < 0)
        self.needed = 0 if options.belief == "beta" else Pooling.needed

    def update(self, ledger: Ledger, alternatives: Array, values: Array) -> None:
        counts, successes = self.tally.counts, self.tally.successes
        pool_yes_no(counts, successes, *(prior := np.empty((2, len(counts)))))
        self.belief.write(self._obs, prior[0] + successes, prior[1] + counts - successes)
        self.belief.count(self._obs)[:] = counts

    def _leaders_doubt(self, obs: Array, first: int, limit: float) -> float:
        # The arcsine of the root of a Beta is close to normal (Anscombe, 1948).
        a, b = self.belief.successes(obs)[0], self.belief.failures(obs)[0]
        angle = np.arcsin(np.sqrt(np.maximum(a - 0.25, 0.0) / (a + b - 0.5)))
        return rough_doubt(angle, 0.5 / np.sqrt(a + b), self.dof(obs), first, limit)

    def imagine(self, rng: np.random.Generator) -> Imagined:
        truth = rng.beta(self.belief.successes(self._obs)[0], self.belief.failures(self._obs)[0])
        return lambda i, blocks: np.abs((rng.random(len(blocks)) < truth[i]) - self.offset)
