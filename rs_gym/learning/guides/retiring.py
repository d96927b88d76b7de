"""Advice from an index that comes from one alternative's own problem against a sure value."""

import numpy as np

from rs_gym.beliefs.state import LEFT
from rs_gym.learning.features import SUREST, log_input
from rs_gym.learning.guides.base import Advice
from rs_gym.learning.network_inputs import ScaledBeliefs, behind, from_log, log_value, signed
from rs_gym.numerics.jit import Array

WHITTLE = (
    "reach",  # the widest gap at which it is worth sampling, over its deviation
    "open_by",  # that reach less its gap, over its deviation: above 0 if it is worth sampling
    "most_open",  # the largest such margin of any alternative
    "rival",  # how far the best index outside the choice is above the leader's mean
    "n_open",  # the log of the number that are worth sampling
    "sample_worth",  # the log of the value of the best single sample over its cost
    "total_worth",  # the log of the summed values of knowing each mean, over a sample's cost
)
GITTINS = (
    "bonus",  # its index less its mean, over its deviation
    "late_bonus",  # that bonus in logits, times `late`
    "late",  # the share of the discounted horizon that lies past the budget
)


def whittle_advice(
    scaled: ScaledBeliefs, reach: Array, gap: Array, index: Array, caution: float
) -> Advice:
    """Return the advice of the agent `whittle`, with the inputs named in WHITTLE.

    The arrays are scaled lengths, of shape (M, episodes).
    `reach` is the widest `gap` at which each is worth sampling, and `index` ranks them, from the
    leader's mean. It stops once no rival's index is within `caution` times the leader's reach.
    """
    task, obs, picked = scaled.task, scaled.obs, scaled.picked
    open_by = reach - gap
    worthless = reach == 0  # at any gap
    lag = behind(index - np.float32(2.0) * worthless)
    unit = 0.25 * (scaled.sd * (lag == 0)).max(axis=0)
    rival = (index - np.float32(1e3) * (picked + worthless)).max(axis=0)
    most_open = open_by.max(axis=0)
    unsure = np.maximum(most_open, rival + caution * (picked * reach).sum(axis=0))
    cost = np.exp(task.prices.log_mean(obs, task.m) - np.log(scaled.unit)).astype(np.float32)
    one = from_log(log_value(gap, scaled.step))
    whole = from_log(log_value(gap, scaled.sd))
    inputs = {
        "reach": 0.5 * reach / scaled.sd - 0.5,
        "open_by": signed(open_by / scaled.sd),
        "most_open": signed(most_open / unit),
        "rival": signed(0.5 * rival / unit),
        "n_open": np.log(1.0 + (open_by > 0).sum(axis=0, dtype=np.float32)) - 1.0,
        "sample_worth": log_input(np.log(one.max(axis=0) / cost)),
        "total_worth": log_input(np.log(whole.sum(axis=0) / cost) - 4.0),
    }
    return Advice(lag / unit, inputs, np.clip(-unsure / unit, -SUREST, SUREST))


def gittins_advice(scaled: ScaledBeliefs, index: Array) -> tuple[Advice, Array, Array]:
    """Return the advice of a Gittins `index` (episodes, M), with the inputs named in GITTINS.

    With it come two scaled lengths: each index less its mean, and what counts as one logit.
    """
    task, obs = scaled.task, scaled.obs
    lag = behind(scaled.lengths(index - task.choice.value(obs)[:, None]))
    bonus = scaled.lengths(index - task.belief.mean(obs))
    unit = 0.05 * np.maximum((scaled.sd * (lag == 0)).max(axis=0), 0.05)
    # The index assumes an endless horizon, of which this share lies past the budget.
    late = (task.discount ** obs[:, LEFT] * (task.discount < 1)).astype(np.float32)
    inputs = {
        "bonus": signed(bonus / scaled.sd) - 0.7,
        "late_bonus": bonus / unit * late,
        "late": late,
    }
    return Advice(lag / unit, inputs), bonus, unit
