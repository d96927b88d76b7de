"""Procedures that choose within a margin of the best, with a stated probability, for every truth.

They read the results themselves, and no belief.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rs_gym import checks
from rs_gym.fitted.blocks.cells import has_parts
from rs_gym.fitted.results import Results
from rs_gym.numerics.jit import Array
from rs_gym.study.goals import martingales
from rs_gym.study.inference.tally import Tally
from rs_gym.study.ledger import NO_BLOCK, Ledger

KN_FIRST = 10  # results of each in KN's first stage
_MOST_FOR_KN = 2_000  # alternatives
_SETTLED = 20  # results; with fewer, the t martingale cannot grow large whatever they are
_AMPLE = 25  # times a rival's results, past which more of one's own hardly help to clear it
_UNEVEN = 5.0  # how far a ratio of deviations is followed


class Verdict(NamedTuple):
    """A verdict says which alternative a procedure would choose, and whether that is guaranteed."""

    choice: int  # so far
    rival: int | None  # one that stands in its way; None once it is guaranteed


class Procedure(ABC):
    """A procedure decides when the choice is guaranteed, and what to measure until then.

    `error` is the chance of a mistake that each comparison of two alternatives is allowed. The
    `tally` is of the results divided by `unit`.
    """

    def __init__(self, ledger: Ledger, tally: Tally, unit: float) -> None:
        self.tally, self.unit = tally, unit
        self.margin = ledger.options.in_units_of(unit).margin or 0.0
        self.active = np.setdiff1d(np.arange(len(ledger.names)), list(ledger.dropped))
        # A wrong choice is one of M - 1, and each would have had to clear the truly best.
        self.error = (1.0 - (ledger.options.guarantee or 0.0)) / (len(ledger.names) - 1)

    @abstractmethod
    def verdict(self, ledger: Ledger) -> Verdict:
        """Return the verdict on the results so far. The first results must be in."""

    @abstractmethod
    def next(self, verdict: Verdict, promised: Array) -> int:
        """Return the alternative to measure, while the verdict has a rival.

        `promised` (M,) counts each alternative's results, including those that are pending.
        """

    @abstractmethod
    def is_stuck(self, verdict: Verdict, given_up: list[int]) -> bool:
        """Return whether the guarantee is out of reach, since these can be measured no more."""


class ByTests(Procedure):
    """Such a procedure guarantees its choice once a martingale test clears each rival.

    The tests hold however the samples are shared out. The closest rival goes first.
    """

    @abstractmethod
    def _standing(self, ledger: Ledger) -> tuple[int, Iterator[int]]:
        """Return the choice, and the rivals that are not cleared, which are tested on demand."""

    @abstractmethod
    def _dues(self, first: int, promised: Array) -> Array:
        """Return how many results the choice should have before each rival's next, as (M,)."""

    def verdict(self, ledger: Ledger) -> Verdict:
        first, rivals = self._standing(ledger)
        return Verdict(first, next(rivals, None))

    def next(self, verdict: Verdict, promised: Array) -> int:
        first, rival = verdict
        assert rival is not None
        return first if promised[first] < self._dues(first, promised)[rival] else rival

    def is_stuck(self, verdict: Verdict, given_up: list[int]) -> bool:
        stuck, other = sorted(verdict, key=lambda i: i not in given_up)
        counts = self.tally.counts
        return stuck in given_up and (other in given_up or counts[other] >= _AMPLE * counts[stuck])

    def several(self, ledger: Ledger, n: int) -> Array:
        """Return n alternatives to measure, while the verdict has a rival.

        The rivals take turns, closest first, and the choice keeps up with them. To do so it
        no more than doubles its results, since a few lucky ones may have put it ahead.
        """
        (first, rivals), counts = self._standing(ledger), self.tally.counts
        turns = np.fromiter(itertools.islice(rivals, n), np.int64)
        behind = np.ceil(self._dues(first, counts)[turns]) - counts[first]
        # Before each rival's turn, the choice has had what that rival calls for.
        caught_up = np.maximum.accumulate(np.clip(behind, 0.0, counts[first])).astype(np.int64)
        batch = np.insert(turns, np.arange(len(turns)).repeat(np.diff(caught_up, prepend=0)), first)
        return np.r_[batch, np.resize(np.r_[first, turns], n)][:n]


class Anytime(ByTests):
    """This is the anytime procedure on independent results. It chooses the highest plain mean."""

    def __init__(self, ledger: Ledger, tally: Tally, unit: float) -> None:
        super().__init__(ledger, tally, unit)
        self._threshold = martingales.log_threshold_of_two(self.error)

    def _variances(self) -> Array:
        """Return rough noise variances, which only share out samples and order the rivals.

        Each includes one result's worth of the usual variance, so that results which tie stay in
        play.
        """
        usual = self.tally.squares.sum() / self.tally.size or 1.0
        return (self.tally.squares + usual) / np.maximum(self.tally.counts, 1.0)

    def _standing(self, ledger: Ledger) -> tuple[int, Iterator[int]]:
        tally, active = self.tally, self.active
        means = tally.means + (tally.yes_no and tally.sign < 0)
        first = int(active[means[active].argmax()])
        errors = self._variances() / np.maximum(tally.counts, 1.0)
        z = (means[first] - means + self.margin) / np.sqrt(errors + errors[first])
        # Results that tie, where others vary, may be a run of luck and not a constant.
        squares = np.where(tally.squares > 0, tally.squares, tally.squares.sum() / tally.size)
        evidence = functools.partial(martingales.log_evidence, tally.counts, means, squares, first)
        return first, (
            j
            for j in active[np.lexsort((tally.counts[active], z[active]))].tolist()
            if j != first and evidence(j, self.margin, tally.yes_no) < self._threshold
        )

    def _dues(self, first: int, promised: Array) -> Array:
        # Glynn and Juneja (2004): the leader's (count / deviation)² is the sum of its rivals'.
        variances = self._variances()
        variances = np.clip(variances / variances[first], _UNEVEN**-2, _UNEVEN**2)
        shares = promised[self.active] ** 2 / variances[self.active]
        due = math.sqrt(max(shares.sum() - promised[first] ** 2, 0.0))
        # Of two that are far apart in their counts, or have few results, the one with fewer goes.
        apart = _UNEVEN * len(self.active)
        is_short = promised < max(_SETTLED, promised[first] / apart)
        return np.where(is_short, promised + 1.0, np.maximum(max(due, _SETTLED), promised / apart))


class PairedAnytime(ByTests):
    """This is the anytime procedure on the differences within the blocks that two rivals share."""

    def __init__(
        self, ledger: Ledger, tally: Tally, unit: float, results: Callable[[], Results]
    ) -> None:
        super().__init__(ledger, tally, unit)
        self._results = results
        self._turns = None if ledger.options.blocks is None else np.argsort(ledger.block_order)
        self._turn_of: list[int] = []  # each numbered block's place in the study's random order

    def _cells(self, ledger: Ledger) -> Results:
        """Return each alternative's mean in each block, in the order of the blocks."""
        found = self._results()
        if self._turns is not None:
            new = ledger.blocks[len(self._turn_of) :]
            self._turn_of += [self._turns[ledger.options.blocks.find(label)] for label in new]
            found = found._replace(blocks=np.array(self._turn_of)[found.blocks])
        return found.those(np.asarray(found.blocks) != NO_BLOCK).as_cells()

    def _standing(self, ledger: Ledger) -> tuple[int, Iterator[int]]:
        cells, m = self._cells(ledger), len(ledger.names)
        owners, blocks = cells.alternatives, np.asarray(cells.blocks)
        values = self.tally.sign * cells.values

        def against(i: int) -> tuple[Array, ...]:
            """Return each shared cell's rival and i's lead; then each rival's mean and error."""
            own = np.full(blocks.max(initial=0) + 1, np.nan)
            own[blocks[owners == i]] = values[owners == i]
            leads = own[blocks] - values
            rivals, leads = owners[~np.isnan(leads)], leads[~np.isnan(leads)]
            shared = np.maximum(np.bincount(rivals, minlength=m), 1)
            mean = np.bincount(rivals, leads, m) / shared
            squares = np.bincount(rivals, (leads - mean[rivals]) ** 2, m)
            return rivals, leads, mean, np.sqrt(squares + self.margin**2 + 1e-300) / shared

        first = int(self.active[self.tally.counts[self.active].argmax()])
        defeats = dict[int, float]()
        while first not in defeats:  # move to whoever leads it most, on the blocks they share
            rivals, leads, mean, error = against(last := first)
            defeats[last] = -float((mean / error).min())
            first = int(mean.argmin()) if mean.min() < 0.0 else last
        # Leads on different blocks may go round in a circle. Then take the least surely beaten.
        if (choice := min(defeats, key=defeats.__getitem__)) != last:
            rivals, leads, mean, error = against(choice)
        z = (mean + self.margin) / error
        span, threshold = float(np.ptp(values)) if values.size else 0.0, -math.log(self.error)
        test = self.margin, self.tally.yes_no, ledger.options.most_each, span
        leads = leads[np.argsort(rivals, kind="stable")]
        ends = np.r_[0, np.bincount(rivals, minlength=m).cumsum()]
        return choice, (
            j
            for j in self.active[np.argsort(z[self.active])].tolist()
            if j != choice
            and martingales.log_paired_evidence(leads[ends[j] : ends[j + 1]], *test) < threshold
        )

    def _dues(self, first: int, promised: Array) -> Array:
        return promised + 1.0


class KN(Procedure):
    """This is the fully sequential procedure of Kim and Nelson (2001).

    A stage is one result of each survivor: its k-th, or that of a block.

    After r stages, i is out if another's sum leads by more than max(0, h² S² / 2δ - δ r / 2), where
    δ is the margin, and S² the first stage's variance of the pair's differences.
    """

    def __init__(self, ledger: Ledger, tally: Tally, unit: float) -> None:
        super().__init__(ledger, tally, unit)
        m = checks.whole_number(
            "with KN, the number of alternatives", len(ledger.names), 2, _MOST_FOR_KN
        )
        self.h_squared = (KN_FIRST - 1) * ((2.0 * self.error) ** (-2.0 / (KN_FIRST - 1)) - 1.0)
        self.alive: list[int] = self.active.tolist()
        self._seen, self._stages, self._sums = 0, 0, np.zeros(m)
        self._unblocked = [0] * m
        self._waiting: dict[tuple[bool, int], dict[int, float]] = {}
        self._first_stage: list[Array] = []
        self._slack = np.zeros((m, m))  # h² S² / 2δ

    def _play(self, results: dict[int, float]) -> None:
        """Add a whole stage to the sums, and eliminate those that fall too far behind."""
        row, alive = np.zeros(len(self._sums)), np.array(self.alive)
        row[alive] = [results[i] for i in self.alive]
        row[alive] -= row[alive[0]]  # so that a large offset costs no digits
        self._sums += row
        self._stages += 1
        if self._stages <= KN_FIRST:
            self._first_stage.append(row)
            if self._stages < KN_FIRST:
                return
            cov = np.cov(self._first_stage, rowvar=False)
            variances = cov.diagonal() + cov.diagonal()[:, None] - 2.0 * cov
            self._slack = self.h_squared * variances / (2.0 * self.margin)
        room = np.maximum(self._slack[np.ix_(alive, alive)] - 0.5 * self.margin * self._stages, 0.0)
        behind = self._sums[alive] - self._sums[alive, None]
        tied = (behind == 0.0) & (room == 0.0) & (alive < alive[:, None])
        self.alive = alive[~((behind > room) | tied).any(axis=1)].tolist()

    def verdict(self, ledger: Ledger) -> Verdict:
        columns = (
            ledger.alternatives,
            ledger.block_numbers,
            self.tally.sign * ledger.values / self.unit,
        )
        for i, block, value in zip(*(c[self._seen :].tolist() for c in columns), strict=True):
            self._unblocked[i] += block == NO_BLOCK
            key = (block == NO_BLOCK, self._unblocked[i] if block == NO_BLOCK else block)
            self._waiting.setdefault(key, {}).setdefault(i, value)
            keys = [key]
            while keys and len(self.alive) > 1:
                results, before = self._waiting[key := keys.pop()], len(self.alive)
                if len(results) >= before and all(j in results for j in self.alive):
                    self._play(self._waiting.pop(key))
                    if len(self.alive) < before:  # stages that only the losers lacked are whole
                        keys = list(reversed(self._waiting))
        self._seen = ledger.size
        ranked = sorted(self.alive, key=lambda i: -self._sums[i])
        return Verdict(ranked[0], ranked[1] if len(ranked) > 1 else None)

    def stage(self, promised: Array) -> Array:
        """Return the survivors that the coming stage still lacks."""
        alive = np.array(self.alive)
        return alive[promised[alive] == promised[alive].min()]

    def is_stuck(self, verdict: Verdict, given_up: list[int]) -> bool:
        return not set(given_up).isdisjoint(self.alive)

    def next(self, verdict: Verdict, promised: Array) -> int:
        return int(self.stage(promised)[0])


def has_holes(ledger: Ledger) -> bool:
    """Return whether a paired study has skipped a failure, and so has blocks that are not whole."""
    return ledger.options.paired and any(failure.skipped for failure in ledger.failures)


def against_kn(ledger: Ledger, tally: Tally) -> Iterator[str]:
    """Yield a sentence for each reason why KN would not hold."""
    if has_parts(ledger.blocks):
        yield "KN needs independent blocks, so these nested ones get the anytime procedure."
    if has_holes(ledger):
        yield "KN needs whole blocks, so after a skipped failure the anytime procedure took over."
    # On rare successes its first stage sees no variance, and it is wrong most of the time.
    if tally.yes_no and tally.size:
        yield "KN is for normal results, so these yes/no ones get the anytime procedure."


def procedure_for(
    ledger: Ledger, tally: Tally, unit: float, in_blocks: Callable[[], Results] | None
) -> Procedure:
    """Return the procedure that the options ask for, or the anytime one where KN would not hold.

    `in_blocks` gives the results, if they have blocks.
    """
    if ledger.options.procedure == "kn" and not any(against_kn(ledger, tally)):
        return KN(ledger, tally, unit)
    if in_blocks:
        return PairedAnytime(ledger, tally, unit, in_blocks)
    return Anytime(ledger, tally, unit)
