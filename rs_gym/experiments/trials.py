"""Trials of agents that are named by a spec, so that any process or worker can make them."""

import functools
import hashlib
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rs_gym import storage
from rs_gym.checks import NotApplicable
from rs_gym.envs.checksum import problem_checksum
from rs_gym.evaluation.entrants import player_for
from rs_gym.evaluation.episodes import Player, batch_size, play
from rs_gym.evaluation.results import versions
from rs_gym.evaluation.trials import Chunk, Trial, play_batches, ranges
from rs_gym.evaluation.users_code import is_ours
from rs_gym.experiments.agents import build, resolve
from rs_gym.experiments.provenance import code_checksum
from rs_gym.experiments.specs import parse_spec

_WORK = 20_000_000  # alternatives times steps in a chunk: seconds of work for most agents
_MOST_BATCHES = 8  # in a chunk
_PROBED = 8, 1024  # episodes of a probe: a tenth of the trial's, within these
_PROBED_BY_SIMULATOR = 4  # which may be slow
_ALIVE: dict[str, Any] = {}  # the latest player in a plain loop, by its trial's id


class DoesNotApply(Exception):
    """The trial's agent cannot be made for its problem, which is no failure."""


def release_agents() -> None:
    """Let go of the agent that is kept for its next chunk; it may be large."""
    _ALIVE.clear()


@dataclass(eq=False)
class NamedTrial(Trial):
    """A trial whose `agent` is a spec. It is made anew for each chunk, unless it is in a loop."""

    id: str = field(default_factory=lambda: uuid.uuid4().hex, init=False)

    @functools.cached_property
    def runs_users_code(self) -> bool:
        return self.task.problem.runs_users_code or parse_spec(self.agent).runs_users_code

    @functools.cached_property
    def is_shared(self) -> bool:
        """Whether none of a user's code or weights take part, so that other runs may reuse it."""
        parts = self.task, self.task.belief, self.task.values
        is_shipped = parse_spec(self.agent).is_shipped and all(map(is_ours, parts))
        return is_shipped and not self.runs_users_code

    @functools.cached_property
    def key(self) -> str:
        """A checksum of what its results depend on, but for users' files: its folder has those."""
        how = self.agent, self.episodes, self.seed, self.sharp, self.traced
        described = [code_checksum(), versions(), problem_checksum(self.task), how]
        described += [] if self.is_shared else [self.name]
        return hashlib.sha256(storage.to_json(described).encode()).hexdigest()[:24]

    def player(self, start: int, in_batches: bool = False) -> Player:
        alive = _ALIVE.get(self.id)
        if alive and alive.position == start > 0 and not in_batches:
            return alive
        del alive
        if self.runs_users_code:
            release_agents()
        try:
            agent = build(self.agent, self.task, quiet=True, seed=self.seed)
            player = player_for(agent, self.task, self.seed, in_batches=in_batches)
        except NotApplicable as reason:
            raise DoesNotApply(reason) from None
        if player.is_loop:
            _ALIVE[self.id] = player
        return player

    def chunks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Yield the start and stop of each chunk. The last may go past `stop`.

        Later stages' boundaries do not depend on `stop`, so a longer run reuses a shorter one's.
        """
        task, size = self.task, batch_size(self.task)
        size *= int(np.clip(_WORK // (size * task.m * task.budget), 1, _MOST_BATCHES))
        yield from ranges(start, self.episodes, size)
        start = max(start, self.episodes)
        while start < stop:
            step = max(min(max(self.episodes // 2, start // 8), size), 2)
            yield start, start + step
            start += step


def tune_agent(trial: NamedTrial, episodes: int) -> Chunk:
    """Return, as the header's `spec`, the agent with the parameters that tuning finds."""
    if trial.runs_users_code:
        trial.player(0)  # which may not apply
    return Chunk({"spec": resolve(trial.agent, trial.task, episodes, trial.seed, workers=1)}, {})


def probe(trial: Trial) -> Chunk:
    """Play a small batch, by which a later run can tell whether the agent is still the same."""
    count = int(np.clip(trial.episodes // 10, *_PROBED))
    count = _PROBED_BY_SIMULATOR if trial.task.problem.source.runs_users_code else count
    return play_batches(trial, 0, min(count, trial.episodes))


def replay(trial: Trial, episodes: list[int]) -> Chunk:
    """Play these episodes in a plain loop, with the agent made anew."""
    loop: Any = trial.player(0)
    release_agents()
    if not loop.is_loop:
        return Chunk({}, {})
    with trial.task.problem.source.remembering():
        loop.run(trial.seed, episodes)
        parts = [play(loop, trial.seed, k, k + 1, sharp=trial.sharp) for k in episodes]
    return Chunk({}, {name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
