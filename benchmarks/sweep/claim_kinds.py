"""The families of simulators on which `claims` runs studies, each as a table of results."""

import itertools
import math
from typing import Any

import numpy as np

from rs_gym.numerics.jit import Array

_BLOCKS = 2000  # rows of a problem's table, which its simulator draws from
Rng = np.random.Generator


def between(rng: Rng, low: float, high: float, size: int | None = None) -> Any:
    """Draw from `low` to `high`, evenly on a log scale."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def true_means(rng: Rng, m: int) -> Array:
    """Draw true means, which are a tenth to three deviations of the usual noise apart."""
    return np.asarray(rng.normal(size=m) * between(rng, 0.1, 3))


def _noise(rng: Rng, m: int) -> Array:
    """Draw standard normals (blocks, m), of which a block shares a random part."""
    shared = rng.choice([0.0, 0.5, 0.9, 0.99])
    own, common = rng.normal(size=(_BLOCKS, m)), rng.normal(size=(_BLOCKS, 1))
    return np.asarray(np.sqrt(shared) * common + np.sqrt(1 - shared) * own)


def kinks(rng: Rng, m: int) -> Array:
    """A newsvendor, whose stocks all sell out in some blocks and are all left over in others."""
    u, price = rng.random((_BLOCKS, 1)), rng.uniform(1.2, 5)
    demand = [np.sqrt((1 - u) ** (-1 / 20) - 1), u, -np.log(1 - u), 2 + u**3][rng.integers(4)]
    ends = np.quantile(demand, [rng.uniform(0, 0.3), rng.uniform(0.7, 1)])
    stock = np.linspace(ends[0], ends[1], m)
    profit = price * np.minimum(demand, stock) - stock
    return np.asarray(profit / profit.std())


def skew(rng: Rng, m: int) -> Array:
    """Lognormal results, skewed either way, and in half of the problems more for some."""
    shape = rng.uniform(0.3, 1.3, m if rng.random() < 0.5 else 1)
    results = np.exp(shape * _noise(rng, m))
    results = rng.choice([-1, 1]) * (results - results.mean(axis=0)) / results.std(axis=0).mean()
    return np.asarray(true_means(rng, m) + results)


def rare_events(rng: Rng, m: int) -> Array:
    """Jackpots or disasters, on top of normal noise; or else rare successes.

    An imaginary part marks the cells that have a jackpot or a disaster.
    """
    rates = between(rng, 0.005, 0.1) * rng.uniform(0.3, 1.7, m)
    events = rng.random((_BLOCKS, rng.choice([1, m]))) < rates
    if rng.random() < 0.3:
        return events.astype(float)
    size = rng.choice([-1, 1]) * between(rng, 5, 50)
    return np.asarray(true_means(rng, m) + _noise(rng, m) + events * (size + 1j))


def uneven_noise(rng: Rng, m: int) -> Array:
    """Deviations that differ up to a hundredfold: at random, or rising or falling with the mean."""
    means, reach = np.sort(true_means(rng, m)), between(rng, 1.5, 10)
    sd = between(rng, 1 / reach, reach, m)
    return np.asarray(
        means + [sd, np.sort(sd), np.sort(sd)[::-1]][rng.integers(3)] * _noise(rng, m)
    )


def interactions(rng: Rng, m: int) -> Array:
    """Blocks that suit some alternatives: by a few traits, by scaling all, or as hard questions."""
    means, kind = true_means(rng, m), rng.integers(3)
    if kind == 0:
        traits = rng.normal(size=(_BLOCKS, 2)) @ rng.normal(size=(2, m))
        return np.asarray(means + 0.7 * traits + 0.2 * _noise(rng, m))
    if kind == 1:
        return np.asarray(np.exp(rng.normal(size=(_BLOCKS, 1))) * (means + _noise(rng, m)) / 2)
    odds = np.exp(means + rng.uniform(-2, 2) + 2 * rng.normal(size=(_BLOCKS, 1)))
    return np.asarray(rng.random((_BLOCKS, m)) < odds / (1 + odds), float)


def ties(rng: Rng, m: int) -> Array:
    """Results that are rounded to a few values, and alternatives that are copies of others."""
    step = between(rng, 0.5, 3)
    results = np.round((true_means(rng, m) + _noise(rng, m)) / step) * step
    return np.asarray(results[:, rng.integers(m, size=m) if rng.random() < 0.5 else slice(None)])


def crashes(rng: Rng, m: int) -> Array:
    """Normal results. It is the simulator that fails: at random, or for good after some runs."""
    return true_means(rng, m) + _noise(rng, m)


def stocks(rng: Rng, m: int) -> Array:
    """A newsvendor with whole units of demand, and stocks near the best, at a low or high price."""
    usual, price = between(rng, 5, 50) + m, between(rng, 1.2, 12)
    demand = rng.poisson(usual, (_BLOCKS, 1))
    step = max(round(rng.uniform(1, 3) * usual**0.5 / m), 1)
    stock = np.quantile(demand, 1 - 1 / price).round() + step * (np.arange(m) - rng.integers(m))
    profit = price * np.minimum(demand, stock) - stock
    return np.asarray(profit / profit.std())


def premiums(rng: Rng, m: int) -> Array:
    """Each pays for its share of cover against a loss, which comes one time in 5 to 20.

    An imaginary part marks the cells that have the loss. Takings that all share may come on top.
    """
    rate, cover = between(rng, 0.05, 0.2), np.linspace(0, 1, m)
    price = between(rng, 0.3, 3) * cover + rng.uniform(-0.5, 0.5) * cover**2
    losses = rng.random((_BLOCKS, 1)) < rate
    takings = rng.choice([0, 1]) * rng.poisson(3, (_BLOCKS, 1))
    return np.asarray(takings - price + losses * (1j - (1 - cover) / rate))


def strong_models(rng: Rng, m: int) -> Array:
    """Yes/no answers to easy and hard questions, which most get right, or most get wrong."""
    skill = rng.uniform(1.5, 4) + between(rng, 0.2, 1) * rng.normal(size=m)
    odds = np.exp(
        rng.choice([1, 1, -1]) * skill + rng.uniform(0, 2.5) * rng.normal(size=(_BLOCKS, 1))
    )
    return np.asarray(rng.random((_BLOCKS, m)) < odds / (1 + odds), float)


def drift(rng: Rng, m: int) -> Array:
    """Normal results, to which the simulator adds a trend over the order of its calls."""
    return true_means(rng, m) + _noise(rng, m)


def units(rng: Rng, m: int) -> Array:
    """Normal results, which the simulator multiplies by 1e-250 to 1e110."""
    return true_means(rng, m) + _noise(rng, m)


def trend_over(rng: Rng, n: int) -> Array:
    """Draw what n calls in turn add, up or down: a slope, a warming up, a step or a random walk."""
    time = np.arange(n) / min(between(rng, 30, 1000), n)
    walk = rng.normal(size=n).cumsum() * time[1] ** 0.5
    shape = [time, 1 - np.exp(-2 * time), time > 0.5, walk][rng.integers(4)]
    return np.asarray(rng.choice([-1, 1]) * between(rng, 0.5, 5) * shape)


def _wavy(rng: Rng, points: Array) -> Array:
    """Draw a smooth function of `points` (m, d): a bowl, or a sum of a few waves."""
    if rng.random() < 0.3:
        found = -((points - rng.random(points.shape[1])) ** 2) @ between(
            rng, 0.1, 1, points.shape[1]
        )
    else:
        turns = points @ rng.normal(size=(points.shape[1], 5)) * between(rng, 1, 10)
        found = np.cos(turns + rng.uniform(0, 7, 5)).sum(axis=1)
    return np.asarray((found - found.mean()) / found.std())


def smooth_means(rng: Rng, points: Array) -> Array:
    """Smooth means, where each block also has a smooth function of its own."""
    shapes = np.array([_wavy(rng, points) for _ in range(3)])
    own = rng.normal(size=(_BLOCKS, 3)) @ shapes * rng.choice([0, 0.5, 2])
    return np.asarray(_wavy(rng, points) * between(rng, 0.1, 10) + own + _noise(rng, len(points)))


def rough_means(rng: Rng, points: Array) -> Array:
    """Means that are independent, wholly or in part."""
    smooth = rng.choice([0, 1, 3]) * _wavy(rng, points)
    return np.asarray(smooth + true_means(rng, len(points)) + _noise(rng, len(points)))


def cliffs(rng: Rng, points: Array) -> Array:
    """Means that rise along a direction and then drop, by up to a thousand times the rise."""
    along = points @ rng.random(points.shape[1])
    along = (along - along.min()) / np.ptp(along)
    means = along - (along > rng.uniform(0.3, 0.9)) * between(rng, 0.3, 1000)
    return np.asarray(means * between(rng, 0.5, 20) + _noise(rng, len(points)))


def sales(rng: Rng, points: Array) -> Array:
    """A visitor pays the price, which rises along a column, or more often pays nothing."""
    chance = between(rng, 0.05, 0.6) / (1 + np.exp(2 * points[:, 0] - _wavy(rng, points)))
    return np.asarray(
        (1 + 5 * points[:, 0]) * (rng.random((_BLOCKS, rng.choice([1, len(points)]))) < chance)
    )


def no_noise(rng: Rng, points: Array) -> Array:
    """Exact results: a smooth function, or a level with one setting above it."""
    spike = np.arange(len(points)) == rng.integers(len(points))
    return np.tile(_wavy(rng, points) if rng.random() < 0.7 else 5.0 + spike, (_BLOCKS, 1))


def laid_out(name: str, rng: Rng, m: int) -> tuple[Array, Array]:
    """Return m points of a grid, and a table of the family in which they have their columns."""
    is_in_order = name in ("kinks", "stocks", "premiums")
    d = 1 if is_in_order else int(rng.integers(1, 4))
    side = np.linspace(0, 1, math.ceil(m ** (1 / d)))
    grid = np.array(list(itertools.product(side, repeat=d)))
    points = grid[np.sort(rng.permutation(len(grid))[:m])]
    if name in SHAPES:
        return points, SHAPES[name](rng, points)
    table = FAMILIES[name](rng, m)
    by_mean, rank = np.argsort(table.real.mean(axis=0)), np.argsort(np.argsort(_wavy(rng, points)))
    return points, table if is_in_order else table[:, by_mean[rank]]


def by_name(*functions: Any) -> dict[str, Any]:
    """Return the functions by their names, written as words."""
    return {function.__name__.replace("_", " ").strip(): function for function in functions}


FAMILIES = by_name(kinks, skew, rare_events, uneven_noise, interactions, ties, crashes)
FAMILIES |= by_name(stocks, premiums, strong_models, drift, units)
SHAPES = by_name(smooth_means, rough_means, cliffs, sales, no_noise)
