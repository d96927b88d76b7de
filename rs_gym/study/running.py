"""A study's loop on a simulator: one run at a time, or several on an executor."""

import contextlib
import functools
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, cast

import numpy as np

from rs_gym import checks
from rs_gym.envs.sources import Simulate, SimulationError, run_simulator, sample_keys
from rs_gym.study import ahead
from rs_gym.study.ledger import NO_BLOCK, Claim, Ledger
from rs_gym.study.planner import Planner
from rs_gym.study.store import Store

MAX_WORKERS = 10_000
_QUICK = 0.02  # seconds; saving after each simulation that is quicker would take most of the time
_NUMBERS = itertools.count(1)
Outcome = tuple[Claim, float | SimulationError]


@contextlib.contextmanager
def _pool(workers: Any, executor: Any) -> Iterator[tuple[Any, int]]:
    """An executor, or None to run in this thread, and how many runs to keep going."""
    if hasattr(workers, "submit"):
        if executor is not None:
            raise ValueError("with executor, workers is the number of runs to keep going")
        workers, executor = None, workers
    if executor is None:
        n = checks.whole_number("workers", 1 if workers is None else workers, 1, MAX_WORKERS)
        own = futures.ThreadPoolExecutor(n) if n > 1 else None
        try:
            yield own, n
        finally:
            if own:
                own.shutdown(wait=False, cancel_futures=True)
        return
    if not hasattr(executor, "submit"):
        raise ValueError(f"executor must be as in concurrent.futures, not {executor!r:.60}")
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if workers is None:
        client = getattr(executor, "_client", None)
        workers = (
            sum(client.nthreads().values()) if client else getattr(executor, "_max_workers", 0)
        )
        if not workers:
            raise ValueError("how many runs this executor takes is not known: add workers=n")
    yield executor, checks.whole_number("workers", workers, 1, MAX_WORKERS)


class Run:
    def __init__(
        self, store: Store, plan: Callable[[Ledger], Planner], simulate: Simulate, skip: bool
    ) -> None:
        self.store, self.plan, self.simulate, self.skip = store, plan, simulate, skip
        self.claims: dict[Claim, tuple[Any, int]] = {}  # each one's alternative and random key
        self.outcomes: list[Outcome] = []  # that the ledger does not have yet
        self.error: SimulationError | None = None
        self.number, self.bar = next(_NUMBERS), cast(Any, None)
        self.slowest = np.inf  # seconds, of the recent simulations in this thread

    def _settle(self, ledger: Ledger) -> None:
        while self.outcomes:
            claim, outcome = self.outcomes.pop(0)
            del self.claims[claim]
            if not isinstance(outcome, SimulationError):
                ledger.settle(claim, outcome)
                continue
            ledger.fail(claim, str(outcome), self.skip)
            if not self.skip:
                self.error = self.error or outcome
            elif ledger.is_hopeless(claim.alternative):
                if ledger.can_spare(claim.alternative):
                    ledger.drop(claim.alternative, failed=True)
                else:
                    self.error = outcome
                    outcome.add_note("No alternative is left that works and could take its place.")
        if self.bar is not None:
            self.bar.update(ledger.size - self.bar.n)

    def _take_over(self, ledger: Ledger, by_hand: bool = False) -> None:
        """What a Study that is gone was running goes back, and so is run here.

        At the start, so does what was asked for `by_hand`, of this Study or of one that is gone.
        """
        gone = set(filter(self.store.is_gone, {claim.owner for claim in ledger.pending}))
        for claim in list(ledger.pending):
            if claim.running:
                abandoned = claim.owner in gone
            else:
                abandoned = by_hand and claim.owner in {*gone, self.store.owner}
            if abandoned:
                ledger.release(claim)

    def _turn(self, slots: int, ledger: Ledger) -> list[Claim]:
        """Record what has come in, and claim runs until `slots` are going."""
        self._settle(ledger)
        if len(ledger.pending) > len(self.claims):
            self._take_over(ledger)
        planner, owner, new = self.plan(ledger), self.store.owner, list[Claim]()
        if slots == 1 and not (ledger.pending or self.error):
            several = ahead.next_several(planner)
            if not planner.all_ready and self.slowest < _QUICK and not ledger.rests:
                several = ahead.first_results(planner)
            new = [ledger.claim(i, NO_BLOCK, owner, self.number) for i in several.tolist()]
        while len(self.claims) + len(new) < slots and not self.error:
            if (claim := planner.claim(planner.most, owner, self.number)) is None:
                break
            new.append(claim)
        # Common random numbers: every alternative gets the first one's stream.
        streams = np.array([0 if ledger.options.paired else c.alternative for c in new], np.int64)
        runs = np.array([claim.run for claim in new], np.int64)
        keys = sample_keys(planner.episode.repeat(len(new)), streams, runs).tolist()
        for claim, key in zip(new, keys, strict=True):
            self.claims[claim] = ledger.names[claim.alternative], key
        return new

    def _close(self, ledger: Ledger) -> None:
        self._settle(ledger)
        self.claims.clear()
        for claim in list(ledger.pending):  # an interrupt may have left one that `claims` lacks
            if (claim.owner, claim.running) == (self.store.owner, self.number):
                ledger.release(claim)

    def _in_turn(self) -> None:
        store, turn = self.store, functools.partial(self._turn, 1)
        while new := store.change(turn, hold=self.slowest < _QUICK, undo=False):
            for claim in new:
                began = time.monotonic()
                try:
                    self.outcomes.append((claim, run_simulator(self.simulate, *self.claims[claim])))
                except SimulationError as error:
                    self.outcomes.append((claim, error))
                    store.change(self._close, undo=False)
                    break
                took = time.monotonic() - began
                self.slowest = took if self.slowest == np.inf else max(took, 0.99 * self.slowest)
                if self.slowest >= _QUICK and claim is not new[-1]:
                    store.change(self._settle, undo=False)
                elif store.is_overdue:
                    store.change(self._settle, hold=True, undo=False)

    def _collect(self, going: dict[Any, Claim]) -> None:
        broken = None
        for future in [future for future in going if future.done()]:
            claim = going.pop(future)
            try:
                self.outcomes.append((claim, future.result()))
            except SimulationError as error:
                self.outcomes.append((claim, error))
            except BaseException as error:  # the executor's own; keep the other results first
                broken = error
        if broken:
            raise broken

    def _together(self, executor: Any, slots: int) -> None:
        turn, going = functools.partial(self._turn, slots), dict[Any, Claim]()
        try:
            while True:
                for claim in self.store.change(turn, undo=False):
                    future = executor.submit(run_simulator, self.simulate, *self.claims[claim])
                    going[future] = claim
                if not going:
                    return
                futures.wait(going, return_when=futures.FIRST_COMPLETED)
                self._collect(going)
        finally:
            with contextlib.suppress(Exception):
                self._collect(going)
            for future in going:
                future.cancel()

    def finish(self, workers: Any, executor: Any) -> None:
        """Run until the study is done. However it ends, every result that came in is kept."""
        with _pool(workers, executor) as (pool, slots), contextlib.ExitStack() as stack:
            if getattr(sys.stderr, "isatty", bool)():
                from tqdm import tqdm

                ledger = self.store.ledger
                shown = {"total": ledger.options.budget, "initial": ledger.size, "unit": " samples"}
                self.bar = stack.enter_context(tqdm(**shown, delay=0.5, leave=False))
            try:
                self.store.change(functools.partial(self._take_over, by_hand=True))
                self._in_turn() if pool is None else self._together(pool, slots)
            except KeyboardInterrupt as interrupt:
                unfinished = [c for c in self.claims if c not in dict(self.outcomes)][:slots]
                if names := [repr(self.claims[claim][0]) for claim in unfinished]:
                    interrupt.args = (f"interrupted at alternative {', '.join(names)}",)
                raise
            finally:
                self.store.change(self._close, undo=False)
        if self.error:
            raise self.error
