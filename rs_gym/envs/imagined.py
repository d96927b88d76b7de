"""Imagined futures of a belief, in which a planner can look ahead without seeing the truth."""

import copy
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from numpy.typing import ArrayLike

from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.checks import NotApplicable
from rs_gym.envs.batch import Resumption
from rs_gym.envs.engine import Engine, check_actions
from rs_gym.envs.episodes import SKIP
from rs_gym.envs.sources import Prior
from rs_gym.envs.task import Task, task_of
from rs_gym.envs.vector import BatchedEnv
from rs_gym.envs.view import checked_beliefs
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import TRUTH, episode_keys, fork_each, seed_apart


class _Resumed(Engine):
    """Episodes that all go on from `start`, with truths that are drawn from its belief."""

    def __init__(self, task: Task, keys: Array, start: Resumption) -> None:
        obs = np.repeat(start.belief[None], len(keys), axis=0)
        hidden = np.repeat(start.hidden[None], len(keys), axis=0)
        world = task.belief.worlds_of(start.belief, fork_each(keys, TRUTH))
        state = task.state_of(obs)
        self._allocate(task, state, obs=obs, hidden=hidden, world=world, keys=keys, order=None)
        self._hold_results_back()
        if not (self._pending and start.waiting.size):
            return
        # The samples that are pending are taken again, in these worlds.
        budget = start.obs[TAKEN] + start.obs[LEFT]
        obs[:, TAKEN] = self._pending.lagging[:, TAKEN] = start.obs[TAKEN] - start.waiting.size
        obs[:, LEFT] = budget - obs[:, TAKEN]
        for alternative in start.waiting:
            actions = np.full(len(obs), task.problem.actions.measuring(alternative))
            price = task.price(obs, actions)
            self._queue(actions, self._earn(actions) + price)
            self._deliver()
        tail = slice(task.problem.task_columns.start, None)
        obs[:, tail] = self.obs[:, tail] = start.obs[tail]
        self.episodes.paid[:], self.ended = 0.0, 0


def _apart(seed: Any) -> Any:
    """Return a seed, or one for each slot, that shares no truth or noise with real episodes."""
    if np.ndim(seed):
        return [_apart(own) for own in seed]
    return None if seed is None else seed_apart("imagined", seed)


class ImaginedEnv(BatchedEnv, VectorEnv[Array, Array, Array]):
    """Each slot goes on from one belief, with a truth of its own that is drawn from that belief."""

    def __init__(self, task: Task, start: Resumption, num_envs: int, seed: Any) -> None:
        self._take(task, num_envs, AutoresetMode.DISABLED, None)
        self._from = start
        if seed is not None:
            self._slots.seed(_apart(seed))

    def _start(self, rows: Array) -> Engine:
        return _Resumed(self.task, self._slots.take(rows), self._from)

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


def _resumption(env: Any, task: Task, obs: Array) -> Resumption:
    """Return where to go on from: by `obs` alone if that tells all, or else by the environment."""
    problem, belief = task.problem, obs.copy()
    counts = problem.pending(obs).astype(np.int64)
    steps = obs[TAKEN] - problem.n_first
    if problem.arrival.is_late and counts.sum() != steps - problem.arrival.arrived(steps):
        raise ValueError("no episode of this environment has these pending results at this step")
    is_timed = problem.arrival.delay or task.belief.moves or task.discount < 1
    order_matters = counts.any() and is_timed
    hidden = None if order_matters else task.belief.hidden_of(obs)
    if hidden is not None:
        problem.pending(belief)[:] = 0.0
        return Resumption(obs, belief, hidden, np.repeat(np.arange(task.m), counts))
    engine = getattr(getattr(env, "unwrapped", env), "_engine", None)
    found: list[Resumption] = []
    if engine is not None:
        found = [engine.resumption(b) for b in np.flatnonzero((engine.obs == obs).all(axis=1))]
    if found and all(all(map(np.array_equal, found[0], other)) for other in found[1:]):
        return found[0]
    what = "the order of the pending results" if order_matters else "the results so far"
    advice = "pass the environment that has just returned this observation"
    if found:
        advice = f"{len(found)} slots have this one and differ in that, so use a single environment"
    raise NotApplicable(
        f"the {task.belief.name} belief goes on from {what}, which an observation does not hold: "
        + advice
    )


def imagine(env: Any, obs: ArrayLike, num_envs: int, seed: int | None = 0) -> ImaginedEnv:
    """Return a vector environment whose slots all go on from the belief `obs`.

    Each slot has a truth of its own, drawn from that belief, and its samples come from the belief's
    model. Nothing of the real episode's truth or noise is in them, and no simulator is called.
    Results that are pending are imagined too, and come when they are due.
    A slot never resets by itself. Once it has ended it ignores its actions, and earns nothing.

    Args:
        env: the environment that `obs` is from. It is left as it was.
        obs: one observation of the belief, in an episode that has not ended.
        num_envs: how many futures to imagine.
        seed: for the truths and the noise. `reset(seed=...)` gives the same ones again.

    Raises:
        NotApplicable: if the belief cannot draw its means, or if the future rests on more than
            `obs` and `env` can tell.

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
    belief = belief.ravel()
    if not (belief[LEFT] >= 1 and real.allowed(belief[None]).any()):
        raise ValueError(
            "this observation has no budget left, or no action that is allowed, so "
            "there is nothing to imagine"
        )
    if not real.belief.draws_means:
        raise NotApplicable(f"the {real.belief.name} belief cannot draw means on their own scale")
    source = real.belief.imagined_source() or Prior()
    key = episode_keys(0, 0, 1)
    _, hidden, drawn = real.problem.start(key, None)
    if real.belief.worlds_of(belief, key).shape != real.belief.draw_world(key, drawn, hidden).shape:
        raise NotApplicable(
            f"the {real.belief.name} belief's samples need more than its means: give it `worlds_of`"
        )
    real.state_of(belief[None])  # so that a task which cannot go on is refused now
    task = real.shown_as("belief", real.reward)
    task.problem = copy.copy(real.problem)
    task.problem.source, task.problem.knows_truth = source, True
    task.problem.pays_by_truth = False  # these truths are drawn from the belief
    return ImaginedEnv(task, _resumption(env, real, belief), num_envs, seed)
