"""The Stable-Baselines3 `VecEnv` face of the engine."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from rs_gym import checks
from rs_gym.envs.engine import Engine, check_actions, split_info
from rs_gym.envs.registry import make_task
from rs_gym.envs.render import check_mode, render
from rs_gym.envs.single import ResetNeeded
from rs_gym.envs.slots import Slots
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import seed_apart


class BatchedVecEnv(VecEnv):
    """This `VecEnv` resets within the step, and reports each episode as a `Monitor` would.

    Rewards are divided by `reward_unit`. With `compress` their inverse hyperbolic sine is then
    taken, which leaves small ones as they are and makes large ones grow as a logarithm.
    `withhold` is as in `Engine.step`.
    """

    def __init__(
        self,
        task: Task,
        n_envs: int,
        render_mode: str | None = None,
        reward_unit: float = 1.0,
        compress: bool = False,
        withhold: bool = True,
    ) -> None:
        self.task, self.render_mode, self._unit = task, check_mode(render_mode), reward_unit
        self._compress, self._withhold = compress, withhold
        self._slots = Slots(task, n_envs)
        self._engine: Engine | None = None
        self._episode: Any = None
        self.np_random_seed: int | None = None
        super().__init__(self._slots.size, task.observation_space(), task.action_space())
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, int)

    def play_seed(self, seed: int) -> None:
        """Play the episodes that `evaluate` has for this seed."""
        self._slots.seed(seed)
        self.np_random_seed = seed

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Pick training episodes, which no report uses. Algorithms call this with their seed."""
        if seed is not None:
            self.play_seed(seed_apart("training", seed))
        return [seed] * self.num_envs

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        """Set the next reset's episodes by `{"episode": e}`, or by one such per environment."""
        for own in options if isinstance(options, list) else [options]:
            checks.reset_options(own, "episode")
        if isinstance(options, list):
            if len({"episode" in own for own in options}) > 1:
                raise ValueError("give an episode for every environment, or for none")
            self._episode = [own["episode"] for own in options if "episode" in own] or None
        else:
            self._episode = (options or {}).get("episode")

    def reset(self) -> Array:
        if self._episode is not None:
            self._slots.jump(self._episode, np.arange(self.num_envs))
            self._episode = None
        self._engine = Engine(self.task, self._slots.take(np.arange(self.num_envs)))
        self._returns[:], self._lengths[:] = 0.0, 0
        return self.task.observer.show(self._engine)

    def _started(self) -> Engine:
        if self._engine is None:
            raise ResetNeeded("no episode has started: call reset() first")
        return self._engine

    def step_async(self, actions: Array) -> None:
        self._actions = check_actions(self.task, actions, self.num_envs)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        engine = self._started()
        reward = engine.step(self.task.observer.alternatives(engine, self._actions), self._withhold)
        self._returns += reward
        self._lengths += 1
        done = engine.done.copy()
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if engine.ended:
            rows = np.flatnonzero(done)
            final, last = engine.final_info(rows), self.task.observer.show(engine)[rows]
            for k, b in enumerate(rows):
                infos[b] = split_info(final, k) | {
                    "terminal_observation": last[k],
                    "TimeLimit.truncated": False,
                    "episode": {"r": float(self._returns[b]), "l": int(self._lengths[b])},
                }
            self._returns[rows], self._lengths[rows] = 0.0, 0
            engine.replace(rows, Engine(self.task, self._slots.take(rows)))
        scaled = np.arcsinh(reward / self._unit) if self._compress else reward / self._unit
        return self.task.observer.show(engine), scaled, done, infos

    def action_masks(self) -> Array:
        """Return a mask (n_envs, n_actions) of the actions that are allowed now."""
        return self._started().action_masks()

    def get_images(self) -> Sequence[Array | None]:
        return [render(self.task, obs, "rgb_array") for obs in self._started().obs]

    def render(self, mode: str | None = None) -> Any:
        if self.render_mode == "ansi":
            return "\n".join(render(self.task, obs, "ansi") for obs in self._started().obs)
        return super().render(mode)

    def close(self) -> None:
        self._engine = None

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Raise ValueError, since the environments share one engine."""
        raise ValueError("the environments share one engine: make a new one with other settings")

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kw: Any) -> list[Any]:
        """Return each one's `action_masks`. They share one engine, so they have no other method."""
        if method_name != "action_masks":
            raise ValueError(
                f"the environments share one engine, so none has its own {method_name}"
            )
        return list(self.action_masks()[list(self._get_indices(indices))])

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        """Return True for `Monitor` alone, since episodes are reported as it would report them."""
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]


def make_vec_env(
    env_id: str,
    n_envs: int = 512,
    seed: int | None = None,
    render_mode: str | None = None,
    **settings: Any,
) -> VecEnv:
    """Return a batched environment for Stable-Baselines3, with the settings of `gym.make`.

    With `seed`, it plays that seed's episodes. An algorithm's own `seed` takes its place, and picks
    episodes that `evaluate` never reports on.
    """
    env = BatchedVecEnv(make_task(env_id, **settings), n_envs, render_mode)
    if seed is not None:
        env.play_seed(seed)
    return env
