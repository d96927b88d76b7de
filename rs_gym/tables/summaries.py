"""Results that are kept as counts, so that a billion of them cost no more than ten."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from rs_gym.checks import MAX_RESULTS, Array

MAX_COUNT = 10**15  # of a table's results in all; floats hold whole numbers up to there exactly


@dataclass(frozen=True)
class Counted:
    """Results of which each of `values` occurs as often as `counts` says."""

    values: Array
    counts: Array

    def __len__(self) -> int:
        return int(self.counts.sum())

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if len(self) > MAX_RESULTS:
            raise ValueError(
                f"{len(self):,} results are past the limit of {MAX_RESULTS:,} that can be listed; "
                "rs-gym suggest and an environment's data take them as counts"
            )
        return np.repeat(self.values, self.counts).astype(dtype or float)

    def __iter__(self) -> Iterator[float]:
        return iter(np.asarray(self))

    def tolist(self) -> dict[str, Any]:
        """Return it as it is written in JSON."""
        return {"values": self.values.tolist(), "counts": self.counts.tolist()}

    def sum(self) -> float:
        """Return the sum of the results."""
        return float(self.values @ self.counts)

    def mean(self) -> float:
        """Return the mean of the results."""
        return self.sum() / len(self)


class Sums(NamedTuple):
    """For each of some groups of results, its count, its mean and its sum of squares about that."""

    counts: Array
    means: Array
    squares: Array

    def by(self, groups: Array, n: int = 0) -> "Sums":
        """Return the sums of larger groups, which are numbered from 0."""
        counts = np.bincount(groups, self.counts, n)
        means = np.bincount(groups, self.counts * self.means, n) / np.maximum(counts, 1e-300)
        apart = self.counts * (self.means - means[groups]) ** 2
        return Sums(counts, means, np.bincount(groups, self.squares + apart, n))

    def as_values(self, most: int) -> tuple[Array, Array, Array]:
        """Return groups, values and counts that have each group's mean and squares exactly.

        They are scaled normal quantiles, of which a group gets up to `most`, and at least 3 if it
        has so many results. Their shape does not matter, since a belief reads only those moments.
        """
        counts, means, squares = self
        points = np.minimum(counts, max(most, 3) | 1).astype(int)
        groups = np.arange(len(points)).repeat(points)
        k = np.arange(len(groups)) - (points.cumsum() - points)[groups]
        low, high = (np.rint((counts / points)[groups] * (k + side)) for side in (0, 1))
        shape = Sums(high - low, ndtri((low + high) / (2 * counts[groups])), 0 * low)
        whole = shape.by(groups)
        scale = np.sqrt(squares / np.maximum(whole.squares, 1e-9))
        return (
            groups,
            means[groups] + scale[groups] * (shape.means - whole.means[groups]),
            high - low,
        )
