"""Any agent, made ready to play batches of a task's episodes.

Ours read the engine's own arrays, on any thread. A user's code may keep state, so it gets what a
plain loop would give it: copies, word of each start, and rows that stay where they are.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rs_gym.checks import NotApplicable
from rs_gym.envs.engine import Engine, check_actions, episode_bytes
from rs_gym.envs.observers import OBSERVERS, Observer
from rs_gym.envs.task import Task, task_of
from rs_gym.evaluation import layers
from rs_gym.evaluation.foreign import Foreign
from rs_gym.evaluation.policy import Agent, Policy
from rs_gym.evaluation.users_code import is_ours, seeded
from rs_gym.evaluation.wrapped import Wrapped
from rs_gym.numerics.jit import Array

Act = Callable[[Engine, Array, Array], Array]  # (live episodes, their keys, their rows) to actions
_WRAPPED_ROWS = 256  # each is an environment of its own


@dataclasses.dataclass(frozen=True)
class Entrant:
    """An agent, with how it is to be played."""

    agent: Any
    env: Any = None  # the wrapped environment that it was trained on
    single: bool = False  # it takes one observation at a time
    deterministic: bool | None = None
    normalise: Any = None  # a VecNormalize, with or without an environment


def entrant(agent: Any, **how: Any) -> Entrant:
    if isinstance(agent, tuple) and len(agent) == 2:
        return entrant(agent[0], env=agent[1], **how)
    return (
        dataclasses.replace(agent, **how) if isinstance(agent, Entrant) else Entrant(agent, **how)
    )


def one_at_a_time(agent: Agent) -> Entrant:
    """Mark an agent that takes one observation, not a batch. It plays episodes one after another.

    >>> import gymnasium as gym, rs_gym
    >>> first = rs_gym.one_at_a_time(lambda obs: 0)
    >>> rs_gym.evaluate(gym.make("RankingSelection-v0"), first, 2)["agent"]["samples"].tolist()
    [50.0, 50.0]
    """
    return entrant(agent, single=True)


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


def _acts_by_keys(agent: Any) -> bool:
    """Whether the agent keeps the `Policy` contract; a subclass's own `predict` may not."""
    return isinstance(agent, Policy) and getattr(agent.predict, "__func__", None) is Policy.predict


def _training_env(agent: Any) -> Any:
    """The environment that a Stable-Baselines3 model still holds, if it is ours and is open."""
    env = agent.get_env() if hasattr(agent, "get_vec_normalize_env") else None
    if env is None or vars(layers.peel(env)[1]).get("closed"):
        return None
    try:
        task_of(env)
    except ValueError:
        return None
    return env


def _observer_of(how: Entrant, task: Task, more: Sequence[Observer]) -> Observer:
    """The environment's, unless the agent's own space or environment shows another."""
    agent, space = how.agent, getattr(how.agent, "observation_space", None)
    known = [task.observer, *(observer(task) for observer in OBSERVERS.values()), *more]
    if how.env is not None:
        known = [observer for observer in known if observer.name == task_of(how.env).observer.name]
    if (shape := getattr(space, "shape", None)) is None:
        return known[0]
    fitting = [observer for observer in known if observer.space().shape == shape]
    actions = getattr(getattr(agent, "action_space", None), "n", task.n_actions)
    advice = "If it was trained under wrappers, pass (agent, wrapped_env)"
    if not fitting or actions != task.n_actions:
        raise NotApplicable(f"the agent does not apply: it has other spaces. {advice}")
    # A Stable-Baselines3 model keeps the last observations that it was trained on.
    last = getattr(agent, "_last_obs", None)
    if how.env is None and how.normalise is None and last is not None:
        fitting = [observer for observer in fitting if observer.could_show(last)]
        if not fitting:
            raise ValueError(
                f"the model was trained on observations that a wrapper had changed. {advice}; for "
                "VecNormalize on the command line, name it as model.zip:normalize=vecnormalize.pkl"
            )
    return fitting[0]


def _doubts(how: Entrant, seed: int) -> list[str]:
    agent, found = how.agent, []
    first = getattr(agent, "seed", None) if getattr(agent, "num_timesteps", 0) else None
    if how.env is not None and not isinstance(how.env, Task):
        trained_on = layers.ask_each(layers.peel(how.env)[1], "np_random_seed")
    else:
        trained_on = list(range(first, first + agent.n_envs)) if isinstance(first, int) else []
    if seed in trained_on:
        found.append(f"it may have trained on these episodes, of seed {seed}: evaluate on another")
    if how.env is None and type(agent).__name__ == "MaskablePPO":
        found.append("it is played with every action allowed, since a saved model holds no masks")
    return found


def player_for(
    agent: Any,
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
        env=_training_env(how.agent) if how.env is None else how.env,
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
        else _Users(how, task, episodes, _observer_of(how, task, more))
    )
    player.notes = _doubts(how, seed)
    return player
