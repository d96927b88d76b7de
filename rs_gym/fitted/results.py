"""A record of results, for the beliefs that take them all at once."""

from typing import NamedTuple

import numpy as np

from rs_gym.checks import MAX_RESULTS
from rs_gym.numerics.jit import Array
from rs_gym.numerics.special import power_of_two_below


def last_fit(size: int, per_doubling: int = 6) -> int:
    """Return the greatest number of results, up to `size`, at which a fit is due.

    Fits come ever less often: one is due before the results grow by 1 / `per_doubling`.
    """
    return size - size % power_of_two_below(size // per_doubling)


class Results(NamedTuple):
    """Results in the order told, with any numbers of their blocks, and how often each occurs."""

    alternatives: Array
    values: Array
    blocks: Array | None = None
    counts: Array | None = None

    @property
    def weights(self) -> Array:
        """How often each occurs."""
        return np.ones(len(self.values)) if self.counts is None else self.counts

    def those(self, kept: Array | slice) -> "Results":
        """Return the results at the places `kept`."""
        blocks, counts = (None if x is None else x[kept] for x in (self.blocks, self.counts))
        return Results(self.alternatives[kept], self.values[kept], blocks, counts)

    def followed_by(self, new: "Results") -> "Results":
        """Return these and the new ones, which must have blocks if these do."""
        is_counted = self.counts is not None or new.counts is not None
        return Results(
            np.r_[self.alternatives, new.alternatives],
            np.r_[self.values, new.values],
            None if self.blocks is None else np.r_[self.blocks, new.blocks],
            np.r_[self.weights, new.weights] if is_counted else None,
        )

    def one_by_one(self) -> "Results":
        """Return each as often as it occurs. Raises ValueError past the limit."""
        if self.counts is None:
            return self
        if (size := self.counts.sum()) > MAX_RESULTS:
            raise ValueError(f"this belief takes up to {MAX_RESULTS:,} results, not {size:,.0f}")
        places = np.arange(len(self.counts)).repeat(self.counts.astype(np.int64))
        return self._replace(counts=None).those(places)

    @property
    def shares_blocks(self) -> bool:
        """Whether any two are in one block."""
        return self.blocks is not None and bool(np.bincount(self.blocks).max() > 1)

    def as_cells(self) -> "Results":
        """Return the mean of each alternative's repeats in a block, in the order of the blocks."""
        assert self.blocks is not None
        m, weights = np.int64(self.alternatives.max(initial=0) + 1), self.weights
        keys, cell = np.unique(self.blocks * m + self.alternatives, return_inverse=True)
        means = np.bincount(cell, weights * self.values) / np.bincount(cell, weights)
        return Results(keys % m, means, keys // m)

    def leads_of(self, first: int) -> tuple[Array, Array, Array]:
        """Of cells, return those that share a block with one of `first`'s, and how far that leads.

        Returns:
            The places of those cells, the places of `first`'s that go with them, and the leads.
        """
        assert self.blocks is not None
        partner = np.full(self.blocks.max() + 1, -1)
        own = np.flatnonzero(self.alternatives == first)
        partner[self.blocks[own]] = own
        others = np.flatnonzero((partner[self.blocks] >= 0) & (self.alternatives != first))
        partners = partner[self.blocks[others]]
        return others, partners, self.values[partners] - self.values[others]

    def summed_up(self, m: int) -> tuple[Array, Array, Array]:
        """Return each alternative's count, mean, and sum of squares about that."""
        owners, weights = self.alternatives, self.weights
        counts = np.bincount(owners, weights, m)
        origins = np.full(m, np.inf)  # one of each one's results, so that ties leave no rounding
        np.minimum.at(origins, owners, self.values)
        left = self.values - origins[owners]
        means = np.bincount(owners, weights * left, m) / np.maximum(counts, 1)
        squares = np.bincount(owners, weights * (left - means[owners]) ** 2, m)
        return counts, np.where(counts, origins + means, 0.0), squares
