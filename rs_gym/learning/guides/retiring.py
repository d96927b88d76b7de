"""Guides whose index comes from one alternative's own problem against a sure value."""

import numpy as np

from rs_gym.beliefs.normal import Normal
from rs_gym.beliefs.state import LEFT
from rs_gym.envs.task import Task
from rs_gym.information.indices import gittins, retirement
from rs_gym.information.normal import NormalValues
from rs_gym.learning.guides.base import Advice, Guide
from rs_gym.learning.network_inputs import (
    N_COMMON,
    ScaledBeliefs,
    behind,
    log_value,
    signed,
)


class ByWhittle(Guide):
    """Stopping: the agent `whittle`, were the beliefs independent and normal."""

    name, n_inputs = "whittle", N_COMMON + 8

    def suits(self, task: Task) -> bool:
        return task.can_stop

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, obs, picked = scaled.task, scaled.obs, scaled.picked
        sd, noise = task.belief.sd(obs), task.belief.noise(obs)
        reach = scaled.lengths(retirement.boundaries(sd, noise, task.prices.next(obs, task.m)))
        open_by, worthless = reach - scaled.gap, reach == 0  # whether at any gap
        index = open_by + picked * scaled.gap  # from the leader's mean
        lag = behind(index - np.float32(2.0) * worthless)
        unit = 0.25 * (scaled.sd * (lag == 0)).max(axis=0)
        rival = (index - np.float32(1e3) * (picked + worthless)).max(axis=0)
        most_open = open_by.max(axis=0)
        unsure = np.maximum(most_open, rival + 0.5 * (picked * reach).sum(axis=0))
        cost = np.exp(task.prices.log_mean(obs, task.m) - np.log(scaled.unit)).astype(np.float32)
        logs = scaled.log_step_value, log_value(scaled.gap, scaled.sd)
        one, whole = (np.exp(np.maximum(own, -60.0)) for own in logs)
        return Advice(
            lag / unit,
            [
                0.5 * reach / scaled.sd - 0.5,
                signed(open_by / scaled.sd),
                signed(most_open / unit),
                signed(0.5 * rival / unit),
                np.log(1.0 + (open_by > 0).sum(axis=0, dtype=np.float32)) - 1.0,
                0.3 * np.clip(np.log(one.max(axis=0) / cost), -6.0, 6.0),  # of one sample
                0.3 * np.clip(np.log(whole.sum(axis=0) / cost) - 4.0, -6.0, 6.0),  # of knowing all
            ],
            np.clip(-unsure / unit, -30.0, 30.0),
        )


class ByFirmWhittle(ByWhittle):
    """The same for dear samples, where among many alternatives the index is all but optimal."""

    name = "firm_whittle"

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        return super().advise(scaled)._replace(say=min(12.0 / scaled.task.m, 1.0) ** 1.5)


class ByGittins(Guide):
    """The bandit, with normal or yes/no arms: the agent `gittins`."""

    name, n_inputs = "gittins", N_COMMON + 4

    def suits(self, task: Task) -> bool:
        return task.online

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, obs = scaled.task, scaled.obs
        values = task.values
        if gittins.objection(values, task.discount, task.budget):
            values = NormalValues(Normal(task.m))  # a policy may be tried on any bandit
        index, mean = gittins.index(values, obs, task.discount), task.belief.mean(obs)
        lag, bonus = (
            behind(scaled.lengths(index - task.choice.value(obs)[:, None])),
            scaled.lengths(index - mean),
        )
        unit = 0.05 * np.maximum((scaled.sd * (lag == 0)).max(axis=0), 0.05)
        # The index assumes an endless horizon, of which this share lies past the budget.
        late = (task.discount ** obs[:, LEFT] * (task.discount < 1)).astype(np.float32)
        return Advice(lag / unit, [signed(bonus / scaled.sd) - 0.7, bonus / unit * late, late])
