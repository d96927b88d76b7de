"""Playing an agent through the wrappers that it was trained under.

Copies of the wrappers are put around environments of ours that play given episodes, and note which
alternatives get measured. The user's own environment is left as it was.
"""

import copy
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

from rs_gym.envs.engine import SKIP
from rs_gym.envs.single import SingleEnv
from rs_gym.envs.task import Task
from rs_gym.evaluation import layers
from rs_gym.evaluation.foreign import Foreign
from rs_gym.numerics.jit import Array


class _Lane(SingleEnv):
    """Plays the episode that it is given, and then stays at its end, whatever wrappers ask."""

    def __init__(self, task: Task) -> None:
        self._take(task, None)
        self.assign(0, 0)

    def assign(self, seed: int, episode: int) -> None:
        self._given, self.finished = (seed, episode), False
        self.measured: list[int] = []

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Array, dict[str, Any]]:
        if not self.finished:
            self.measured = []
            self._last = super().reset(seed=self._given[0], options={"episode": self._given[1]})[0]
        return self._last.copy(), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self.finished:
            return self._last.copy(), 0.0, True, False, {}
        obs, reward, self.finished, _, info = super().step(action)
        self._last = obs.copy()
        self.measured.append(int(self._started().last[0]))
        return obs, reward, self.finished, False, info


def _around(wrappers: list[Any], old_base: Any, base: Any) -> Any:
    """Copies of the wrappers that matter around a new base, with running statistics frozen."""
    memo, env = {id(old_base): base}, base
    for layer in reversed(wrappers):
        if layers.matters(layer):
            new = memo[id(layer)] = object.__new__(type(layer))
            shared = vars(layer).get("class_attributes")  # Stable-Baselines3's list of its methods
            try:
                vars(new).update(copy.deepcopy(vars(layer), memo | {id(shared): shared}))
            except TypeError as error:
                name = type(layer).__name__
                raise ValueError(f"the wrapper {name} must allow being copied: {error}") from None
            for name in {"training", "_update_running_mean"} & vars(new).keys():
                setattr(new, name, False)
            env = new
        memo[id(layer)] = env
    return env


def _join(parts: list[Any], join: Callable[[list[Array]], Array]) -> Any:
    if isinstance(parts[0], dict):
        return {key: _join([part[key] for part in parts], join) for key in parts[0]}
    return join(parts)


class _Stack:
    """One copy of the user's environment, with the same methods whichever kind it is."""

    def __init__(self, env: Any, task: Task) -> None:
        outer, base = layers.peel(env)
        self.is_vector = hasattr(base, "num_envs")
        self.is_sb3 = self.is_vector and not isinstance(base, VectorEnv)
        self.lanes = [_Lane(task) for _ in range(getattr(base, "num_envs", 1))]
        if not self.is_vector:
            self.env = _around(outer, base, self.lanes[0])
            self.singles = [self.env]
            return
        if not hasattr(base, "envs") and (found := layers.inner_wrappers(base)):
            raise ValueError(
                f"the wrapper {found[0]} is in another process, and cannot be copied: pass (agent, "
                "env) with a DummyVecEnv or SyncVectorEnv that has the same wrappers"
            )
        # Each of a vector's environments may keep its own statistics; the first one's serve all.
        inner, single = layers.peel(base.envs[0]) if hasattr(base, "envs") else ([], None)
        self.singles = [_around(inner, single, lane) for lane in self.lanes]
        makers: list[Any] = [lambda env=env: env for env in self.singles]
        if self.is_sb3:
            vector = sys.modules["stable_baselines3.common.vec_env"].DummyVecEnv(makers)
        else:
            same_step = base.metadata.get("autoreset_mode") == AutoresetMode.SAME_STEP
            mode = AutoresetMode.SAME_STEP if same_step else AutoresetMode.NEXT_STEP
            vector = SyncVectorEnv(makers, autoreset_mode=mode)
        self.env = _around(outer, base, vector)

    def reset(self, seed: int) -> Any:
        if self.is_sb3:
            self.env.seed(seed)
            return self.env.reset()
        obs = self.env.reset(seed=seed)[0]
        return obs if self.is_vector else _join([obs], np.stack)

    def step(self, actions: Array) -> Any:
        obs, _, *ended, _ = self.env.step(actions if self.is_vector else actions[0])
        for lane, over in zip(self.lanes, np.atleast_1d(np.any(ended, axis=0)), strict=True):
            if over and not lane.finished:
                raise ValueError(
                    "a wrapper of the agent's environment, such as TimeLimit, ends episodes early: "
                    "pass (agent, env) with an environment that has none such"
                )
        return obs if self.is_vector else _join([obs], np.stack)

    def masks(self) -> list[Array]:
        """The allowed actions, where a wrapper says so in sb3-contrib's way."""
        if not self.singles[0].has_wrapper_attr("action_masks"):
            return []
        return [env.get_wrapper_attr("action_masks")() for env in self.singles]


class Wrapped:
    """An agent with enough copies of its environment to play `rows` episodes side by side."""

    def __init__(self, agent: Foreign, env: Any, task: Task, rows: int) -> None:
        self.agent, self.stacks = agent, [_Stack(env, task)]
        while len(self.stacks) * len(self.stacks[0].lanes) < rows:
            self.stacks.append(_Stack(env, task))
        self.lanes = [lane for stack in self.stacks for lane in stack.lanes]

    def play(self, seed: int, start: int, stop: int) -> Array:
        """(steps, episodes): the engine's actions. What spare lanes play is thrown away."""
        for k, lane in enumerate(self.lanes):
            lane.assign(seed, start + k)
        wanted, size = self.lanes[: stop - start], len(self.lanes)
        seen = [stack.reset(int(np.random.randint(2**31))) for stack in self.stacks]
        while not all(lane.finished for lane in wanted):
            masks = [
                m for s in self.stacks if "action_masks" in self.agent.takes for m in s.masks()
            ]
            allowed = np.array(masks) if masks else None
            actions = self.agent(_join(seen, np.concatenate), size, allowed)
            parts = np.split(np.resize(actions, (size, *actions.shape[1:])), len(self.stacks))
            for k, stack in enumerate(self.stacks):
                if not all(lane.finished for lane in stack.lanes):
                    seen[k] = stack.step(parts[k])
        taken = np.full((max(len(lane.measured) for lane in wanted), len(wanted)), SKIP)
        for k, lane in enumerate(wanted):
            taken[: len(lane.measured), k] = lane.measured
        return taken
