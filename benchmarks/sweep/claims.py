"""Studies of simulators that the model does not describe, and how sure they claim to be.

A case is one family of simulators, paired or not. Each of its runs draws a problem, from 2 to 300
alternatives, a budget of 2 to 100 samples for each, and perhaps a confidence to stop at, for which
it has ample samples. Paired runs may have given blocks. The promise has two parts, and warned runs
count too:

- Claims of 95% or more are wrong at most one time in ten.
- The expected opportunity cost is from half to three times the real one, summed over the runs.

Both must hold over all the runs. Among those that stopped by their confidence, and among the
others, neither may fail by more than two standard errors.

The smooth belief has the same families, with the means laid out along one to three columns of
settings, and five more: smooth means, means with no smoothness, a cliff, sales, and no noise. Its
budgets are from 12 to 600, and a cost may stop it too.

A rare event that an alternative has not shown yet is left out of its true mean; under the smooth
belief, one that none has shown. A loss that `premiums` insure against is not left out of a run that
stops by its confidence. A run whose results are all the same gives no expected cost, and has none.
A case's badness is the largest of its figures, each as a share of its limit.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

import rs_gym
from benchmarks.sweep import Finding
from benchmarks.sweep.claim_kinds import (
    FAMILIES,
    SHAPES,
    Rng,
    between,
    by_name,
    laid_out,
    trend_over,
    true_means,
)
from rs_gym.numerics.jit import Array

RUNS, SMOOTH_RUNS = 600, 300
BOLD, MOST_WRONG, LEAST_COST, MOST_COST = 0.95, 0.1, 0.5, 3.0
_AMPLE = 1500  # samples that a confidence gets beyond the budget, unless the belief is smooth


class Run(NamedTuple):
    """What one study claimed, and what its choice really cost."""

    claim: float
    expected_cost: float
    cost: float
    m: int
    each: int
    is_stop: bool = False  # whether its confidence stopped it


def _size(rng: Rng) -> tuple[int, int]:
    """Draw the number of alternatives, most often small, and the samples for each."""
    return round(2 * 150 ** rng.random() ** 2), round(between(rng, 2, 100))


def _judged(result: Any, truth: Array, each: int, unit: float = 1.0) -> Run:
    kept = [row["alternative"] for row in result.rows]  # all, unless crashes had some dropped
    cost = float(truth[kept].max() - truth[result.best])
    expected = (result.expected_opportunity_cost or 0.0) / unit
    if result.expected_opportunity_cost is None and len({x for _, x in result.history}) == 1:
        cost *= (result.prob_best or 0.0) >= BOLD  # all its results are alike, so it claims no cost
    is_stop = result.stopped_by == "confidence"
    return Run(result.prob_best or 0.0, expected, cost, len(truth), each, is_stop)


def _simulated(name: str, paired: bool, smooth: bool, rng: Rng) -> Run:
    """Run `select_best` on a simulator that draws its rows from one of the family's tables."""
    (m, each), options = _size(rng), dict[str, Any](paired=paired)
    if smooth:
        (options["positions"], table), budget = (
            laid_out(name, rng, m),
            round(between(rng, 12, 600)),
        )
        each = max(budget // m, 2)
    else:
        table, budget = FAMILIES[name](rng, m)[:, rng.permutation(m)], m * each
    if paired and name != "drift" and rng.random() < 0.25:  # a given cell has one value
        table = table[: round(each * between(rng, 1, 20))]
        options["blocks"] = len(table)
    unit = 10.0 ** rng.uniform(-250, 110) if name == "units" else 1.0
    if rng.random() < 0.4:
        options["confidence"] = BOLD
        budget += 0 if smooth else _AMPLE
    elif smooth and rng.random() < 0.2:
        options["cost"] = unit * between(rng, 1e-4, 1e-2)
    trend = iter(trend_over(rng, budget)) if name == "drift" else itertools.repeat(0.0)
    values, is_rare, seen, calls = table.real, table.imag > 0, np.zeros(m, bool), np.zeros(m)
    rates = rng.uniform(0, 0.4, m) * (name == "crashes")
    lasts = between(rng, 10, 100) if name == "crashes" and rng.random() < 0.5 else np.inf

    def simulate(i: int, own: Rng, block: int | None = None) -> float:
        row = block if "blocks" in options else own.integers(len(table))
        calls[i] += 1
        if rates[i] and (calls[i] > lasts or rng.random() < rates[i]):
            raise RuntimeError("it crashed")
        seen[i] |= is_rare[row, i]
        return unit * float(values[row, i] + next(trend))

    seed = int(rng.integers(2**31))
    result = rs_gym.select_best(simulate, m, budget, seed=seed, on_error="skip", **options)
    seen |= smooth and seen.any()  # neighbours tell of each other
    counted = seen | ~is_rare | (name == "premiums" and result.stopped_by == "confidence")
    return _judged(result, (values * counted).sum(axis=0) / counted.sum(axis=0).clip(1), each, unit)


def _clusters(paired: bool, rng: Rng) -> Run:
    """Tell a study the folds of several data sets; or unpaired, several rows of each user."""
    (m, each), inner = _size(rng), int(rng.integers(2, 11))
    outer, share = max(each // inner, 2), rng.uniform(0, 0.95)
    truth, study = true_means(rng, m), rs_gym.Study(m)
    shared = paired * (3 * rng.normal(size=(outer, 1)) + rng.normal(size=(outer, inner)))
    for i in range(m):
        own = rng.normal(size=(outer, 1)) * share**0.5
        results = truth[i] + shared + own + rng.normal(size=(outer, inner)) * (1 - share) ** 0.5
        cells = list(itertools.product(range(outer), range(inner)))
        blocks = cells if paired else [f"user {k} of {i}" for k, _ in cells]
        kept = [k for k, cell in enumerate(cells) if cell[1] == 0 or rng.random() < 0.9]
        study.tell(i, results.ravel()[kept], block=[blocks[k] for k in kept])
    return _judged(study.result(), truth, each)


def _single_plots(paired: bool, rng: Rng) -> Run:
    """Tell a study one result of each line, and of a few checks one in every block."""
    checks, blocks, lines = rng.integers(2, 5), rng.integers(3, 9), round(between(rng, 2, 20))
    truth = rng.normal(size=checks + blocks * lines) * between(rng, 0.5, 3)
    study = rs_gym.Study(len(truth))
    for block, effect in enumerate(paired * between(rng, 0.3, 3) * rng.normal(size=blocks)):
        for i in rng.permutation([*range(checks), *checks + block * lines + np.arange(lines)]):
            study.tell(i, rng.normal(truth[i] + effect), block=block if paired else None)
    return _judged(study.result(), truth, 1)


TOLD = by_name(_clusters, _single_plots)
KINDS = [
    *itertools.product([*FAMILIES, *TOLD], (True, False), [False]),
    *itertools.product([*SHAPES, *FAMILIES], (True, False), [True]),
]
CASES = len(KINDS)


def play(rng: Rng, name: str, paired: bool, smooth: bool = False) -> Run:
    """Draw one problem of the family called `name`, and run a study on it."""
    found: Run = TOLD[name](paired, rng) if name in TOLD else _simulated(name, paired, smooth, rng)
    return found


def _figures(runs: list[Run], errors: float) -> tuple[str, float]:
    """Return the words for some runs and their badness, after allowing so many standard errors."""
    bold = [run.cost > 1e-9 for run in runs if run.claim >= BOLD]
    wrong = sum(bold) - errors * math.sqrt(len(bold) * MOST_WRONG * (1 - MOST_WRONG))
    expected, real = np.array([(run.expected_cost, run.cost) for run in runs]).T
    # Few choices may be wrong, so the real cost's error is also judged by what the claims imply.
    doubts = np.array([max(1 - run.claim, 1 - BOLD) for run in runs])
    error = errors * math.sqrt(max(real @ real, expected**2 @ (1 / doubts) / MOST_COST))
    badness = max(
        wrong / max(len(bold), 1) / MOST_WRONG,
        LEAST_COST * (real.sum() - error) / max(expected.sum(), 1e-9),
        expected.sum() / (real.sum() + error) / MOST_COST if real.any() else 0.0,
    )
    ratio = f"{expected.sum() / real.sum():.2f}" if real.any() else "none lost"
    return f"{sum(bold)} of {len(bold)} wrong, cost ratio {ratio}", badness


def judge(case: str, runs: list[Run]) -> Finding:
    """Hold a family's runs to the promise."""
    if not np.isfinite(runs).all():  # no comparison below would object
        return Finding(case, "a claim or a cost is not finite", False, math.inf)
    found = {"all": _figures(runs, 0.0)}
    for name, is_stop in (("stops", True), ("budgets", False)):
        if some := [run for run in runs if run.is_stop == is_stop]:
            found[name] = _figures(some, 2.0)
    badness = max(own for _, own in found.values())
    result = "; ".join(f"{name}: {words}" for name, (words, _) in found.items())
    return Finding(case, result, badness <= 1, badness)


def check(rng: Rng, kind: tuple[str, bool, bool]) -> Finding:
    """Play the runs of one family, paired or not."""
    name, paired, smooth = kind
    runs = [play(own, *kind) for own in rng.spawn(SMOOTH_RUNS if smooth else RUNS)]
    return judge(f"{name}, {'paired' if paired else 'unpaired'}" + ", smooth" * smooth, runs)
