"""The analytic rule that a network starts from and corrects, with the inputs that go with it.

An untrained network acts just as its guide does, so training begins at the best classic.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from rs_gym.beliefs.normal import Normal
from rs_gym.beliefs.state import LEFT
from rs_gym.envs.task import Task
from rs_gym.information import indices, kg
from rs_gym.information.paths import CheapestPath
from rs_gym.learning.features import GAIN, KNOWN, ONE, PRIOR, STOP_PRIOR, WEIGHT
from rs_gym.learning.scene import (
    N_COMMON,
    Scene,
    behind,
    falling,
    log_value,
    nearness,
    share_of,
    signed,
)
from rs_gym.numerics.jit import Array
from rs_gym.numerics.special import LEAST

_SOFTNESS = 4.0  # a logit follows the guide this far below its choice, then flattens


class Advice(NamedTuple):
    behind: Array  # how far each alternative is from the guide's choice, in logits
    inputs: list[Array]
    stop: Array | float = 0.0  # the logit of stopping


class Guide(ABC):
    name: ClassVar[str]
    n_inputs: ClassVar[int]  # with the common ones, and its own advice

    @abstractmethod
    def suits(self, task: Task) -> bool: ...

    @abstractmethod
    def advise(self, scene: Scene) -> Advice: ...

    @np.errstate(all="ignore")
    def features(self, task: Task, obs: Array) -> Array:
        """float32 of shape (columns, alternatives, episodes), laid out as in `features`."""
        scene, x = Scene(task, obs), np.empty((ONE + self.n_inputs, task.m, len(obs)), np.float32)
        advice = self.advise(scene)
        x[PRIOR] = -_SOFTNESS * np.log(1.0 + advice.behind / _SOFTNESS)
        if not task.online:  # on the bandit, a known arm may be the one to pull
            x[PRIOR][scene.known] = KNOWN
        x[GAIN], x[STOP_PRIOR], x[WEIGHT] = 1.0, advice.stop, share_of(nearness(advice.behind))
        inputs = [*scene.common_inputs(), falling(0.5 * advice.behind), *advice.inputs]
        for column, values in zip(x[ONE:], inputs, strict=True):
            column[:] = values
        return x


class ByWhittle(Guide):
    """Stopping, with independent normal beliefs: the agent `whittle`."""

    name, n_inputs = "whittle", N_COMMON + 8

    def suits(self, task: Task) -> bool:
        return task.can_stop and not task.values.missing("boundaries")

    def advise(self, scene: Scene) -> Advice:
        task, obs, picked = scene.task, scene.obs, scene.picked
        reach = scene.lengths(task.values.boundaries(obs, task.prices.next(obs, task.m)))
        open_by, worthless = reach - scene.gap, reach == 0  # whether at any gap
        index = open_by + picked * scene.gap  # from the leader's mean
        lag = behind(index - np.float32(2.0) * worthless)
        unit = 0.25 * (scene.sd * (lag == 0)).max(axis=0)
        rival = (index - np.float32(1e3) * (picked + worthless)).max(axis=0)
        most_open = open_by.max(axis=0)
        unsure = np.maximum(most_open, rival + 0.5 * (picked * reach).sum(axis=0))
        cost = np.exp(task.prices.log_mean(obs, task.m) - np.log(scene.unit)).astype(np.float32)
        one, whole = (
            np.exp(np.maximum(log_value(scene.gap, s), -60.0)) for s in (scene.step, scene.sd)
        )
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


class ByGittins(Guide):
    """The bandit, with normal or yes/no arms: the agent `gittins`."""

    name, n_inputs = "gittins", N_COMMON + 4

    def suits(self, task: Task) -> bool:
        return task.online and not indices.gittins_objection(
            task.values, task.discount, task.budget
        )

    def advise(self, scene: Scene) -> Advice:
        task, obs = scene.task, scene.obs
        index, mean = indices.gittins(task.values, obs, task.discount), task.belief.mean(obs)
        lag, bonus = (
            behind(scene.lengths(index - task.choice.value(obs)[:, None])),
            scene.lengths(index - mean),
        )
        unit = 0.05 * np.maximum((scene.sd * (lag == 0)).max(axis=0), 0.05)
        # The index assumes an endless horizon, of which this share lies past the budget.
        late = (task.discount ** obs[:, LEFT] * (task.discount < 1)).astype(np.float32)
        return Advice(lag / unit, [signed(bonus / scene.sd) - 0.7, bonus / unit * late, late])


class ByHope(Guide):
    """A path, with independent normal beliefs: the agent `hopeful`."""

    name, n_inputs = "hopeful", N_COMMON + 9

    def suits(self, task: Task) -> bool:
        fixed = not (task.can_stop or task.online)
        return fixed and isinstance(task.belief, Normal) and isinstance(task.choice, CheapestPath)

    def advise(self, scene: Scene) -> Advice:
        task, obs, choice = scene.task, scene.obs, scene.task.choice
        assert isinstance(choice, CheapestPath)
        mean, sd = task.belief.mean(obs), task.belief.sd(obs)
        hoped = indices.hopeful_gaps(choice, obs)
        logs = kg.log_factors(choice, obs, 0.5 * (scene.gaps + hoped))
        lag, hoped = (
            scene.turned(logs.max(axis=1, keepdims=True, initial=LEAST) - logs),
            scene.lengths(hoped),
        )
        inputs = [
            signed((hoped - scene.gap) / scene.sd),
            falling(0.5 * behind(log_value(hoped, scene.step))),
        ]
        # A link's chance of being on the path, were the samples left to blur the costs. Blurred so,
        # KG would be in proportion to chance × (1 - chance) × the variance that a sample reveals.
        fade = np.minimum(obs[:, LEFT] / 20.0, 1.0)
        for hope, blur in ((fade, 0.25 + 0.15 * fade), (2.0 * fade, 0.4 + 0.4 * fade)):
            chance = scene.turned(choice.soft_chances(mean - hope[:, None] * sd, blur * scene.unit))
            gain = np.abs(chance * (1.0 - chance)) * scene.step * scene.step
            share = gain / (gain.max(axis=0) + 1e-30)
            inputs += [
                2.0 * np.sqrt(chance) - 1.0,
                share,
                np.maximum(0.5 * np.log(share + 1e-3) + 1.0, -1.5),
            ]
        return Advice(lag, inputs)


GUIDES: dict[str, Guide] = {guide.name: guide for guide in (ByWhittle(), ByGittins(), ByHope())}


def guide_for(task: Task) -> Guide | None:
    """None where the inputs of format 1 serve."""
    return next((guide for guide in GUIDES.values() if guide.suits(task)), None)
