"""Playing one agent through the episodes of a seed, in order, keeping each that is finished."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rs_gym.evaluation.control_variates import Sharpness
from rs_gym.evaluation.episodes import play
from rs_gym.evaluation.estimates import without_beliefs
from rs_gym.evaluation.players import PlainLoop, Player
from rs_gym.evaluation.user_agents.batching import review
from rs_gym.numerics.jit import Array
from rs_gym.parallel import in_order


class Contestant:
    """One agent's progress through an evaluation, with the metrics of its finished episodes.

    `done` counts the finished episodes. `advance` is called with each change in that count, which
    is negative when the agent starts again in batches.
    """

    def __init__(
        self,
        player: Player,
        seed: int,
        sharp: Sharpness,
        workers: int = 1,
        advance: Callable[[int], Any] = int,
    ) -> None:
        self.player, self.seed, self.sharp = player, seed, sharp
        self.workers, self.advance = workers, advance
        self.done = 0
        self._metrics: dict[str, Array] = {}

    @property
    def is_in_loop(self) -> bool:
        """Whether the agent plays one episode at a time."""
        return isinstance(self.player, PlainLoop)

    def metrics(self, episodes: int | None = None) -> dict[str, Array]:
        """Return the metrics of the finished episodes, or of as many of them as asked."""
        found = {name: own[: episodes or self.done] for name, own in self._metrics.items()}
        return without_beliefs(found) if self.player.saw_truth else found

    def begin(self) -> None:
        """Play the first episodes of an agent in a plain loop, and move it to batches if it is fit.

        An agent that moves starts again from episode 0. One that is already in batches is left
        alone.
        """
        if not isinstance(loop := self.player, PlainLoop):
            return
        self.play_to(1)
        while loop.trial and (player := review(loop, self.seed)) is loop:
            self.play_to(self.done + bool(loop.trial))
        if loop.earned_batches:
            self.advance(-self.done)
            self.player, self.done = player, 0

    def play_to(self, episodes: int) -> None:
        """Play until that many episodes are finished."""
        player, size = self.player, self.player.rows
        parts = in_order(
            lambda start: play(
                player, self.seed, start, min(start + size, episodes), sharp=self.sharp
            ),
            range(self.done, episodes, size),
            self.workers if player.on_threads else 1,
        )
        for part in parts:
            count = len(part["samples"])
            for name, values in part.items():
                own = self._metrics.get(name, np.empty(0))
                if len(own) < episodes:  # a loop is asked for one more at a time
                    own = self._metrics[name] = np.resize(own, episodes * (1 + self.is_in_loop))
                own[self.done : self.done + count] = values
            self.done += count
            self.advance(count)


def run_agent(
    player: Player,
    episodes: int,
    seed: int,
    workers: int,
    sharp: Sharpness = Sharpness.PLAIN,
    advance: Callable[[int], Any] = int,
) -> dict[str, Array]:
    """Return the metrics of episodes 0 to `episodes` - 1."""
    contestant = Contestant(player, seed, sharp, workers, advance)
    contestant.begin()
    contestant.play_to(episodes)
    return contestant.metrics()
