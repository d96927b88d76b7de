"""Whether batches give an undeclared agent what a plain loop does. They are some 100 times as fast.

Some episodes are played both ways, before the real batches and after each. The second way is shown
the observations of the first, so one difference does not hide the rest.
"""

import contextlib
import hashlib
import inspect
import random
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from rs_gym.envs.episodes import Seen
from rs_gym.envs.single import SingleEnv
from rs_gym.envs.task import Task
from rs_gym.envs.view import view_of
from rs_gym.evaluation import layers
from rs_gym.evaluation.user_agents.calling import Caller, each_part, is_module
from rs_gym.evaluation.users_code import is_from_library
from rs_gym.numerics.compiling import names_in
from rs_gym.numerics.jit import Array

# These packages' objects keep scratch values, such as their last distribution, but no memory.
_TOOLS = ("rs_gym", "baselines", "stable_baselines3", "sb3_contrib", "numba")
_LEARNED = ("policy", "num_timesteps")  # of a Stable-Baselines3 model
_NOT_HELD = (
    "__dict__",
    "__weakref__",
    "__slotnames__",
    "__annotations__",
    "_abc_impl",
)  # in a class
DIFFERS = (
    "its actions were others in a batch. It may be random, or read its environment; or its rows "
    "affect each other, as with a mean or a maximum that lacks axis=1"
)


class Decision(NamedTuple):
    """What an agent was shown in one episode at one step, and what it did."""

    obs: Any
    masks: Array | None  # these and the keys are a batch of one
    keys: Array
    action: Any
    belief: Array


Transcript = list[Decision]  # of one episode


def _singly(caller: Caller, episode: Transcript) -> list[Any]:
    caller.begin()
    return [caller.decide(each_part(np.copy, d.obs), d.masks, d.keys, {}) for d in episode]


def _together(caller: Caller, episodes: list[Transcript]) -> Array:
    """Return the actions (episodes, steps) in one batch. An ended episode repeats its last."""
    caller.begin()
    actions = []
    for step in range(max(map(len, episodes))):
        now = [episode[min(step, len(episode) - 1)] for episode in episodes]
        obs = each_part(lambda *rows: np.stack(rows), *(d.obs for d in now))
        masks = None if now[0].masks is None else np.concatenate([d.masks for d in now])
        actions.append(caller(obs, masks, np.concatenate([d.keys for d in now])))
    return np.stack(actions, axis=1)


def _is_as_good(task: Task, belief: Array, action: Any, other: Any) -> bool:
    """Return whether two actions are the same, or measure alternatives that are alike.

    A network's scores for those differ by rounding alone, which changes with a batch's size.
    """
    if np.array_equal(action, other):
        return True
    problem = task.problem
    if not (problem.actions.is_plain and (problem.calibrated or problem.shuffle)):
        return False  # what looks alike may not be
    pair = np.array([action, other]).ravel()
    if pair.size != 2 or pair.dtype.kind not in "iu" or not 0 <= pair.min() <= pair.max() < task.m:
        return False
    i, j = task.observer.alternatives(Seen(np.array([belief, belief])), pair)
    parts = view_of(task, belief.copy())
    blocks = parts.mean, parts.sd, parts.noise, parts.count, parts.cost, parts.pending
    return all(block[i] == block[j] for block in blocks)


@contextlib.contextmanager
def _without_sampling(caller: Caller) -> Iterator[bool]:
    """Have a network take its likeliest actions within the block. Yield whether it had not."""
    was = caller.deterministic
    caller.deterministic = was or caller.is_model or is_module(caller.agent)
    try:
        yield caller.deterministic != was
    finally:
        caller.deterministic = was


def repeats(caller: Caller, task: Task, episodes: list[Transcript], in_a_batch: bool) -> bool:
    """Return whether the agent does as it did in these episodes, in a batch or one by one."""
    if not episodes:
        return True
    with _without_sampling(caller) as was_sampling:
        before: Any = [[decision.action for decision in episode] for episode in episodes]
        if was_sampling:  # what it drew cannot be repeated, so it is asked both ways anew
            before, in_a_batch = [_singly(caller, episode) for episode in episodes], True
        now = _together(caller, episodes) if in_a_batch else [_singly(caller, e) for e in episodes]
    return all(
        _is_as_good(task, decision.belief, *actions)
        for episode, *both in zip(episodes, before, now, strict=True)
        for decision, *actions in zip(episode, *both, strict=False)
    )


def repeats_itself(caller: Caller, episodes: list[Transcript]) -> bool:
    """Return whether the agent acts alike when it is shown these episodes twice, one by one."""
    first, second = ([_singly(caller, episode) for episode in episodes] for _ in range(2))
    return data_equivalence(first, second, exact=True)


def _is_users_module(name: str | None) -> bool:
    file = getattr(sys.modules.get(str(name)), "__file__", None) or ""
    return not (is_from_library(str(name)) or "-packages" in file)  # site- or dist-packages


def _within_reach(code: Any) -> list[Any]:
    """Return what a class holds, or what a function can change without being handed it."""
    if isinstance(code, type):
        own = [item for name, item in vars(code).items() if name not in _NOT_HELD]
        return [*code.__bases__, *own]
    names = names_in(code.__code__)
    used = [code.__globals__.get(name) for name in names]
    used += inspect.getclosurevars(code).nonlocals.values()
    for thing in used[:]:
        if inspect.ismodule(thing) and _is_users_module(thing.__name__):
            used += [vars(thing).get(name) for name in names]
    return [used, code.__defaults__, code.__kwdefaults__, vars(code)]


class _Hashing(cloudpickle.Pickler):
    """This pickles into a hash, without what every episode changes. Nothing is ever loaded."""

    def __init__(self) -> None:
        self.digest, self.modules = hashlib.sha256(), list[Any]()
        super().__init__(types.SimpleNamespace(write=self.digest.update))

    def reducer_override(self, thing: Any) -> Any:
        if is_module(thing):
            self.modules.append(thing)
        if isinstance(thing, SingleEnv):
            return list, ([thing.np_random, thing.action_space],)
        module = str(type(thing).__module__)
        if is_from_library(module) and "envs" in getattr(thing, "__dict__", ()):
            return list, (thing.envs,)  # a vector, whose members may have the user's wrappers
        wrappers, base = layers.peel(thing) if is_from_library(module) else ([], thing)
        if wrappers and hasattr(thing, "step"):
            # A library's wrapper starts each episode afresh, but it may call a user's function.
            inside = [*wrappers, base][1]
            return list, ([inside, *filter(callable, vars(thing).values())],)
        if module.partition(".")[0] in _TOOLS:  # but a model may be trained as it plays
            weights = list(thing.state_dict().values()) if is_module(thing) else None
            return list, ([weights, *(getattr(thing, name, None) for name in _LEARNED)],)
        if thing is random.random.__self__ or thing is np.random.random.__self__:  # type: ignore[attr-defined]
            return list, ()  # the global generators, which are seeded for each episode
        if isinstance(thing, type | types.FunctionType) and _is_users_module(thing.__module__):
            return list, (), None, iter(_within_reach(thing))  # and not just its name
        return super().reducer_override(thing)


def snapshot(agent: Any, env: Any) -> tuple[bytes | None, list[Any]]:
    """Return a checksum of the agent's and its wrappers' pickle, and the torch modules in that.

    Trials would disturb an agent that learns as it plays, so it must be known without one: its
    checksum changes. Where there is no pickle it is None.
    """
    pickler = _Hashing()
    try:
        pickler.dump([agent, env])
    except Exception:  # pickling can raise anything
        return None, pickler.modules
    return pickler.digest.digest(), pickler.modules
