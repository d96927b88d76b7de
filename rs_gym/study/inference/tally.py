"""Each alternative's running count, mean, squares, cubes and extremes."""

import numpy as np

from rs_gym.fitted.results import Results
from rs_gym.numerics.jit import Array, kernel

_COUNTS, _MEANS, _SQUARES, _CUBES, _LOWEST, _HIGHEST, _AT_LOWEST, _AT_HIGHEST = range(8)


@kernel
def _add(
    sums: Array, alternatives: Array, values: Array, counts: Array, slack: Array, sign: float
) -> bool:
    """Update `sums` (8, M) in place, and return whether all the values are 0 or 1.

    `counts` has how often each occurs. The rules are those of Welford and of Pébay (2008).
    """
    yes_no = True
    for k in range(values.size):
        i, times, value = alternatives[k], counts[k], sign * values[k]
        n, error = sums[_COUNTS, i] + times, value - sums[_MEANS, i]
        step = error * times / n
        square = error * step * (n - times)
        sums[_CUBES, i] += step * (square * (n / times - 2.0) - 3.0 * sums[_SQUARES, i])
        sums[_COUNTS, i], sums[_MEANS, i] = n, sums[_MEANS, i] + step
        sums[_SQUARES, i] += square
        for end, direction in ((_LOWEST, -1.0), (_HIGHEST, 1.0)):
            beyond, repeats = direction * (value - sums[end, i]), end + _AT_LOWEST - _LOWEST
            if n == times or beyond > slack[i]:
                sums[end, i], sums[repeats, i] = value, times
            elif beyond >= -slack[i]:
                sums[repeats, i] += times
        yes_no = yes_no and (values[k] == 0.0 or values[k] == 1.0)
    return yes_no


class Tally:
    """A tally keeps running moments of the results times `sign`, so that higher is better.

    Results that differ by no more than their alternative's `slack` are taken to tie.

    Attributes:
        size: the number of results.
        yes_no: whether all so far are 0 or 1.
        counts: each alternative's number of results.
        means: each one's mean result times `sign`, or 0 if it has none.
        squares: each one's sum of squared deviations from its mean.
    """

    def __init__(self, m: int, sign: float = 1.0, slack: Array | float = 0.0) -> None:
        self.sums, self.sign, self.yes_no, self.size = np.zeros((8, m)), sign, True, 0
        self.counts, self.means, self.squares = self.sums[:_CUBES]
        self._slack = np.full(m, slack)

    def add(self, new: Results) -> None:
        """Take in more results, in their own units."""
        times = new.weights
        self.yes_no &= _add(self.sums, new.alternatives, new.values, times, self._slack, self.sign)
        self.size += int(times.sum())

    @property
    def all_alike(self) -> bool:
        """Return whether all the results so far, of all alternatives, are the same number."""
        return not self.squares.any() and np.unique(self.means[self.counts > 0]).size <= 1

    @property
    def never_varied(self) -> Array:
        """Return a mask of those with several results, which all tie."""
        return (self.counts > 1) & (self.sums[_HIGHEST] == self.sums[_LOWEST])

    @property
    def repeats(self) -> Array:
        """Return how many of each one's results repeat its highest or its lowest."""
        return np.maximum(self.sums[_AT_LOWEST] + self.sums[_AT_HIGHEST] - 2.0, 0.0)

    @property
    def unseen_variance(self) -> Array:
        """Return what one imagined result would add to the variance of each mean.

        Results that repeat their highest or lowest value mean a kink or a rare event, whose other
        side may not have been seen. So the imagined result is a whole range beyond the extreme,
        or one and a half from the middle. Its weight is the share of them that repeat an extreme.
        Where they have never varied, the range is the others' usual one.
        """
        widths, n = self.sums[_HIGHEST] - self.sums[_LOWEST], np.maximum(self.counts, 1.0)
        if self.never_varied.any() and widths.any():
            widths = np.where(self.never_varied, np.median(widths[widths > 0]), widths)
        return np.minimum(self.repeats / n, 1.0) * (1.5 * widths / n) ** 2

    @property
    def skewness(self) -> Array:
        """Return the skewness of each one's results times `sign`, or 0 if they have not varied."""
        with np.errstate(all="ignore"):
            found = self.sums[_CUBES] / self.squares / np.sqrt(self.squares / self.counts)
        return np.where(np.isfinite(found), found, 0.0)
