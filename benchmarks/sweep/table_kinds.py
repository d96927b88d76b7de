"""Tables with a known winner, in random layouts, with columns that do and do not matter.

A table is a DataFrame whose columns are named by their roles, such as "name" and "value".
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.stats import norm, ttest_ind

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
        flags: those that the user gives in any case. Each role in braces stands for its heading.
        has_no_answer: whether no flag can settle it, so that a refusal need offer none.
    """

    frame: pd.DataFrame
    best: str
    traits: list[str] = field(default_factory=list)
    needs_headings: bool = False
    is_open: bool = False
    most_sure: float = 1.0
    flags: str = ""
    has_no_answer: bool = False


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
        table.is_open = frame.dataset.str.contains("zz|ran", case=False).any()
    elif rng.random() < 0.3:
        frame["total"] = frame.agg(rng.choice(["sum", "mean"]), axis=1).round(6)
        table.traits, table.needs_headings = ["a summary column"], True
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
        table.traits, table.is_open = ["a total"], frame.name[m] == "zz"
    if rng.random() < 0.4:
        frame["rate"] = (frame.successes / frame.trials).round(4)
    table.frame = frame
    return table


def summaries(rng: Rng, truth: Truth) -> Table:
    m = len(truth.names)
    columns = {"name": truth.names, "n": rng.integers(20, 10 ** rng.integers(2, 9), m)}
    sds = np.round(truth.noise * rng.uniform(0.7, 1.3, m), truth.places + 2)
    frame = pd.DataFrame(columns | {"mean": np.round(truth.means, truth.places + 1), "sd": sds})
    if is_joined := rng.random() < 0.3:
        frame["value"] = frame.pop("mean").astype(str) + " ± " + frame.pop("sd").astype(str)
    return Table(frame, truth.best, ["±"] * is_joined, needs_headings=True, is_open=is_joined)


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
    users, rows = int(rng.integers(10, 30)), int(rng.integers(5, 12))
    means = truth.means[:2].mean() + truth.noise * rng.uniform(0.2, 0.5) * np.array([0.5, -0.5])
    two = Truth(truth.names[:2], means, truth.noise, truth.sign, truth.places)
    own = two.results(rng, users).repeat(rows, axis=0)
    grid = np.round(own + rng.normal(0, 0.2 * truth.noise, own.shape), truth.places)
    frame = _stacked(two, grid).drop(columns="rep")
    frame["user"] = [f"u{k // rows}" for k in range(len(frame))]
    best, sure = _close_pair(two, grid.reshape(users, rows, 2).mean(axis=1))
    return Table(frame, best, needs_headings=True, most_sure=sure)


def mixed_units(rng: Rng, truth: Truth) -> Table:
    frame = _stacked(truth, truth.results(rng, int(rng.integers(3, 12)))).drop(columns="rep")
    is_large = frame.name.isin(rng.permutation(truth.names)[: len(truth.names) // 2])
    small, large = [("ns", "us"), ("ms", "s"), ("g", "kg")][rng.integers(3)]
    frame["value"] = np.where(is_large, (frame.value / 1000).round(truth.places + 3), frame.value)
    frame["unit"] = np.where(is_large, large, small)
    if rng.random() < 0.5:
        frame["value"] = frame.value.astype(str) + " " + frame.pop("unit")
    return Table(frame, truth.best, is_open=large != "kg" and truth.sign > 0)  # more time is odd


def _close_pair(truth: Truth, grid: Array) -> tuple[str, float]:
    """Return the better of two by their independent results (n, 2), and how sure that may be."""
    best = truth.names[int((truth.sign * grid.mean(axis=0)).argmax())]
    return best, 1.03 - ttest_ind(*grid.T).pvalue / 2


def _two_of(truth: Truth) -> Truth:
    return replace(truth, names=truth.names[:2], means=truth.means[:2])


def _long_or_wide(rng: Rng, truth: Truth, grid: Array) -> pd.DataFrame:
    if rng.random() < 0.4:
        return pd.DataFrame(grid, columns=truth.names)
    return _stacked(truth, grid).drop(columns=["rep"][: rng.integers(2)])


def rough(rng: Rng, truth: Truth) -> Table:
    """Real results that are skewed, coarse or mostly zero, of two that are about as good."""
    size = int(rng.integers(15, 200)), 2
    kinds = {
        "skewed": rng.lognormal(3, rng.uniform(0.3, 1), size).round(2),
        "mostly zero": (rng.random(size) < 0.3) * rng.gamma(4, 10, size).round(2),
        "yes or no": 1.0 * (rng.random(size) < rng.uniform(0.3, 0.7)),
        "ratings": 1.0 + rng.binomial(4, rng.uniform(0.4, 0.8), size),
        "counts": 1.0 * rng.poisson(rng.uniform(1, 30), size),
    }
    kind, two = str(rng.choice(list(kinds))), _two_of(truth)
    grid = kinds[kind]
    if grid[:, 0].sum() == grid[:, 1].sum():
        grid[grid[:, 0].argmin(), 0] += 1
    return Table(_long_or_wide(rng, two, grid), _close_pair(two, grid)[0], [kind])


def failure_codes(rng: Rng, truth: Truth) -> Table:
    """A few failures are written as a number, which sinks the best or lifts the worst."""
    n = int(rng.integers(8, 60))
    if rng.random() < 0.3:  # a judge's marks
        means = 5 + 0.6 * np.argsort(np.argsort(truth.means))
        truth = Truth(truth.names, means, 1.0, truth.sign, 0)
        grid, code = truth.results(rng, n := 80).clip(1, 10), -1
    else:
        grid = truth.results(rng, n)
        code = rng.choice([0, -1, -999, 10.0 ** np.ceil(np.log10(grid.max()) + 3).clip(3) - 1])
    harms = truth.sign * (code - grid.mean()) < 0
    victim = (truth.sign * truth.means).argmax() if harms else (truth.sign * truth.means).argmin()
    grid[rng.permutation(n)[: rng.integers(1, n // 4 + 1)], victim] = code
    return Table(_long_or_wide(rng, truth, grid), truth.best, [f"{code:g}"], is_open=True)


def footer(rng: Rng, truth: Truth) -> Table:
    """A last row of other numbers, such as prices, favours the worst."""
    grid = truth.results(rng, int(rng.integers(6, 30)))
    ranks = np.argsort(np.argsort(-truth.sign * truth.means))
    prices = grid.mean() * rng.uniform(3, 30) * (10 + truth.sign * ranks) / 10
    frame = pd.DataFrame(np.r_[grid, [prices.round(truth.places)]], columns=truth.names)
    return Table(frame, truth.best, is_open=True)


def running(rng: Rng, truth: Truth) -> Table:
    """Each row covers all results so far: their total, their mean, or their summary."""
    two, kind = _two_of(truth), str(rng.choice(["total", "mean", "summary"]))
    days, each = int(rng.integers(12, 40)), int(rng.integers(20, 200)) if kind == "summary" else 1
    grid = rng.normal(truth.means[0], truth.noise, (days * each, 2))
    so_far, ends = pd.DataFrame(grid).expanding(), slice(each - 1, None, each)
    values = (so_far.sum() if kind == "total" else so_far.mean())[ends].to_numpy()
    frame = _stacked(two, values.round(truth.places + 4))
    if kind == "summary":
        frame = frame.assign(n=frame.rep * each, mean=frame.pop("value"))
        frame["sd"] = so_far.std()[ends].to_numpy().T.ravel().round(truth.places + 4)
    if rng.random() < 0.5:
        frame["date"] = _dates(days)[frame.pop("rep") - 1]
    best, sure = _close_pair(two, grid)
    return Table(frame, best, [kind], is_open=True, most_sure=sure)


def counts_per_user(rng: Rng, truth: Truth) -> Table:
    """Users differ in their rates, and the two variants do not."""
    size = int(rng.integers(20, 200)), 2
    trials = 1 + rng.negative_binomial(2, 0.15, size)
    won, two = rng.binomial(trials, rng.beta(0.5, 3, size)), _two_of(truth)
    rates = won.sum(axis=0) / trials.sum(axis=0)
    best, sure = _close_pair(two, rates + (won - rates * trials) / trials.mean(axis=0))
    frame = _stacked(two, trials).rename(columns={"value": "trials"}).drop(columns="rep")
    frame["successes"] = won.T.ravel()
    return Table(frame, best, needs_headings=True, most_sure=sure)


def error_bars(rng: Rng, truth: Truth) -> Table:
    """What follows ± is a standard error."""
    two, error = _two_of(truth), truth.noise * rng.uniform(1, 3)
    cells = [f"{x:.{truth.places + 2}f} ± {error:.{truth.places + 2}f}" for x in two.means]
    frame = pd.DataFrame({"name": two.names, "n": rng.integers(100, 5000), "value": cells})
    sure = 0.03 + norm.cdf(np.ptp(two.means) / error / 2**0.5)
    return Table(frame, two.best, is_open=True, most_sure=sure)


def trend(rng: Rng, truth: Truth) -> Table:
    """All improve from day to day, and the worse of two began later."""
    two, n, late = _two_of(truth), int(rng.integers(25, 60)), int(rng.integers(8, 15))
    two.means = two.means[0] + np.array([0, 2.5 * truth.noise])
    frame = _stacked(two, two.results(rng, n))
    days = frame.pop("rep") - 1 + late * (frame.name != two.best)
    frame["value"] += truth.sign * days * np.ptp(two.means) * rng.uniform(1.5, 3) / late
    spelling = str(rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"]))
    frame["date"] = pd.to_datetime(_dates(n + late)[days]).strftime(spelling)
    flags = "--block {date}" * int(rng.random() < 0.4)
    return Table(frame.round(truth.places), two.best, [flags], is_open=True, flags=flags)


def sorted_questions(rng: Rng, truth: Truth) -> Table:
    """Only the first subject's questions have been answered, and the others' could overturn it."""
    two, n, subjects = _two_of(truth), int(rng.integers(25, 60)), int(rng.integers(2, 6))
    grid = np.full((n * subjects, 2), np.nan)
    grid[:n] = two.results(rng, n)
    frame = _stacked(two, grid)
    frame["site"], frame["user"] = np.array(_SITES)[(frame.rep - 1) // n], frame.pop("rep")
    return Table(frame, "", is_open=True, flags="--block {user} --finite", has_no_answer=True)


def side_by_side(rng: Rng, truth: Truth) -> Table:
    """Each alternative has a column of counts, one of means and one of deviations."""
    two, days = _two_of(truth), int(rng.integers(6, 20))
    parts = {
        "n": rng.integers(50, 70, (days, 2)) * int(truth.means.max() + 1) * 10,
        "mean": two.results(rng, days),
        "sd": rng.uniform(5, 6, (days, 2)).round(2) * truth.noise,
    }
    columns = {f"{k} {name}": x[:, i] for k, x in parts.items() for i, name in enumerate("uv")}
    return Table(pd.DataFrame(columns).round(6), "", is_open=True, has_no_answer=True)


def timed_batches(rng: Rng, truth: Truth) -> Table:
    """Each result is a total over a batch, and the batches' sizes hide who is best."""
    n = int(rng.integers(8, 30))
    scale = (truth.means / truth.means.min()) ** (-3.0 * rng.uniform(1, 2))
    sizes = np.rint(1000 * np.outer(np.arange(1, n + 1), scale))
    frame = _stacked(truth, truth.results(rng, n) * sizes).drop(columns="rep")
    return Table(frame.assign(n=sizes.T.ravel()).round(6), truth.best, is_open=True)


LAYOUTS: list[Callable[[Rng, Truth], Table]] = [
    *(long, long, long, wide, wide, by_row, counts, counts, summaries, frequencies, rough, rough),
    *(unfair, two_measures, repeated_users, mixed_units, failure_codes, footer, running),
    *(counts_per_user, error_bars, trend, sorted_questions, side_by_side, timed_batches),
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
        known["link"] = [f"example.org/t/{k}" for k in range(n)]
        known["answer"] = [f'Try "{k}", or:\n```\nx = {k}\n```\n---' for k in range(n)]
        known["host"] = rng.choice(["ash", "oak", "yew"], n)
        known["memory"] = rng.uniform(100, 900, n).round(1)
    for role in rng.permutation(list(known))[: rng.integers(4)].tolist():
        frame.insert(0 if role in ("id", "key") else frame.shape[1], role, known[role])
        table.traits.append(role)
        table.needs_headings |= role in ("host", "memory") or (role == "id" and n < 5)
