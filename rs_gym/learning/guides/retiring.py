"""Guides whose index comes from one alternative's own problem against a sure value."""

import numpy as np

from rs_gym.beliefs.normal import Normal
from rs_gym.beliefs.state import LEFT
from rs_gym.envs.task import Task
from rs_gym.information import indices, retirement
from rs_gym.information.normal import NormalValues
from rs_gym.learning.guides.base import Advice, Guide
from rs_gym.learning.scene import (
    N_COMMON,
    Scene,
    behind,
    log_value,
    signed,
)


class ByWhittle(Guide):
    """Stopping: the agent `whittle`, were the beliefs independent and normal."""

    name, n_inputs = "whittle", N_COMMON + 8

    def suits(self, task: Task) -> bool:
        return task.can_stop

    def advise(self, scene: Scene) -> Advice:
        task, obs, picked = scene.task, scene.obs, scene.picked
        sd, noise = task.belief.sd(obs), task.belief.noise(obs)
        reach = scene.lengths(retirement.boundaries(sd, noise, task.prices.next(obs, task.m)))
        open_by, worthless = reach - scene.gap, reach == 0  # whether at any gap
        index = open_by + picked * scene.gap  # from the leader's mean
        lag = behind(index - np.float32(2.0) * worthless)
        unit = 0.25 * (scene.sd * (lag == 0)).max(axis=0)
        rival = (index - np.float32(1e3) * (picked + worthless)).max(axis=0)
        most_open = open_by.max(axis=0)
        unsure = np.maximum(most_open, rival + 0.5 * (picked * reach).sum(axis=0))
        cost = np.exp(task.prices.log_mean(obs, task.m) - np.log(scene.unit)).astype(np.float32)
        logs = scene.log_step_value, log_value(scene.gap, scene.sd)
        one, whole = (np.exp(np.maximum(own, -60.0)) for own in logs)
        return Advice(
            lag / unit,
            [
                0.5 * reach / scene.sd - 0.5,
                signed(open_by / scene.sd),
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

    def advise(self, scene: Scene) -> Advice:
        return super().advise(scene)._replace(say=min(12.0 / scene.task.m, 1.0) ** 1.5)


class ByGittins(Guide):
    """The bandit, with normal or yes/no arms: the agent `gittins`."""

    name, n_inputs = "gittins", N_COMMON + 4

    def suits(self, task: Task) -> bool:
        return task.online

    def advise(self, scene: Scene) -> Advice:
        task, obs = scene.task, scene.obs
        values = task.values
        if indices.gittins_objection(values, task.discount, task.budget):
            values = NormalValues(Normal(task.m))  # a policy may be tried on any bandit
        index, mean = indices.gittins(values, obs, task.discount), task.belief.mean(obs)
        lag, bonus = (
            behind(scene.lengths(index - task.choice.value(obs)[:, None])),
            scene.lengths(index - mean),
        )
        unit = 0.05 * np.maximum((scene.sd * (lag == 0)).max(axis=0), 0.05)
        # The index assumes an endless horizon, of which this share lies past the budget.
        late = (task.discount ** obs[:, LEFT] * (task.discount < 1)).astype(np.float32)
        return Advice(lag / unit, [signed(bonus / scene.sd) - 0.7, bonus / unit * late, late])
