"""The promise: `evaluate` gives an agent, in each episode, the loss that a plain loop gives it.

A case crosses a kind of agent, wrappers and a problem. The one refusal that it may meet is of a
wrapper around a vector that remembers across episodes. The user's environment must stay as it was.
"""

import logging
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from stable_baselines3.common import vec_env

import rs_gym
from benchmarks.sweep import Finding, agent_kinds
from benchmarks.sweep.agent_kinds import Made
from benchmarks.sweep.problems import describe, draw_problem, pick
from rs_gym.envs.registry import make_task
from rs_gym.numerics.jit import Array

CASES = 300


class RunningMean(gym.ObservationWrapper[Any, Any, Any]):
    mean, training = 0.0, True

    def observation(self, obs: Array) -> Array:
        self.mean += 0.01 * (obs.mean() - self.mean) * self.training
        return (obs - self.mean).astype(obs.dtype)


class Curriculum(gym.ActionWrapper[Any, Any, Any]):
    """It changes nothing until long after the first episodes."""

    steps = 0

    def action(self, action: Any) -> Any:
        self.steps += 1
        return action if self.steps < 1500 else 0


class Monitor(gym.Wrapper[Any, Any, Any, Any]):
    """It has a harmless wrapper's name, but it repeats each action and gives hints."""

    def step(self, action: Any) -> Any:
        obs, reward, ended, cut, info = self.env.step(action)
        if not ended:
            obs, reward, ended, cut, info = self.env.step(action)
        return obs, reward, ended, cut, info | {"hint": int(action)}


class VecRunningMean(vec_env.VecEnvWrapper):
    mean = 0.0

    def reset(self) -> Any:
        return np.asarray(self.venv.reset()) - self.mean

    def step_wait(self) -> Any:
        obs, *rest = self.venv.step_wait()
        self.mean += 0.01 * (np.asarray(obs).mean() - self.mean)
        return obs - self.mean, *rest


def _still_normaliser(env: Any) -> Any:
    wrapped: Any = wrappers.NormalizeObservation(env)
    wrapped.reset(seed=1)
    wrapped.update_running_mean = False
    return wrapped


def _with_closure(env: Any) -> Any:
    total = [0.0]

    def shift(obs: Array) -> Array:
        total[0] += 1e-3
        return (obs + total[0]).astype(obs.dtype)

    return wrappers.TransformObservation(env, shift, env.observation_space)


def _reversed_actions(env: Any) -> Any:
    last = env.action_space.n - 1
    return wrappers.TransformAction(env, lambda action: last - action, env.action_space)


def _vector(env: Any) -> Any:
    return vec_env.DummyVecEnv([lambda: env])


WRAPPERS: dict[str, Callable[[Any], Any]] = {
    "statistics": wrappers.RecordEpisodeStatistics,
    "stacked frames": lambda env: wrappers.FrameStackObservation(env, 2),
    "a still normaliser": _still_normaliser,
    "a running mean": RunningMean,
    "a closure that counts": _with_closure,
    "reversed actions": _reversed_actions,
    "a curriculum": Curriculum,
    "repeated actions and hints": Monitor,
}
VECTORS: dict[str, Callable[[Any], Any]] = {
    "a vector": _vector,
    "a vector's stacked frames": lambda env: vec_env.VecFrameStack(_vector(env), 2),
    "a vector's normaliser": lambda env: vec_env.VecNormalize(_vector(env), training=False),
    "a vector's running mean": lambda env: VecRunningMean(_vector(env)),
}
_CHANGE_ACTIONS = {"reversed actions", "a curriculum", "repeated actions and hints"}
_REMEMBER = {"a running mean", "a closure that counts", "a curriculum", "a vector's running mean"}


def plain_loop(env: Any, made: Made, episodes: int, seed: int) -> list[float]:
    """Return each episode's loss."""
    losses = []
    for episode in range(episodes):
        (obs, info), first, ended = env.reset(seed=None if episode else seed), True, False
        while not ended:
            obs, _, ended, _, info = env.step(made.call(obs, info, first))
            first = False
        losses.append(info["loss"])
    return losses


def plain_vector_loop(envs: Any, made: Made, episodes: int, seed: int) -> list[float]:
    """Return each episode's loss, on a vector of one, which resets by itself."""
    envs.seed(seed)
    losses, obs, info, first = list[float](), envs.reset(), dict[str, Any](), True
    while len(losses) < episodes:
        obs, _, (first,), (info,) = envs.step(np.array([made.call(obs[0], info, first)]))
        if first:
            losses.append(info["loss"])
            info = {}
    return losses


def _draw_wrappers(rng: np.random.Generator, kind: Any, observation: str) -> list[str]:
    names = list(rng.choice(list(WRAPPERS), pick(rng, 0, 0, 1, 1, 2), replace=False))
    if kind in agent_kinds.RULES and _CHANGE_ACTIONS & set(names):
        # Through such wrappers a rule reads the observation, which must then be the belief.
        return [name for name in names if name in _CHANGE_ACTIONS and observation == "belief"]
    if kind is agent_kinds.copying_its_env:  # a copy would share the closure, and count too
        names = [name for name in names if name != "a closure that counts"]
    if kind in agent_kinds.READERS + agent_kinds.RULES or rng.random() < 0.75:
        return names
    return [*names, pick(rng, *VECTORS)]


def check(rng: np.random.Generator) -> Finding:
    """Draw a case, and play it both ways. Its badness is the share of episodes that differ."""
    (env_id, settings), kind = draw_problem(rng), pick(rng, *agent_kinds.KINDS)
    names = _draw_wrappers(rng, kind, settings["observation"])
    episodes, seed = pick(rng, 1, 30, 320, 320, 400, 700), int(rng.integers(2, 1000))
    task = make_task(env_id, **settings)
    slow = task.reward == "expected" and task.objective != "value" and not task.values.exact_gains
    episodes = min(episodes, 30) if slow or kind is agent_kinds.copying_its_env else episodes
    case = f"{kind.__name__} under {', '.join(names) or 'no wrappers'}, {episodes} episodes of "
    case += describe(env_id, settings)

    def set_up() -> tuple[Any, Any, Made]:
        wrapped = env = gym.make(env_id, render_mode="ansi", **settings)
        for name in names:
            wrapped = (WRAPPERS | VECTORS)[name](wrapped)
        return env, wrapped, kind(wrapped, env.unwrapped.task.n_actions)  # type: ignore[attr-defined]

    _, wrapped, made = set_up()
    loop = plain_vector_loop if set(names) & VECTORS.keys() else plain_loop
    expected = loop(wrapped, made, episodes, seed)
    env, wrapped, made = set_up()
    if is_underway := pick(rng, False, True):
        env.reset(seed=0)
    before, entrant = is_underway and env.render(), (made.agent, wrapped) if names else made.agent
    logging.disable(logging.WARNING)
    try:
        results = rs_gym.evaluate(env, entrant, episodes, seed)
    except ValueError as refusal:
        is_due = bool(set(names) & VECTORS.keys() and set(names) & _REMEMBER)
        holds = is_due and "around a vector" in str(refusal)
        return Finding(case, f"refused: {refusal}", holds, 0.0 if holds else 1.0)
    finally:
        logging.disable(logging.NOTSET)
    differing = int(np.count_nonzero(~np.isclose(results["agent"]["loss"], expected, 1e-12, 1e-12)))
    faults = ["the environment was changed"] * (is_underway and env.render() != before)
    if kind is agent_kinds.copying_its_env and (
        results.metric != "loss" or "truth" not in str(results)
    ):
        faults.append("nothing says that it saw the truth")
    result = ", and ".join([f"{differing} episodes differ", *faults])
    return Finding(case, result, not (differing or faults), differing / episodes)
