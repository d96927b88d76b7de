"""Tables with a known winner, in random layouts, with columns that do and do not matter.

A table is a DataFrame whose columns are named by their roles, such as "name" and "value".
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rs_gym.numerics.jit import Array

Rng = np.random.Generator
_NAMES = (
    ["alder", "birch", "cedar", "elm", "fir", "hazel"],
    list("ABCDEF"),
    ["Control", "Free trial", "Discount", "New order", "Gift card", "Bundle"],
    [f"m{k}" for k in range(1, 7)],
    ["Süd", "Café", "Łódź", "año", "東京", "Nord"],
)
_SITES = ["north", "south", "east", "west", "hill", "coast"]


@dataclass
class Table:
    """A table and what is known of it.

    Attributes:
        best: the name of the alternative whose results are really the best.
        needs_headings: whether its cells alone fit other readings too.
        is_open: whether even English headings leave several readings.
        most_sure: the highest chance of being best that the data allow, if that is checked.
    """

    frame: pd.DataFrame
    best: str
    traits: list[str] = field(default_factory=list)
    needs_headings: bool = False
    is_open: bool = False
    most_sure: float = 1.0


@dataclass
class Truth:
    """Alternatives whose `means` are several errors apart. `sign` is -1 if the lowest is best."""

    names: list[str]
    means: Array
    noise: float
    sign: int
    places: int  # of decimals

    @property
    def best(self) -> str:
        return self.names[int((self.sign * self.means).argmax())]

    def results(self, rng: Rng, n: int) -> Array:
        """Return n of each, as (n, M), whose averages are close to the means."""
        noise = rng.normal(0, self.noise, (n, len(self.names)))
        return np.asarray(np.round(self.means + noise - 0.9 * noise.mean(axis=0), self.places))


def draw_truth(rng: Rng, sign: int) -> Truth:
    m, level = int(rng.integers(2, 7)), 10 ** rng.uniform(-1, 4)
    noise = level * rng.uniform(0.01, 0.08)
    means = level + noise * rng.uniform(0.8, 2.5) * rng.permutation(m)
    places = max(int(np.ceil(-np.log10(noise))) + int(rng.integers(1, 4)), 0)
    names = rng.permutation(_NAMES[rng.integers(len(_NAMES))][:m]).tolist()
    return Truth(names, means, noise, sign, places)


def _stacked(truth: Truth, grid: Array) -> pd.DataFrame:
    """Return a grid of results (n, M) as a long table, with each one's turn."""
    n, m = grid.shape
    columns = {"name": np.repeat(truth.names, n), "value": grid.T.ravel()}
    return pd.DataFrame(columns | {"rep": np.tile(np.arange(1, n + 1), m)})


def _dates(n: int) -> Array:
    return np.asarray(pd.date_range("2025-03-01", periods=n).strftime("%Y-%m-%d"))


def _summaries_of(rng: Rng, frame: pd.DataFrame, sign: int) -> pd.DataFrame:
    """Return some rows that sum up a frame of numbers, labelled in any language."""
    known = {"sum": frame.sum(), "mean": frame.mean(), "sd": frame.std(), "median": frame.median()}
    known["rank"] = frame.rank(axis=1, ascending=sign < 0).mean()
    chosen = [["sum"], ["mean"], ["rank"], ["mean", "sd"], ["sum", "mean", "median"]][
        rng.integers(5)
    ]
    labels = {"sum": ["Total", "Summe"], "mean": ["Mean", "Moyenne"], "rank": ["Avg. rank", "Rang"]}
    rows = {rng.choice([*labels.get(k, [k]), f"zz{k[-1]}{len(k)}"]): known[k] for k in chosen}
    return pd.DataFrame(rows).T.round(6)


def long(rng: Rng, truth: Truth) -> Table:
    frame = _stacked(truth, truth.results(rng, int(rng.integers(3, 40))))
    if rng.random() < 0.3:
        return Table(
            frame.assign(seed=frame.pop("rep").map(dict(enumerate(rng.permutation(9999))))),
            truth.best,
        )
    if rng.random() < 0.3:
        frame = frame.sample(frac=1, random_state=rng)
    return Table(frame if rng.random() < 0.4 else frame.drop(columns="rep"), truth.best)


def wide(rng: Rng, truth: Truth) -> Table:
    frame = pd.DataFrame(truth.results(rng, n := int(rng.integers(4, 40))), columns=truth.names)
    table = Table(frame, truth.best)
    if rng.random() < 0.3:
        table.frame = frame = pd.concat([frame, _summaries_of(rng, frame, truth.sign)])
        frame.insert(0, "dataset", [x if isinstance(x, str) else f"set {x}" for x in frame.index])
        table.traits, table.needs_headings = ["summary rows"], True
    elif rng.random() < 0.3:
        frame["total"] = frame.agg(rng.choice(["sum", "mean"]), axis=1).round(6)
        table.traits = ["a summary column"]
    elif rng.random() < 0.5:
        frame.insert(0, *[("rep", range(1, n + 1)), ("date", _dates(n))][rng.integers(2)])
    return table


def by_row(rng: Rng, truth: Truth) -> Table:
    grid = truth.results(rng, n := int(rng.integers(3, 9)))
    frame = pd.DataFrame(grid.T, columns=[f"rep {k + 1}" for k in range(n)])
    if has_total := rng.random() < 0.4:
        frame["total"] = frame.agg(rng.choice(["sum", "mean"]), axis=1).round(6)
    frame.insert(0, "name", truth.names)
    return Table(frame, truth.best, ["a summary column"] * has_total, needs_headings=True)


def _rates(rng: Rng, truth: Truth) -> Array:
    return np.asarray(rng.uniform(0.02, 0.2) * (1 + 0.25 * np.argsort(np.argsort(truth.means))))


def counts(rng: Rng, truth: Truth) -> Table:
    """Successes and trials, in a row for each or for each day, and perhaps as running totals."""
    days, m = int(rng.choice([1, 1, 7, 14])), len(truth.names)
    trials = np.rint(
        10 ** rng.uniform(3.7, 9) * rng.uniform(0.3, 3, m) * rng.uniform(0.8, 1.2, (days, m))
    )
    won = rng.binomial(trials.astype(np.int64), _rates(rng, truth))
    table = Table(pd.DataFrame(), truth.best, needs_headings=True)
    if days > 1 and rng.random() < 0.4:
        trials, won = trials.cumsum(axis=0), won.cumsum(axis=0)
        table.traits, table.is_open = ["running totals"], True
    frame = pd.DataFrame(
        {"name": truth.names * days, "trials": trials.ravel(), "successes": won.ravel()}
    )
    if days > 1:
        frame.insert(0, "date", _dates(days).repeat(m))
    elif rng.random() < 0.4:
        frame.loc[m] = [rng.choice(["Overall", "Gesamt", "zz"]), trials.sum(), won.sum()]
        table.traits = ["a total"]
    if rng.random() < 0.4:
        frame["rate"], table.needs_headings = (frame.successes / frame.trials).round(4), False
    table.frame = frame
    return table


def summaries(rng: Rng, truth: Truth) -> Table:
    m = len(truth.names)
    columns = {"name": truth.names, "n": rng.integers(20, 10 ** rng.integers(2, 9), m)}
    sds = np.round(truth.noise * rng.uniform(0.7, 1.3, m), truth.places + 2)
    frame = pd.DataFrame(columns | {"mean": np.round(truth.means, truth.places + 1), "sd": sds})
    if is_joined := rng.random() < 0.3:
        frame["value"] = frame.pop("mean").astype(str) + " ± " + frame.pop("sd").astype(str)
    return Table(frame, truth.best, ["±"] * is_joined, needs_headings=True)


def frequencies(rng: Rng, truth: Truth) -> Table:
    rows, top = [], int(rng.choice([1, 4]))
    for name, rank in zip(truth.names, np.argsort(np.argsort(truth.means)), strict=True):
        grades = rng.binomial(top, 0.15 + 0.13 * rank, rng.integers(1000, 9000))
        rows += [
            (name, k + (top > 1), n) for k, n in enumerate(np.bincount(grades, minlength=top + 1))
        ]
    return Table(
        pd.DataFrame(rows, columns=["name", "rating", "count"]), truth.best, needs_headings=True
    )


def unfair(rng: Rng, truth: Truth) -> Table:
    """Simpson's paradox: the worst alternative is mostly measured where all do well."""
    worst, parts = truth.names[int((truth.sign * truth.means).argmin())], []
    lift = truth.sign * np.round(np.ptp(truth.means) * rng.uniform(3, 8), truth.places)
    for k, site in enumerate(_SITES[: rng.integers(2, 5)]):
        part = _stacked(truth, truth.results(rng, 60) + lift * (k == 0)).assign(site=site)
        parts.append(part[(part.rep <= 15) | ((part.name == worst) == (k == 0))])
    return Table(pd.concat(parts).drop(columns="rep").round(6), truth.best, is_open=True)


def two_measures(rng: Rng, truth: Truth) -> Table:
    """A second measure, or a training split, favours the worst."""
    role, labels = [
        ("metric", ("accuracy", "loss")),
        ("split", ("test", "train")),
        ("site", ("u", "v")),
    ][rng.integers(3)]
    other = Truth(
        truth.names,
        truth.means.mean() - rng.uniform(1.5, 5) * (truth.means - truth.means.mean()),
        truth.noise,
        truth.sign,
        truth.places,
    )
    n = int(rng.integers(12, 30))
    parts = [
        _stacked(own, own.results(rng, n)).assign(**{role: label})
        for own, label in zip((truth, other), labels, strict=True)
    ]
    return Table(pd.concat(parts), truth.best, is_open=True)


def repeated_users(rng: Rng, truth: Truth) -> Table:
    """Each user has many rows that are alike, so there is less evidence than there seems."""
    from scipy.stats import ttest_ind

    users, rows = int(rng.integers(10, 30)), int(rng.integers(5, 12))
    means = truth.means[:2].mean() + truth.noise * rng.uniform(0.2, 0.5) * np.array([0.5, -0.5])
    two = Truth(truth.names[:2], means, truth.noise, truth.sign, truth.places)
    own = two.results(rng, users).repeat(rows, axis=0)
    grid = np.round(own + rng.normal(0, 0.2 * truth.noise, own.shape), truth.places)
    frame = _stacked(two, grid).drop(columns="rep")
    frame["user"] = [f"u{k // rows}" for k in range(len(frame))]
    each = grid.reshape(users, rows, 2).mean(axis=1)
    best, sure = (
        two.names[int((truth.sign * each.mean(axis=0)).argmax())],
        1 - ttest_ind(*each.T).pvalue / 2,
    )
    return Table(frame, best, needs_headings=True, most_sure=sure + 0.03)


def mixed_units(rng: Rng, truth: Truth) -> Table:
    frame = _stacked(truth, truth.results(rng, int(rng.integers(3, 12)))).drop(columns="rep")
    is_large = frame.name.isin(rng.permutation(truth.names)[: len(truth.names) // 2])
    small, large = [("ns", "us"), ("ms", "s"), ("g", "kg")][rng.integers(3)]
    frame["value"] = np.where(is_large, (frame.value / 1000).round(truth.places + 3), frame.value)
    frame["unit"] = np.where(is_large, large, small)
    if rng.random() < 0.5:
        frame["value"] = frame.value.astype(str) + " " + frame.pop("unit")
    return Table(frame, truth.best)


LAYOUTS: list[Callable[[Rng, Truth], Table]] = [
    *(long, long, long, wide, wide, by_row, counts, counts, summaries, frequencies),
    *(unfair, two_measures, repeated_users, mixed_units),
]


def add_idle_columns(rng: Rng, table: Table, is_long: bool) -> None:
    """Add up to three columns that have no bearing on the results."""
    frame, n = table.frame, len(table.frame)
    known = {
        "id": np.arange(1, n + 1),
        "version": ["v2"] * n,
        "notes": np.where(np.arange(n) == rng.integers(n), "rerun after a crash", ""),
        "time": pd.date_range("2025-01-01", periods=n, freq="7s").astype(str),
    }
    if is_long and n >= 20:
        known["key"] = [f"{x:08x}-{k}" for k, x in enumerate(rng.integers(2**32, size=n))]
        known["host"] = rng.choice(["ash", "oak", "yew"], n)
        known["memory"] = rng.uniform(100, 900, n).round(1)
    for role in rng.permutation(list(known))[: rng.integers(4)].tolist():
        frame.insert(0 if role in ("id", "key") else frame.shape[1], role, known[role])
        table.traits.append(role)
        table.needs_headings |= role in ("host", "memory") or (role == "id" and n < 5)
