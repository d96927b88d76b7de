"""What a study loses when it is asked for several at once: `python -m benchmarks.rounds [SEED]`.

Each agent's mean opportunity cost is set against `ttts`'s on the same truths and noise.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

import rs_gym
from rs_gym.evaluation.console import table
from rs_gym.evaluation.statistics import relative
from rs_gym.experiments.papers.lab import percent

AGENTS = ("ttts", "kg_star", None)
RUNS = 1000


class Case(NamedTuple):
    """A made-up experiment. The means are standard normal, or for yes/no results 0.1 to 0.4."""

    alternatives: int
    rounds: int
    size: int
    results: str


CASES = (
    Case(10, 4, 20, "normal"),
    Case(10, 12, 5, "normal"),
    Case(48, 3, 96, "normal"),
    Case(10, 4, 25, "skewed, with uneven noise"),
    Case(8, 4, 60, "yes/no"),
)


def loss(case: Case, agent: str | None, seed: list[int]) -> float:
    """Return the opportunity cost of one study."""
    rng, m, budget = np.random.default_rng(seed), case.alternatives, case.rounds * case.size
    means, noise = rng.normal(size=(m, 1)), 2.0 * rng.normal(size=(m, budget))
    if case.results.startswith("skewed"):
        noise = np.exp(0.5 * rng.normal(size=(m, 1))) * 2.0 * (np.exp(0.35 * noise) - np.exp(0.245))
    results: Any = means + noise
    if case.results == "yes/no":
        means = rng.uniform(0.1, 0.4, (m, 1))
        results = 1.0 * (rng.random((m, budget)) < means)
    study, taken = rs_gym.Study(m, budget=budget, agent=agent, seed=seed[-1]), np.zeros(m, int)
    while asked := study.ask(case.size):
        for i, n in zip(*np.unique(asked, return_counts=True), strict=True):
            study.tell(i, results[i, taken[i] : taken[i] + n])
            taken[i] += n
    return float(means.max() - means[study.result().best, 0])


def main(seed: int = 0) -> None:
    rows = []
    for k, case in enumerate(CASES):
        usual, *others = (
            np.array([loss(case, agent, [seed, k, run]) for run in range(RUNS)]) for agent in AGENTS
        )
        gaps = [percent(relative(own, usual)) for own in others]
        rows.append([case.alternatives, f"{case.rounds} of {case.size}", case.results, *gaps])
    print(table(["alternatives", "rounds", "results", "kg_star", "the default"], rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
