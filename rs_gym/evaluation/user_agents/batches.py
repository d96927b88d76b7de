"""Playing a user's agent on many episodes at once."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rs_gym.envs.engine import check_actions
from rs_gym.envs.episodes import Seen
from rs_gym.envs.sources import SimulationError
from rs_gym.envs.task import Task
from rs_gym.evaluation.entrants import Entrant
from rs_gym.evaluation.episodes import Act, UnfitForBatches
from rs_gym.evaluation.user_agents import judging
from rs_gym.evaluation.user_agents.calling import each_part
from rs_gym.evaluation.user_agents.judging import Decision, Transcript
from rs_gym.evaluation.user_agents.lanes import CopiedStack, Stack
from rs_gym.evaluation.user_agents.visiting import Visiting, failure, locating, replay
from rs_gym.evaluation.users_code import seeded
from rs_gym.numerics.jit import Array

_WRAPPED_ROWS = 256  # each is an environment of its own
_CHECKED_FIRST, _CHECKED_LATER = 16, 4  # episodes of a batch that are played again one by one


class Batches(Visiting):
    """A player that asks a user's agent about a whole batch of episodes at each step.

    A batch keeps its rows to the end. Spare rows and ended episodes repeat an observation.
    If it `is_checked`, some episodes of each batch are played again one by one.
    """

    def __init__(self, how: Entrant, task: Task, shown: Task, is_checked: bool) -> None:
        super().__init__(how, task, shown)
        self.is_checked, self.needs_episodes = is_checked, shown.observer.name == "history"
        self._watched: dict[int, Transcript] = {}  # by row
        self._first_episode, self._width, self._has_played = 0, 1, False

    def begin(self) -> None:
        self._batch: Array | None = None
        self.caller.begin()

    def _ask(self, obs: Any, masks: Array | None, keys: Array, beliefs: dict[int, Array]) -> Array:
        """Return the agent's actions, and note what it did in the rows of `beliefs`."""
        shown = {row: each_part(lambda part, row=row: part[row].copy(), obs) for row in beliefs}
        actions = self.caller(obs, masks, keys)
        for row, belief in beliefs.items():
            own = slice(row, row + 1)
            allowed = None if masks is None else masks[own]
            decision = Decision(shown[row], allowed, keys[own], actions[row], belief.copy())
            self._watched[row].append(decision)
        return actions

    def act(self, seen: Seen, keys: Array, rows: Array) -> Array:
        observer, masks, width = self.shown.observer, None, self._width
        shown, all_keys = observer.show(seen), np.zeros(width, np.uint64)
        if self._batch is None:
            self._batch = np.repeat(shown[:1], width, axis=0)
        self._batch[rows], all_keys[rows] = shown, keys
        if "action_masks" in self.caller.takes:
            masks = np.ones((width, self.task.n_actions), bool)
            masks[rows] = observer.action_masks(seen)
        places = np.flatnonzero(np.isin(rows, list(self._watched))) if self._watched else ()
        beliefs = {int(rows[place]): seen.obs[place] for place in places}
        actions = self._ask(self._batch.copy(), masks, all_keys, beliefs)
        self._check_shape(actions.shape, width)
        actions = actions.reshape(width)[rows]
        try:
            chosen = check_actions(self.task, actions, len(rows))
        except ValueError as error:
            if actions.dtype.kind in "iu":
                wrong = actions.argmin() if actions.min() < 0 else actions.argmax()
                error.add_note(f"in episode {self._first_episode + rows[wrong]}")
            raise
        return observer.alternatives(seen, chosen)

    def _start(self, seed: int, episodes: range) -> Act:
        self.begin()
        return self.act

    @contextlib.contextmanager
    def batch(self, seed: int, episodes: range) -> Iterator[Act]:
        count = _CHECKED_LATER if self._has_played else _CHECKED_FIRST
        rows = np.linspace(0, len(episodes) - 1, count * self.is_checked).astype(int)
        self._watched = {row: [] for row in rows.tolist()}
        if self.how.takes == "batches" and not self._has_played:
            self.rows = len(episodes)  # it may keep a memory for each row, so their number stays
        # Code that squeezes its arrays fails on one row.
        self._width = max(self.rows if self.how.takes == "batches" else len(episodes), 2)
        self._first_episode, self._has_played = episodes.start, True
        place = locating(lambda: f"in the batch of episodes {episodes[0]} to {episodes[-1]}")
        with seeded(seed, episodes.start), self.task.problem.source.remembering(), place:
            try:
                yield self._start(seed, episodes)
                watched = list(self._watched.values())
                is_fit = judging.repeats(self.caller, self.shown, watched, in_a_batch=False)
            except Exception as error:
                if not self.is_checked or isinstance(error, SimulationError):
                    raise
                raise UnfitForBatches(failure(error)) from None  # the loop shows any real fault
        if not is_fit:
            raise UnfitForBatches(judging.DIFFERS)


class WrappedBatches(Batches):
    """A player with enough copies of the agent's wrappers to play `rows` episodes side by side."""

    def __init__(self, how: Entrant, task: Task, shown: Task, is_checked: bool) -> None:
        super().__init__(how, task, shown, is_checked)
        self.rows = min(self.rows, _WRAPPED_ROWS)
        self.needs_episodes, self._stacks = True, list[Stack]()

    def _start(self, seed: int, episodes: range) -> Act:
        """Play the episodes on the copies, and return a function that replays them."""
        self._stacks = self._stacks or [CopiedStack(self.how.env, self.shown)]
        width = len(self._stacks[0].lanes)
        needed = math.ceil(self._width / width)
        while len(self._stacks) < needed:
            self._stacks.append(CopiedStack(self.how.env, self.shown))
        stacks, began = self._stacks[:needed], self.caller.seconds
        lanes = [lane for stack in stacks for lane in stack.lanes]
        every = list(range(episodes.start, episodes.start + len(lanes)))  # with spare ones
        places = [slice(k * width, (k + 1) * width) for k in range(len(stacks))]
        keys, wanted = self._keys(seed, every), lanes[: len(episodes)]
        self.caller.begin()
        seen = [stack.reset(seed, every[own]) for stack, own in zip(stacks, places, strict=True)]
        while not all(lane.finished for lane in wanted):
            obs = each_part(lambda *rows: np.stack(rows), *(obs for own in seen for obs, _ in own))
            live = [row for row in self._watched if not lanes[row].finished]
            beliefs = {row: lanes[row].belief for row in live}
            actions = self._ask(obs, self._masks(stacks), keys, beliefs)
            for k, stack in enumerate(stacks):
                if not all(lane.finished for lane in stack.lanes):
                    seen[k] = stack.step(actions[places[k]])
            keys = keys + np.uint64(1)
        self.seconds_ahead += self.caller.seconds - began
        return replay([lane.measured for lane in wanted])
