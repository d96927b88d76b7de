"""Copies of a user's wrappers, around environments of ours that play given episodes.

Those environments, called lanes, record which alternatives get measured, so that the engine can
replay the episodes and score them. The user's own environment is left as it was.
"""

import copy
import sys
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

from rs_gym.envs.engine import Engine
from rs_gym.envs.single import SingleEnv
from rs_gym.envs.task import Task
from rs_gym.evaluation import layers
from rs_gym.evaluation.user_agents.foreign import each_part
from rs_gym.evaluation.user_agents.holdings import Holdings
from rs_gym.evaluation.users_code import seeded
from rs_gym.numerics.jit import Array

# Libraries' wrappers whose running statistics are held still, with the attribute that does it.
_NORMALISERS = {
    "VecNormalize": "training",
    "NormalizeObservation": "_update_running_mean",
    "NormalizeReward": "_update_running_mean",
}
_OWN_DRAWS = 1  # the stream of the wrappers' own randomness


class Lane(SingleEnv):
    """An environment that plays one given episode and stays at its end, whatever wrappers ask."""

    def __init__(self, task: Task, render_mode: str | None) -> None:
        self._take(task, render_mode)
        self.watch: Callable[[Engine], Any] = lambda engine: engine
        self.assign(0, 0, range(0))

    def assign(self, seed: int, episode: int, seeds: range) -> None:
        """Choose the episode that the next `reset` starts.

        `seeds` are those that the wrappers are about to be reset with, and so may pass on.
        """
        self._given, self._seeds, self.finished, self._begun = (seed, episode), seeds, False, False
        self.measured: list[int] = []

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Array, dict[str, Any]]:
        """Start the assigned episode. Raise ValueError if a wrapper tries to pick another."""
        if not self.finished:
            if self._begun or "episode" in (options or ()) or seed not in (None, *self._seeds):
                raise ValueError(
                    "a wrapper of the agent's environment resets it again or gives it a seed, and "
                    "so picks its own episodes: pass (agent, env) with one that has none such"
                )
            self._begun = True
            self._last = super().reset(seed=self._given[0], options={"episode": self._given[1]})[0]
            self._engine = self.watch(self._started())
            # Wrappers draw from this, so each episode needs its own.
            self.np_random = np.random.default_rng([*self._given, _OWN_DRAWS])
        return self._last.copy(), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Take a step and record its action; after the end, repeat the last observation."""
        if self.finished:
            return self._last.copy(), 0.0, True, False, {}
        obs, reward, self.finished, _, info = super().step(action)
        self._last = obs.copy()
        self.measured.append(int(self._started().last[0]))
        return obs, reward, self.finished, False, info

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"watch": copy.copy}  # an agent's copy is not the episode to watch


def _around(wrappers: list[Any], old_base: Any, base: Any) -> tuple[Any, dict[int, Any]]:
    """Copy the wrappers that matter around a new base. Return that, and each copy by its id."""
    memo, env = {id(old_base): base}, base
    copies = dict(memo)
    for layer in reversed(wrappers):
        if layers.matters(layer):
            env = memo[id(layer)] = copies[id(layer)] = object.__new__(type(layer))
            shared = vars(layer).get("class_attributes")  # Stable-Baselines3's list of its methods
            try:
                vars(env).update(copy.deepcopy(vars(layer), memo | {id(shared): shared}))
            except TypeError as error:
                name = type(layer).__name__
                raise ValueError(f"the wrapper {name} must allow being copied: {error}") from None
            for name in layers.library_classes(layer) & _NORMALISERS.keys():
                setattr(env, _NORMALISERS[name], False)
        memo[id(layer)] = env
    return env, copies


class Stack:
    """One copy of the user's environment, with the same methods whichever kind it is.

    It plays an episode in each of its `lanes`. `stand_ins` are its parts, by their originals' ids.
    """

    def __init__(self, env: Any, task: Task) -> None:
        outer, base = layers.peel(env)
        members = getattr(base, "envs", None)
        if members is None and (found := layers.inner_wrappers(base)):
            raise ValueError(
                f"the wrapper {found[0]} is in another process, and cannot be copied: pass (agent, "
                "env) with a DummyVecEnv or SyncVectorEnv that has the same wrappers"
            )
        # Each of a vector's environments may keep its own statistics; the first one's serve all.
        inner, single = layers.peel(members[0]) if members else ([], None)
        space = members[0].observation_space if members else None
        self._dtype = space.dtype if isinstance(space, Box) else None  # as the vector casts them
        self.is_vector = hasattr(base, "num_envs") and any(map(layers.matters, outer))
        self.is_sb3 = self.is_vector and not isinstance(base, VectorEnv)
        if not hasattr(base, "num_envs"):
            inner, single = outer, base
        mode = getattr(single or base, "render_mode", None)
        self.lanes = [Lane(task, mode) for _ in range(base.num_envs if self.is_vector else 1)]
        made = [_around(inner, single, lane) for lane in self.lanes]
        self.singles, (self.env, self.stand_ins) = [one for one, _ in made], made[0]
        if self.is_vector:
            self.env = _around(outer, base, self._vector_like(base))[0]

    def _vector_like(self, base: Any) -> Any:
        makers: list[Any] = [lambda env=env: env for env in self.singles]
        if self.is_sb3:
            return sys.modules["stable_baselines3.common.vec_env"].DummyVecEnv(makers)
        same_step = base.metadata.get("autoreset_mode") == AutoresetMode.SAME_STEP
        mode = AutoresetMode.SAME_STEP if same_step else AutoresetMode.NEXT_STEP
        return SyncVectorEnv(makers, autoreset_mode=mode)

    def _by_lane(self, obs: Any, info: Any) -> list[tuple[Any, dict[str, Any]]]:
        """Split what the environment returned into each lane's observation and info."""
        if not self.is_vector:
            return [(obs if self._dtype is None else np.asarray(obs, self._dtype), info)]
        rows = range(len(self.lanes))
        infos = info if isinstance(info, list | tuple) else [_row_of_info(info, k) for k in rows]
        return [(each_part(itemgetter(k), obs), infos[k]) for k in rows]

    def reset(self, seed: int, episodes: list[int]) -> list[tuple[Any, dict[str, Any]]]:
        """Start an episode in each lane, and return their observations and infos."""
        own = int(np.random.default_rng([seed, episodes[0]]).integers(2**31))
        for lane, episode in zip(self.lanes, episodes, strict=True):
            lane.assign(seed, episode, range(own, own + len(self.lanes)))
        if not self.is_sb3:
            return self._by_lane(*self.env.reset(seed=own))
        self.env.seed(own)
        return self._by_lane(self.env.reset(), layers.peel(self.env)[1].reset_infos)

    def step(self, actions: Any) -> list[tuple[Any, dict[str, Any]]]:
        """Take an action in each lane, and return their observations and infos."""
        obs, _, *ended, info = self.env.step(np.asarray(actions) if self.is_vector else actions[0])
        over = np.any(ended, axis=0) if self.is_vector else [any(ended)]
        if any(own and not lane.finished for lane, own in zip(self.lanes, over, strict=True)):
            raise ValueError(
                "a wrapper of the agent's environment, such as TimeLimit, ends episodes early: "
                "pass (agent, env) with an environment that has none such"
            )
        return self._by_lane(obs, info)

    def masks(self) -> list[Array]:
        """Return each lane's allowed actions, where a wrapper says so in sb3-contrib's way."""
        if not self.singles[0].has_wrapper_attr("action_masks"):
            return []
        return [env.get_wrapper_attr("action_masks")() for env in self.singles]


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
    stack = Stack(env, task)
    if not (stack.is_vector and Holdings("wrappers", stack.env).has_users_objects):
        return
    shown: list[list[Any]] = []
    for episode in (0, 1, 0):
        space = copy.deepcopy(getattr(stack.env, "single_action_space", stack.env.action_space))
        space.seed(episode)
        with seeded(episode):
            shown.append([stack.reset(0, [episode] * len(stack.lanes))[0][0]])
            while not stack.lanes[0].finished:
                shown[-1].append(stack.step([space.sample()] * len(stack.lanes))[0][0])
        shown[-1][-1] = stack.lanes[0].measured
    if not data_equivalence(shown[0], shown[2], exact=True):
        raise ValueError(
            f"one of the wrappers {', '.join(layers.wrappers(env))} carries something from one "
            "episode to the next, and they are around a vector. Hold it still, or pass "
            "(agent, env) with one environment from gym.make inside such wrappers"
        )
