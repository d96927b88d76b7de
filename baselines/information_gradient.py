"""Policies that lower the entropy of which alternative is best (Delshad and Khademi, 2020)."""

from typing import Any, ClassVar

import numpy as np

from baselines.base import Baseline, Grid
from rs_gym import checks
from rs_gym.beliefs.state import leaders
from rs_gym.envs.task import Task
from rs_gym.information.entropy.gain import MAX_ALTERNATIVES
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import uniforms

_TIES = 1 << 40  # the stream of its key that breaks ties
_ROUNDING = 1e-11  # scores this close, as a share of the highest, are tied


class IG(Baseline):
    """Measure where one sample lowers the entropy most. Scores are log gains; ties are random."""

    name = "ig"
    effort = 20
    needs = ("log_gains",)

    def objection(self, task: Task) -> str | None:
        if task.m > MAX_ALTERNATIVES:
            return f"its limit is {MAX_ALTERNATIVES:,} alternatives"
        return None

    def _scores(self, obs: Array, keys: Array) -> Array:
        return self.task.values.log_gains(obs)

    def _best(self, obs: Array, keys: Array, scores: Array) -> Array:
        top = scores.max(axis=1, keepdims=True)
        tied = scores >= top - _ROUNDING * np.minimum(np.abs(top), 1e3)
        return leaders(tied * uniforms(keys, _TIES, self.m), self.m)


class AIG(IG):
    """IG with Slepian's bounds for the probabilities of being best. Scores are gains in nats.

    Once a wrong selection has a chance below 1e-7 the two coincide, and so do their scores.
    `centred` leaves out a drift of the bounds, for which the paper's rule oversamples the leader.
    """

    name = "aig"
    needs = ("approximate_gains",)
    grid: ClassVar[Grid] = {"centred": [False, True]}

    def __init__(
        self,
        env: Any,
        *,
        centred: bool = False,
        warmup: int | None = None,
        stop: str | None = None,
        threshold: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(env, warmup=warmup, stop=stop, threshold=threshold, seed=seed)
        self.centred = checks.flag("centred", centred)

    def _scores(self, obs: Array, keys: Array) -> Array:
        return self.task.values.approximate_gains(obs, self.centred)
