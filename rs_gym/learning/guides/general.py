"""Guides that serve many beliefs, with results that may come late and means that may move."""

import math

import numpy as np

from rs_gym.beliefs.beta import Beta
from rs_gym.beliefs.blocks.paired import worth_a_sample
from rs_gym.beliefs.normal import Normal
from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.envs.task import Task
from rs_gym.information import planning
from rs_gym.information.choice import BestOne
from rs_gym.information.indices import gittins, retirement, retirement_beta
from rs_gym.information.normal import NormalValues
from rs_gym.learning.guides.base import Advice, Guide, Inputs
from rs_gym.learning.guides.by_value import (
    ByCounts,
    ByMoments,
    behind_by_counts,
    counts,
    log_kg_star,
    tail,
    usual_noise,
)
from rs_gym.learning.guides.retiring import ByGittins, ByWhittle, gittins_advice, whittle_advice
from rs_gym.learning.network_inputs import (
    ScaledBeliefs,
    behind,
    falling,
    log_value,
    nearness,
    signed,
    standing,
)
from rs_gym.numerics.jit import Array
from rs_gym.numerics.special import PEAK

_ZERO = np.float32(0.0)
_IDLE = np.float32(1e3)  # logits by which a sample that would tell nothing is held back
_TIMING = (
    "lateness",  # rises with how many results can be pending for each alternative
    "coming",  # the share of its deviation that pending results will take away
    "late_value",  # the value of one more sample beside those pending, relative to the best
    "drift",  # how much is forgotten while each alternative is sampled once
)
_SHAPE = (
    "yes_no",  # 1 if samples are yes/no, and otherwise 0
    "skew",  # with yes/no samples, its skewness
    "tail",  # Student's tail weight, 4 / dof
    "no_prior",  # 1 if the belief begins from samples alone
    "relative_noise",  # where the noise is learned, this falls with its own over the usual one
    "relative_count",  # falls with its number of samples over the average number
)


def _late_gaps(scaled: ScaledBeliefs) -> Array:
    """Return how far each mean is likely to be from changing the choice, once all results come.

    The best of k alike means that each move by s rises by about 0.85 s log(1 + 0.4 k).
    """
    if not scaled.task.problem.arrival.is_late:
        return scaled.gap
    coming, outside = scaled.coming, 1.0 - scaled.picked
    total = PEAK * np.exp(np.maximum(log_value(scaled.gap, coming), -60.0)).sum(axis=0)
    widest = coming.max(axis=0)
    return np.asarray(
        np.hypot(scaled.gap + outside * 0.85 * widest * np.log1p(total / widest), coming)
    )


def _timing(scaled: ScaledBeliefs, gaps: Array) -> Inputs:
    """Return the inputs named in _TIMING, given the `_late_gaps`. Without timing they are all 0."""
    problem, inputs = scaled.task.problem, dict.fromkeys(_TIMING, _ZERO) | Inputs()
    inputs["drift"] = np.float32(1.0 - problem.persistence**problem.m)
    if waiting := problem.arrival.most_pending:
        inputs["lateness"] = np.float32(2.0 * waiting / (waiting + problem.m))
        inputs["coming"] = 2.0 * scaled.coming / (scaled.coming + scaled.sd)
        inputs["late_value"] = standing(log_value(gaps, scaled.step)) - 1.0
    return inputs


def _forgotten(scaled: ScaledBeliefs) -> Array:
    """Return the share of what each episode knows now that will have faded by its end."""
    return np.asarray(1.0 - np.float32(scaled.task.problem.persistence) ** scaled.left)


def _shape(scaled: ScaledBeliefs) -> Inputs:
    """Return the inputs named in _SHAPE, which say how a belief is not normal."""
    belief, count = scaled.task.belief, counts(scaled) + 1.0
    inputs = dict.fromkeys(_SHAPE, _ZERO) | Inputs(
        relative_count=falling(count / count.mean(axis=0))
    )
    inputs["no_prior"] = np.float32(bool(belief.samples_needed))
    if isinstance(belief, Beta):
        a, b = belief.successes(scaled.obs), belief.failures(scaled.obs)
        skew = 2.0 * (b - a) / (a + b + 2.0) * np.sqrt((a + b + 1.0) / a / b)
        return inputs | {"yes_no": np.float32(1.0), "skew": signed(scaled.transposed(skew))}
    if (weight := tail(scaled)).any():
        inputs["tail"] = 4.0 * weight
        inputs["relative_noise"] = falling(np.square(scaled.noise / usual_noise(scaled)))
    return inputs


def _wider(task: Task, obs: Array) -> Array:
    """Return deviations (episodes, M) that are like Student's, but always finite."""
    if isinstance(task.belief, Beta):
        return task.belief.sd(obs)
    return np.asarray(task.belief.sd(obs) * (1.0 + 1.5 / np.maximum(task.belief.dof(obs), 1.0)))


class ByTiming(ByMoments):
    """This guide to selection is KG*, with inputs for pending results and for means that move."""

    name = "timing"
    input_names = (
        *ByMoments.input_names,
        *_TIMING,
        "several",  # 1 if more than one alternative is picked
        "forgotten",  # the share of what is known now that will have faded by the end
    )

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, advice = scaled.task, super().advise(scaled)
        own: Inputs = {
            "several": np.float32(not isinstance(task.choice, BestOne)),
            "forgotten": _forgotten(scaled),
        }
        return advice._replace(inputs=advice.inputs | _timing(scaled, _late_gaps(scaled)) | own)


class ByBlocks(ByCounts):
    """This is the guide to beliefs with no prior, with inputs for pending results and for pairing.

    In a paired table it passes over a sample that could tell little or nothing.
    """

    name = "blocks"
    _REPEATED = ("relative_count", "gap_by_counts", "normal_kg_star", "relative_noise")
    input_names = (
        *ByCounts.input_names,
        *_TIMING,
        "paired",  # 1 in a paired table; this and all that follow are otherwise 0
        *(f"paired_{name}" for name in _REPEATED),  # those inputs again, to be weighed apart
        *(f"early_{name}" for name in _REPEATED),  # the same, times the share of the budget left
    )

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        problem, obs, advice = scaled.task.problem, scaled.obs, super().advise(scaled)
        paired, lag = np.float32(problem.source.most_each < np.inf), advice.behind
        if paired:
            taken = scaled.task.belief.count(obs) + problem.pending(obs)
            lag = behind(-lag - _IDLE * ~worth_a_sample(taken, problem.most_each).T)
        early = paired * (obs[:, LEFT] / (obs[:, LEFT] + obs[:, TAKEN])).astype(np.float32)
        inputs = advice.inputs | _timing(scaled, _late_gaps(scaled)) | {"paired": paired}
        for name in self._REPEATED:
            inputs[f"paired_{name}"] = 2.0 * paired * inputs[name]
            inputs[f"early_{name}"] = 2.0 * early * inputs[name]
        return advice._replace(behind=lag, inputs=inputs)


class ByPlan(Guide):
    """This guide to selecting the best one with late results is the agent `plan`."""

    name = "plan"
    input_names = (
        *_TIMING,
        *_SHAPE,
        "shortfall",  # how far its pending results are short of its share of the round
        "due",  # the log of that share, in samples
        "due_later",  # the same, times the share of the samples that come after this round
        "kg_star",  # KG* on the narrowed belief, relative to the best
        "kg_star_later",  # the same, times that share
        "later",  # the share of the samples that come after this round
    )

    def suits(self, task: Task) -> bool:
        return not (task.can_stop or task.online) and isinstance(task.choice, BestOne)

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, given = scaled.task, scaled.given
        pending, size = task.problem.pending(given), task.problem.arrival.most_pending + 1
        short = planning.shortfalls(given, pending, size, 1.0)
        index = log_kg_star(scaled.gap, scaled.sd, scaled.noise, scaled.left)
        left = given[:, LEFT] + pending.sum(axis=1)
        is_idle = short.max(axis=1) == -np.inf  # the plan is to measure nothing
        short, pending = scaled.transposed(np.maximum(short, -1e3)), scaled.transposed(pending)
        due = np.log(np.maximum(short + pending, 0.0) + 0.1)
        later = np.maximum(1.0 - size / np.maximum(left, 1.0), 0.0).astype(np.float32)
        inputs = _timing(scaled, _late_gaps(scaled)) | _shape(scaled)
        inputs |= {
            "shortfall": signed(short),
            "due": 0.5 * due,
            "due_later": 0.5 * due * later,
            "kg_star": (star := standing(index)),
            "kg_star_later": star * later,
            "later": later,
        }
        return Advice(np.where(is_idle, behind(index), 2.0 * behind(short)), inputs)


class ByReach(Guide):
    """This guide to stopping is `whittle`, for any choice and for yes/no samples too.

    Pending results widen the gaps by as much as they are likely to. Where `whittle` would pile
    samples on the leader, KG* ranks the alternatives: with late results, unknown noise, several to
    pick, or only two or three normal ones.
    """

    name = "reach"
    input_names = (
        *ByWhittle.input_names,
        *_TIMING,
        *_SHAPE,
        "several",  # 1 if more than one alternative is picked
        "kg_star",  # KG*, relative to the best
        "batch_worth",  # the log of the best KG* factor over a sample's cost
        "open_left",  # the log of the samples left for each alternative that is worth sampling
        "dearness",  # the log of a sample's cost over the deviation of the noise
        "crowd",  # the log of the number of alternatives
        "to_kg_star",  # what would turn the guide's logits into KG*'s
        "to_kg_star_if_short",  # the same, times `open_left`
        "to_kg_star_if_few",  # the same, times `crowd`
        "to_kg_star_if_cheap",  # the same, times `dearness`
        "to_whittle",  # what would turn them into `whittle`'s
        "to_counts",  # with no prior, what would turn them into those of `ByCounts`
        "late_worth",  # `batch_worth` across the widened gaps
        "moves",  # 1 if the means move; this and all that follow are otherwise 0
        "forgotten",  # the share of what is known now that will have faded by the end
        "moving_worth",  # `batch_worth` again, to be weighed apart
        "moving_total",  # and `total_worth`
    )

    def suits(self, task: Task) -> bool:
        return task.can_stop

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, obs, belief, picked = scaled.task, scaled.obs, scaled.task.belief, scaled.picked
        cost, gaps, sd = task.prices.next(obs, task.m), _late_gaps(scaled), _wider(task, obs)
        if isinstance(belief, Beta):
            sides = retirement_beta.reaches(belief.successes(obs), belief.failures(obs), cost)
            below, above = (scaled.lengths(side) for side in sides)
            reach, hope = np.where(picked, below, above), above
        else:
            reach = hope = scaled.lengths(retirement.boundaries(sd, belief.noise(obs), cost))
        is_one = isinstance(task.choice, BestOne)
        index = hope - gaps + picked * scaled.gap if is_one else reach - gaps
        advice = whittle_advice(scaled, reach, gaps, index, 0.5 * is_one)
        spread, is_late = scaled.lengths(sd, least=1e-5), task.problem.arrival.is_late
        star = log_kg_star(scaled.gap, spread, scaled.noise, scaled.left)
        later = log_kg_star(gaps, spread, scaled.noise, scaled.left) if is_late else star
        if task.prices.uneven:
            star += scaled.transposed(task.prices.for_money(np.zeros((len(obs), task.m)), obs))
        log_cost = (task.prices.log_mean(obs, task.m) - np.log(scaled.unit)).astype(np.float32)
        worth, late_worth = (
            0.3 * np.clip(own.max(axis=0) + math.log(PEAK) - log_cost, -6.0, 6.0)
            for own in (star, later)
        )
        moves = np.float32(belief.moves)
        own: Inputs = {
            "several": np.float32(not is_one),
            "kg_star": standing(star),
            "batch_worth": worth,
            "late_worth": late_worth,
            "moves": moves,
            "forgotten": _forgotten(scaled),
            "moving_worth": 2.0 * moves * worth,
            "moving_total": 2.0 * moves * advice.inputs["total_worth"],
            "open_left": 0.3 * np.clip(np.log1p(scaled.left) - advice.inputs["n_open"], 0, 5) - 1.0,
            "dearness": 0.3 * np.clip(log_cost - np.log(scaled.noise.mean(axis=0)) + 5.0, -6, 6),
            "crowd": np.float32(0.5 * math.log(min(task.m, 200) / 10)),
        }
        inputs = advice.inputs | _timing(scaled, gaps) | _shape(scaled) | own
        lags = {"to_whittle": advice.behind, "to_kg_star": 3.0 * behind(star)}
        is_few = task.m <= 3 and not isinstance(belief, Beta)
        by_value = is_late or tail(scaled).any() or is_few or not is_one
        lag = lags["to_kg_star" if by_value else "to_whittle"]
        lags["to_counts"] = behind_by_counts(scaled) if belief.samples_needed else lag
        for name, other in lags.items():
            inputs[name] = signed(np.log((4.0 + lag) / (4.0 + other)) * 4.0)
        for name, by in (("short", "open_left"), ("few", "crowd"), ("cheap", "dearness")):
            inputs[f"to_kg_star_if_{name}"] = inputs["to_kg_star"] * inputs[by]
        # Where means move, doubt never ends, and `whittle` would never stop.
        stop = -4.0 * worth if moves else 2.0 * signed(0.5 * np.asarray(advice.stop))
        return Advice(lag, inputs, stop, min(16.0 / task.m, 1.0))


class ByFading(Guide):
    """This guide to any bandit is `gittins`, with its discount lowered where means move.

    Other beliefs than independent normal and yes/no ones get the index of a normal arm.
    """

    name = "fading"
    input_names = (
        *ByGittins.input_names,
        *_TIMING,
        *_SHAPE,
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
            values, obs = NormalValues(Normal(task.m)), obs.copy()
            task.belief.sd(obs)[:] = _wider(task, obs)
        index = gittins.index(values, obs, discount)
        if discount < task.discount == 1.0:  # the pulls left may end before it fades
            index = np.minimum(index, gittins.index(values, obs, 1.0))
        advice, bonus, unit = gittins_advice(scaled, index)
        is_linked = np.float32(not task.values.by_thresholds)
        kg = PEAK * np.exp(np.maximum(scaled.log_step_value, -60.0))
        if is_linked:
            kg = scaled.lengths(np.exp(task.values.log_kg(scaled.obs)))
        online = nearness(0.2 * behind(future * kg - (1.0 - scaled.picked) * scaled.gap) / unit)
        inputs = advice.inputs | _timing(scaled, _late_gaps(scaled)) | _shape(scaled)
        waiting, bonus = problem.arrival.most_pending, 0.1 * bonus / unit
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
