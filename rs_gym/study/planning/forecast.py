"""How many more samples a goal needs, by playing the study on in worlds drawn from its belief."""

import math

import numpy as np

from rs_gym.beliefs.blocks.recorded import Recorded
from rs_gym.checks import NotApplicable
from rs_gym.progress import progress
from rs_gym.study.ledger import MAX_RESULTS, NO_BLOCK, Ledger
from rs_gym.study.planning import blocks
from rs_gym.study.planning.chooser import DEFAULT_AGENT
from rs_gym.study.planning.planner import Planner

_WORLDS = 15
_MOST_RECORDED = 100  # alternatives, whose every imagined result takes milliseconds
_HORIZON, _SLOW_HORIZON = 2_000_000, 20_000  # samples; the second with blocks, or with KN


def _blocks_for(ledger: Ledger, i: int, first: int, n: int) -> list[int]:
    """Return the blocks of up to n more results of alternative i, of which the first is `first`."""
    found = [first]
    if ledger.options.paired:
        while len(found) < n and ledger.has_runs_left(i):
            found.append(ledger.block_of(ledger.next_run(i)))
        return found
    if first == NO_BLOCK:
        return found * n
    others, has_own = blocks.company(ledger, i)
    found += [b for b in np.flatnonzero((others > 0) & ~has_own).tolist() if b != first][: n - 1]
    return found + [ledger.blocks.add(object()) for _ in range(len(found), n)]


def _play_on(real: Planner, rng: np.random.Generator, horizon: float) -> float:
    """Return how many more results the goal takes in one imagined world; inf past `horizon`."""
    ledger, results = real.ledger.copy(), real.model.simulator(real.state(settled=True), rng)
    for claim in list(ledger.pending):
        ledger.release(claim)
    ledger.rests.clear()
    ledger.try_again()
    # A user's agent may keep state, which imagined results must not reach.
    agent = real.chooser.player.agent if real.chooser.is_ours else DEFAULT_AGENT
    planner = Planner(ledger, agent, {})
    if real.smooth:
        planner.model = planner.smooth = real.smooth.imagined()
    while (added := ledger.size - real.ledger.size) < horizon:
        planner.follow(ledger)
        if (next_one := planner.claim(None, "", 0)) is None:
            return added
        # Each choice stands for more samples as the study goes on, so that long ones are quick.
        rivals = int(min(planner.m, real.model.contenders))
        n = max(
            added // (3 * rivals),
            int(min(real.ledger.total // (50 * rivals), horizon, _HORIZON // 4)),
            1,
        )
        i, own = next_one.alternative, _blocks_for(ledger, next_one.alternative, next_one.block, n)
        ledger.pending.clear()
        ledger.append(i, results(i, np.array(own)), np.array(own), len(own))
    return math.inf


def samples_needed(planner: Planner) -> int | None:
    """Return the median, over imagined worlds, of the further results that the goal needs.

    It is None if there is no posterior yet, or if the median is beyond the horizon. With only a
    budget, it is what is left of that. Raises ValueError with no goal at all, and NotApplicable for
    too many alternatives with blocks or groups.
    """
    size, options = planner.ledger.size, planner.options
    if not options.has_goal:
        if options.budget is None and options.blocks is None:
            raise ValueError("the study has no goal: give it one with extend")
        cells = (options.most_each - planner.tally.counts[planner.active]).sum()
        return int(max(min(planner.most - size, cells), 0))
    if not planner.all_ready:
        return None
    if isinstance(planner.model.belief, Recorded) and planner.m > _MOST_RECORDED:
        raise NotApplicable(
            f"with blocks or groups, further samples are estimated for up to {_MOST_RECORDED} "
            "alternatives"
        )
    slow = planner.blocked or options.procedure == "kn"
    horizon: float = min(
        max(1000 * planner.m, 100 * planner.ledger.total), _SLOW_HORIZON if slow else _HORIZON
    )
    horizon = min(horizon, (MAX_RESULTS - size) // 2)
    rng, found = np.random.default_rng([options.seed, size]), list[float]()
    with progress("foreseeing the goal", _WORLDS, "futures") as bar:
        for _ in range(_WORLDS):
            found = sorted([*found, _play_on(planner, rng, horizon)])
            if found.count(math.inf) > _WORLDS // 2 and found[_WORLDS // 2] == math.inf:
                return None
            if len(found) > _WORLDS // 2:  # a world that takes longer cannot move the median
                horizon = min(horizon, found[_WORLDS // 2])
            bar.advance()
    if (median := found[_WORLDS // 2]) == math.inf:
        return None
    # An imagined smooth study leaves out rare results, which may still hold the real one back.
    return max(int(median), int(planner.stopped_by(None) is None and bool(planner.smooth)))
