"""The additive model of results in blocks, fitted in time that grows with the results alone.

    result = the alternative's mean + the block's effect + noise

The effects are normal, with one variance. The noise includes whatever an alternative makes of a
block, so each alternative has its own variance, moderated as in `pooling`. The variances are found
by MacKay's (1992) updates, which lead to restricted maximum likelihood.

A cell is an alternative in a block. `cells` (4, n) has the rows that are named below, `own` (7, M)
holds what is found of each alternative, and `shared` (3, blocks) what is found of each block.
"""

import math

import numpy as np

from rs_gym.fitted.pooling import moderate, shrink, sort, unseen_noise
from rs_gym.numerics.jit import Array, kernel

# A cell's variance is its alternative's noise times its SHARE, which is below 1 for a mean.
ALTERNATIVE, BLOCK, VALUE, SHARE = range(4)
# LEVEL is the mean over all possible blocks, LEAST a floor on NOISE, and PRIOR a precision.
LEVEL, VARIANCE, NOISE, DOF, CELLS, LEAST, PRIOR = range(7)
# DOUBT is the variance of an effect if the levels were known, and WEIGHT its cells' precision.
EFFECT, DOUBT, WEIGHT = range(3)

_SOLVED, _MOST_SOLVING = 1e-12, 300  # a step's square in standard errors, and the most steps
_SETTLED, _MOST_SETTLING = 0.005, 40  # the same for the variances, whose steps are relative
_CONDITION = 1e-10  # the least noise beside the blocks' variance that rounding leaves alone
_DIGITS, _TINY = 1e-14, 1e-280
_USUAL = 9.0  # the square of the largest residual, in deviations, that is plainly noise
_FEWEST_SHARED = 3  # cells of an alternative, for its noise to rest on those


@kernel
def _gradient(
    i: Array, b: Array, y: Array, w: Array, prior: Array, shared: Array, x: Array, out: Array
) -> None:
    """Overwrite `out` (M,) with the slope of the log posterior at the levels `x`.

    The cells have the alternatives `i`, blocks `b`, values `y` and precisions `w`. An empty `y`
    stands for zeros. The effects that go with `x` are left in `shared`.
    """
    effects, centre, total = shared[EFFECT], 0.0, 0.0
    effects[:] = 0.0
    for c in range(w.size):
        effects[b[c]] += w[c] * ((y[c] if y.size else 0.0) - x[i[c]])
    for k in range(effects.size):
        effects[k] *= shared[DOUBT, k]
    for j in range(x.size):
        centre, total = centre + prior[j] * x[j], total + prior[j]
    for j in range(x.size):
        out[j] = prior[j] * (centre / total - x[j]) if total > 0.0 else 0.0
    for c in range(w.size):
        out[i[c]] += w[c] * ((y[c] if y.size else 0.0) - x[i[c]] - effects[b[c]])


@kernel
def _solve(
    i: Array, b: Array, y: Array, w: Array, between: float, own: Array, shared: Array
) -> None:
    """Move the levels in `own` to their posterior means, by conjugate gradients, and fill `shared`.

    The effects, whose variance is `between`, are integrated out. The rest is as in `_gradient`.
    """
    m, x, prior = own.shape[1], own[LEVEL], own[PRIOR]
    shared[WEIGHT] = 0.0
    for c in range(w.size):
        shared[WEIGHT, b[c]] += w[c]
    for k in range(shared.shape[1]):
        shared[DOUBT, k] = between / (1.0 + between * shared[WEIGHT, k])
    diagonal, slope, direction, bend = prior + _TINY, np.empty(m), np.zeros(m), np.empty(m)
    for c in range(w.size):
        diagonal[i[c]] += w[c] * max(1.0 - w[c] * shared[DOUBT, b[c]], 1e-12)
    _gradient(i, b, y, w, prior, shared, x, slope)
    before = math.inf
    for _ in range(_MOST_SOLVING):
        size, curvature = 0.0, 0.0
        for j in range(m):
            size += slope[j] * (slope[j] / diagonal[j])
        if not size > _SOLVED:
            break
        for j in range(m):
            direction[j] = slope[j] / diagonal[j] + size / before * direction[j]
        _gradient(i, b, y[:0], w, prior, shared, direction, bend)
        for j in range(m):
            curvature -= direction[j] * bend[j]
        if not curvature > 1e-13 * size:
            break
        for j in range(m):
            x[j] += size / curvature * direction[j]
            slope[j] += size / curvature * bend[j]
        before = size
    _gradient(i, b, y, w, prior, shared, x, slope)
    # Large effects hide the level that all share from those steps, so it is found by itself.
    total, kept = 0.0, _TINY
    for k in range(shared.shape[1]):
        total, kept = total + shared[EFFECT, k], kept + shared[DOUBT, k] * shared[WEIGHT, k]
    for j in range(m):
        x[j] += total / kept
    for k in range(shared.shape[1]):
        shared[EFFECT, k] -= total / kept * shared[DOUBT, k] * shared[WEIGHT, k]


@kernel
def _set_noise(squares: Array, between: float, own: Array) -> float:
    """Moderate the noise in `own`, from `squares` and the dof there; return its median variance.

    A few blocks can be additive by chance, and the next one reverse every difference. So where
    blocks are shared, the noise is no less than `unseen_noise`.
    """
    moderate(own[DOF], squares, own[NOISE])
    floors = unseen_noise(own[LEVEL], own[CELLS])
    for j in range(squares.size):
        rounding = max(_CONDITION * between, (_DIGITS * own[LEVEL, j]) ** 2, _TINY)
        own[NOISE, j] = max(own[NOISE, j], own[LEAST, j], floors[j] * (between > 0.0), rounding)
        floors[j] = own[NOISE, j]  # its room serves to find the median
    sort(floors)
    return float(floors[(floors.size - 1) // 2])


@kernel
def _residuals(
    i: Array, b: Array, y: Array, w: Array, alone: Array, own: Array, shared: Array, squares: Array
) -> None:
    """Overwrite `squares` and the dof in `own` with those of each alternative's residuals.

    A cell's leverage is exact in a full table, where the dof come to (M - 1)(blocks - 1) in all.
    One that is `alone` in its block counts for no more than _USUAL: the rest is the block's doing.
    """
    information = np.zeros(squares.size)
    squares[:], own[DOF] = 0.0, 0.0
    for c in range(w.size):
        information[i[c]] += w[c] * max(1.0 - w[c] * shared[DOUBT, b[c]], 1e-12)
    for c in range(w.size):
        j, free = i[c], max(1.0 - w[c] * shared[DOUBT, b[c]], 1e-12)
        left = y[c] - own[LEVEL, j] - shared[EFFECT, b[c]]
        most = _USUAL * free if alone[c] else math.inf
        squares[j] += min(left * left * w[c], most) * own[NOISE, j]
        own[DOF, j] += free * max(1.0 - w[c] * free / information[j], 0.0)


@kernel
def fit(cells: Array, own: Array, shared: Array) -> float:
    """Fit the model to `cells`; overwrite `own` and `shared`, and return the effects' variance.

    `own` must come with its LEAST. Each level's posterior is a t with its VARIANCE as the squared
    scale, and its DOF. That variance treats the effects of shared blocks as known.
    """
    n, m = cells.shape[1], own.shape[1]
    i, b, y, w = np.empty(n, np.uintp), np.empty(n, np.uintp), np.empty(n), np.empty(n)
    members, in_company = np.zeros(shared.shape[1]), np.zeros(m)
    for c in range(n):
        i[c], b[c], y[c] = cells[ALTERNATIVE, c], cells[BLOCK, c], cells[VALUE, c]
        members[b[c]] += 1.0
    for c in range(n):
        in_company[i[c]] += members[b[c]] > 1.0
    alone, squares, is_shared = np.empty(n, np.bool_), np.zeros(m), False
    own[LEVEL], own[CELLS], own[DOF], own[PRIOR] = 0.0, 0.0, 0.0, 0.0
    for c in range(n):
        j, error = i[c], y[c] - own[LEVEL, i[c]]
        alone[c] = members[b[c]] == 1.0 and in_company[j] >= _FEWEST_SHARED
        is_shared = is_shared or members[b[c]] > 1.0
        own[CELLS, j] += 1.0
        if not alone[c]:
            own[DOF, j] += 1.0
            own[LEVEL, j] += error / own[DOF, j]
            squares[j] += error * (y[c] - own[LEVEL, j]) / cells[SHARE, c]
    # Start from the plain variances, so that a wild alternative never gets a say in the effects.
    for j in range(m):
        own[DOF, j] = max(own[DOF, j] - 1.0, 0.0)
    usual = _set_noise(squares, 0.0, own)
    for j in range(m):  # or alternatives that never vary would take both variances to zero
        own[LEAST, j] = max(own[LEAST, j], _CONDITION * usual * is_shared)
    between, before = usual * is_shared, np.empty(m)
    for _ in range(_MOST_SETTLING):
        for c in range(n):
            w[c] = 1.0 / (own[NOISE, i[c]] * cells[SHARE, c])
        _solve(i, b, y, w, between, own, shared)
        _residuals(i, b, y, w, alone, own, shared, squares)
        total, kept, used, earlier = 0.0, 0.0, 0.0, between
        for k in range(members.size):
            total += shared[EFFECT, k] ** 2
            kept, used = kept + shared[DOUBT, k] * shared[WEIGHT, k], used + (members[k] > 0.0)
        between = max(total / max(kept - kept / used, 1e-9), 1e-6 * usual) * is_shared
        for j in range(m):
            before[j] = own[NOISE, j]
        usual = _set_noise(squares, between, own)
        change = abs(between - earlier) / (between + 0.1 * usual)
        for j in range(m):
            change = max(change, abs(own[NOISE, j] / before[j] - 1.0))
        if change < _SETTLED:
            break

    # A result that is alone in its block carries the block's variance too.
    errors, spreads = np.zeros(m), np.empty(m)
    for c in range(n):
        w[c] = 1.0 / (own[NOISE, i[c]] * cells[SHARE, c])
        errors[i[c]] += w[c] if members[b[c]] > 1.0 else w[c] / (1.0 + w[c] * between)
    for j in range(m):
        errors[j] = 1.0 / errors[j] if own[CELLS, j] > 0.0 else math.inf
    _solve(i, b, y, w, between, own, shared)
    for j in range(m):
        before[j], own[DOF, j] = own[LEVEL, j], max(own[CELLS, j] - 1.0, 0.0)
    moderate(own[DOF], squares, spreads)  # for the dof alone: its cells' own, and those it borrows
    shrink(errors, own[NOISE], usual, before, own[VARIANCE], own[DOF], spreads)
    for j in range(m):
        own[PRIOR, j] = 1.0 / spreads[j]
    _solve(i, b, y, w, between, own, shared)
    return between


@kernel
def write_posterior(cells: Array, own: Array, shared: Array, blocks: float, out: Array) -> None:
    """Overwrite `out` (3, M) with each mean, its scale and its noise, from a `fit`.

    The means are over so many `blocks`, which may be infinitely many. With Q of them and n seen,
    only the Q - n unseen cells are in doubt. Each is its level, its block's effect and noise, so

        variance = (1 - n/Q)² × the level's variance + (1 - n/Q) × noise / Q

    The noise that is written is that under which Bayes' rule narrows this at the right rate.
    """
    m, all_effects = own.shape[1], 0.0
    totals, seen_effects = np.zeros(m), np.zeros(m)
    for k in range(shared.shape[1]):
        all_effects += shared[EFFECT, k]
    for c in range(cells.shape[1]):
        j = int(cells[ALTERNATIVE, c])
        totals[j] += cells[VALUE, c]
        seen_effects[j] += shared[EFFECT, int(cells[BLOCK, c])]
    for j in range(m):
        unseen = 1.0 - own[CELLS, j] / blocks
        effects = all_effects - seen_effects[j] if unseen > 0.0 else 0.0
        out[0, j] = unseen * own[LEVEL, j] + (totals[j] + effects) / blocks
        out[1, j] = math.sqrt(unseen * (unseen * own[VARIANCE, j] + own[NOISE, j] / blocks))
        out[2, j] = unseen * math.sqrt(own[NOISE, j])


def yes_no_floor(counts: Array) -> Array:
    """Return what so many zeros in a row leave of a result's variance, under the uniform prior."""
    return (counts + 1.0) / ((counts + 2.0) * (counts + 3.0))
