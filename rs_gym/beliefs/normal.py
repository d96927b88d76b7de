"""Independent normal beliefs with known noise."""

import numpy as np

from rs_gym.beliefs.base import Drawn
from rs_gym.beliefs.location_scale import LocationScale, narrow_independent, sd_after
from rs_gym.beliefs.state import NOISE, SD, leader
from rs_gym.numerics.jit import Array, Key, inline, kernel
from rs_gym.numerics.random import TRUTH, fork, normals, standard_normal


@inline
def update_normal(state: Array, hidden: Array, b: int, m: int, i: int, sample: float) -> None:
    """mean += sd² / (sd² + noise²) (sample - mean); a known mean stays."""
    sd, noise = state[b, SD * m + i], state[b, NOISE * m + i]
    if sd > 0.0:
        gain = sd * sd / (sd * sd + noise * noise)
        state[b, i] = sample if noise == 0.0 else state[b, i] + gain * (sample - state[b, i])
        state[b, SD * m + i] = sd_after(sd, noise)


class Normal(LocationScale):
    name = "normal"
    update = staticmethod(update_normal)

    def narrow(self, state: Array, pending: Array) -> None:
        narrow_independent(self, state, pending)

    def _departures(self, keys: Array, drawn: Drawn, hidden: Array) -> tuple[Array, Array]:
        z = normals(keys, TRUTH, self.m)
        return np.sqrt(drawn["prior_var"]) * z, np.sqrt(drawn["noise_var"])

    @staticmethod
    @kernel
    def draw(row: Array, m: int, prepared: Array, key: Key, out: Array) -> None:
        top = row[leader(row, m)]  # taken off, so that a large offset costs no digits
        for i in range(m):
            out[i] = row[i] - top + row[SD * m + i] * standard_normal(fork(key, i))
