"""Guides that build on KG*, the highest value per sample of any batch, by a quick formula."""

import math

import numpy as np

from rs_gym.envs.task import Task
from rs_gym.learning.features import SUREST, log_input
from rs_gym.learning.guides.base import Advice, Guide
from rs_gym.learning.network_inputs import (
    ScaledBeliefs,
    behind,
    falling,
    from_log,
    log_value_at,
    nearness,
    standing,
)
from rs_gym.numerics.jit import Array, single
from rs_gym.numerics.simd import log32
from rs_gym.numerics.special import PEAK

WIDENING = 1.5  # a deviation times 1 + WIDENING / dof is like Student's, but always finite


@single
def _fill_kg_star(gap: Array, sd: Array, noise: Array, left: Array, out: Array) -> None:
    """Overwrite `out` with `log_kg_star`. `left` is (episodes,), and the rest are (M, episodes)."""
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
    """Return roughly the log of each KG* factor over Psi(0), as (M, episodes).

    It is `kg.log_star_factors` less log Psi(0), with its two fits cut to a few terms. The arguments
    are the attributes of `ScaledBeliefs` that have these names.
    """
    out = np.empty_like(gap)
    _fill_kg_star(gap, sd, noise, left, out)
    return out


def normal_kg_star(scaled: ScaledBeliefs) -> Array:
    """Return `log_kg_star` for the beliefs as they are, as if independent and normal."""
    return log_kg_star(scaled.gap, scaled.sd, scaled.noise, scaled.left)


def exact_kg_star(scaled: ScaledBeliefs) -> Array:
    """Return the belief's own KG* factors, on the scale of `log_kg_star`."""
    logs = scaled.task.values.log_kg_star(scaled.obs, scaled.task.future(scaled.obs))
    return scaled.transposed(logs - np.log(PEAK * scaled.unit)[:, None])


@single
def _fill_past_bar(gap: Array, picked: Array, spread: Array, rise: Array, out: Array) -> None:
    """Overwrite `out` with the log value of each mean's move by `spread`, against a raised bar.

    The bar is raised by `rise` (episodes,), which widens the gaps of those not picked and narrows
    the others. The other arrays are (M, episodes).
    """
    for i in range(len(out)):
        for e in range(rise.size):
            to_bar = gap[i, e] + rise[e] * (1.0 - 2.0 * picked[i, e])
            out[i, e] = log_value_at(abs(to_bar), spread[i, e])


class ByKGStar(Guide):
    """This guide to selection and stopping is `kg_star`, as if beliefs were independent normals."""

    name = "kg_star"
    input_names: tuple[str, ...] = (
        "near_best",  # 1 for the highest index, and quickly towards 0 below it
        "bar_value",  # the value of half of the samples left, against the bar; relative to the best
        "worth",  # the log of the best index over a sample's cost, or over its usual gain if free
    )

    def suits(self, task: Task) -> bool:
        return not task.online

    def index(self, scaled: ScaledBeliefs) -> Array:
        """Return the index (M, episodes) to rank by, on the scale of `log_kg_star`."""
        return normal_kg_star(scaled)

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        index = scaled.for_money(self.index(scaled))
        best = index.max(axis=0)
        lag = best - index
        # The samples left should raise the best mean by about this: the bar that rivals must clear.
        rise = PEAK * from_log(scaled.log_long_value).sum(axis=0)
        rise /= 1.0 + 0.5 * rise
        bar = np.empty_like(lag)
        _fill_past_bar(scaled.gap, scaled.picked, scaled.long_step, rise, bar)
        usual_gain = rise / np.maximum(scaled.left, 1.0)
        cost = scaled.log_cost if scaled.task.can_stop else np.log(usual_gain)
        worth = np.clip(best + math.log(PEAK) - cost, -SUREST, SUREST)
        inputs = {
            "near_best": nearness(2.0 * lag),
            "bar_value": standing(bar),
            "worth": log_input(worth),
        }
        return Advice(lag, inputs, -worth)


def tail(scaled: ScaledBeliefs) -> Array:
    """Return one over the degrees of freedom, as (M, episodes)."""
    dof = np.broadcast_to(scaled.task.belief.dof(scaled.obs), scaled.gaps.shape)
    return scaled.transposed(1.0 / np.maximum(dof, 1.0))


def usual_noise(scaled: ScaledBeliefs) -> Array:
    """Return each episode's usual noise, repeated for every alternative as (M, episodes).

    It is the geometric mean over the unknown alternatives, which one outlier moves little.
    """
    unknown = (~scaled.known).astype(np.float32)
    logs = (np.log(scaled.noise) * unknown).sum(axis=0) / np.maximum(unknown.sum(axis=0), 1.0)
    return np.tile(np.exp(logs), (scaled.task.m, 1))


def counts(scaled: ScaledBeliefs) -> Array:
    """Return the belief's count of each alternative's samples, as (M, episodes)."""
    return scaled.transposed(scaled.task.belief.count(scaled.obs))


class ByMoments(ByKGStar):
    """This is KG* for Student's and Beta beliefs, with inputs that say how they are not normal."""

    name = "moments"
    input_names = (
        *ByKGStar.input_names,
        "shape",  # Student's tail weight, 4 / dof; with yes/no samples the skew's side, 1 - 2 mean
        "relative_count",  # falls with its number of samples over the average number
        "few_samples",  # 3 with no samples, and towards -1 with many
        "relative_noise",  # falls with its noise variance over the usual one
        "gap_by_counts",  # falls with its gap over the deviation that the usual noise would leave
        "kg_star_by_counts",  # KG* under the usual noise, relative to the best
        "normal_kg_star",  # KG* were the belief normal, relative to the best
        "yes_no",  # 1 if samples are yes/no, and otherwise 0
    )

    def index(self, scaled: ScaledBeliefs) -> Array:
        if scaled.task.values.kg_vanishes:  # with yes/no samples, a normal stand-in loses 4% more
            return exact_kg_star(scaled)
        wider = scaled.sd * (1.0 + WIDENING * tail(scaled))
        return log_kg_star(scaled.gap, wider, scaled.noise, scaled.left)

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        count = counts(scaled) + 1.0
        noise = usual_noise(scaled)
        doubt = noise / np.sqrt(count)  # by counts alone, since a few samples misjudge their noise
        by_counts = log_kg_star(scaled.gap, 1.5 * doubt, noise, scaled.left)
        yes_no = scaled.task.values.kg_vanishes
        mean = scaled.task.belief.mean(scaled.obs)
        advice = super().advise(scaled)
        advice.inputs.update(
            shape=scaled.transposed(1.0 - 2.0 * mean) if yes_no else 4.0 * tail(scaled),
            relative_count=falling(count / count.mean(axis=0)),
            few_samples=4.0 / count - 1.0,
            relative_noise=falling(np.square(scaled.noise / noise)),
            gap_by_counts=falling(scaled.gap / doubt),
            kg_star_by_counts=standing(0.5 * by_counts),
            normal_kg_star=standing(normal_kg_star(scaled)),
            yes_no=yes_no,
        )
        return advice


def behind_by_counts(scaled: ScaledBeliefs) -> Array:
    """Return how far each is from the choice of `boltzmann` without its randomness, in logits.

    That keeps counts in proportion to exp(mean / temperature), where the noise sets the
    temperature. It suits beliefs with no prior: KG* trusts each one's own noise, and so leaves an
    alternative whose first samples were low and close together.
    """
    from_edge = scaled.gap - scaled.picked * scaled.gap.min(axis=0)  # 0 for the last one picked
    noise = np.maximum(usual_noise(scaled), 0.5 * scaled.noise)  # unless it is far noisier
    return 2.0 * behind(-from_edge / (0.3 * noise) - np.log(np.maximum(counts(scaled), 0.5)))
