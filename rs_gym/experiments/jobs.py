"""The runner of long work: on local cores or a Dask cluster, keeping each chunk as it ends."""

import collections
import contextlib
import functools
import logging
import pickle
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self, cast

import numpy as np

from baselines import registry
from rs_gym.evaluation.runner import Job, Runner, Take, Wanted
from rs_gym.evaluation.trials import Chunk, Played, Trial, open_trial, play_batches, play_in_loop
from rs_gym.evaluation.users_code import users_traceback
from rs_gym.experiments import trials
from rs_gym.experiments.imports import IMPORTED, import_first
from rs_gym.experiments.provenance import OUR_CODE, checksums, code_checksum
from rs_gym.experiments.specs import parse_spec
from rs_gym.experiments.store import Store
from rs_gym.experiments.trials import NamedTrial
from rs_gym.numerics.jit import Array
from rs_gym.parallel import Pool, start_processes
from rs_gym.progress import progress

_MANY = 60  # jobs, from which on it pays to start processes
_MANY_FIGURES = 8
_REPLAYED = 50  # of so many stored episodes of a plain loop, one is played again on resuming
_DEAR = 60.0  # seconds of stored play, which are not thrown away on a doubt
_ROUNDING = 1e-9  # by which kinds of processor may differ


class Reply(NamedTuple):
    """The outcome of a job. The error is text, which unlike an exception can always be pickled."""

    output: Chunk | None  # after an error, any part that was finished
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
        text, finished = f"{said}\n{users_traceback(error)}", vars(error).get("finished_chunk")
        ours = {OUR_CODE: code_checksum()}
        return Reply(finished, text.strip(), ours, isinstance(error, KeyboardInterrupt))


def _run(job: Job) -> Reply:
    return Reply(job.function(job.trial, *job.arguments), "", {OUR_CODE: code_checksum()})


def _packed(job: Job) -> bytes:
    """Return the job and any registered agent that it names, as bytes that only a worker opens.

    The scheduler would otherwise need the user's modules too.
    """
    import cloudpickle

    name = parse_spec(job.trial.agent).head
    named = {name: registry.USERS[name]} if name in registry.USERS else {}
    return pickle.dumps((IMPORTED, cloudpickle.dumps((job, named))))


def _unpack_and_run(packed: bytes) -> Reply:
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    modules, packed = pickle.loads(packed)  # from the user's own client
    import_first(modules)
    job, named = pickle.loads(packed)
    registry.USERS.update(named)
    reply = _attempt(functools.partial(_run, job))
    return reply._replace(checksums=reply.checksums | checksums(job.trial.task, job.trial.agent))


def _key(job: Job) -> str:
    """Return the name under which a job's chunk is stored."""
    trial, place = cast(NamedTrial, job.trial), job.arguments
    if job.function is play_in_loop:  # which goes as far as its time allows
        place = place[:1]
    elif job.function is play_batches and place[0] >= trial.episodes:
        place += (trial.kept,)
    return "-".join([trial.key, job.function.__name__, *map(str, place)])


def _agree(found: dict[str, Array], stored: dict[str, Array]) -> bool:
    """Return whether two sets of episodes came out the same, in every metric of the second."""
    return all(
        name in found and np.allclose(found[name], values, _ROUNDING, 0, equal_nan=True)
        for name, values in stored.items()
        if "/" not in name
    )


class StoredRunner(Runner):
    """A runner that skips what its store holds, and puts errors on record rather than raising them.

    Use it in a `with` block, which stops any processes that it has started.

    Args:
        client: of a Dask cluster, which then does all the work.
        resume: whether to trust that users' agents are still those whose chunks are stored.
    """

    def __init__(
        self,
        store: Store,
        client: Any = None,
        workers: int | None = None,
        progress: bool | None = None,
        resume: bool = False,
    ) -> None:
        super().__init__(workers)
        self.store, self.client, self.progress, self.resume = store, client, progress, resume
        self._processes: Any = None
        self._checksums = {OUR_CODE: code_checksum()}  # that every worker must have

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        trials.release_agents()
        if self._processes:
            self._processes.shutdown(kill_workers=True)

    def note(self, text: str) -> None:
        """Leave notes to the report."""

    def turns(self, looping: Wanted) -> Wanted:
        """Return all of them for a cluster, and else the first: its agent is the one kept alive."""
        playing = list(looping)[: None if self.client else 1]
        return {
            trial: trial.episodes if self.played[trial].done < trial.episodes else looping[trial]
            for trial in playing
        }

    def play(self, wanted: Wanted) -> None:
        new = [own for own in wanted if own.runs_users_code and not self.played[own].opening]
        done = sum(min(self.played[trial].done, episodes) for trial, episodes in wanted.items())
        with progress("playing", sum(wanted.values()), "episodes", self.progress, done) as bar:
            self.advance = bar.update
            for trial in cast(list[NamedTrial], new):
                if not (self.resume or self._is_as_stored(trial)):
                    self.store.remove(trial.key)
            self.open(dict.fromkeys(new, 0))
            in_batches = [trial for trial in new if not self.played[trial].in_loop]
            self.run([Job(trials.probe, trial) for trial in in_batches], lambda *_: None)
            super().play(wanted)

    def tune(self, episodes: dict[NamedTrial, int]) -> dict[NamedTrial, str]:
        """Tune each trial's agent on so many episodes; return its new spec, unless it failed."""
        found = {}
        for trial in episodes:
            if trial.runs_users_code and not self.resume:  # no replay could vouch for every choice
                self.store.remove(trial.key)
        with progress("tuning", len(episodes), "agents", self.progress) as bar:

            def take(job: Job, chunk: Chunk) -> None:
                found[cast(NamedTrial, job.trial)] = chunk.header["spec"]
                bar.update()

            self.run([Job(trials.tune_agent, trial, (n,)) for trial, n in episodes.items()], take)
        return found

    def _is_as_stored(self, trial: NamedTrial) -> bool:
        """Return whether some stored episodes of a user's agent come out the same again.

        Code may load weights or a prompt from anywhere, so no file's checksum can say that.

        Raises:
            ValueError: if that cannot be told, and they could not just be played again.
        """
        opening = self.store.read(_key(Job(open_trial, trial)))
        if opening is None:
            return False
        played, checks = Played(), []
        played.add(opening)
        if not played.in_loop:
            probed = self.store.read(_key(Job(trials.probe, trial)))
            if probed is None:
                return False
            checks.append((Job(trials.probe, trial), probed.arrays))
        while chunk := self.store.read(_key(Job(play_in_loop, trial, (played.done,)))):
            played.add(chunk)
        if played.remembers:  # then no episode can be played again without all those before it
            if played.seconds > _DEAR:
                self._refuse(trial, "changes as it plays")
            return False
        if played.done:
            count = min(played.done // _REPLAYED + 2, played.done)
            some = np.linspace(0, played.done - 1, count).astype(int).tolist()
            stored = {name: values[some] for name, values in played.metrics.items()}
            checks.append((Job(trials.replay, trial, (some,)), stored))
        for job, stored in checks:
            found = self._afresh(job)
            if found is None or _agree(found, stored):
                continue
            again = self._afresh(job)
            if again is not None and not _agree(again, found):
                self._refuse(trial, "does not repeat itself")
            changed = "warning: %s is not as it was in the earlier run, so it plays again"
            logging.getLogger("rs_gym").warning(changed, trial.agent)
            return False
        return True

    def _refuse(self, trial: Trial, reason: str) -> None:
        raise ValueError(
            f"{trial.agent} {reason}, so its episodes in {self.store.folder} cannot be checked. If "
            "it is the same agent, go on with --resume (resume=True); or else choose another folder"
        )

    def _afresh(self, job: Job) -> dict[str, Array] | None:
        """Return a job's arrays without using the store; None if it fails, which goes on record."""
        ((_, reply),) = self._checked_replies([job])
        return None if reply.error or reply.output is None else reply.output.arrays

    def run(self, jobs: Sequence[Job], take: Take) -> None:
        ended: dict[Job, Chunk | None] = {}
        queues: dict[Trial, collections.deque[Job]] = collections.defaultdict(collections.deque)

        def take_in_order(job: Job, chunk: Chunk | None) -> None:
            ended[job], queue = chunk, queues[job.trial]
            while queue and ended.get(queue[0]) and not self.is_called_off(queue[0]):
                take(queue[0], cast(Chunk, ended.pop(queue.popleft())))

        for job in jobs:
            queues[job.trial].append(job)
            take_in_order(job, self.store.read(_key(job), _is_shared(job)))
        missing = [job for job in jobs if job in ended and not ended[job]]
        missing = [job for job in missing if not self.is_called_off(job)]
        with contextlib.closing(self._checked_replies(missing)) as replies:
            for job, reply in replies:
                if reply.output:
                    self.store.write(_key(job), reply.output, _is_shared(job))
                take_in_order(job, reply.output)

    def _checked_replies(self, jobs: list[Job]) -> Generator[tuple[Job, Reply], None, None]:
        with contextlib.closing(self._replies(jobs)) as replies:
            for job, reply in replies:
                self._check_worker(job, reply)
                if reply.error:
                    self.errors.setdefault(job.trial, reply.error)
                yield job, reply
                if reply.interrupted:
                    raise KeyboardInterrupt

    def _check_worker(self, job: Job, reply: Reply) -> None:
        """Raise ValueError if a reply came from another version of our code or the user's.

        For a file that only the workers have, the first reply sets the expected checksum.
        """
        theirs = reply.checksums if isinstance(reply, Reply) else {OUR_CODE: "an earlier release"}
        if theirs.keys() - self._checksums.keys():
            self._checksums = theirs | checksums(job.trial.task, job.trial.agent) | self._checksums
        for what, checksum in theirs.items():
            if checksum != self._checksums[what]:
                raise ValueError(
                    f"a worker has another version of {what}, so its results are not kept. Give "
                    "this computer and every worker the same, and start them all again"
                )

    def _replies(self, jobs: list[Job]) -> Generator[tuple[Job, Reply], None, None]:
        """Run the jobs, and yield each with its reply as it ends.

        Without a cluster, users' code runs on this thread, where an interrupt stops it.
        """
        is_local = self.client is None
        if is_local and sum(map(_is_shared, jobs)) >= _MANY:
            self._processes = self._processes or start_processes(self.workers)
        with Pool[Job](self.workers, self.client) as pool:
            for job in jobs:
                if not is_local:
                    pool.submit(job, _attempt, functools.partial(_unpack_and_run, _packed(job)))
                elif not job.trial.runs_users_code:
                    processes = self._processes if _is_shared(job) else None
                    pool.submit(job, _attempt, functools.partial(_run, job), on=processes)
            for job in jobs:
                if is_local and job.trial.runs_users_code and not self.is_called_off(job):
                    yield job, _attempt(functools.partial(_run, job))
                    yield from _ended(pool, wait=False)
            while pool:
                yield from _ended(pool, wait=True)

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> Iterator[Any]:
        """Map a function of ours that draws figures, in other processes if there are many."""
        if len(columns[0]) > _MANY_FIGURES:
            self._processes = self._processes or start_processes(self.workers)
        found = (self._processes.map if self._processes else map)(function, *columns)
        with progress("drawing", len(columns[0]), "problems", self.progress) as bar:
            for item in found:
                yield item
                bar.update()


def _is_shared(job: Job) -> bool:
    return cast(NamedTrial, job.trial).is_shared


def _ended(pool: Pool[Job], wait: bool) -> Iterator[tuple[Job, Reply]]:
    for job, outcome in pool.take(wait):
        try:
            reply = outcome()
        except Exception as error:  # such as an agent that kills every worker it meets
            reply = Reply(None, f"{type(error).__name__}: {error}", {})
        yield job, reply
