"""Choosing several of a run's measurements at once, which saves most of the time spent choosing."""

import itertools

import numpy as np

from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.numerics.jit import Array
from rs_gym.numerics.special import power_of_two_below
from rs_gym.study.goals.guarantee import KN, ByTests
from rs_gym.study.planning.chooser import MAX_CELLS
from rs_gym.study.planning.planner import Planner

_RESULTS_PER_CHOICE = 20  # a belief gives no more choices than a twentieth of its results
_MOST_PAIRED = 1024  # choices, in a study whose every fit goes through all its results
_CHOICES = 4  # that a large batch takes of an agent that is asked for one at a time
_FEWEST_GUARANTEED = 64  # alternatives; with fewer, choosing one by one is quick enough
_RIVALS_PER_CHOICE = 4  # under a guarantee, which then takes about 4% more samples than one by one
_NONE = np.empty(0, np.int64)


def _in_turn(planner: Planner, alternatives: Array, counts: Array) -> Array:
    return alternatives[np.argsort(planner.model.turns(alternatives, counts), kind="stable")]


def first_results(planner: Planner) -> Array:
    """Return an alternative for each first result that is lacking, as far as the budget allows.

    They are in the order in which they would be asked for one by one.
    """
    counts, lacking = planner.tally.counts, planner.lacking(planner.tally.counts)
    levels = np.arange(planner.model.needed)[:, None]
    level, wanted = np.nonzero((counts <= levels) & (levels < counts + lacking))
    return _in_turn(planner, wanted, level)[: planner.most - planner.ledger.size]


def _in_blocks(planner: Planner, obs: Array, first: Array, n: int) -> Array:
    """Return up to n to measure in a paired study, starting with `first`.

    An agent that does not draw its choices makes each as if those before it brought no surprise.
    In a large batch each stands for several samples, though it never more than doubles a count.
    """
    model, chooser, size = planner.model, planner.chooser, planner.ledger.size
    quick = chooser.choose(model, obs, size, planner.out, n)
    order = np.argsort(model.distances(planner.only(obs, planner.active)), kind="stable")
    nearest = order[planner.active[order]].tolist()  # to changing the choice
    counts, taken = planner.tally.counts.copy(), list[int]()

    def take(wanted: int) -> None:
        """Add a sample of `wanted`, or else the nearest that `sources.worth_a_sample` allows."""
        limit = min(planner.options.most_each - 1.0, np.partition(counts, -2)[-2])
        for i in itertools.chain([wanted], nearest):
            if counts[i] <= limit:
                counts[i] += 1.0
                taken.append(i)
                return

    for i in np.r_[first, quick][:n].tolist():
        take(i)
    new, repeats = taken, n // _CHOICES if n >= _CHOICES**2 else 1
    while len(taken) < n:
        model.belief.narrow(obs, np.bincount(new, minlength=planner.m)[None])
        obs[0, TAKEN], obs[0, LEFT] = obs[0, TAKEN] + len(new), max(obs[0, LEFT] - len(new), 1)
        before = len(taken)
        for i in chooser.favourites(model, obs, size + before)[:repeats].tolist():
            room = min(before + repeats, n) - len(taken)
            for _ in range(int(min(room, max(counts[i], 1)))):
                take(i if planner.active[i] else nearest[0])
        if not (new := taken[before:]):
            break
    return np.array(taken, np.int64)


def _from_one_belief(planner: Planner, n: int) -> Array:
    """Return up to n to measure: first those with too few results to stop on, then the agent's."""
    (reached, waiting), first = planner.goal_status(), _NONE
    if reached or not planner.all_ready:
        return _NONE
    if waiting is not None:
        first = _in_turn(planner, np.flatnonzero(waiting), planner.tally.counts[waiting])[:n]
    if isinstance(planner.procedure, ByTests):
        return np.resize(first, n) if first.size else planner.procedure.several(planner.ledger, n)
    obs = planner.observation([])
    if not planner.model.belief.sd(obs).any():
        return _NONE
    if planner.options.paired:
        return _in_blocks(planner, obs, first, n)
    if len(first) == n:
        return first
    rest = planner.chooser.choose(
        planner.model, obs, planner.ledger.size, planner.out, n - len(first)
    )
    return np.r_[first, rest]


def _most_at_once(planner: Planner) -> int:
    """Return the largest batch that the study's way of choosing allows."""
    options, model, chooser = planner.options, planner.model, planner.chooser
    if options.guarantee:
        is_tested = isinstance(planner.procedure, ByTests) and planner.m >= _FEWEST_GUARANTEED
        is_plain = options.paired or not planner.blocked
        return planner.m // _RIVALS_PER_CHOICE if is_tested and is_plain else 1
    if not options.is_poolable or options.groups:
        return 1
    if options.paired and chooser.is_ours:
        return _MOST_PAIRED
    return MAX_CELLS // planner.m if not planner.blocked and chooser.can(model, "is_random") else 1


def next_several(planner: Planner) -> Array:
    """Return a batch of alternatives to measure, which is empty where they must come one by one.

    An agent that draws its choices from the belief gets batches, and in a paired study any of ours.
    So does a guarantee among many.

    Each batch starts at a multiple of its size, or in those two cases where the first results end.
    So a run that is resumed repeats an unbroken one.
    """
    size, options = planner.ledger.size, planner.options
    if size >= planner.most or options.cost is not None:
        return _NONE
    if (
        isinstance(planner.procedure, KN)
        and planner.all_ready
        and planner.verdict().rival is not None
    ):
        stage = planner.procedure.stage(planner.tally.counts)
        is_plain = options.paired or not planner.blocked
        is_plain &= not (planner.ledger.rests or planner.ledger.streaks)
        return stage[: planner.most - size] if is_plain else _NONE
    if (n := power_of_two_below(min(size // _RESULTS_PER_CHOICE, _most_at_once(planner)))) == 1:
        return _NONE
    start, end = size - size % n, min(size - size % n + n, planner.most)
    first = max(planner.model.needed, 2 * bool(options.guarantee)) * planner.m
    if (options.paired or options.guarantee) and start < first <= size:
        start = first
    if start < size and planner.goal_status().reached:
        return _NONE
    if planner.batch[0] != start:  # otherwise a failure has cut it short
        agent, ledger = planner.chooser.player.agent, planner.ledger
        source = planner if start == size else Planner(ledger.copy(start), agent, {})
        planner.batch = start, _from_one_belief(source, end - start)
    # A failure hands the rest of a batch back, so where they are common it is given out in parts.
    batch = planner.batch[1][size - start :][: 4 + size // max(len(planner.ledger.failures), 1)]
    if planner.ledger.given_up() and (other := planner.stand_in([])) is not None:
        return np.where(planner.can_measure()[batch], batch, other)
    return batch
