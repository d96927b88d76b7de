"""What a study's results say so far, under the belief that they call for."""

import copy
import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.fitted.blocks.cells import has_parts
from rs_gym.fitted.results import Results
from rs_gym.information.correct_selection.monte_carlo import Prospects
from rs_gym.numerics.jit import Array
from rs_gym.study.goals.guarantee import Procedure, Verdict, has_holes, procedure_for
from rs_gym.study.inference import trend
from rs_gym.study.inference.models import first_model, pooled_model
from rs_gym.study.inference.tally import Tally
from rs_gym.study.ledger import NO_BLOCK, Ledger

_OCTAVES = 128  # the standard scale is within so many doublings of 1


def _unit_for(largest: float) -> float:
    """Return a unit in which results up to this size, and their cubes, are safe to work with.

    It is a power of two, so no digit is lost. For all but extreme results it is 1.
    """
    return 2.0 ** (_OCTAVES * int(math.frexp(largest)[1] / _OCTAVES))


class Knowledge:
    """This keeps the tally, the model and any guarantee's procedure up to date with a ledger.

    It depends on the ledger alone, which `follow` must be given after each change.

    Attributes:
        unit: unless the user vouches for the noise, results are put on a standard scale, which is
            that of all else here. This is its 1 in the results' own units.
        options: the ledger's, on that scale.
        drift: what the last look for a trend found. A trend is taken out of the results too.
        active: a mask of the alternatives that are neither dropped nor left out.
        ready: a mask of those among them that have their first results.
        all_ready: whether they all have.
    """

    _latest: trend.Finding | None
    is_rough = False  # whether a rough chance of being wrong will do, as it does for a forecast

    def __init__(self, ledger: Ledger, is_standard: bool = False) -> None:
        """`is_standard` says that the results are on the standard scale, with no trend."""
        self.ledger, self.m, self.dropped = ledger, len(ledger.names), dict(ledger.dropped)
        self._scales = not (is_standard or ledger.options.is_stated)
        self._largest = float(np.abs(ledger.values).max(initial=0.0))
        self.unit = _unit_for(self._largest) if self._scales else 1.0
        options = self.options = ledger.options.in_units_of(self.unit)
        self.active = ~self.mask(self.dropped)
        self.drift, self._watches = trend.Finding(), options.may_drift and not is_standard
        self.blocked = options.paired
        self._start()
        self._take_in()

    def mask(self, which: Iterable[Any]) -> Array:
        """Return a mask of the alternatives with these numbers."""
        return np.isin(np.arange(self.m), list(which))

    def _start(self) -> None:
        """Forget the results, so that they are taken in anew."""
        self.tally = Tally(self.m, self.options.sign)
        self.model = first_model(self.options, self.m)
        if self.dropped:  # so that a belief which cannot leave them out is refused now
            self.only(self.model.state(), self.active)
        self.first_task = self.model.agents_task
        self.yes_no = False  # whether the model takes results to be 0 or 1
        self.procedure: Procedure | None = None
        self._seen = 0
        self._kind: tuple[bool, ...] | None = None  # whether results are yes/no, blocked, and holed
        self.all_ready = False

    def follow(self, ledger: Ledger) -> bool:
        """Take in new results and return True; or return False if it must be made anew.

        That is so when more has changed than new results, such as the options or their unit.
        """
        if ledger.size < self._seen or len(ledger.names) != self.m:
            return False
        same = ledger.options is self.ledger.options or ledger.options == self.ledger.options
        if not (same and ledger.dropped == self.dropped):
            return False
        self._largest = float(np.abs(ledger.values[self._seen :]).max(initial=self._largest))
        if self._scales and _unit_for(self._largest) != self.unit:
            return False
        self.ledger = ledger
        if ledger.size > self._seen:
            self._take_in()
        return True

    def _told(self, start: int, end: int | None = None) -> Results:
        """Return those in this range, on the standard scale."""
        ledger, own = self.ledger, slice(start, end)
        values = ledger.values[own] / self.unit
        return Results(ledger.alternatives[own].astype(np.int64), values, ledger.block_numbers[own])

    def standard_values(self, start: int = 0) -> Array:
        """Return the results from `start` on, on the standard scale and less any trend."""
        values, found = self._told(start).values, self.drift.trend
        return values if found is None else values - found.under(self._told(0).alternatives)[start:]

    def _look_for_a_trend(self, size: int, is_known: bool) -> trend.Finding:
        """Look at so many results. Those that were not asked for may have been sorted."""
        told = self._told(0, size)
        if 2 * self.ledger.asked < size and trend.looks_sorted(told):
            return trend.Finding(size)
        return trend.look(told, self.active, is_known)

    def latest(self) -> Self:
        """Return this, or a copy that has looked for a trend in all the results up to the last.

        What is claimed rests on that. Decisions rest on the looks that were due, so that they do
        not depend on when a claim was asked for.
        """
        if not self._watches or self.drift.size == self.ledger.size:
            return self
        if self._latest is None:
            self._latest = self._look_for_a_trend(self.ledger.size, bool(self.drift.trend))
        other = copy.copy(self)
        other.drift = self._latest
        if other.drift.trend or self.drift.trend:
            other._start()
            other._take_in()
        return other

    def _results(self, start: int) -> Results:
        """Return those from `start` on as the model takes them, with none of dropped ones."""
        counts = self.ledger.counts_from(start)
        found = self._told(start)._replace(values=self.standard_values(start), counts=counts)
        return found.those(self.active[found.alternatives]) if self.dropped else found

    def _in_blocks(self) -> Results:
        """Return all the results, in independent blocks. Of several labels, one may count alone."""
        found = self._results(0)
        is_nested = self.options.blocks is None and has_parts(self.ledger.blocks)
        if is_nested and (fit := self.model.fit):
            return found._replace(blocks=np.where(fit.is_one_block, NO_BLOCK, fit.place))
        return found

    def _take_in(self) -> None:
        """Add the results not yet seen, switching the model if they call for another."""
        before = self.drift.trend
        for size, is_refit in trend.due(self.ledger.size) if self._watches else ():
            if size > self.drift.size and (self.drift.trend or not is_refit):
                self.drift = self._look_for_a_trend(size, is_refit)
        if self.drift.trend is not before:
            self._start()
        ledger, tally, start = self.ledger, self.tally, self._seen
        if failed := [i for i, by_failing in self.dropped.items() if by_failing]:
            kept = ~self.mask(self.dropped)
            self.active = self.model.worth_trying(kept, np.unique(ledger.alternatives), failed)
        new = self._results(start)
        tally.add(new)
        if ledger.blocks and not self.blocked:
            self.blocked = bool((ledger.block_numbers[start:] != NO_BLOCK).any())
        holes = self.options.procedure == "kn" and has_holes(ledger)
        if (kind := (tally.yes_no and tally.size > 0, self.blocked, holes)) != self._kind:
            self._kind, options = kind, self.options
            if options.guarantee:
                self.procedure = procedure_for(
                    ledger, tally, self.unit, self._in_blocks if self.blocked else None
                )
            is_free = options.belief is None or options.located
            self.yes_no = kind[0] if is_free and not options.prior else options.belief == "beta"
            if options.is_poolable:
                self.model = pooled_model(options, self.active, self.yes_no, self.blocked)
                self.all_ready, new = False, self._results(0)
        self.model.observe(new, ledger.blocks)
        self.ready = self.active
        if not self.all_ready:
            self._find_ready()
        self._verdict: Verdict | None = None
        self._latest = None
        self._compared: tuple[int, Tally] | None = None
        self._seen = ledger.size

    def lacking(self, counts: Array) -> Array:
        """Return how many first results each alternative would still need, if it had `counts`."""
        counts = np.where(self.active, counts, -1.0)
        lacking = np.maximum(2.0 - counts, 0.0) if self.options.guarantee else 0.0
        return np.maximum(self.model.lacking(counts), lacking) * self.active

    def _find_ready(self) -> None:
        """Set `all_ready`, and `ready`: none is so, unless the others can be left out meanwhile."""
        unready = self.lacking(self.tally.counts) > 0
        self.all_ready = not unready.any()
        has_two = np.count_nonzero(self.tally.counts >= self.model.needed) > 1
        can_go_on = has_two and self.model.belief.can_rule_out and not self.model.has_neighbours
        self.ready = self.active & ~unready & (self.all_ready or can_go_on)

    @property
    def ranked(self) -> Array:
        """Return a mask of those that have a probability, which may be before they are `ready`.

        A model that pools needs only one result of an alternative, if others show the noise.
        """
        tally = self.tally
        is_enough = self.options.is_poolable and (tally.squares.any() or self.yes_no)
        told = is_enough & (tally.counts > 0)
        return self.ready | told if told.sum() > 1 and tally.counts.max() > 1 else self.ready

    @property
    def out(self) -> Array | None:
        """Return a mask of those that are dropped or left out, if any is."""
        return ~self.active if self.dropped else None

    def compared(self, obs: Array) -> tuple[int, Tally]:
        """Return the last of the choice that is made on `obs`, and `Model.compared` for it."""
        mean = np.where(self.model.picked(obs), self.model.belief.mean(obs), np.inf)
        if not self._compared or self._compared[0] != mean.argmin():
            self._compared = (first := int(mean.argmin())), self.model.compared(self.tally, first)
        return self._compared

    def on_the_edge(self, obs: Array, chosen: Array | None = None) -> Array:
        """Return a mask of those that are `chosen`, by default on `obs`, and the next best."""
        chosen = self.model.picked(obs) if chosen is None else chosen
        rivals = np.where(self.active & ~chosen, self.model.distances(obs), np.inf)
        return chosen | (np.arange(self.m) == rivals.argmin()) & self.active

    def judged(self, obs: Array) -> Array:
        """Return a mask of those whose own results a claim rests on, and not their neighbours'."""
        return self.on_the_edge(obs) if self.model.has_neighbours else self.active

    def _imagined_variance(self, obs: Array, among: Array) -> Array:
        """Return what one imagined result adds to the variances (M,), where results repeat.

        It comes where it matters most: to the choice, or to the rival that it would bring nearest.
        """
        obs = self.only(obs.copy(), among)
        tally = self.compared(obs)[1] if self.blocked else self.tally
        if not tally.repeats.any():
            return np.zeros(self.m)
        unseen = 1.0 - self.tally.counts / self.options.most_each
        more = tally.unseen_variance * unseen * (among & self.judged(obs))
        self.model.widen(obs, more)
        return more * self.on_the_edge(obs)

    def _widened(self, settled: bool, among: Array) -> tuple[Array, Array]:
        """Return the belief, and the variances (M,) that it has been given for what it leaves out.

        Only those in the mask `among` can be chosen. An agent is shown those variances only if they
        can hold a goal back.
        """
        obs, more = self.model.state(settled), np.zeros(self.m)
        if settled or self.options.has_goal:
            if not (self.options.is_stated or self.yes_no):
                more += self._imagined_variance(obs, among)
            more += self.drift.doubt * among
        if more.any():
            self.model.widen(obs, more)
        return obs, more

    def only(self, obs: Array, among: Array) -> Array:
        """Rule out in place all but those in the mask `among`, and return `obs`."""
        if not among.all():
            self.model.belief.rule_out(obs, ~among)
        return obs

    def state(self, settled: bool = False) -> Array:
        """Return the belief as a batch of one, in which those that are not `ranked` have no chance.

        `settled` is as in `Model.state`.
        """
        among = self.active if self.all_ready else self.ranked
        return self.only(self._widened(settled, among)[0], among)

    def prospects(self, with_cost: bool = True) -> Prospects:
        """Return how good the choice among those that are ranked would be, if it were made now."""
        obs, more = self._widened(True, among := self.ranked)
        return self.model.prospects(self.only(obs, among), among, more, with_cost)

    def can_measure(self) -> Array:
        """Return a mask of those that are not dropped, have not been given up and lack a block."""
        if self.options.blocks is None:
            found = self.active.copy()
            found[self.ledger.given_up()] = False
            return found
        return self.active & np.array([self.ledger.has_runs_left(i) for i in range(self.m)])

    def observation(self, pending: list[int]) -> Array:
        """Return the belief as it will be if the pending results bring no surprise.

        It includes the samples taken and left, as an agent expects.
        """
        obs = self.model.narrowed(self._widened(False, self.ready)[0], pending)
        task, budget = self.model.task, self.options.budget
        obs[0, TAKEN] = taken = self.ledger.total + len(pending)
        # Without a budget, plan as if the study could be doubled.
        left = max(task.budget, taken) if budget is None else max(budget - taken, 1)
        obs[0, LEFT] = min(left, task.values.most_budget)
        return obs

    def verdict(self) -> Verdict:
        """Return the verdict of the guarantee's procedure. It is cached between results."""
        assert self.procedure
        self._verdict = self._verdict or self.procedure.verdict(self.ledger)
        return self._verdict
