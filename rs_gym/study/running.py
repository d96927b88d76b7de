"""A study's loop on a simulator: one run at a time, or several on an executor."""

import contextlib
import functools
import inspect
import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.envs.sources import Simulate, SimulationError, run_simulator, sample_keys
from rs_gym.parallel import Pool, capacity
from rs_gym.progress import progress
from rs_gym.study.ledger import NO_BLOCK, Claim, Ledger
from rs_gym.study.options import Options
from rs_gym.study.planning import batching
from rs_gym.study.planning.planner import Planner
from rs_gym.study.store import Store
from rs_gym.study.validation import unfit

MAX_WORKERS = 10_000
_QUICK = 0.02  # seconds; saving after each simulation that is quicker would take most of the time
_NUMBERS = itertools.count(1)
_UNDER_WAY: set[int] = set()  # the numbers of the runs that have not ended


def _executor_and_slots(workers: Any, executor: Any) -> tuple[Any, int]:
    """Check the user's arguments; return any executor, and how many runs to keep going."""
    if hasattr(workers, "submit"):
        if executor is not None:
            raise ValueError("with executor, workers is the number of runs to keep going")
        workers, executor = None, workers
    if not (executor is None or hasattr(executor, "submit")):
        raise ValueError(f"executor must be as in concurrent.futures, not {executor!r:.60}")
    if workers is None and not (workers := 1 if executor is None else capacity(executor)):
        raise ValueError("how many runs this executor takes is not known: add workers=n")
    return executor, checks.whole_number("workers", workers, 1, MAX_WORKERS)


def _takes_block(simulate: Simulate, options: Options) -> bool:
    """Return whether to tell the simulator its block. Raises ValueError if it cannot be told.

    Without `blocks`, a parameter `block` that has a value of its own keeps that.
    """
    try:
        parameters = list(inspect.signature(simulate).parameters.values())
    except (TypeError, ValueError):
        return False
    by_place = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    block = next((p for p in parameters if p.name == "block"), None)
    if block in by_place[:2] and options.blocks is not None:
        raise ValueError("the simulator's second argument is the rng: write (x, rng, block)")
    if block is None or block in by_place[:2] or block.kind == block.VAR_KEYWORD:
        return False
    if block.default is block.empty and not options.paired:
        raise ValueError("the simulator takes a block, which needs paired=True or blocks=")
    is_unset = block.default is block.empty or block.default is None
    return options.blocks is not None or (options.paired and is_unset)


class Run:
    """This is one call of `Study.run`: it claims measurements, simulates them and records them.

    `plan` returns a planner that is up to date with a ledger. With `skip`, a failed simulation is
    recorded and the study goes on.
    """

    bar: Any  # which `finish` opens

    def __init__(
        self, store: Store, plan: Callable[[Ledger], Planner], simulate: Simulate, skip: bool
    ) -> None:
        self.store, self.plan, self.simulate, self.skip = store, plan, simulate, skip
        planner = store.read(plan)
        self.belief, self.needed = planner.first_task.belief, planner.model.needed
        self.takes_block = _takes_block(simulate, store.ledger.options)
        self.claims: dict[Claim, tuple[Any, int, Any]] = {}  # what `run_simulator` takes for each
        self.outcomes: dict[Claim, float | SimulationError] = {}  # that the ledger may not have
        self._recorded: tuple[int, list[Claim]] = 0, []  # the store's turn that last took some in
        self.error: SimulationError | None = None
        self.number = next(_NUMBERS)
        self.slowest = np.inf  # seconds, of the recent simulations in this thread

    def _settle(self, ledger: Ledger) -> None:
        """Record the outcomes that have come in, as results or as failures.

        They are forgotten only at the next call, once it is known that this change was kept.
        """
        turn, recorded = self._recorded
        for claim in () if self.store.was_cut_off(turn) else recorded:
            self.outcomes.pop(claim, None)
        self._recorded = self.store.turn, list(self.outcomes)
        for claim, outcome in self.outcomes.items():
            self.claims.pop(claim, None)
            if not isinstance(outcome, SimulationError):
                if not (reason := unfit(ledger, self.belief, claim.alternative, [outcome])):
                    ledger.settle(claim, outcome)
                    continue
                outcome = SimulationError(f"the simulator returned {reason}")
            ledger.fail(claim, str(outcome), self.skip)
            if not self.skip:
                self.error = self.error or outcome
            elif ledger.is_hopeless(claim.alternative, self.needed):
                if not self.belief.can_rule_out:
                    self.error = outcome
                    outcome.add_note("It cannot be dropped, since the belief has no `rule_out`.")
                elif ledger.can_spare(claim.alternative):
                    ledger.drop(claim.alternative, failed=True)
                else:
                    self.error = outcome
                    outcome.add_note("No alternative is left that works and could take its place.")
        self.bar.update(ledger.size - self.bar.n)

    def _release_abandoned(self, ledger: Ledger, by_hand: bool = False) -> None:
        """Release the claims of runs that have ended, or whose Study is gone, to run them here.

        With `by_hand`, as at the start, also release those that the user asked for, of this Study
        or of one that is gone.
        """
        gone = set(filter(self.store.is_gone, {claim.owner for claim in ledger.pending}))
        for claim in list(ledger.pending):
            if claim.running:
                has_ended = claim.owner == self.store.owner and claim.running not in _UNDER_WAY
                abandoned = has_ended or claim.owner in gone
            else:
                abandoned = by_hand and claim.owner in {*gone, self.store.owner}
            if abandoned:
                ledger.release(claim)

    def _begin(self, ledger: Ledger) -> None:
        ledger.try_again()
        self._release_abandoned(ledger, by_hand=True)

    def _record_and_claim(self, slots: int, ledger: Ledger) -> list[Claim]:
        """Record what has come in, and claim runs until `slots` are going."""
        self._settle(ledger)
        if len(ledger.pending) > len(self.claims):
            self._release_abandoned(ledger)
        planner, owner, new = self.plan(ledger), self.store.owner, list[Claim]()
        if slots == 1 and not (ledger.pending or self.error):
            several = batching.next_several(planner)
            if not planner.all_ready and self.slowest < _QUICK and not ledger.rests:
                several = batching.first_results(planner)
            possible = filter(ledger.has_runs_left, several.tolist())
            new = [ledger.claim(i, NO_BLOCK, owner, self.number) for i in possible]
        while len(self.claims) + len(new) < slots and not self.error:
            if (claim := planner.claim(planner.most, owner, self.number)) is None:
                break
            new.append(claim)
        # Common random numbers: every alternative gets the first one's stream.
        streams = np.array([0 if ledger.options.paired else c.alternative for c in new], np.int64)
        runs = np.array([claim.run for claim in new], np.int64)
        keys = sample_keys(planner.episode.repeat(len(new)), streams, runs).tolist()
        for claim, key in zip(new, keys, strict=True):
            more = {"block": ledger.blocks[claim.block]} if self.takes_block else None
            self.claims[claim] = ledger.names[claim.alternative], key, more
        return new

    def _close(self, ledger: Ledger) -> None:
        """Record what has come in, and release the rest of this call's claims."""
        self._settle(ledger)
        self.claims.clear()
        for claim in list(ledger.pending):  # an interrupt may have left one that `claims` lacks
            if (claim.owner, claim.running) == (self.store.owner, self.number):
                ledger.release(claim)

    def _run_serially(self) -> None:
        """Simulate in this thread until the study is done, saving less often if that is quick."""
        store, turn = self.store, functools.partial(self._record_and_claim, 1)
        while new := store.change(turn, keep=True, hold=self.slowest < _QUICK):
            for claim in new:
                began = time.monotonic()
                try:
                    self.outcomes[claim] = run_simulator(self.simulate, *self.claims[claim])
                except SimulationError as error:
                    self.outcomes[claim] = error
                    store.change(self._close, keep=True)
                    break
                took = time.monotonic() - began
                self.slowest = took if self.slowest == np.inf else max(took, 0.99 * self.slowest)
                if self.slowest >= _QUICK and claim is not new[-1]:
                    store.change(self._settle, keep=True)
                elif store.is_overdue:
                    store.change(self._settle, keep=True, hold=True)

    def _collect(self, pool: Pool[Claim], wait: bool) -> None:
        """Move the pool's finished simulations to `outcomes`."""
        broken = None
        for claim, outcome in pool.take(wait):
            try:
                self.outcomes[claim] = outcome()
            except SimulationError as error:
                self.outcomes[claim] = error
            except BaseException as error:  # the executor's own; keep the other results first
                broken = error
        if broken:
            raise broken

    def _run_in_parallel(self, executor: Any, slots: int) -> None:
        """Keep `slots` simulations going on the executor or threads, until the study is done."""
        turn = functools.partial(self._record_and_claim, slots)
        with Pool[Claim](slots, executor, patient=False) as pool:
            try:
                while (new := self.store.change(turn, keep=True)) or pool:
                    for claim in new:
                        pool.submit(claim, run_simulator, self.simulate, *self.claims[claim])
                    self._collect(pool, wait=True)
            finally:
                with contextlib.suppress(Exception):
                    self._collect(pool, wait=False)

    def _end(self) -> None:
        try:
            self.store.change(self._close, keep=True)
        finally:
            _UNDER_WAY.discard(self.number)

    def finish(self, workers: Any, executor: Any, show: bool | None) -> None:
        """Run until the study is done. However it ends, every result that came in is kept."""
        (executor, slots), ledger = _executor_and_slots(workers, executor), self.store.ledger
        with progress("measuring", ledger.options.budget, "samples", show, ledger.size) as self.bar:
            try:
                _UNDER_WAY.add(self.number)
                self.store.change(self._begin)
                if executor is not None or slots > 1:
                    self._run_in_parallel(executor, slots)
                else:
                    self._run_serially()
                self._end()  # not in a `finally`, where an interrupt would leave it undone
            except BaseException as error:
                unfinished = [c for c in self.claims if c not in self.outcomes][:slots]
                if unfinished and isinstance(error, KeyboardInterrupt):
                    names = ", ".join(repr(self.claims[claim][0]) for claim in unfinished)
                    error.args = (f"interrupted at alternative {names}",)
                self._end()
                raise
        if self.error:
            raise self.error
