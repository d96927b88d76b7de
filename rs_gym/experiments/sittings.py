"""The jobs of a trial in which a user's code takes part.

The first job, the *opening*, finds out how the agent may be played, and gives it a *mark*: a
checksum of what it holds and does. The trial's work is stored under that mark, and a later run
first checks that the agent is still the same. Code may load weights from anywhere, so no file's
checksum can say that.

An agent in a plain loop plays in *sittings*, jobs of a few seconds each, of which the opening is
the first. Each is stored, however it ends. The agent stays alive from one to the next.
"""

from __future__ import annotations

import hashlib
import time
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from rs_gym.checks import NotApplicable
from rs_gym.evaluation.episodes import play
from rs_gym.evaluation.players import PlainLoop, Player, UsersPlayer, batched
from rs_gym.evaluation.trace import Trace
from rs_gym.evaluation.user_agents.batching import review
from rs_gym.experiments.jobs import Output

if TYPE_CHECKING:
    from rs_gym.experiments.trials import Trial

_SECONDS = 5.0  # of a sitting; or that many times as long as making the agent took, in seconds
_MARKED = 8, 1024  # episodes that a mark rests on: a tenth of the trial's, within these
_MARKED_BY_SIMULATOR = 4  # which may be slow
_CHECKED = 10, 2000  # decisions that a loop repeats: one in 50 of those kept, within these
_MOST_SETTINGS = 10_000  # of an agent's numbers and texts, whose checksums are stored
_DEAR = 60.0  # seconds of play, which are not thrown away on a doubt
_RANDOM = "it does not repeat its actions, so those could not be checked"
_KEPT_ALIVE: dict[tuple[str, str, int], PlainLoop] = {}  # the latest, by run, trial and episode


def _checksum(*parts: bytes) -> str:
    return hashlib.sha256(b" ".join(parts)).hexdigest()[:16]


def _marked(trial: Trial, player: Player) -> Output:
    """Return the opening of a batched agent, marked by what it holds and by its first episodes."""
    count = min(int(np.clip(trial.episodes // 10, *_MARKED)), trial.episodes)
    count = min(count, _MARKED_BY_SIMULATOR) if trial.is_simulated else count
    parts = []
    if isinstance(player, UsersPlayer):
        held = player.foreign.holdings
        parts.append(ascii([sorted(held.contents), sorted(held.values)]).encode())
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
    """Play `episodes` in a plain loop until the time is up, and return the sitting's output.

    `making` is the seconds that making the agent took. After an error, any episodes that were
    finished are in the exception's `finished_output`.
    """
    trace, traced = Trace(trial.task, trial.episodes), episodes.start < trial.episodes
    parts, decisions = list[dict[str, Any]](), list[int]()
    header: dict[str, Any] = {"applies": True, "in_loop": True, "made_anew": not loop.played}
    began = time.monotonic()
    deadline = began + _SECONDS * max(making, 1.0)

    def output() -> Output:
        header.update(stop=episodes.start + len(parts), remembers=loop.remembers)
        header["seconds"] = time.monotonic() - began
        if episodes.start == 0:
            # What the agent changed as it played is its memory, and no part of its weights.
            before, now = loop.foreign.holdings, loop.foreign.look()
            held = set(before.contents) & set(now.contents)
            settings = sorted(set(before.values) & set(now.values))[:_MOST_SETTINGS]
            header.update(holds=sorted(held), settings=settings, decisions=decisions[: _CHECKED[1]])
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


class _StopReplay(BaseException):
    """Raised to end a replay in the middle of an episode."""


def _first_decisions(trial: Trial, loop: PlainLoop, count: int) -> list[int]:
    """Return the loop's first decisions: `count` of them, or fewer if they take seconds."""
    taken, deadline = list[int](), time.monotonic() + _SECONDS

    def watch(measured: list[int]) -> None:
        made = len(taken) + len(measured)
        if made >= count or (made >= _CHECKED[0] and time.monotonic() > deadline):
            raise _StopReplay

    loop.on_decision = watch
    for episode in range(trial.episodes):
        try:
            play(loop, trial.seed, episode, episode + 1)
        except _StopReplay:
            return (taken + loop.stack.lanes[0].measured)[:count]
        taken += loop.stack.lanes[0].measured
    return taken


def _checked(same: bool, mark: str | None, doubt: str = "") -> Output:
    notes = [f"some of its episodes are from an earlier run, and {doubt}"] if same and doubt else []
    return {"same": same, "mark": mark, "notes": notes}, {}


def check_again(trial: Trial, opened: dict[str, Any], samples: int, seconds: float) -> Output:
    """Return whether the agent is the `same` as when the trial was `opened`, and `notes` of doubt.

    `samples` and `seconds` are what it has spent on the sittings that are stored.
    """
    mark = opened["mark"]
    if "in_loop" not in opened:
        try:
            return _checked(_marked(trial, trial.player(in_batches=True))[0]["mark"] == mark, mark)
        except Exception:  # a new opening says what is wrong, or finds a way to play it
            return _checked(False, mark)
    loop = trial.player()  # if this fails, what is stored stays as it is
    if not isinstance(loop, PlainLoop):
        return _checked(False, mark)
    held = loop.foreign.holdings
    # A number or a text may be a hyperparameter, or only the time at which it was made.
    changed = sorted({tuple(pair) for pair in opened["settings"]} - set(held.values))
    if set(opened["holds"]) - set(held.contents) or (changed and seconds < _DEAR):
        return _checked(False, mark)
    doubt = changed and f"{changed[0][0]} was another then. If that matters, use a new folder"
    count = min(max(samples // 50, _CHECKED[0]), len(opened["decisions"]))
    first = _first_decisions(trial, loop, count)
    if first == opened["decisions"][: len(first)]:
        return _checked(True, mark, doubt or "")
    # One that does not even repeat itself, as a language model may not, keeps its episodes.
    del loop
    second = _first_decisions(trial, cast(PlainLoop, trial.player()), count)
    is_random = any(a != b for a, b in zip(first, second, strict=False))
    return _checked(is_random, mark, doubt or _RANDOM)
