"""The `gymnasium.Env` face: the engine with a batch of one."""

import copy
import functools
from typing import Any, ClassVar

import gymnasium
import numpy as np

from rs_gym import checks
from rs_gym.envs import clients, registry
from rs_gym.envs.engine import Engine, check_actions, episode_bytes, split_info
from rs_gym.envs.render import METADATA, check_mode, render
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import numbered_keys, seed_key

_AHEAD = 64  # episodes started at once: one start costs as much as dozens of steps


class ResetNeeded(gymnasium.error.ResetNeeded, RuntimeError):
    """A step before the first reset, or after the end."""


class SingleEnv(gymnasium.Env[Array, Any]):
    """`reset(seed=s)` starts episode 0 of seed s, and each plain `reset()` the next one."""

    metadata = METADATA
    task_type: ClassVar[type[Task]]
    _blank_info: dict[str, Any] | None = None  # what `info` holds until the last step, if anything

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self._take(self.task_type(**settings), render_mode)

    def _take(self, task: Task, render_mode: str | None) -> None:
        self.task, self.render_mode = task, check_mode(render_mode)
        self.observation_space = self.task.observation_space()
        self.action_space = self.task.action_space()
        self._action = np.zeros(1, np.int64)
        self._engine: Engine | None = None
        self._ready: list[Engine] = []
        self._root: Any = None
        self._episode = -1
        self._over = False

    @property
    def spec(self) -> Any:
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: Any) -> None:
        vars(self)["spec"] = clients.storable(spec)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        episode = self._episode + 1 if seed is None else 0
        given = checks.reset_options(options, "episode")
        if "episode" in given:
            episode = checks.whole_number("episode", given["episode"], 0, 2**62)
        root = self._root if seed is None else seed_key(seed)
        super().reset(seed=None if seed is None else int(seed))
        if root is None:
            root = seed_key(int(self.np_random.integers(2**63)))
        in_turn = seed is None and episode == self._episode + 1
        if not (in_turn and self._ready):
            cheap = not self.task.problem.source.is_real and episode_bytes(self.task) < 2**14
            n = _AHEAD if in_turn and cheap else 1
            batch = Engine(self.task, numbered_keys(root, np.arange(episode, episode + n)))
            self._ready = [batch.row(b) for b in reversed(range(n))]
        self._engine = self._ready.pop()
        self._root, self._episode, self._over = root, episode, False
        self._blank_info = None
        if clients.infos_are_recorded():
            self._blank_info = clients.blank_like(split_info(self._engine.final_info(slice(1)), 0))
        return self.task.observer.show(self._engine)[0], self._info()

    def _info(self) -> dict[str, Any]:
        return copy.deepcopy(self._blank_info) if self._blank_info else {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        engine = self._engine
        if engine is None or self._over:
            cause = "the episode has ended" if self._over else "no episode has started"
            raise ResetNeeded(f"{cause}: call reset() before step()")
        plain = type(action) is int or type(action) is np.int64
        if not (plain and 0 <= action < self.task.n_actions):
            action = check_actions(self.task, action, 1)[0]
        self._action[0] = action
        observer = self.task.observer
        reward = engine.step(observer.alternatives(engine, self._action)).item()
        if not engine.ended:
            return observer.show(engine)[0], reward, False, False, self._info()
        self._over, info = True, split_info(engine.final_info(slice(1)), 0)
        return observer.show(engine)[0], reward, True, False, info

    def _started(self) -> Engine:
        if self._engine is None:
            raise ResetNeeded("no episode has started: call reset() first")
        return self._engine

    def render(self) -> Any:
        return render(self.task, self._started().obs[0], self.render_mode)


@functools.cache
def __getattr__(name: str) -> type[SingleEnv]:
    """Return each registered task's entry point."""
    return registry.face_class(SingleEnv, "Env", name)
