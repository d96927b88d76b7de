"""What a network with no guide sees of each alternative: ratios only, so units drop out.

Arrays here are (alternatives, episodes), and kernels write the rows of x that they name. Each
input is shifted and scaled to lie around -1 to 1 in ordinary problems. Saved policies depend on
every number in this file: a change needs a new policy format version.
"""

import math

import numpy as np

from rs_gym.beliefs.location_scale import revealed
from rs_gym.beliefs.state import NOISE, SD, leader
from rs_gym.envs.task import Task
from rs_gym.information.choice import BestOne
from rs_gym.information.knowledge_gradient.kg import hopeful_gaps
from rs_gym.numerics.jit import Array, inline, kernel, on_arrays
from rs_gym.numerics.simd import TINY, exp, log
from rs_gym.numerics.special import LEAST, PEAK, log_normal_loss, mills

# The first rows of x are not inputs, and guides give them too. An action's logit is
# skip * PRIOR + GAIN * (the network's output), where skip is one of the network's weights.
(
    PRIOR,  # the logit that an analytic rule gives to measuring the alternative
    GAIN,  # scales the network's correction to that logit
    WEIGHT,  # its weight in the mean that pools the alternatives
    STOP_PRIOR,  # the logit that the rule gives to stopping
) = range(4)
# The inputs, in the order that the network reads them.
(
    ONE,  # always 1, which gives the first layer its bias
    IS_LEADER,  # 1 if the alternative is in the current choice, and otherwise 0
    GAP,  # the distance to the best other mean, over the deviation of the difference
    OWN_GAP,  # the same, over the alternative's own deviation
    VARIANCE_SHARE,  # its part of the difference's variance
    SIGNAL,  # deviation over noise
    REVEALABLE,  # the share of its deviation that the samples left could reveal
    DEVIATION,  # its deviation over the largest
    SAMPLES_LEFT,  # the log of the number of samples left
    LAST_SAMPLES,  # one over the samples left
    TAIL_WEIGHT,  # two over the degrees of freedom
    CONTENDERS,  # roughly, how many alternatives are within a deviation of the lead
    # From here on the inputs are analytic indices, most of them as logs relative to the best.
    KG_STAR_SHARE,  # its KG* factor as a share of the best, with no log
    KG_STAR,  # the KG* factor: the highest value per sample of any batch of its samples
    KG,  # the knowledge gradient: the value of one sample
    LONG_RUN,  # the value of giving it half of the samples left
    CHANCE,  # roughly, its chance of being best
    BAR_SHARE,  # its part of the density at the bar, which the best is expected to reach
    BAR_VALUE,  # the long run's value against the bar
    INFORMATION,  # roughly, the information gradient
    WORTH,  # the best KG* factor over the cost
    TOTAL_WORTH,  # all the long runs' values over the cost
    COLUMNS,  # not a row, but the number of them
) = range(STOP_PRIOR + 1, STOP_PRIOR + 24)
N_INPUTS = COLUMNS - ONE
KNOWN = -1e4  # the prior of an alternative that there is no point in measuring
SUREST = 30.0  # the largest logit, for or against stopping, that a rule gives
_BISECTIONS = 10  # in the search for the bar
_HIGHEST_BAR = 3.0  # above the leader, in the widest deviations
_INDEX_SOFTNESS = 4.0  # the prior follows a log index this far below the best, then flattens
_MEAN_UNIT = 0.1  # of the widest deviation: the gap in means that is one logit, when earning


# The rows of `b`: the mean less the leader's, its deviation and noise, the gap to the best other
# mean, and that other's deviation.
_MEAN, _SD, _NOISE, _GAP, _RIVAL_SD = range(5)


@inline
def _soft(x: float) -> float:
    """Return log(1 + x), for x cut to at most 1000. NaN, from 0 / 0, counts as the largest."""
    return log(1.0 + (x if x < 1e3 else 1e3))


@inline
def _clip(x: float, limit: float) -> float:
    return min(x, limit) if x > -limit else -limit


def log_input(logs: Array) -> Array:
    """Return the logs of ratios as an input, which is cut off at about 400 to 1."""
    return 0.3 * np.clip(logs, -6.0, 6.0)


def horizon_inputs(left: Array) -> tuple[Array, Array]:
    """Return the inputs SAMPLES_LEFT and LAST_SAMPLES, from the number of samples `left`."""
    return 0.5 * np.log(1.0 + np.minimum(left, 1e3)) - 1.5, 1.0 / np.maximum(left, 1.0)


def _best(logs: Array) -> Array:
    return logs.max(axis=0, initial=LEAST)


@kernel
def _read(obs: Array, b: Array, x: Array) -> None:
    """Overwrite b (5, M, episodes) and the row IS_LEADER of x, from `obs` (episodes, width)."""
    m = b.shape[1]
    for e in range(len(obs)):
        row = obs[e]
        first = leader(row, m)
        second = 1 if first == 0 else 0
        for i in range(m):
            second = i if i != first and row[i] > row[second] else second
        for i in range(m):
            other = second if i == first else first
            b[_MEAN, i, e], b[_GAP, i, e] = row[i] - row[first], abs(row[i] - row[other])
            b[_SD, i, e], b[_RIVAL_SD, i, e] = row[SD * m + i], row[SD * m + other]
            b[_NOISE, i, e], x[IS_LEADER, i, e] = row[NOISE * m + i], i == first


def _read_other_choice(task: Task, obs: Array, b: Array, x: Array) -> None:
    """Do what `_read` does, for a choice other than the best one.

    There is no one leader to be behind, so the mean is minus a hopeful gap.
    """
    belief, choice = task.belief, task.choice
    sd = belief.sd(obs)
    picked = choice.picked(obs)
    x[IS_LEADER] = picked.T
    b[_MEAN] = -hopeful_gaps(choice, obs, task.samples_left(obs)).T
    b[_GAP] = choice.gaps(obs).T
    b[_SD] = sd.T
    b[_NOISE] = belief.noise(obs).T
    b[_RIVAL_SD] = sd.mean(axis=1, where=picked)


@kernel
def _gap_inputs(b: Array, contenders: Array, x: Array) -> None:
    """Overwrite the rows GAP, OWN_GAP and VARIANCE_SHARE, and add to `contenders` (episodes,)."""
    for i in range(b.shape[1]):
        gap, sd, rival_sd = b[_GAP, i], b[_SD, i], b[_RIVAL_SD, i]
        for e in range(sd.size):
            var = sd[e] ** 2 + rival_sd[e] ** 2 + TINY
            z = gap[e] / math.sqrt(var)
            x[GAP, i, e] = _soft(z) - 0.7
            x[VARIANCE_SHARE, i, e] = 2.0 * sd[e] ** 2 / var - 1.0
            contenders[e] += exp(-0.5 * z * z)
        for e in range(sd.size):
            x[OWN_GAP, i, e] = _soft(gap[e] / sd[e]) - 0.8


@kernel
def _noise_inputs(b: Array, left: Array, long_run: Array, x: Array) -> None:
    """Overwrite the rows SIGNAL and REVEALABLE of x, and `long_run` (M, episodes).

    That is the deviation of a mean's change over half of the samples `left` (episodes,).
    """
    for i in range(b.shape[1]):
        sd, noise = b[_SD, i], b[_NOISE, i]
        for e in range(sd.size):
            x[SIGNAL, i, e] = 0.5 * _clip(log(sd[e] / noise[e]), 4.0) + 0.3
            x[REVEALABLE, i, e] = 2.0 * revealed(sd[e], noise[e], left[e]) - 1.5
            long_run[i, e] = sd[e] * revealed(sd[e], noise[e], 0.5 * left[e] + 0.5)


@kernel
def _shortfall(logs: Array, best: Array, out: Array) -> None:
    """Overwrite `out` with 1 for each episode's best log, and less the further one is below it.

    `logs` and `out` are (M, episodes), and `best` is (episodes,).
    """
    for i in range(len(logs)):
        for e in range(best.size):
            out[i, e] = 1.0 - _soft(best[e] - logs[i, e])


@kernel
def _fill_log_values(gap: Array, spread: Array, out: Array) -> None:
    """Overwrite `out` with `_log_value` of each gap and spread. All have the shape (n,)."""
    for n in range(out.size):
        out[n] = log_normal_loss(abs(gap[n]), spread[n])


def _log_value(gap: Array, spread: Array) -> Array:
    """Return the log worth of a mean's normal move by `spread`, `gap` from where it matters."""
    out = np.empty(gap.shape)
    _fill_log_values(gap.ravel(), spread.ravel(), out.ravel())
    return out


@kernel
def _narrow(b: Array, low: Array, high: Array, bar: Array, whole: Array, tails: Array) -> None:
    """Halve [low, high] in place, towards the bar at which the P(mean_i > bar) sum to 1.

    `bar`, `whole` and `tails` are overwritten as scratch. All but b are (episodes,).
    """
    for e in range(bar.size):
        bar[e], whole[e], tails[e] = 0.5 * (low[e] + high[e]), 0.0, 0.0
    for i in range(b.shape[1]):
        mean, sd = b[_MEAN, i], b[_SD, i]
        for e in range(bar.size):
            z = _clip((mean[e] - bar[e]) / sd[e], 35.0)
            tail = PEAK * exp(-0.5 * z * z) * mills(abs(z))
            whole[e] += 1.0 if z > 0.0 else 0.0  # kept apart, so that small tails still count
            tails[e] += -tail if z > 0.0 else tail
    for e in range(bar.size):
        low[e], high[e] = (bar[e], high[e]) if tails[e] > 1.0 - whole[e] else (low[e], bar[e])


def _bar(b: Array, widest: Array) -> Array:
    """Return the level that one alternative is expected to exceed.

    It is found by bisection from the second mean. Each is then best about as often as it exceeds
    this level, which spares an integral over them all.
    """
    low = -b[_GAP].min(axis=0)
    high = _HIGHEST_BAR * widest
    scratch = tuple(np.empty((3, widest.size)))
    for _ in range(_BISECTIONS):
        _narrow(b, low, high, *scratch)
    return 0.5 * (low + high)


@kernel
def _at_bar(b: Array, bar: Array, density: Array, fisher: Array, x: Array) -> None:
    """Overwrite the row CHANCE of x, and `density` and `fisher` (M, episodes).

    They get each mean's density at the `bar` (episodes,), and what a sample tells of whether the
    mean is above it.
    """
    for i in range(b.shape[1]):
        mean, sd, noise = b[_MEAN, i], b[_SD, i], b[_NOISE, i]
        for e in range(bar.size):
            z = _clip((mean[e] - bar[e]) / sd[e], 20.0)
            height, ratio = PEAK * exp(-0.5 * z * z), mills(abs(z))
            tail = height * ratio
            x[CHANCE, i, e] = 2.0 * (tail if z < 0.0 else 1.0 - tail) - 0.5
            density[i, e] = height / sd[e] if sd[e] > 0.0 else 0.0
            fisher[i, e] = height / (ratio * (1.0 - tail)) * revealed(sd[e], noise[e], 1.0) ** 2


def _bar_inputs(b: Array, bar: Array, x: Array) -> Array:
    """Overwrite the rows CHANCE and BAR_SHARE; return the log of the rough information gradient."""
    density, fisher = np.empty((2, *b[_SD].shape))
    _at_bar(b, bar, density, fisher, x)
    share = density / (density.sum(axis=0) + TINY)
    x[BAR_SHARE] = 3.0 * share - 1.0
    # News about one that holds up the bar moves the bar too, which takes its share back.
    return np.log(np.maximum(fisher * (1.001 - share), TINY))


def _shares(logs: Array) -> Array:
    """Return exp(logs) as shares of each episode's best.

    They are kept above the subnormal numbers, on which NumPy is slow.
    """
    return np.exp(np.maximum(logs - _best(logs), -700.0))


def _stopping_inputs(log_star: Array, log_long: Array, log_cost: Array, x: Array) -> None:
    """Overwrite the rows STOP_PRIOR, WORTH and TOTAL_WORTH, which set values against the cost."""
    worth = np.clip(_best(log_star) - log_cost, -SUREST, SUREST)
    log_total = _best(log_long) + np.log(_shares(log_long).sum(axis=0) + 1e-30)
    x[STOP_PRIOR] = -worth
    x[WORTH] = log_input(worth)
    x[TOTAL_WORTH] = log_input(log_total - log_cost - 3.0)


def _follow_index(b: Array, index: Array, x: Array) -> None:
    """Overwrite the rows PRIOR and GAIN, so that the logits start from the log `index`."""
    behind = _best(index) - np.maximum(index, LEAST)
    x[PRIOR] = -_INDEX_SOFTNESS * np.log(1.0 + behind / _INDEX_SOFTNESS)
    x[GAIN] = 1.0
    x[PRIOR][b[_SD] == 0.0] = KNOWN


def _follow_mean(b: Array, widest: Array, left: Array, x: Array) -> None:
    """Overwrite the rows PRIOR and GAIN, so that the logits start from the means.

    The network's output is then a bonus, in units of what the pulls to come could reveal.
    """
    unit = _MEAN_UNIT * np.maximum(widest, -1e-6 * b[_MEAN]) + TINY
    x[PRIOR] = b[_MEAN] / unit
    x[GAIN] = b[_SD] * on_arrays(revealed)(b[_SD], b[_NOISE], left) / unit


@np.errstate(all="ignore")
def features(task: Task, obs: Array) -> Array:
    """Return x, all that the network reads of `obs`, as float32 of (COLUMNS, M, episodes)."""
    obs = task.problem.narrowed(obs)
    x = np.empty((COLUMNS, task.m, len(obs)), np.float32)
    left = task.future(obs)
    b = np.empty((5, task.m, len(obs)))
    best_one = isinstance(task.choice, BestOne)
    if best_one:
        _read(obs, b, x)
    else:
        _read_other_choice(task, obs, b, x)
    widest = b[_SD].max(axis=0)
    contenders = np.zeros(len(obs))
    long_run = np.empty_like(b[_SD])
    _gap_inputs(b, contenders, x)
    _noise_inputs(b, left, long_run, x)
    x[ONE] = 1.0
    x[TAIL_WEIGHT] = 2.0 / np.transpose(task.belief.dof(obs))
    x[DEVIATION] = 2.0 * b[_SD] / (widest + TINY) - 1.0
    x[SAMPLES_LEFT], x[LAST_SAMPLES] = horizon_inputs(left)
    x[CONTENDERS] = np.log(1.0 + np.minimum(contenders, 1e3)) - 1.5

    bar = _bar(b, widest) if best_one else np.zeros(len(obs))
    factors = task.values.log_kg(obs), task.values.log_kg_star(obs, np.ceil(left))
    log_kg, log_star = (np.ascontiguousarray(task.prices.for_money(f, obs).T) for f in factors)
    logs = {
        KG: log_kg,
        KG_STAR: log_star,
        LONG_RUN: _log_value(b[_GAP], long_run),
        BAR_VALUE: _log_value(b[_MEAN] - bar, long_run),
        INFORMATION: _bar_inputs(b, bar, x),
    }
    for column, values in logs.items():
        _shortfall(values, _best(values), x[column])
    x[KG_STAR_SHARE] = share = _shares(log_star)
    x[WEIGHT] = x[KG_STAR_SHARE] / (share.sum(axis=0) + 1e-30)

    x[[STOP_PRIOR, WORTH, TOTAL_WORTH]] = 0.0
    if task.can_stop:
        _stopping_inputs(log_star, logs[LONG_RUN], task.prices.log_mean(obs, task.m), x)
    if task.online:
        _follow_mean(b, widest, left, x)
    else:
        _follow_index(b, logs[KG_STAR if task.objective == "value" else INFORMATION], x)
    return x
