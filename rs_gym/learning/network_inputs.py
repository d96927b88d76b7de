"""What every network of policy format 2 sees: ratios only, so units and offsets drop out.

Arrays are float32 of (alternatives, episodes), and are squashed by division, which is quicker than
logs. Saved policies depend on every number here and in `guides`: a change needs a new format.
"""

from typing import Any

import numpy as np

from rs_gym.beliefs.state import NOISE, SD
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array, kernel, single
from rs_gym.numerics.simd import log32

_FAR, _NEAR = 1e3, 1e-5  # in the widest deviations; beyond these, lengths make no difference
N_COMMON = 12


@kernel
def _turn(values: Array, start: int, scale: Array, low: float, high: float, out: Array) -> None:
    """Overwrite out (M, episodes) with M columns of `values`, each row scaled, then clipped."""
    for i in range(len(out)):
        own, column = out[i], np.uintp(start + i)  # unsigned indices need no wrap-around
        for e in range(scale.size):
            own[e] = min(max(values[e, column] * scale[e], low), high)


@kernel
def _read_deviations(obs: Array, widest: Array, known: Array) -> None:
    """Overwrite `widest` (episodes,) and `known` (M, episodes)."""
    widest[:] = 1e-300
    for i in range(len(known)):
        own, column = known[i], np.uintp(SD * len(known) + i)
        for e in range(len(obs)):
            widest[e], own[e] = max(widest[e], obs[e, column]), obs[e, column] == 0.0


def falling(x: Array) -> Array:
    """From 1 at x = 0, through 0 at x = 1, towards -1."""
    return 2.0 / (1.0 + x) - 1.0


def signed(x: Array) -> Array:
    """x near 0, and towards -2 and 2 far from it."""
    return np.asarray(x / (1.0 + 0.5 * np.abs(x)))


def behind(values: Array) -> Array:
    """How far each is below its episode's highest."""
    return np.asarray(values.max(axis=0) - values)


def nearness(x: Array) -> Array:
    """Much like exp(-x), for x of 0 or more."""
    root = 1.0 / (1.0 + 0.5 * x)
    return root * root


falling_at, nearness_at = single(falling), single(nearness)  # for one number, in a kernel


@single
def log_value_at(gap: Any, spread: Any) -> Any:
    """Roughly log(spread Psi(gap / spread) / Psi(0)): the worth of a normal move of a mean."""
    z = gap / spread
    return log32(spread) - z * (1.2 + 0.37 * z)


@single
def _fill_log_values(gap: Array, spread: Array, out: Array) -> None:
    for n in range(out.size):
        out[n] = log_value_at(gap[n], spread[n])


def log_value(gap: Array, spread: Array) -> Array:
    _fill_log_values(gap.ravel(), spread.ravel(), (out := np.empty_like(gap)).ravel())
    return out


@single
def _fill_steps(sd: Array, noise: Array, samples: Array, out: Array) -> None:
    for i in range(len(out)):
        for e in range(samples.size):
            var = sd[i, e] * sd[i, e]
            out[i, e] = var / np.sqrt(var + noise[i, e] * noise[i, e] / samples[e])


@single
def _fill_rivals(gap: Array, sd: Array, picked: Array, out: Array) -> None:
    """To out (4, episodes) add weights, and variances by them: inside the choice, then outside."""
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
    """Also adds to `sums` (episodes,) roughly how many contend."""
    for i in range(len(gap)):
        for e in range(sums.size):
            var, inside, outside = sd[i, e] * sd[i, e], rivals[0, e], rivals[1, e]
            both = var + (outside if picked[i, e] else inside)
            z = gap[i, e] / np.sqrt(both)
            x[0, i, e], x[1, i, e] = falling_at(z), falling_at(gap[i, e] / sd[i, e])
            x[2, i, e] = 2.0 * var / both - 1.0  # its part of the variance of the gap
            sums[e] += nearness_at(z * z)


@single
def _noise_inputs(sd: Array, noise: Array, x: Array) -> None:
    for i in range(len(sd)):
        for e in range(sd.shape[1]):
            x[0, i, e], x[1, i, e] = falling_at(noise[i, e] / sd[i, e]), 2.0 * sd[i, e] - 1.0


@single
def _fill_standing(logs: Array, best: Array, out: Array) -> None:
    for i in range(len(out)):
        for e in range(best.size):
            out[i, e] = falling_at(0.5 * (best[e] - logs[i, e]))


def standing(logs: Array, out: Array | None = None) -> Array:
    """1 for each episode's highest, and towards -1 the further one is below it."""
    _fill_standing(logs, logs.max(axis=0), out := np.empty_like(logs) if out is None else out)
    return out


class ScaledBeliefs:
    """A batch of beliefs, with lengths in units of each episode's widest deviation."""

    def __init__(self, task: Task, obs: Array) -> None:
        self.task, self.obs = task, obs
        self.unit, self.known = np.empty(len(obs)), np.empty((task.m, len(obs)), bool)
        _read_deviations(obs, self.unit, self.known)
        self._scale, self.left = 1.0 / self.unit, task.future(obs).astype(np.float32)
        self.sd, self.noise = (self.lengths(obs, block, _NEAR) for block in (SD, NOISE))
        self.picked = np.array(task.choice.picked(obs).T, np.float32, order="C")
        self.gaps = task.choice.gaps(obs)  # as the task has them
        self.gap = self.lengths(self.gaps)
        # For one sample, and for half of those left.
        self.step = self.revealed(np.ones_like(self.left))
        self.long_step = self.revealed(0.5 * self.left + 0.5)
        self.log_step_value = log_value(self.gap, self.step)
        self.log_long_value = log_value(self.gap, self.long_step)

    def lengths(self, values: Array, block: int = 0, least: float = -_FAR) -> Array:
        """From (episodes, alternatives) in the task's units, or from a block of observations."""
        m, out = self.task.m, np.empty((self.task.m, len(values)), np.float32)
        _turn(np.ascontiguousarray(values), block * m, self._scale, least, _FAR, out)
        return out

    def turned(self, values: Array) -> Array:
        """The same for numbers that have no units."""
        out = np.empty((self.task.m, len(values)), np.float32)
        _turn(np.ascontiguousarray(values), 0, np.ones(len(values)), -1e9, 1e9, out)
        return out

    def revealed(self, samples: Array) -> Array:
        """The deviation of each mean's change over so many samples."""
        _fill_steps(self.sd, self.noise, samples, out := np.empty_like(self.sd))
        return out

    def write_common_inputs(self, x: Array) -> None:
        """Overwrite x (N_COMMON, M, episodes). Each lies around -1 to 1 in ordinary problems."""
        # An alternative's rivals are those on the other side of the choice, the nearest most.
        sums, left = np.zeros((5, len(self.obs)), np.float32), self.left
        _fill_rivals(self.gap, self.sd, self.picked, sums)
        rivals = sums[1:4:2] / (sums[0:4:2] + 1e-30)
        x[0], x[1] = 1.0, self.picked
        _gap_inputs(self.gap, self.sd, self.picked, rivals, x[2:5], contenders := sums[4])
        _noise_inputs(self.sd, self.noise, x[5:7])
        x[7], x[8] = 0.5 * np.log(1.0 + np.minimum(left, 1e3)) - 1.5, 1.0 / np.maximum(left, 1.0)
        x[9] = np.log(contenders + 1.0) - 1.5
        standing(self.log_step_value, x[10])  # by KG
        standing(self.log_long_value, x[11])
