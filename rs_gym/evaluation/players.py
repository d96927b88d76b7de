"""Any agent, made ready to play batches of a task's episodes.

Ours read the engine's own arrays, on any thread. A user's code may keep state, so it gets what a
plain loop would give it: copies, word of each start, and rows that stay where they are.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rs_gym.checks import NotApplicable
from rs_gym.envs.engine import Engine, check_actions, episode_bytes
from rs_gym.envs.observers import Observer
from rs_gym.envs.task import Task, task_of
from rs_gym.evaluation import layers
from rs_gym.evaluation.entrants import Entrant, Given, doubts, entrant, observer_of, training_env
from rs_gym.evaluation.foreign import Foreign
from rs_gym.evaluation.policy import Policy
from rs_gym.evaluation.users_code import is_ours, seeded
from rs_gym.evaluation.wrapped import Wrapped
from rs_gym.numerics.jit import Array

Act = Callable[[Engine, Array, Array], Array]  # (live episodes, their keys, their rows) to actions
_WRAPPED_ROWS = 256  # each is an environment of its own


def batch_size(task: Task) -> int:
    """Enough episodes to hide Python's overhead, and few enough to stay in the caches."""
    return int(np.clip(2**21 // episode_bytes(task), 1, 4096))


class Player:
    """One of our own agents."""

    needs_episodes = False  # whole ones, step by step, and not just beliefs
    notes: Sequence[str] = ()  # doubts about its results

    def __init__(self, agent: Any, task: Task, episodes: int) -> None:
        self.agent, self.task = agent, task
        self.on_threads = not task.problem.source.runs_users_code
        self.rows = min(batch_size(task), episodes)

    def begin(self) -> None:
        """New episodes start in every row."""

    def act(self, engine: Engine, keys: Array, rows: Array) -> Array:
        return self.agent.act(engine.obs, keys)

    @contextlib.contextmanager
    def batch(self, seed: int, start: int, stop: int) -> Iterator[Act]:
        """How it acts in episodes start to stop - 1, which are at most `rows`."""
        with contextlib.nullcontext() if self.on_threads else seeded(seed, start):
            self.begin()
            yield self.act


class _Users(Player):
    """It always asks about `rows` rows; spare and ended ones repeat an observation."""

    def __init__(self, how: Entrant, task: Task, episodes: int, observer: Observer) -> None:
        super().__init__(how.agent, task, 1 if how.single else episodes)
        self.observer, self.normalise = observer, how.normalise
        self.foreign = Foreign(how.agent, bool(how.deterministic), how.single)
        self.on_threads, self.needs_episodes = False, observer.name == "history"

    def begin(self) -> None:
        self.seen: Array | None = None
        self.foreign.begin()

    def _ask(self, obs: Array, keys: Array, rows: Array) -> Array:
        if _acts_by_keys(self.agent):
            all_keys = np.zeros(self.rows, np.uint64)
            all_keys[rows] = keys
            return np.asarray(self.agent.act(obs, all_keys))
        return self.foreign(self.normalise.normalize_obs(obs) if self.normalise else obs, self.rows)

    def act(self, engine: Engine, keys: Array, rows: Array) -> Array:
        shown = self.observer.show(engine)
        if self.seen is None:
            self.seen = np.repeat(shown[:1], self.rows, axis=0)
        self.seen[rows] = shown
        actions = self._ask(self.seen.copy(), keys, rows)
        if actions.size != self.rows:
            scores = actions.shape == (self.rows, self.task.n_actions)
            hint = "; if these are scores, return scores.argmax(axis=-1)" if scores else ""
            raise ValueError(f"expected an action per episode, not shape {actions.shape}{hint}")
        chosen = check_actions(self.task, actions.reshape(self.rows)[rows], len(rows))
        return self.observer.alternatives(engine, chosen)


class _Through(Player):
    """Plays a batch through the wrappers first. The engine then repeats what came of it."""

    def __init__(self, how: Entrant, task: Task, episodes: int) -> None:
        super().__init__(how.agent, task, 1 if how.single else min(episodes, _WRAPPED_ROWS))
        self.on_threads, self.needs_episodes, trained = False, True, task_of(how.env)
        inner = task.with_settings(observation=trained.observer.name, reward=trained.reward)
        inner.problem.source = task.problem.source
        shapes = [(t.observation_space().shape, t.n_actions) for t in (trained, inner)]
        if shapes[0] != shapes[1]:
            raise NotApplicable("the agent does not apply: its environment has other spaces")
        self.foreign = Foreign(how.agent, bool(how.deterministic), how.single)
        self.wrapped = Wrapped(self.foreign, how.env, inner, self.rows)

    @contextlib.contextmanager
    def batch(self, seed: int, start: int, stop: int) -> Iterator[Act]:
        with seeded(seed, start), self.task.problem.source.remembering():
            self.foreign.begin()
            steps = iter(self.wrapped.play(seed, start, stop))
            yield lambda engine, keys, rows: next(steps)[rows]


def _acts_by_keys(agent: object) -> bool:
    """Whether the agent keeps the `Policy` contract; a subclass's own `predict` may not."""
    return isinstance(agent, Policy) and getattr(agent.predict, "__func__", None) is Policy.predict


def player_for(
    agent: Given,
    task: Task,
    episodes: int,
    seed: int,
    *,
    deterministic: bool = True,
    more: Sequence[Observer] = (),
) -> Player:
    """`more` are further observations that an agent with a space of its own may be given."""
    how = entrant(agent)
    if isinstance(how.agent, Policy):
        how.agent.check_fits(task)
        if is_ours(how.agent) and "predict" not in vars(how.agent):
            return Player(how.agent, task, episodes)
        return _Users(entrant(how, deterministic=deterministic), task, episodes, Observer(task))
    how = entrant(
        how,
        env=training_env(how.agent) if how.env is None else how.env,
        deterministic=deterministic if how.deterministic is None else how.deterministic,
    )
    if how.env is not None:
        task_of(how.env)
    changes = [] if how.env is None else layers.wrappers(how.env)
    if changes == ["VecNormalize"]:  # a pure function of the observation, which needs no copies
        how = entrant(how, normalise=next(filter(layers.matters, layers.peel(how.env)[0])))
        changes = []
    player = (
        _Through(how, task, episodes)
        if changes
        else _Users(how, task, episodes, observer_of(how, task, more))
    )
    player.notes = doubts(how, seed)
    return player
