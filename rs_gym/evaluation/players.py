"""Players, which make any agent ready to play a task's episodes.

Our own agents read the engine's arrays, a batch at a time and on any thread. A user's agent plays
in a plain loop, one episode after another, until `user_agents.batching` has found that batches give
it the same episodes.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rs_gym.envs.engine import check_actions, episode_bytes
from rs_gym.envs.episodes import SKIP, Seen
from rs_gym.envs.observers import Observer
from rs_gym.envs.task import Task
from rs_gym.evaluation import layers
from rs_gym.evaluation.entrants import Given, entrant, training_env
from rs_gym.evaluation.policy import Policy, agent_keys
from rs_gym.evaluation.user_agents.foreign import each_part
from rs_gym.evaluation.user_agents.guest import Guest, guest_for
from rs_gym.evaluation.user_agents.holdings import Holdings
from rs_gym.evaluation.users_code import is_ours, seeded
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import numbered_keys, seed_key

Act = Callable[[Seen, Array, Array], Array]  # (live episodes, their keys, their rows) to actions
_WRAPPED_ROWS = 256  # each is an environment of its own
# A trial has this many episodes, or fewer if they are long. It is a tenth of all at the most.
_TRIAL_EPISODES, _TRIAL_DECISIONS, _TRIAL_SHARE = (8, 32), 3200, 10
MEMORY_SHOWS = 3  # episodes after which it is known whether anything is carried between them


def batch_size(task: Task) -> int:
    """Return a number of episodes that hides Python's overhead and still fits in the CPU caches."""
    return int(np.clip(2**22 // episode_bytes(task), 1, 8192))


class Player:
    """The player of one of our own agents, and the base class of the other players.

    Attributes:
        rows: the most episodes that it plays in one batch.
        on_threads: whether several of its batches may run at once, each on a thread.
    """

    needs_episodes = False  # whole ones, step by step, and not just beliefs
    saw_truth = False  # if so, its beliefs no longer say what it can expect to lose
    seconds_ahead = 0.0  # that it has spent deciding before the engine's steps, not during them

    def __init__(self, agent: Any, task: Task, episodes: int) -> None:
        self.agent, self.task = agent, task
        self.on_threads = not task.problem.source.runs_users_code
        self.rows = min(batch_size(task), episodes)

    @property
    def notes(self) -> list[str]:
        """The warnings that a reader of the agent's results should see."""
        return list(self.agent.notes)

    def begin(self) -> None:
        """Prepare for new episodes to start in every row."""

    def act(self, seen: Seen, keys: Array, rows: Array) -> Array:
        """Return an action for each live episode, given its random key and its row in the batch."""
        return self.agent.act(seen.obs, keys)

    @contextlib.contextmanager
    def batch(self, seed: int, episodes: Array) -> Iterator[Act]:
        """Yield the function that chooses actions in these episodes, of which `rows` at most."""
        with contextlib.nullcontext() if self.on_threads else seeded(seed, int(episodes[0])):
            self.begin()
            yield self.act


class UsersPlayer(Player):
    """The base class for players of a user's agent, whose code runs on one thread."""

    def __init__(self, guest: Guest, rows: int) -> None:
        super().__init__(guest.how.agent, guest.task, rows)
        self.guest, self.foreign, self.on_threads = guest, guest.foreign, False

    @property
    def notes(self) -> list[str]:
        return self.guest.notes + self.guest.loan.notes

    @property
    def saw_truth(self) -> bool:  # type: ignore[override]
        return self.guest.loan.saw_truth


def _check_action_shape(task: Task, shape: tuple[int, ...], rows: int) -> None:
    if np.prod(shape) != rows:
        scores = shape[-1] == task.n_actions
        hint = "; if these are scores, return scores.argmax(axis=-1)" if scores else ""
        raise ValueError(f"expected an action per episode, not shape {shape}{hint}")


class Batched(UsersPlayer):
    """A player that asks a user's agent about a whole batch of episodes at each step.

    The batch always has `rows` rows. Spare rows and ended episodes repeat an observation.
    """

    def __init__(self, guest: Guest, episodes: int) -> None:
        super().__init__(guest, episodes)
        self.observer, self.needs_episodes = guest.observer, guest.observer.name == "history"
        self._episodes = np.zeros(self.rows, int)

    def begin(self) -> None:
        self.shown: Array | None = None
        self.foreign.begin()

    def act(self, seen: Seen, keys: Array, rows: Array) -> Array:
        shown, all_keys = self.observer.show(seen), np.zeros(self.rows, np.uint64)
        if self.shown is None:
            self.shown = np.repeat(shown[:1], self.rows, axis=0)
        self.shown[rows], all_keys[rows] = shown, keys
        actions = self.foreign(self.shown.copy(), self.rows, None, all_keys)
        _check_action_shape(self.task, actions.shape, self.rows)
        actions = actions.reshape(self.rows)[rows]
        try:
            chosen = check_actions(self.task, actions, len(rows))
        except ValueError as error:
            if actions.dtype.kind in "iu":
                wrong = actions.argmin() if actions.min() < 0 else actions.argmax()
                error.add_note(f"in episode {self._episodes[rows[wrong]]}")
            raise
        return self.observer.alternatives(seen, chosen)

    @contextlib.contextmanager
    def batch(self, seed: int, episodes: Array) -> Iterator[Act]:
        self._episodes = episodes
        with seeded(seed, int(episodes[0])), self.guest.loan.borrowed():
            self.begin()
            with _locating(lambda: f"in the batch of episodes {episodes[0]} to {episodes[-1]}"):
                yield self.act
            self.guest.note_any_memory()


class _Replayed(UsersPlayer):
    """A player that runs its episodes on environments first, for the engine to replay."""

    needs_episodes = True

    def _play(self, seed: int, episodes: list[int]) -> list[list[int]]:
        """Play the episodes, and return the engine's actions in each."""
        raise NotImplementedError

    @contextlib.contextmanager
    def batch(self, seed: int, episodes: Array) -> Iterator[Act]:
        with seeded(seed, int(episodes[0])), self.task.problem.source.remembering():
            before, measured = self.foreign.seconds, self._play(seed, episodes.tolist())
            self.seconds_ahead += self.foreign.seconds - before
            taken = np.full((max(map(len, measured)), len(measured)), SKIP)
            for k, own in enumerate(measured):
                taken[: len(own), k] = own
            steps = iter(taken)
            yield lambda seen, keys, rows: next(steps)[rows]


class BatchedThrough(_Replayed):
    """A player with enough copies of the agent's wrappers to play `rows` episodes side by side."""

    def __init__(self, guest: Guest, episodes: int) -> None:
        super().__init__(guest, min(episodes, _WRAPPED_ROWS))
        self.stacks = [guest.stack()]
        self._width = len(self.stacks[0].lanes)
        self.stacks += [guest.stack() for _ in range((self.rows - 1) // self._width)]

    def _play(self, seed: int, episodes: list[int]) -> list[list[int]]:
        lanes, width = [lane for stack in self.stacks for lane in stack.lanes], self._width
        spare = range(episodes[-1] + 1, episodes[-1] + 1 + len(lanes) - len(episodes))
        every, wanted = [*episodes, *spare], lanes[: len(episodes)]
        places = [slice(k * width, (k + 1) * width) for k in range(len(self.stacks))]
        keys = agent_keys(self.agent, numbered_keys(seed_key(seed), np.array(every)))
        with self.guest.loan.borrowed():
            self.foreign.begin()
            seen = [s.reset(seed, every[own]) for s, own in zip(self.stacks, places, strict=True)]
            while not all(lane.finished for lane in wanted):
                obs = each_part(lambda *rows: np.stack(rows), *(o for s in seen for o, _ in s))
                actions = self.foreign(obs, len(lanes), self.guest.masks(self.stacks), keys)
                for k, stack in enumerate(self.stacks):
                    if not all(lane.finished for lane in stack.lanes):
                        seen[k] = stack.step(actions[places[k]])
                keys = keys + np.uint64(1)
            self.guest.note_any_memory()
        return [lane.measured for lane in wanted]


class PlainLoop(_Replayed):
    """A player that runs one episode after another on one environment, as a user's loop would.

    Attributes:
        trial: the number of episodes after which `user_agents.batching` will try batches; 0 if it
            will not.
        earned_batches: whether that trial has shown the agent to be fit for them.
        played: how many episodes it has played.
        measured: the engine's actions in each episode of the trial.
        shown: the agent's observations in the first of those.
        carried: a description of anything that the agent or a wrapper may carry from one episode to
            the next.
        on_decision: a function that is called after each decision, with the episode's actions so
            far.
    """

    def __init__(self, guest: Guest, episodes: int, more_to_come: bool) -> None:
        super().__init__(guest, 1)
        self.episodes, self.stack = episodes, guest.stack()
        self.stack.lanes[0].watch = guest.loan.window_on
        self.trial = int(np.clip(_TRIAL_DECISIONS // self.task.budget, *_TRIAL_EPISODES))
        if guest.how.single or episodes < self.trial * (1 if more_to_come else _TRIAL_SHARE):
            self.trial = 0
        self.played, self.earned_batches = 0, False
        self.measured: list[list[int]] = []
        self.shown: list[Any] = []
        self.carried: str | None = None
        self.on_decision: Callable[[list[int]], None] = lambda measured: None

    @property
    def remembers(self) -> bool | None:
        """Whether it carries something from one episode to the next; None if that is not known."""
        return bool(self.carried) if self.played >= MEMORY_SHOWS else None

    def _look_for_memory(self) -> None:
        """Set `carried` if the agent or a wrapper has changed since an earlier episode began.

        Call it at the start of each episode. The first does not count: it may set things up.
        """
        if self.played not in (1, MEMORY_SHOWS - 1, self.trial - 1):
            return
        guest, agent = self.guest, self.foreign.look()
        wrappers = Holdings("wrapper", self.stack.env)
        if guest.between_episodes is None:
            guest.between_episodes, self._wrappers = agent, wrappers
        # Copies of a wrapper's own generator would all give the same draws.
        changed = agent.changed_since(guest.between_episodes)
        if changed := changed or wrappers.changed_since(self._wrappers, generators=True):
            self.carried = f"{changed} changes from one episode to the next"
        elif unseen := agent.unseen + wrappers.unseen:
            self.carried = self.carried or f"{unseen[0]} cannot be looked into, and may be a memory"

    def _play(self, seed: int, episodes: list[int]) -> list[list[int]]:
        guest, stack, lane = self.guest, self.stack, self.stack.lanes[0]
        key = agent_keys(self.agent, numbered_keys(seed_key(seed), np.array(episodes)))
        place = _locating(lambda: f"in episode {episodes[0]}, after {len(lane.measured)} steps")
        with guest.loan.borrowed(stack.stand_ins), place:
            # A vector's other lanes shadow the first, since wrappers around it expect them.
            obs, info = stack.reset(seed, episodes * len(stack.lanes))[0]
            self._as_agent(self.foreign.begin)
            self._look_for_memory()
            while not lane.finished:
                if self.trial and not self.played:
                    self.shown.append(each_part(np.array, obs))
                masks = guest.masks([stack])
                masks = None if masks is None else masks[:1]
                action = self._as_agent(self.foreign.decide, obs, info, masks, key)
                if guest.how.env is None:
                    _check_action_shape(self.task, np.shape(action), 1)
                obs, info = stack.step([action] * len(stack.lanes))[0]
                key = key + np.uint64(1)
                self.on_decision(lane.measured)
        self.played += 1
        if self.played <= self.trial:
            self.measured.append(lane.measured)
        return [lane.measured]

    def _as_agent(self, method: Callable[..., Any], *arguments: Any) -> Any:
        self.guest.loan.deciding = True
        try:
            return method(*arguments)
        finally:
            self.guest.loan.deciding = False


@contextlib.contextmanager
def _locating(place: Callable[[], str]) -> Iterator[None]:
    """Add the note `place()` to any error, unless a note already names the episode."""
    try:
        yield
    except Exception as error:
        if not any(note.startswith("in episode") for note in getattr(error, "__notes__", ())):
            error.add_note(place())
        raise


def batched(guest: Guest, episodes: int) -> Player:
    """Return the player that gives a user's agent batches of up to `episodes`."""
    return (Batched if guest.how.env is None else BatchedThrough)(guest, episodes)


def player_for(
    agent: Given,
    task: Task,
    episodes: int,
    seed: int,
    *,
    deterministic: bool = True,
    env: Any = None,
    more: Sequence[Observer] = (),
    in_batches: bool = False,
    more_to_come: bool = False,
) -> Player:
    """Return a player that is ready for `episodes` of `seed`.

    Args:
        env: the environment that the user gave for the task, which their agent may read.
        more: further observations that an agent with a space of its own may be given.
        in_batches: whether a user's agent is already known to be fit for batches.
        more_to_come: whether it will play on after these, so that batches pay however few they are.
    """
    how = entrant(agent)
    if isinstance(how.agent, Policy):
        how.agent.check_fits(task)
    how = entrant(
        how,
        env=training_env(how.agent) if how.env is None else how.env,
        deterministic=deterministic if how.deterministic is None else how.deterministic,
    )
    is_baseline = isinstance(how.agent, Policy) and is_ours(how.agent)
    untouched = is_baseline and not vars(how.agent).keys() & {"predict", "act", "scores"}
    if untouched and (how.env is None or layers.leave_actions_alone(how.env)):
        return Player(how.agent, task, episodes)
    guest = guest_for(how, task, seed, env, more)
    # A stock model treats each row by itself, and hands its memory back.
    is_stock = guest.foreign.is_model and not guest.foreign.holdings.has_users_objects
    in_batches |= is_stock and guest.how.env is None and not how.single
    return batched(guest, episodes) if in_batches else PlainLoop(guest, episodes, more_to_come)
