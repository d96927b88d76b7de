"""Makes the shipped policy `best-one` from version 1's: `python -m examples.distil FOLDER`."""

import sys

import baselines
from rs_gym.envs.registry import make_task
from rs_gym.learning.distillation import distil
from rs_gym.learning.guides import GUIDES
from rs_gym.learning.saved import write_policy


def main(folder: str, problems: int = 400, updates: int = 4000) -> None:
    task, guide = make_task("RankingSelection-v0"), GUIDES["kg_star"]
    weights = distil(
        task, guide, lambda own: baselines.Learned(own, version=1, warn=False), problems, updates
    )
    made = {"method": "distillation", "across": True, "command": "python -m examples.distil FOLDER"}
    write_policy(folder, task, weights, made, guide)


if __name__ == "__main__":
    main(sys.argv[1])
