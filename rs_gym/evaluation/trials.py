"""A trial is one agent on one problem. It is played in chunks, each a range of episodes."""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from rs_gym.envs.task import Task
from rs_gym.evaluation.control_variates import Sharpness
from rs_gym.evaluation.entrants import player_for
from rs_gym.evaluation.episodes import Player, UnfitForBatches, batch_size, play
from rs_gym.evaluation.estimates import count_episodes, without_beliefs
from rs_gym.evaluation.statistics import Estimate, estimate, pooled
from rs_gym.evaluation.trace import Sums, Trace
from rs_gym.numerics.jit import Array

if TYPE_CHECKING:
    from rs_gym.evaluation.user_agents.loop import Loop

_SUM, _MEAN = "trace/", "mean/"  # before the names of a chunk's arrays that are not per episode
_SECONDS = 5.0  # that a chunk in a plain loop takes; no more than this is lost if it is killed
_JUDGED = 8, 32  # episodes that an agent is judged on: enough for _DECISIONS, within these
_DECISIONS = 1600
_WORTH_JUDGING = 10  # times as many episodes as that
_FEWEST_JUDGED = 4


class Chunk(NamedTuple):
    """What a job found. The header is plain JSON."""

    header: dict[str, Any]
    arrays: dict[str, Array]


@dataclass(eq=False)
class Trial:
    """One agent on one problem. `episodes` are its first stage, which later ones may go on from."""

    name: str
    task: Task
    agent: Any
    episodes: int
    seed: int
    sharp: Sharpness = Sharpness.USUAL
    more_to_come: bool = False  # whether there may be later stages
    is_fit: bool = False  # whether the agent has been judged fit for batches in another trial
    traced: bool = False  # whether the first stage gathers what a report's figures need
    kept: str = ""  # if set, later stages keep this metric by episode, and only means of the rest

    @functools.cached_property
    def _first_player(self) -> Player:
        try:
            return player_for(self.agent, self.task, self.seed)
        except Exception as error:
            error.add_note(f"while evaluating agent {self.name!r}")
            raise

    @functools.cached_property
    def _batch_player(self) -> Player:
        if not self._first_player.is_loop:
            return self._first_player
        return player_for(self.agent, self.task, self.seed, in_batches=True)

    @property
    def runs_users_code(self) -> bool:
        """Whether the agent or the simulator is a user's code."""
        return not self._first_player.on_threads

    def player(self, start: int, in_batches: bool = False) -> Player:
        """Return the player for the episodes from `start` on."""
        return self._batch_player if in_batches else self._first_player

    def chunks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Yield the start and stop of each chunk in which these episodes are played in batches."""
        return ranges(start, stop, batch_size(self.task))

    def play(self, player: Player, start: int, stop: int) -> dict[str, Array]:
        """Return the metrics of one batch of episodes."""
        return play(player, self.seed, start, stop, sharp=self.sharp)


def ranges(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of each piece of this size."""
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


def _scored(trial: Trial, player: Player, start: int, stop: int) -> Chunk:
    """Play episodes `start` to `stop` - 1 on the engine, a batch at a time."""
    is_traced = trial.traced and start < trial.episodes
    trace = Trace(trial.task, trial.episodes) if is_traced else None
    parts = [
        trace.play(player, trial.seed, *batch, trial.sharp) if trace else trial.play(player, *batch)
        for batch in ranges(start, stop, player.rows)
    ]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if trace:
        arrays |= {_SUM + name: sums for name, sums in trace.sums.items()}
    return Chunk({"stop": stop, "notes": player.notes, "saw_truth": player.saw_truth}, arrays)


def play_batches(trial: Trial, start: int, stop: int) -> Chunk:
    """Play a chunk in batches. If the agent proves unfit for those, the header says why."""
    try:
        header, arrays = _scored(trial, trial.player(start, in_batches=True), start, stop)
    except UnfitForBatches as reason:
        return Chunk({"objection": str(reason)}, {})
    if trial.kept and start >= trial.episodes:
        means = {_MEAN + name: estimate(values) for name, values in arrays.items()}
        arrays = {trial.kept: arrays[trial.kept]}
        arrays |= {name: np.array([own.mean, own.half_width]) for name, own in means.items()}
    return Chunk(header, arrays)


def _scored_loop(trial: Trial, loop: "Loop") -> Chunk:
    chunk = _scored(trial, loop, min(loop.measured), loop.position)
    chunk.header.update(in_loop=True, remembers=loop.remembers, seconds=loop.seconds)
    return chunk


@contextlib.contextmanager
def _keeping_finished(trial: Trial, loop: "Loop") -> Iterator[None]:
    """Give any error in the block a `finished_chunk`, if the loop had finished episodes."""
    with trial.task.problem.source.remembering():  # scoring takes the loop's samples again
        try:
            yield
        except BaseException as error:
            if loop.measured:
                vars(error)["finished_chunk"] = _scored_loop(trial, loop)
            raise


def play_in_loop(trial: Trial, start: int, stop: int, after_batches: bool = False) -> Chunk:
    """Play on from `start` in a plain loop for a few seconds, or until `stop`."""
    loop = cast("Loop", trial.player(start))
    is_made_anew = loop.position != start
    if after_batches and not is_made_anew:
        loop.refuse_if_changed(trial.seed)
    with _keeping_finished(trial, loop):
        loop.run(trial.seed, range(start, stop), _SECONDS)
        chunk = _scored_loop(trial, loop)
    chunk.header["is_made_anew"] = is_made_anew
    return chunk


def open_trial(trial: Trial) -> Chunk:
    """Find out whether a user's agent plays `in_loop`, from its first episodes there if need be."""
    loop = cast("Loop", trial.player(0))
    if not loop.is_loop or trial.is_fit:
        return Chunk({"stop": 0, "notes": loop.notes}, {})
    count = int(np.clip(_DECISIONS // trial.task.budget, *_JUDGED))
    is_worth_judging = trial.more_to_come or trial.episodes >= _WORTH_JUDGING * count
    count = min(count, trial.episodes // 2)
    if loop.how.takes == "one" or not is_worth_judging or count < _FEWEST_JUDGED:
        return play_in_loop(trial, 0, 1)
    with _keeping_finished(trial, loop):
        objection = loop.try_out(trial.seed, count)
        chunk = _scored_loop(trial, loop)
    chunk.header.update(in_loop=objection is not None, objection=objection)
    if objection is None and trial.traced:
        chunk.arrays[_SUM + "time"][:] = 0  # its speed is that in batches
    return chunk


class Played:
    """The results of a trial so far, gathered from its chunks in order.

    Attributes:
        done: how many episodes are finished.
        in_loop: whether the agent is to go on in a plain loop.
        is_sent_back: whether that is because a batch failed its check, which has just happened.
        seconds: that it has spent in a plain loop.
        sums: of the trace, if there is one.
    """

    def __init__(self) -> None:
        self.done, self.seconds = 0, 0.0
        self.in_loop = self.is_sent_back = self._saw_truth = False
        self.opening: Chunk | None = None
        self.sums: Sums = {}
        self._notes: list[str] = []
        self._metrics: dict[str, Array] = {}  # with room for episodes to come
        self._lengths: dict[str, int] = {}
        self._lean: list[tuple[int, dict[str, Array]]] = []  # sizes and means; see `Trial.kept`
        self._made_anew: list[int] = []
        self._remembers: set[bool | None] = set()

    def add(self, chunk: Chunk, room: int = 0) -> None:
        """Add the next chunk. `room` is how many episodes there will be."""
        header, arrays = chunk
        if header.get("objection"):
            self._notes.append(
                f"it plays in a plain loop, which is slow: {header['objection']}. If each row's "
                "action rests on that row alone, pass rs_gym.batched(agent)"
            )
        if "stop" not in header:
            self._send_back()
            return
        stop = header["stop"]
        for name, values in arrays.items():
            if name.startswith(_SUM):
                name = name.removeprefix(_SUM)
                self.sums[name] = self.sums.get(name, 0) + values
            elif not name.startswith(_MEAN):
                own = self._metrics.get(name, np.empty(0))
                if len(own) < stop:
                    own = self._metrics[name] = np.resize(own, max(stop, room))
                own[self.done : stop] = values
                self._lengths[name] = stop
        if _MEAN + "samples" in arrays:
            self._lean.append((stop - self.done, arrays))
        if header.get("is_made_anew"):
            self._made_anew.append(self.done)
        self.seconds += header.get("seconds", 0.0)
        self._remembers.add(header.get("remembers"))
        self._notes += [note for note in header["notes"] if note not in self._notes]
        self._saw_truth |= header.get("saw_truth", False)
        self.done, self.in_loop, self.is_sent_back = stop, header.get("in_loop", False), False

    def _send_back(self) -> None:
        """Drop what the batches found, and go on from the opening in a plain loop."""
        self.done, self.sums, self._lengths, self._lean = 0, {}, {}, []
        self.add(cast(Chunk, self.opening))
        self.in_loop = self.is_sent_back = True

    @property
    def remembers(self) -> bool | None:
        """Whether the agent was seen to change from one episode to the next; None if unknown."""
        return max((seen for seen in self._remembers if seen is not None), default=None)

    @property
    def notes(self) -> list[str]:
        """What a reader of its results should be told."""
        if not self._made_anew or self.remembers is False:
            return self._notes
        lost = f"it was made anew at episode {self._made_anew[0]}, and lost anything it had learned"
        return [*self._notes, lost]

    @property
    def metrics(self) -> dict[str, Array]:
        """Each metric by episode, as far as it was kept."""
        found = {name: self._metrics[name][:length] for name, length in self._lengths.items()}
        return without_beliefs(found) if self._saw_truth else found

    @property
    def means(self) -> dict[str, Estimate]:
        """The mean of each metric, over all the episodes."""
        whole = self._lengths["samples"]
        sizes = [whole, *(size for size, _ in self._lean)]
        return {
            name: pooled(
                [estimate(own[:whole]), *(Estimate(*lean[_MEAN + name]) for _, lean in self._lean)],
                sizes,
            )
            for name, own in self.metrics.items()
        }


@dataclass
class Method:
    """The results of an agent, or of several that differ only in the seed of their training."""

    runs: Sequence[Played]

    @functools.cached_property
    def metrics(self) -> dict[str, Array]:
        """Each metric that all the runs have, as (runs, episodes); or those of a single run."""
        first, *others = runs = [run.metrics for run in self.runs]
        if not others:
            return first
        found = {}
        for name in (name for name in first if all(name in own for own in others)):
            common = min(len(own[name]) for own in runs)
            found[name] = np.stack([own[name][:common] for own in runs])
        return found

    @property
    def means(self) -> dict[str, Estimate]:
        """The mean of each metric."""
        if len(self.runs) == 1:
            return self.runs[0].means
        return {name: estimate(values) for name, values in self.metrics.items()}

    @property
    def notes(self) -> list[str]:
        """What a reader of its results should be told."""
        return list(dict.fromkeys(note for run in self.runs for note in run.notes))


def in_common(played: Mapping[str, Method]) -> dict[str, dict[str, Array]]:
    """Return each agent's metrics on the episodes that all have finished. Skip any with none."""
    begun = {name: own for name, own in played.items() if all(run.done for run in own.runs)}
    metrics = {name: own.metrics for name, own in begun.items()}
    common = count_episodes(metrics)
    return {
        agent: {name: values[..., :common] for name, values in own.items()}
        for agent, own in metrics.items()
    }
