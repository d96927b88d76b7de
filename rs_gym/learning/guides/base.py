"""The analytic rule that a network starts from and corrects, with the inputs that go with it.

An untrained network acts just as its guide does, so training begins at the best classic.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from rs_gym.envs.task import Task
from rs_gym.learning.features import GAIN, KNOWN, ONE, PRIOR, STOP_PRIOR, WEIGHT
from rs_gym.learning.network_inputs import N_COMMON, ScaledBeliefs, falling_at, nearness_at
from rs_gym.numerics.jit import Array, single
from rs_gym.numerics.simd import log32


@single
def _follow(behind: Array, prior: Array, weight: Array, advice: Array) -> None:
    """A logit follows the guide for the first 4 below its choice, then flattens."""
    for i in range(len(behind)):
        for e in range(behind.shape[1]):
            lag = behind[i, e]
            prior[i, e] = -4.0 * log32(1.0 + 0.25 * lag)
            weight[i, e], advice[i, e] = nearness_at(lag), falling_at(0.5 * lag)


class Advice(NamedTuple):
    behind: Array  # how far each alternative is from the guide's choice, in logits
    inputs: Sequence[Array | np.float32]
    stop: Array | float = 0.0  # the logit of stopping
    say: float = 1.0  # scales the network's corrections to `behind`


class Guide(ABC):
    name: ClassVar[str]
    n_inputs: ClassVar[int]  # with the common ones, and its own advice

    @abstractmethod
    def suits(self, task: Task) -> bool:
        """Whether it can advise at all, if not always well."""

    @abstractmethod
    def advise(self, scaled: ScaledBeliefs) -> Advice: ...

    @np.errstate(all="ignore")
    def features(self, task: Task, obs: Array) -> Array:
        """float32 of shape (columns, alternatives, episodes), laid out as in `features`."""
        scaled, x = (
            ScaledBeliefs(task, obs),
            np.empty((ONE + self.n_inputs, task.m, len(obs)), np.float32),
        )
        advice = self.advise(scaled)
        _follow(advice.behind, x[PRIOR], x[WEIGHT], x[ONE + N_COMMON])
        if not task.online:  # on the bandit, a known arm may be the one to pull
            x[PRIOR][scaled.known] = KNOWN
        x[GAIN], x[STOP_PRIOR] = advice.say, advice.stop
        x[WEIGHT] *= 1.0 / (x[WEIGHT].sum(axis=0) + 1e-30)
        scaled.write_common_inputs(x[ONE : ONE + N_COMMON])
        for column, values in zip(x[ONE + N_COMMON + 1 :], advice.inputs, strict=True):
            column[:] = values
        return x
