"""Simulators whose alternatives are settings, with their true means. Higher is better in all."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rs_gym.numerics.jit import Array

Rng = np.random.Generator
_RUNS = 100_000  # for a true mean; all the settings share their random numbers


@dataclass(frozen=True)
class Problem:
    """A grid of settings, and `runs(rng, n, *setting)`, which gives n results of one."""

    runs: Callable[..., Array]
    columns: tuple[Sequence[Any], ...]

    @functools.cached_property
    def grid(self) -> list[tuple[Any, ...]]:
        return list(itertools.product(*self.columns))

    def simulate(self, setting: tuple[Any, ...], rng: Rng) -> float:
        return float(self.runs(rng, 1, *setting)[0])

    @functools.cached_property
    def moments(self) -> Array:
        """Each setting's true mean and noise variance, as (2, M)."""
        results = (self.runs(np.random.default_rng(0), _RUNS, *x) for x in self.grid)
        return np.array([(own.mean(), own.var()) for own in results]).T

    def loss(self, setting: tuple[Any, ...]) -> float:
        return float(self.moments[0].max() - self.moments[0][self.grid.index(setting)])


def newsvendor(rng: Rng, n: int, stock: float) -> Array:
    """Buy at 5, sell at 9 and salvage at 1, with Burr demand, as in SimOpt's model."""
    demand = np.sqrt((1 - rng.random(n)) ** (-1 / 20) - 1)
    return np.asarray(8 * np.minimum(demand, stock) - 4 * stock)


def branin(rng: Rng, n: int, a: float, b: float) -> Array:
    bowl = (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    return np.asarray(rng.normal(-bowl - 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) - 10, 10, n))


def hartmann(rng: Rng, n: int, *x: float) -> Array:
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    peaks = np.array([[369, 117, 267], [470, 439, 747], [109, 873, 555], [38, 574, 883]]) / 1000
    heights = np.exp(-(widths * (np.array(x) - peaks) ** 2).sum(axis=1))
    return np.asarray(rng.normal(heights @ [1, 1.2, 3, 3.2], 0.5, n))


def descent(rng: Rng, n: int, rate: float, batch: int, schedule: str) -> Array:
    """Stochastic gradient descent on a quadratic, which diverges if the rate is too high."""
    curvature, steps = np.array([1.0, 0.3, 0.1, 0.03]), 256 // batch
    share = np.arange(steps) / steps
    rates = (
        rate * {"flat": 1 + 0 * share, "linear": 1 - share, "halved": 0.5 ** (4 * share)}[schedule]
    )
    mean, var = np.full(4, 3.0), np.zeros(4)
    for step in rates:
        kept = 1 - step * curvature
        mean, var = kept * mean, kept**2 * var + step**2 * curvature / batch
    ends = mean + np.sqrt(var) * rng.normal(size=(n, 4))
    return np.asarray(-np.minimum(ends**2 @ curvature, 1e4))


def valley(rng: Rng, n: int, *x: float) -> Array:
    """The log of Rosenbrock's function."""
    height = sum(10 * (b - a * a) ** 2 + (1 - a) ** 2 for a, b in itertools.pairwise(x))
    return np.asarray(rng.normal(-np.log1p(height), 0.7, n))


def seats(rng: Rng, n: int, sold: int, kept: int) -> Array:
    """A week's flights of 100 seats. Each sells up to `sold`, and keeps `kept` for late buyers."""
    early = np.minimum(rng.gamma(9, 10, (14, n)), sold - kept)
    late = np.minimum(rng.gamma(4, 8, (14, n)), sold - early)
    bumped = np.maximum((early + late) * rng.beta(45, 5, (14, n)) - 100, 0)
    return np.asarray((early + 2.5 * late - 5 * bumped).mean(axis=0))


def adverts(rng: Rng, n: int, *spent: float) -> Array:
    """A week's daily sales less spending, in four channels whose returns fall off and overlap."""
    reach = np.sqrt(spent) @ [0.1, 0.16, 0.07, 0.13]
    return np.asarray(rng.poisson(1050 * (1 - np.exp(-reach)), n) / 7 - sum(spent), float)


def inventory(rng: Rng, n: int, reorder_at: int, extra: int) -> Array:
    """An (s, S) policy over 30 days, with lost sales and delivery in two days."""
    stock, on_order, cost = np.full(n, reorder_at + extra, float), np.zeros((2, n)), np.zeros(n)
    for day, demand in enumerate(rng.exponential(10, (30, n))):
        stock += on_order[day % 2]
        cost += 6 * np.maximum(demand - stock, 0)
        stock = np.maximum(stock - demand, 0)
        position = stock + on_order[1 - day % 2]
        on_order[day % 2] = np.where(position <= reorder_at, reorder_at + extra - position, 0)
        cost += 0.5 * stock + 40 * (position <= reorder_at)
    return -cost / 30


def pricing(rng: Rng, n: int, price: float) -> Array:
    """The day's profit from 60 visitors, of whom a few would pay much more than the rest."""
    share = 0.8 / (1 + np.exp((price - 12) / 2)) + 0.2 / (1 + np.exp((price - 28) / 3))
    return np.asarray((price - 4) * rng.binomial(60, share, n))


def doses(rng: Rng, n: int, first: float, second: float) -> Array:
    """Whether two drugs together cure a patient, and do no harm."""
    cure = 1 - 1 / (1 + first / 20 + second / 3 + first * second / 40)
    harm = 1 / (1 + (first / 150 + second / 30) ** -2)
    return np.asarray(rng.random(n) < cure * (1 - harm), float)


def queue(rng: Rng, n: int, speed: float, patience: float, fee: float) -> Array:
    """A server's profit from 40 callers. It turns away any who would wait past `patience`."""
    work, profit = np.zeros(n), np.zeros(n)
    for gap, size, worth in rng.exponential(1, (40, 3, n)):
        work = np.maximum(work - gap, 0)
        served = (work <= patience) & (8 * worth > fee)
        profit += served * (fee - 2 * work)
        work += served * size / speed
    return profit / 40 - speed


def assembly(rng: Rng, n: int, *stocks: int) -> Array:
    """Stocks of four parts, which three products share. The dearest product is made first."""
    left, profit = np.tile(np.array(stocks, float), (n, 1)), -np.dot(stocks, [1, 2, 1.5, 1])
    for parts, price, mean in (([0, 1, 2], 12, 8), ([1, 3], 7, 10), ([0, 3], 4, 12)):
        made = np.minimum(rng.gamma(6, mean / 6, n), left[:, parts].min(axis=1))
        left[:, parts] -= made[:, None]
        profit = profit + price * made
    return np.asarray(profit)


def _given(means: Array) -> Problem:
    """Return the problem on a grid of whole numbers that has these means, and a noise of 1."""
    columns = tuple(map(range, means.shape))
    problem = Problem(lambda rng, n, *x: rng.normal(means[x], 1, n), columns)
    vars(problem)["moments"] = np.array([means.ravel(), np.ones(means.size)])
    return problem


def rough(rng: Rng) -> Problem:
    """Independent means in a row of 64, or on a grid of 8 by 8."""
    return _given(rng.normal(size=(64,) if rng.random() < 0.5 else (8, 8)))


def cliff(rng: Rng) -> Problem:
    """Each of 60 steps of load earns more, until at some load the thing breaks."""
    load = np.linspace(0, 1, 60)
    return _given(rng.uniform(2, 8) * load * (load < rng.uniform(0.3, 0.9)))


def curved_cliff(rng: Rng) -> Problem:
    """The same with two loads on a grid of 10 by 10, where it is their product that breaks it."""
    a, b = np.meshgrid(*[np.linspace(0.1, 1, 10)] * 2)
    rise = rng.uniform(1, 4, 2)
    return _given((rise[0] * a**0.5 + rise[1] * b**0.5) * (a * b < rng.uniform(0.1, 0.6)))


def _even(low: float, high: float, n: int) -> list[float]:
    return list(np.linspace(low, high, n).round(6).tolist())


def _by_ratio(low: float, high: float, n: int) -> list[float]:
    return list(np.geomspace(low, high, n).round(6).tolist())


TUNED = {
    "newsvendor": Problem(newsvendor, (_even(0.02, 1, 50),)),
    "Branin": Problem(branin, (_even(-5, 10, 15), _even(0, 15, 15))),
    "Hartmann": Problem(hartmann, (_even(0, 1, 7),) * 3),
    "descent": Problem(
        descent, (_by_ratio(0.003, 3, 13), [1, 2, 4, 8, 16, 32], ["flat", "linear", "halved"])
    ),
    "seats": Problem(seats, (range(90, 150, 5), range(0, 72, 6))),
    "adverts": Problem(adverts, (range(0, 25, 5),) * 4),
    "valley": Problem(valley, (_even(-1.5, 1.5, 5),) * 4),
}
APART = {
    "inventory": Problem(inventory, (range(0, 60, 5), range(5, 125, 10))),
    "pricing": Problem(pricing, (_even(5, 44.5, 80),)),
    "doses": Problem(doses, (_by_ratio(1, 512, 10), _by_ratio(0.125, 64, 10))),
    "queue": Problem(queue, (_even(0.3, 2.4, 8), _by_ratio(0.25, 16, 7), _even(2, 20, 7))),
    "assembly": Problem(
        assembly, (range(5, 35, 6), range(5, 35, 6), range(2, 22, 4), range(5, 35, 6))
    ),
}
# Each run draws one of these anew.
NOT_SMOOTH = {"no smoothness": rough, "a cliff": cliff, "a curved cliff": curved_cliff}
PROBLEMS = TUNED | APART
