"""What each part of PPO training is worth: `python -m benchmarks.ingredients`.

Each run is as long as train.py's, and its last policy is the one measured.
"""

from typing import Any

import gymnasium as gym

import baselines
import rs_gym
from benchmarks.learned import SEED, SELECTION
from rs_gym.envs.task import task_of
from rs_gym.evaluation.statistics import relative
from rs_gym.learning.network import Network
from rs_gym.learning.ppo import Ppo

UPDATES = 16  # of 25,600 steps
EPISODES = 100_000
# label, reward, seed, options of the policy
RUNS: list[tuple[str, str, int, dict[str, Any]]] = [
    *((f"the default, seed {seed}", "expected", seed, {}) for seed in range(5)),
    ("starting from KG*", "expected", 0, {"imitate": True}),
    ("shaped reward", "shaped", 0, {}),
    ("raw reward", "raw", 0, {}),
    ("no analytic indices as inputs", "expected", 0, {"indices": False}),
    ("MlpPolicy", "expected", 0, {"policy": "MlpPolicy"}),
    ("MlpPolicy, raw reward", "raw", 0, {"policy": "MlpPolicy"}),
]


def main() -> None:
    env = gym.make(SELECTION)
    kg = rs_gym.evaluate(env, baselines.KG(env), EPISODES, SEED)["agent"]["loss"]
    for label, reward, seed, options in RUNS:
        trainer = Ppo(task_of(gym.make(SELECTION, reward=reward)), seed, **options)
        compiled = not options.keys() & {"policy", "indices"}
        trainer.begin(0)
        for update in range(UPDATES):
            trainer.update(update / UPDATES)
        policy = trainer.model.policy
        agent = Network(env, trainer.weights()) if compiled else policy
        episodes = EPISODES if compiled else EPISODES // 5
        gap = relative(rs_gym.evaluate(env, agent, episodes, SEED)["agent"]["loss"], kg[:episodes])
        print(f"{gap.mean:+.1%} ± {gap.half_width:.1%} against kg: {label}", flush=True)


if __name__ == "__main__":
    main()
