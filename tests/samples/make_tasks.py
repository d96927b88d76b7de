"""Pickle a task with each belief, source and choice, as the zip of a SetPolicy holds one.

Run it with a release's code, and the path to write. Settings that the release lacks are left out.
"""

import operator
import pickle
import sys

import gymnasium as gym

import rs_gym  # noqa: F401

TABLE = {"a": [1.0, 2, 4, 3], "b": [2.0, 3, 3, 5], "c": [0.0, 2, 1, 1]}
SETTINGS = [
    {"prior_cov": [[1, 0.5], [0.5, 1]]},
    {"belief": "normal_gamma", "observation": "history"},
    {"belief": "pooled", "observation": "ranked"},
    {"belief": "beta"},
    {"belief": "beta", "learn_prior": True},
    {"belief": "linear", "features": [[1, 0], [1, 1], [0, 1]]},
    {"belief": "smooth", "positions": [[1, "x"], [2, "y"], [4, "x"], [8, "y"]]},
    {"select": 2},
    {"select": 2, "belief": "smooth"},
    {"persistence": 0.9, "delay": 2},
    {"data": TABLE},
    {"data": TABLE, "paired": True},
    {"data": TABLE, "paired": True, "belief": "smooth", "positions": [1, 2, 3]},
    {"simulator": operator.is_, "n_alternatives": 2},
]
OTHERS = ["RankingSelectionEntropy-v0", "OnlineBandit-v0", "CostStopping-v0", "PathSelection-v0"]

tasks = []
for env_id, own in [*(("RankingSelection-v0", own) for own in SETTINGS), *((i, {}) for i in OTHERS)]:
    try:
        tasks.append(gym.make(env_id, **own).unwrapped.task)
    except (ValueError, gym.error.Error):
        continue
with open(sys.argv[1], "wb") as file:
    pickle.dump(tasks, file)
print(len(tasks))
