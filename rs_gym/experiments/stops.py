"""The losses of many stopping rules, from playing one sampling rule once.

A stopping rule only says where an episode ends, so all of them see the same samples until then.
"""

from collections.abc import Sequence

import numpy as np

from baselines.stopping import StoppingRule
from rs_gym.envs.engine import Engine
from rs_gym.evaluation.control_variates import Sharpness
from rs_gym.evaluation.episodes import Act, Player, play
from rs_gym.numerics.jit import Array

Rule = tuple[str, float]  # `stop` and `threshold`
_HOPELESS = 1.25  # times another's whole loss: what a rule may spend on samples before it is out


class _Stops:
    """This goes between a batch of episodes and their agent, and notes where each rule stops.

    Attributes:
        losses: (rules, episodes). It is NaN until the rule stops, and infinite if it is out.
    """

    def __init__(self, player: Player, rules: Sequence[Rule], episodes: int) -> None:
        self.task, self.kinds = player.task, np.array([kind for kind, _ in rules])
        self.thresholds = np.array([threshold for _, threshold in rules], float)
        self.rules = {kind: StoppingRule(self.task, kind, None) for kind, _ in rules}
        self.losses, self.paid = np.full((2, len(rules), episodes), np.nan)

    def __call__(self, act: Act, engine: Engine, keys: Array, rows: Array) -> Array:
        task, is_going = self.task, np.isnan(self.losses[:, rows])
        stopping, obs = np.zeros_like(is_going), task.problem.narrowed(engine.obs)
        for kind, rule in self.rules.items():
            if (own := (self.kinds == kind) & is_going.any(axis=1)).any():
                stopping[own] = is_going[own] & rule.stops_at(obs, self.thresholds[own].tolist())
        self.paid[:, rows] = np.where(is_going, engine.episodes.paid, self.paid[:, rows])
        if (some := np.flatnonzero(stopping.any(axis=0))).size:
            expects, before = task.expects_loss, self.losses[:, rows[some]]
            now = (
                task.expected_loss(engine.episodes, some)
                if expects
                else engine.metrics(some)["loss"]
            )
            self.losses[:, rows[some]] = np.where(stopping[:, some], now, before)
        least = np.fmin.reduce(self.losses.sum(axis=1))
        self.losses[self.paid.sum(axis=1) > _HOPELESS * least] = np.inf
        return np.where(np.isnan(self.losses[:, rows]).any(axis=0), act(engine, keys, rows), task.m)


def losses_by_rule(
    player: Player, rules: Sequence[Rule], seed: int, start: int, stop: int
) -> Array:
    """Return the losses (rules, episodes) of a batch, for a player that never stops by itself.

    They are expected losses where the task has those. A rule that is sure to lose is not played out
    to the cap, and has infinite losses.
    """
    stops = _Stops(player, rules, stop - start)
    metrics = play(player, seed, start, stop, around=stops, sharp=Sharpness.EXPECTED)
    at_the_cap = metrics.get("expected_loss", metrics["loss"])
    return np.where(np.isnan(stops.losses), at_the_cap, stops.losses)
