"""All that has happened in a study. Nothing here is statistics."""

import copy
import functools
import uuid
from typing import NamedTuple

import numpy as np

from rs_gym import checks
from rs_gym.checks import MAX_RESULTS, Array
from rs_gym.fitted.blocks.cells import NO_BLOCK
from rs_gym.numerics.random import seed_apart
from rs_gym.study.names import Labels
from rs_gym.study.options import Options

_TRIES, _TRIES_ONCE_IT_WORKED = 10, 50  # failures in a row, after which one is given up
_EDITED_IN_PLACE = ("pending", "failures", "dropped", "runs", "spare", "ahead", "streaks", "rests")


@functools.lru_cache(maxsize=4)
def _shuffled(seed: int, n: int) -> Array:
    return np.random.default_rng(seed_apart("blocks", seed)).permutation(n)


class Claim(NamedTuple):
    """A claim is a suggestion whose result is awaited."""

    alternative: int
    run: int  # which of the alternative's random streams it has
    block: int
    owner: str  # the Study object that handed it out
    running: int  # which call of `Study.run` has it; 0 if it is in the user's hands


class Failure(NamedTuple):
    """A failure records a simulation that gave no usable result."""

    alternative: int
    run: int
    message: str
    skipped: bool  # if not, the same run is tried again


class Mark(NamedTuple):
    """A ledger that is edited no more, and the number of its blocks."""

    ledger: "Ledger"  # its drafts share its `blocks`, and may have added to them
    blocks: int

    def restored(self) -> "Ledger":
        """Return the ledger as it was."""
        if len(self.ledger.blocks) > self.blocks:
            self.ledger.blocks = Labels(self.ledger.blocks[: self.blocks])
        return self.ledger


class Ledger:
    """A ledger records a study's results, pending suggestions, failures and dropped alternatives.

    Alternatives and blocks go by their numbers, which are their places in `names` and `blocks`. A
    run is one measurement of an alternative, and its number picks the random stream. If the options
    list all the blocks, a run's number is its block's, and they are numbered as they are begun.
    """

    def __init__(self, names: Labels, options: Options) -> None:
        self.id = uuid.uuid4().hex
        self.names, self.options, self.blocks = names, options, Labels()
        self.size = 0  # the number of results
        self._places, self._values = np.empty((2, 64), np.int32), np.empty(64)
        self._counts = np.zeros(0)  # how often each of the first results occurs; the rest, once
        self.pending: list[Claim] = []
        self.failures: list[Failure] = []
        self.dropped: dict[int, bool] = {}  # True where its failures were the reason
        self.runs = [0] * len(names)  # streams handed out
        self.spare: list[tuple[int, int]] = []  # (alternative, run) that were handed back
        self.ahead: set[tuple[int, int]] = set()  # that were told before they were handed out
        self._unused = 0  # no block before this place in `block_order` is still without a number
        self.streaks: dict[int, int] = {}  # failures since each one's last result
        self.asked = 0  # claims made so far
        # For each one that was cancelled: (cancels in a row, `asked` when it may return).
        self.rests: dict[int, tuple[int, int]] = {}

    @property
    def alternatives(self) -> Array:
        """Return the number of each result's alternative, in the order told."""
        return self._places[0, : self.size]

    @property
    def block_numbers(self) -> Array:
        """Return the number of each result's block, which is NO_BLOCK if it has none."""
        return self._places[1, : self.size]

    @property
    def values(self) -> Array:
        """Return the results, in the order told and in the user's units."""
        return self._values[: self.size]

    @property
    def total(self) -> int:
        """Return the number of results, with each as often as it occurs."""
        return self.size + int(self._counts.sum()) - len(self._counts)

    def counts_from(self, start: int) -> Array | None:
        """Return how often each result from `start` on occurs; None if each does once."""
        if start >= len(self._counts):
            return None
        return np.r_[self._counts[start:], np.ones(self.size - len(self._counts))]

    def begin_with(
        self, alternatives: Array, values: Array, blocks: Array, counts: Array | None
    ) -> None:
        """Record a table's results as the first ones. Their `counts` are never saved."""
        self.append(alternatives, values, blocks)
        self.asked = self.size  # its order is that of its alternatives, or else the one measured
        self.runs = np.bincount(alternatives, counts, len(self.names)).astype(np.int64).tolist()
        self._counts = self._counts if counts is None else counts.astype(float)

    def mark(self) -> Mark:
        """Return a mark of this ledger. From now on, only its drafts may be edited."""
        return Mark(self, len(self.blocks))

    def draft(self) -> "Ledger":
        """Return a copy to edit, which is quick to make however many results and blocks there are.

        It adds those to this ledger's own arrays and list, beyond their present ends. So only one
        draft may be in use at a time. To change the `names`, put a copy in their place.
        """
        other = object.__new__(Ledger)
        other.__dict__ = vars(self).copy()
        for name in _EDITED_IN_PLACE:
            setattr(other, name, getattr(self, name).copy())
        return other

    def copy(self, size: int | None = None) -> "Ledger":
        """Return a copy with the first `size` results, or with all, which is free of this one."""
        other = self.draft()
        other.size = self.size if size is None else size
        other.names, other.blocks = copy.copy(self.names), copy.copy(self.blocks)
        other._places, other._values = self._places[:, : other.size], other.values  # with no room
        return other

    def restate(self, values: Array, options: Options) -> None:
        """Give a copy the same results in other terms, with the options that go with those."""
        self._values, self.options = values, options

    def continues(self, earlier: "Ledger") -> bool:
        """Return whether this is the same study as `earlier`, with every result that it has."""
        n = earlier.size
        same = self.id == earlier.id or not earlier.id  # format 1 has no id
        told = zip((*self._places, self._values), (*earlier._places, earlier._values), strict=True)
        return same and self.size >= n and all(np.array_equal(a[:n], b[:n]) for a, b in told)

    def next_run(self, i: int) -> int:
        """Hand out a run of alternative i: the lowest that was handed back, or else a new one."""
        if self.spare and (own := [pair for pair in self.spare if pair[0] == i]):
            self.spare.remove(first := min(own))
            return first[1]
        run = self.runs[i]
        self._use(i, run)
        return run

    def _use(self, i: int, run: int) -> None:
        """Note that a run of i which was never handed out is taken, so that it never will be."""
        self.ahead.add((i, run))
        while (i, self.runs[i]) in self.ahead:
            self.ahead.remove((i, self.runs[i]))
            self.runs[i] += 1

    @property
    def block_order(self) -> Array:
        """Return the places of the options' blocks, in the random order in which they are begun."""
        return _shuffled(self.options.seed, len(self.options.blocks))

    def block_of(self, run: int) -> int:
        """Return the number of the block that a run of a paired study is in, adding it if new."""
        if self.options.blocks is None:
            return self.blocks.number(run)
        while len(self.blocks) <= run:
            self.blocks.number(self.options.blocks[self.block_order[self._unused]], exactly=True)
            self._unused += 1
        return run

    def has_runs_left(self, i: int) -> bool:
        """Return whether i can still be asked for: it lacks a block, and has not been given up."""
        lacks_one = self.runs[i] < self.options.most_each or any(j == i for j, _ in self.spare)
        return lacks_one and self.streaks.get(i, 0) < _TRIES_ONCE_IT_WORKED

    def is_open(self, i: int, run: int) -> bool:
        """Return whether this run of i has yet to be handed out."""
        return run >= self.runs[i] and (i, run) not in self.ahead

    def claim(self, i: int, block: int, owner: str, running: int, run: int | None = None) -> Claim:
        """Record and return a pending suggestion of i. In a paired study its run sets its block.

        That is its next run, unless `run` names another that `is_open`.
        """
        if run is None:
            run = self.next_run(i)
        elif self.options.blocks is None:
            self.runs[i] = run + 1  # blocks never run out, so those passed over are not missed
        else:
            self._use(i, run)
        block = self.block_of(run) if self.options.paired else block
        self.pending.append(claim := Claim(i, run, block, owner, running))
        self.asked += 1
        return claim

    def release(self, claim: Claim) -> None:
        """Withdraw a claim; its run is handed out again."""
        if claim in self.pending:
            self.pending.remove(claim)
            self.spare.append((claim.alternative, claim.run))

    def cancel(self, claim: Claim) -> None:
        """Withdraw a claim. An alternative cancelled repeatedly sits out ever more turns."""
        self.release(claim)
        times = self.rests.get(claim.alternative, (0, 0))[0] + 1
        self.rests[claim.alternative] = times, self.asked + 2 ** min(times - 1, 20) - 1

    def append(self, i: int | Array, values: float | Array, blocks: int | Array) -> None:
        """Add one result, or an array of them, without touching the claims."""
        end = self.size + np.size(values)
        if end > len(self._values):
            checks.whole_number("the number of results", end, 0, MAX_RESULTS)
            room = min(max(end, self.size * 3 // 2 + 64), MAX_RESULTS) - self.size
            self._places = np.pad(self._places[:, : self.size], ((0, 0), (0, room)))
            self._values = np.pad(self.values, (0, room))
        new = slice(self.size, end)
        self._places[0, new], self._places[1, new], self._values[new] = i, blocks, values
        self.size = end

    def _worked(self, i: int) -> None:
        self.streaks.pop(i, None)
        self.rests.pop(i, None)

    def settle(self, claim: Claim, value: float) -> None:
        """Record the result of a claim, which is then no longer pending."""
        self._close(claim)
        self.append(claim.alternative, value, claim.block)
        self._worked(claim.alternative)

    def _close(self, claim: Claim) -> None:
        """Forget a claim whose run is used up, so that the run is not handed out again."""
        if claim in self.pending:
            self.pending.remove(claim)
        elif (claim.alternative, claim.run) in self.spare:  # it was cancelled as it ran
            self.spare.remove((claim.alternative, claim.run))

    def tell(self, i: int, values: Array, blocks: Array, owner: str) -> None:
        """Record results of alternative i that the Study `owner` was told.

        Each answers a waiting suggestion of i, if there is one: that of its block, or else the
        oldest, with the teller's own first.
        """
        waiting = [c for c in self.pending if c.alternative == i and not c.running]
        waiting.sort(key=lambda claim: claim.owner != owner)
        for k, block in enumerate(blocks):
            if not (waiting or self.spare or self.options.paired):
                self.runs[i] += len(blocks) - k
                self.append(i, values[k:], blocks[k:])
                break
            claim = next((c for c in waiting if c.block == block), waiting[0] if waiting else None)
            if claim is None:
                claim = self.claim(i, NO_BLOCK, owner, 0)
                self.asked -= 1  # it was not
            else:
                waiting.remove(claim)
            # With common random numbers a run is a block. Otherwise only the user knows the block.
            known = block == NO_BLOCK and self.options.paired
            self.append(i, values[k], claim.block if known else block)
            self._close(claim)
        if len(values):
            self._worked(i)

    def tell_cells(self, i: int, values: Array, blocks: Array) -> None:
        """Do as `tell` in a study of given blocks, where i must have no result in these yet."""
        told = set(blocks.tolist())
        self.pending = [c for c in self.pending if c.alternative != i or c.block not in told]
        self.spare = [(j, run) for j, run in self.spare if j != i or run not in told]
        for run in sorted(told):
            if run >= self.runs[i]:
                self._use(i, run)
        self.append(i, values, blocks)
        if len(values):
            self._worked(i)

    def fail(self, claim: Claim, message: str, skip: bool) -> None:
        """Record that a claim's simulation failed, and with `skip` give its run up.

        Otherwise the failure stops the study, and the run is tried once more, since the cause may
        have been mended.
        """
        i = claim.alternative
        skip = skip or any(f[:2] == (i, claim.run) for f in self.failures)
        self.failures.append(Failure(i, claim.run, message[:500], skip))
        if skip:
            self._close(claim)
            self.streaks[i] = self.streaks.get(i, 0) + 1
        else:
            self.release(claim)

    def is_hopeless(self, i: int, needed: int) -> bool:
        """Return whether alternative i has failed so often in a row that it should be dropped.

        One that has the `needed` first results is never dropped, though it may be given up.
        """
        if (streak := self.streaks.get(i, 0)) < _TRIES and self.has_runs_left(i):
            return False
        results = int(np.count_nonzero(self.alternatives == i))
        running = any(claim.alternative == i for claim in self.pending)
        given_up = streak >= _TRIES_ONCE_IT_WORKED or not (self.has_runs_left(i) or running)
        return (results == 0 and streak >= _TRIES) or (given_up and results < needed)

    def given_up(self) -> list[int]:
        """Return those that have failed so often in a row that they are asked for no more."""
        return [i for i, streak in self.streaks.items() if streak >= _TRIES_ONCE_IT_WORKED]

    def try_again(self) -> None:
        """Give another chance to those that were given up."""
        for i in self.given_up():
            del self.streaks[i]

    def can_spare(self, i: int) -> bool:
        """Return whether enough alternatives would be left to select from, if i were dropped."""
        return len(self.names) - len(self.dropped.keys() | {i}) >= self.options.select

    def drop(self, i: int, failed: bool = False) -> None:
        """Drop alternative i, and withdraw its suggestions unless they are being simulated."""
        self.dropped[i] = failed
        for claim in [c for c in self.pending if c.alternative == i and not c.running]:
            self.release(claim)
