"""The results of a comparison: per-episode metrics, their summary, and their file."""

from __future__ import annotations

import contextlib
import hashlib
import importlib.metadata
import inspect
import platform
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import rs_gym
from rs_gym import checks, storage
from rs_gym.envs.task import Task
from rs_gym.evaluation.statistics import Estimate, estimate, relative
from rs_gym.evaluation.text import table
from rs_gym.numerics.jit import Array

FORMAT, VERSION = "rs-gym results", 1


def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in ("numpy", "numba", "gymnasium")}
    return {"rs-gym": rs_gym.__version__, "python": platform.python_version()} | found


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
    """The task's settings as JSON; what is large, or is a function, has a checksum instead."""
    given = (task.defaults | task.given).items()
    settings = {name: _recorded(value) for name, value in given if value is not None}
    if callable(task.given.get("cost")):
        settings["cost"] += " " + _checksum(task.prices.total_cost.tobytes())
    if "simulator" in settings:
        with contextlib.suppress(OSError, TypeError):  # it may have no source file
            simulator = task.given["simulator"]
            source = Path(
                getattr(simulator, "source_file", None) or inspect.getfile(simulator)
            ).read_bytes()
            settings["simulator"] += " " + _checksum(source)
    return settings


def describe(task: Task, episodes: int, seed: int, notes: Sequence[str] = ()) -> dict[str, Any]:
    about = {"env": task.id, "settings": recorded_settings(task), "n_alternatives": task.m}
    about |= {"notes": list(notes)} if notes else {}
    return about | {"episodes": episodes, "seed": seed, "versions": versions()}


class Results(Mapping[str, dict[str, Array]]):
    """`results[agent][metric]` is an array with an entry per episode; printing gives a table.

    `about` records the environment, settings, seed and versions, and any `notes` on an agent.
    """

    def __init__(self, metrics: dict[str, dict[str, Array]], about: dict[str, Any]) -> None:
        self._metrics, self.about = metrics, about

    def __getitem__(self, name: str) -> dict[str, Array]:
        if name not in self._metrics:
            raise KeyError(str(checks.unknown("agent", name, self._metrics)))
        return self._metrics[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._metrics)

    def __len__(self) -> int:
        return len(self._metrics)

    @property
    def best(self) -> str | None:
        """The agent with the least mean loss; None if the loss needs an unknown truth."""
        if not all("loss" in metrics for metrics in self.values()):
            return None
        return min(self, key=lambda name: float(self[name]["loss"].mean()))

    def difference(self, agent: str, other: str, metric: str = "loss") -> Estimate:
        """`agent` minus `other`, paired, with a 95% interval for this one comparison."""
        checks.one_of("metric", metric, self[agent])
        return estimate(self[agent][metric] - self[other][metric])

    def _versus(self, name: str, best: str) -> tuple[Estimate, Estimate, str]:
        # The best is picked after the fact, so allow for every pair that could have been shown.
        pairs = len(self) * (len(self) - 1) // 2
        loss, least = self[name]["loss"], self[best]["loss"]
        gap = estimate(loss - least, pairs)
        verdict = "significantly worse" if gap.significant else "not significant"
        if np.array_equal(loss, least):
            verdict = "lowest loss" if name == best else "identical"
        return gap, relative(loss, least, pairs), verdict

    def summary(self) -> list[dict[str, Any]]:
        """A flat row per agent, best first: means, 95% intervals and the gap to the best."""
        rows, best = [], self.best
        for name, metrics in self.items():
            row: dict[str, Any] = {"agent": name}
            found = {metric: estimate(values) for metric, values in metrics.items()}
            if best is not None:
                found["difference"], found["relative"], row["verdict"] = self._versus(name, best)
            for key, value in found.items():
                row |= {key: value.mean, f"{key}_low": value.low, f"{key}_high": value.high}
            rows.append(row)
        return sorted(rows, key=lambda row: row.get("loss", 0.0))

    def __str__(self) -> str:
        about, best = self.about, self.best
        title = f"{about['env']}, {about['episodes']:,} episodes, seed {about['seed']}"
        doubts = [f"Note on {note}." for note in about.get("notes", ())]
        if best is None:
            rows = [[n, estimate(m["return"]), estimate(m["samples"])] for n, m in self.items()]
            note = "The truth is unknown, so there is no loss and no ranking. ± is a 95% interval."
            return "\n".join([title, table(["agent", "return", "samples"], rows), note, *doubts])
        extra = [metric for metric in ("correct", "samples") if metric in self[best]]
        rows = []
        for name in sorted(self, key=lambda name: float(self[name]["loss"].mean())):
            gap, share, verdict = self._versus(name, best)
            versus = "" if name == best else gap.text("+")
            versus += f" ({share.mean:+.1%})" if versus and np.isfinite(share.mean) else ""
            means = [f"{self[name][metric].mean():.4g}" for metric in extra]
            rows.append([name, estimate(self[name]["loss"]), *means, versus, verdict])
        header = ["agent", "loss", *extra, "above the lowest", "verdict"]
        note = "± is a 95% interval. Differences are paired, and allow for all pairs of agents."
        return "\n".join([title, table(header, rows), note, *doubts])

    __repr__ = __str__

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row per agent and episode."""
        import pandas as pd

        episode = np.arange(self.about["episodes"])
        frames = [pd.DataFrame({"agent": n, "episode": episode, **m}) for n, m in self.items()]
        return pd.concat(frames, ignore_index=True)

    def save(self, path: storage.PathLike) -> None:
        """Write every episode's metrics to one .npz file."""
        arrays = {f"{k}.{n}": v for k, agent in enumerate(self) for n, v in self[agent].items()}
        agents = {name: list(metrics) for name, metrics in self.items()}
        storage.write_arrays(path, FORMAT, VERSION, {"agents": agents, "about": self.about}, arrays)

    @classmethod
    def load(cls, path: storage.PathLike) -> Results:
        header, arrays = storage.read_arrays(path, FORMAT, VERSION)
        with storage.reading(path, FORMAT):
            metrics = {
                name: {metric: arrays[f"{k}.{metric}"] for metric in names}
                for k, (name, names) in enumerate(header["agents"].items())
            }
            return cls(metrics, header["about"])
