"""Independent normal-gamma beliefs: the noise is learned too, and each mean is Student's t.

In the symbols of Frazier and Powell (2008): dof = 2a, noise² = b/a and sd² = b/(a rho).
So `sd` is the scale of the t, which is finite even where its variance is not.
"""

import math

from rs_gym.beliefs.normal import update_normal
from rs_gym.beliefs.state import COUNT, EXTRA, NOISE, SD
from rs_gym.numerics.jit import Array, kernel

FLAT_DOF = -1.0  # the noninformative prior, a = -1/2
MIN_SAMPLES = 3  # from here on its value of information is finite


@kernel
def update_normal_gamma(state: Array, b: int, m: int, i: int, sample: float) -> None:
    sd, noise = state[b, SD * m + i], state[b, NOISE * m + i]
    count, dof = state[b, COUNT * m + i], state[b, EXTRA * m + i]
    error = sample - state[b, i]
    state[b, EXTRA * m + i] = dof + 1.0
    if dof == count + FLAT_DOF:
        # Sample mean and variance by Welford's rule, which holds when all samples so far tie.
        state[b, i] += error / (count + 1.0)
        if count > 0:
            var = noise * noise * (dof / count) + error * error / (count + 1.0)
            state[b, NOISE * m + i] = math.sqrt(var)
            state[b, SD * m + i] = math.sqrt(var / (count + 1.0))
    elif sd > 0.0 or noise > 0.0:
        surprise = error / math.sqrt(sd * sd + noise * noise)
        growth = math.hypot(math.sqrt(dof), surprise) / math.sqrt(dof + 1.0)
        update_normal(state, b, m, i, sample)
        state[b, SD * m + i] *= growth
        state[b, NOISE * m + i] *= growth
