"""Results that stand in for a row of counts, or for one of a count, a mean and a deviation."""

import numpy as np

from rs_gym.checks import MAX_RESULTS, Array


def _whole(what: str, number: float, high: float) -> int:
    """Return `number` as an int. It must be a whole number from 0 to `high`."""
    if not (0 <= number <= high and number == round(number)):
        raise ValueError(f"{what} must be a whole number from 0 to {high:,.0f}, not {number:g}")
    return round(number)


def yes_no(successes: float, trials: float) -> Array:
    """Return a result for each trial: ones for the successes, and then zeros."""
    n = _whole("the number of trials", trials, MAX_RESULTS)
    return (np.arange(n) < _whole("the number of successes", successes, n)).astype(float)


def with_moments(mean: float, sd: float, count: float) -> Array:
    """Return `count` results with exactly this mean and sample deviation.

    They are scaled normal quantiles. Their shape does not matter, since a belief reads only their
    count, mean and deviation.
    """
    n = _whole("the count", count, MAX_RESULTS)
    if n < 2:
        return np.full(n, mean)
    if not sd >= 0:
        raise ValueError(f"the deviation must not be negative or missing, but is {sd:g}")
    from scipy.special import ndtri

    shape = ndtri((np.arange(n) + 0.5) / n)
    return np.asarray(mean + sd * (shape - shape.mean()) / shape.std(ddof=1))
