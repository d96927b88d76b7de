"""What a study's results say so far, under the belief that they call for."""

import sys

import numpy as np

from rs_gym.beliefs.mixed import distinct_levels
from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.numerics.jit import Array
from rs_gym.study.guarantee import Procedure, Verdict, procedure_for
from rs_gym.study.ledger import NO_BLOCK, Ledger
from rs_gym.study.posterior import Pooling, Posterior, Separate, YesNo
from rs_gym.study.structured import Structured
from rs_gym.study.tally import Tally


class Knowledge:
    """It depends on the ledger alone, which `follow` must be given after each change."""

    def __init__(self, ledger: Ledger) -> None:
        options, self.m = ledger.options, len(ledger.names)
        self.ledger, self.options, self.dropped = ledger, options, dict(ledger.dropped)
        self.active = ~np.isin(np.arange(self.m), list(ledger.dropped))
        self.tally, self.blocked = Tally(self.m, options.sign), options.paired
        separate = options.prior or options.belief == "normal_gamma"
        kind = Separate if separate else YesNo if options.belief == "beta" else Pooling
        self.posterior: Posterior = kind(options, self.tally)
        self.first_task = self.posterior.task  # the one that agents are made for
        self.procedure: Procedure | None = None
        self._levels, self._seen = distinct_levels(options.levels(), self.m), 0
        self._kind: tuple[bool, bool] | None = None  # whether results are yes/no, and blocked
        self._unready: Array | None = self.active
        self._take_in()

    def follow(self, ledger: Ledger) -> bool:
        """Take in new results; or say that more has changed, and that it must be made anew."""
        if ledger.size < self._seen or len(ledger.names) != self.m:
            return False
        same = ledger.options is self.options or ledger.options == self.options
        if not (same and ledger.dropped == self.dropped):
            return False
        self.ledger, self.options = ledger, ledger.options
        if ledger.size > self._seen:
            self._take_in()
        return True

    def _take_in(self) -> None:
        ledger, tally, new = self.ledger, self.tally, slice(self._seen, None)
        alternatives, values = ledger.alternatives[new], ledger.values[new]
        if self.dropped:
            alternatives, values = (x[self.active[alternatives]] for x in (alternatives, values))
        self._seen = sys.maxsize  # until the end, so that `follow` refuses after an interrupt
        tally.add(alternatives, values)
        if ledger.blocks and not self.blocked:
            self.blocked = bool((ledger.block_numbers[new] != NO_BLOCK).any())
        if (kind := (tally.yes_no and tally.size > 0, self.blocked)) != self._kind:
            self._kind = kind
            self._choose_model(*kind)
        self.posterior.update(ledger, alternatives, values)
        if self._unready is not None:
            self._unready = self._find_unready()
        self._verdict: Verdict | None = None
        self._seen = ledger.size

    def _choose_model(self, yes_no: bool, blocked: bool) -> None:
        options = self.options
        if options.guarantee:
            self.procedure = procedure_for(self.ledger, self.tally, blocked)
        if isinstance(self.posterior, Separate):
            return
        yes_no = yes_no if options.belief is None else options.belief == "beta"
        if (blocked or len(self._levels) > 1) and self.active.sum() > 1:
            self.posterior = Structured(options, self.tally, self._levels, blocked, yes_no)
        else:
            self.posterior = (YesNo if yes_no else Pooling)(options, self.tally)
        self._unready = self.active

    def lacking(self, counts: Array) -> Array:
        """How many first results each alternative would still need, after these."""
        counts = np.where(self.active, counts, -1.0)
        lacking = np.maximum(2.0 - counts, 0.0) if self.options.guarantee else 0.0
        return np.asarray(np.maximum(self.posterior.lacking(counts), lacking) * self.active)

    def _find_unready(self) -> Array | None:
        unready, enough = self.lacking(self.tally.counts) > 0, self.posterior.needed
        if not unready.any():
            return None
        return unready if np.count_nonzero(self.tally.counts >= enough) > 1 else self.active

    @property
    def ready(self) -> Array:
        """Those that have a posterior, and are not dropped."""
        return self.active if self._unready is None else self.active & ~self._unready

    @property
    def all_ready(self) -> bool:
        return self._unready is None

    def state(self, settled: bool = False) -> Array:
        """The belief about the ready alternatives, among which the others have no chance."""
        obs = self.posterior.state(settled)
        if self.dropped or not self.all_ready:
            self.posterior.belief.rule_out(obs, ~self.ready)
        return obs

    def observation(self, pending: list[int]) -> Array:
        """The belief as it will be if the pending results bring no surprise."""
        obs, task, budget = self.posterior.state(), self.posterior.task, self.options.budget
        if pending:
            self.posterior.expect(obs, pending)
        obs[0, TAKEN] = taken = self.ledger.size + len(pending)
        # Without a budget, plan as if the study could be doubled.
        left = max(task.budget, taken) if budget is None else max(budget - taken, 1)
        obs[0, LEFT] = min(left, task.values.most_budget)
        return obs

    def verdict(self) -> Verdict:
        assert self.procedure
        self._verdict = self._verdict or self.procedure.verdict(self.ledger)
        return self._verdict
