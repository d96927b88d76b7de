"""Imagined futures of a belief, in which a planner can look ahead without seeing the truth."""

import copy
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from numpy.typing import ArrayLike

from rs_gym.beliefs.state import LEFT
from rs_gym.checks import NotApplicable
from rs_gym.envs.engine import Engine, check_actions
from rs_gym.envs.episodes import SKIP
from rs_gym.envs.sources import Prior
from rs_gym.envs.task import Task, task_of
from rs_gym.envs.vector import BatchedEnv
from rs_gym.envs.view import checked_beliefs
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys, seed_apart


def _apart(seed: Any) -> Any:
    """Return a seed, or one for each slot, that shares no truth or noise with real episodes."""
    if np.ndim(seed):
        return [_apart(own) for own in seed]
    return None if seed is None else seed_apart("imagined", seed)


class ImaginedEnv(BatchedEnv, VectorEnv[Array, Array, Array]):
    """Each slot goes on from one belief, with a truth of its own that is drawn from that belief."""

    def __init__(self, task: Task, obs: Array, hidden: Array, num_envs: int, seed: Any) -> None:
        self._take(task, num_envs, AutoresetMode.DISABLED, None)
        self._obs, self._hidden = obs, hidden
        if seed is not None:
            self._slots.seed(_apart(seed))

    def _start(self, rows: Array) -> Engine:
        return Engine(self.task, self._slots.take(rows), (self._obs, self._hidden))

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start again from the belief: with new truths, or with those of `seed`."""
        return super().reset(seed=_apart(seed), options=options)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Take a step in each slot. One that has ended stays so, and earns nothing more."""
        engine = self._started()
        actions = np.where(engine.done, SKIP, check_actions(self.task, actions, self.num_envs))
        reward, terminated = engine.step(actions), engine.done.copy()
        info = self._finish(engine, terminated) if terminated.any() else {}
        return engine.obs.copy(), reward, terminated, np.zeros(self.num_envs, bool), info


def _hidden_state(env: Any, task: Task, obs: Array) -> Array:
    """Return what the belief keeps beside `obs`: from that alone, or else from the environment."""
    if (hidden := task.belief.hidden_of(obs)) is not None:
        return hidden
    engine = getattr(getattr(env, "unwrapped", env), "_engine", None)
    for row in np.flatnonzero((engine.obs == obs).all(axis=1)) if engine is not None else ():
        return np.array(engine.hidden_state(row))  # type: ignore[union-attr]
    raise NotApplicable(
        f"the {task.belief.name} belief goes on from the results so far, which an observation does "
        "not hold: pass the environment that has just returned this observation"
    )


def imagine(env: Any, obs: ArrayLike, num_envs: int, seed: int | None = 0) -> ImaginedEnv:
    """Return a vector environment whose slots all go on from the belief `obs`.

    Each slot has a truth of its own, drawn from that belief, and its samples come from the belief's
    model. Nothing of the real episode's truth or noise is in them, and no simulator is called.
    A slot never resets by itself. Once it has ended it ignores its actions, and earns nothing.

    Args:
        env: the environment that `obs` is from. It is left as it was.
        obs: one observation of the belief, in an episode that has not ended.
        num_envs: how many futures to imagine.
        seed: for the truths and the noise. `reset(seed=...)` gives the same ones again.

    Raises:
        NotApplicable: if the belief cannot draw its means.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("RankingSelection-v0", prior_mean=[0, 2], budget=1)
        >>> worlds = imagine(env, env.reset(seed=0)[0], 1000, seed=0)
        >>> obs, info = worlds.reset()
        >>> obs, reward, terminated, truncated, info = worlds.step(np.zeros(1000, int))
        >>> info["truth"].mean(axis=0).round().tolist() == [0, 2]
        True
    """
    real = task_of(env)
    belief = checked_beliefs(real, obs)
    if belief.size != real.width:
        raise ValueError(f"imagine takes one observation, not a batch of shape {belief.shape}")
    if not (belief := belief.ravel())[LEFT] >= 1:
        raise ValueError("this observation has no budget left, so there is nothing to imagine")
    if not real.belief.draws_means:
        raise NotApplicable(f"the {real.belief.name} belief cannot draw means on their own scale")
    first = real.problem.start(np.zeros((1, real.width)), key := episode_keys(0, 0, 1), None)
    if real.belief.worlds_of(belief, key).shape != real.belief.draw_world(key, *first).shape:
        raise NotApplicable(
            f"the {real.belief.name} belief's samples need more than its means: give it `worlds_of`"
        )
    task = real.shown_as("belief", real.reward)
    task.problem = copy.copy(real.problem)
    task.problem.source, task.problem.knows_truth = Prior(), True
    return ImaginedEnv(task, belief, _hidden_state(env, real, belief), num_envs, seed)
