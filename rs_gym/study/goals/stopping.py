"""Whether a study's confidence or guarantee is reached, and whether a stop would come too soon."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rs_gym.fitted.smooth.noise import ENOUGH_TIES
from rs_gym.numerics.jit import Array
from rs_gym.study.inference.diagnostics import (
    could_be_alike,
    favoured_by_time,
    in_gaps,
    too_few,
    unvaried,
)
from rs_gym.study.inference.knowledge import Knowledge

_TIES_BEFORE_EXACT = 5  # results of each, before no variation at all lets a cost stop the study
_NEARLY_SURE = 0.9  # from when a study that explores takes the samples that a confidence would
_LITTLE = 0.04  # of the means' range: what is left to gain, when filling gaps is worth a turn
_TURNS = 2  # samples, of which one may go to what is neglected


class GoalStatus(NamedTuple):
    """Says whether a confidence or guarantee is reached, and what holds it back."""

    reached: str | None = None  # "confidence" or "guarantee"; or "failures", if it never can be
    waiting: Array | None = None  # a mask of those whose few or skewed results hold it back


NOT_YET = GoalStatus()


def goal_status(known: Knowledge) -> GoalStatus:
    """Return the study's status, which is never reached if it has neither of these two goals."""
    if not known.all_ready:
        return NOT_YET
    if known.procedure:
        return _guarantee(known)
    # Its agent would not go back to where a few unlucky results, or none, have put the curve low.
    explores = known.model.has_neighbours and _is_worth_checking(known)
    if explores and (neglected := _neglected(known)) is not None:
        return GoalStatus(None, neglected)
    wanted = known.options.confidence
    return _confidence(known, wanted or _NEARLY_SURE) if wanted or explores else NOT_YET


def _spent(known: Knowledge) -> float:
    return float(np.mean(known.options.cost or 0.0)) * known.ledger.total


def _is_worth_checking(known: Knowledge) -> bool:
    """Return whether any cost has so far come to less than the results' own deviation."""
    return known.options.cost is None or _spent(known) < known.standard_values().std()


def _neglected(known: Knowledge) -> Array | None:
    """Return a mask of those whose turn it is, though the belief has little hope of them; or None.

    While nothing has varied, only repeats of the best result can show whether it was luck.
    As samples become plenty, each gets about the root of its even share, so that no mistake of the
    model's can last. And gaps are filled once little is left to gain near the leader.
    """
    tally, among = known.tally, known.can_measure()
    if tally.never_varied.any() and not (tally.squares.any() or tally.all_alike):
        best = np.arange(known.m) == np.where(tally.counts > 0, tally.means, -np.inf).argmax()
        if (best & among & (tally.counts <= ENOUGH_TIES)).any():
            return best
    if known.ledger.size % _TURNS:
        return None
    least = math.isqrt(known.ledger.size // known.m) - 1
    if (starved := among & (tally.counts < least)).any():
        return starved
    obs, belief = known.state(), known.model.belief
    mean, sd = belief.mean(obs)[0, known.active], belief.sd(obs)[0, known.active]
    is_settled = (mean + 2.0 * sd).max() - mean.max() < _LITTLE * np.ptp(mean)
    return in_gaps(known) if is_settled else None


def _guarantee(known: Knowledge) -> GoalStatus:
    choice, rival = verdict = known.verdict()
    if rival is not None:
        assert known.procedure
        is_stuck = known.procedure.is_stuck(verdict, known.ledger.given_up())
        return GoalStatus("failures") if is_stuck else NOT_YET
    chosen = np.arange(known.m) == choice
    waiting = None if known.tally.yes_no else too_few(known, known.state(), chosen)
    if waiting is None:
        waiting = favoured_by_time(known.latest(), chosen)
    return GoalStatus("guarantee" if waiting is None else None, waiting)


def _waits(known: Knowledge, obs: Array, chosen: Array, limit: float) -> Iterator[Array | None]:
    """Yield a mask of those that a confidence waits for, or None, for each reason that it may."""
    yield too_few(known, obs, chosen)
    yield in_gaps(known)
    yield unvaried(known, obs, limit)
    yield could_be_alike(known, obs, chosen, limit)


def _confidence(known: Knowledge, wanted: float) -> GoalStatus:
    # The exact chance is slow to find, and the more so the more alternatives there are. So a rough
    # one goes first, with less slack where the exact one costs more.
    model, obs, limit = known.model, known.state(), (1.0 - wanted) * (1.0 + 1.0 / known.m)
    if model.values.rough_doubt(obs, limit) > limit or _only_ties(known):
        return NOT_YET
    chosen = model.picked(obs)
    for waiting in () if known.options.is_stated else _waits(known, obs, chosen, 1.0 - wanted):
        if waiting is not None:
            return GoalStatus(None, waiting)
    if not known.options.confidence:
        return NOT_YET
    is_reached = known.is_rough or known.latest().prospects(with_cost=False).all_right[0] >= wanted
    return GoalStatus("confidence") if is_reached else NOT_YET


def _only_ties(known: Knowledge) -> bool:
    """Return whether too little has varied for a stop to mean anything."""
    tally, options = known.tally, known.options
    if options.is_stated or tally.squares.any() or known.active.sum() == options.select:
        return False
    if known.yes_no or known.model.has_neighbours:
        return tally.all_alike
    return options.cost is not None and bool(tally.counts[known.active].min() < _TIES_BEFORE_EXACT)


def too_soon_to_stop(known: Knowledge) -> bool:
    """Return whether to overrule an agent that finds no sample worth its cost.

    A rule that looks at one alternative at a time sees too little to gain in a run of zeros or of
    ones, and where neighbours move together. The study then goes on while more is at stake than
    has been spent.
    """
    if _only_ties(known):
        return True
    has_a_run = known.yes_no and not known.tally.squares[known.active].all()
    is_misled = known.all_ready and (has_a_run or known.model.has_neighbours)
    return bool(is_misled and known.prospects().cost[0] > _spent(known))
