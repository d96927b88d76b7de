"""How many more samples a goal needs, by playing the study on in worlds drawn from its belief."""

import math

import numpy as np

from baselines import KG, TTTS, KGStar
from rs_gym.beliefs.base import Belief
from rs_gym.checks import Array, NotApplicable
from rs_gym.progress import progress
from rs_gym.study.goals.guarantee import KN, ByTests
from rs_gym.study.ledger import MAX_RESULTS, NO_BLOCK, Ledger
from rs_gym.study.planning import blocks
from rs_gym.study.planning.chooser import DEFAULT_AGENT
from rs_gym.study.planning.planner import Planner

_WORLDS = 15
_MANY = 100  # alternatives; with blocks or groups, each imagined result then takes milliseconds
_FIRST, _GROWTH = 30, 5  # among more, past so many samples a round adds one for every so many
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


def _goes_by_rounds(planner: Planner) -> bool:
    """Return whether a world is played in rounds.

    That takes the usual source of samples, and a way of choosing that `_round` is like.
    """
    is_usual = type(planner.model.belief).simulator is Belief.simulator
    is_alike = bool(planner.procedure) or type(planner.chooser.player.agent) in (TTTS, KG, KGStar)
    return planner.m > _MANY and is_usual and is_alike and not planner.model.is_refitted


def _round(planner: Planner, n: int, rng: np.random.Generator) -> Array:
    """Return about n alternatives that a study among very many would measure next.

    Asking its agent for each would take minutes. So they are drawn as top-two sampling would: half
    from the choice and half from its rivals, by how likely each is to change it.
    """
    counts, procedure = planner.tally.counts, planner.procedure
    if (waiting := planner.goal_status().waiting) is not None:
        short = np.flatnonzero(waiting)
        return short.repeat(np.clip(n // len(short), 1, 1 + counts[short] // 4).astype(int))
    if isinstance(procedure, KN):
        return procedure.stage(counts)
    if isinstance(procedure, ByTests):
        return procedure.several(planner.ledger, n)
    obs, wanted = planner.state(), np.zeros(planner.m)
    z, chosen = np.fmin(planner.model.distances(obs), 1e9), planner.model.picked(obs)
    for side in (own for own in (chosen, ~chosen & planner.active) if own.any()):
        odds = np.exp(0.5 * (z[side].min() ** 2 - z[side] ** 2))
        wanted[side] = rng.multinomial(n // 2, odds / odds.sum())
    return np.arange(planner.m).repeat(np.minimum(wanted, 1 + counts // 2).astype(int))


def _play_on(real: Planner, rng: np.random.Generator, horizon: float) -> float:
    """Return how many more results the goal takes in one imagined world; inf past `horizon`."""
    ledger, results = real.ledger.copy(), real.model.simulator(real.state(), rng)
    ledger.restate(real.standard_values(), real.options)
    for claim in list(ledger.pending):
        ledger.release(claim)
    ledger.rests.clear()
    ledger.try_again()
    # A user's agent may keep state, which imagined results must not reach.
    agent = real.chooser.player.agent if real.chooser.is_ours else DEFAULT_AGENT
    planner = Planner(ledger, agent, {}, is_standard=True)
    planner.is_rough = by_rounds = _goes_by_rounds(planner)
    planner.model = real.model.imagined() or planner.model
    while (added := ledger.size - real.ledger.size) < horizon:
        planner.follow(ledger)
        if (next_one := planner.claim(None, "", 0)) is None:
            return added
        # Each choice stands for more samples as the study goes on, so that long ones are quick.
        i = next_one.alternative
        if by_rounds:
            n = max(added - _FIRST, 0) // _GROWTH + 1
            measured: Array | int = np.r_[i, _round(planner, n, rng)]
            met = np.full(np.size(measured), NO_BLOCK)
        else:
            rivals = int(min(planner.m, real.model.contenders))
            by_size = min(real.ledger.total // (50 * rivals), horizon, _HORIZON // 4)
            n = max(added // (3 * rivals), int(by_size), 1)
            measured, met = i, np.array(_blocks_for(ledger, i, next_one.block, n))
        ledger.pending.clear()
        ledger.append(measured, real.model.orient(results(measured, met)), met)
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
    if planner.model.is_refitted and not options.located and planner.m > _MANY:
        raise NotApplicable(
            f"with blocks or groups, further samples are estimated for up to {_MANY} alternatives"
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
            bar.update()
    if (median := found[_WORLDS // 2]) == math.inf:
        return None
    # An imagined study may be rough, or leave out rare results that hold the real one back.
    return max(int(median), int(planner.stopped_by(None) is None))
