"""Tails of the normal and Student distributions, accurate far beyond underflow.

phi and Phi are the standard normal density and distribution function, and Psi(z) = E[(Z - z)+] is
the linear loss function. Functions that take a `dof` (degrees of freedom) have one signature for
both distributions, so that a belief can name either; the normal ones ignore it. `log_peak` is
`log_student_peak(dof)`, which a caller finds once for many points.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx, ndtr

from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.simd import exp, log, polynomial

PEAK = 1 / math.sqrt(2 * math.pi)
LEAST = -1e308  # the log of a value that is positive but beyond even log space
MOST_EXPONENT = 700.0  # whose exp is still a float, with room to spare
FAR = 1e100  # deviations; beyond any tail, and yet its square is a float
KNEE = 5.0  # the z at the middle of the range of `fit_half_line`
_THINNEST_TAIL = 1e-50


def power_of_two_below(n: int) -> int:
    """Return the greatest power of two that is at most n, or 1 if there is none."""
    return 1 << (max(n, 1).bit_length() - 1)


def tail_beyond(z: float) -> float:
    """Return P(Z > |z|), but no less than SciPy's quantile functions can take."""
    return max(ndtr(-abs(z)), _THINNEST_TAIL)


def fit_half_line(function: Callable[[Array], Array], degree: int = 23) -> Callable[[float], float]:
    """Interpolate a bounded function of z >= 0 by a polynomial in (KNEE - z) / (KNEE + z)."""
    mapped: Any = lambda t: function(KNEE * (1 - t) / (1 + t))  # noqa: E731
    return polynomial(chebyshev.cheb2poly(chebyshev.chebinterpolate(mapped, degree)))


def _mills(z: Array) -> Array:
    """Return Mills's ratio by SciPy, to build the fits."""
    return math.sqrt(math.pi / 2) * erfcx(z / math.sqrt(2))


def loss_over_density(z: Array) -> Array:
    """Return Psi(z) / phi(z), to build the fits.

    For large z, Laplace's continued fraction avoids cancellation.
    """
    rest = np.zeros_like(z)
    for k in range(200, 0, -1):
        rest = k / (z + rest)
    return np.where(z > 2, rest / (z + rest), 1 - z * _mills(z))


_mills_fit = fit_half_line(lambda z: _mills(z) * (KNEE + z))
_loss_fit = fit_half_line(lambda z: loss_over_density(z) * (KNEE + z) ** 2)


@inline
def mills(z: float) -> float:
    """Return Mills's ratio, Phi(-z) / phi(z), for z >= 0."""
    u = 1.0 / (KNEE + z)
    return u * _mills_fit(2 * KNEE * u - 1.0)


@inline
def normal(z: float) -> tuple[float, float, float]:
    """Return Phi(z), Phi(-z) and phi(z)."""
    density = PEAK * exp(-0.5 * z * z)
    tail = density * mills(abs(z))
    return (tail if z < 0 else 1.0 - tail), (1.0 - tail if z < 0 else tail), density


@inline
def scaled_loss(z: float, spread: float) -> float:
    """Return spread * Psi(z) * exp(z² / 2) for z >= 0, which does not underflow."""
    u = 1.0 / (KNEE + z)
    return spread * PEAK * u * u * _loss_fit(2 * KNEE * u - 1.0)


@inline
def log_unscaled(scaled: float, z: float, spread: float) -> float:
    """Return the log of spread * Psi(z) from `scaled_loss`; minus infinity if spread is 0."""
    value = log(scaled) - 0.5 * z * z
    value = LEAST if value < LEAST else value
    return -math.inf if spread == 0.0 else value


@inline
def log_normal_loss(gap: float, spread: float) -> float:
    """Return the log of spread * Psi(gap / spread) for gap >= 0; minus infinity if spread is 0."""
    return log_unscaled(scaled_loss(gap / spread, spread), gap / spread, spread)


@kernel
def log_student_peak(dof: float) -> float:
    """Return the log of the Student density at 0."""
    if dof > 100.0:  # the difference of lgammas cancels
        r = 1.0 / dof
        return math.log(PEAK) - r * (0.25 - r * r * (1 / 24 - r * r / 20))
    return math.lgamma(0.5 * dof + 0.5) - math.lgamma(0.5 * dof) - 0.5 * math.log(math.pi * dof)


@kernel
def _student_series(z: float, dof: float) -> float:
    """Return P(0 < T < z) / (z density(z)).

    It is the series of the hypergeometric function 2F1((dof + 1)/2, 1; 3/2; z²/(dof + z²)).
    """
    y = z * z / (dof + z * z)
    term = total = 1.0
    k = 0.0
    while term > 1e-16 * total:
        term *= y * (dof + 1.0 + k) / (3.0 + k)
        total += term
        k += 2.0
    return total


@kernel
def _student_fraction(z: float, dof: float) -> float:
    """Return the u with 2F1(1/2, 1; dof/2 + 1; -dof/z²) = 1 / (1 + u).

    It is found by Gauss's continued fraction.
    """
    w = dof / (z * z)
    u = 0.0
    depth = math.floor(6.0 + 60.0 / math.sqrt(1.0 / w + z * z / 6.0 + 1.0))
    for k in range(depth, 0, -1):
        step = k * ((dof + k - 1.0) / (dof + 2.0 * k - 2.0)) * (w / (dof + 2.0 * k))
        u = step / (1.0 + u)
    return u


@kernel
def student(z: float, dof: float, log_peak: float) -> tuple[float, float, float]:
    """Return log density(z), and P(T > z) and Psi(z) as multiples of the density, for z >= 0."""
    z = FAR if z > FAR else z
    log_density = log_peak - 0.5 * (dof + 1.0) * math.log1p(z * z / dof)
    stretch = 1.0 + z * z / dof
    if z * z > min(dof, 9.0):
        u = _student_fraction(z, dof)
        return log_density, stretch / (z * (1.0 + u)), stretch * (1 / (dof - 1) + u / (1 + u))
    tail = 0.5 * math.exp(-log_density) - z * _student_series(z, dof)
    return log_density, tail, stretch * dof / (dof - 1.0) - z * tail


@kernel
def log_student_loss(gap: float, spread: float, dof: float) -> float:
    """Return log E[(spread T - gap)+], which is `log_normal_loss` for Student's T."""
    if spread == 0.0:
        return -math.inf
    log_density, _, loss = student(gap / spread, dof, log_student_peak(dof))
    return math.log(spread) + log_density + math.log(loss)


@kernel
def log_normal_tail(z: float, dof: float) -> float:
    """Return log P(Z > z), for a standard normal Z."""
    upper = max(log(PEAK * mills(abs(z))) - 0.5 * z * z, LEAST)
    return upper if z >= 0 else math.log1p(-math.exp(upper))


@kernel
def log_student_tail(z: float, dof: float) -> float:
    """Return log P(T > z), for Student's T."""
    log_density, tail, _ = student(abs(z), dof, log_student_peak(dof))
    upper = log_density + math.log(tail)
    return upper if z >= 0 else math.log1p(-math.exp(upper))


@inline
def normal_at(z: float, dof: float, log_peak: float) -> tuple[float, float, float]:
    """Return P(Z < z), P(Z > z) and the density at z, with the signature of `student_at`."""
    return normal(z)


@inline
def student_at(z: float, dof: float, log_peak: float) -> tuple[float, float, float]:
    """Return P(T < z), P(T > z) and the density at z."""
    log_density, ratio, _ = student(abs(z), dof, log_peak)
    density = math.exp(log_density)
    tail = ratio * density
    return (tail if z < 0 else 1.0 - tail), (1.0 - tail if z < 0 else tail), density


@kernel
def student_node(z: float, dof: float) -> tuple[float, float]:
    """Carry a quadrature node for the normal to one for Student's t: (node, weight factor).

    The node is the t with dof log(1 + t²/dof) = z². Infinite `dof` leaves it as it is.
    """
    s = min(z * z / dof, 400.0)
    if s == 0.0:
        return z, 1.0
    return z * math.sqrt(math.expm1(s) / s), math.sqrt(-s / math.expm1(-s))


@inline
def log_add(a: float, b: float) -> float:
    """Return log(e^a + e^b), without overflow or underflow."""
    high, low = max(a, b), min(a, b)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


@inline
def log_subtract(a: float, b: float) -> float:
    """Return log(e^a - e^b), or minus infinity where that difference is not positive."""
    return a + math.log(-math.expm1(b - a)) if a > b else -math.inf
