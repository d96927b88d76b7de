"""Find a good compound among 87,000 in 100 experiments: `python -m examples.compounds`."""

import gymnasium as gym
import numpy as np

import baselines
from rs_gym.experiments.papers.compounds import compounds


def main() -> None:
    env = gym.make("RankingSelection-v0", **compounds())
    for name in ("kg", "thompson", "random"):
        agent, (obs, info) = baselines.make(name, env, seed=0), env.reset(seed=0)
        while not info:
            obs, _, _, _, info = env.step(agent.predict(obs)[0])
        best = info["truth"].max()
        better = np.count_nonzero(info["truth"] > best - info["loss"] + 1e-9)
        print(f"{name}: {info['loss']:.3f} below the best of {best:.3f}; {better} are better")


if __name__ == "__main__":
    main()
