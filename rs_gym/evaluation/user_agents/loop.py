"""Playing a user's agent in a plain Gymnasium loop, and trying whether it needs one."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator

import numpy as np

from rs_gym.envs.single import SingleEnv
from rs_gym.envs.task import Task
from rs_gym.evaluation import layers
from rs_gym.evaluation.entrants import Entrant
from rs_gym.evaluation.episodes import Act
from rs_gym.evaluation.user_agents import judging
from rs_gym.evaluation.user_agents.calling import each_part, repeated
from rs_gym.evaluation.user_agents.judging import Decision, Transcript
from rs_gym.evaluation.user_agents.lanes import CopiedStack, OwnStack
from rs_gym.evaluation.user_agents.visiting import Visiting, failure, locating, replay
from rs_gym.evaluation.users_code import reseed, seeded

_SLOW, _TIMED_ROWS = 1e-3, 8  # seconds for each row, in a batch of so many, that make it useless
_TIMED_FOR = 0.2  # seconds
_FIRST_LOOK = 3  # episodes, after which an agent that is slow or that changes is judged no further
_SAW_THE_TRUTH = (
    "it copies its environment, and a copy holds the truth and the coming noise. No real policy "
    "has those: look ahead with rs_gym.imagine"
)
_CHANGES = "it or a wrapper changes as it plays, if only by a counter or a generator of its own"
_HIDES = "it or a wrapper cannot be pickled, which is how it would be seen to keep no memory"


class Loop(Visiting):
    """A player that runs one episode after another on one environment, as a user's loop would.

    `run` plays episodes. Then `episodes.play` scores them, by replaying their actions.

    Attributes:
        measured: by episode, the engine's actions in those of the latest `run`.
        seconds: that those took.
        position: the episode that would follow the last one played.
    """

    is_loop = needs_episodes = True

    def __init__(self, how: Entrant, task: Task, shown: Task) -> None:
        super().__init__(how, task, shown)
        self.measured: dict[int, list[int]] = {}
        self.position = self._played = 0
        self.seconds = 0.0
        home = how.home if isinstance(layers.peel(how.home)[1], SingleEnv) else None
        env = home if how.env is None else how.env
        is_single = isinstance(layers.peel(env)[1], SingleEnv)
        self._stack = OwnStack(env, shown, home) if is_single else CopiedStack(env, shown)
        self._on_trial = 0  # how many of its first episodes it is judged on
        self._transcripts: list[Transcript] = []
        self._snapshots: list[bytes | None] = []

    @property
    def remembers(self) -> bool | None:
        """Whether it or a wrapper changes from one episode to the next; None if that is unknown."""
        if len(self._snapshots) < 2 or None in self._snapshots:
            return None
        return len(set(self._snapshots)) > 1

    def run(self, seed: int, episodes: Iterable[int], seconds: float = math.inf) -> None:
        """Play at least one of `episodes`, and go on for so many seconds."""
        self.measured, self.seconds = {}, 0.0
        self._run(seed, episodes, time.monotonic() + seconds)

    def _run(self, seed: int, episodes: Iterable[int], deadline: float = math.inf) -> None:
        lane, began = self._stack.lanes[0], time.monotonic()

        def place() -> str:
            return f"in episode {lane.episode}, after {len(lane.measured)} steps"

        try:
            with seeded(seed), self._stack.in_use(), locating(place):
                for episode in episodes:
                    self._play(seed, episode)
                    self.measured[episode] = lane.measured
                    self.position, self._played = episode + 1, self._played + 1
                    if time.monotonic() > deadline:
                        break
        finally:
            self.seconds += time.monotonic() - began
            if lane.was_copied and not self.saw_truth:
                self.saw_truth = True
                self.notes.append(_SAW_THE_TRUTH)

    def _play(self, seed: int, episode: int) -> None:
        stack, lane, transcript = self._stack, self._stack.lanes[0], []
        is_on_trial = self._played < self._on_trial
        reseed(seed, episode)
        keys, width = self._keys(seed, [episode]), len(stack.lanes)
        # A vector's other lanes shadow the first, since the wrappers around it expect them.
        obs, info = stack.reset(seed, [episode] * width)[0]
        self.caller.begin()
        if self._played in (1, 2, self._on_trial - 1):  # the first may set things up
            self._snapshots.append(judging.snapshot(self.agent, stack.env)[0])
        while not lane.finished:
            masks = self._masks([stack])
            masks = None if masks is None else masks[:1]
            shown = each_part(np.copy, obs) if is_on_trial else None  # an agent may write in it
            lane.is_deciding = True
            try:
                action = self.caller.decide(obs, masks, keys, info)
            finally:
                lane.is_deciding = False
            if is_on_trial:
                transcript.append(Decision(shown, masks, keys, action, lane.belief))
            if self.how.env is None and np.ndim(action):
                self._check_shape(np.shape(action), 1)
            obs, info = stack.step([action] * width)[0]
            keys = keys + np.uint64(1)
        if is_on_trial:
            self._transcripts.append(transcript)

    @contextlib.contextmanager
    def batch(self, seed: int, episodes: range) -> Iterator[Act]:
        self.seconds_ahead = self.caller.seconds
        yield replay([self.measured[episode] for episode in episodes])

    def try_out(self, seed: int, episodes: int) -> str | None:
        """Play up to so many episodes; return why it must stay in the loop, or None if it need not.

        The text is empty if batches are no use to it.
        """
        self._on_trial = episodes
        for stop, objection in ((_FIRST_LOOK, self._too_slow), (episodes, self._differs)):
            self._run(seed, range(self.position, stop))
            if self.saw_truth or (self.caller.takes_info and self.how.env is not None):
                return ""
            if self.remembers is not False:
                return _CHANGES if self.remembers else _HIDES
            try:
                with seeded(seed):
                    found = objection()
            except Exception as error:
                found = failure(error)
            if found is not None:
                return found
        return None

    def _too_slow(self) -> str | None:
        """Return "" if each row takes long, in a batch too. An interrupt would then lose much."""
        first = self._transcripts[0][0]
        each = self.caller.seconds / sum(map(len, self._transcripts))
        if each < _SLOW:
            return None
        masks = None if first.masks is None else first.masks.repeat(_TIMED_ROWS, axis=0)
        keys, deadline = first.keys.repeat(_TIMED_ROWS), self.caller.seconds + _TIMED_FOR
        while self.caller.seconds < deadline:  # one call may be slow by chance
            before = self.caller.seconds
            self.caller.begin()
            self.caller(repeated(first.obs, _TIMED_ROWS), masks, keys)
            if self.caller.seconds - before <= _TIMED_ROWS * max(each / 2, _SLOW):
                return None
        return ""

    def _differs(self) -> str | None:
        """Return how it differs when shown its episodes as a batch, and then one of them alone."""
        caller, rows = self.caller, self.caller.least_rows
        if not judging.repeats(caller, self.shown, self._transcripts, in_a_batch=True):
            return judging.DIFFERS
        is_same = judging.repeats(caller, self.shown, self._transcripts[:1], in_a_batch=False)
        return None if is_same and caller.least_rows == rows else _CHANGES

    def refuse_if_changed(self, seed: int) -> None:
        """Raise ValueError if the batches that it has played since its trial have changed it."""
        with seeded(seed):
            is_same = judging.repeats(self.caller, self.shown, self._transcripts, in_a_batch=False)
            is_random = not is_same and not judging.repeats_itself(self.caller, self._transcripts)
        if not (is_same or is_random):
            raise ValueError(
                "the agent has changed while it played batches, so a plain loop's loss can no "
                "longer be found: make it anew, and pass rs_gym.one_at_a_time(agent)"
            )
