"""Guides whose index comes from one alternative's own problem against a sure value."""

import numpy as np

from rs_gym.beliefs.normal import Normal
from rs_gym.beliefs.state import LEFT
from rs_gym.envs.task import Task
from rs_gym.information.indices import gittins, retirement
from rs_gym.information.normal import NormalValues
from rs_gym.learning.guides.base import Advice, Guide, Inputs
from rs_gym.learning.network_inputs import (
    ScaledBeliefs,
    behind,
    log_value,
    signed,
)
from rs_gym.numerics.jit import Array


class ByWhittle(Guide):
    """This guide to stopping is the agent `whittle`, as if beliefs were independent and normal."""

    name = "whittle"
    input_names = (
        "reach",  # the widest gap at which it is worth sampling, over its deviation
        "open_by",  # that reach less its gap, over its deviation: above 0 if it is worth sampling
        "most_open",  # the largest such margin of any alternative
        "rival",  # how far the best index outside the choice is above the leader's mean
        "n_open",  # the log of the number that are worth sampling
        "sample_worth",  # the log of the value of the best single sample over its cost
        "total_worth",  # the log of the summed values of knowing each mean, over a sample's cost
    )

    def suits(self, task: Task) -> bool:
        return task.can_stop

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, obs = scaled.task, scaled.obs
        sd, noise = task.belief.sd(obs), task.belief.noise(obs)
        reach = scaled.lengths(retirement.boundaries(sd, noise, task.prices.next(obs, task.m)))
        index = reach - scaled.gap + scaled.picked * scaled.gap
        return whittle_advice(scaled, reach, scaled.gap, index, 0.5)


def whittle_advice(
    scaled: ScaledBeliefs, reach: Array, gap: Array, index: Array, caution: float
) -> Advice:
    """Return the advice of `ByWhittle`. The arrays are scaled lengths, of shape (M, episodes).

    `reach` is the widest `gap` at which each is worth sampling, and `index` ranks them, from the
    leader's mean. It stops once no rival's index is within `caution` times the leader's reach.
    """
    task, obs, picked = scaled.task, scaled.obs, scaled.picked
    open_by, worthless = reach - gap, reach == 0  # worthless at any gap
    lag = behind(index - np.float32(2.0) * worthless)
    unit = 0.25 * (scaled.sd * (lag == 0)).max(axis=0)
    rival = (index - np.float32(1e3) * (picked + worthless)).max(axis=0)
    most_open = open_by.max(axis=0)
    unsure = np.maximum(most_open, rival + caution * (picked * reach).sum(axis=0))
    cost = np.exp(task.prices.log_mean(obs, task.m) - np.log(scaled.unit)).astype(np.float32)
    logs = log_value(gap, scaled.step), log_value(gap, scaled.sd)
    one, whole = (np.exp(np.maximum(own, -60.0)) for own in logs)
    inputs: Inputs = {
        "reach": 0.5 * reach / scaled.sd - 0.5,
        "open_by": signed(open_by / scaled.sd),
        "most_open": signed(most_open / unit),
        "rival": signed(0.5 * rival / unit),
        "n_open": np.log(1.0 + (open_by > 0).sum(axis=0, dtype=np.float32)) - 1.0,
        "sample_worth": 0.3 * np.clip(np.log(one.max(axis=0) / cost), -6.0, 6.0),
        "total_worth": 0.3 * np.clip(np.log(whole.sum(axis=0) / cost) - 4.0, -6.0, 6.0),
    }
    return Advice(lag / unit, inputs, np.clip(-unsure / unit, -30.0, 30.0))


class ByFirmWhittle(ByWhittle):
    """This guide to dear samples is `whittle`, corrected less the more alternatives there are.

    Among many alternatives with dear samples, the index is all but optimal.
    """

    name = "firm_whittle"

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        return super().advise(scaled)._replace(gain=min(12.0 / scaled.task.m, 1.0) ** 1.5)


class ByGittins(Guide):
    """This guide to the bandit, with normal or yes/no arms, is the agent `gittins`."""

    name = "gittins"
    input_names = (
        "bonus",  # its index less its mean, over its deviation
        "late_bonus",  # that bonus in logits, times `late`
        "late",  # the share of the discounted horizon that lies past the budget
    )

    def suits(self, task: Task) -> bool:
        return task.online

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, obs = scaled.task, scaled.obs
        values = task.values
        if gittins.objection(values, task.discount, task.budget):
            values = NormalValues(Normal(task.m))  # a policy may be tried on any bandit
        return gittins_advice(
            scaled, gittins.index(values, obs, task.samples_left(obs), task.discount)
        )[0]


def gittins_advice(scaled: ScaledBeliefs, index: Array) -> tuple[Advice, Array, Array]:
    """Return the advice of `ByGittins` for an `index` (episodes, M), in the task's units.

    With it come two scaled lengths: each index less its mean, and what counts as one logit.
    """
    task, obs = scaled.task, scaled.obs
    lag = behind(scaled.lengths(index - task.choice.value(obs)[:, None]))
    bonus = scaled.lengths(index - task.belief.mean(obs))
    unit = 0.05 * np.maximum((scaled.sd * (lag == 0)).max(axis=0), 0.05)
    # The index assumes an endless horizon, of which this share lies past the budget.
    late = (task.discount ** obs[:, LEFT] * (task.discount < 1)).astype(np.float32)
    inputs: Inputs = {
        "bonus": signed(bonus / scaled.sd) - 0.7,
        "late_bonus": bonus / unit * late,
        "late": late,
    }
    return Advice(lag / unit, inputs), bonus, unit
