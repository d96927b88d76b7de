"""A recurrent network learns the yes/no bandit from its history alone, and meets Gittins.

It needs sb3-contrib: `python -m examples.recurrent [STEPS]`.
"""

import sys
from typing import Any

import gymnasium as gym
import torch
from sb3_contrib import RecurrentPPO

import baselines
import rs_gym
from rs_gym.learning import make_vec_env

PROBLEM: dict[str, Any] = {"belief": "beta", "n_alternatives": 5, "budget": 30, "discount": 0.95}


def main(steps: int = 3_000_000, episodes: int = 100_000) -> None:
    torch.set_num_threads(1)
    # The expected reward depends on the belief, but only the training signal sees that.
    envs = make_vec_env("OnlineBandit-v0", 128, observation="history", reward="expected", **PROBLEM)
    model = RecurrentPPO(
        "MlpLstmPolicy",
        envs,
        learning_rate=lambda left: 3e-3 * left,
        n_steps=PROBLEM["budget"],
        batch_size=640,
        n_epochs=4,
        gamma=1.0,  # the discount is already in the rewards
        policy_kwargs={
            "lstm_hidden_size": 64,
            "net_arch": [],
            "shared_lstm": True,
            "enable_critic_lstm": False,
        },
        seed=0,
    ).learn(steps)

    # The network gets the history, and the baselines the belief, on the same episodes.
    env = gym.make("OnlineBandit-v0", observation="history", **PROBLEM)
    agents = {name: baselines.make(name, env) for name in ("gittins", "thompson", "greedy")}
    print(rs_gym.evaluate(env, {"recurrent": model, **agents}, episodes))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
