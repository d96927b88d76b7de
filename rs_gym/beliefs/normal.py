"""Independent normal beliefs with known noise."""

import math

from rs_gym.beliefs.state import NOISE, SD
from rs_gym.numerics.jit import Array, inline


@inline
def revealed(sd: float, noise: float, samples: float) -> float:
    """The deviation of the change in a mean from `samples` measurements, as a share of sd."""
    total = sd * sd + noise * noise / samples
    return 0.0 if sd == 0.0 or samples == 0.0 else sd / math.sqrt(total)


@inline
def sd_after(sd: float, noise: float) -> float:
    """The posterior deviation after one more measurement."""
    return 0.0 if sd == 0.0 else sd * (noise / math.sqrt(sd * sd + noise * noise))


@inline
def update_normal(state: Array, b: int, m: int, i: int, sample: float) -> None:
    sd, noise = state[b, SD * m + i], state[b, NOISE * m + i]
    if sd > 0.0:
        gain = sd * sd / (sd * sd + noise * noise)
        state[b, i] = sample if noise == 0.0 else state[b, i] + gain * (sample - state[b, i])
        state[b, SD * m + i] = sd_after(sd, noise)
