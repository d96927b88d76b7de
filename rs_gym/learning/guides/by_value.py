"""Guides that build on KG*, by a formula that is close and quick."""

import math

import numpy as np

from rs_gym.envs.task import Task
from rs_gym.learning.guides.base import Advice, Guide
from rs_gym.learning.scene import N_COMMON, Scene, behind, falling, log_value_at, nearness, standing
from rs_gym.numerics.jit import Array, single
from rs_gym.numerics.simd import log32
from rs_gym.numerics.special import PEAK


@single
def _fill_kg_star(gap: Array, sd: Array, noise: Array, left: Array, out: Array) -> None:
    for i in range(len(out)):
        for e in range(left.size):
            rate = 1.0 / sd[i, e]
            z, weakness = gap[i, e] * rate, noise[i, e] * noise[i, e] * rate * rate
            size = z * z * weakness * (0.5 + 2.2 / (1.0 + 1.5 * z * (1.0 + z)))
            size = max(min(size, left[e]), 1.0)
            stretch = np.sqrt(1.0 + weakness / size)  # the deviation over what the batch reveals
            z = min(z * stretch, 1e7)
            over_density = 1.0 + z * (1.2 + 0.72 * z)  # phi(z) / Psi(z)
            out[i, e] = -log32(stretch * rate * size * over_density) - 0.5 * z * z


def log_kg_star(gap: Array, sd: Array, noise: Array, left: Array) -> Array:
    """`kg.log_star_factors` less log Psi(0), with its two fits cut to a few terms."""
    _fill_kg_star(gap, sd, noise, left, out := np.empty_like(gap))
    return out


@single
def _fill_past_bar(gap: Array, picked: Array, spread: Array, rise: Array, out: Array) -> None:
    for i in range(len(out)):
        for e in range(rise.size):
            to_bar = gap[i, e] + rise[e] * (1.0 - 2.0 * picked[i, e])
            out[i, e] = log_value_at(abs(to_bar), spread[i, e])


class ByKGStar(Guide):
    """Selection and stopping: the agent `kg_star`, were the beliefs independent and normal."""

    name, n_inputs = "kg_star", N_COMMON + 4

    def suits(self, task: Task) -> bool:
        return not task.online

    def index(self, scene: Scene) -> Array:
        """As `log_kg_star`."""
        return log_kg_star(scene.gap, scene.sd, scene.noise, scene.left)

    def advise(self, scene: Scene) -> Advice:
        task, obs, left = scene.task, scene.obs, scene.left
        index = self.index(scene)
        if task.prices.uneven:
            index += scene.turned(task.prices.for_money(np.zeros((len(obs), task.m)), obs))
        lag = (best := index.max(axis=0)) - index
        # The samples left should raise the best mean by about this: the bar that rivals must clear.
        rise = PEAK * np.exp(np.maximum(scene.log_long_value, -60.0)).sum(axis=0)
        rise /= 1.0 + 0.5 * rise
        _fill_past_bar(scene.gap, scene.picked, scene.long_step, rise, bar := np.empty_like(lag))
        if task.can_stop:
            cost = (task.prices.log_mean(obs, task.m) - np.log(scene.unit)).astype(np.float32)
        else:
            cost = np.log(rise / np.maximum(left, 1.0))
        worth = np.clip(best + math.log(PEAK) - cost, -30.0, 30.0)
        inputs = [nearness(2.0 * lag), standing(bar), 0.3 * np.clip(worth, -6.0, 6.0)]
        return Advice(lag, inputs, -worth)


def _tail(scene: Scene) -> Array:
    """One over the degrees of freedom."""
    dof = np.broadcast_to(scene.task.belief.dof(scene.obs), scene.gaps.shape)
    return scene.turned(1.0 / np.maximum(dof, 1.0))


def _usual_noise(scene: Scene) -> Array:
    """The geometric mean over the unknown ones, which one outlier moves little; for each."""
    unknown = (~scene.known).astype(np.float32)
    logs = (np.log(scene.noise) * unknown).sum(axis=0) / np.maximum(unknown.sum(axis=0), 1.0)
    return np.tile(np.exp(logs), (scene.task.m, 1))


def _counts(scene: Scene) -> Array:
    return scene.turned(scene.task.belief.count(scene.obs))


class ByMoments(ByKGStar):
    """The same for Student's and Beta beliefs, with inputs that say how they are not normal."""

    name, n_inputs = "moments", ByKGStar.n_inputs + 8

    def index(self, scene: Scene) -> Array:
        values = scene.task.values
        if values.kg_vanishes:  # with yes/no samples, a normal stand-in loses 4% more
            logs = values.log_kg_star(scene.obs, scene.task.future(scene.obs))
            return scene.turned(logs - np.log(PEAK * scene.unit)[:, None])
        wider = scene.sd * (1.0 + 1.5 * _tail(scene))  # like the t's deviation, but always finite
        return log_kg_star(scene.gap, wider, scene.noise, scene.left)

    def advise(self, scene: Scene) -> Advice:
        task, advice = scene.task, super().advise(scene)
        count, noise = _counts(scene) + 1.0, _usual_noise(scene)
        doubt = noise / np.sqrt(count)  # by counts alone, since a few samples misjudge their noise
        yes_no = task.values.kg_vanishes
        inputs = [
            scene.turned(1.0 - 2.0 * task.belief.mean(scene.obs)) if yes_no else 4.0 * _tail(scene),
            falling(count / count.mean(axis=0)),
            4.0 / count - 1.0,
            falling(np.square(scene.noise / noise)),
            falling(scene.gap / doubt),
            standing(0.5 * log_kg_star(scene.gap, 1.5 * doubt, noise, scene.left)),
            standing(log_kg_star(scene.gap, scene.sd, scene.noise, scene.left)),
            np.float32(yes_no),
        ]
        return advice._replace(inputs=[*advice.inputs, *inputs])


class ByCounts(ByMoments):
    """With no prior: the agent `boltzmann` without its chance, at a temperature set by the noise.

    It keeps counts in proportion to exp(mean / temperature). KG* trusts each one's own noise, and
    so leaves an alternative whose first samples were low and close together.
    """

    name = "counts"

    def advise(self, scene: Scene) -> Advice:
        from_edge = scene.gap - scene.picked * scene.gap.min(axis=0)  # 0 for the last one picked
        noise = np.maximum(_usual_noise(scene), 0.5 * scene.noise)  # unless it is far noisier
        index = -from_edge / (0.3 * noise) - np.log(np.maximum(_counts(scene), 0.5))
        return super().advise(scene)._replace(behind=2.0 * behind(index))
