"""What every network of policy format 2 sees: ratios only, so units and offsets drop out.

Arrays are float32 of (alternatives, episodes), and are squashed by division, which is quicker than
logs. Saved policies depend on every number here and in `guides`: a change needs a new format.
"""

import numpy as np

from rs_gym.beliefs.state import NOISE, SD
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array, kernel

_FAR, _NEAR = 1e3, 1e-5  # in the widest deviations; beyond these, lengths make no difference
N_COMMON = 12


@kernel
def _turn(values: Array, start: int, scale: Array, low: float, high: float, out: Array) -> None:
    """Overwrite out (M, episodes) with M columns of `values`, each row scaled, then clipped."""
    for i in range(len(out)):
        for e in range(scale.size):
            out[i, e] = min(max(values[e, start + i] * scale[e], low), high)


@kernel
def _fill_widest(obs: Array, m: int, out: Array) -> None:
    for e in range(len(obs)):
        out[e] = 1e-300
        for i in range(m):
            out[e] = max(out[e], obs[e, SD * m + i])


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


def share_of(weights: Array) -> Array:
    return np.asarray(weights * (1.0 / (weights.sum(axis=0) + 1e-30)))


def log_value(gap: Array, spread: Array) -> Array:
    """Roughly log(spread Psi(gap / spread) / Psi(0)): the worth of a normal move of a mean."""
    z = gap / spread
    return np.asarray(np.log(spread) - z * (1.2 + 0.37 * z))


class Scene:
    """A batch of beliefs, with lengths in units of each episode's widest deviation."""

    def __init__(self, task: Task, obs: Array) -> None:
        self.task, self.obs = task, obs
        _fill_widest(obs, task.m, unit := np.empty(len(obs)))
        self.unit, self.left = unit, task.future(obs).astype(np.float32)
        self.sd, self.noise = (self.lengths(obs, block, _NEAR) for block in (SD, NOISE))
        self.known = (task.belief.sd(obs) == 0.0).T
        self.picked = np.array(task.choice.picked(obs).T, np.float32, order="C")
        self.gaps = task.choice.gaps(obs)  # as the task has them
        self.gap = self.lengths(self.gaps)
        self.var, self._noise_var = self.sd * self.sd, self.noise * self.noise
        self.step = self.revealed(1.0)

    def lengths(self, values: Array, block: int = 0, least: float = -_FAR) -> Array:
        """From (episodes, alternatives) in the task's units, or from a block of observations."""
        m, out = self.task.m, np.empty((self.task.m, len(values)), np.float32)
        _turn(np.ascontiguousarray(values), block * m, 1.0 / self.unit, least, _FAR, out)
        return out

    def turned(self, values: Array) -> Array:
        """The same for numbers that have no units."""
        out = np.empty((self.task.m, len(values)), np.float32)
        _turn(values, 0, np.ones(len(values)), -1e9, 1e9, out)
        return out

    def revealed(self, samples: Array | float) -> Array:
        """The deviation of each mean's change over so many samples."""
        return np.asarray(self.var / np.sqrt(self.var + self._noise_var / samples))

    def common_inputs(self) -> list[Array | float]:
        """Each lies around -1 to 1 in ordinary problems."""
        gap, var, left, picked = self.gap, self.var, self.left, self.picked
        # An alternative's rivals are those on the other side of the choice, the nearest most.
        inside = (near := nearness(10.0 * gap)) * picked
        in_var, out_var = ((w * var).sum(0) / (w.sum(0) + 1e-30) for w in (inside, near - inside))
        both = var + in_var + picked * (out_var - in_var)
        z, long_run = gap / np.sqrt(both), self.revealed(0.5 * left + 0.5)
        return [
            1.0,
            picked,
            falling(z),
            falling(gap / self.sd),
            2.0 * var / both - 1.0,  # its part of the variance of the gap
            falling(self.noise / self.sd),
            2.0 * self.sd - 1.0,
            0.5 * np.log(1.0 + np.minimum(left, 1e3)) - 1.5,
            1.0 / np.maximum(left, 1.0),
            np.log(nearness(z * z).sum(axis=0) + 1.0) - 1.5,  # roughly, how many contend
            falling(0.5 * behind(log_value(gap, self.step))),  # by KG
            falling(0.5 * behind(log_value(gap, long_run))),  # and over half of the samples left
        ]
