"""The analytic rule that a network starts from and corrects, with the inputs that go with it.

An untrained network acts just as its guide does, so training begins at the best classic.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from rs_gym.envs.task import Task
from rs_gym.learning.features import GAIN, KNOWN, ONE, PRIOR, STOP_PRIOR, WEIGHT
from rs_gym.learning.network_inputs import N_COMMON, ScaledBeliefs, falling_at, nearness_at
from rs_gym.numerics.jit import Array, single
from rs_gym.numerics.simd import log32

Inputs = dict[str, Any]  # by name: numbers, flags or arrays, which broadcast to (M, episodes)

# The features hold the rows before ONE, then the common inputs, then these.
_ADVICE = ONE + N_COMMON  # 1 for the guide's choice, and towards -1 the further behind it
_FIRST_OWN = _ADVICE + 1  # the first of a guide's `input_names`


@single
def _follow(behind: Array, prior: Array, weight: Array, advice: Array) -> None:
    """Overwrite `prior`, `weight` and `advice` from how far each is `behind` the guide's choice.

    All are (M, episodes). The prior logit follows the guide for the first 4 below its choice, and
    then flattens. The weights are not yet normalised.
    """
    for i in range(len(behind)):
        for e in range(behind.shape[1]):
            lag = behind[i, e]
            prior[i, e] = -4.0 * log32(1.0 + 0.25 * lag)
            weight[i, e], advice[i, e] = nearness_at(lag), falling_at(0.5 * lag)


class Advice(NamedTuple):
    """This is what a guide makes of a batch of beliefs. Its arrays are (M, episodes) or less."""

    behind: Array  # how far each alternative is from the guide's choice, in logits
    inputs: Inputs  # one for each of the guide's `input_names`
    stop: Any = 0.0  # the logit of stopping
    gain: float = 1.0  # scales the network's corrections to `behind`


class Guide(ABC):
    """A guide ranks the alternatives by an analytic rule, and adds inputs of its own.

    A subclass sets `name` and `input_names`, from which `n_inputs` follows.
    """

    name: str  # as a saved policy records it
    input_names: tuple[str, ...] = ()  # its own inputs; saved weights follow this order
    n_inputs: int  # the common inputs, one for its advice, and its own

    def __init_subclass__(cls) -> None:
        cls.n_inputs = N_COMMON + 1 + len(cls.input_names)

    @abstractmethod
    def suits(self, task: Task) -> bool:
        """Return whether the guide can advise on the task at all, even if not well."""

    @abstractmethod
    def advise(self, scaled: ScaledBeliefs) -> Advice:
        """Return the rule's ranking of the alternatives, with the inputs in `input_names`."""

    @np.errstate(all="ignore")
    def features(self, task: Task, obs: Array) -> Array:
        """Return all that the network reads of `obs`, as float32 of (rows, M, episodes).

        The rows before ONE are those of `learning.features`. Then come the common inputs of
        `learning.network_inputs`, the guide's advice, and its own inputs.
        """
        scaled = ScaledBeliefs(task, obs)
        x = np.empty((ONE + self.n_inputs, task.m, len(obs)), np.float32)
        advice = self.advise(scaled)
        _follow(advice.behind, x[PRIOR], x[WEIGHT], x[_ADVICE])
        if not task.online:  # on the bandit, a known arm may be the one to pull
            x[PRIOR][scaled.known] = KNOWN
        x[GAIN], x[STOP_PRIOR] = advice.gain, advice.stop
        x[WEIGHT] *= 1.0 / (x[WEIGHT].sum(axis=0) + 1e-30)
        scaled.write_common_inputs(x[ONE:_ADVICE])
        assert len(advice.inputs) == len(self.input_names)
        for row, name in enumerate(self.input_names, _FIRST_OWN):
            x[row] = advice.inputs[name]
        return x
