"""Samples saved over equal allocation on real problems: `python -m benchmarks.savings [FILE...]`.

It resamples 20,000 runs of each policy of the inventory example, and each table that is named.
The agents are ranked on one seed, and the default's saving is measured on another.
"""

import sys

import gymnasium as gym
import numpy as np

import baselines
import rs_gym
from examples.inventory import POLICIES, reward
from rs_gym.evaluation.statistics import Estimate, estimate
from rs_gym.numerics.jit import Array
from rs_gym.study.planning.chooser import DEFAULT_AGENT

CANDIDATES = (
    "kg",
    "kg_star",
    "blinkered",
    "lls",
    "ocba",
    "ocba_ll",
    "aoap",
    "ttts",
    "thompson",
    "ie",
)
PER_ALTERNATIVE = 10
EPISODES = 4000


def loss(data: dict[str, Array], name: str, budget: int, episodes: int, seed: int) -> Estimate:
    env = gym.make("RankingSelection-v0", data=data, budget=budget, belief="pooled")
    return estimate(
        rs_gym.evaluate(env, baselines.make(name, env), episodes, seed)["agent"]["loss"]
    )


def rank(label: str, data: dict[str, Array]) -> None:
    budget = PER_ALTERNATIVE * len(data)
    print(f"{label}: {len(data)} alternatives, opportunity cost after {budget} samples")
    for name in CANDIDATES:
        print(f"    {name} {loss(data, name, budget, 1000, seed=0)}", flush=True)


def saving(data: dict[str, Array]) -> None:
    budget = PER_ALTERNATIVE * len(data)
    ours = loss(data, DEFAULT_AGENT, budget, EPISODES, seed=1)
    budgets = np.round(np.geomspace(1, 8, 7) * PER_ALTERNATIVE).astype(int) * len(data)
    equal = [-loss(data, "equal", int(n), EPISODES, seed=1).mean for n in budgets]
    needed = np.exp(np.interp([-ours.mean, -ours.high, -ours.low], equal, np.log(budgets)))
    print(
        f"    {DEFAULT_AGENT} reaches {ours}; equal needs {needed[0]:.0f} samples "
        f"({needed[1]:.0f} to {needed[2]:.0f}), so {1 - budget / needed[0]:.0%} are saved"
    )


def inventory() -> dict[str, Array]:
    rng = np.random.default_rng(0)
    return {
        str(p): np.array([reward(i, rng) for _ in range(20_000)]) for i, p in enumerate(POLICIES)
    }


def main() -> None:
    tables = {path: dict(rs_gym.read_table(path)) for path in sys.argv[1:]}
    for label, data in ({"inventory": inventory()} | tables).items():
        rank(label, data)
        saving(data)


if __name__ == "__main__":
    main()
