"""The contract between the evaluator and agents, ours and anyone else's."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, Self

import gymnasium
import numpy as np

from rs_gym import checks
from rs_gym.envs.engine import check_actions
from rs_gym.envs.task import Task, task_of
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import AGENT, fork_each, seed_key

Act = Callable[[Array, Array, Array], Array]  # (observations, keys, rows of the batch) to actions


class Policy(ABC):
    """An agent that is a pure function of the observation and of a random key per row.

    So the evaluator can run it on any thread, and hand it the live observations uncopied.
    """

    _made_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, env: Any = None, *args: Any, **parameters: Any) -> Self:
        agent = super().__new__(cls)
        agent._made_with = args, parameters
        return agent

    def __init__(self, env: Any, seed: int | None = None) -> None:
        self.task = task_of(env)
        self.seed = None if seed is None else checks.whole_number("seed", seed, 0)
        self._rng = np.random.default_rng(self.seed)

    def remade_for(self, task: Task) -> Self:
        """The same rule with the same parameters, for another problem."""
        args, parameters = self._made_with
        return type(self)(task, *args, **parameters)

    @abstractmethod
    def act(self, obs: Array, keys: Array) -> Array:
        """Legal int64 actions for a checked batch. Changes nothing."""

    def _checked(self, observation: Any) -> tuple[Array, Array, tuple[int, ...]]:
        """A batch of observations, fresh keys for it, and the shape of its leading axes."""
        obs = checks.array("observation", observation, -np.inf, np.inf)
        if obs.shape[-1:] != (self.task.width,):
            raise ValueError(
                f"an observation of this task has {self.task.width} entries, but got shape "
                f"{obs.shape}; make the agent for the environment that it runs on"
            )
        batch = np.ascontiguousarray(obs.reshape(-1, self.task.width))
        self.task.belief.check_state(batch)
        return batch, self._rng.integers(2**64, size=len(batch), dtype=np.uint64), obs.shape[:-1]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, None]:
        """Stable-Baselines3's signature. A randomised policy stays random if `deterministic`."""
        obs, keys, shape = self._checked(observation)
        return self.act(obs, keys).reshape(shape)[()], None


class Predictor(Protocol):
    """Anything with Stable-Baselines3's method, or a simpler form of it."""

    def predict(self, *arguments: Any, **options: Any) -> Any: ...


Agent = Predictor | Callable[[Array], Any]  # the function takes a batch of observations


def agent_keys(agent: Agent, episodes: Array) -> Array:
    """Keys for an agent's own randomness, on a branch that no truth or noise comes from."""
    branch = fork_each(episodes, AGENT)
    seed = agent.seed if isinstance(agent, Policy) else None
    return branch if seed is None else branch ^ seed_key(seed)


class _Foreign:
    """Someone else's agent. It gets copies, and its actions are checked."""

    def __init__(self, agent: Agent, task: Task) -> None:
        self.agent: Any = agent
        self.task = task
        self.state: Any = None
        self.whole: Array | None = None

    def __call__(self, obs: Array, keys: Array, rows: Array) -> Array:
        if self.state is not None and self.whole is not None:
            # A recurrent agent's memory is by row, so it keeps seeing the whole batch.
            self.whole[rows] = obs
            starts = np.zeros(len(self.whole), bool)
            actions, self.state = self.agent.predict(
                self.whole.copy(), state=self.state, episode_start=starts, deterministic=True
            )
            return np.asarray(check_actions(self.task, actions, len(starts))[rows])
        actions = self._ask(obs.copy())
        if isinstance(actions, tuple) and len(actions) == 2 and np.ndim(actions[0]):
            actions, self.state = actions
            self.whole = None if self.state is None else obs.copy()
        return check_actions(self.task, actions, len(obs))

    def _ask(self, obs: Array) -> Any:
        if not hasattr(self.agent, "predict"):
            return self.agent(obs)
        parameters = inspect.signature(self.agent.predict).parameters.values()
        if any(p.name == "deterministic" or p.kind == p.VAR_KEYWORD for p in parameters):
            return self.agent.predict(obs, deterministic=True)
        return self.agent.predict(obs)


def is_pure(agent: Agent) -> bool:
    """Whether the agent keeps the `Policy` contract; a subclass's own `predict` may not."""
    return isinstance(agent, Policy) and type(agent).predict is Policy.predict


def _shape(task: Task) -> tuple[str, int, int, int]:
    return task.belief.name, task.m, task.width, task.n_actions


def actor(agent: Agent, task: Task) -> Act:
    """How to get one batch of episodes' actions from `agent`."""
    if isinstance(agent, Policy):
        if _shape(agent.task) != _shape(task):
            raise ValueError(
                f"the agent was made for another environment: {agent.task.id} with "
                f"{agent.task.m} alternatives and a {agent.task.belief.name} belief"
            )
        if is_pure(agent):
            return lambda obs, keys, rows: agent.act(obs, keys)
    if isinstance(agent, type) or not (hasattr(agent, "predict") or callable(agent)):
        raise ValueError(
            "an agent needs a predict method, or must be a function of a batch of observations, "
            f"but got {agent!r:.60}; baselines.make(name, env) gives one"
        )
    return _Foreign(agent, task)


def instantiate(found: Any, task: Task) -> Agent:
    """An agent from a user's object: a class or function that takes `env` is called with one."""
    first = next(iter(inspect.signature(found).parameters), None) if callable(found) else None
    if first == "env":
        return found(gymnasium.make(task.id, **task.given))
    return found() if isinstance(found, type) else found
