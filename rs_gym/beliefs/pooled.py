"""No prior is given: the alternatives' spread and noise are learned from each other."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from rs_gym.beliefs.base import Drawn, Number
from rs_gym.beliefs.location_scale import LocationScale, sd_after
from rs_gym.beliefs.normal_gamma import NormalGamma
from rs_gym.beliefs.pooling import COUNTS, MEANS, SQUARES, pool_normal
from rs_gym.beliefs.state import EXTRA, NOISE, SD, leader
from rs_gym.numerics.jit import Array, Key, kernel, on_arrays
from rs_gym.numerics.random import TRUTH, fork, normals, standard_normal
from rs_gym.numerics.simd import exp

FIRST_SAMPLES = 2  # of each alternative, for its noise


class Pooled(NormalGamma):
    """Each mean is a scaled t, laid out as under normal_gamma. `hidden` is the (3, M) summary.

    `prior_mean`, `prior_var` and `noise_var` make the truth, and the belief is not told them.
    """

    name = "pooled"
    numbers: ClassVar[dict[str, Number]] = LocationScale.numbers
    other_settings = ()

    def __init__(self, m: int) -> None:
        super().__init__(m, noninformative=True)
        self.samples_needed, self.hidden_size = FIRST_SAMPLES, 3 * m

    @classmethod
    def from_settings(cls, given: dict[str, Any], count: Callable[..., int]) -> Self:
        return cls(count())

    def start(self, state: Array, drawn: Drawn, order: Array | None) -> Array:
        return np.zeros((len(state), 3, self.m))

    def _departures(self, keys: Array, drawn: Drawn, hidden: Array) -> tuple[Array, Array]:
        z = normals(keys, TRUTH, self.m)
        return np.sqrt(drawn["prior_var"]) * z, np.sqrt(drawn["noise_var"])

    @staticmethod
    @kernel
    def update(state: Array, hidden: Array, b: int, m: int, i: int, sample: float) -> None:
        """Welford's rule for i's summary; every alternative's posterior then moves."""
        row, summary = state[b], hidden[b]
        error = sample - summary[MEANS, i]
        summary[COUNTS, i] += 1.0
        summary[MEANS, i] += error / summary[COUNTS, i]
        summary[SQUARES, i] += error * (sample - summary[MEANS, i])
        if summary[COUNTS, m - 1] >= FIRST_SAMPLES:  # first samples go in turn, and are not shown
            sd, noise = row[SD * m : (SD + 1) * m], row[NOISE * m : (NOISE + 1) * m]
            pool_normal(summary, row[:m], sd, noise, row[EXTRA * m : (EXTRA + 1) * m])

    @staticmethod
    @kernel
    def draw(row: Array, m: int, prepared: Array, key: Key, out: Array) -> None:
        """Each t is made from one normal by Wallace's (1959) formula, which is close and quick."""
        top, sd, dof = row[leader(row, m)], row[SD * m :], row[EXTRA * m :]
        for i in range(m):
            out[i] = standard_normal(fork(key, i))
        for i in range(m):
            z = out[i] * (8.0 * dof[i] + 3.0) / (8.0 * dof[i] + 1.0)
            t = math.sqrt(dof[i] * max(exp(z * z / dof[i]) - 1.0, 0.0))
            out[i] = row[i] - top + sd[i] * math.copysign(t, z)

    def observe_expected(self, state: Array, hidden: Array, i: int) -> None:
        sd = self.sd(state)[0]
        sd[i] = on_arrays(sd_after)(sd[i], self.noise(state)[0, i])
        self.count(state)[0, i] += 1.0
