"""Guides that build on KG*, by a formula that is close and quick."""

import math

import numpy as np

from rs_gym.envs.task import Task
from rs_gym.learning.guides.base import Advice, Guide
from rs_gym.learning.network_inputs import (
    N_COMMON,
    ScaledBeliefs,
    behind,
    falling,
    log_value_at,
    nearness,
    standing,
)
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

    def index(self, scaled: ScaledBeliefs) -> Array:
        """As `log_kg_star`."""
        return log_kg_star(scaled.gap, scaled.sd, scaled.noise, scaled.left)

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, obs, left = scaled.task, scaled.obs, scaled.left
        index = self.index(scaled)
        if task.prices.uneven:
            index += scaled.turned(task.prices.for_money(np.zeros((len(obs), task.m)), obs))
        lag = (best := index.max(axis=0)) - index
        # The samples left should raise the best mean by about this: the bar that rivals must clear.
        rise = PEAK * np.exp(np.maximum(scaled.log_long_value, -60.0)).sum(axis=0)
        rise /= 1.0 + 0.5 * rise
        _fill_past_bar(scaled.gap, scaled.picked, scaled.long_step, rise, bar := np.empty_like(lag))
        if task.can_stop:
            cost = (task.prices.log_mean(obs, task.m) - np.log(scaled.unit)).astype(np.float32)
        else:
            cost = np.log(rise / np.maximum(left, 1.0))
        worth = np.clip(best + math.log(PEAK) - cost, -30.0, 30.0)
        inputs = [nearness(2.0 * lag), standing(bar), 0.3 * np.clip(worth, -6.0, 6.0)]
        return Advice(lag, inputs, -worth)


def _tail(scaled: ScaledBeliefs) -> Array:
    """One over the degrees of freedom."""
    dof = np.broadcast_to(scaled.task.belief.dof(scaled.obs), scaled.gaps.shape)
    return scaled.turned(1.0 / np.maximum(dof, 1.0))


def _usual_noise(scaled: ScaledBeliefs) -> Array:
    """The geometric mean over the unknown ones, which one outlier moves little; for each."""
    unknown = (~scaled.known).astype(np.float32)
    logs = (np.log(scaled.noise) * unknown).sum(axis=0) / np.maximum(unknown.sum(axis=0), 1.0)
    return np.tile(np.exp(logs), (scaled.task.m, 1))


def _counts(scaled: ScaledBeliefs) -> Array:
    return scaled.turned(scaled.task.belief.count(scaled.obs))


class ByMoments(ByKGStar):
    """The same for Student's and Beta beliefs, with inputs that say how they are not normal."""

    name, n_inputs = "moments", ByKGStar.n_inputs + 8

    def index(self, scaled: ScaledBeliefs) -> Array:
        values = scaled.task.values
        if values.kg_vanishes:  # with yes/no samples, a normal stand-in loses 4% more
            logs = values.log_kg_star(scaled.obs, scaled.task.future(scaled.obs))
            return scaled.turned(logs - np.log(PEAK * scaled.unit)[:, None])
        wider = scaled.sd * (1.0 + 1.5 * _tail(scaled))  # like the t's deviation, but always finite
        return log_kg_star(scaled.gap, wider, scaled.noise, scaled.left)

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, advice = scaled.task, super().advise(scaled)
        count, noise = _counts(scaled) + 1.0, _usual_noise(scaled)
        doubt = noise / np.sqrt(count)  # by counts alone, since a few samples misjudge their noise
        yes_no = task.values.kg_vanishes
        inputs = [
            scaled.turned(1.0 - 2.0 * task.belief.mean(scaled.obs))
            if yes_no
            else 4.0 * _tail(scaled),
            falling(count / count.mean(axis=0)),
            4.0 / count - 1.0,
            falling(np.square(scaled.noise / noise)),
            falling(scaled.gap / doubt),
            standing(0.5 * log_kg_star(scaled.gap, 1.5 * doubt, noise, scaled.left)),
            standing(log_kg_star(scaled.gap, scaled.sd, scaled.noise, scaled.left)),
            np.float32(yes_no),
        ]
        return advice._replace(inputs=[*advice.inputs, *inputs])


class ByCounts(ByMoments):
    """With no prior: the agent `boltzmann` without its chance, at a temperature set by the noise.

    It keeps counts in proportion to exp(mean / temperature). KG* trusts each one's own noise, and
    so leaves an alternative whose first samples were low and close together.
    """

    name = "counts"

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        from_edge = scaled.gap - scaled.picked * scaled.gap.min(axis=0)  # 0 for the last one picked
        noise = np.maximum(_usual_noise(scaled), 0.5 * scaled.noise)  # unless it is far noisier
        index = -from_edge / (0.3 * noise) - np.log(np.maximum(_counts(scaled), 0.5))
        return super().advise(scaled)._replace(behind=2.0 * behind(index))
