"""A trial, one agent on one problem, cut into chunks that give the same result anywhere."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rs_gym.checks import NotApplicable
from rs_gym.envs.task import Task
from rs_gym.evaluation.episodes import play
from rs_gym.evaluation.players import batch_size, player_for
from rs_gym.evaluation.trace import Trace, summarise
from rs_gym.experiments.agents import build, parse_spec, resolve
from rs_gym.experiments.jobs import Job, Output, Runner
from rs_gym.numerics.jit import Array

_CHUNK = 20_000_000  # alternatives times steps: seconds of work for most agents
_PROBED = 1024  # episodes, on which two agents that differ at all seldom do just the same
_PROBED_BY_SIMULATOR = 4  # which may be slow
_TRACE = "trace/"


def _play_chunk(
    task: Task, spec: str, episodes: int, seed: int, start: int, stop: int, traced: bool
) -> Output:
    player, trace = player_for(build(spec, task, True, seed), task, episodes, seed), Trace(task)
    if traced and player.on_threads and not task.problem.source.is_real:
        play(player, seed, 0, 1)  # loading kernels must not count as time spent deciding
    ranges = [(first, min(first + player.rows, stop)) for first in range(start, stop, player.rows)]
    parts = [(trace.play if traced else play)(player, seed, *both) for both in ranges]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    sums = {_TRACE + name: sums for name, sums in trace.sums.items() if traced}
    return {"notes": player.notes}, arrays | sums


def _tune(task: Task, spec: str, episodes: int, seed: int) -> Output:
    return {"spec": resolve(spec, task, episodes, seed, workers=1)}, {}


def tuning_job(name: str, task: Task, spec: str, episodes: int, seed: int) -> Job:
    return Job(f"tune {name}", _tune, (task, spec, episodes, seed), parse_spec(spec).head)


def _probe(task: Task, spec: str, episodes: int, seed: int, probed: int) -> Output:
    try:
        arrays = _play_chunk(task, spec, episodes, seed, 0, min(probed, episodes), False)[1]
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
    job = Job(f"probe {name}", _probe, (task, spec, episodes, seed, probed), parsed.head, False)
    return None if parsed.is_ours and not simulated else job


@dataclass(frozen=True)
class Trial:
    name: str  # unique within a run
    task: Task
    spec: str
    episodes: int
    seed: int
    traced: bool = False

    def jobs(self) -> list[Job]:
        task, size = self.task, batch_size(self.task)
        size *= int(np.clip(_CHUNK // (size * task.m * task.budget), 1, 8))
        return [
            Job(
                f"{self.name} {self.spec} {start}",
                _play_chunk,
                (
                    task,
                    self.spec,
                    self.episodes,
                    self.seed,
                    start,
                    min(start + size, self.episodes),
                    self.traced,
                ),
                parse_spec(self.spec).head,
            )
            for start in range(0, self.episodes, size)
        ]

    def notes(self, runner: Runner) -> list[str]:
        return runner.read(self.jobs()[0].name)[0].get("notes", [])

    def collect(self, runner: Runner) -> tuple[dict[str, Array], dict[str, Any]]:
        """The metrics of every episode, and the trace if there is one."""
        parts = [runner.read(job.name)[1] for job in self.jobs()]
        columns = {name: [part[name] for part in parts] for name in parts[0]}
        sums = {
            n.removeprefix(_TRACE): np.sum(v, axis=0) for n, v in columns.items() if _TRACE in n
        }
        metrics = {n: np.concatenate(v) for n, v in columns.items() if _TRACE not in n}
        return metrics, summarise(self.task, sums) if self.traced else {}


def run_trials(runner: Runner, trials: Iterable[Trial]) -> dict[str, str]:
    """Run them all; return the first error of each trial that failed, by its name."""
    jobs = [(trial.name, job) for trial in trials for job in trial.jobs()]
    errors = runner.run([job for _, job in jobs])
    return {name: errors[job.name] for name, job in reversed(jobs) if job.name in errors}
