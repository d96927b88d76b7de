"""A control variate: how much luck an episode's samples had, which is zero on average.

A sample is expected to lower the expected loss by its KG factor, or on the entropy task by its
information gradient. So over any stretch of steps

    luck = expected loss at its end - (expected loss at its start - the sum of those factors)

has mean zero, whatever the agent does. Taking it off keeps the mean, and cuts the noise.
"""

import enum
import itertools

import numpy as np

from rs_gym.beliefs.state import TAKEN
from rs_gym.envs.episodes import Episodes
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array

# By objective: the shares of the budget that stretches lie between, and how much of a stretch's
# luck lasts to the end, by the share spent at its middle. Any weights keep the estimate unbiased.
_STRETCHES = {
    "value": ((0.55, 0.72, 0.84, 0.93, 1.0), lambda spent: 0.8 * spent**4),
    "entropy": ((0.0, 0.2, 0.4, 0.6, 0.75, 0.9, 1.0), lambda spent: 0.35 + 0.62 * spent),
}
_SMALL = 1000  # alternatives times steps


class Sharpness(enum.IntEnum):
    """How much work goes into estimates of the loss, where they are unbiased."""

    PLAIN = 0  # the loss alone
    EXPECTED = 1  # and its expectation under the final belief
    USUAL = 2  # and that less its luck, where this is quick and worth ten times the episodes
    UTMOST = 3  # and also where it pays only for slower agents


def sharpness_for(precision: float | None) -> Sharpness:
    """Return how much work to put into estimates: the utmost if a precision is asked for."""
    return Sharpness.USUAL if precision is None else Sharpness.UTMOST


class ControlVariate:
    """The weighted luck of each episode in a batch, all of which must end at the same step."""

    def __init__(self, task: Task, episodes: Episodes) -> None:
        self.episodes, self.task = episodes, task
        shares, lasting = _STRETCHES[self.task.objective]
        first, steps = int(episodes.obs[0, TAKEN]), self.task.budget - int(episodes.obs[0, TAKEN])
        marks = sorted({first + round(steps * share) for share in shares})
        self._weights = dict.fromkeys(marks, 0.0) | {  # by the step that ends a stretch
            end: lasting((0.5 * (start + end) - first) / steps)
            for start, end in itertools.pairwise(marks)
        }
        self._total, self._forecast = np.zeros((2, len(episodes.obs)))

    @staticmethod
    def helps(task: Task, sharp: Sharpness) -> bool:
        """Return whether the control variate is valid for `task`, and worth its cost at `sharp`."""
        varies = task.can_stop or task.ends_at_random or task.budgets.distribution
        if varies or task.online or task.prices.blocks or not task.declares("steadied_loss"):
            return False
        if task.objective == "entropy":
            small = task.values.effort == 1 and task.m * task.budget <= _SMALL
            return task.values.exact_gains and sharp >= (
                Sharpness.USUAL if small else Sharpness.UTMOST
            )
        quick = task.values.quick_costs and not task.values.missing("log_kg")
        return sharp == Sharpness.UTMOST and task.objective == "value" and quick

    def _end_stretch(self, mark: int, loss: Array) -> None:
        """Add the luck of the stretch that ends at step `mark`, and start the next from `loss`."""
        self._total += self._weights[mark] * (loss - self._forecast)
        self._forecast = loss.copy()

    def before(self, actions: Array) -> None:
        """Lower the forecast loss by the expected gain of `actions`. Call it before each step."""
        episodes, taken = self.episodes, int(self.episodes.obs[0, TAKEN])
        if taken in self._weights:
            self._end_stretch(taken, self.task.headroom(episodes.obs, episodes.keys))
        if taken >= min(self._weights):
            self._forecast -= self.task.expected_rise(episodes, actions)

    def taken_off(self, expected_loss: Array) -> Array:
        """Return `expected_loss` minus the luck: the steadied loss. Call it after the last step."""
        self._end_stretch(self.task.budget, expected_loss)
        return np.asarray(expected_loss - self._total)
