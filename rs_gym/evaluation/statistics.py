"""Means and paired comparisons with their intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from rs_gym.evaluation.console import for_console
from rs_gym.numerics.jit import Array

MIN_DIFFERING = 20  # episodes on which two agents must differ before a t-interval is trusted


@dataclass(frozen=True)
class Estimate:
    """A mean and the half-width of its interval, which is infinite when unknown."""

    mean: float
    half_width: float
    significant: bool = False  # the interval leaves out zero, on enough evidence

    @property
    def low(self) -> float:
        """The lower end of the interval."""
        return self.mean - self.half_width

    @property
    def high(self) -> float:
        """The upper end of the interval."""
        return self.mean + self.half_width

    def __str__(self) -> str:
        return for_console(self.text())

    def text(self, sign: str = "") -> str:
        """Return "mean ± half-width", rounded to two significant digits of the half-width.

        With `sign="+"`, a positive mean is shown with its sign too.
        """
        if not 0 < self.half_width < math.inf:
            return f"{self.mean:{sign}.4g}" + (" ± ?" if self.half_width else "")
        decimals = 1 - math.floor(math.log10(self.half_width))
        if not -3 < decimals < 9:
            return f"{self.mean:{sign}.4e} ± {self.half_width:.1e}"
        return f"{self.mean:{sign}.{max(decimals, 0)}f} ± {self.half_width:.{max(decimals, 0)}f}"


def estimate(values: Array, comparisons: int = 1) -> Estimate:
    """Return the mean of `values` with a 95% Student's t interval.

    The interval is widened so that `comparisons` of them hold at once (Bonferroni's correction).
    """
    n, mean = len(values), float(np.mean(values))
    if n < 2:
        return Estimate(mean, math.inf)
    scale = float(np.abs(values).max()) or 1.0  # squares of huge or tiny values would not fit
    error = scale * float(np.std(values / scale, ddof=1)) / math.sqrt(n)
    half = error * float(stdtrit(n - 1, 1 - 0.025 / max(comparisons, 1)))
    return Estimate(
        mean, half, bool(abs(mean) > half and np.count_nonzero(values) >= MIN_DIFFERING)
    )


def pooled(parts: Sequence[Estimate], sizes: Sequence[int]) -> Estimate:
    """Return the mean over independent sets of episodes, from each set's estimate and size."""
    shares = [(size / sum(sizes), part) for size, part in zip(sizes, parts, strict=True)]
    half = math.hypot(*(share * part.half_width for share, part in shares))
    return Estimate(float(sum(share * part.mean for share, part in shares)), half)


def extended(values: Array, reference: Array) -> Estimate:
    """Estimate the mean that `values` would have over all the episodes of a longer `reference`.

    `values` is paired with the first episodes of `reference`. This is the ratio estimator: the
    reference serves as a control variate.
    """
    n, total = len(values), len(reference)
    if total - n < 2 or reference[:n].mean() <= 0:
        return estimate(values)
    scaled = values.mean() / reference[:n].mean() * reference
    shared = scaled[:n] + (values - scaled[:n]) * (total / n)
    return pooled([estimate(shared), estimate(scaled[n:])], [n, total - n])


def relative(values: Array, reference: Array, comparisons: int = 1) -> Estimate:
    """Estimate mean(values) / mean(reference) - 1 for paired losses, by the delta method."""
    base, difference = float(np.mean(reference)), estimate(values - reference, comparisons)
    if base <= 0:
        return Estimate(math.inf if difference.mean else 0.0, math.inf, difference.significant)
    ratio = float(np.mean(values)) / base
    half = estimate((values - ratio * reference) / base, comparisons).half_width
    return Estimate(ratio - 1, half, difference.significant and abs(ratio - 1) > half)
