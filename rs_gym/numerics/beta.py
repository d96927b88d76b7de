"""The beta distribution on the scale of log odds, t = log(x / (1 - x)).

There its density, x^a (1 - x)^b / B(a, b), is smooth and log-concave for every a and b.
"""

import math

from rs_gym.numerics.jit import inline, kernel
from rs_gym.numerics.special import MOST_EXPONENT

_CONVERGED = 1e-14


@inline
def log_chances(t: float) -> tuple[float, float]:
    """Return log x and log(1 - x), for the x whose log odds are t."""
    both = math.log1p(math.exp(-abs(t)))
    return min(t, 0.0) - both, min(-t, 0.0) - both


@kernel
def log_beta(a: float, b: float) -> float:
    """Return the log of the beta function, B(a, b)."""
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@kernel
def log_density(t: float, a: float, b: float) -> float:
    """Return the log density at t of the log odds of a Beta(a, b) variable."""
    log_x, log_rest = log_chances(t)
    return a * log_x + b * log_rest - log_beta(a, b)


@kernel
def _fraction(x: float, a: float, b: float) -> float:
    """Return the distribution function over the density, for x < (a + 1) / (a + b + 2).

    It is the continued fraction of DLMF 8.17.22, evaluated by Lentz's method.
    """
    value, upper, lower = 1.0, 1.0, 0.0
    # Enough terms for any x. With x next to 1, rounding can keep them from ever looking converged.
    for n in range(1, math.ceil(300.0 + 30.0 * math.sqrt(min(a, b)))):
        k = n // 2
        top = -(a + k) * (a + b + k) if n % 2 else k * (b - k)
        term = top * x / ((a + n - 1.0) * (a + n))
        upper, lower = 1.0 + term / upper, 1.0 / (1.0 + term * lower)
        value *= upper * lower
        if abs(upper * lower - 1.0) < _CONVERGED:
            break
    return 1.0 / (a * value)


@kernel
def log_distribution(t: float, a: float, b: float) -> float:
    """Return log P(T < t). The upper tail is this at -t, with a and b swapped."""
    (log_x, log_rest), height = log_chances(t), log_density(t, a, b)
    if t < math.log((a + 1.0) / (b + 1.0)):
        return height + math.log(_fraction(math.exp(log_x), a, b))
    return math.log1p(-math.exp(height) * _fraction(math.exp(log_rest), b, a))


@kernel
def lower_reach(a: float, b: float, drop: float) -> float:
    """Return a t below the mode at which the log density is at least `drop` under its peak.

    It is at that level or a little beyond, since Newton's steps on a concave curve never fall
    short.
    """
    mode = math.log(a / b)
    level, t = log_density(mode, a, b) - drop, mode - math.sqrt(2.0 * drop * (1.0 / a + 1.0 / b))
    for _ in range(2):
        slope = a - (a + b) / (1.0 + math.exp(min(-t, MOST_EXPONENT)))
        t -= (log_density(t, a, b) - level) / slope
    return t
