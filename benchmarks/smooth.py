"""The smooth belief beside its rivals: `python -m benchmarks.smooth PART [PROBLEM ...]`.

PART is `losses`, `agents`, `optuna`, `samples`, `not_smooth` or `work`. `optuna` and `work` need
`pip install optuna`, which nothing else uses. The problems are by default those in
`benchmarks.settings.APART`; the belief's constants were chosen on the others, with other seeds.
"""

import itertools
import math
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import rs_gym
from benchmarks.settings import APART, NOT_SMOOTH, PROBLEMS, Problem, hartmann
from rs_gym.beliefs import covariance_from_positions
from rs_gym.beliefs.correlated import Correlated
from rs_gym.evaluation.statistics import estimate, relative
from rs_gym.fitted.smooth.columns import CATEGORIES
from rs_gym.fitted.smooth.positions import Positions
from rs_gym.information.correlated import CorrelatedValues
from rs_gym.numerics.jit import Array

SEED, BUDGET = 200_000, 100
_RUNS, _TRIAL_RUNS, _OPTUNA_RUNS, _MOST_RUNS = 150, 20, 24, 4000
_HAND_SET = list(itertools.product((0.1, 0.2, 0.3, 0.5, 1.0), ("gaussian", "matern")))


def _over_seeds(play: Callable[[int], Any], runs: int, first: int = SEED) -> Array:
    with ProcessPoolExecutor() as pool:
        return np.array(list(pool.map(play, range(first, first + runs))))


def _loss(problem: Problem, budget: int, options: dict[str, Any], seed: int) -> float:
    found = rs_gym.select_best(problem.simulate, problem.grid, budget, seed=seed, **options)
    return problem.loss(found.best)


def _losses(problem: Problem, budget: int, runs: int = _RUNS, **options: Any) -> Array:
    return _over_seeds(partial(_loss, problem, budget, options), runs)


def _hand_set(problem: Problem, length: float, kernel: str, seed: int) -> float:
    """Return the loss of KG with a given prior, which has the true level, spread and noises."""
    columns = [
        np.eye(int(own.places.max()) + 1)[own.places.astype(int)] * 0.5**0.5
        if own.scale == CATEGORIES
        else own.places
        for own in Positions(problem.grid).columns
    ]
    (truth, noise), rng = problem.moments, np.random.default_rng(seed)
    cov = covariance_from_positions(np.column_stack(columns), length, truth.var(), kernel)
    values, mean = CorrelatedValues(Correlated(len(cov))), np.full(len(cov), truth.mean())
    for _ in range(BUDGET):
        sd = np.sqrt(np.maximum(cov.diagonal(), 0.0))
        obs = values.belief.pack(mean[None], sd, np.sqrt(noise), cov)
        j = int(values.log_kg(obs).argmax())
        gain = cov[j] / (cov[j, j] + noise[j] + 1e-9 * truth.var())
        mean = mean + gain * (problem.simulate(problem.grid[j], rng) - mean[j])
        cov -= np.outer(gain, cov[j])
    return problem.loss(problem.grid[mean.argmax()])


def losses(name: str, problem: Problem) -> None:
    """Print the loss at 100 samples, beside that of the best hand-set prior on other seeds."""
    tried = [_over_seeds(partial(_hand_set, problem, *own), _TRIAL_RUNS, 0) for own in _HAND_SET]
    best = _HAND_SET[int(np.mean(tried, axis=1).argmin())]
    hand_set = _over_seeds(partial(_hand_set, problem, *best), _RUNS)
    plain, paired = (_losses(problem, BUDGET, belief="smooth", paired=x) for x in (False, True))
    print(f"{name}: smooth {estimate(plain)}, paired {estimate(paired)},", end=" ")
    print(f"hand-set {estimate(hand_set)} at {best}", flush=True)


def agents(name: str, problem: Problem) -> None:
    """Print the loss at 100 samples of each agent that a smooth study might have by default."""
    found = {
        agent: estimate(_losses(problem, BUDGET, _RUNS // 3, belief="smooth", agent=agent))
        for agent in ("kg_star", "kg", "ttts", "ie")
    }
    print(f"{name}:", ", ".join(f"{agent} {loss}" for agent, loss in found.items()), flush=True)


def samples(name: str, problem: Problem) -> None:
    """Print the budget at which the loss falls to the default's at 4 samples per alternative.

    The budget doubles from a thirty-second of the default's, and the last two are interpolated.
    """
    full = 4 * len(problem.grid)
    wanted, last = _losses(problem, full, 4 * _RUNS), math.inf
    print(f"{name}: the default loses {estimate(wanted)} with {full};", end=" ")
    for budget in (round(full / 2**k) for k in range(5, -1, -1) if full / 2**k >= 12):
        found = _losses(problem, budget, int(np.clip(30_000 // budget, 30, _RUNS)), belief="smooth")
        if found.mean() <= wanted.mean():
            needed = budget / 2 ** ((wanted.mean() - found.mean()) / (last - found.mean()))
            print(f"smooth needs {needed:.0f}, or {needed / full:.0%}", flush=True)
            return
        last = found.mean()
    print(f"smooth loses {estimate(found)} with as many", flush=True)


def _drawn_loss(draw: Callable[..., Problem], each: int, belief: str, seed: int) -> float:
    problem = draw(np.random.default_rng(seed))
    return _loss(problem, each * len(problem.grid), {"belief": belief}, seed)


def not_smooth(*names: str) -> None:
    """Print the loss beside the pooled belief's, with more runs while the gap is unsure."""
    for name, each in itertools.product(names or NOT_SMOOTH, (2, 4)):
        plays = [
            partial(_drawn_loss, NOT_SMOOTH[name], each, belief) for belief in ("smooth", "pooled")
        ]
        found = np.zeros((2, 0))
        for first in range(SEED, SEED + _MOST_RUNS // each, 100):
            smooth, pooled = found = np.c_[found, [_over_seeds(own, 100, first) for own in plays]]
            if (gap := relative(smooth, pooled)).half_width < max(0.1, abs(gap.mean) / 2):
                break
        print(f"{name}, {each} each, {len(smooth)} runs: smooth {estimate(smooth)},", end=" ")
        print(f"pooled {estimate(pooled)}, {gap.mean:+.0%} ± {gap.half_width:.0%}", flush=True)


def _optuna_steps(problem: Problem, sampler: str, seed: int) -> Callable[[], tuple[Any, float]]:
    """Return a function that has one of Optuna's samplers take its next sample.

    It sees a setting's place in its column, which puts those that go by ratio on a log scale.
    """
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    kinds, rng = optuna.distributions, np.random.default_rng(seed)
    space: dict[str, Any] = {
        str(k): kinds.CategoricalDistribution(range(len(column)))
        if isinstance(column[0], str)
        else kinds.IntDistribution(0, len(column) - 1)
        for k, column in enumerate(problem.columns)
    }
    made = getattr(optuna.samplers, f"{sampler}Sampler")(seed=seed)
    study = optuna.create_study(direction="maximize", sampler=made)

    def step() -> tuple[Any, float]:
        trial = study.ask(space)
        setting = tuple(own[trial.params[str(k)]] for k, own in enumerate(problem.columns))
        study.tell(trial, result := problem.simulate(setting, rng))
        return setting, result

    return step


def _optuna_losses(problem: Problem, sampler: str, seed: int) -> list[float]:
    """Return the losses of three choices: the best trial, the most tried, and a shrunken mean."""
    step, results = _optuna_steps(problem, sampler, seed), defaultdict(list)
    for setting, result in (step() for _ in range(BUDGET)):
        results[setting].append(result)
    usual = np.median(np.concatenate(list(results.values())))
    rules = max, lambda x: (len(x), sum(x)), lambda x: (sum(x) + 2 * usual) / (len(x) + 2)
    return [problem.loss(max(results, key=lambda x: rule(results[x]))) for rule in rules]


def optuna(name: str, problem: Problem) -> None:
    """Print each sampler's loss at 100 samples, with whichever final choice does best for it."""
    for sampler, runs in (("TPE", _RUNS), ("GP", _OPTUNA_RUNS)):
        found = _over_seeds(partial(_optuna_losses, problem, sampler), runs)
        print(f"{name}, {sampler}: {estimate(found[:, found.mean(axis=0).argmin()])}", flush=True)


def work() -> None:
    """Print the time per sample from 192 to 224 results, which is once round the belief's fits."""
    problem, rng = (
        Problem(hartmann, (np.linspace(0, 1, 10).tolist(),) * 3),
        np.random.default_rng(0),
    )
    seconds = np.zeros(2)
    for seed in range(SEED, SEED + 4):
        study = rs_gym.Study(problem.grid, belief="smooth", seed=seed)

        def ours(study: rs_gym.Study = study) -> None:
            study.tell(setting := study.ask(), problem.simulate(setting, rng))

        steps: list[Callable[[], Any]] = [ours, _optuna_steps(problem, "GP", seed)]
        for k, step in enumerate(steps):
            for n in range(224):
                began = time.perf_counter()
                step()
                seconds[k] += (n >= 192) * (time.perf_counter() - began) / (4 * 32)
    print(f"smooth {1e3 * seconds[0]:.1f} ms, Optuna's GP {1e3 * seconds[1]:.1f} ms:", end=" ")
    print(f"a ratio of {seconds[0] / seconds[1]:.3f}")


if __name__ == "__main__":
    part, *names = sys.argv[1:]
    parts: list[Callable[..., None]] = [losses, agents, optuna, samples, not_smooth, work]
    run: Any = {own.__name__: own for own in parts}[part]
    if part in ("not_smooth", "work"):
        run(*names)
    else:
        for name in names or APART:
            _ = PROBLEMS[name].moments  # once, before the workers get their copies
            run(name, PROBLEMS[name])
