"""The jobs of a trial that users' code takes part in.

Its *opening* finds out how the agent may be played, and gives it a *mark*. The trial's work is
stored under that mark, and a later run first checks that the agent still earns it: code may load
weights from anywhere, so no file's checksum can say that.

An agent in a plain loop plays in *sittings* of a few seconds, of which the opening is the first.
Each is stored, however it ends. The agent stays alive from one to the next.
"""

from __future__ import annotations

import hashlib
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from rs_gym.checks import NotApplicable
from rs_gym.evaluation.batching import review
from rs_gym.evaluation.episodes import play
from rs_gym.evaluation.holdings import Holdings
from rs_gym.evaluation.players import PlainLoop, Player, UsersPlayer, batched
from rs_gym.evaluation.trace import Trace
from rs_gym.experiments.jobs import Output

if TYPE_CHECKING:
    from rs_gym.experiments.trials import Trial

_SECONDS = 5.0  # of a sitting; or that many times as long as making the agent took, in seconds
_MARKED = 8, 1024  # episodes that a mark rests on: a tenth of the trial's, within these
_MARKED_BY_SIMULATOR = 4  # which may be slow
_CHECKED = 10, 2000  # decisions that a loop repeats: one in 50 of those kept, within these
_KEPT_ALIVE: dict[tuple[str, str, int], PlainLoop] = {}  # the latest, by run, trial and episode


def _checksum(*parts: bytes) -> str:
    return hashlib.sha256(b" ".join(parts)).hexdigest()[:16]


def _marked(trial: Trial, player: Player) -> Output:
    """Mark an agent that plays in batches by what it holds, and by what it does in some."""
    count = min(int(np.clip(trial.episodes // 10, *_MARKED)), trial.episodes)
    count = min(count, _MARKED_BY_SIMULATOR) if trial.is_simulated else count
    parts = []
    if isinstance(player, UsersPlayer):
        parts += [part.encode() for part in sorted(player.foreign.holdings.contents)]
        player = batched(player.guest, count)
    for start in range(0, count, player.rows):
        metrics = play(player, trial.seed, start, min(start + player.rows, count))
        parts += [values.tobytes() for values in metrics.values()]
    return {"applies": True, "mark": _checksum(*parts)}, {}


def open_trial(trial: Trial, run: str) -> Output:
    """Return whether the agent applies and its mark; in a plain loop, the first episodes too."""
    release_agents()
    began = time.monotonic()
    try:
        player = trial.player()
    except NotApplicable:
        return {"applies": False, "mark": ""}, {}
    if isinstance(player, PlainLoop):
        return _sit(trial, run, player, range(trial.episodes), time.monotonic() - began)
    return _marked(trial, player)


def go_on(trial: Trial, run: str, episodes: range) -> Output:
    """Play a further sitting: as many of `episodes` as there is time for."""
    began, alive = time.monotonic(), _KEPT_ALIVE.get((run, trial.opening, episodes.start))
    release_agents()
    loop = alive or trial.player()
    assert isinstance(loop, PlainLoop)
    loop.trial = 0  # the opening has decided
    return _sit(trial, run, loop, episodes, time.monotonic() - began)


def release_agents() -> None:
    """Let go of the agent that is kept for its next sitting; it may be large."""
    _KEPT_ALIVE.clear()


def _sit(trial: Trial, run: str, loop: PlainLoop, episodes: range, making: float) -> Output:
    trace, traced = Trace(trial.task, trial.episodes), episodes.start < trial.episodes
    parts, decisions = list[dict[str, Any]](), list[int]()
    header: dict[str, Any] = {"applies": True, "in_loop": True, "made_anew": not loop.played}
    deadline = time.monotonic() + _SECONDS * max(making, 1.0)

    def output() -> Output:
        header.update(stop=episodes.start + len(parts), remembers=loop.remembers)
        if episodes.start == 0:
            # What the agent changed as it played is its memory, and no part of its weights.
            held = set(loop.foreign.holdings.contents) & set(Holdings("", loop.agent).contents)
            header.update(holds=sorted(held), decisions=decisions[: _CHECKED[1]])
            header["mark"] = _checksum(repr([sorted(held), decisions]).encode(), run.encode())
        return trial.as_output(header, loop, parts, trace if traced else None)

    try:
        for episode in episodes:
            sums = {name: own.copy() for name, own in trace.sums.items()}
            playing = trace.play if traced and trial.traced else play
            parts.append(playing(loop, trial.seed, episode, episode + 1, sharp=trial.sharp))
            decisions += loop.stack.lanes[0].measured if len(decisions) < _CHECKED[1] else []
            sums = trace.sums
            if loop.trial and (faster := review(loop, trial.seed)) is not loop:
                parts = []
                return _marked(trial, faster)
            if not loop.trial and time.monotonic() > deadline:
                break
    except BaseException as error:
        if parts:
            trace.sums = sums  # without any part of the episode that was cut short
            vars(error)["finished_output"] = output()
        raise
    _KEPT_ALIVE[run, trial.opening, episodes.start + len(parts)] = loop
    return output()


class _Enough(BaseException):
    """It ends a replay in the middle of an episode."""


def _first_decisions(trial: Trial, loop: PlainLoop, count: int) -> list[int]:
    """Return the loop's first decisions: `count` of them, or fewer if they take seconds."""
    taken, deadline = list[int](), time.monotonic() + _SECONDS

    def watch(measured: list[int]) -> None:
        made = len(taken) + len(measured)
        if made >= count or (made >= _CHECKED[0] and time.monotonic() > deadline):
            raise _Enough

    loop.on_decision = watch
    for episode in range(trial.episodes):
        try:
            play(loop, trial.seed, episode, episode + 1)
        except _Enough:
            return (taken + loop.stack.lanes[0].measured)[:count]
        taken += loop.stack.lanes[0].measured
    return taken


def check_again(trial: Trial, opened: dict[str, Any], samples: int) -> Output:
    """Return whether the agent is the `same` as when the trial was `opened`, and if that is `sure`.

    `samples` is how many it has taken in the episodes that are stored.
    """
    if not opened.get("in_loop"):
        try:
            player = trial.player(in_batches=True)
            found = _marked(trial, player)[0]["mark"]
        except Exception:  # a new opening says what is wrong, or finds a way to play it
            found = None
        return {"mark": found, "same": found == opened["mark"], "sure": True}, {}
    count, replays = min(max(samples // 50, _CHECKED[0]), len(opened["decisions"])), []
    for _ in range(2):
        try:
            loop = trial.player()
        except NotApplicable:
            loop = None
        if not isinstance(loop, PlainLoop) or set(opened["holds"]) - set(
            loop.foreign.holdings.contents
        ):
            break
        replays.append(_first_decisions(trial, loop, count))
        if replays[-1] == opened["decisions"][: len(replays[-1])]:
            return {"mark": opened["mark"], "same": True, "sure": len(replays) == 1}, {}
    # One that does not even repeat itself, as a language model may not, keeps its episodes.
    is_random = len(replays) == 2 and any(a != b for a, b in zip(*replays, strict=False))
    return {"mark": opened["mark"], "same": is_random, "sure": not is_random}, {}
