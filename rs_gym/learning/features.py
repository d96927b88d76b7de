"""What the set network sees of each alternative: ratios only, so units and offsets drop out.

Arrays here are (alternatives, episodes), so that loops run over episodes. Each input is shifted
and scaled to lie around -1 to 1 in ordinary problems. Saved policies depend on every number in
this file: a change needs a new policy format version.
"""

from typing import NamedTuple

import numpy as np

from rs_gym.beliefs.location_scale import revealed
from rs_gym.beliefs.state import leaders
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array, kernel, on_arrays
from rs_gym.numerics.simd import TINY, exp
from rs_gym.numerics.special import LEAST, PEAK, log_normal_loss, mills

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
    TAIL_WEIGHT,  # two over the degrees of freedom
    CONTENDERS,  # roughly, how many alternatives are within a deviation of the lead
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
KNOWN = -1e4  # the prior of an alternative that there is no point in measuring
_BISECTIONS = 10  # in the search for the bar
_HIGHEST_BAR = 3.0  # above the leader, in the widest deviations
_INDEX_SOFTNESS = 4.0  # the prior follows a log index this far below the best, then flattens
_MEAN_UNIT = 0.1  # of the widest deviation: the gap in means that is one logit, when earning

_revealed = on_arrays(revealed)


class _Beliefs(NamedTuple):
    mean: Array  # less the leader's
    sd: Array
    noise: Array
    gap: Array  # to the best other mean
    rival_sd: Array  # of that other
    is_leader: Array
    left: Array  # (episodes,), the samples to come


def _read(task: Task, obs: Array) -> _Beliefs:
    blocks = (task.belief.mean, task.belief.sd, task.belief.noise)
    mean, sd, noise = (np.ascontiguousarray(block(obs).T) for block in blocks)
    episodes, first = np.arange(len(obs)), leaders(obs, task.m)
    others = task.belief.mean(obs).copy()
    others[episodes, first] = -np.inf
    second = leaders(others, task.m)
    mean = mean - mean[first, episodes]
    gap, rival_sd, is_leader = -mean, np.tile(sd[first, episodes], (task.m, 1)), np.zeros_like(sd)
    gap[first, episodes], rival_sd[first, episodes] = gap[second, episodes], sd[second, episodes]
    is_leader[first, episodes] = 1.0
    return _Beliefs(mean, sd, noise, gap, rival_sd, is_leader, task.future(obs))


def _soft(x: Array) -> Array:
    """log(1 + x), for x cut to [0, 1000]; NaN, from 0 / 0, counts as the largest."""
    return np.log(1.0 + np.fmin(x, 1e3))


def _clip(x: Array, limit: float) -> Array:
    """NaN counts as the least."""
    return np.fmin(np.fmax(x, -limit), limit)


def _exp(x: Array) -> Array:
    """e^x for x <= 0, kept above the subnormal numbers, on which NumPy is slow."""
    return np.exp(np.maximum(x, -700.0))


def _best(logs: Array) -> Array:
    return logs.max(axis=0, initial=LEAST)


def _shortfall(logs: Array) -> Array:
    """1 for each episode's best log, and less the further one is below it."""
    return 1.0 - _soft(_best(logs) - logs)


@kernel
def _fill_log_values(gap: Array, spread: Array, out: Array) -> None:
    for n in range(out.size):
        out[n] = log_normal_loss(gap[n], spread[n])


def _log_value(gap: Array, spread: Array) -> Array:
    """log of what a normal move of a mean by `spread` is worth, `gap` from where it matters."""
    _fill_log_values(gap.ravel(), spread.ravel(), (out := np.empty(gap.shape)).ravel())
    return out


@kernel
def _fill_tails(z: Array, ratio: Array, density: Array) -> None:
    for n in range(z.size):
        ratio[n], density[n] = mills(abs(z[n])), PEAK * exp(-0.5 * z[n] * z[n])


def _tails(z: Array) -> tuple[Array, Array]:
    """Mills's ratio at |z|, and the normal density; their product is the smaller tail."""
    ratio, density = np.empty((2, *z.shape))
    _fill_tails(z.ravel(), ratio.ravel(), density.ravel())
    return ratio, density


def _plain_inputs(b: _Beliefs, x: Array) -> None:
    var = b.sd**2 + b.rival_sd**2 + TINY
    z = b.gap / np.sqrt(var)
    x[ONE], x[IS_LEADER] = 1.0, b.is_leader
    x[GAP] = _soft(z) - 0.7
    x[OWN_GAP] = _soft(b.gap / b.sd) - 0.8
    x[VARIANCE_SHARE] = 2.0 * b.sd**2 / var - 1.0
    x[SIGNAL] = 0.5 * _clip(np.log(b.sd / b.noise), 4.0) + 0.3
    x[REVEALABLE] = 2.0 * _revealed(b.sd, b.noise, b.left) - 1.5
    x[DEVIATION] = 2.0 * b.sd / (b.sd.max(axis=0) + TINY) - 1.0
    x[SAMPLES_LEFT] = 0.5 * _soft(b.left) - 1.5
    x[LAST_SAMPLES] = 1.0 / np.maximum(b.left, 1.0)
    x[CONTENDERS] = _soft(_exp(-0.5 * z * z).sum(axis=0)) - 1.5


def _bar(b: _Beliefs) -> Array:
    """The level that one alternative is expected to exceed: the sum of P(mean_i > bar) is 1.

    Each is then best about as often as it exceeds this, which spares an integral over them all.
    """
    low, high = -b.gap.min(axis=0), _HIGHEST_BAR * b.sd.max(axis=0)
    for _ in range(_BISECTIONS):
        bar = 0.5 * (low + high)
        z = _clip((b.mean - bar) / b.sd, 35.0)
        above, tail = z > 0.0, np.multiply(*_tails(z))
        # The whole ones are counted apart, so that small tails are not rounded away.
        rises = (above.sum(axis=0) - 1.0) + np.where(above, -tail, tail).sum(axis=0) > 0.0
        low, high = np.where(rises, bar, low), np.where(rises, high, bar)
    return 0.5 * (low + high)


def _bar_inputs(b: _Beliefs, long_run: Array, x: Array) -> Array:
    """Returns the log of the rough information gradient."""
    lead = b.mean - _bar(b)
    z = _clip(lead / b.sd, 20.0)
    ratio, height = _tails(z)
    tail, density = height * ratio, np.where(b.sd > 0.0, height / b.sd, 0.0)
    share = density / (density.sum(axis=0) + TINY)
    # The Fisher information of "it is above the bar", less what moving the bar takes back.
    fisher = height / (ratio * (1.0 - tail)) * (1.001 - share)
    information = np.log(np.maximum(fisher * _revealed(b.sd, b.noise, 1.0) ** 2, TINY))
    x[CHANCE] = 2.0 * np.where(z < 0.0, tail, 1.0 - tail) - 0.5
    x[BAR_SHARE] = 3.0 * share - 1.0
    x[BAR_VALUE] = _shortfall(_log_value(np.abs(lead), long_run))
    x[INFORMATION] = _shortfall(information)
    return information


def _stopping_inputs(log_star: Array, log_long: Array, log_cost: Array, x: Array) -> None:
    worth, best_long = _clip(_best(log_star) - log_cost, 30.0), _best(log_long)
    log_total = best_long + np.log(_exp(log_long - best_long).sum(axis=0) + 1e-30)
    x[STOP_PRIOR], x[WORTH] = -worth, 0.3 * _clip(worth, 6.0)
    x[TOTAL_WORTH] = 0.3 * _clip(log_total - log_cost - 3.0, 6.0)


def _follow_index(b: _Beliefs, index: Array, x: Array) -> None:
    behind = _best(index) - np.maximum(index, LEAST)
    prior = -_INDEX_SOFTNESS * np.log(1.0 + behind / _INDEX_SOFTNESS)
    x[PRIOR], x[GAIN] = np.where(b.sd > 0.0, prior, KNOWN), 1.0


def _follow_mean(b: _Beliefs, x: Array) -> None:
    """The network's output is then a bonus, in units of what the pulls to come could reveal."""
    unit = _MEAN_UNIT * np.maximum(b.sd.max(axis=0), -1e-6 * b.mean) + TINY
    x[PRIOR], x[GAIN] = b.mean / unit, b.sd * _revealed(b.sd, b.noise, b.left) / unit


@np.errstate(all="ignore")
def features(task: Task, obs: Array) -> Array:
    """float32 of shape (columns, alternatives, episodes)."""
    b, x = _read(task, obs), np.zeros((COLUMNS, task.m, len(obs)), np.float32)
    factors = task.values.log_kg(obs), task.values.log_kg_star(obs, np.ceil(b.left))
    log_kg, log_star = (np.ascontiguousarray(task.prices.for_money(f, obs).T) for f in factors)
    long_run = b.sd * _revealed(b.sd, b.noise, 0.5 * b.left + 0.5)
    log_long, star_share = _log_value(b.gap, long_run), _exp(log_star - _best(log_star))
    _plain_inputs(b, x)
    information = _bar_inputs(b, long_run, x)
    x[TAIL_WEIGHT] = 2.0 / np.transpose(task.belief.dof(obs))
    x[KG], x[KG_STAR], x[LONG_RUN] = _shortfall(log_kg), _shortfall(log_star), _shortfall(log_long)
    x[KG_STAR_SHARE] = star_share
    x[WEIGHT] = x[KG_STAR_SHARE] / (star_share.sum(axis=0) + 1e-30)
    if task.can_stop:
        _stopping_inputs(log_star, log_long, task.prices.log_mean(obs, task.m), x)
    if task.online:
        _follow_mean(b, x)
    else:
        _follow_index(b, log_star if task.objective == "value" else information, x)
    return x
