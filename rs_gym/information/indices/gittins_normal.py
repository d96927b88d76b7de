"""The Gittins index of a normal arm, by dynamic programming.

An arm of noise 1 and precision n is pulled again or retired for 0. Its value, per unit of time,
is convex in its mean and is kept piecewise linear, so that its expectation after a pull is a sum
of linear losses, exact at the kink. The index is minus the mean at which pulling breaks even.
"""

import functools
import math
import threading

import numpy as np

from rs_gym.beliefs.location_scale import revealed
from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.simd import dot, log
from rs_gym.numerics.special import mills, normal

_LOG_LEAST = math.log(1e-9)  # of precisions in the table; below it a pull reveals all
OVERSHOOT = 0.5826  # Chernoff's correction, from deciding once a batch to deciding once a sample
_TAIL = 7.0  # deviations, beyond which a linear loss is taken to be straight
_FINEST = 200.0  # a batch has one pull in so many of the precision or the horizon
_GROWTH = 60.0  # or, if that is more, one in so many of the pulls before it
_HORIZONS = 12.0  # after so many, a discounted pull is worth nothing
_HALVINGS = 36
_building = threading.Lock()  # so that threads do not each build the same table


@inline
def _reach(sd: float, noise: float, discount: float) -> float:
    """Return how far the mean may move within the horizon, which is the scale of the index."""
    return sd * revealed(sd, noise, 1.0 / (1.0 - discount))


@inline
def knots_per_deviation(stage: int) -> float:
    """Return how finely a value is kept, so many stages ahead. The nearest matter most."""
    return 32.0 if stage == 0 else 8.0 if stage < 8 else 2.5


@kernel
def expectation(x: float, start: float, step: float, bends: Array, spread: float) -> float:
    """Return E V(x + spread Z), for a standard normal Z and a piecewise linear V.

    V is zero up to `start`, and its slope rises by bends[k] at start + k step.
    """
    place = (x - start) / step
    low = min(max(int(place - _TAIL * spread / step), 0), bends.size)
    high = min(max(int(place + _TAIL * spread / step) + 2, 0), bends.size)
    losses = np.empty(high)
    for k in range(low):
        losses[k] = (place - k) * step
    window = losses[low:]
    for k in range(window.size):
        gap = (place - low - k) * step
        z = abs(gap) / spread
        window[k] = max(gap, 0.0) + spread * normal(z)[2] * (1.0 - z * mills(z))
    return dot(bends[:high], losses)


@kernel
def sweep(precision: float, discount: float, ends: bool) -> tuple[float, float, Array]:
    """Return the index at one precision, in units of the noise, and the value's step and bends.

    It is the index of an arm whose mean is 0. The step and bends are as `expectation` takes them.
    If `ends`, there are 1 / (1 - discount) pulls in all, and none is discounted.
    """
    horizon = 1.0 / (1.0 - discount)
    # Distant pulls matter less, so they are taken in growing batches.
    least = max(1.0, np.floor(min(precision, horizon) / _FINEST))
    times, last = [0.0], np.rint(horizon) if ends else math.inf
    while times[-1] < min(last, _HORIZONS * horizon):
        times.append(min(times[-1] + max(least, np.floor(times[-1] / _GROWTH)), last))
    start, step, bends = 0.0, 1.0, np.ones(1)
    for t in range(len(times) - 2, -1, -1):
        sd, pulls = 1.0 / math.sqrt(precision + times[t]), times[t + 1] - times[t]
        spread, reach = sd * revealed(sd, 1.0, pulls), _reach(sd, 1.0, discount)
        kept = 1.0 - pulls / (last - times[t]) if ends else discount**pulls
        low, high = -10.0 * reach, 0.0
        for _ in range(_HALVINGS):
            x = 0.5 * (low + high)
            if (1.0 - kept) * x + kept * expectation(x, start, step, bends, spread) > 0.0:
                high = x
            else:
                low = x
        fine = spread / knots_per_deviation(t)
        values = np.empty(int((5.0 * reach - x) / fine) + 4)
        for k in range(values.size):
            mean = x + (k - 1) * fine
            values[k] = (1.0 - kept) * mean + kept * expectation(mean, start, step, bends, spread)
        # Chords lie above a convex curve, by a twelfth of its second difference on average.
        knots = values[1:-1] - np.diff(values, 2) / 12.0
        knots[0] = 0.0
        slopes = np.append(np.diff(knots) / fine, 1.0)
        bends = np.append(slopes[0], np.diff(slopes))
        start, step = x, fine
    return -start + OVERSHOOT * (spread - sd * revealed(sd, 1.0, 1.0)), step, bends


@functools.lru_cache(maxsize=128)
def _index_table(discount: float, ends: bool) -> Array:
    """Return two rows: log precisions at even steps, and the index at each in units of `_reach`."""
    from scipy.interpolate import CubicSpline  # slow to import

    horizon = 1.0 / (1.0 - discount)
    top = math.log(horizon)
    nodes = np.r_[np.arange(_LOG_LEAST, -6, 1.5), np.arange(-5, top + 5, 0.5), top + np.r_[6:17:2]]
    scaled = [sweep(n, discount, ends)[0] / _reach(n**-0.5, 1.0, discount) for n in np.exp(nodes)]
    even = np.linspace(nodes[0], nodes[-1], 8192)
    return np.array([even, CubicSpline(nodes, scaled)(even)])


@kernel
def _look_up(sd: Array, noise: Array, discount: float, table: Array) -> Array:
    """Return the index less the mean, for flat `sd` and `noise`, from an `_index_table`.

    Past either end of the table, the scaled index is taken to be constant.
    """
    out, last = np.zeros(sd.size), table.shape[1] - 1
    rate = last / (table[0, last] - table[0, 0])
    for n in range(sd.size):
        place = (2.0 * log(noise[n] / sd[n]) - table[0, 0]) * rate
        out[n] = min(place, last - 1e-6) if place > 0.0 else 0.0
    for n in range(sd.size):
        k = int(out[n])
        scaled = table[1, k] + (out[n] - k) * (table[1, k + 1] - table[1, k])
        out[n] = scaled * _reach(sd[n], noise[n], discount)
    return out


def exact_bonus(sd: Array, noise: Array, discount: float, ends: bool = False) -> Array:
    """Return each arm's Gittins index less its mean, in the shape of `sd`.

    If `ends`, the index is instead for a horizon of 1 / (1 - discount) undiscounted pulls.
    """
    with _building:
        table = _index_table(discount, ends)
    return _look_up(sd.flatten(), noise.flatten(), discount, table).reshape(sd.shape)


def chick_gans_bonus(sd: Array, noise: Array, discount: float) -> Array:
    """Return Chick and Gans's closed-form approximation to the Gittins index less the mean.

    It follows eqs. 7 and 8 of Powell (2010), with the last branch corrected.
    """
    rate = -math.log(discount)
    noise = np.maximum(noise, 1e-8 * sd)  # the formula has no limit at zero noise
    with np.errstate(all="ignore"):
        zeta = (sd / noise) ** 2 / rate
        log = np.log(zeta)
        middle = np.exp(-0.02645 * log**2 + 0.89106 * log - 0.4873)
        large = np.sqrt(zeta * (2 * log - np.log(log) - math.log(16 * math.pi)))
        b = np.select([zeta <= 1 / 7, zeta <= 100], [zeta / math.sqrt(2), middle], large)
        return np.where(sd > 0, noise * math.sqrt(rate) * b, 0.0)
