"""Each alternative's running count, mean, squares and cubes."""

import numpy as np

from rs_gym.fitted.pooling import COUNTS, MEANS, SQUARES
from rs_gym.numerics.jit import Array, kernel

_CUBES = 3
_ONCE = np.zeros(0)


@kernel
def _add(sums: Array, alternatives: Array, values: Array, counts: Array, sign: float) -> bool:
    """Update `sums` (4, M) in place, and return whether all the values are 0 or 1.

    `counts` is empty if each value occurs once. The rules are those of Welford and of Pébay (2008).
    """
    yes_no = True
    for k in range(values.size):
        i, times = alternatives[k], counts[k] if counts.size else 1.0
        n, error = sums[COUNTS, i] + times, sign * values[k] - sums[MEANS, i]
        step = error * times / n
        square = error * step * (n - times)
        sums[_CUBES, i] += step * (square * (n / times - 2.0) - 3.0 * sums[SQUARES, i])
        sums[COUNTS, i], sums[MEANS, i] = n, sums[MEANS, i] + step
        sums[SQUARES, i] += square
        yes_no = yes_no and (values[k] == 0.0 or values[k] == 1.0)
    return yes_no


class Tally:
    """A tally keeps running moments of the results times `sign`, so that higher is better.

    `size` is the number of results, and `yes_no` says whether all so far are 0 or 1.
    """

    def __init__(self, m: int, sign: float = 1.0) -> None:
        self.sums, self.sign, self.yes_no, self.size = np.zeros((4, m)), sign, True, 0

    def add(self, alternatives: Array, values: Array, counts: Array | None = None) -> None:
        """Take in more results, in their own units, with the alternative and any count of each."""
        self.yes_no &= _add(
            self.sums, alternatives, values, _ONCE if counts is None else counts, self.sign
        )
        self.size += len(values) if counts is None else int(counts.sum())

    @property
    def counts(self) -> Array:
        """Return each alternative's number of results."""
        return self.sums[COUNTS]

    @property
    def means(self) -> Array:
        """Return each alternative's mean result times `sign`, or 0 if it has none."""
        return self.sums[MEANS]

    @property
    def squares(self) -> Array:
        """Return each alternative's sum of squared deviations from its mean."""
        return self.sums[SQUARES]

    @property
    def successes(self) -> Array:
        """Return each one's number of good yes/no results: the 1s, or when minimising the 0s."""
        return np.rint(self.counts * (self.means + (self.sign < 0)))

    @property
    def all_alike(self) -> bool:
        """Return whether all the results so far, of all alternatives, are the same number."""
        return not self.squares.any() and np.unique(self.means[self.counts > 0]).size <= 1

    @property
    def skewness(self) -> Array:
        """Return the skewness of each one's results times `sign`, or 0 if they have not varied."""
        with np.errstate(all="ignore"):
            found = self.sums[_CUBES] / self.squares / np.sqrt(self.squares / self.counts)
        return np.where(np.isfinite(found), found, 0.0)
