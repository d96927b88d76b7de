"""Single-stage planning: all measurements are chosen at once (Frazier and Powell, 2010).

Beliefs are independent and normal. An allocation is a count of samples for each alternative. In the
private functions, `problem` is one belief's means, deviations and noise deviations, and `useful`
lists the alternatives that are not yet known.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from rs_gym import checks
from rs_gym.beliefs.location_scale import revealed
from rs_gym.beliefs.normal import Normal
from rs_gym.information.functions import as_rows
from rs_gym.information.normal import NormalValues
from rs_gym.numerics.jit import Array, on_arrays

MAX_ENUMERATED = 200_000  # allocations; up to here the answer is exact
MAX_SEARCHED = 1_000  # alternatives
_MAX_MOVES = 1_000  # pairs tried in a round of the local search
_BATCH = 2**20  # numbers valued at a time
Problem = tuple[Array, Array, Array]


def _checked_rows(
    mean: ArrayLike, var: ArrayLike, noise_var: ArrayLike, **more: Array
) -> tuple[tuple[int, ...], list[Array]]:
    """Check the arguments; return their shape, and rows of means, deviations, noises and `more`."""
    return as_rows(
        mean=checks.array("mean", mean),
        var=np.sqrt(checks.variances("var", var)),
        noise_var=np.sqrt(checks.variances("noise_var", noise_var)),
        **more,
    )


def _values(mean: Array, sd: Array, noise: Array, counts: Array) -> Array:
    """Return the value of each row of `counts` (allocations, M).

    Before the samples are seen, the posterior means are independent normals. So the value is the
    expected opportunity cost of a belief with their deviations.
    """
    belief, spread = Normal(counts.shape[1]), sd * on_arrays(revealed)(sd, noise, counts)
    state = belief.pack(np.broadcast_to(mean, counts.shape), spread, noise)
    return NormalValues(belief).opportunity_costs(state)


def allocation_value(
    mean: ArrayLike, var: ArrayLike, noise_var: ArrayLike, counts: ArrayLike
) -> Array:
    """Return the expected rise in the best posterior mean from `counts` measurements of each.

    Counts may be fractional.

    Examples:
        >>> float(allocation_value([0, 0], 1, 1, [1, 1]).round(4))
        0.3989
    """
    shape, rows = _checked_rows(mean, var, noise_var, counts=checks.array("counts", counts, 0.0))
    return np.asarray(_values(*rows).reshape(shape[:-1]))[()]


def _best_of(problem: Problem, candidates: Iterator[Array]) -> tuple[Array, float]:
    """Return the most valuable of the candidate allocations, and its value."""
    best, most = np.empty(0), -1.0
    while batch := list(itertools.islice(candidates, max(1, _BATCH // problem[0].size))):
        values = _values(*problem, np.array(batch))
        if values.max() > most:
            best, most = batch[int(values.argmax())], float(values.max())
    return best, most


def _every_allocation(useful: Array, m: int, budget: int) -> Iterator[Array]:
    """Yield every way to share the budget among the `useful` alternatives, by stars and bars."""
    slots = budget + len(useful) - 1
    for bars in itertools.combinations(range(slots), len(useful) - 1) if useful[1:].size else [()]:
        counts = np.zeros(m, np.int64)
        counts[useful] = [high - low - 1 for low, high in itertools.pairwise((-1, *bars, slots))]
        yield counts


def _even_splits(rankings: list[Array], m: int, budget: int) -> Iterator[Array]:
    """Yield an even split of the budget over the top k of each ranking, for every k."""
    for ranking in rankings:
        for k in range(1, min(len(ranking), budget) + 1):
            counts = np.zeros(m, np.int64)
            counts[ranking[:k]] = budget // k + (np.arange(k) < budget % k)
            yield counts


def _moves(problem: Problem, counts: Array, useful: Array, size: int) -> Iterator[Array]:
    """Yield allocations with up to `size` samples moved from one alternative to another.

    If there are more than `_MAX_MOVES` such pairs, only the most promising are tried.
    """
    unit = np.eye(len(counts), dtype=np.int64)
    givers, takers = np.flatnonzero(counts), useful
    if len(givers) * len(takers) > _MAX_MOVES:
        most = math.isqrt(_MAX_MOVES) // 4
        fewer = _values(*problem, np.maximum(counts - size * unit[givers], 0))
        more = _values(*problem, counts + size * unit[takers])
        givers, takers = givers[np.argsort(-fewer)[:most]], takers[np.argsort(-more)[:most]]
    for i, j in itertools.product(givers, takers):
        yield counts + min(size, counts[i]) * (unit[j] - unit[i])


def _search(problem: Problem, useful: Array, budget: int) -> Array:
    """Return a good allocation, by local search from the best of the even splits."""
    mean, sd, noise = problem
    m = len(mean)
    values = NormalValues(Normal(m))
    kg_star = values.log_kg_star(values.belief.pack(mean[None], sd, noise), np.array([budget]))
    indices = [kg_star[0], mean + sd, mean + 3 * sd]
    rankings = [useful[np.argsort(-index[useful], kind="stable")] for index in indices]
    counts, value = _best_of(problem, _even_splits(rankings, m, budget))
    # Moves of many samples come first: they cross the convex part of the S-curve.
    size = int(counts.max())
    while size:
        moved, better = _best_of(problem, _moves(problem, counts, useful, size))
        if better > value * (1 + 1e-9):
            counts, value = moved, better
        else:
            size //= 2
    return counts


def best_allocation(mean: ArrayLike, var: ArrayLike, noise_var: ArrayLike, budget: int) -> Array:
    """Return the integer counts, summing to `budget`, with the greatest `allocation_value`.

    The answer is exact while there are at most 200,000 allocations. Past that it comes from a local
    search, and is at least as good as an even split over all, or over any number of the most
    promising.

    Examples:
        >>> best_allocation([1, 1, 0], [0, 0.005, 0.5], 1, 5).tolist()
        [0, 1, 4]
    """
    budget = checks.whole_number("budget", budget, 0, 10**12)
    shape, rows = _checked_rows(mean, var, noise_var)
    m = checks.whole_number("the number of alternatives", shape[-1], 2, MAX_SEARCHED)
    out = np.zeros(rows[0].shape, np.int64)
    for b in range(len(out)):
        problem = rows[0][b], rows[1][b], rows[2][b]
        useful = np.flatnonzero(problem[1]) if problem[1].any() else np.arange(1)
        if math.comb(budget + len(useful) - 1, len(useful) - 1) <= MAX_ENUMERATED:
            out[b] = _best_of(problem, _every_allocation(useful, m, budget))[0]
        else:
            out[b] = _search(problem, useful, budget)
    return out.reshape(shape)


def concave_from(mean: ArrayLike, var: ArrayLike, noise_var: ArrayLike) -> Array:
    """Return the number of samples from which each alternative's value is concave in that number.

    The value of sampling one alternative is an S-curve: convex at first, and then concave (Frazier
    and Powell, 2010, Theorem 1).

    Examples:
        >>> concave_from([0, -10], [0, 1], 1).round(1).tolist()
        [0.0, 25.7]
    """
    shape, (mean, sd, noise) = _checked_rows(mean, var, noise_var)
    second, first = np.sort(mean)[:, -2:].T[..., None]
    gap = np.where(mean == first, first - second, first - mean)
    with np.errstate(all="ignore"):
        r = (gap / sd) ** 2
        turn = (noise / sd) ** 2 / 8 * (r + r * (r + 14) / (1 + np.sqrt(r * r + 14 * r + 1)))
    return np.where((sd > 0) & (noise > 0), turn, 0.0).reshape(shape)


def how_many_to_measure(n_alternatives: int, var: float, noise_var: float, budget: int) -> int:
    """Return over how many identical alternatives an even split of the budget is worth most.

    The shares may be fractional, as in section 4 of Frazier and Powell (2010), but not below one
    sample.

    Examples:
        >>> how_many_to_measure(50, 1, 4, 50)
        15
    """
    from scipy import integrate, special  # slow to import

    m = checks.whole_number("n_alternatives", n_alternatives, 2, 1_000_000)
    budget = checks.whole_number("budget", budget, 0)
    var = checks.number("var", var, 0.0, checks.MAX_VARIANCE)
    noise_var = checks.number("noise_var", noise_var, 0.0, checks.MAX_VARIANCE)
    if var == 0 or budget == 0:
        return 0
    k = np.arange(1, min(m, budget) + 1)
    best = integrate.quad_vec(lambda u: -np.expm1(k * special.log_ndtr(u)), 0, 10)[0]
    if k[-1] == m:  # with none left unmeasured, there is no prior mean to fall back on
        best[-1] -= integrate.quad(lambda u: special.ndtr(u) ** m, -10, 0)[0]
    return int(k[np.argmax(best / np.sqrt(var + noise_var * k / budget))])
