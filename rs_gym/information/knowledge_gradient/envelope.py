"""The upper envelope of the lines a + b z, on which correlated KG rests."""

import math
from typing import Any

import numpy as np

from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.special import log_normal_loss


@kernel
def upper_envelope(a: Array, b: Array, gaps: Array, spreads: Array, work: Array) -> int:
    """Find the corners of the upper envelope of the lines a + b z, and return their number.

    `gaps` and `spreads`, as long as `a` and `b`, are overwritten with |change in a| and change in b
    at each corner.

    E max(a + b Z) - max a is the sum of spread * Psi(gap / spread) over the corners (Frazier,
    Powell and Dayanik, 2009). The lines that show are the upper hull of the points (b, a), which
    quickhull finds without sorting. `work` is scratch for 5 len(a) + 4 unsigned integers.
    """
    m, zero = np.uintp(a.size), np.uintp(0)  # unsigned: no wrap-around checks
    low: Any = zero
    high: Any = zero
    least, most = b[0], b[0]
    for i in range(m):
        work[i] = i
        least, most = (b[i] if b[i] < least else least), (b[i] if b[i] > most else most)
    if not least < most:
        return 0
    for i in range(m):
        if b[i] == least and (b[low] != least or a[i] > a[low]):
            low = i
        if b[i] == most and (b[high] != most or a[i] > a[high]):
            high = i
    stack = work[a.size :].reshape(-1, 4)
    corners, depth, start, stop = 0, 0, zero, m
    while True:
        # Keep the points above the chord from low to high, and find the one furthest above.
        run, rise = b[high] - b[low], a[high] - a[low]
        a0, b0, b1 = a[low], b[low], b[high]
        kept, apex, height = start, zero, 0.0
        for k in range(start, stop):
            i = work[k]
            above = (a[i] - a0) * run - (b[i] - b0) * rise
            above *= (b[i] > b0) & (b[i] < b1)
            work[kept] = i
            kept += np.uintp(above > 0.0)
            apex = i if above > height else apex
            height = above if above > height else height
        if kept > start:
            split = start
            for k in range(start, kept):
                i = work[k]
                work[k], work[split] = work[split], i
                split += np.uintp(b[i] < b[apex])
            stack[depth, 0], stack[depth, 1] = apex, high
            stack[depth, 2], stack[depth, 3] = split, kept
            depth += 1
            high, stop = apex, split
            continue
        gaps[corners], spreads[corners] = abs(rise), run
        corners += 1
        if depth == 0:
            return corners
        depth -= 1
        low, high, start, stop = stack[depth, 0], stack[depth, 1], stack[depth, 2], stack[depth, 3]


@kernel
def expected_rise(a: Array, b: Array) -> float:
    """Return E max(a + b Z) - max a, for vectors a and b and a standard normal Z."""
    gaps, spreads, total = np.empty(a.size), np.empty(a.size), 0.0
    for k in range(upper_envelope(a, b, gaps, spreads, np.empty(5 * a.size + 4, np.uintp))):
        total += math.exp(log_normal_loss(gaps[k], spreads[k]))
    return total
