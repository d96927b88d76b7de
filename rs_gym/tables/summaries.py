"""Results that are kept as counts, so that a billion of them cost no more than ten."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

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


def yes_no(shares: Array, trials: Array) -> tuple[Array, Array, Array]:
    """Return the rows, values and counts of each row's successes, and then of its failures."""
    won = np.rint(shares * trials)
    counts, rows = np.c_[won, trials - won].ravel(), np.arange(len(won)).repeat(2)
    return rows[counts > 0], np.tile([1.0, 0.0], len(won))[counts > 0], counts[counts > 0]


def with_moments(
    means: Array, squares: Array, counts: Array, most: int
) -> tuple[Array, Array, Array]:
    """Return rows, values and counts that have each row's mean and sum of squares exactly.

    They are scaled normal quantiles, of which a row gets up to `most`, and at least 3 if it has so
    many results. Their shape does not matter, since a belief reads only those moments.
    """
    points = np.minimum(counts, max(most, 3) | 1).astype(np.int64)
    rows = np.arange(len(points)).repeat(points)
    k, n = np.arange(len(rows)) - (points.cumsum() - points)[rows], points[rows]
    edges = [np.rint(counts[rows] * (k + side) / n) for side in (0, 1)]
    shape, own = ndtri((edges[0] + edges[1]) / (2 * counts[rows])), edges[1] - edges[0]
    shape -= (np.bincount(rows, own * shape) / counts)[rows]
    scale = np.sqrt(squares / np.maximum(np.bincount(rows, own * shape**2), 1e-300))
    return rows, means[rows] + scale[rows] * shape, own
