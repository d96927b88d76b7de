"""The results of a comparison: per-episode metrics, their summary, and their file."""

from __future__ import annotations

import functools
import hashlib
import importlib.metadata
import math
import platform
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import rs_gym
from rs_gym import checks, storage
from rs_gym.envs.checksum import source_file
from rs_gym.envs.task import Task
from rs_gym.evaluation import estimates
from rs_gym.evaluation.console import for_console, table
from rs_gym.evaluation.markup import Table
from rs_gym.evaluation.statistics import Estimate, by_episode, difference, estimate, relative
from rs_gym.numerics.jit import Array

FORMAT, VERSION = "rs-gym results", 2


@functools.cache
def _library_versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in ("numpy", "numba", "gymnasium")}


def versions() -> dict[str, str]:
    """Return the versions of rs-gym, Python and the libraries that results depend on."""
    return {"rs-gym": rs_gym.__version__, "python": platform.python_version()} | _library_versions()


def _checksum(*parts: bytes) -> str:
    return f"<sha256 {hashlib.sha256(b' '.join(parts)).hexdigest()[:16]}>"


def _recorded(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size > 250:
        return _checksum(value.tobytes())
    if isinstance(value, Mapping):
        value = {name: _recorded(item) for name, item in value.items()}
    plain = storage.plain(value)
    return plain if len(text := repr(plain)) <= 5_000 else _checksum(text.encode())


def recorded_settings(task: Task) -> dict[str, Any]:
    """Describe the task's settings as JSON, with a checksum for what is large or is a function.

    This is for people to read. Only `problem_checksum` tells whether two problems are the same.
    """
    given = (task.defaults | task.given).items()
    settings = {name: _recorded(value) for name, value in given if value is not None}
    if callable(task.given.get("cost")):
        settings["cost"] += " " + _checksum(task.prices.total_cost.tobytes())
    if path := source_file(task.given.get("simulator")):
        settings["simulator"] += " " + _checksum(path.read_bytes())
    return settings


def describe(
    task: Task, episodes: int, seed: int, notes: Sequence[str] = (), precision: float | None = None
) -> dict[str, Any]:
    """Return the record of an evaluation that becomes `Results.about`."""
    about: dict[str, Any] = {"env": task.id, "settings": recorded_settings(task)}
    about["n_alternatives"] = task.choice.among.size
    about |= {"fixed_truth": True} if task.problem.has_fixed_truth else {}
    about |= {"notes": list(notes)} if notes else {}
    about |= {"precision": precision} if precision else {}
    return about | {"episodes": episodes, "seed": seed, "versions": versions()}


class _Standing(NamedTuple):
    name: str
    loss: Estimate
    gap: Estimate  # to the lowest loss
    share: Estimate  # the same, as a share of that
    above_bound: Estimate | None
    verdict: str


class Results(Mapping[str, dict[str, Array]]):
    """The metrics of every agent in every episode of an evaluation.

    `results[agent][metric]` is an array with an entry per episode; for a method of several runs, it
    has a row for each run. Printing gives a table.
    `about` records the environment, settings, seed and versions, and any `notes` on an agent.
    """

    _task: Task | None = None  # as in those that the first release pickled

    def __init__(
        self, metrics: dict[str, dict[str, Array]], about: dict[str, Any], task: Task | None = None
    ) -> None:
        self._metrics, self.about, self._task = metrics, about, task

    def __reduce__(self) -> tuple[Any, ...]:
        return Results, (self._metrics, self._about_with_bound())  # a task may hold lambdas

    def _about_with_bound(self) -> dict[str, Any]:
        """Return `about` with the bound on the loss, which is found late as it can take seconds."""
        if self._task and "bound" not in self.about:
            self.about["bound"] = estimates.describe_bound(self._task, self)
        return self.about

    def __getitem__(self, name: str) -> dict[str, Array]:
        if name not in self._metrics:
            raise KeyError(str(checks.unknown("agent", name, self._metrics)))
        return self._metrics[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._metrics)

    def __len__(self) -> int:
        return len(self._metrics)

    @functools.cached_property
    def metric(self) -> str | None:
        """The estimate of the loss that agents are ranked by: the least noisy that is unbiased.

        It is "steadied_loss", "expected_loss" or "loss", or None if the loss needs an unknown
        truth.
        """
        return estimates.sharpest(self)

    def _losses(self) -> dict[str, Array]:
        """Return each agent's losses by `metric`, with the lowest mean first."""
        losses = {name: own[self.metric] for name, own in self.items()} if self.metric else {}
        return dict(sorted(losses.items(), key=lambda item: float(item[1].mean())))

    @property
    def best(self) -> str | None:
        """The agent with the least mean loss, by `metric`; None if there is no loss."""
        return next(iter(self._losses()), None)

    def difference(self, agent: str, other: str, metric: str = "loss") -> Estimate:
        """Return the paired mean of `agent` minus `other`, with a 95% interval.

        The interval is for this one comparison, and makes no allowance for others.
        """
        checks.one_of("metric", metric, self[agent])
        return difference(self[agent][metric], self[other][metric])

    def _standings(self) -> Iterator[_Standing]:
        # The best is picked after the fact, so allow for every pair that could have been shown.
        losses = self._losses()
        at_once = math.comb(len(self), 2), estimates.count_methods(losses)
        for place, (name, loss) in enumerate(losses.items()):
            least, own = next(iter(losses.values())), estimate(loss)
            gap = difference(loss, least, *at_once)
            verdict = "significantly worse" if gap.significant else "not significant"
            if np.array_equal(by_episode(loss), by_episode(least)):
                verdict = "identical" if place else "lowest loss"
            above = estimates.above_bound(own, self._about_with_bound().get("bound", {}))
            yield _Standing(name, own, gap, relative(loss, least, *at_once), above, verdict)

    def _runs(self, name: str) -> int:
        return max(len(np.atleast_2d(values)) for values in self[name].values())

    def summary(self) -> list[dict[str, Any]]:
        """Return a flat dict per agent, best first, with means, 95% intervals and gaps by `metric`.

        `difference` and `relative` are gaps to the best agent, and `above_bound` is the gap to the
        lower bound on the loss, if there is one. Keys that end in `_low` and `_high` give
        intervals.
        """
        rows, standings = [], {standing.name: standing for standing in self._standings()}
        for name in standings or self:
            row: dict[str, Any] = {"agent": name, "runs": self._runs(name)}
            found = {metric: estimate(values) for metric, values in self[name].items()}
            if own := standings.get(name):
                row |= {"metric": self.metric, "verdict": own.verdict}
                found |= {"difference": own.gap, "relative": own.share}
                found |= {"above_bound": own.above_bound} if own.above_bound else {}
            for key, value in found.items():
                row |= {key: value.mean, f"{key}_low": value.low, f"{key}_high": value.high}
            rows.append(row)
        return rows

    def _table(self) -> tuple[Table, list[str]]:
        """Return the table, and the sentences that explain it."""
        about = self.about
        title = f"{about['env']}, {about['episodes']:,} episodes, seed {about['seed']}"
        has_runs = any(self._runs(name) > 1 for name in self)
        doubts = [f"Note on {note}." for note in (*about.get("notes", ()), *estimates.notes(self))]
        last_words = [estimates.RUNS] * has_runs + doubts
        last_words += [estimates.BY_HEART] * ("fixed_truth" in about)
        lead = ["agent", *["runs"] * has_runs]
        leads = {name: [name, *[self._runs(name)] * has_runs] for name in self}
        if not self.metric:
            rows: list[list[Any]] = [
                [*leads[name], estimate(own["return"]), estimate(own["samples"])]
                for name, own in self.items()
            ]
            note = "The truth is unknown, so there is no loss and no ranking. ± is a 95% interval."
            return Table([*lead, "return", "samples"], rows, title), [note, *last_words]
        standings, rows = list(self._standings()), []
        first = standings[0]
        shown = ("wrong", "capped") if "capped" in self[first.name] else ("correct", "samples")
        extra = [metric for metric in shown if metric in self[first.name]]
        bounded = ["above the bound"] if first.above_bound else []
        for own in standings:
            versus = "" if own is first else own.gap.text("+")
            versus += f" ({own.share.mean:+.1%})" if versus and np.isfinite(own.share.mean) else ""
            cells = [f"{self[own.name][metric].mean():.4g}" for metric in extra]
            cells += [estimates.share_text(own.above_bound)] * len(bounded)
            rows.append([*leads[own.name], own.loss, *cells, versus, own.verdict])
        header = [*lead, estimates.label(self.metric), *extra, *bounded, "above the lowest"]
        notes = [
            "± is a 95% interval. Differences are paired, and allow for all pairs of agents.",
            estimates.WORDS[self.metric],
            estimates.bound_text(about.get("bound", {}), first.loss),
        ]
        return Table([*header, "verdict"], rows, title), [*filter(None, notes), *last_words]

    def __str__(self) -> str:
        shown, notes = self._table()
        return for_console("\n".join([shown.caption, table(shown.header, shown.rows), *notes]))

    __repr__ = __str__

    def _captioned(self) -> Table:
        shown, notes = self._table()
        return Table(shown.header, shown.rows, " ".join([f"{shown.caption}.", *notes]))

    def to_markdown(self) -> str:
        """Return the printed table as Markdown, with its notes as a caption."""
        return self._captioned().markdown()

    def to_latex(self) -> str:
        """Return the printed table as a LaTeX `table`, with its notes as the caption."""
        return self._captioned().latex()

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with a row per agent and episode, and per `run` if any."""
        import pandas as pd

        frames = []
        for name, metrics in self.items():
            run, episode = np.indices((self._runs(name), self.about["episodes"])).reshape(2, -1)
            columns = {metric: values.ravel() for metric, values in metrics.items()}
            frames.append(pd.DataFrame({"agent": name, "run": run, "episode": episode, **columns}))
        frame = pd.concat(frames, ignore_index=True)
        return frame if frame["run"].any() else frame.drop(columns="run")

    def save(self, path: storage.PathLike) -> None:
        """Write every episode's metrics to one .npz file."""
        arrays = {f"{k}.{n}": v for k, agent in enumerate(self) for n, v in self[agent].items()}
        agents = {name: list(metrics) for name, metrics in self.items()}
        header = {"agents": agents, "about": self._about_with_bound()}
        storage.write_arrays(path, FORMAT, VERSION, header, arrays)

    @classmethod
    def load(cls, path: storage.PathLike) -> Results:
        """Read the results that `save` wrote to `path`."""
        header, arrays = storage.read_arrays(path, FORMAT, VERSION)
        with storage.reading(path, FORMAT):
            metrics = {
                name: {metric: arrays[f"{k}.{metric}"] for metric in names}
                for k, (name, names) in enumerate(header["agents"].items())
            }
            return cls(metrics, header["about"])
