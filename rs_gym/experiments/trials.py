"""A trial, one agent on one problem, cut into chunks that give the same result anywhere."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rs_gym.checks import NotApplicable
from rs_gym.envs.task import Task
from rs_gym.evaluation.episodes import play
from rs_gym.evaluation.luck import Sharpness
from rs_gym.evaluation.players import batch_size, player_for
from rs_gym.evaluation.statistics import Estimate, estimate, pooled
from rs_gym.evaluation.trace import Sums, Trace
from rs_gym.experiments.agents import build, parse_spec, resolve
from rs_gym.experiments.cache import key_for
from rs_gym.experiments.jobs import Job, Output, Runner
from rs_gym.numerics.jit import Array

_CHUNK = 20_000_000  # alternatives times steps: seconds of work for most agents
_PROBED = 1024  # episodes, on which two agents that differ at all seldom do just the same
_PROBED_BY_SIMULATOR = 4  # which may be slow
_TRACE, _MEAN = "trace/", "mean/"


def _play_chunk(trial: "Trial", start: int, stop: int) -> Output:
    task, seed, first = trial.task, trial.seed, start < trial.episodes
    size = trial.episodes if first else stop - start
    player = player_for(build(trial.spec, task, True, seed), task, size, seed)
    trace, traced = Trace(task, trial.episodes), trial.traced and first
    if traced and player.on_threads and not task.problem.source.is_real:
        play(player, seed, 0, 1)  # loading kernels must not count as time spent deciding
    ranges = [(begin, min(begin + player.rows, stop)) for begin in range(start, stop, player.rows)]
    parts = [(trace.play if traced else play)(player, seed, *r, sharp=trial.sharp) for r in ranges]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if trial.kept and not first:
        found = {name: estimate(values) for name, values in arrays.items()}
        means = {_MEAN + name: np.array([e.mean, e.half_width]) for name, e in found.items()}
        arrays = {trial.kept: arrays[trial.kept]} | means
    sums = {_TRACE + name: sums for name, sums in trace.sums.items() if traced}
    return {"notes": player.notes}, arrays | sums


def _tune(task: Task, spec: str, episodes: int, seed: int) -> Output:
    return {"spec": resolve(spec, task, episodes, seed, workers=1)}, {}


def tuning_job(name: str, task: Task, spec: str, episodes: int, seed: int) -> Job:
    arguments, key = (task, spec, episodes, seed), key_for(task, spec, "tune", episodes, seed)
    return Job(f"tune {name}", _tune, arguments, parse_spec(spec).head, key=key)


def _probe(trial: "Trial", probed: int) -> Output:
    try:
        arrays = _play_chunk(trial, 0, min(probed, trial.episodes))[1]
    except NotApplicable:
        return {"applies": False}, {}
    digest = hashlib.sha256(b"".join(values.tobytes() for values in arrays.values()))
    return {"applies": True, "mark": digest.hexdigest()[:16]}, {}


def probing_job(name: str, task: Task, spec: str, episodes: int, seed: int) -> Job | None:
    """Where users' code takes part, a job that marks it by what it does on a few episodes.

    That code may have loaded weights or data from anywhere, so no file's checksum can say whether
    it has changed. Work is stored under the mark, and so is done again if it has.
    """
    parsed, simulated = parse_spec(spec), task.problem.source.runs_users_code
    probed = _PROBED_BY_SIMULATOR if simulated else _PROBED
    trial = Trial(name, task, spec, episodes, seed, sharp=Sharpness.PLAIN)
    job = Job(f"probe {name}", _probe, (trial, probed), parsed.head, False)
    return None if parsed.is_ours and not simulated else job


@dataclass(frozen=True)
class Trial:
    """It plays `episodes`, and then further chunks until it has `at_least`.

    Those are not traced; and if a metric is `kept`, they keep only the means of the others.
    """

    name: str  # unique within a run
    task: Task
    spec: str
    episodes: int
    seed: int
    traced: bool = False
    sharp: Sharpness = Sharpness.USUAL
    at_least: int = 0
    kept: str = ""

    def _ranges(self) -> Iterator[tuple[int, int]]:
        """They do not depend on `at_least`, so a longer trial has a shorter one's chunks."""
        task, size = self.task, batch_size(self.task)
        size *= int(np.clip(_CHUNK // (size * task.m * task.budget), 1, 8))
        for start in range(0, self.episodes, size):
            yield start, min(start + size, self.episodes)
        stop = self.episodes
        while (start := stop) < self.at_least:
            stop += max(min(max(self.episodes // 2, start // 8), size), 2)
            yield start, stop

    def jobs(self) -> list[Job]:
        how = self.episodes, self.seed, self.traced, self.sharp
        key, head = key_for(self.task, self.spec, *how), parse_spec(self.spec).head
        jobs = []
        for start, stop in self._ranges():
            place = f"{start}" if start < self.episodes else f"{start}-{self.kept}"
            name, arguments = f"{self.name} {self.spec} {place}", (self, start, stop)
            jobs.append(Job(name, _play_chunk, arguments, head, key=key and f"{key}-{place}"))
        return jobs

    def collect(self, runner: Runner) -> "Played":
        found = [runner.read(job.name) for job in self.jobs()]
        parts = [arrays for _, arrays in found]
        columns = {name: [part[name] for part in parts if name in part] for name in parts[0]}
        sums = {n.removeprefix(_TRACE): np.sum(v, 0) for n, v in columns.items() if _TRACE in n}
        metrics = {n: np.concatenate(v) for n, v in columns.items() if _TRACE not in n}
        whole = len(metrics["samples"])
        lean = [part for part in parts if _MEAN + "samples" in part]
        sizes = [whole, *(len(part[self.kept]) for part in lean)]
        means = {
            name: pooled([estimate(v[:whole]), *(Estimate(*p[_MEAN + name]) for p in lean)], sizes)
            for name, v in metrics.items()
        }
        return Played(metrics, means, sums, found[0][0].get("notes", []))


@dataclass
class Played:
    metrics: dict[str, Array]  # per episode, as far as they were kept
    means: dict[str, Estimate]  # over all of them
    sums: Sums  # of the trace, if there is one
    notes: list[Any]


def run_trials(runner: Runner, trials: Iterable[Trial]) -> dict[str, str]:
    """Run them all; return the first error of each trial that failed, by its name."""
    jobs = [(trial.name, job) for trial in trials for job in trial.jobs()]
    errors = runner.run([job for _, job in jobs])
    return {name: errors[job.name] for name, job in reversed(jobs) if job.name in errors}
