"""What pooling, pairing and each guarantee are worth: `python -m benchmarks.real_results PART`.

PART is `tables FOLDER`, `finite FOLDER`, `work`, `uneven`, `skew`, `guarantee` or `workers`.
No constant was chosen on these seeds.
"""

import itertools
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

import baselines
import rs_gym
from benchmarks import paired_rules
from rs_gym.evaluation.statistics import estimate, relative
from rs_gym.numerics.jit import Array

SEED = 100_000
# The file, its blocks, the budget, and the runs.
TABLES: list[tuple[str, Any, int, int]] = [
    ("kang.peanut.txt", ["env", "rep"], 100, 2000),
    ("classifier-accuracy.csv", True, 200, 1500),
    ("model-by-question.csv", True, 1500, 400),
]
# For `finite`: the budget, as cells or as a share of them, and the runs.
FINITE: list[tuple[str, Any, float, int]] = [
    ("kang.peanut.txt", ["env", "rep"], 100, 3000),
    ("classifier-accuracy.csv", True, 200, 2000),
    *(
        (f"matrices/{name}.csv", True, share, runs)
        for name in ("commonsense", "math", "narrative_qa", "gsm", "mmlu", "ifeval")
        for share, runs in ((0.03, 1000), (0.08, 500))
    ),
]
_RULE_RUNS = 5000
_LADDER = [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1.5]
UNEVEN: dict[str, dict[str, Any]] = {
    "variances of 0.1 and 10": {"true_noise_var": [0.1, 10] * 5},
    "variances from 0.1 to 10": {"true_noise_var": np.geomspace(0.1, 10, 10)},
    "deviations of 0.1 and 10": {"true_noise_var": [0.01, 100] * 5},
    "deviations from 0.1 to 10": {"true_noise_var": np.geomspace(0.01, 100, 10)},
    "the best has 100 times the variance": {"truth": _LADDER, "true_noise_var": [0.09] * 9 + [9]},
    "the best has 100 times the deviation": {"truth": _LADDER, "true_noise_var": [9e-4] * 9 + [9]},
    "one far below": {"prior_mean": [-100] + [0] * 9, "prior_var": 0.25, "true_noise_var": 1},
    "one far above": {"truth": [1.5] + [0] * 24, "true_noise_var": 1},
}


def _normal(means: list[float], sds: list[float], i: int, rng: np.random.Generator) -> float:
    return float(rng.normal(means[i], sds[i]))


def _yes_no(rates: list[float], i: int, rng: np.random.Generator) -> float:
    return float(rng.random() < rates[i])


def _lognormal(i: int, rng: np.random.Generator) -> float:
    return float(rng.lognormal(*[(0.5, 0.3), (0.0, 1.3)][i]))


def _resampled(grid: Array, i: int, rng: np.random.Generator) -> float:
    return float(grid[rng.integers(len(grid)), i])


def _one(simulate: Any, m: int, options: dict[str, Any], seed: int) -> tuple[Any, ...]:
    result = rs_gym.select_best(simulate, m, seed=seed, **options)
    return result.best, result.samples, bool(result.warnings), result.stopped_by


def play(simulate: Any, m: int, runs: int, **options: Any) -> pd.DataFrame:
    with ProcessPoolExecutor() as pool:
        found = pool.map(
            partial(_one, simulate, m, options), range(SEED, SEED + runs), chunksize=10
        )
        return pd.DataFrame(found, columns=["best", "samples", "warned", "stopped_by"])


def _grid(path: Path, block: Any) -> Array:
    """Return a table's results as (blocks, M)."""
    table = rs_gym.read_table(path, block=block, wide=path.parent.name == "matrices")
    assert table.blocks
    return pd.DataFrame({k: pd.Series(v, table.blocks[k]) for k, v in table.items()}).to_numpy()


def _cost_of(rule: Callable[[Array, int], int], grid: Array, budget: int, seed: int) -> float:
    rng, means = np.random.default_rng(seed), grid.mean(axis=0)
    rows, columns = (rng.permutation(n) for n in grid.shape)
    return float(means.max() - means[columns[rule(grid[rows][:, columns], budget)]])


def _ours(table: Array, budget: int) -> int:
    blocks, m = table.shape
    chosen = rs_gym.select_best(
        lambda i, rng, block: float(table[block, i]), m, budget, blocks=blocks
    )
    return int(chosen.best)


def finite(folder: str, *only: str) -> None:
    """The opportunity cost against the mean over all of a table's blocks, using no cell twice."""
    for name, block, size, runs in (row for row in FINITE if not only or row[0] in only):
        grid, found = _grid(Path(folder, name), block), []
        budget = int(size if size > 1 else size * grid.size)
        for rule in (_ours, paired_rules.rejects, paired_rules.halving, paired_rules.equal):
            seeds = range(SEED, SEED + (runs if rule is _ours else _RULE_RUNS))
            with ProcessPoolExecutor() as pool:
                costs = list(pool.map(partial(_cost_of, rule, grid, budget), seeds, chunksize=25))
            found.append(f"{rule.__name__.strip('_')} {estimate(np.array(costs))}")
        print(f"{name}, {budget}: {', '.join(found)}", flush=True)


def work() -> None:
    """A paired study's own time for each sample, with a simulator that only looks up a table."""
    rng = np.random.default_rng(SEED)
    for m, yes_no in itertools.product((80, 300, 1000, 10_000), (True, False)):
        table = rng.normal(size=(500, 1)) + 0.5 * rng.normal(size=m) + rng.normal(size=(500, m))
        table = (table > 0).astype(float) if yes_no else table
        _ours(table[:, :5], 100)  # which compiles
        began = time.perf_counter()
        _ours(table, 15 * m)
        each = (time.perf_counter() - began) / (15 * m)
        print(
            f"{m} alternatives, {'yes/no' if yes_no else 'normal'}: {1e3 * each:.3f} ms", flush=True
        )


def tables(folder: str) -> None:
    for name, block, budget, runs in TABLES:
        grid = _grid(Path(folder, name), block)
        costs = grid.mean(axis=0).max() - grid.mean(axis=0)
        ways: list[dict[str, Any]] = [{"belief": "normal_gamma"}, {}, {"paired": True}]
        for options in ways:
            best = play(partial(_resampled, grid), len(costs), runs, budget=budget, **options).best
            print(name, options, estimate(costs[best]), flush=True)


def uneven() -> None:
    for label, settings in UNEVEN.items():
        losses = []
        beliefs: list[dict[str, Any]] = [
            {"belief": "pooled"},
            {"belief": "normal_gamma", "noninformative": True},
        ]
        for belief in beliefs:
            env = gym.make("RankingSelection-v0", budget=100, shuffle=True, **settings, **belief)
            losses.append(rs_gym.evaluate(env, baselines.TTTS(env), 20_000, SEED)["agent"]["loss"])
        gap = relative(losses[0], losses[1])
        print(f"{label}: pooled is {gap.mean:+.1%} ± {gap.half_width:.1%}", flush=True)


def skew() -> None:
    cases: dict[str, tuple[Callable[..., float], int]] = {
        "lognormal": (_lognormal, 2),
        "normal, 0.2 deviations apart": (partial(_normal, [0, 0.2], [1, 1]), 2),
        "normal, ten 0.2 apart": (partial(_normal, [0.2 * k for k in range(10)], [1] * 10), 10),
    }
    for label, (simulate, m) in cases.items():
        runs = play(simulate, m, 4000, confidence=0.95)
        wrong = runs.best != m - 1
        shares = {"wrong": wrong, "wrong and unwarned": wrong & ~runs.warned, "warned": runs.warned}
        found = [f"{name} {share.mean():.1%}" for name, share in shares.items()]
        print(f"{label}: {', '.join(found)}, samples {runs.samples.mean():.0f}", flush=True)


def guarantee() -> None:
    """The last alternative is best; the margin is 0.5, or 0.02 for yes/no results."""
    cases: dict[str, tuple[Any, list[float]]] = {
        "2, one just over the margin ahead": ([1] * 2, [0, 0.501]),
        "10, one just over the margin ahead": ([1] * 10, [0] * 9 + [0.501]),
        "the same, deviations from 0.3 to 3": (np.geomspace(0.3, 3, 10), [0] * 9 + [0.501]),
        "10 equal": ([1] * 10, [0] * 10),
        "10, each half the margin apart": ([1] * 10, [0.25 * k for k in range(10)]),
        "50 drawn from a normal": ([1] * 50, sorted(np.random.default_rng(0).normal(size=50))),
        "rates of 0.01, 0.01 and 0.0301": (None, [0.01, 0.01, 0.0301]),
    }
    for label, (sds, means) in cases.items():
        simulate = partial(_yes_no, means) if sds is None else partial(_normal, means, sds)
        goal = {"guarantee": 0.95, "margin": 0.02 if sds is None else 0.5}
        for procedure in ("anytime",) if sds is None else ("anytime", "kn"):
            runs = play(simulate, len(means), 300, procedure=procedure, **goal)
            wrong = np.mean(np.array(means)[runs.best] < means[-1] - goal["margin"])
            samples = estimate(runs.samples.to_numpy(float))
            print(f"{label}, {procedure}: wrong {wrong:.1%}, samples {samples}", flush=True)
    runs = play(partial(_normal, [0, 0], [1, 1]), 2, 300, guarantee=0.95, budget=2000)
    print(f"2 equal, no margin: {(runs.stopped_by == 'guarantee').mean():.1%} claim a winner")


def _sleeping(i: int, rng: np.random.Generator) -> float:
    time.sleep(0.002)  # long enough for four to be going at once
    return float(rng.normal(0.15 * i))


def workers() -> None:
    one, four = (0.15 * (9 - play(_sleeping, 10, 1500, budget=100, workers=n).best) for n in (1, 4))
    gap = relative(four.to_numpy(), one.to_numpy())
    print(f"the opportunity cost with four workers is {gap.mean:+.1%} ± {gap.half_width:.1%}")


if __name__ == "__main__":
    parts: list[Callable[..., None]] = [tables, finite, work, uneven, skew, guarantee, workers]
    {part.__name__: part for part in parts}[sys.argv[1]](*sys.argv[2:])
