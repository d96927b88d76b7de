"""A task: checked settings, spaces and rules, with no episode's state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from gymnasium import spaces

from rs_gym import checks
from rs_gym.beliefs.state import Layout
from rs_gym.envs.problem import DEFAULTS, Problem
from rs_gym.envs.setting import Setting
from rs_gym.information.best import opportunity_costs
from rs_gym.information.kg import kg_factor_of
from rs_gym.numerics.jit import Array

if TYPE_CHECKING:
    from rs_gym.envs.engine import Engine

TAKEN, LEFT = -2, -1  # an observation's last entries
MAX_BUDGET = 10**9
_BOUND = 1e300  # finite, as Gymnasium asks, and the same for every problem


class Task(ABC):
    """Subclasses give the rules. The defaults here are those of selecting the best mean."""

    id: ClassVar[str]
    defaults: ClassVar[dict[str, Any]]
    can_stop: ClassVar[bool] = False
    objective = "value"

    def __init__(self, **given: Any) -> None:
        for name in given:
            checks.one_of("setting", name, [*self.defaults, *DEFAULTS, "reward"])
        self.given = {name: value for name, value in given.items() if value is not None}
        settings = self.defaults | self.given
        self.reward = checks.one_of(
            "reward", settings.get("reward", "raw"), ("raw", "shaped", "expected")
        )
        if not isinstance(settings["budget"], dict):
            checks.whole_number("budget", settings["budget"], 1, MAX_BUDGET)
        self.budgets = Setting("budget", settings["budget"], 1, MAX_BUDGET)
        self.budget = round(self.budgets.values.max())
        self.problem = Problem(self.given, self.configure(settings))
        self.layout: Layout = self.problem.layout
        self.m = self.layout.m
        self.n_actions = self.m + self.can_stop
        self.width = self.layout.width + self.m * self.can_stop + 2
        initial = self.problem.initial_samples
        if round(self.budgets.values.min()) <= initial * self.m:
            raise ValueError(
                f"budget must be above {initial * self.m}: it includes the first "
                f"{initial} samples of each of {self.m} alternatives"
            )

    @abstractmethod
    def configure(self, settings: dict[str, Any]) -> dict[str, int | None]:
        """Check and keep the task's own settings; return the lengths of any that are arrays."""

    def observation_space(self) -> spaces.Box:
        return spaces.Box(-_BOUND, _BOUND, (self.width,), np.float64)

    def action_space(self) -> spaces.Discrete[Any]:
        return spaces.Discrete(self.n_actions)

    def start(self, obs: Array, keys: Array, order: Array | None) -> None:
        """Write the task's own part of the first observations."""
        obs[:, LEFT:] = np.rint(self.budgets.draw(keys, 1))

    def pay(self, engine: Engine, actions: Array) -> Array:
        """The reward for the step just taken, apart from the final potential."""
        return np.zeros(len(actions))

    def potential(self, obs: Array) -> Array:
        """The value of learning no more. A raw episode pays it on its last step."""
        return np.asarray(self.layout.mean(obs).max(axis=1))

    def expected_reward(self, engine: Engine, actions: Array) -> Array:
        """The shaped reward's expectation, given the belief and the action."""
        return kg_factor_of(engine.obs, self.m, self.layout.kind, actions)

    def headroom(self, obs: Array) -> Array:
        """What knowing the truth would add to the potential."""
        return opportunity_costs(obs, self.m, self.layout.kind)

    @abstractmethod
    def loss(self, metrics: dict[str, Array], obs: Array, paid: Array) -> Array | None:
        """The loss of ended episodes, or None if it needs a truth that is unknown."""

    def with_settings(self, **changes: Any) -> Task:
        return type(self)(**(self.given | changes))


def task_of(env: Any) -> Task:
    """The task behind any of our environments, wrapped or vectorised."""
    if isinstance(env, Task):
        return env
    base = getattr(env, "unwrapped", env)
    task = getattr(base, "task", None)
    if task is None and hasattr(base, "get_attr"):  # a vector of single environments
        try:
            task = base.get_attr("task")[0]
        except AttributeError:
            task = None
    if not isinstance(task, Task):
        raise ValueError(f"expected an rs-gym environment, as from gym.make, not {env!r:.80}")
    return task
