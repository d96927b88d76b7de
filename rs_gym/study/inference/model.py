"""A study's model: one of the environments' beliefs about its results, and that belief's state."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from rs_gym.beliefs.abilities import Simulator
from rs_gym.envs.selection import RankingSelection
from rs_gym.envs.stopping import CostStopping
from rs_gym.envs.task import Task
from rs_gym.fitted import spreads
from rs_gym.fitted.blocks.cells import Fit
from rs_gym.fitted.pooled import Pooled
from rs_gym.fitted.results import Results
from rs_gym.information.correct_selection.monte_carlo import Prospects
from rs_gym.information.registry import BELIEFS
from rs_gym.numerics.jit import Array
from rs_gym.study.inference.tally import Tally
from rs_gym.study.options import Options

_LOOK_AHEAD = 20  # samples per alternative that agents plan for, without a budget
_TIED = 1e-14  # of the root of the results' summed squares; leads so close differ by rounding


class Model:
    """A model holds a belief that takes in each result as it comes. Higher is always better in it.

    Args:
        settings: the belief's, as an environment takes them.
        least: first results of each alternative, if that is more than the belief itself needs.

    Attributes:
        task: the environment that the study looks like.
        agents_task: the one that its agent is made for.
        orient: takes results to the belief's terms, in which higher is better, and back.
        offset: a mean x here is `sign * (x - offset)` in the results' own units.
        room: how many results a block should take before the next begins.
        contenders: about how many alternatives share the samples at a time, at most.
        has_neighbours: whether most alternatives are known through others, and never measured.
        is_refitted: whether each new state takes a fit to all the results.
    """

    room: float = np.inf
    contenders: float = np.inf
    has_neighbours = is_refitted = False

    def __init__(self, options: Options, m: int, settings: dict[str, Any], least: int = 0) -> None:
        most = getattr(BELIEFS.get(settings.get("belief", "")), "most_budget", np.inf)
        budget = int(min(max(options.budget or _LOOK_AHEAD * m, 3 * m + 1), most))
        settings = settings | {"n_alternatives": m, "budget": budget, "select": options.select}
        kind = RankingSelection if options.cost is None else CostStopping
        self.task: Task = kind(**settings, **{} if options.cost is None else {"cost": options.cost})
        self.agents_task: Task = self.task
        self.m = m
        self.task.problem.most_each = self.most_each = options.most_each
        self.belief, self.values = self.task.belief, self.task.values
        self._least, self.needed = least, max(least, self.belief.samples_needed)
        self.orient = np.asarray if options.maximize else self.belief.reverse
        self.offset = float(self.orient(np.zeros(1))[0]) + 0.0
        self._state, self.hidden = self.task.prior()

    def observe(self, new: Results, labels: Sequence[Any]) -> None:
        """Take in more results, in their own units. Their blocks are places in `labels`."""
        new = new._replace(values=self.orient(new.values))
        # A subclass may learn otherwise, so it does not inherit this shortcut.
        start_from = vars(type(self.belief)).get("start_from_sums")
        if new.counts is not None and start_from:  # only a study's first results are counted
            start_from(self.belief, self._state, self.hidden, *new.summed_up(self.m))
        else:
            self.belief.observe(self._state, self.hidden, *new.one_by_one()[:2])

    @property
    def description(self) -> str:
        """What a study's result calls it."""
        return self.belief.name

    def state(self, settled: bool = False) -> Array:
        """Return an observation, as a batch of one. Unless `settled`, it may be a little stale."""
        return self.belief.posterior(self._state, self.hidden)

    def narrowed(self, state: Array, pending: list[int]) -> Array:
        """Return today's `state` as it will be if the pending results bring no surprise."""
        if pending:
            self.belief.narrow(state, np.bincount(pending, minlength=self.m)[None])
        return state

    def picked(self, obs: Array) -> Array:
        """Return a mask of those that are chosen on a single row."""
        return self.task.choice.picked(obs)[0]

    def distances(self, obs: Array) -> Array:
        """Return how many deviations each mean of a single row is from changing the choice."""
        return self.task.choice.distances(obs, self.belief.sd(obs))[0]

    def widen(self, obs: Array, more: Array) -> None:
        """Give each mean of a single row a further variance (M,), as noisier results would."""
        belief = self.belief
        belief.sd(obs)[:] = np.hypot(belief.sd(obs), np.sqrt(more))
        belief.noise(obs)[:] = np.hypot(belief.noise(obs), np.sqrt(more * belief.count(obs)))
        if belief.binary:  # its own blocks say it all again
            belief.match_moments(obs, np.full(self.m, np.inf))

    def prospects(self, obs: Array, kept: Array, more: Array, with_cost: bool) -> Prospects:
        """Return those of a settled observation.

        It has been widened by `more`, and all but the mask `kept` have been ruled out.
        """
        return self.values.prospects(obs, with_cost)

    def interval(self, state: Array) -> Array:
        """Return the ends of each mean's 95% interval in a settled observation, as (2, M)."""
        return np.array(self.belief.interval(state))[:, 0]

    def lacking(self, counts: Array) -> Array:
        """Return how many first results each alternative still needs."""
        return np.maximum(self.belief.lacking(counts), self._least - counts)

    def turns(self, alternatives: Array, counts: Array) -> Array:
        """Return keys that put these in order, where nothing but their `counts` can decide."""
        return counts

    def simulator(self, state: Array, rng: np.random.Generator) -> Simulator:
        """Draw a truth from `state`, and return a source of results in the belief's terms."""
        return self.belief.simulator(state, self.hidden, rng)

    def imagined(self) -> "Model | None":
        """Return a copy for a forecast to go on with, if that is quicker than a new model."""
        return None

    # The rest matters only to a model of blocks, or of neighbours.

    @property
    def fit(self) -> Fit | None:
        """The additive model of the results, if they have blocks."""
        return None

    @property
    def cells(self) -> Results | None:
        """Each alternative's mean result in each block, if they have blocks."""
        return None

    def independent(self, tally: Tally) -> Tally:
        """Return the results' `tally`; or with blocks, that of the cells less their effects."""
        return tally

    def compared(self, tally: Tally, first: int) -> Tally:
        """Return the tally of what a choice of `first` rests on.

        That is its lead over each rival in the blocks that they share, or else the results.
        """
        cells = self.cells
        if not (cells and cells.shares_blocks):
            return self.independent(tally)
        others, _, leads = cells.leads_of(first)
        sizes = np.sqrt(np.bincount(cells.alternatives, cells.values**2, self.m))
        found = Tally(self.m, slack=_TIED * (sizes + sizes[first]))
        found.add(Results(cells.alternatives[others], leads))
        return found

    def has_own_blocks(self, tally: Tally) -> bool:
        """Return whether each block is one alternative's, as a user is who sees one variant."""
        cells = self.cells
        return bool(cells and len(cells.values) < tally.size and not cells.shares_blocks)

    def worth_trying(self, kept: Array, worked: Array, failed: list[int]) -> Array:
        """Return those of the mask `kept` to go on with, now that some have `failed` for good."""
        return kept

    def gaps(self, tally: Tally, among: Array) -> Array:
        """Return those of the mask `among` that must be tried, before any claim holds for them."""
        return np.zeros(self.m, bool)


class PooledModel(Model):
    """The pooled belief, whose expected opportunity cost is averaged over the likely spreads."""

    belief: Pooled

    def __init__(self, options: Options, m: int) -> None:
        super().__init__(options, m, {"belief": "pooled"})

    def prospects(self, obs: Array, kept: Array, more: Array, with_cost: bool) -> Prospects:
        belief, choice = self.belief, self.task.choice
        noise, (counts, means, squares) = belief.noise(obs)[0, kept] ** 2, self.hidden[0][:, kept]
        if not (with_cost and squares.any()):
            return self.values.prospects(obs, with_cost)
        mean, var = spreads.at_likely_spreads(means, noise / counts, np.median(noise))
        ours = obs.repeat(len(mean), axis=0)
        rows = ours.copy()
        belief.mean(rows)[:, kept], belief.sd(rows)[:, kept] = mean, np.sqrt(var)
        belief.dof(rows)[:] = belief.dof(rows).clip(spreads.LEAST_DOF)
        # At a spread where another choice would be better, ours loses that much more.
        behind = choice.value(rows) - choice.outcome(ours, rows)
        cost = np.mean(self.values.prospects(rows).cost + behind, keepdims=True)
        return self.values.prospects(obs, False)._replace(cost=cost)


class Refitted(Model):
    """A model that keeps every result, and is fitted anew to them all.

    Attributes:
        told: the results so far, with each one's block as a place in `labels`, or NO_BLOCK.
        cached: the names of its cached properties, which new results put out of date.
    """

    is_refitted = True
    cached: ClassVar[tuple[str, ...]]
    told = Results(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64))
    labels: Sequence[Any] = ()

    def observe(self, new: Results, labels: Sequence[Any]) -> None:
        self.told = self.told.followed_by(new._replace(values=self.orient(new.values)))
        self.labels = labels if self.most_each == np.inf else ()  # given blocks all count alike
        self.belief.count(self._state)[:] += np.bincount(new.alternatives, new.counts, self.m)
        for name in self.cached:
            vars(self).pop(name, None)
