"""What the two ways of playing a user's agent share: its caller, its keys, and its errors."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rs_gym.envs.episodes import SKIP
from rs_gym.envs.task import Task
from rs_gym.evaluation.entrants import Entrant
from rs_gym.evaluation.episodes import Act, Player
from rs_gym.evaluation.policy import agent_keys
from rs_gym.evaluation.user_agents import judging
from rs_gym.evaluation.user_agents.calling import Caller
from rs_gym.evaluation.user_agents.lanes import Stack
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import numbered_keys, seed_key

_QUOTED = 200  # characters of an error's message


class Visiting(Player):
    """The base class for players of a user's agent, whose code runs on one thread.

    Attributes:
        shown: the task as the agent sees it.
    """

    def __init__(self, how: Entrant, task: Task, shown: Task) -> None:
        super().__init__(how.agent, task)
        self.how, self.shown, self.on_threads = how, shown, False
        self.caller = Caller(how)
        if not self.caller.is_model:
            # Of the layers inside an agent, only those that learn from their batch are held
            # still. Dropout may be how it explores.
            inside = judging.snapshot(how.agent, None)[1]
            self.caller.held_still += [m for m in inside if hasattr(m, "track_running_stats")]

    def _keys(self, seed: int, episodes: Sequence[int]) -> Array:
        return agent_keys(self.agent, numbered_keys(seed_key(seed), np.array(episodes)))

    def _masks(self, stacks: Sequence[Stack]) -> Array | None:
        if "action_masks" not in self.caller.takes:
            return None
        return np.array([mask for stack in stacks for mask in stack.masks()])

    def _check_shape(self, shape: tuple[int, ...], rows: int) -> None:
        if np.prod(shape) != rows:
            are_scores = shape[-1] == self.task.n_actions
            hint = "; if these are scores, return scores.argmax(axis=-1)" if are_scores else ""
            raise ValueError(f"expected an action per episode, not shape {shape}{hint}")


def replay(measured: Sequence[list[int]]) -> Act:
    """Return a function that gives the engine these actions of each episode, step by step."""
    steps = map(np.array, itertools.zip_longest(*measured, fillvalue=SKIP))
    return lambda seen, keys, rows: next(steps)[rows]


def failure(error: Exception) -> str:
    """Return why an agent that raised `error` is not played in batches."""
    said = str(error)[:_QUOTED].rstrip(".")
    return f"on a batch it failed with {type(error).__name__}: {said}"


@contextlib.contextmanager
def locating(place: Callable[[], str]) -> Iterator[None]:
    """Add the note `place()` to any error, unless a note already names the episode."""
    try:
        yield
    except Exception as error:
        if not any(note.startswith("in episode") for note in getattr(error, "__notes__", ())):
            error.add_note(place())
        raise
