"""What a study measures next: first results, what its goal waits for, or its agent's choice."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from baselines.plan import Plan
from rs_gym.beliefs.state import TAKEN
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys, fork_each
from rs_gym.study.goals import stopping
from rs_gym.study.inference.knowledge import Knowledge
from rs_gym.study.ledger import NO_BLOCK, Claim, Ledger
from rs_gym.study.planning import blocks
from rs_gym.study.planning.chooser import Chooser, as_seen_in

_MOST = 1000  # samples per alternative that a run takes, without a budget
_MOST_FOR_A_MARGIN = 100_000  # such a guarantee is always reached in the end
_RIVAL = 7  # a stream of the agent's key


class Planner(Knowledge):
    """A planner adds to a study's `Knowledge` what to measure next, and whether it is done."""

    def __init__(
        self, ledger: Ledger, agent: Any, agent_options: dict[str, Any], is_standard: bool = False
    ) -> None:
        super().__init__(ledger, is_standard)
        self.episode = episode_keys(self.options.seed, 0, 1)
        self.chooser = Chooser(agent, agent_options, self.first_task, self.episode)
        self._round_size = 1  # how many will be pending, once those asked for are handed out
        self._goal_status = (-1, 0), stopping.NOT_YET  # a cache, by the results and those given up
        self.batch = -1, np.empty(0, np.int64)  # and one that `batching` keeps: (start, batch)

    @property
    def most(self) -> int:
        """Return the number of results at which a run ends, whatever its goal."""
        each = _MOST_FOR_A_MARGIN if self.options.margin else _MOST
        is_finite = self.options.blocks is not None
        return self.options.budget or self.m * (len(self.options.blocks) if is_finite else each)

    def goal_status(self) -> stopping.GoalStatus:
        """Return whether the confidence or guarantee is reached, and what it waits for if not."""
        if self._goal_status[0] != (now := (self.ledger.size, len(self.ledger.given_up()))):
            self._goal_status = now, stopping.goal_status(self)
        return self._goal_status[1]

    def stopped_by(self, budget: int | None) -> str | None:
        """Return why the study is done, as `Selection.stopped_by` names it; or None."""
        if (self.tally.counts[self.active] >= self.options.most_each).all():
            return "complete"
        if reached := self.goal_status().reached:
            return reached
        if budget is not None and self.ledger.size >= budget:
            return "budget"
        if not (self.ledger.pending or self.can_measure().any()):
            return "failures"
        can_stop = self.model.task.can_stop
        return "cost" if can_stop and self._next_sample([], self.active) is None else None

    def value_of_sampling(self) -> float | None:
        """Return the highest KG* factor, or None until the first results are in.

        If the current belief has no such factor, it is found on the task that the agent was made
        for.
        """
        if not self.all_ready:
            return None
        task, obs = self.model.task, self.observation([])
        if task.values.missing("log_kg_star"):
            task = self.first_task
        obs = as_seen_in(task, self.model, obs)
        if self.dropped:
            task.belief.rule_out(obs, ~self.active)
        return self.unit * float(
            np.exp(task.values.leading_kg_star(obs, task.samples_left(obs)).max())
        )

    @contextlib.contextmanager
    def in_a_round(self, n: int, may_plan: bool) -> Iterator[None]:
        """Meanwhile, n samples are asked for at once. If it `may_plan`, `plan` may choose them.

        It does in the kind of study where that measures better: one which spends a budget on
        picking one of alternatives that are not linked.
        """
        options, usual = self.options, self.chooser
        self._round_size = n + len(self.ledger.pending)
        is_race = options.budget and options.select == 1 and not options.has_goal
        if may_plan and is_race and self.model.values.by_thresholds and not self.blocked:
            self.chooser = Chooser(Plan, {}, self.first_task, self.episode)
        try:
            yield
        finally:
            self.chooser, self._round_size = usual, 1

    def claim(
        self, budget: int | None, owner: str, running: int, any_block: bool = True
    ) -> Claim | None:
        """Record and return the next measurement; None if a goal is reached or the budget promised.

        `owner` and `running` are as in `Claim`. Without `any_block` the user will not be told the
        block, so in a paired study it must be the alternative's next.
        """
        ledger = self.ledger
        pending = [claim.alternative for claim in ledger.pending]
        is_spent = budget is not None and ledger.size + len(pending) >= budget
        if is_spent or self.goal_status().reached:
            return None
        i = None
        if resting := [k for k, (_, until) in ledger.rests.items() if until > ledger.asked]:
            awake = self.active & ~self.mask(resting)
            i = self._next_sample(pending, awake) if awake.any() else None
        if i is None:
            i = self._next_sample(pending, self.active)
        if i is not None and not ledger.has_runs_left(i):
            i = self.stand_in(pending)
        if i is None:
            return None
        named = self.blocked and not (self.options.paired or running)
        is_free = self.model.room < np.inf and self.options.paired and any_block
        run = blocks.roomy_run(ledger, i, int(self.model.room)) if is_free else None
        return ledger.claim(i, self._block_for(i) if named else NO_BLOCK, owner, running, run)

    def stand_in(self, pending: list[int]) -> int | None:
        """Return which to measure in the place of one that cannot be; None if none can."""
        if not (among := self.can_measure()).any():
            return None
        if not self.all_ready:
            return self._least_measured(pending, among)
        obs = self.only(self.observation(pending), self.active)
        return int(np.where(among, self.model.distances(obs), np.inf).argmin())

    def _block_for(self, i: int) -> int:
        """Return a block for i: one with the leader, or for the leader, with its closest rival."""
        ranked: Any = ()
        if self.all_ready:
            ranked = self.verdict() if self.procedure else np.argsort(-self.state()[0, : self.m])
        partner = next((int(k) for k in ranked if k is not None and k != i), i)
        is_own = self.all_ready and self.model.has_own_blocks(self.tally)
        return blocks.best_block(self.ledger, i, None if is_own else partner, self.model.room)

    def _promised(self, pending: list[int]) -> Array:
        """Return each alternative's number of results, counting those that are pending."""
        return self.tally.counts + np.bincount(pending, minlength=self.m)

    def _least_measured(self, pending: list[int], among: Array) -> int:
        """Return the alternative in the mask `among` with the fewest results, told or pending."""
        turns = self.model.turns(np.arange(self.m), self._promised(pending))
        return self.model.belief.least_known(turns, among)

    def _next_sample(self, pending: list[int], allowed: Array) -> int | None:
        """Return which of the mask `allowed` to measure, or None if no sample is worth its cost."""
        if not self.all_ready:
            first = allowed & (self.lacking(self._promised(pending)) > 0)
            awaited, known = allowed & ~self.ready, allowed & self.ready
            if first.any() or self.procedure or known.sum() < max(awaited.sum(), 2):
                return self._least_measured(pending, first if first.any() else allowed)
            action = self._ask_agent(pending, known)
            if not awaited.any():
                return action
            # The agent cannot weigh those with no posterior, so they keep pace with its choice.
            i = self._least_measured(pending, awaited)
            return i if action is None or pending.count(i) <= pending.count(action) else action
        if (waiting := self.goal_status().waiting) is not None:
            if (unasked := waiting & allowed & ~self.mask(pending)).any():
                return self._least_measured(pending, unasked)
            if self.procedure:
                return self._least_measured(pending, allowed)
        if self.procedure:
            i = self.procedure.next(self.verdict(), self._promised(pending))
            return i if allowed[i] else self._least_measured(pending, allowed)
        return self._ask_agent(pending, allowed)

    def _ask_agent(self, pending: list[int], allowed: Array) -> int | None:
        """Return the agent's choice, or None if it stops. An unhelpful choice is overruled."""
        model, obs = self.model, self.observation(pending)
        taken = self.ledger.total + len(pending)
        out = self.out if allowed is self.active else ~allowed
        action = None
        if (pending or self._round_size > 1) and self.chooser.can(model, "next_in_round"):
            (before := model.state())[0, TAKEN:] = obs[0, TAKEN:]
            action = self.chooser.planned(model, before, pending, out, self._round_size)
        if action is None:
            action = int(self.chooser.choose(model, obs, taken, out)[0])
        if model.has_neighbours and (
            action in pending or (action == self.m and self.ledger.failures)
        ):
            # A leader that is only inferred should be seen, before a repeat or an end.
            chosen = model.picked(self.state(settled=True))
            unseen = chosen & allowed & (self._promised(pending) == 0)
            action = int(unseen.argmax()) if unseen.any() else action
        if action == self.m:
            if not stopping.too_soon_to_stop(self):
                return None
            judged = allowed & self.judged(obs)
            action = self._least_measured(pending, judged if judged.any() else allowed)
        if not (allowed[action] and obs[0, self.m : 2 * self.m].any()):
            # It chose one that is ruled out; or nothing has varied, and agents would stick.
            return self._least_measured(pending, allowed)
        if self.blocked and model.room == np.inf and blocks.runs_ahead(self.ledger, action):
            return self._rival(obs, action, allowed, taken)
        return action

    def _rival(self, obs: Array, i: int, allowed: Array, taken: int) -> int:
        """Return a draw of which is best, given that i is not; or i if none comes up."""
        self.model.belief.rule_out(obs, ~allowed)
        keys = fork_each(self.chooser.key + np.uint64(taken), _RIVAL)
        for share_of_firsts in (1.0, 0.0):
            j = int(self.model.values.top_two(obs, keys, share_of_firsts)[0])
            if j != i and allowed[j]:
                return j
        return i
