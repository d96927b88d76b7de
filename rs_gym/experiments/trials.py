"""A trial, one agent on one problem, cut into chunks that give the same result anywhere."""

import contextlib
import random
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rs_gym.envs.engine import Engine
from rs_gym.envs.task import Task
from rs_gym.evaluation.episodes import batch_size, play
from rs_gym.evaluation.policy import actor
from rs_gym.evaluation.trace import Trace, summarise
from rs_gym.experiments.agents import build, is_baseline, resolve
from rs_gym.experiments.jobs import Job, Output, Runner
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys

_CHUNK = 20_000_000  # alternatives times steps: seconds of work for most agents
_TRACE = "trace/"
_users_code = threading.Lock()


@contextlib.contextmanager
def _alone(seed: int, start: int) -> Iterator[None]:
    """Run a user's code on its own, with the global generators seeded by the chunk."""
    with _users_code:
        before = random.getstate(), np.random.get_state()
        number = int(np.random.default_rng([seed, start]).integers(2**32))
        random.seed(number)
        np.random.seed(number)
        try:
            yield
        finally:
            random.setstate(before[0])
            np.random.set_state(before[1])


def _play_chunk(task: Task, spec: str, seed: int, start: int, stop: int, traced: bool) -> Output:
    ours = is_baseline(spec) and not task.problem.source.runs_users_code
    with contextlib.nullcontext() if ours else _alone(seed, start):
        agent, trace, size = build(spec, task, quiet=True), Trace(task), batch_size(task)
        if traced and ours:  # loading kernels must not count as time spent deciding
            engine = Engine(task, episode_keys(seed, 0, 1))
            actor(agent, task)(engine.obs, engine.keys, np.zeros(1, int))
        ranges = [(first, min(first + size, stop)) for first in range(start, stop, size)]
        parts = [
            trace.play(agent, seed, *both) if traced else play(task, agent, seed, *both)
            for both in ranges
        ]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {}, arrays | {_TRACE + name: sums for name, sums in trace.sums.items() if traced}


def _tune(task: Task, spec: str, episodes: int, seed: int) -> Output:
    with _alone(seed, 0) if task.problem.source.runs_users_code else contextlib.nullcontext():
        return {"spec": resolve(spec, task, episodes, seed, workers=1)}, {}


def tuning_job(name: str, task: Task, spec: str, episodes: int, seed: int) -> Job:
    return Job(f"tune {name}", _tune, (task, spec, episodes, seed))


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
                (task, self.spec, self.seed, start, min(start + size, self.episodes), self.traced),
            )
            for start in range(0, self.episodes, size)
        ]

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
