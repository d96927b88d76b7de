"""Tests that hold however often they are made: is a rival less than a margin above the choice?

Each is built on a martingale E, which starts at 1 and has mean 1 if the null holds. By Ville's
inequality, the chance that E ever reaches x is then at most 1 / x.
"""

import math

import numpy as np
from scipy.special import lambertw, logsumexp

from rs_gym.numerics.jit import Array, inline, kernel

_EFFECT = 4.0  # the t martingale bets on effects of about 1 / sqrt of this many deviations
_STRENGTH = 2.0  # the yes/no one on rates within about 1 / sqrt of this of the null, relatively
_STAKES = np.array([0.9, 0.6, 0.3, 0.15, 0.07, 0.03, 0.01])  # shares of the most that can be bet
_ROUNDING, _TIED = 1e-13, 1e-6  # of the largest lead
_RARE = 50.0  # so about 200 tied leads always suffice
_POINTS, _ZOOMS = 12, 4  # of the search for the null that is hardest to reject


@inline
def log_t_martingale(n: float, squares: float, distance: float) -> float:
    """Return log E for n normal results of unknown variance, with a mean `distance` off the null.

    `squares` is the sum of their squared deviations from their own mean.

    Wang and Ramdas (2025), Theorem 4.9: the t statistic's likelihood ratio, mixed over effects.
    """
    ratio = n * n / ((n + _EFFECT) * (squares / distance) / distance + _EFFECT * n)
    return 0.5 * (math.log(_EFFECT / (n + _EFFECT)) + n * math.log1p(ratio))


@inline
def log_rate_martingale(n: float, successes: float, rate: float) -> float:
    """Return log E for Robbins's (1970) beta-binomial mixture, against the null `rate`."""
    scale, failures = _STRENGTH / min(rate, 1.0 - rate), n - successes
    a, b = scale * rate, scale * (1.0 - rate)
    mixed = math.lgamma(a + successes) - math.lgamma(a) + math.lgamma(b + failures) - math.lgamma(b)
    mixed -= math.lgamma(scale + n) - math.lgamma(scale)
    return mixed - successes * math.log(rate) - failures * math.log1p(-rate)


@kernel
def _one_sided(n: float, mean: float, squares: float, null: float, yes_no: bool) -> float:
    """Return the log of a lower bound on the one-sided martingale's highest value so far.

    That value is at least 1, so the result is never below 0.
    """
    if mean == null or n < 2.0:
        return 0.0
    if yes_no:
        return max(log_rate_martingale(n, n * mean, min(max(null, 1e-9), 1.0 - 1e-9)), 0.0)
    # The mixture is the mean of its two sides, and the side that the results are not on is below 1.
    both = log_t_martingale(n, squares, abs(mean - null))
    return both + math.log(2.0 - math.exp(-both)) if both > 0.0 else 0.0


@kernel
def log_evidence(
    counts: Array, means: Array, squares: Array, i: int, j: int, margin: float, yes_no: bool
) -> float:
    """Return the log of the evidence against the null that mean j >= mean i + margin.

    The evidence is the least, over x, of E_i(x) E_j(x + margin). The arrays are (M,), and none is
    overwritten.
    """
    low, high = means[j] - margin, means[i]
    if yes_no:
        low, high = max(low, 0.0), min(high, 1.0 - margin)
    if not (means[j] - margin < means[i] and low <= high):
        return math.inf if yes_no and margin >= 1.0 else 0.0
    least, best = math.inf, low
    for _ in range(_ZOOMS):
        step = (high - low) / _POINTS
        for k in range(_POINTS + 1):
            x = low + k * step
            found = _one_sided(counts[i], means[i], squares[i], x, yes_no)
            found += _one_sided(counts[j], means[j], squares[j], x + margin, yes_no)
            if found < least:
                least, best = found, x
        low, high = max(best - step, low), min(best + step, high)
    return least


def log_threshold_of_two(error: float) -> float:
    """Return the log of a level that a product of two martingales reaches with chance <= `error`.

    Each of the two may be stopped wherever it is highest.

    Their highest values are independent, so the product reaches x with chance (1 + log x) / x at
    most, however the samples were shared between the two.
    """
    return float(-lambertw(-error / math.e, -1).real - 1.0)


def tied_share(leads: Array) -> float:
    """Return the share of `leads` that equal their median, but for rounding; 0 if no two do."""
    middle = np.sort(leads)[len(leads) // 2]
    tied = np.count_nonzero(np.abs(leads - middle) <= _TIED * np.abs(leads).max())
    return tied / len(leads) if tied > 1 else 0.0


def log_paired_evidence(
    leads: Array, margin: float, yes_no: bool, blocks: float = math.inf, span: float = 1.0
) -> float:
    """Return the log of the evidence against the null that the mean lead is <= -margin.

    `leads` holds the choice's lead over a rival in each block that they share, in random order. The
    mean is over so many `blocks`. The t test ignores that number, and so errs on the safe side.

    Leads that mostly tie are not normal: the blocks that tell the two apart may not have come yet.
    So the t test then counts one more departure, as large as the `span` of the results if they have
    varied, and at most _RARE times the distance from the null.
    """
    if len(leads) >= blocks:
        return (
            math.inf if math.fsum(leads) / blocks + margin >= -_ROUNDING * abs(leads).max() else 0.0
        )
    if len(leads) < 2 or not leads.mean() + margin > 0.0:
        return 0.0
    n, mean = float(len(leads)), float(leads.mean())
    unseen = min(span or math.inf, _RARE * (mean + margin)) * (tied_share(leads) > 0.5)
    normal = _one_sided(n, mean, float(((leads - mean) ** 2).sum() + unseen**2), -margin, False)
    if not yes_no:
        return normal
    # Waudby-Smith and Ramdas (2024) stake a share of the capital on each lead. `null` is what the
    # null leaves for the mean of the blocks that have not been seen.
    earlier = np.cumsum(leads + margin) - (leads + margin)
    null = np.clip(-margin - earlier / (blocks - np.arange(len(leads))), 1e-9 - 1.0, 1.0)
    gains = np.log1p(np.outer(_STAKES, (leads - null) / (1.0 + null))).sum(axis=1)
    betting = float(logsumexp(gains) - math.log(len(_STAKES)))
    return betting if span else min(betting, normal)  # a run of zeros may not be yes/no at all
