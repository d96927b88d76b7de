"""Training by PPO on the batched environment, and Stable-Baselines3's own saved models."""

import json
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm

from rs_gym import storage
from rs_gym.envs.engine import Engine, episode_bytes
from rs_gym.envs.task import Task
from rs_gym.learning.network import Weights
from rs_gym.learning.saved import write_policy
from rs_gym.learning.set_policy import SetPolicy
from rs_gym.learning.vec_env import BatchedVecEnv
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys, seed_apart

LEARNING_RATE = 1e-3
_ROLLOUT = 25_600


class Ppo:
    """PPO with the set network. `policy` and `options` go to Stable-Baselines3."""

    default_steps = 1_000_000
    # PPO improves the policy that samples its actions; the one that takes the best can slip back.
    keeps_best = True

    def __init__(self, task: Task, seed: int, policy: Any = SetPolicy, **options: Any) -> None:
        self.task, self.seed = type(task)(**task.for_training() | task.given), seed
        first = Engine(self.task, episode_keys(seed_apart("scale", 0), 0, 16)).obs
        unit = float(self.task.headroom(first).mean()) or 1.0
        rollout = int(np.clip(2**28 // episode_bytes(task), 256, _ROLLOUT))
        ends_early = task.can_stop or self.task.ends_at_random
        n_steps = (
            50 if ends_early else min(task.budget - task.m * task.problem.initial_samples, 3200)
        )
        n_envs = max(rollout // n_steps, 2)
        self.steps_per_update = n_envs * n_steps
        batch_size = min(max(1280 * 10 // max(task.m, 10), 64), self.steps_per_update)
        while self.steps_per_update % batch_size:
            batch_size += 1
        if policy is SetPolicy:
            options |= {"env": self.task, "reward_unit": unit}
        self.env = BatchedVecEnv(self.task, n_envs, reward_unit=unit)
        self._rate = LEARNING_RATE
        self.model = sb3.PPO(
            policy,
            self.env,
            learning_rate=lambda _: self._rate,
            n_steps=n_steps,
            batch_size=batch_size,
            n_epochs=2,
            gamma=1.0,
            gae_lambda=0.9,
            ent_coef=0.01,
            policy_kwargs=options,
            seed=self._small_seed(0),
            device="cpu",
        )
        self.model.set_logger(sb3.common.logger.Logger(None, []))

    def _small_seed(self, update: int) -> int:
        return int(np.random.default_rng([self.seed, update]).integers(2**32))

    def run(self, first: int, last: int, updates: int, advance: Callable[[], Any]) -> None:
        # Seeded anew from the update's number, so that a resumed run repeats an unbroken one.
        self.model.set_random_seed(self._small_seed(first))
        self.env.seed(seed_apart("training", (self.seed << 32) + first))
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # the matrices are small: more threads only wait for each other
        try:
            for update in range(first, last):
                self._rate = LEARNING_RATE * (1 - update / updates)
                self.model.learn(self.steps_per_update, reset_num_timesteps=update == first)
                advance()
        finally:
            torch.set_num_threads(threads)

    def weights(self) -> Weights:
        return _set_policy(self.model).weights()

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


def load_model(path: storage.PathLike) -> BaseAlgorithm:
    """A PPO, A2C or DQN model from `model.save`. This unpickles, so the file can run code."""
    try:
        with zipfile.ZipFile(path) as archive:
            fields = json.loads(archive.read("data"))
        on_policy = sb3.PPO if "clip_range" in fields else sb3.A2C
        algorithm: type[BaseAlgorithm] = sb3.DQN if "exploration_rate" in fields else on_policy
        return algorithm.load(str(path), device="cpu")
    except Exception as error:  # unpickling can raise anything
        raise ValueError(f"{path} is damaged, or is no PPO, A2C or DQN model: {error}") from None
