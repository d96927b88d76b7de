"""What a batch of one alternative's samples costs, and how that is set against its value.

A sample costs `price`, unless `total_cost` lists the cost of 0, 1, 2 ... samples in all.
"""

import numpy as np

from rs_gym.numerics.jit import Array, inline
from rs_gym.numerics.simd import TINY
from rs_gym.numerics.special import log_subtract

_BELOW = 1 - 1e-12  # keeps a cost that only rounding makes lower from counting as lower


def sizes(count: Array, left: Array, total_cost: Array) -> tuple[Array, Array]:
    """The samples that each row has taken, and the most that its next batch can have."""
    taken, most = count.sum(axis=1).astype(np.int64), np.maximum(left, 1).astype(np.int64)
    return taken, np.minimum(most, total_cost.size - 1 - taken) if total_cost.size else most


@inline
def cost(price: float, total_cost: Array, taken: int, size: int) -> float:
    if total_cost.size:
        return max(total_cost[taken + size] - total_cost[taken], TINY)
    return max(price * size, TINY)


@inline
def score(log_value: float, log_cost: float, net: bool) -> float:
    """log(value - cost) if `net`, else log(value / cost). Given a score, it returns the cost."""
    return log_subtract(log_value, log_cost) if net else log_value - log_cost


@inline
def largest_below(limit: float, size: int, price: float, total_cost: Array, taken: int) -> int:
    """The largest batch under `size` that costs less than `limit`, by bisection; or 0."""
    low, high = 0, size
    while high - low > 1:
        middle = (low + high) // 2
        if cost(price, total_cost, taken, middle) < limit * _BELOW:
            low = middle
        else:
            high = middle
    return low
