"""What the set network sees of each alternative: ratios only, so units and offsets drop out.

Saved policies depend on every number here. A change needs a new policy format version.
"""

import math
from typing import Any

import numpy as np

from rs_gym.beliefs.normal import revealed
from rs_gym.beliefs.state import NOISE, SD, STUDENT, dof_of, leader
from rs_gym.envs.bandit import OnlineBandit
from rs_gym.envs.task import LEFT
from rs_gym.information.kg import kg_factors, kg_star_factors
from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.simd import TINY, exp, log
from rs_gym.numerics.special import PEAK, log_normal_loss, mills, normal

# An action's logit is skip * PRIOR + GAIN * (the network's output); WEIGHT is for pooling.
PRIOR, GAIN, WEIGHT, STOP_PRIOR = range(4)
(
    ONE,
    IS_LEADER,
    GAP,  # to the best other mean, over the deviation of the difference
    OWN_GAP,  # the same, over the alternative's own deviation
    VARIANCE_SHARE,  # its part of the difference's variance
    SIGNAL,  # deviation over noise
    REVEALABLE,  # the share of its deviation that the samples left could reveal
    DEVIATION,  # over the largest
    SAMPLES_LEFT,
    LAST_SAMPLES,  # one over the samples left
    TAIL_WEIGHT,  # one over the degrees of freedom
    CONTENDERS,
    # From here on the inputs are analytic indices, most of them as logs relative to the best.
    KG_STAR_SHARE,
    KG_STAR,
    KG,
    LONG_RUN,  # the value of giving it half of the samples left
    CHANCE,  # roughly, of being best
    BAR_SHARE,  # its part of the density at the bar, which the best is expected to reach
    BAR_VALUE,  # the long run's value against the bar
    INFORMATION,  # roughly, the information gradient
    WORTH,  # the best KG* factor over the cost
    TOTAL_WORTH,  # all the long runs' values over the cost
    COLUMNS,
) = range(STOP_PRIOR + 1, STOP_PRIOR + 24)
N_INPUTS = COLUMNS - ONE
_SELECT, _WHICH, _EARN = range(3)  # the prior is KG*, the information gradient, or the mean
KNOWN = -1e4  # the prior of an alternative that there is no point in measuring


@inline
def _soft(x: float) -> float:
    """log(1 + x), for x cut to [0, 1000]; NaN, from 0 / 0, counts as the largest."""
    return log(1.0 + (x if x < 1e3 else 1e3))


@inline
def _clip(x: float, limit: float) -> float:
    return min(x, limit) if x > -limit else -limit


@kernel
def _largest(values: Array) -> Array:
    top = np.full(values.shape[1], -1e308)
    for row in values:
        for b in range(top.size):
            top[b] = max(top[b], row[b])
    return top


@kernel
def _shortfall(logs: Array, out: Array) -> Array:
    """Write how far each log is below its episode's best, squashed; return the bests."""
    top = _largest(logs)
    for i in range(len(logs)):
        for b in range(top.size):
            out[i, b] = 1.0 - _soft(top[b] - logs[i, b])
    return top


@kernel
def _unpack(obs: Array, m: int, kind: int, one: Array, star: Array, x: Array) -> Array:
    """The belief with episodes on the last axis, and means measured from the leader's."""
    work = np.empty((7, m, len(obs)))
    for b in range(len(obs)):
        row = obs[b]
        first = leader(row, m)
        second = int(first == 0)
        for i in range(m):
            second = i if i != first and row[i] > row[second] else second
        for i in range(m):
            other = second if i == first else first
            work[0, i, b], work[1, i, b] = row[i] - row[first], abs(row[i] - row[other])
            work[2, i, b], work[3, i, b] = row[SD * m + i], row[SD * m + other]
            work[4, i, b], work[5, i, b], work[6, i, b] = row[NOISE * m + i], one[b, i], star[b, i]
            x[IS_LEADER, i, b] = i == first
            x[TAIL_WEIGHT, i, b] = 2.0 / dof_of(row, m, kind, i) if kind == STUDENT else 0.0
    return work


@kernel
def _plain_inputs(work: Array, left: Array, x: Array) -> None:
    gap, sd, rival, noise = work[1], work[2], work[3], work[4]
    widest, contenders = _largest(sd), np.zeros(left.size)
    for i in range(len(sd)):
        for b in range(left.size):
            var = sd[i, b] ** 2 + rival[i, b] ** 2 + TINY
            z = gap[i, b] / math.sqrt(var)
            x[GAP, i, b] = _soft(z) - 0.7
            x[VARIANCE_SHARE, i, b] = 2.0 * sd[i, b] ** 2 / var - 1.0
            contenders[b] += exp(-0.5 * z * z)
        for b in range(left.size):
            x[OWN_GAP, i, b] = _soft(gap[i, b] / sd[i, b]) - 0.8
            x[SIGNAL, i, b] = 0.5 * _clip(log(sd[i, b] / noise[i, b]), 4.0) + 0.3
        for b in range(left.size):
            x[REVEALABLE, i, b] = 2.0 * revealed(sd[i, b], noise[i, b], left[b]) - 1.5
            x[DEVIATION, i, b] = 2.0 * sd[i, b] / (widest[b] + TINY) - 1.0
    for b in range(left.size):
        x[ONE, 0, b], x[CONTENDERS, 0, b] = 1.0, _soft(contenders[b]) - 1.5
        x[SAMPLES_LEFT, 0, b] = 0.5 * _soft(left[b]) - 1.5
        x[LAST_SAMPLES, 0, b] = 1.0 / max(left[b], 1.0)


@kernel
def _bar(work: Array) -> Array:
    """The level that one alternative is expected to exceed, by bisection.

    Each is then best about as often as it exceeds this, which spares an integral over them all.
    """
    mean, sd = work[0], work[2]
    low = _largest(-work[1])  # the second mean
    high = 3.0 * _largest(sd)
    for _ in range(10):
        bar, above = 0.5 * (low + high), np.full(low.size, -1.0)
        tails = np.zeros(low.size)  # kept apart from the ones, so that small tails still count
        for i in range(len(sd)):
            for b in range(bar.size):
                z = _clip((mean[i, b] - bar[b]) / sd[i, b], 35.0)
                tail = normal(abs(z))[1]
                above[b] += 1.0 if z > 0.0 else 0.0
                tails[b] += -tail if z > 0.0 else tail
        for b in range(bar.size):
            rises = above[b] + tails[b] > 0.0
            low[b], high[b] = (bar[b], high[b]) if rises else (low[b], bar[b])
    return 0.5 * (low + high)


@kernel
def _bar_inputs(work: Array, long_run: Array, x: Array) -> Array:
    """Returns the log of the rough information gradient."""
    mean, sd, noise, bar = work[0], work[2], work[4], _bar(work)
    z, density, logs = np.empty_like(sd), np.empty_like(sd), np.empty_like(sd)
    total = np.full(bar.size, TINY)
    for i in range(len(sd)):
        for b in range(bar.size):
            z[i, b] = _clip((mean[i, b] - bar[b]) / sd[i, b], 20.0)
            chance, _, height = normal(z[i, b])
            density[i, b] = height / sd[i, b] if sd[i, b] > 0.0 else 0.0
            x[CHANCE, i, b] = 2.0 * chance - 0.5
        for b in range(bar.size):
            total[b] += density[i, b]
            logs[i, b] = log_normal_loss(abs(mean[i, b] - bar[b]), long_run[i, b])
    _shortfall(logs, x[BAR_VALUE])
    for i in range(len(sd)):
        for b in range(bar.size):
            # The Fisher information of "it is best", less what moving the bar takes back.
            share, ratio = density[i, b] / total[b], mills(abs(z[i, b]))
            height = PEAK * exp(-0.5 * z[i, b] ** 2)
            fisher = height / (ratio * (1.0 - height * ratio)) * (1.001 - share)
            logs[i, b] = log(fisher * revealed(sd[i, b], noise[i, b], 1.0) ** 2)
            x[BAR_SHARE, i, b] = 3.0 * share - 1.0
    _shortfall(logs, x[INFORMATION])
    return logs


@kernel
def _fill(
    obs: Array, m: int, kind: int, one: Array, star: Array, cost: Array, left: Array, aim: int
) -> Array:
    size = len(obs)
    x = np.empty((COLUMNS, m, size), np.float32)
    work = _unpack(obs, m, kind, one, star, x)
    mean, gap, sd, noise, log_star = work[0], work[1], work[2], work[4], work[6]
    _plain_inputs(work, left, x)
    long_run, log_long = np.empty((m, size)), np.empty((m, size))
    for i in range(m):
        for b in range(size):
            long_run[i, b] = sd[i, b] * revealed(sd[i, b], noise[i, b], 0.5 * left[b] + 0.5)
            log_long[i, b] = log_normal_loss(gap[i, b], long_run[i, b])
    information = _bar_inputs(work, long_run, x)
    _shortfall(work[5], x[KG])
    best_star, best_long = _shortfall(log_star, x[KG_STAR]), _shortfall(log_long, x[LONG_RUN])
    stars, longs = np.full(size, 1e-30), np.full(size, 1e-30)
    for i in range(m):
        for b in range(size):
            x[KG_STAR_SHARE, i, b] = share = exp(log_star[i, b] - best_star[b])
            stars[b] += share
            longs[b] += exp(log_long[i, b] - best_long[b])
    for b in range(size):
        worth = _clip(best_star[b] - cost[b], 30.0) if cost.size else 0.0
        total = best_long[b] + log(longs[b]) - cost[b] - 3.0 if cost.size else 0.0
        x[STOP_PRIOR, 0, b], x[WORTH, 0, b] = -worth, 0.3 * _clip(worth, 6.0)
        x[TOTAL_WORTH, 0, b] = 0.3 * _clip(total, 6.0)
    for column in (STOP_PRIOR, ONE, SAMPLES_LEFT, LAST_SAMPLES, CONTENDERS, WORTH, TOTAL_WORTH):
        for i in range(1, m):
            for b in range(size):
                x[column, i, b] = x[column, 0, b]
    index = information if aim == _WHICH else log_star
    best = _largest(sd if aim == _EARN else index)
    for i in range(m):
        for b in range(size):
            x[WEIGHT, i, b] = x[KG_STAR_SHARE, i, b] / stars[b]
        if aim == _EARN:
            for b in range(size):
                unit = 0.1 * max(best[b], -1e-6 * mean[i, b]) + TINY
                x[PRIOR, i, b] = mean[i, b] / unit
                x[GAIN, i, b] = sd[i, b] * revealed(sd[i, b], noise[i, b], left[b]) / unit
        else:
            for b in range(size):
                prior = -4.0 * log(1.0 + 0.25 * (best[b] - index[i, b]))
                x[PRIOR, i, b], x[GAIN, i, b] = prior if sd[i, b] > 0.0 else KNOWN, 1.0
    return x


def features(task: Any, obs: Array) -> Array:
    """float32 of shape (columns, alternatives, episodes), so that loops run over episodes."""
    m, kind, bandit = task.m, task.layout.kind, isinstance(task, OnlineBandit)
    left = task.future(obs) if bandit else obs[:, LEFT].copy()
    one, star = kg_factors(obs, m, kind), kg_star_factors(obs, m, kind, np.ceil(left))
    cost = np.empty(0)
    if task.can_stop:
        cost, extra = task.log_mean_price(obs), task.log_relative_price(obs)
        one, star = one - extra, star - extra
    aim = _EARN if bandit else _SELECT if task.objective == "value" else _WHICH
    return _fill(obs, m, kind, one, star, cost, left, aim)
