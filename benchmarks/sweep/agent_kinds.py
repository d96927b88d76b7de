"""The kinds of agent that users bring, each with the call that a plain loop makes of it.

Their choices hang on every digit that they are shown, so that any slip changes an episode.
"""

import copy
import itertools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

import baselines
import rs_gym
from rs_gym.envs.view import View
from rs_gym.numerics.jit import Array


class Made(NamedTuple):
    agent: Any  # for `evaluate`
    call: Callable[[Any, Any, bool], Any]  # (observation, info, whether it is the first) to action


def scrambled(obs: Array) -> Array:
    """Return a whole number for each row, which any change in that row changes."""
    return (np.abs(obs).reshape(len(obs), -1).sum(axis=1, dtype=float) * 1e4).astype(np.int64)


def _of_batches(function: Callable[[Array], Any]) -> Made:
    return Made(function, lambda obs, info, first: np.ravel(function(obs[None]))[0])


def _of_one(function: Callable[[Array], Any]) -> Made:
    return Made(rs_gym.one_at_a_time(function), lambda obs, info, first: function(obs))


def _with_predict(agent: Any) -> Made:
    memory = [None]

    def call(obs: Array, info: Any, first: bool) -> Any:
        if first and hasattr(agent, "reset"):
            agent.reset()
        actions, memory[0] = agent.predict(obs[None], memory[0], np.array([first]), True)
        return actions[0]

    return Made(agent, call)


def stateless(env: Any, n: int) -> Made:
    return _of_batches(lambda obs: scrambled(obs) % n)


def squeezing(env: Any, n: int) -> Made:
    return _of_batches(lambda obs: (scrambled(obs) % n).squeeze())


def mixing_its_rows(env: Any, n: int) -> Made:
    return _of_batches(lambda obs: (scrambled(obs) + scrambled(obs).max()) // 7 % n)


def knowing_its_row(env: Any, n: int) -> Made:
    return _of_batches(lambda obs: (scrambled(obs) + np.arange(len(obs))) % n)


def counting_its_calls(env: Any, n: int) -> Made:
    calls = itertools.count()
    return _of_batches(lambda obs: (scrambled(obs) + next(calls) // 1500) % n)


def learning_across_episodes(env: Any, n: int) -> Made:
    learned = np.zeros(1, int)

    def act(obs: Array) -> Array:
        learned[0] += scrambled(obs).sum() % 2
        return np.asarray((scrambled(obs) + learned // 600) % n)

    return _of_batches(act)


def one_observation(env: Any, n: int) -> Made:
    return _of_one(lambda obs: int(scrambled(obs[None])[0] % n))


def reading_the_picture(env: Any, n: int) -> Made:
    return _of_one(lambda obs: zlib.crc32(env.render().encode()) % n)


def reading_the_picture_in_a_batch(env: Any, n: int) -> Made:
    return _of_batches(lambda obs: (scrambled(obs) + zlib.crc32(env.render().encode())) % n)


def copying_its_env(env: Any, n: int) -> Made:
    return _of_one(lambda obs: int(scrambled(copy.deepcopy(env).step(0)[0][None])[0] % n))


def taking_info(env: Any, n: int) -> Made:
    def act(obs: Array, info: dict[str, Any]) -> Array:
        return np.asarray((scrambled(obs) + info.get("hint", 1)) % n)

    return Made(act, lambda obs, info, first: act(obs[None], info)[0])


def perhaps_taking_info(env: Any, n: int) -> Made:
    def act(obs: Array, info: dict[str, Any] | None = None) -> int:
        return int(scrambled(obs[None])[0] + (0 if info is None else info.get("hint", 1))) % n

    return Made(rs_gym.one_at_a_time(act), lambda obs, info, first: act(obs, info))


class _Remembering:
    """Its memory is handed back as `state`, or else kept and cleared in one of two ways."""

    def __init__(self, n: int, way: str) -> None:
        self.n, self.way = n, way
        self.total: Any = 0
        if way == "reset":
            self.reset = lambda: setattr(self, "total", 0)

    def predict(
        self, obs: Array, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        kept = self.total if self.way != "state" else 0 if state is None else state
        total = (kept if self.way == "reset" else np.where(episode_start, 0, kept)) + scrambled(obs)
        self.total = 0 if self.way == "state" else total
        return total % self.n, total


def recurrent(env: Any, n: int) -> Made:
    return _with_predict(_Remembering(n, "state"))


def with_reset(env: Any, n: int) -> Made:
    return _with_predict(_Remembering(n, "reset"))


def told_of_starts(env: Any, n: int) -> Made:
    return _with_predict(_Remembering(n, "episode_start"))


def _network(env: Any, n: int, *layers: torch.nn.Module) -> tuple[Any, Callable[..., Any]]:
    """Return a network in training mode, and the plain loop's call of a copy in eval()."""
    torch.manual_seed(0)
    first = torch.nn.Linear(int(np.prod(env.observation_space.shape)), 8)
    norm, last = torch.nn.BatchNorm1d(8), torch.nn.Linear(8, n, bias=False)
    net = torch.nn.Sequential(torch.nn.Flatten(), first, norm, *layers, last).double()
    still = copy.deepcopy(net).eval()
    return net, lambda obs, info, first: int(still(torch.tensor(obs[None]).double()).argmax())


def torch_module(env: Any, n: int) -> Made:
    return Made(*_network(env, n, torch.nn.Dropout()))


def torch_inside_a_function(env: Any, n: int) -> Made:
    net, call = _network(env, n)
    return Made(lambda obs: net(torch.tensor(obs).double()).argmax(-1), call)


class _Rule(baselines.IndexAgent):
    axis: int | None = 1

    def index(self, belief: View) -> Array:
        return np.sin(
            99 * (belief.mean + belief.sd) / (1 + belief.sd.max(self.axis, keepdims=True))
        )


def _given_the_belief(agent: Any, env: Any) -> Made:
    """Rules get the belief, whatever the observation; on the ranked one an action is a rank."""

    def call(obs: Any, info: Any, first: bool) -> Any:
        engine, observer = env.unwrapped._engine, env.unwrapped.task.observer
        action = agent.predict(engine.obs[0])[0]
        meant = [
            observer.alternatives(engine, np.array([k]))[0] for k in range(agent.task.n_actions)
        ]
        return meant.index(action)

    return Made(agent, call)


def _stop(env: Any) -> dict[str, Any]:
    return {"stop": "fixed"} if env.unwrapped.task.can_stop else {}


def index_agent(env: Any, n: int) -> Made:
    return _given_the_belief(_Rule(env, **_stop(env)), env)


def index_agent_without_its_axis(env: Any, n: int) -> Made:
    (agent := _Rule(env, **_stop(env))).axis = None
    return _given_the_belief(agent, env)


def baseline(env: Any, n: int) -> Made:
    return _given_the_belief(baselines.IE(env, **_stop(env)), env)


RULES = (index_agent, index_agent_without_its_axis, baseline)
READERS = (reading_the_picture, reading_the_picture_in_a_batch, copying_its_env)
KINDS = (
    *(stateless, squeezing, mixing_its_rows, knowing_its_row, counting_its_calls),
    *(learning_across_episodes, one_observation, taking_info, perhaps_taking_info),
    *(recurrent, with_reset, told_of_starts, torch_module, torch_inside_a_function),
    *READERS,
    *RULES,
)
