"""Environments that play given episodes, and record what is measured for the engine to score.

A *lane* is one such environment. It is the user's own where that is a single one. A vector, and
each row of a batch, gets copies of the user's wrappers around new ones.
"""

import contextlib
import copy
import sys
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

from rs_gym.envs.single import SingleEnv
from rs_gym.envs.task import Task
from rs_gym.evaluation import layers
from rs_gym.evaluation.user_agents.calling import each_part
from rs_gym.evaluation.users_code import is_from_library, seeded
from rs_gym.numerics.jit import Array

# Libraries' wrappers whose running statistics are held still, with the attribute that does it.
NORMALISERS = {
    "VecNormalize": "training",
    "NormalizeObservation": "_update_running_mean",
    "NormalizeReward": "_update_running_mean",
}
Step = tuple[Any, dict[str, Any]]  # an observation and its info


def library_classes(layer: Any) -> set[str]:
    """Return the names of a wrapper's class and base classes that come from known libraries."""
    return {kind.__name__ for kind in type(layer).__mro__ if is_from_library(kind.__module__)}


class Lane:
    """This stands in for an environment's `reset` and `step`. It stays at an episode's end.

    Attributes:
        measured: the engine's actions in this episode.
        is_deciding: whether the agent's own code is running, which must not take samples.
        was_copied: whether the environment was copied, which gives its truth away.
    """

    def __init__(self, env: SingleEnv) -> None:
        self.env, self.is_deciding, self.was_copied = env, False, False
        self._generator: np.random.Generator | None = None
        self._next: tuple[int, int] | None = None  # what a plain reset would start
        self._last: Array = np.empty(0)  # observation
        self.assign(0, 0, range(0))

    @property
    def episode(self) -> int:
        """The number of its episode."""
        return self._given[1]

    @property
    def belief(self) -> Array:
        """A copy of the belief as it stands, whatever the agent is shown."""
        return self.env._started().obs[0].copy()

    def attach(self) -> None:
        """Take over the environment's `reset` and `step`."""
        vars(self.env).update(reset=self.reset, step=self.step)
        self._next = None

    def assign(self, seed: int, episode: int, seeds: range) -> None:
        """Choose the episode that the next `reset` starts. Wrappers may pass on `seeds`."""
        self._given, self._seeds = (seed, episode), seeds
        self.finished = self._begun = False
        self.measured: list[int] = []

    def reset(self, *, seed: Any = None, options: Any = None) -> Step:
        """Start the assigned episode. Raise ValueError if a wrapper tries to pick another."""
        if self.finished:
            return self._last.copy(), {}
        if self._begun or "episode" in (options or ()) or seed not in (None, *self._seeds):
            raise ValueError(
                "the agent or a wrapper resets its environment again or gives it a seed, and so "
                "picks its own episodes: pass (agent, env) with one that has none such"
            )
        seed, episode = self._given
        if self._given == self._next:
            self._last = SingleEnv.reset(self.env)[0]
        else:
            self._last = SingleEnv.reset(self.env, seed=seed, options={"episode": episode})[0]
            # Agents and wrappers may draw from this. From episode 0 on, it is a plain loop's.
            if self._generator is None:
                own = np.random.default_rng(self._given)
                self._generator = own if episode else self.env.np_random
            self.env.np_random = self._generator
        self._begun, self._next = True, (seed, episode + 1)
        return self._last.copy(), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Take a step and record its action; after the end, repeat the last observation."""
        if self.is_deciding:
            raise ValueError(
                "the agent steps the environment that it is being played on, which would take real "
                "samples. To look ahead, use rs_gym.imagine"
            )
        if self.finished:
            return self._last.copy(), 0.0, True, False, {}
        obs, reward, self.finished, _, info = SingleEnv.step(self.env, action)
        self._last = obs.copy()
        self.measured.append(int(self.env._action[0]))
        return obs, reward, self.finished, False, info

    def __getstate__(self) -> dict[str, Any]:
        self.was_copied = True
        return vars(self) | {"is_deciding": False}


class Stack:
    """Wrappers around `lanes`, with the same methods whichever kind of environment they make."""

    env: Any
    lanes: list[Lane]
    singles: list[Any]  # each lane in its own wrappers
    is_vector = is_sb3 = False
    _dtype: Any = None  # that a vector would cast observations to
    _is_seeded = False

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Episodes may be played within this block."""
        yield

    def _by_lane(self, obs: Any, info: Any) -> list[Step]:
        if not self.is_vector:
            return [(obs if self._dtype is None else np.asarray(obs, self._dtype), info)]
        rows = range(len(self.lanes))
        infos = info if isinstance(info, list | tuple) else [_row_of_info(info, k) for k in rows]
        return [(each_part(itemgetter(k), obs), infos[k]) for k in rows]

    def reset(self, seed: int, episodes: list[int]) -> list[Step]:
        """Start an episode in each lane. As in a plain loop, wrappers get a seed the first time."""
        first = seed + episodes[0]
        for lane, episode in zip(self.lanes, episodes, strict=True):
            lane.assign(seed, episode, range(first, first + len(self.lanes)))
        given, self._is_seeded = None if self._is_seeded else first, True
        if not self.is_sb3:
            return self._by_lane(*self.env.reset(seed=given))
        if given is not None:
            self.env.seed(given)
        return self._by_lane(self.env.reset(), layers.peel(self.env)[1].reset_infos)

    def step(self, actions: Any) -> list[Step]:
        """Take an action in each lane."""
        obs, _, *ended, info = self.env.step(np.asarray(actions) if self.is_vector else actions[0])
        over = np.any(ended, axis=0) if self.is_vector else [any(ended)]
        if any(own and not lane.finished for lane, own in zip(self.lanes, over, strict=True)):
            raise ValueError(
                "a wrapper of the agent's environment, such as TimeLimit, ends episodes early: "
                "pass (agent, env) with an environment that has none such"
            )
        return self._by_lane(obs, info)

    def masks(self) -> list[Array]:
        """Return each lane's allowed actions, as its outermost `action_masks` has them."""
        return [env.get_wrapper_attr("action_masks")() for env in self.singles]


class OwnStack(Stack):
    """The user's own single environment, which plays `task` while it is in use.

    Their own wrappers are left as any loop would leave them. All else is put back as it was.
    `home` is another environment that is to show the same episodes meanwhile, or None.
    """

    def __init__(self, env: Any, task: Task, home: Any) -> None:
        self.env, self.singles, self._task = env, [env], task
        self.lanes = [Lane(env.unwrapped)]
        self._home = None if home is None or home.unwrapped is env.unwrapped else home

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        with _lent(self.env, self._task), _lent(self._home, self._task):
            self.lanes[0].attach()
            if self._home:
                self._home.reset(seed=0)
                vars(self._home.unwrapped)["step"] = self.lanes[0].step
            yield

    def reset(self, seed: int, episodes: list[int]) -> list[Step]:
        steps = super().reset(seed, episodes)
        if self._home:
            self._home.unwrapped._engine = self.env.unwrapped._engine
        return steps


@contextlib.contextmanager
def _lent(env: Any, task: Task) -> Iterator[None]:
    """Have a single environment play `task` within the block, with its normalisers held still."""
    wrappers, base = layers.peel(env)
    with contextlib.ExitStack() as afterwards:
        for part in [base, *wrappers] if env else ():
            if part is base or not layers.matters(part):
                afterwards.callback(setattr, part, "__dict__", vars(part).copy())
            for name in library_classes(part) & NORMALISERS.keys():
                afterwards.callback(setattr, part, NORMALISERS[name], vars(part)[NORMALISERS[name]])
                setattr(part, NORMALISERS[name], False)
        if env:
            base.task, base.observation_space = task, task.observation_space()
        yield


def _around(wrappers: list[Any], old_base: Any, base: Any) -> Any:
    """Return copies of the wrappers that matter, around a new base."""
    memo, env = {id(old_base): base}, base
    for layer in reversed(wrappers):
        if layers.matters(layer):
            env = memo[id(layer)] = object.__new__(type(layer))
            shared = vars(layer).get("class_attributes")  # Stable-Baselines3's list of its methods
            try:
                vars(env).update(copy.deepcopy(vars(layer), memo | {id(shared): shared}))
            except TypeError as error:
                name = type(layer).__name__
                raise ValueError(f"the wrapper {name} must allow being copied: {error}") from None
            for name in library_classes(layer) & NORMALISERS.keys():
                setattr(env, NORMALISERS[name], False)
        memo[id(layer)] = env
    return env


class _ResetOnce(gymnasium.Wrapper[Any, Any, Any, Any]):
    """This hides a vector's own reset from a lane's wrappers, or they would see two an episode."""

    def __init__(self, env: Any, lane: Lane) -> None:
        super().__init__(env)
        self._lane, self._last = lane, None

    def reset(self, **options: Any) -> Step:
        return (self._last, {}) if self._lane.finished else self.env.reset(**options)

    def step(self, action: Any) -> Any:
        self._last, *rest = self.env.step(action)
        return self._last, *rest


class CopiedStack(Stack):
    """Copies of the wrappers of `env`, which may be None, around new environments of `task`."""

    def __init__(self, env: Any, task: Task) -> None:
        outer, base = layers.peel(env)
        inner, single = outer, base
        if hasattr(base, "envs"):  # each may keep its own statistics; the first one's serve all
            inner, single = layers.peel(base.envs[0])
            space = base.envs[0].observation_space
            self._dtype = space.dtype if isinstance(space, Box) else None
        elif hasattr(base, "num_envs"):
            inner = []
            for name in layers.wrappers(base):
                raise ValueError(
                    f"the wrapper {name} is in another process, and cannot be copied: pass (agent, "
                    "env) with a DummyVecEnv or SyncVectorEnv that has the same wrappers"
                )
        self.is_vector = hasattr(base, "num_envs") and any(map(layers.matters, outer))
        self.is_sb3 = self.is_vector and not isinstance(base, VectorEnv)
        width = base.num_envs if self.is_vector else 1
        self.lanes = [Lane(object.__new__(SingleEnv)) for _ in range(width)]
        for lane in self.lanes:
            lane.env._take(task, getattr(single, "render_mode", None))
            lane.attach()
        self.singles = [_around(inner, single, lane.env) for lane in self.lanes]
        self.env = self.singles[0]
        if self.is_vector:
            self.env = _around(outer, base, self._vector_like(base))

    def _vector_like(self, base: Any) -> Any:
        members = map(_ResetOnce, self.singles, self.lanes)
        makers: list[Any] = [lambda env=env: env for env in members]
        if self.is_sb3:
            return sys.modules["stable_baselines3.common.vec_env"].DummyVecEnv(makers)
        same_step = base.metadata.get("autoreset_mode") == AutoresetMode.SAME_STEP
        mode = AutoresetMode.SAME_STEP if same_step else AutoresetMode.NEXT_STEP
        return SyncVectorEnv(makers, autoreset_mode=mode)


def _row_of_info(info: dict[str, Any], k: int) -> dict[str, Any]:
    """Gymnasium's vectors give an array for each key, and say under `_key` which rows have it."""
    return {
        key: _row_of_info(value, k) if isinstance(value, dict) else value[k]
        for key, value in info.items()
        if f"_{key}" in info and info[f"_{key}"][k]
    }


def refuse_memory_across_a_vector(env: Any, task: Task) -> None:
    """Refuse wrappers around a vector if they show an episode otherwise the second time.

    What they show then hangs on all of the vector's episodes, so one plain loop cannot stand in.
    """
    task = copy.copy(task)
    task.ends_if_disallowed = True  # since any action of the space is tried
    stack = CopiedStack(env, task)
    if not stack.is_vector:
        return
    space = copy.deepcopy(getattr(stack.env, "single_action_space", stack.env.action_space))
    width, shown = len(stack.lanes), list[list[Any]]()
    for episode in (0, 1, 0):
        space.seed(episode)
        with seeded(episode):
            seen = [stack.reset(0, [episode] * width)[0][0]]
            while not stack.lanes[0].finished:
                seen.append(stack.step([space.sample()] * width)[0][0])
        shown.append([*seen[:-1], stack.lanes[0].measured])
    if not data_equivalence(shown[0], shown[2], exact=True):
        raise ValueError(
            f"one of the wrappers {', '.join(layers.wrappers(env))} carries something from one "
            "episode to the next, and they are around a vector. Hold it still, or pass "
            "(agent, env) with one environment from gym.make inside such wrappers"
        )
