"""KG's choice among many alternatives, without scoring those that cannot win."""

import math

import numpy as np

from rs_gym.information.kg import log_batch
from rs_gym.numerics.jit import Array, kernel


@kernel
def kg_choices(state: Array, m: int) -> Array:
    """The first alternative with the highest KG factor, for independent normal beliefs.

    One that is no better than another in mean, deviation or noise cannot have the higher factor
    (Remark 4.2 of Frazier, Powell and Dayanik, 2008). Each is held against the least known.
    """
    out, kept, work = np.empty(len(state), np.int64), np.empty(m, np.uintp), np.ones((4, m))
    gap, sd, noise, factor = work[0], work[1], work[2], work[3]
    width = np.uintp(m)  # unsigned indices need no wrap-around
    for b in range(len(state)):
        row = state[b]
        # Deviations are not negative, so their bits sort as they do, and integer maxima vectorise.
        bits, most = row[m : 2 * m].view(np.int64), 0
        for i in range(m):
            most = max(most, bits[i])
        its_mean, pivot = -math.inf, np.uintp(0)
        for i in range(width):
            if bits[i] == most and row[i] > its_mean:
                its_mean, pivot = row[i], np.uintp(i)
        its_noise, n = row[width + width + pivot], np.uintp(0)
        for i in range(width):
            kept[n] = i
            n += np.uintp((row[i] > its_mean) | (row[width + width + i] < its_noise) | (i == pivot))
        # The best mean is always kept, and the second is too unless the pivot leads.
        first, second = -math.inf, -math.inf
        for k in range(n):
            mean = row[kept[k]]
            second, first = max(second, min(first, mean)), max(first, mean)
        if first == its_mean:
            for i in range(width):
                second = row[i] if i != pivot and row[i] > second else second
        for k in range(n):
            j, mean = kept[k], row[kept[k]]
            gap[k] = mean - second if mean == first else first - mean
            sd[k], noise[k] = row[width + j], row[width + width + j]
        for k in range(min((int(n) + 7) // 8 * 8, m)):  # whole vectors; the excess is not read
            factor[k] = log_batch(gap[k], sd[k], noise[k], 1.0)
        out[b] = kept[factor[:n].argmax()] if most > 0 else 0
    return out
