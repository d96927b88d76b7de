"""Training by PPO on the batched environment. train.py has the same steps, to be edited."""

from typing import Any, NamedTuple

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import ConstantSchedule

from rs_gym import checks, storage
from rs_gym.envs.engine import Engine, episode_bytes
from rs_gym.envs.task import Task
from rs_gym.learning.guides import Guide
from rs_gym.learning.network import Weights
from rs_gym.learning.saved import write_policy
from rs_gym.learning.set_policy import SetPolicy
from rs_gym.learning.vec_env import BatchedVecEnv
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys, seed_apart

_ROLLOUT = 25_600


class Rollouts(NamedTuple):
    """How a task's experience is gathered. Rewards are divided by `reward_unit`."""

    task: Task
    reward_unit: float
    n_envs: int
    n_steps: int
    batch_size: int

    def make_envs(self) -> BatchedVecEnv:
        return BatchedVecEnv(self.task, self.n_envs, reward_unit=self.reward_unit)


def plan_rollouts(
    task: Task, n_envs: int | None = None, n_steps: int | None = None, batch_size: int | None = None
) -> Rollouts:
    """The task with the rewards that are easiest to learn from, and sizes for any left as None."""
    task = type(task)(**task.for_training() | task.given)
    first = Engine(task, episode_keys(seed_apart("scale", 0), 0, 16)).obs
    unit = float(task.headroom(first).mean()) or 1.0
    if n_steps is None:
        whole = min(task.budget - task.m * task.problem.initial_samples, 3200)
        n_steps = 50 if task.can_stop or task.ends_at_random else whole
    n_steps = checks.whole_number("n_steps", n_steps, 1)
    if n_envs is None:
        n_envs = max(int(np.clip(2**28 // episode_bytes(task), 256, _ROLLOUT)) // n_steps, 2)
    rollout = checks.whole_number("n_envs", n_envs, 1) * n_steps
    if batch_size is None:
        least = min(max(12_800 // max(task.m, 10), 64), rollout)
        batch_size = next(size for size in range(least, rollout + 1) if rollout % size == 0)
    return Rollouts(task, unit, n_envs, n_steps, checks.whole_number("batch_size", batch_size, 2))


class Resumable:
    """An on-policy model of Stable-Baselines3, as a `Run` needs it."""

    guide: Guide | None = None

    def __init__(self, model: OnPolicyAlgorithm, task: Task, seed: int) -> None:
        self.model, self.seed = model, seed
        self.default_steps = 1_000_000 if task.can_stop or task.online else 400_000
        self.steps_per_update = model.n_envs * model.n_steps
        if not (model.verbose or model.tensorboard_log):
            model.set_logger(Logger(None, []))  # or each `learn` makes a folder for its logs

    def begin(self, update: int) -> None:
        self.model.set_random_seed(int(np.random.default_rng([self.seed, update]).integers(2**32)))
        self.model.set_env(self.model.get_env())  # type: ignore[arg-type]  # so that it is reset

    def weights(self) -> Weights:
        policy = self.model.policy
        return policy.weights() if isinstance(policy, SetPolicy) and policy.indices else {}

    def state(self) -> dict[str, Array]:
        policy = self.model.policy
        state = {f"policy/{name}": value.numpy() for name, value in policy.state_dict().items()}
        for index, moments in policy.optimizer.state_dict()["state"].items():
            state |= {f"adam/{index}/{name}": value.numpy() for name, value in moments.items()}
        return state

    def restore(self, state: dict[str, Array]) -> None:
        policy, tensors = self.model.policy, {k: torch.as_tensor(v) for k, v in state.items()}
        policy.load_state_dict({name: tensors[f"policy/{name}"] for name in policy.state_dict()})
        adam = policy.optimizer.state_dict()
        for key, value in tensors.items():
            if key.startswith("adam/"):
                _, index, name = key.split("/")
                adam["state"].setdefault(int(index), {})[name] = value
        policy.optimizer.load_state_dict(adam)


class Ppo(Resumable):
    """PPO with the set network. `policy` and `options` go to Stable-Baselines3."""

    def __init__(self, task: Task, seed: int, policy: Any = SetPolicy, **options: Any) -> None:
        plan = plan_rollouts(task)
        self._rate, gae_lambda, self._ent_coef = 1e-3, 0.5, (0.0, -0.1)  # train.py says why
        if task.online:
            self._rate, gae_lambda, self._ent_coef = 1e-3, 0.9, (0.01, 0.01)
        if task.can_stop:
            self._rate, gae_lambda, self._ent_coef = 2e-3, 0.95, (0.0, -0.05)
        if policy is SetPolicy:
            options = {"reward_unit": plan.reward_unit, "imitate": task.can_stop} | options
        model = sb3.PPO(
            policy,
            plan.make_envs(),
            policy_kwargs=options,
            n_steps=plan.n_steps,
            batch_size=plan.batch_size,
            n_epochs=2,
            gamma=1.0,
            gae_lambda=gae_lambda,
            seed=seed % 2**32,
            device="cpu",
        )
        super().__init__(model, task, seed)

    def update(self, progress: float) -> None:
        self.model.lr_schedule = ConstantSchedule(self._rate * (1 - progress))
        first, last = self._ent_coef
        self.model.ent_coef = first + (last - first) * progress
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # the matrices are small: more threads only wait for each other
        try:
            self.model.learn(self.steps_per_update, reset_num_timesteps=False)
        finally:
            torch.set_num_threads(threads)


def _set_policy(model: BaseAlgorithm) -> SetPolicy:
    policy = getattr(model, "policy", None)
    if not isinstance(policy, SetPolicy) or not policy.indices:
        raise ValueError("only a SetPolicy with its indices is saved this way; use model.save")
    return policy


def save_policy(model: BaseAlgorithm, folder: storage.PathLike) -> None:
    """Save a model's SetPolicy as weights and JSON, for `baselines.make("learned", path=...)`."""
    policy = _set_policy(model)
    made = {
        "method": type(model).__name__.lower(),
        "steps": model.num_timesteps,
        "seed": model.seed,
    }
    write_policy(folder, policy.task, policy.weights(), made)
