"""Showing the episode that is being played through the environments that an agent holds.

In a plain loop an agent can read its environment, as with `env.render()`. So while it plays, the
user's environments are borrowed: each is given a window on the episode in place of its own, which
also tells us how it is used. Afterwards they are as they were.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rs_gym.envs.engine import Engine
from rs_gym.envs.single import SingleEnv
from rs_gym.evaluation import layers

_COPY = "a copy"
_SECRETS = {_COPY, "episodes", "_arrays"}  # each holds the truth, or gives it away
# What tells libraries' wrappers that an episode has begun, and that they have checked its start.
_UNDERWAY = {"_has_reset": True, "needs_reset": False} | {
    f"checked_{name}": True for name in ("reset", "step", "render", "data_reuse")
}
_SAW_THE_TRUTH = (
    "it copies its environment or looks inside it, and a copy holds the truth and the coming "
    "noise. No real policy has those: look ahead with rs_gym.imagine"
)
_ANOTHER = (
    "it reads an environment that is not the one being played. If it should be, pass (agent, env), "
    "or on the command line name a function that takes env and returns the agent"
)


class Window:
    """A proxy for an environment's engine, which reports each use of it to `open_for`."""

    def __init__(self, open_for: Callable[[str], Engine]) -> None:
        self._open_for = open_for

    def __getattr__(self, name: str) -> Any:
        return getattr(self._open_for(name), name)

    def __deepcopy__(self, memo: dict[int, Any]) -> Engine:
        return copy.deepcopy(self._open_for(_COPY), memo)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return copy.copy, (self._open_for(_COPY),)


@contextlib.contextmanager
def _with_attributes(thing: Any, attributes: dict[str, Any]) -> Iterator[None]:
    own, thing.__dict__ = vars(thing), attributes
    try:
        yield
    finally:
        thing.__dict__ = own


class Loan:
    """A loan of the environments that an agent may read, for as long as it plays.

    Those that it takes for its own, `given`, show the episode being played. Any `others` that it
    holds are only watched.

    Attributes:
        engine: the episode to show. It is None while batches are played, which have no one episode.
        deciding: whether the agent's own code is running.
        was_read: whether the episode was ever used in another way than through observations.
        saw_truth: whether such a use could have given the truth away.
    """

    def __init__(self, given: Sequence[Any], others: Sequence[Any]) -> None:
        self._given = list({id(part): part for env in given for part in layers.parts(env)}.values())
        self._others = [
            env
            for env in others
            if getattr(env, "__dict__", {}).get("_engine")
            and all(env is not g for g in self._given)
        ]
        self.engine: Engine | None = None
        self.deciding = self.was_read = self.saw_truth = False
        self._uses_of_others: set[str] = set()
        self._refusal: ValueError | None = None

    @property
    def notes(self) -> list[str]:
        """The warnings that the agent may have seen the truth, or has read another environment."""
        reads_another = self._uses_of_others and "step" not in self._uses_of_others
        return [_SAW_THE_TRUTH] * self.saw_truth + [_ANOTHER] * bool(reads_another)

    def _refuse(self, reason: str) -> ValueError:
        self._refusal = ValueError(reason)  # kept, in case the agent catches it
        return self._refusal

    def forget_refusal(self) -> None:
        """Let the agent go on in a plain loop, after a batch has been refused."""
        self._refusal = None

    def _of_single(self, use: str) -> Engine:
        if use == "step":
            raise self._refuse(
                "the agent steps the environment that it is being played on, which would take real "
                "samples. To look ahead, use rs_gym.imagine"
            )
        if self.engine is None:
            raise self._refuse(
                "the agent reads its environment, which a batch of episodes cannot show: pass "
                "rs_gym.one_at_a_time(agent), and let it take one observation"
            )
        self.was_read, self.saw_truth = True, self.saw_truth or use in _SECRETS
        return self.engine

    def _of_vector(self, use: str) -> Engine:
        raise self._refuse(
            "the agent reads a vector environment, whose episodes are not those being played: "
            "give it and evaluate one environment from gym.make"
        )

    def window_on(self, engine: Engine) -> Any:
        """Show this episode from now on, and return the proxy that its lane keeps as its engine."""
        self.engine = engine
        return Window(
            lambda use: self._of_single(use) if self.deciding or use in _SECRETS else engine
        )

    @contextlib.contextmanager
    def _watching(self, env: Any) -> Iterator[None]:
        def note(use: str) -> Engine:
            self._uses_of_others.add(use)
            return engine

        engine, window = env._engine, Window(note)
        env._engine = window
        try:
            yield
        finally:
            if env._engine is window:  # otherwise the agent has reset it, as its own simulator
                env._engine = engine

    @contextlib.contextmanager
    def borrowed(self, stand_ins: dict[int, Any] | None = None) -> Iterator[None]:
        """Borrow the environments for a `with` block, and restore them afterwards.

        `stand_ins` maps the ids of environments and wrappers to their copies. A wrapper shares its
        copy's attributes meanwhile. A forbidden use raises ValueError, even if the agent caught it.
        """
        with contextlib.ExitStack() as stack:
            for part in self._given:
                own, stand_in = vars(part), (stand_ins or {}).get(id(part))
                if isinstance(part, SingleEnv):
                    shown = {"_engine": Window(self._of_single), "_over": False, "_ready": []}
                    own = own | shown | ({"task": stand_in.task} if stand_in else {})
                elif stand_in is not None:
                    own = vars(stand_in)
                elif "_engine" in own:
                    own = own | {"_engine": Window(self._of_vector)}
                else:
                    own = own | {name: _UNDERWAY[name] for name in own.keys() & _UNDERWAY.keys()}
                stack.enter_context(_with_attributes(part, own))
            for env in self._others:
                stack.enter_context(self._watching(env))
            try:
                yield
            finally:
                self.engine = None
            if self._refusal:
                raise self._refusal
