"""The upper envelope of the lines a + b z, on which correlated KG rests."""

from rs_gym.numerics.jit import Array, kernel


@kernel
def upper_envelope(a: Array, b: Array, gaps: Array, spreads: Array, work: Array) -> int:
    """Write |change in a| and change in b at each corner of the envelope; count the corners.

    E max(a + b Z) - max a is the sum of spread * Psi(gap / spread) over them (Frazier, Powell
    and Dayanik, 2009). The lines that show are the upper hull of the points (b, a), which
    quickhull finds without sorting. `work` holds 5 len(a) + 4 integers.
    """
    m = a.size
    low = high = 0
    for i in range(m):
        work[i] = i
        if b[i] < b[low] or (b[i] == b[low] and a[i] > a[low]):
            low = i
        if b[i] > b[high] or (b[i] == b[high] and a[i] > a[high]):
            high = i
    if not b[low] < b[high]:
        return 0
    corners, top = 0, m
    start, stop = 0, m
    while True:
        # Keep the points above the chord from low to high, and find the one furthest above.
        run, rise = b[high] - b[low], a[high] - a[low]
        a0, b0, b1 = a[low], b[low], b[high]
        kept, apex, height = start, -1, 0.0
        for k in range(start, stop):
            i = work[k]
            above = (a[i] - a0) * run - (b[i] - b0) * rise
            above = above if (b[i] > b0) & (b[i] < b1) else 0.0
            work[kept] = i
            kept += above > 0.0
            if above > height:
                apex, height = i, above
        if apex >= 0:
            split = start
            for k in range(start, kept):
                i = work[k]
                work[k], work[split] = work[split], i
                split += b[i] < b[apex]
            work[top], work[top + 1], work[top + 2], work[top + 3] = apex, high, split, kept
            top += 4
            high, stop = apex, split
            continue
        gaps[corners], spreads[corners] = abs(rise), run
        corners += 1
        if top == m:
            return corners
        top -= 4
        low, high, start, stop = work[top], work[top + 1], work[top + 2], work[top + 3]
