"""Guides to selection and the bandit that serve many beliefs, late results and moving means."""

import math

import numpy as np

from rs_gym.beliefs.beta import Beta
from rs_gym.beliefs.normal import Normal
from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.envs.task import Task
from rs_gym.information import planning
from rs_gym.information.choice import BestOne
from rs_gym.information.indices import gittins
from rs_gym.information.normal import NormalValues
from rs_gym.learning.guides.base import Advice, Guide
from rs_gym.learning.guides.by_value import ByMoments, behind_by_counts, normal_kg_star
from rs_gym.learning.guides.departures import (
    SHAPE,
    TIMING,
    forgotten,
    idle_last,
    shape,
    timing,
    wider,
)
from rs_gym.learning.guides.retiring import GITTINS, gittins_advice
from rs_gym.learning.network_inputs import (
    ScaledBeliefs,
    behind,
    from_log,
    nearness,
    signed,
    standing,
)
from rs_gym.numerics.special import PEAK


class ByTiming(ByMoments):
    """This guide to selection is KG*, with inputs for pending results and for means that move."""

    name = "timing"
    input_names = (
        *ByMoments.input_names,
        *TIMING,
        "several",  # 1 if more than one alternative is picked
        "forgotten",  # the share of what is known now that will have faded by the end
    )

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        advice = super().advise(scaled)
        several = not isinstance(scaled.task.choice, BestOne)
        advice.inputs.update(timing(scaled), several=several, forgotten=forgotten(scaled))
        return advice


class ByBlocks(ByMoments):
    """This guide to beliefs with no prior goes by counts, with inputs for timing and for pairing.

    In a paired table it passes over a sample that could tell little or nothing.
    """

    name = "blocks"
    _REPEATED = ("relative_count", "gap_by_counts", "normal_kg_star", "relative_noise")
    input_names = (
        *ByMoments.input_names,
        *TIMING,
        "paired",  # 1 in a paired table; this and all that follow are otherwise 0
        *(f"paired_{name}" for name in _REPEATED),  # those inputs again, to be weighed apart
        *(f"early_{name}" for name in _REPEATED),  # the same, times the share of the budget left
    )

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        obs, paired = scaled.obs, scaled.task.problem.source.is_paired
        early = paired * (obs[:, LEFT] / (obs[:, LEFT] + obs[:, TAKEN])).astype(np.float32)
        advice = super().advise(scaled)
        inputs = advice.inputs | timing(scaled) | {"paired": paired}
        for name in self._REPEATED:
            inputs[f"paired_{name}"] = 2.0 * paired * inputs[name]
            inputs[f"early_{name}"] = 2.0 * early * inputs[name]
        return Advice(idle_last(scaled, behind_by_counts(scaled)), inputs, advice.stop)


class ByPlan(Guide):
    """This guide to selecting the best one with late results is the agent `plan`."""

    name = "plan"
    input_names = (
        *TIMING,
        *SHAPE,
        "shortfall",  # how far its pending results are short of its share of the round
        "due",  # the log of that share, in samples
        "due_later",  # the same, times the share of the samples that come after this round
        "kg_star",  # KG* on the narrowed belief, relative to the best
        "kg_star_later",  # the same, times that share
        "later",  # the share of the samples that come after this round
    )

    def suits(self, task: Task) -> bool:
        has_budget = not (task.can_stop or task.online)
        is_small = task.m <= planning.MOST_ALTERNATIVES
        return has_budget and is_small and isinstance(task.choice, BestOne)

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, given = scaled.task, scaled.given
        pending = task.problem.pending(given)
        size = task.problem.arrival.most_pending + 1
        # Later rounds are aimed better than a plan knows. A yes/no plan allows for that itself.
        ahead = 1.0 if isinstance(task.belief, Beta) else 2.0
        to_come = task.samples_left(given)
        short = planning.shortfalls(task.belief, given, to_come, pending, size, ahead)
        index = normal_kg_star(scaled)
        star = standing(index)
        left = given[:, LEFT] + pending.sum(axis=1)
        is_idle = short.max(axis=1) == -np.inf  # the plan is to measure nothing
        short = scaled.transposed(np.maximum(short, -1e3))
        pending = scaled.transposed(pending)
        due = np.log(np.maximum(short + pending, 0.0) + 0.1)
        later = np.maximum(1.0 - size / np.maximum(left, 1.0), 0.0).astype(np.float32)
        inputs = timing(scaled) | shape(scaled)
        inputs |= {
            "shortfall": signed(short),
            "due": 0.5 * due,
            "due_later": 0.5 * due * later,
            "kg_star": star,
            "kg_star_later": star * later,
            "later": later,
        }
        return Advice(np.where(is_idle, behind(index), 2.0 * behind(short)), inputs)


class ByFading(Guide):
    """This guide to any bandit is `gittins`, with its discount lowered where means move.

    Other beliefs than independent normal and yes/no ones get the index of a normal arm.
    """

    name = "fading"
    input_names = (
        *GITTINS,
        *TIMING,
        *SHAPE,
        "online_kg",  # the index of online KG, relative to the best
        "linked_kg",  # the same where a pull tells of other arms too, and otherwise 0
        "drift_kg",  # the same, times `drift`
        "linked_bonus",  # its index less its mean, in logits, where a pull tells of other arms
        "drift_bonus",  # that bonus, times `drift`
        "waiting_bonus",  # that bonus, times the share of the horizon that a result takes to come
        "crowd_bonus",  # that bonus, times the log of the number of arms
    )

    def suits(self, task: Task) -> bool:
        return task.online

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, obs, values = scaled.task, scaled.obs, scaled.task.values
        discount, problem, future = task.discount, task.problem, scaled.left
        if task.belief.moves:
            discount = max(discount * problem.persistence, 0.01)
            future = np.minimum(future, np.float32(discount**2 / (1.0 - discount**2)))
        # Pending results give a yes/no arm fractional counts, which would each need solving.
        is_slow = isinstance(task.belief, Beta) and problem.arrival.is_late
        if is_slow or gittins.objection(values, discount, task.budget):
            values = NormalValues(Normal(task.m))
            obs = obs.copy()
            task.belief.sd(obs)[:] = wider(task, obs)
        index = gittins.fading_index(values, obs, task.samples_left(obs), task.discount, discount)
        index = task.in_time(obs, task.belief.mean(obs), index, discount)
        advice, bonus, unit = gittins_advice(scaled, index)
        is_linked = not task.values.by_thresholds
        if is_linked:
            kg = scaled.lengths(np.exp(task.values.log_kg(scaled.obs)))
        else:
            kg = PEAK * from_log(scaled.log_step_value)
        online = nearness(0.2 * behind(future * kg - (1.0 - scaled.picked) * scaled.gap) / unit)
        inputs = advice.inputs | timing(scaled) | shape(scaled)
        waiting = problem.arrival.most_pending
        bonus = 0.1 * bonus / unit
        inputs |= {
            "online_kg": online,
            "linked_kg": 3.0 * is_linked * online,
            "drift_kg": 3.0 * inputs["drift"] * online,
            "linked_bonus": is_linked * bonus,
            "drift_bonus": inputs["drift"] * bonus,
            "waiting_bonus": 3.0 * waiting / (waiting + future + 1.0) * bonus,
            "crowd_bonus": np.float32(0.3 * math.log(min(task.m, 200) / 10)) * bonus,
        }
        return advice._replace(inputs=inputs)
