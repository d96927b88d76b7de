"""Guides for alternatives that matter together: links of a path, and correlated means."""

import numpy as np
from scipy.special import softmax

from rs_gym.beliefs.location_scale import revealed
from rs_gym.beliefs.normal import Normal
from rs_gym.beliefs.state import LEFT
from rs_gym.envs.task import Task
from rs_gym.information.choice import BestOne
from rs_gym.information.knowledge_gradient import kg
from rs_gym.information.paths import CheapestPath
from rs_gym.learning.guides.base import Advice, Guide, Inputs
from rs_gym.learning.network_inputs import NEAR, ScaledBeliefs, falling, log_value, signed, standing
from rs_gym.numerics.jit import Array, on_arrays
from rs_gym.numerics.special import LEAST


def _blurred(level: str, chance: Array, gain: Array) -> Inputs:
    """Return three inputs whose names begin with `level`, from two arrays of (M, episodes).

    `chance` is each one's chance of being picked by blurred means, and `gain` its KG with that
    blur.
    """
    share = gain / (gain.max(axis=0) + 1e-30)
    return {
        f"{level}_chance": 2.0 * np.sqrt(chance) - 1.0,
        f"{level}_kg": share,
        f"{level}_log_kg": np.maximum(0.5 * np.log(share + 1e-3) + 1.0, -1.5),
    }


def _lag(scaled: ScaledBeliefs, logs: Array) -> Array:
    """Return how far each of `logs` (episodes, M) is below its episode's best, as (M, episodes)."""
    return scaled.transposed(logs.max(axis=1, keepdims=True, initial=LEAST) - logs)


class ByHope(Guide):
    """This guide to paths with independent normal beliefs is the agent `hopeful`."""

    name = "hopeful"
    input_names = (
        "gap_change",  # how much hope widens the link's gap, in its own deviations
        "hopeful_kg",  # KG at the hopeful gap, relative to the best
        "mild_chance",  # its chance of being on the path, with a little hope and blur
        "mild_kg",  # its KG with that blur, as a share of the best
        "mild_log_kg",  # the log of that share
        "strong_chance",  # the same chance, with twice the hope and more blur
        "strong_kg",  # its KG with that blur, as a share of the best
        "strong_log_kg",  # the log of that share
    )

    def suits(self, task: Task) -> bool:
        fixed = not (task.can_stop or task.online)
        return fixed and isinstance(task.belief, Normal) and isinstance(task.choice, CheapestPath)

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, obs, choice = scaled.task, scaled.obs, scaled.task.choice
        assert isinstance(choice, CheapestPath)
        mean = task.belief.mean(obs)
        sd = task.belief.sd(obs)
        hoped = kg.hopeful_gaps(choice, obs, task.samples_left(obs))
        logs = kg.log_factors(choice, obs, 0.5 * (scaled.gaps + hoped))
        lag = _lag(scaled, logs)
        hoped = scaled.lengths(hoped)
        inputs = {
            "gap_change": signed((hoped - scaled.gap) / scaled.sd),
            "hopeful_kg": standing(log_value(hoped, scaled.step)),
        }
        # A link's chance of being on the path, were the samples left to blur the costs. Blurred so,
        # KG would be in proportion to chance × (1 - chance) × the variance that a sample reveals.
        fade = np.minimum(obs[:, LEFT] / 20.0, 1.0)
        for level, hope, blur in (
            ("mild", fade, 0.25 + 0.15 * fade),
            ("strong", 2.0 * fade, 0.4 + 0.4 * fade),
        ):
            chance = scaled.transposed(
                choice.soft_chances(mean - hope[:, None] * sd, blur * scaled.unit)
            )
            gain = np.abs(chance * (1.0 - chance)) * scaled.step * scaled.step
            inputs |= _blurred(level, chance, gain)
        return Advice(lag, inputs)


class ByCovariance(Guide):
    """This guide to the best of correlated means, on a fixed budget, is the knowledge gradient.

    Where single samples are weak, it takes the knowledge gradient of a batch of them.
    """

    name = "covariance"
    input_names = (
        "apart",  # falls with the deviation of its difference from the leaders
        "lead",  # 1 for the best mean, and towards -1 the further behind it
        "plain_chance",  # its chance of being picked, with slightly blurred means and no hope
        "plain_kg",  # its KG with that blur, as a share of the best
        "plain_log_kg",  # the log of that share
        "mild_chance",  # the same chance, with means raised by up to a deviation, and more blur
        "mild_kg",  # its KG with that blur, as a share of the best
        "mild_log_kg",  # the log of that share
        "strong_chance",  # the same chance, with twice the hope and still more blur
        "strong_kg",  # its KG with that blur, as a share of the best
        "strong_log_kg",  # the log of that share
    )

    def suits(self, task: Task) -> bool:
        return not (task.can_stop or task.online) and isinstance(task.choice, BestOne)

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, obs, belief = scaled.task, scaled.obs, scaled.task.belief
        sd = belief.sd(obs)
        left = obs[:, LEFT:]
        lead = belief.mean(obs) - task.choice.value(obs)[:, None]
        # What all the means share cannot change the choice, so each is set against the leaders.
        leaders = softmax(lead / (0.3 * scaled.unit[:, None]), axis=1)
        apart = scaled.apart_from(leaders)
        unit = np.maximum(apart.mean(axis=1, keepdims=True), NEAR * scaled.unit[:, None])

        # One weak sample is worth almost nothing, and KG would stick (Frazier and Powell, 2010).
        weakness = np.fmin(belief.noise(obs).mean(axis=1, keepdims=True) / unit, 1e9) ** 2
        batch = np.clip(0.25 * weakness, 1.0, np.maximum(0.25 * left, 1.0))
        batched = obs.copy()
        belief.noise(batched)[:] /= np.sqrt(batch)

        inputs = {
            "apart": falling(scaled.transposed(apart / unit)),
            "lead": falling(scaled.transposed(-lead / unit)),
        }
        share = np.nan_to_num(on_arrays(revealed)(sd, belief.noise(obs), 1.0))
        fade = np.minimum(left / 10.0, 1.0)
        for level, hope, blur in (
            ("plain", 0.0, 0.2),
            ("mild", fade, 0.2 + 0.2 * fade),
            ("strong", 2.0 * fade, 0.4 + 0.5 * fade),
        ):
            chance = softmax((lead + hope * apart) / (blur * unit), axis=1)
            gain = belief.slope_variance(obs, chance) * (share / unit) ** 2
            inputs |= _blurred(
                level, scaled.transposed(chance), scaled.transposed(np.maximum(gain, 0.0))
            )
        return Advice(_lag(scaled, task.values.log_kg(batched)), inputs)
