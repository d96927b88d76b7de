"""Deciding whether a user's agent may leave the plain loop for batches, some 100 times as fast.

It may if it carries nothing from one episode to the next, never reads its environment, and does in
a batch what it did in the plain loop. An agent that samples its actions cannot repeat them in a
batch, so it must show instead that its rows neither affect each other nor share random draws.
"""

import time

import numpy as np

from rs_gym.envs.episodes import Seen
from rs_gym.evaluation import layers
from rs_gym.evaluation.episodes import play_these
from rs_gym.evaluation.players import MEMORY_SHOWS, Act, PlainLoop, Player, batched
from rs_gym.evaluation.user_agents.foreign import repeated
from rs_gym.evaluation.users_code import is_from_library, seeded
from rs_gym.numerics.jit import Array

_SLOW = 1e-3  # seconds for each row. Such an agent gains nothing from batches, and could lose one.
# A rehearsal is filled up to this many rows, but to no more than a tenth of the episodes.
_REHEARSAL_ROWS, _REHEARSAL_SHARE = 256, 10
_PLACES, _CALLS, _ROWS = 4, 25, 64  # of the test for shared draws
_SHARED = 8.0  # times the binomial variance; independent rows give about 1, and shared ones _ROWS
_IN_A_LOOP = "it is played one episode at a time, which is slower, because "


def _actions(player: Player, seed: int, episodes: list[int]) -> list[list[int]]:
    """Play the episodes as one batch, and return the engine's actions in each."""
    taken: list[list[int]] = [[] for _ in episodes]

    def record(act: Act, seen: Seen, keys: Array, rows: Array) -> Array:
        actions = act(seen, keys, rows)
        for row, action in zip(rows.tolist(), actions.tolist(), strict=True):
            taken[row].append(action)
        return actions

    play_these(player, seed, np.array(episodes), around=record)
    return taken


def _is_slow(loop: PlainLoop) -> bool:
    """Return whether the agent takes long for each row, however many its batch has."""
    each = [loop.foreign.seconds / max(sum(map(len, loop.measured)), 1)]
    for rows in (2, 6):
        if each[-1] >= _SLOW:  # a first call may compile, so the quicker of two counts
            each.append(min(_time(loop, rows) for _ in range(2)) / rows)
    return each[-1] >= _SLOW and each[2] > 0.6 * each[1]


def _time(loop: PlainLoop, rows: int) -> float:
    began = time.monotonic()
    _ask_anew(loop, 0, rows)
    return time.monotonic() - began


def _ask_anew(loop: PlainLoop, place: int, rows: int) -> Array:
    """Return the actions for one of the first episode's observations, in each of `rows` rows."""
    masks = loop.guest.masks([loop.stack])
    masks = None if masks is None else masks[:1].repeat(rows, axis=0)
    loop.foreign.begin()
    batch, keys = repeated(loop.shown[place], rows), np.zeros(rows, np.uint64)
    with loop.guest.loan.borrowed():
        return loop.foreign(batch, rows, masks, keys)


def _draws_for_each_row(loop: PlainLoop, seed: int) -> bool:
    """Return whether the agent's actions are random, and independent from row to row.

    If rows with the same observation draw independently, the number that take an action is
    binomial.
    """
    is_random = False
    for place in np.unique(np.linspace(0, len(loop.shown) - 1, _PLACES, dtype=int)):
        with seeded(seed, place):
            answers = np.array([_ask_anew(loop, place, _ROWS) for _ in range(_CALLS)])
        is_random |= bool((answers != answers[0]).any())
        labels = np.unique(answers.reshape(_CALLS * _ROWS, -1), axis=0, return_inverse=True)[1]
        by_call = labels.reshape(_CALLS, _ROWS)
        counts = np.array([np.bincount(own, minlength=labels.max() + 1) for own in by_call])
        mean = counts.mean(axis=0)
        if (counts.var(axis=0) > _SHARED * mean * (1 - mean / _ROWS)).any():
            return False
    return is_random


def _difference(loop: PlainLoop, seed: int) -> str | None:
    """Rehearse the plain loop's episodes as a batch. Return how that differs, if it does."""
    generators = loop.foreign.look().generators.values()
    # More rows bring out more of an effect that they have on each other.
    is_costly = loop.guest.how.env is not None or loop.task.problem.source.runs_users_code
    company = 0 if is_costly else min(loop.episodes // _REHEARSAL_SHARE, _REHEARSAL_ROWS)
    player = batched(loop.guest, max(len(loop.measured), company))
    n = player.rows
    together = _actions(player, seed, list(range(n)))
    if all(own == alone for own, alone in zip(together, loop.measured, strict=False)):
        return None
    for generator in generators:
        generator.put_back()
    half = (n + 1) // 2
    in_other_company = _actions(player, seed, [*range(half), *range(n, 2 * n - half)])
    if in_other_company[:half] == together[:half] and _draws_for_each_row(loop, seed):
        return None
    return (
        "its actions were others in a batch. Its rows may affect each other, as with a mean or a "
        "maximum that lacks axis=1, or share a random draw, or differ by rounding where they tie"
    )


def _has_other_sources(loop: PlainLoop) -> bool:
    """Return whether the agent may read its episode elsewhere than in its observations."""
    guest, held = loop.guest, loop.foreign.holdings
    own_wrappers = [w for w in layers.peel(guest.how.env)[0] if not is_from_library(w.__module__)]
    holds_wrapper = any(env is wrapper for env in held.envs for wrapper in own_wrappers)
    wrappers_give_info = loop.foreign.takes_info and guest.how.env is not None
    return guest.loan.was_read or holds_wrapper or wrappers_give_info


def _objection(loop: PlainLoop, seed: int) -> str | None:
    """Return why the agent must stay in the loop, or None if its episodes so far show no reason.

    The text is empty if the reason needs no note, or already has one.
    """
    if _has_other_sources(loop):
        return ""
    if loop.carried:
        return loop.carried
    if loop.played not in (MEMORY_SHOWS, loop.trial):
        return None
    generators = loop.foreign.look().generators.values()
    try:
        with seeded(seed):
            if loop.played == MEMORY_SHOWS:
                return "" if _is_slow(loop) else None
        notes, reason = len(loop.guest.notes), _difference(loop, seed)
        return "" if len(loop.guest.notes) > notes else reason  # the rehearsal has changed it
    except Exception as error:
        return f"on a batch it failed with {type(error).__name__}: {str(error)[:200].rstrip('.')}"
    finally:
        loop.guest.loan.forget_refusal()
        for generator in generators:  # its draws go on as if there had been no rehearsal
            generator.put_back()


def review(loop: PlainLoop, seed: int) -> Player:
    """Return the player to go on with: the loop itself, or a batched player that is faster.

    Call it after each episode of a trial. A batched player starts again from the first episode.
    Either way, `loop.trial` is 0 once the matter is decided.
    """
    if (reason := _objection(loop, seed)) is not None:
        loop.trial = 0
        loop.guest.notes += [_IN_A_LOOP + reason] * bool(reason)
    if loop.played != loop.trial:
        return loop
    loop.trial, loop.earned_batches = 0, True
    for generator in loop.foreign.holdings.generators.values():  # as if there had been no trial
        generator.put_back()
    return batched(loop.guest, loop.episodes)
