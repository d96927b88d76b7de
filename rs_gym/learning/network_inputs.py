"""The inputs that all networks with a guide share. They are ratios, so units drop out.

Arrays are float32 of (alternatives, episodes), and are squashed by division, which is quicker than
logs. Saved policies depend on every number here and in `guides`: a change needs a new format.
"""

import functools
from typing import Any

import numpy as np

from rs_gym.beliefs.state import NOISE, SD
from rs_gym.envs.task import Task
from rs_gym.learning.features import horizon_inputs
from rs_gym.numerics.jit import Array, kernel, single
from rs_gym.numerics.simd import log32
from rs_gym.numerics.special import PEAK

_FAR, NEAR = 1e3, 1e-5  # in the widest deviations; beyond these, lengths make no difference
_LEAST_LOG = -60.0  # lower logs would give subnormal numbers, on which arithmetic is slow

# The rows of the inputs that every guide has in common, in the order that the network reads them.
# An alternative's gap is how far its mean would have to move to change the choice.
(
    CONSTANT,  # always 1, which gives the first layer its bias
    IS_PICKED,  # 1 if the alternative is in the current choice, and otherwise 0
    GAP,  # its gap over the deviation of the difference from its rivals; 1 at a tie
    OWN_GAP,  # its gap over its own deviation; 1 at a tie
    VARIANCE_SHARE,  # its part of the variance of that difference
    SIGNAL,  # rises with its deviation over that of its noise
    DEVIATION,  # its deviation over the widest
    SAMPLES_LEFT,  # the log of the number of samples left
    LAST_SAMPLES,  # one over the samples left
    CONTENDERS,  # the log of roughly how many alternatives could still change the choice
    KG,  # the knowledge gradient (the value of one sample), relative to the best
    LONG_RUN,  # the value of giving it half of the samples left, relative to the best
    N_COMMON,  # not a row, but the number of them
) = range(13)


@kernel
def _transpose_scaled(
    values: Array, start: int, scale: Array, low: float, high: float, out: Array
) -> None:
    """Overwrite `out` (M, episodes) with M columns of `values` (episodes, any), from `start` on.

    Each episode's values are multiplied by its `scale` (episodes,), then clipped to [low, high].
    """
    for i in range(len(out)):
        own, column = out[i], np.uintp(start + i)  # unsigned indices need no wrap-around
        for e in range(scale.size):
            own[e] = min(max(values[e, column] * scale[e], low), high)


@kernel
def _read_deviations(obs: Array, widest: Array, known: Array) -> None:
    """Overwrite `widest` (episodes,) and `known` (M, episodes), from `obs` (episodes, width).

    They get each episode's largest deviation, and whether each deviation is 0.
    """
    widest[:] = 1e-300
    for i in range(len(known)):
        own, column = known[i], np.uintp(SD * len(known) + i)
        for e in range(len(obs)):
            widest[e], own[e] = max(widest[e], obs[e, column]), obs[e, column] == 0.0


def falling(x: Array) -> Array:
    """Return 2 / (1 + x) - 1, which falls from 1 at x = 0, through 0 at x = 1, towards -1."""
    return 2.0 / (1.0 + x) - 1.0


def signed(x: Array) -> Array:
    """Return x / (1 + |x| / 2), which is about x near 0 and tends to -2 and 2 far from it."""
    return x / (1.0 + 0.5 * np.abs(x))


def from_log(logs: Array) -> Array:
    """Return exp(logs), kept clear of the subnormal numbers."""
    return np.exp(np.maximum(logs, _LEAST_LOG))


def behind(values: Array) -> Array:
    """Return how far each of `values` (M, episodes) is below its episode's highest."""
    return values.max(axis=0) - values


def nearness(x: Array) -> Array:
    """Return 1 / (1 + x / 2)², which is much like exp(-x) for x of 0 or more."""
    root = 1.0 / (1.0 + 0.5 * x)
    return root * root


falling_at, nearness_at = single(falling), single(nearness)  # for one number, in a kernel


@single
def log_value_at(gap: Any, spread: Any) -> Any:
    """Return roughly log(spread Psi(gap / spread) / Psi(0)), where Psi is the normal loss function.

    This is the worth of a normal move of a mean, with the deviation `spread`, when the mean is
    `gap` away from changing the choice.
    """
    z = gap / spread
    return log32(spread) - z * (1.2 + 0.37 * z)


@single
def _fill_log_values(gap: Array, spread: Array, out: Array) -> None:
    """Overwrite `out` with `log_value_at` of each gap and spread. All have the shape (n,)."""
    for n in range(out.size):
        out[n] = log_value_at(gap[n], spread[n])


def log_value(gap: Array, spread: Array) -> Array:
    """Return `log_value_at` for each entry of two float32 arrays of the same shape."""
    out = np.empty_like(gap)
    _fill_log_values(gap.ravel(), spread.ravel(), out.ravel())
    return out


@single
def _fill_steps(sd: Array, noise: Array, samples: Array, out: Array) -> None:
    """Overwrite `out` with the deviation of each mean's change over `samples` (episodes,).

    `sd`, `noise` and `out` are (M, episodes).
    """
    for i in range(len(out)):
        for e in range(samples.size):
            var = sd[i, e] * sd[i, e]
            out[i, e] = var / np.sqrt(var + noise[i, e] * noise[i, e] / samples[e])


@single
def _fill_rivals(gap: Array, sd: Array, picked: Array, out: Array) -> None:
    """Add to `out` (4, episodes) the sums for a mean variance on each side of the choice.

    Rows 0 and 1 get the weights and the weighted variances of those picked, and rows 2 and 3 get
    those of the rest. A small gap weighs most. The other arrays are (M, episodes).
    """
    for i in range(len(gap)):
        for e in range(gap.shape[1]):
            near, var = nearness_at(10.0 * gap[i, e]), sd[i, e] * sd[i, e]
            inside = near * picked[i, e]
            out[0, e] += inside
            out[1, e] += inside * var
            out[2, e] += near - inside
            out[3, e] += (near - inside) * var


@single
def _gap_inputs(gap: Array, sd: Array, picked: Array, rivals: Array, x: Array, sums: Array) -> None:
    """Overwrite the rows GAP, OWN_GAP and VARIANCE_SHARE of x (N_COMMON, M, episodes).

    `gap`, `sd` and `picked` are (M, episodes), and `rivals` (2, episodes) has the mean variance
    inside and outside the choice. Roughly how many contend is added to `sums` (episodes,).
    """
    for i in range(len(gap)):
        for e in range(sums.size):
            var, inside, outside = sd[i, e] * sd[i, e], rivals[0, e], rivals[1, e]
            both = var + (outside if picked[i, e] else inside)
            z = gap[i, e] / np.sqrt(both)
            x[GAP, i, e], x[OWN_GAP, i, e] = falling_at(z), falling_at(gap[i, e] / sd[i, e])
            x[VARIANCE_SHARE, i, e] = 2.0 * var / both - 1.0
            sums[e] += nearness_at(z * z)


@single
def _noise_inputs(sd: Array, noise: Array, x: Array) -> None:
    """Overwrite the rows SIGNAL and DEVIATION of x, from `sd` and `noise` (M, episodes)."""
    for i in range(len(sd)):
        for e in range(sd.shape[1]):
            own = sd[i, e]
            x[SIGNAL, i, e] = falling_at(noise[i, e] / own)
            x[DEVIATION, i, e] = 2.0 * own - 1.0


@single
def _fill_standing(logs: Array, best: Array, out: Array) -> None:
    """Overwrite `out` (M, episodes) with the `standing` of `logs` against `best` (episodes,)."""
    for i in range(len(out)):
        for e in range(best.size):
            out[i, e] = falling_at(0.5 * (best[e] - logs[i, e]))


def standing(logs: Array, out: Array | None = None) -> Array:
    """Return 1 for each episode's highest log, and towards -1 the further one is below it.

    `logs` is (M, episodes). The result is written to `out`, if that is given.
    """
    out = np.empty_like(logs) if out is None else out
    _fill_standing(logs, logs.max(axis=0), out)
    return out


class ScaledBeliefs:
    """This holds a batch of beliefs, with lengths in units of each episode's widest deviation.

    Attributes:
        given: the observations as they were given.
        obs: the same, narrowed for pending results. All that follows is of these.
        unit: (episodes,), that deviation in the task's units.
        left: (episodes,), the number of samples that a decision can still count on.
        gaps: (episodes, M), how far each mean is from changing the choice, in the task's units.
        gap: the same, scaled. This and all that follow have the shape (M, episodes).
        sd: the deviation of each mean.
        noise: the deviation of a sample's noise.
        known: True where the deviation of the mean is 0.
        picked: 1 for those in the current choice, and 0 for the rest.
        step: the deviation of the change in each mean from one sample.
        long_step: the same from half of the samples left.
        log_step_value: the `log_value` of a `step`.
        log_long_value: the `log_value` of a `long_step`.
    """

    def __init__(self, task: Task, given: Array) -> None:
        obs = task.problem.narrowed(given)
        self.task, self.given, self.obs = task, given, obs
        self.unit = np.empty(len(obs))
        self.known = np.empty((task.m, len(obs)), bool)
        _read_deviations(obs, self.unit, self.known)
        self._scale = 1.0 / self.unit
        self.left = task.future(obs).astype(np.float32)
        self.sd, self.noise = (self.lengths(obs, block, NEAR) for block in (SD, NOISE))
        self.picked = np.array(task.choice.picked(obs).T, np.float32, order="C")
        self.gaps = task.choice.gaps(obs)
        self.gap = self.lengths(self.gaps)
        self.step = self.revealed(np.ones_like(self.left))
        self.long_step = self.revealed(0.5 * self.left + 0.5)
        self.log_step_value = log_value(self.gap, self.step)
        self.log_long_value = log_value(self.gap, self.long_step)

    @functools.cached_property
    def coming(self) -> Array:
        """The deviation of each mean's change from the pending results, as (M, episodes)."""
        before = self.lengths(self.given, SD, NEAR)
        return np.sqrt(np.maximum(before * before - self.sd * self.sd, NEAR**2))

    @functools.cached_property
    def late_gap(self) -> Array:
        """What each `gap` is likely to be once all the pending results have come.

        The best of k alike means that each move by s rises by about 0.85 s log(1 + 0.4 k).
        """
        if not self.task.problem.arrival.is_late:
            return self.gap
        coming = self.coming
        outside = 1.0 - self.picked
        total = PEAK * from_log(log_value(self.gap, coming)).sum(axis=0)
        widest = coming.max(axis=0)
        return np.hypot(self.gap + outside * 0.85 * widest * np.log1p(total / widest), coming)

    @functools.cached_property
    def log_cost(self) -> Array:
        """The log of the mean cost of a sample, as a scaled length for each episode."""
        logs = self.task.prices.log_mean(self.obs, self.task.m) - np.log(self.unit)
        return np.asarray(logs, np.float32)

    def for_money(self, logs: Array) -> Array:
        """Return the log values (M, episodes), each over its cost as a share of the mean cost."""
        if not self.task.prices.uneven:
            return logs
        prices = self.task.prices.for_money(np.zeros_like(self.gaps), self.obs)
        return logs + self.transposed(prices)

    def apart_from(self, weights: Array) -> Array:
        """Return the deviation of each mean less the mix of means with these weights.

        Both are (episodes, M), and the result is in the task's units.
        """
        sd = self.task.belief.sd(self.obs)
        shared = self.task.belief.cov_times(self.obs, weights)
        of_mix = (weights * shared).sum(axis=1, keepdims=True)
        return np.sqrt(np.abs(sd * sd - 2.0 * shared + of_mix))

    def lengths(self, values: Array, block: int = 0, least: float = -_FAR) -> Array:
        """Return `values` (episodes, M), in the task's units, as scaled lengths (M, episodes).

        If `values` are whole observations, `block` says which M columns to read, such as SD. No
        length is returned below `least`.
        """
        m = self.task.m
        out = np.empty((self.task.m, len(values)), np.float32)
        _transpose_scaled(np.ascontiguousarray(values), block * m, self._scale, least, _FAR, out)
        return out

    def transposed(self, values: Array) -> Array:
        """Return numbers (episodes, M) that have no units as float32 of (M, episodes)."""
        out = np.empty((self.task.m, len(values)), np.float32)
        _transpose_scaled(np.ascontiguousarray(values), 0, np.ones(len(values)), -1e9, 1e9, out)
        return out

    def revealed(self, samples: Array) -> Array:
        """Return the deviation of each mean's change over `samples` (episodes,) measurements."""
        out = np.empty_like(self.sd)
        _fill_steps(self.sd, self.noise, samples, out)
        return out

    def write_common_inputs(self, x: Array) -> None:
        """Overwrite x (N_COMMON, M, episodes). Each lies around -1 to 1 in ordinary problems."""
        # An alternative's rivals are those on the other side of the choice, the nearest most.
        sums = np.zeros((4, len(self.obs)), np.float32)
        _fill_rivals(self.gap, self.sd, self.picked, sums)
        rivals = sums[1::2] / (sums[::2] + 1e-30)  # mean variances: inside, then outside
        x[CONSTANT], x[IS_PICKED] = 1.0, self.picked
        contenders = np.zeros_like(self.left)
        _gap_inputs(self.gap, self.sd, self.picked, rivals, x, contenders)
        _noise_inputs(self.sd, self.noise, x)
        x[SAMPLES_LEFT], x[LAST_SAMPLES] = horizon_inputs(self.left)
        x[CONTENDERS] = np.log(contenders + 1.0) - 1.5
        standing(self.log_step_value, x[KG])
        standing(self.log_long_value, x[LONG_RUN])
