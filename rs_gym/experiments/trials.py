"""A trial, one agent on one problem, cut into chunks that give the same result anywhere."""

import functools
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rs_gym.envs.task import Task
from rs_gym.evaluation.control_variates import Sharpness
from rs_gym.evaluation.episodes import play
from rs_gym.evaluation.estimates import without_beliefs
from rs_gym.evaluation.players import Player, batch_size, player_for
from rs_gym.evaluation.statistics import Estimate, estimate, pooled
from rs_gym.evaluation.trace import Sums, Trace
from rs_gym.experiments import sittings
from rs_gym.experiments.agents import build, parse_spec, resolve
from rs_gym.experiments.cache import key_for
from rs_gym.experiments.jobs import Job, Output, Runner
from rs_gym.experiments.provenance import checksums
from rs_gym.numerics.jit import Array
from rs_gym.progress import progress

_CHUNK = 20_000_000  # alternatives times steps: seconds of work for most agents
_TRACE, _MEAN = "trace/", "mean/"


def _play_chunk(trial: "Trial", start: int, stop: int) -> Output:
    """Play episodes `start` to `stop` - 1 of a trial in batches, and return the job's output."""
    task, seed, first = trial.task, trial.seed, start < trial.episodes
    player = trial.player(None if first else stop - start, in_batches=True)
    trace, traced = Trace(task, trial.episodes), trial.traced and first
    if traced and player.on_threads and not task.problem.source.is_real:
        play(player, seed, 0, 1)  # loading kernels must not count as time spent deciding
    ranges = [(begin, min(begin + player.rows, stop)) for begin in range(start, stop, player.rows)]
    parts = [(trace.play if traced else play)(player, seed, *r, sharp=trial.sharp) for r in ranges]
    header, arrays = trial.as_output({}, player, parts, trace if first else None)
    if trial.kept and not first:
        found = {name: estimate(values) for name, values in arrays.items()}
        means = {_MEAN + name: np.array([e.mean, e.half_width]) for name, e in found.items()}
        arrays = {trial.kept: arrays[trial.kept]} | means
    return header, arrays


def _tune(task: Task, spec: str, episodes: int, seed: int) -> Output:
    return {"spec": resolve(spec, task, episodes, seed, workers=1)}, {}


@dataclass(frozen=True)
class Trial:
    """One agent on one problem. It plays `episodes`, then further chunks until it has `at_least`.

    The further chunks are not traced. If `kept` names a metric, they keep that one per episode and
    only the means of the others. If a user's code takes part, the trial begins with a job called
    its opening, which the module `sittings` explains.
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
    more_to_come: bool = False  # whether a later stage may raise `at_least`

    @property
    def is_simulated(self) -> bool:
        """Whether the samples come from a user's simulator."""
        return self.task.problem.source.runs_users_code

    @functools.cached_property
    def runs_users_code(self) -> bool:
        """Whether the agent or the simulator is a user's code."""
        return self.is_simulated or parse_spec(self.spec).runs_users_code

    @property
    def opening(self) -> str:
        """The name of its opening's job."""
        return f"open {self.name} {self.spec}"

    def opened(self, runner: Runner) -> dict[str, Any]:
        """Return what its opening found."""
        plain = {"applies": True, "mark": ""}
        return runner.read(self.opening)[0] if self.runs_users_code else plain

    def player(self, episodes: int | None = None, in_batches: bool = False) -> Player:
        """Make the agent anew, and return its player."""
        agent, episodes = build(self.spec, self.task, True, self.seed), episodes or self.episodes
        how: dict[str, Any] = {"in_batches": in_batches, "more_to_come": self.more_to_come}
        return player_for(agent, self.task, episodes, self.seed, **how)

    def as_output(
        self, header: dict[str, Any], player: Player, parts: list[Any], trace: Trace | None
    ) -> Output:
        """Return a job's output, from the metrics of the batches that it played."""
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        sums = trace.sums if trace and self.traced else {}
        header = header | {"notes": player.notes, "saw_truth": player.saw_truth}
        return header, arrays | {_TRACE + name: own for name, own in sums.items()}

    def _job(self, name: str, function: Callable[..., Output], *arguments: Any, **how: Any) -> Job:
        files = functools.partial(checksums, self.task, self.spec)
        how |= {"runs_users_code": self.runs_users_code, "checksums": files}
        return Job(name, function, arguments, parse_spec(self.spec).head, **how)

    def tuning_job(self, runner: Runner, episodes: int) -> Job:
        """Return the job that finds its agent's parameters, once the trial has been opened."""
        name = f"tune {self.name}{self.opened(runner)['mark']}"
        key = key_for(self.task, self.spec, "tune", episodes, self.seed)
        return self._job(name, _tune, self.task, self.spec, episodes, self.seed, key=key)

    def opening_jobs(self, runner: Runner) -> Iterator[Job]:
        """Yield the jobs that open it, or check an earlier run's opening. Run each in its turn."""
        check = f"check {self.opening}"
        if not self.runs_users_code or runner.ran & {self.opening, check}:
            return
        if runner.holds(self.opening):
            stored = [runner.read(name) for name, _ in self._stored_sittings(runner, np.inf)]
            samples = int(sum(arrays["samples"].sum() for _, arrays in stored))
            seconds = sum(header["seconds"] for header, _ in stored)
            arguments = self, self.opened(runner), samples, seconds
            yield self._job(check, sittings.check_again, *arguments, keep=False)
            if runner.read(check)[0]["same"]:
                return
            if stored:
                again = "warning: %s is not as it was in the earlier run, so it plays again"
                logging.getLogger("rs_gym").warning(again, self.spec)
        yield self._job(self.opening, sittings.open_trial, self, runner.id, keep=False)

    def _sitting(self, mark: str, start: int) -> str:
        return f"{self.name}{mark} {self.spec} from {start}" if start else self.opening

    def _stored_sittings(self, runner: Runner, until: float) -> Iterator[tuple[str, int]]:
        """Yield the name and the end of each stored sitting, as far as they follow each other."""
        opened, stop = self.opened(runner), 0
        while opened.get("in_loop") and stop < until:
            if not runner.holds(name := self._sitting(opened["mark"], stop)):
                return
            stop = runner.read(name)[0]["stop"]
            yield name, stop

    def sitting_jobs(self, runner: Runner, advance: Callable[[int], Any]) -> Iterator[Job]:
        """Yield the sittings that it still needs. Run each in its turn."""
        opened, wanted = self.opened(runner), max(self.episodes, self.at_least)
        start = max((stop for _, stop in self._stored_sittings(runner, wanted)), default=wanted)
        advance(start)
        while start < wanted:
            episodes = range(start, self.episodes if start < self.episodes else wanted)
            name = self._sitting(opened["mark"], start)
            yield self._job(name, sittings.go_on, self, runner.id, episodes)
            start = runner.read(name)[0]["stop"]
            advance(start - episodes.start)

    def _ranges(self) -> Iterator[tuple[int, int]]:
        """Yield the start and stop of each chunk.

        The boundaries do not depend on `at_least`, so a longer trial reuses a shorter one's chunks.
        """
        task, size = self.task, batch_size(self.task)
        size *= int(np.clip(_CHUNK // (size * task.m * task.budget), 1, 8))
        for start in range(0, self.episodes, size):
            yield start, min(start + size, self.episodes)
        stop = self.episodes
        while (start := stop) < self.at_least:
            stop += max(min(max(self.episodes // 2, start // 8), size), 2)
            yield start, stop

    def chunk_jobs(self, runner: Runner) -> list[Job]:
        """Return the jobs of an agent that plays in batches, which may run in any order."""
        opened, jobs = self.opened(runner), []
        key = key_for(self.task, self.spec, self.episodes, self.seed, self.traced, self.sharp)
        for start, stop in self._ranges() if opened["applies"] and "in_loop" not in opened else ():
            place = f"{start}" if start < self.episodes else f"{start}-{self.kept}"
            name = f"{self.name}{opened['mark']} {self.spec} {place}"
            jobs.append(
                self._job(name, _play_chunk, self, start, stop, key=key and f"{key}-{place}")
            )
        return jobs

    def _notes(self, runner: Runner, headers: list[dict[str, Any]]) -> list[str]:
        notes = list(dict.fromkeys(note for own in headers for note in own.get("notes", ())))
        known = {header.get("remembers") for header in headers}
        pairs = itertools.pairwise(headers)
        forgot = [str(before["stop"]) for before, after in pairs if after.get("made_anew")]
        if forgot and (True in known or False not in known):
            where = ", ".join(forgot[:5] + ["and later"] * (len(forgot) > 5))
            notes.append(f"it was made anew at episode {where}, and lost anything it had learned")
        check = f"check {self.opening}"
        return notes + (runner.read(check)[0]["notes"] if check in runner.ran else [])

    def collect(self, runner: Runner) -> "Played":
        """Return what its jobs found, once they have all been run."""
        names = [job.name for job in self.chunk_jobs(runner)]
        names += [n for n, _ in self._stored_sittings(runner, max(self.episodes, self.at_least))]
        headers, parts = map(list, zip(*map(runner.read, names), strict=True))
        columns = {name: [part[name] for part in parts if name in part] for name in parts[0]}
        sums = {n.removeprefix(_TRACE): np.sum(v, 0) for n, v in columns.items() if _TRACE in n}
        metrics = {n: np.concatenate(v) for n, v in columns.items() if _TRACE not in n}
        if any(header.get("saw_truth") for header in headers):
            metrics = without_beliefs(metrics)
        whole = len(metrics["samples"])
        lean = [part for part in parts if _MEAN + "samples" in part]
        sizes = [whole, *(len(part[self.kept]) for part in lean)]
        means = {
            name: pooled([estimate(v[:whole]), *(Estimate(*p[_MEAN + name]) for p in lean)], sizes)
            for name, v in metrics.items()
        }
        return Played(metrics, means, sums, self._notes(runner, headers))


@dataclass
class Played:
    """The collected results of a trial."""

    metrics: dict[str, Array]  # per episode, as far as they were kept
    means: dict[str, Estimate]  # over all of them
    sums: Sums  # of the trace, if there is one
    notes: list[Any]


def _in_turn(runner: Runner, courses: dict[str, Iterator[Job]]) -> dict[str, str]:
    """Run each course's jobs in order, until one fails. Return the errors by the course's name.

    A cluster takes the courses side by side. Without one, a course ends before the next begins, so
    that its agent stays alive between jobs.
    """
    errors: dict[str, str] = {}
    while courses:
        names = list(courses)[: 1 if runner.client is None else None]
        jobs = {name: job for name in names if (job := next(courses[name], None))}
        failed = runner.run(list(jobs.values()), None)
        errors |= {name: failed[job.name] for name, job in jobs.items() if job.name in failed}
        ended = {name for name in names if name not in jobs or name in errors}
        courses = {name: course for name, course in courses.items() if name not in ended}
    return errors


def open_trials(runner: Runner, trials: Iterable[Trial]) -> dict[str, str]:
    """Open the trials that run users' code, and return the error of each that failed, by name."""
    return _in_turn(runner, {t.name: t.opening_jobs(runner) for t in trials if t.runs_users_code})


def run_trials(runner: Runner, trials: Iterable[Trial]) -> dict[str, str]:
    """Run the trials, and return the first error of each that failed, by its name."""
    trials = list(trials)
    own = [trial for trial in trials if trial.runs_users_code]
    episodes = sum(max(t.episodes, t.at_least) for t in own)
    with progress("playing", episodes, "episodes", runner.progress) as bar:
        courses: dict[str, Iterator[Job]] = {
            t.name: itertools.chain(t.opening_jobs(runner), t.sitting_jobs(runner, bar.update))
            for t in own
        }
        failed = _in_turn(runner, courses)
    jobs = [(t.name, job) for t in trials if t.name not in failed for job in t.chunk_jobs(runner)]
    errors = runner.run([job for _, job in jobs])
    return failed | {name: errors[job.name] for name, job in reversed(jobs) if job.name in errors}
