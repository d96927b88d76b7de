"""The `gymnasium.vector.VectorEnv` face, with all three autoreset modes."""

from typing import Any, ClassVar

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from rs_gym import checks
from rs_gym.envs import registry
from rs_gym.envs.engine import Engine, check_actions
from rs_gym.envs.episodes import SKIP
from rs_gym.envs.render import METADATA, check_mode, render
from rs_gym.envs.single import ResetNeeded
from rs_gym.envs.slots import Slots
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    if isinstance(mode, AutoresetMode):
        return mode
    names = {name: known for known in AutoresetMode for name in (known.name.lower(), known.value)}
    return names[checks.one_of("autoreset_mode", mode, names)]


class BatchedEnv(VectorEnv[Array, Array, Array]):
    """`num_envs` episodes at once. After `reset(seed=s)`, slot b plays episode b of seed s."""

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    task_type: ClassVar[type[Task]]

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self._take(self.task_type(**settings), num_envs, autoreset_mode, render_mode)

    def _take(
        self,
        task: Task,
        num_envs: int,
        autoreset_mode: AutoresetMode | str,
        render_mode: str | None,
    ) -> None:
        self.task, self.render_mode = task, check_mode(render_mode)
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = METADATA | {"autoreset_mode": self.autoreset_mode}
        self._slots = Slots(self.task, num_envs)
        self.num_envs = self._slots.size
        self.single_observation_space = self.task.observation_space()
        self.single_action_space = self.task.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._engine: Engine | None = None

    def _start(self, rows: Array) -> Engine:
        """Return the next episodes of these slots."""
        return Engine(self.task, self._slots.take(rows))

    def _started(self) -> Engine:
        if self._engine is None:
            raise ResetNeeded("no episode has started: call reset() first")
        return self._engine

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        given = checks.reset_options(options, "episode", "reset_mask")
        rows = np.arange(self.num_envs)
        if "reset_mask" in given:
            mask = np.asarray(given["reset_mask"])
            if mask.shape != (self.num_envs,) or mask.dtype != bool:
                raise ValueError(f"reset_mask must be {self.num_envs} booleans")
            self._started()
            rows = np.flatnonzero(mask)
        if seed is not None:
            self._slots.seed(seed, rows)
            super().reset(seed=None if np.ndim(seed) else int(seed))
        if "episode" in given:
            self._slots.jump(given["episode"], rows)
        if rows.size == self.num_envs:
            self._engine = self._start(rows)
        elif rows.size:
            self._started().replace(rows, self._start(rows))
        return self.task.observer.show(self._started()), {}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        engine = self._started()
        actions = check_actions(self.task, actions, self.num_envs)
        waiting = np.flatnonzero(engine.done)
        if waiting.size:
            if self.autoreset_mode == AutoresetMode.DISABLED:
                raise ResetNeeded(
                    f"the episode of environment {waiting[0]} has ended: "
                    'call reset(options={"reset_mask": terminated}) before step()'
                )
            actions = np.where(engine.done, SKIP, actions)
        reward = engine.step(self.task.observer.alternatives(engine, actions))
        if waiting.size:
            engine.replace(waiting, self._start(waiting))
        terminated = engine.done.copy()
        info = self._finish(engine, terminated) if engine.ended else {}
        truncated = np.zeros(self.num_envs, bool)
        return self.task.observer.show(engine), reward, terminated, truncated, info

    def action_masks(self) -> Array:
        """Return a mask (num_envs, n_actions) of the allowed actions: all, in ended episodes."""
        return self._started().action_masks()

    def _finish(self, engine: Engine, terminated: Array) -> dict[str, Any]:
        rows = np.flatnonzero(terminated)
        info: dict[str, Any] = {}
        for name, values in engine.final_info(rows).items():
            info[name] = np.zeros((self.num_envs, *values.shape[1:]), values.dtype)
            info[name][rows], info[f"_{name}"] = values, terminated.copy()
        if self.autoreset_mode != AutoresetMode.SAME_STEP:
            return info
        final_obs = np.full(self.num_envs, None, object)
        for b, obs in zip(rows, self.task.observer.show(engine)[rows], strict=True):
            final_obs[b] = obs
        engine.replace(rows, self._start(rows))
        masks = {"_final_obs": terminated.copy(), "_final_info": terminated.copy()}
        return {"final_obs": final_obs, "final_info": info} | masks

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(render(self.task, obs, self.render_mode) for obs in self._started().obs)


def __getattr__(name: str) -> type:
    """Return each registered task's entry point."""
    return registry.face_class(BatchedEnv, "VectorEnv", name)
