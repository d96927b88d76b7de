"""Guides to stopping with any belief and choice, and with late results or means that move."""

import math

import numpy as np

from rs_gym.beliefs.beta import Beta
from rs_gym.beliefs.normal import PRIOR_MEAN, PRIOR_SD
from rs_gym.beliefs.state import TAKEN
from rs_gym.envs.task import Task
from rs_gym.information.choice import BestOne
from rs_gym.information.indices import retirement, retirement_beta
from rs_gym.information.knowledge_gradient import beta_pending
from rs_gym.learning.features import log_input
from rs_gym.learning.guides.base import Advice, Guide, Inputs
from rs_gym.learning.guides.by_value import (
    behind_by_counts,
    exact_kg_star,
    log_kg_star,
    normal_kg_star,
    tail,
)
from rs_gym.learning.guides.departures import (
    SHAPE,
    TIMING,
    forgotten,
    idle_last,
    shape,
    timing,
    wider,
)
from rs_gym.learning.guides.retiring import WHITTLE, whittle_advice
from rs_gym.learning.network_inputs import (
    NEAR,
    ScaledBeliefs,
    behind,
    from_log,
    log_value,
    signed,
    standing,
)
from rs_gym.numerics.jit import Array
from rs_gym.numerics.special import PEAK

# Among more alternatives than these, the index is so good that the network corrects it less.
_FEW, _FEW_YES_NO = 16.0, 5.0


def _worth(logs: Array, log_cost: Array) -> Array:
    """Return the log of the best value over a cost, as an input. `logs` are as `log_value`'s."""
    return log_input(logs.max(axis=0) + math.log(PEAK) - log_cost)


def _is_linked(task: Task) -> bool:
    """Return whether a sample tells of other alternatives too, by a KG* that the belief has."""
    values = task.values
    is_one = isinstance(task.choice, BestOne)
    return is_one and not (values.by_thresholds or values.missing("log_kg_star"))


def _as_whittle(scaled: ScaledBeliefs, sd: Array) -> Advice:
    """Return `whittle`'s advice across the late gaps, for deviations `sd` in the task's units."""
    task, obs, belief, picked = scaled.task, scaled.obs, scaled.task.belief, scaled.picked
    cost = task.prices.next(obs, task.m)
    gaps = scaled.late_gap
    if isinstance(belief, Beta):
        sides = retirement_beta.reaches(belief.successes(obs), belief.failures(obs), cost)
        below, above = (scaled.lengths(side) for side in sides)
        reach = np.where(picked, below, above)
        hope = above - scaled.gap  # across the late gaps, these would rank 2% worse
    else:
        reach = scaled.lengths(retirement.boundaries(sd, belief.noise(obs), cost))
        hope = reach - gaps
    is_one = isinstance(task.choice, BestOne)
    index = hope + picked * scaled.gap if is_one else reach - gaps
    return whittle_advice(scaled, reach, gaps, index, 0.5 * is_one)


def _linked_total(scaled: ScaledBeliefs) -> Array:
    """Return `total_worth` from the deviation of each mean's difference from the leader's."""
    apart = scaled.apart_from(scaled.picked.T.astype(float))
    logs = log_value(scaled.gap, scaled.lengths(apart, least=NEAR))
    total = from_log(logs).sum(axis=0, keepdims=True)
    return _worth(np.log(total), scaled.log_cost + 3.0)


class ByReach(Guide):
    """This guide to stopping is `whittle`, for any choice and for yes/no samples too.

    Where `whittle` would pile samples on the leader, KG* ranks the alternatives: with several to
    pick, unknown noise, or normal ones that are late or only two or three. With linked beliefs, KG*
    also says when to stop. Among many yes/no alternatives, `whittle`'s ranking is hardly corrected.
    """

    name = "reach"
    input_names: tuple[str, ...] = (
        *WHITTLE,
        *SHAPE,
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
        "to_counts",  # with no prior, what would turn them into `behind_by_counts`
        "paired",  # 1 in a paired table, and otherwise 0
        "linked",  # 1 if a sample tells of others too; this and the next two are otherwise 0
        "linked_worth",  # `batch_worth` again, to be weighed apart
        "linked_total",  # `total_worth`, without what the means share with the leader's
    )

    def suits(self, task: Task) -> bool:
        return task.can_stop

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, obs, belief = scaled.task, scaled.obs, scaled.task.belief
        sd = wider(task, obs)
        is_linked = _is_linked(task)
        advice = _as_whittle(scaled, sd)
        if is_linked:
            star = exact_kg_star(scaled)
        else:
            star = log_kg_star(
                scaled.gap, scaled.lengths(sd, least=NEAR), scaled.noise, scaled.left
            )
        star = scaled.for_money(star)
        log_cost = scaled.log_cost
        is_one = isinstance(task.choice, BestOne)
        worth = _worth(star, log_cost)
        own = {
            "several": not is_one,
            "kg_star": standing(star),
            "batch_worth": worth,
            "open_left": 0.3 * np.clip(np.log1p(scaled.left) - advice.inputs["n_open"], 0, 5) - 1.0,
            "dearness": log_input(log_cost - np.log(scaled.noise.mean(axis=0)) + 5.0),
            "crowd": np.float32(0.5 * math.log(min(task.m, 200) / 10)),
            "paired": task.problem.source.is_paired,
            "linked": is_linked,
            "linked_worth": 2.0 * worth if is_linked else 0.0,
            "linked_total": 2.0 * _linked_total(scaled) if is_linked else 0.0,
        }
        inputs = advice.inputs | shape(scaled) | own
        lags = {"to_whittle": advice.behind, "to_kg_star": 3.0 * behind(star)}
        piles = task.m <= 3 or task.problem.arrival.is_late or is_linked or tail(scaled).any()
        yes_no = is_one and isinstance(belief, Beta)
        lag = lags["to_whittle" if yes_no or (is_one and not piles) else "to_kg_star"]
        lags["to_counts"] = behind_by_counts(scaled) if belief.samples_needed else lag
        for name, other in lags.items():
            inputs[name] = signed(np.log((4.0 + lag) / (4.0 + other)) * 4.0)
        for name, by in (("short", "open_left"), ("few", "crowd"), ("cheap", "dearness")):
            inputs[f"to_kg_star_if_{name}"] = inputs["to_kg_star"] * inputs[by]
        stop = -4.0 * worth - 1.0 if is_linked else 2.0 * signed(0.5 * advice.stop)
        gain = min((_FEW_YES_NO / task.m) ** 2 if yes_no else _FEW / task.m, 1.0)
        return Advice(idle_last(scaled, lag), inputs, stop, gain)


class ByTimedReach(ByReach):
    """This is `ByReach` for late results and for means that move.

    `whittle` counts on seeing each result before the next sample, and on doubt that ends. The less
    that holds, the more KG* says when to stop. It is taken across the gaps that pending results are
    likely to leave, and what the choice's value fades by in a step is added to a sample's cost.
    """

    name = "timed_reach"
    _WAITING = (  # all 0 unless results are late
        "wait",  # the log of the samples to take before the next result comes
        "n_pending",  # the log of the number of pending results
        "blind",  # the share of the samples so far that are pending
        "blind_worth",  # `timed_worth`, times that share
        "waiting_worth",  # `total_worth`, over the cost of all the samples until the next result
        "exact_worth",  # with yes/no samples, that of the guide's choice beside those pending
    )
    _MOVING = (  # all 0 unless the means move
        "moves",  # 1
        "forgotten",  # the share of what is known now that will have faded by the end
        "height",  # how far the choice's value is above its prior mean, in prior deviations
        "fading",  # the log of what that fades by in a step, with the cost, over the cost
        "n_picked",  # the log of the number picked, which steadies the choice's value
        "moving_worth",  # `timed_worth` again, to be weighed apart
        "moving_total",  # and `total_worth`
    )
    input_names = (
        *ByReach.input_names,
        *TIMING,
        "timed_worth",  # `batch_worth`, across the late gaps and at the cost with the fading
        "prompt_stop",  # the logit of stopping that `ByReach` gives
        *_WAITING,
        *_MOVING,
    )

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task = scaled.task
        advice = super().advise(scaled)
        own = dict.fromkeys(self._WAITING + self._MOVING, 0.0) | timing(scaled)
        worth = advice.inputs["batch_worth"]
        share = 0.5 * own["lateness"]
        if task.problem.arrival.is_late:
            worth = worth - _loss_to_pending(scaled)
            own |= _waiting(scaled, advice, worth)
        if task.belief.moves:
            own |= _moving(scaled)
            worth = worth - own["fading"]
            share = 1.0
            own |= {"moving_worth": 2.0 * worth, "moving_total": 2.0 * advice.inputs["total_worth"]}
        own |= {"timed_worth": worth, "prompt_stop": 0.5 * advice.stop}
        stop = (1.0 - share) * advice.stop - share * 4.0 * worth
        return advice._replace(inputs=advice.inputs | own, stop=stop)


def _loss_to_pending(scaled: ScaledBeliefs) -> Array:
    """Return how much lower `batch_worth` is across the late gaps, were the beliefs normal."""
    later = log_kg_star(scaled.late_gap, scaled.sd, scaled.noise, scaled.left)
    return _worth(normal_kg_star(scaled), scaled.log_cost) - _worth(later, scaled.log_cost)


def _waiting(scaled: ScaledBeliefs, advice: Advice, worth: Array) -> Inputs:
    problem, belief, given = scaled.task.problem, scaled.task.belief, scaled.given
    pending = scaled.transposed(problem.pending(given))
    total = pending.sum(axis=0)
    steps = (given[:, TAKEN] - problem.n_first).astype(np.float32)
    blind = (total + 0.5) / (steps + 0.5)
    wait = np.log(problem.arrival.most_pending + 1.0 - total)
    inputs = {
        "wait": 0.5 * wait,
        "waiting_worth": 2.0 * (advice.inputs["total_worth"] + 0.3 * (4.0 - wait)),
        "n_pending": 0.5 * np.log1p(total),
        "blind": blind,
        "blind_worth": 2.0 * blind * worth,
    }
    if isinstance(belief, Beta) and isinstance(problem.choice, BestOne):
        counts = belief.successes(given), belief.failures(given), problem.pending(given)
        a, b, coming = map(np.ascontiguousarray, counts)
        gain = beta_pending.gains(a, b, coming, advice.behind.argmin(axis=0))
        ratio = np.log(np.maximum(gain, 1e-300) / scaled.unit) - scaled.log_cost
        inputs["exact_worth"] = 2.0 * signed(np.clip(ratio, -3.0, 3.0).astype(np.float32))
    return inputs


def _moving(scaled: ScaledBeliefs) -> Inputs:
    belief, obs, picked = scaled.task.belief, scaled.obs, scaled.picked
    above = (picked * scaled.lengths(belief.mean(obs) - belief.block(obs, PRIOR_MEAN))).sum(axis=0)
    spread = (picked * scaled.lengths(obs, PRIOR_SD, NEAR)).sum(axis=0)
    fade = (1.0 - scaled.task.problem.persistence) * np.maximum(above, 0.0)
    return {
        "moves": 1.0,
        "forgotten": forgotten(scaled),
        "n_picked": np.log(picked.sum(axis=0)),
        "height": signed(above / spread),
        "fading": 0.3 * np.minimum(np.log1p(fade / (np.exp(scaled.log_cost) + 1e-30)), 12.0),
    }
