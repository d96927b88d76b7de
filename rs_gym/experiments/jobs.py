"""Running jobs on local cores or a Dask cluster, keeping each one's result in a folder."""

import contextlib
import functools
import hashlib
import json
import pickle
import sys
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from baselines import registry
from rs_gym import storage
from rs_gym.evaluation.users_code import users_traceback
from rs_gym.experiments.cache import Cache
from rs_gym.experiments.imports import IMPORTED, import_first
from rs_gym.experiments.provenance import OUR_CODE, code_checksum
from rs_gym.numerics.jit import Array
from rs_gym.parallel import Pool, count_workers, start_processes
from rs_gym.progress import progress

FORMAT, VERSION = "rs-gym run", 1
_MANY = 60  # jobs, from which on it pays to start processes
_WRITTEN = ("index.html", "report.json", "results.csv", "leaderboard.csv", "claims.csv")
_WRITTEN_FOLDERS = ("figures", "results", "chunks")

Output = tuple[dict[str, Any], dict[str, Array]]


@dataclass(frozen=True)
class Job:
    """A named call, `function(*arguments)`, whose output depends on nothing else."""

    name: str
    function: Callable[..., Output]
    arguments: tuple[Any, ...]
    agent: str = ""  # its name, in case the user has registered it
    keep: bool = True  # whether an output from an earlier run will do
    key: str = ""  # its name in the cache, if none of the user's code is in it
    runs_users_code: bool = False
    checksums: Callable[[], dict[str, str]] = dict  # of the user's files, wherever it is called


class Reply(NamedTuple):
    """The outcome of a job. The error is text, which unlike an exception can always be pickled."""

    output: Output | None  # after an error, any part that was finished
    error: str
    checksums: dict[str, str]  # of what it ran on
    interrupted: bool = False


def _attempt(work: Callable[[], Reply]) -> Reply:
    """Call `work`, and return any error or interrupt as a Reply.

    Every release keeps this name and `_unpack_and_run`, so that any worker can give an answer.
    """
    try:
        return work()
    except (Exception, SystemExit, KeyboardInterrupt) as error:
        said = " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
        text, finished = f"{said}\n{users_traceback(error)}", vars(error).get("finished_output")
        checksums = {OUR_CODE: code_checksum()}
        return Reply(finished, text.strip(), checksums, isinstance(error, KeyboardInterrupt))


def _run(job: Job) -> Reply:
    return Reply(job.function(*job.arguments), "", {OUR_CODE: code_checksum()})


def _packed(job: Job) -> bytes:
    """Return the job and any registered agent that it names, as bytes that only a worker opens.

    The scheduler would otherwise need the user's modules too.
    """
    import cloudpickle

    named = {job.agent: registry.USERS[job.agent]} if job.agent in registry.USERS else {}
    return pickle.dumps((IMPORTED, cloudpickle.dumps((job, named))))


def _unpack_and_run(packed: bytes) -> Reply:
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    modules, packed = pickle.loads(packed)  # from the user's own client
    import_first(modules)
    job, named = pickle.loads(packed)
    registry.USERS.update(named)
    reply = _attempt(functools.partial(_run, job))
    return reply._replace(checksums=reply.checksums | job.checksums())


class Runner:
    """A runner of jobs, which stores their outputs in a folder and skips those already there.

    The folder belongs to one `run`, a dict of settings: one that holds another raises ValueError.
    Use the runner in a `with` block, which stops any processes that it has started.
    """

    def __init__(
        self,
        folder: storage.PathLike,
        run: dict[str, Any],
        client: Any = None,
        workers: int | None = None,
        progress: bool | None = None,
        cache: Cache | None = None,
    ) -> None:
        self.folder, self.client, self.progress = Path(folder), client, progress
        self.workers, self.cache = count_workers(workers), cache
        self._processes: Any = None
        self._done: set[str] = set()  # the jobs that need no second look
        self.ran: set[str] = set()  # those that this runner ran itself
        self.id = uuid.uuid4().hex
        self._checksums = {OUR_CODE: code_checksum()}  # that every worker must have
        self._claim(json.loads(storage.to_json(run)))

    def _claim(self, run: dict[str, Any]) -> None:
        path = self.folder / "run.json"
        if self.folder.is_file():
            raise ValueError(f"{self.folder} is a file, and the report needs a folder")
        if not path.exists():
            if found := [n for n in _WRITTEN + _WRITTEN_FOLDERS if (self.folder / n).exists()]:
                raise ValueError(f"{self.folder} already holds {found[0]}; choose another folder")
            storage.write_json(path, FORMAT, VERSION, run)
        earlier = storage.read_json(path, FORMAT, VERSION)
        if changed := [key for key in run | earlier if run.get(key) != earlier.get(key)]:
            cause = f"with other settings ({', '.join(changed)})"
            if OUR_CODE in changed:
                cause = "that rs-gym made with other code or weights, so it cannot be resumed"
            raise ValueError(f"{self.folder} holds a run {cause}; choose another folder")

    def _path(self, name: str) -> Path:
        return self.folder / "chunks" / f"{hashlib.sha256(name.encode()).hexdigest()[:24]}.npz"

    def read(self, name: str) -> Output:
        """Return the stored output of the named job: its header and its arrays."""
        return storage.read_arrays(self._path(name), FORMAT, VERSION)

    def holds(self, name: str) -> bool:
        """Return whether the folder has that job's output."""
        try:
            self.read(name)
        except (FileNotFoundError, ValueError):  # a damaged chunk is simply run again
            return False
        return True

    def _finished(self, job: Job) -> bool:
        if job.name in self._done or self.holds(job.name):
            return True
        if self.cache:
            self.cache.fetch(job.key, self._path(job.name))
        return self.holds(job.name)

    def run(self, jobs: list[Job], unit: str | None = "chunks") -> dict[str, str]:
        """Run what is missing, and return the errors by job name. With no `unit`, show no bar."""
        missing = [job for job in jobs if not (job.keep and self._finished(job))]
        replies = self._replies(missing)
        errors, show = {}, self.progress if unit else False
        bar = progress("running", len(jobs), unit or "", show, len(jobs) - len(missing))
        with bar as shown, contextlib.closing(replies):
            for job, reply in replies:
                self._check_worker(job, reply)
                if reply.output:
                    storage.write_arrays(self._path(job.name), FORMAT, VERSION, *reply.output)
                    self.ran.add(job.name)
                if reply.interrupted:
                    raise KeyboardInterrupt
                if reply.error:
                    errors[job.name] = reply.error
                elif self.cache:
                    self.cache.keep(job.key, self._path(job.name))
                shown.update()
        self._done |= {job.name for job in jobs} - errors.keys()
        return errors

    def _check_worker(self, job: Job, reply: Reply) -> None:
        """Raise ValueError if a reply came from another version of our code or the user's.

        For a file that only the workers have, the first reply sets the expected checksum.
        """
        theirs = reply.checksums if isinstance(reply, Reply) else {OUR_CODE: "an earlier release"}
        if theirs.keys() - self._checksums.keys():
            self._checksums = theirs | job.checksums() | self._checksums
        for what, checksum in theirs.items():
            if checksum != self._checksums[what]:
                raise ValueError(
                    f"a worker has another version of {what}, so its results are not kept. Give "
                    "this computer and every worker the same, and start them all again"
                )

    def _start_processes(self) -> None:
        self._processes = self._processes or start_processes(self.workers)

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> Iterator[Any]:
        """Map a function of ours over the columns, in other processes if there are many calls.

        It is meant for calls that take about a second each.
        """
        if len(columns[0]) > 8:
            self._start_processes()
        found = (self._processes.map if self._processes else map)(function, *columns)
        return self._counted(found, len(columns[0]))

    def _counted(self, found: Iterator[Any], total: int) -> Iterator[Any]:
        with progress("drawing", total, "problems", self.progress) as bar:
            for item in found:
                yield item
                bar.update()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._processes:
            self._processes.shutdown(kill_workers=True)

    def _replies(self, jobs: list[Job]) -> Generator[tuple[Job, Reply], None, None]:
        """Run the jobs, and yield each with its reply as it ends.

        Without a cluster, users' code runs on this thread, where an interrupt stops it.
        """
        local = self.client is None
        if local and sum(bool(job.key) for job in jobs) >= _MANY:
            self._start_processes()
        with Pool[Job](self.workers, self.client) as pool:
            for job in jobs:
                if not local:
                    pool.submit(job, _attempt, functools.partial(_unpack_and_run, _packed(job)))
                elif not job.runs_users_code:
                    processes = self._processes if job.key else None
                    pool.submit(job, _attempt, functools.partial(_run, job), on=processes)
            for job in (job for job in jobs if local and job.runs_users_code):
                yield job, _attempt(functools.partial(_run, job))
                yield from _ended(pool, wait=False)
            while pool:
                yield from _ended(pool, wait=True)


def _ended(pool: Pool[Job], wait: bool) -> Iterator[tuple[Job, Reply]]:
    for job, outcome in pool.take(wait):
        try:
            reply = outcome()
        except Exception as error:  # such as an agent that kills every worker it meets
            reply = Reply(None, f"{type(error).__name__}: {error}", {})
        yield job, reply
