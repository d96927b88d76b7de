"""Choosing several of a run's measurements at once, which saves most of the time spent choosing."""

import numpy as np

from rs_gym.beliefs.blocks.recorded import Recorded
from rs_gym.numerics.jit import Array
from rs_gym.study.planning.planner import Planner

_RESULTS_PER_CHOICE = 20  # a belief gives no more choices than a twentieth of its results
_MAX_CELLS = 2**16  # choices times alternatives
_NONE = np.empty(0, np.int64)


def _power_of_two_below(n: int) -> int:
    return 1 << (max(n, 1).bit_length() - 1)


def first_results(planner: Planner) -> Array:
    """Return an alternative for each first result that is lacking, as far as the budget allows.

    They are in the order in which they would be asked for one by one.
    """
    counts, lacking = planner.tally.counts, planner.lacking(planner.tally.counts)
    levels = np.arange(planner.model.needed)[:, None]
    wanted = np.nonzero((counts <= levels) & (levels < counts + lacking))[1]
    return wanted[: planner.most - planner.ledger.size]


def _from_one_belief(planner: Planner, n: int) -> Array:
    """Return up to n to measure: first those with too few results to stop on, then the agent's."""
    (reached, waiting), first = planner.goal_status(), _NONE
    if reached or not planner.all_ready:
        return _NONE
    if waiting is not None:
        short = np.flatnonzero(waiting)
        first = short[np.argsort(planner.tally.counts[short], kind="stable")][:n]
    obs = planner.observation([])
    if not planner.model.belief.sd(obs).any():
        return _NONE
    if len(first) < n:
        out, taken = ~planner.active if planner.ledger.dropped else None, planner.ledger.size
        drawn = planner.chooser.next_samples(planner.model, obs, taken, out, n - len(first))
        first = np.concatenate([first, drawn])
    return first


def next_several(planner: Planner) -> Array:
    """Return a batch of alternatives to measure, which is empty where they must come one by one.

    Only an agent that draws its choices from the belief gets batches.

    Each batch starts at a multiple of its size, so a run that is resumed repeats an unbroken one.
    """
    size, options = planner.ledger.size, planner.options
    n = _power_of_two_below(min(size // _RESULTS_PER_CHOICE, _MAX_CELLS // planner.m))
    pooled = options.is_poolable and not isinstance(planner.model.belief, Recorded)
    plain = pooled and planner.chooser.draws_from_belief
    if n == 1 or size >= planner.most or not plain or options.guarantee or options.cost is not None:
        return _NONE
    start, source = size - size % n, planner
    if start < size:
        if planner.goal_status().reached:
            return _NONE
        source = Planner(planner.ledger.copy(start), planner.chooser.player.agent, {})
    return _from_one_belief(source, min(n, planner.most - start))[size - start :]
