"""From a ledger to decisions: which belief its results call for, what comes next, when to stop."""

import sys
from typing import Any, NamedTuple

import numpy as np

from rs_gym.beliefs.mixed import distinct_levels
from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys, fork_each
from rs_gym.study import blocks
from rs_gym.study.chooser import Chooser
from rs_gym.study.doubts import too_few
from rs_gym.study.guarantee import Procedure, Verdict, procedure_for
from rs_gym.study.ledger import NO_BLOCK, Claim, Ledger
from rs_gym.study.posterior import Pooling, Posterior, Separate, YesNo
from rs_gym.study.structured import Structured
from rs_gym.study.tally import Tally

_MOST = 1000  # samples per alternative that a run takes, without a budget
_MOST_FOR_A_MARGIN = 100_000  # such a guarantee is always reached in the end
_TIES_BEFORE_EXACT = 5  # results of each, before no variation at all is a reason to stop
_RIVAL = 7  # a stream of the agent's key


class Standing(NamedTuple):
    reached: str | None = None  # "confidence" or "guarantee"
    waiting: Array | None = None  # a mask of those whose few or skewed results hold it back


_NOT_YET = Standing()


class Planner:
    """Its answers depend on the ledger alone, which `follow` must be given first."""

    def __init__(self, ledger: Ledger, agent: Any, agent_options: dict[str, Any]) -> None:
        options, self.m = ledger.options, len(ledger.names)
        self.ledger, self.options, self._dropped = ledger, options, dict(ledger.dropped)
        self.active = ~np.isin(np.arange(self.m), list(ledger.dropped))
        self.tally, self.episode = Tally(self.m, options.sign), episode_keys(options.seed, 0, 1)
        self._levels = distinct_levels(options.levels(), self.m)
        self._seen, self.blocked = 0, options.paired
        self._kind: tuple[bool, bool] | None = None  # (yes/no, blocked), which choose the belief
        separate = options.prior or options.belief == "normal_gamma"
        kind = Separate if separate else YesNo if options.belief == "beta" else Pooling
        self.posterior: Posterior = kind(options, self.tally)
        self.chooser = Chooser(agent, agent_options, self.posterior.task, self.episode)
        self._procedure: Procedure | None = None
        self._unready: Array | None = self.active
        self._take_in()

    def follow(self, ledger: Ledger) -> bool:
        """Take in new results; or say that more has changed, and that a new planner is needed."""
        if ledger.size < self._seen or len(ledger.names) != self.m:
            return False
        same = ledger.options is self.options or ledger.options == self.options
        if not (same and ledger.dropped == self._dropped):
            return False
        self.ledger, self.options = ledger, ledger.options
        if ledger.size > self._seen:
            self._take_in()
        return True

    def _take_in(self) -> None:
        ledger, options, new = self.ledger, self.options, slice(self._seen, None)
        alternatives, values = ledger.alternatives[new], ledger.values[new]
        if self._dropped:
            alternatives, values = (x[self.active[alternatives]] for x in (alternatives, values))
        self._seen = sys.maxsize  # until the end, so that an interrupt spoils this planner
        before = self.tally.yes_no, self.blocked
        self.tally.add(alternatives, values)
        if ledger.blocks and not self.blocked:
            self.blocked = bool((ledger.block_numbers[new] != NO_BLOCK).any())
        yes_no = self.tally.yes_no and (options.belief or "beta") == "beta"
        yes_no &= self.tally.size > 0 or options.belief == "beta"
        if (yes_no, self.blocked) != self._kind and not isinstance(self.posterior, Separate):
            self._kind, self._unready = (yes_no, self.blocked), self.active
            if self.blocked or len(self._levels) > 1:
                self.posterior = Structured(options, self.tally, self._levels, self.blocked, yes_no)
            else:
                self.posterior = (YesNo if yes_no else Pooling)(options, self.tally)
        if options.guarantee and not (
            self._procedure and before == (self.tally.yes_no, self.blocked)
        ):
            self._procedure = procedure_for(ledger, self.tally, self.blocked)
        self.posterior.update(ledger, alternatives, values)
        if self._unready is not None:
            self._unready = self._find_unready()
        self._standing: Standing | None = None
        self._verdict: Verdict | None = None
        self._seen = ledger.size

    def lacking(self, counts: Array) -> Array:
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

    @property
    def most(self) -> int:
        """The results at which a run ends, whatever its goal."""
        return self.options.budget or self.m * (
            _MOST_FOR_A_MARGIN if self.options.margin else _MOST
        )

    def state(self, settled: bool = False) -> Array:
        """The belief about the ready alternatives, among which the others have no chance."""
        obs = self.posterior.state(settled)
        if self._dropped or not self.all_ready:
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
        assert self._procedure
        self._verdict = self._verdict or self._procedure.verdict(self.ledger)
        return self._verdict

    def standing(self) -> Standing:
        self._standing = self._standing or self._judge()
        return self._standing

    def _judge(self) -> Standing:
        posterior, wanted = self.posterior, self.options.confidence
        if not (self.all_ready and (wanted or self._procedure)):
            return _NOT_YET
        if wanted is None:
            first, rival = self.verdict()
            if rival is not None:
                return _NOT_YET
            waiting = (
                None
                if self.tally.yes_no
                else too_few(posterior, np.arange(self.m) == first, self.active, False)
            )
            return Standing(None if waiting is not None else "guarantee", waiting)
        # The exact chance is slow to find, and the more so the more alternatives there are.
        obs, limit = self.state(), (1.0 - wanted) * (1.0 + 1.0 / self.m)
        if posterior.doubt(obs, limit) > limit or self._only_ties():
            return _NOT_YET
        chosen = posterior.task.choice.picked(obs)[0]
        if (
            not posterior.stated
            and (waiting := too_few(posterior, chosen, self.active)) is not None
        ):
            return Standing(None, waiting)
        sure = posterior.prospects(self.state(settled=True), with_cost=False).all_right[0] >= wanted
        return Standing("confidence") if sure else _NOT_YET

    def _only_ties(self) -> bool:
        """Whether too little has varied for a stop to mean anything."""
        tally = self.tally
        if self.posterior.stated or tally.squares.any() or self.active.sum() == self.options.select:
            return False
        if self.posterior.yes_no:
            return tally.all_alike
        return bool(
            self.options.cost is not None and tally.counts[self.active].min() < _TIES_BEFORE_EXACT
        )

    def _rests_on_a_run(self) -> bool:
        """Whether one has only zeros, or only ones, while more is at stake than has been spent.

        Such a run seems to settle things to a rule that looks at one alternative at a time.
        """
        if not (self.posterior.yes_no and (self.tally.squares[self.active] == 0).any()):
            return False
        spent = float(np.mean(self.options.cost)) * self.ledger.size
        return self.all_ready and bool(self.posterior.prospects(self.state()).cost[0] > spent)

    def stopped_by(self, budget: int | None) -> str | None:
        if reached := self.standing().reached:
            return reached
        if budget is not None and self.ledger.size >= budget:
            return "budget"
        can_stop = self.posterior.task.can_stop
        return "cost" if can_stop and self._choose([], self.active) is None else None

    def claim(self, budget: int | None, owner: str, running: int) -> Claim | None:
        """Hand out the next measurement; None if a goal is reached, or the budget is promised."""
        ledger = self.ledger
        pending = [claim.alternative for claim in ledger.pending]
        if (budget is not None and ledger.size + len(pending) >= budget) or self.standing().reached:
            return None
        awake, i = self.active, None
        if resting := [k for k, (_, until) in ledger.rests.items() if until > ledger.asked]:
            awake = self.active & ~np.isin(np.arange(self.m), resting)
        i = self._choose(pending, awake) if not resting or awake.any() else None
        i = self._choose(pending, self.active) if resting and i is None else i
        if i is None:
            return None
        named = self.blocked and not (self.options.paired or running)
        return ledger.claim(i, self.block_for(i) if named else NO_BLOCK, owner, running)

    def block_for(self, i: int) -> int:
        partner = i
        if self.all_ready and self._procedure:
            partner = next((k for k in self.verdict() if k not in (i, None)), i) or 0
        elif self.all_ready:
            partner = next(k for k in np.argsort(-self.state()[0, : self.m]).tolist() if k != i)
        found = blocks.best_block(blocks.presence(self.ledger), i, partner)
        return blocks.new_block(self.ledger) if found is None else found

    def _promised(self, pending: list[int]) -> Array:
        return self.tally.counts + (np.bincount(pending, minlength=self.m) if pending else 0)

    def _fewest(self, pending: list[int], among: Array) -> int:
        return int(np.where(among, self._promised(pending), np.inf).argmin())

    def _choose(self, pending: list[int], allowed: Array) -> int | None:
        """None if no sample is worth its cost."""
        if not self.all_ready:
            first = allowed & (self.lacking(self._promised(pending)) > 0)
            awaited, known = allowed & ~self.ready, allowed & self.ready
            if first.any() or self._procedure or known.sum() < max(awaited.sum(), 2):
                return self._fewest(pending, first if first.any() else allowed)
            action = self._ask_agent(pending, known)
            return self._fewest(pending, awaited) if action is None and awaited.any() else action
        if (waiting := self.standing().waiting) is not None:
            if (unasked := waiting & allowed & ~np.isin(np.arange(self.m), pending)).any():
                return self._fewest(pending, unasked)
            if self._procedure:
                return self._fewest(pending, waiting & allowed if pending else allowed)
        if self._procedure:
            i = self._procedure.next(self.ledger, self.verdict(), self._promised(pending))
            return i if allowed[i] else self._fewest(pending, allowed)
        return self._ask_agent(pending, allowed)

    def _ask_agent(self, pending: list[int], allowed: Array) -> int | None:
        posterior, obs = self.posterior, self.observation(pending)
        taken = self.ledger.size + len(pending)
        out = None if allowed is self.active and not self._dropped else ~allowed
        action = int(self.chooser.choose(posterior, obs, taken, out)[0])
        if action == self.m:
            early = self._only_ties() or self._rests_on_a_run()
            return self._fewest(pending, allowed) if early else None
        if not (allowed[action] and obs[0, self.m : 2 * self.m].any()):
            return self._fewest(pending, allowed)  # or nothing has varied, and agents would stick
        if self.blocked and blocks.runs_ahead(self.ledger, blocks.presence(self.ledger), action):
            return self._rival(obs, action, allowed, taken)
        return action

    def _rival(self, obs: Array, i: int, allowed: Array, taken: int) -> int:
        """A draw of which is best, given that i is not."""
        self.posterior.belief.rule_out(obs, ~allowed)
        keys = fork_each(self.chooser.key + np.uint64(taken), _RIVAL)
        for share_of_firsts in (1.0, 0.0):
            j = int(self.posterior.values.top_two(obs, keys, share_of_firsts)[0])
            if j != i and allowed[j]:
                return j
        return i
