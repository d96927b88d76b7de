"""Results that are far behind, as those of a run that diverged are. They would swamp the rest.

So the process is fitted to a warp of the results, in which such *hopeless* alternatives are only a
little further behind than the others. It is their means that are warped, since a warp of each
result would hide what a rare disaster costs.
"""

import math

import numpy as np
from scipy.special import ndtr

from rs_gym.fitted.results import Results
from rs_gym.fitted.smooth.positions import Positions
from rs_gym.fitted.smooth.posterior import Z95, Fitted
from rs_gym.numerics.jit import Array

_HOPELESS = 30.0  # times as far behind as the best third of the positions are
_BEHIND = 3.0  # and how far, at the least, the warp leaves a hopeless one
_LOOSELY = 0.05  # the share of a hopeless one's warped distance by which the process may miss it


def best_third(positions: Positions, among: Array, values: Array) -> Array:
    """Return those of `among` with the best values, which cover a third of the space tried."""
    order = np.argsort(-values, kind="stable")
    near = positions.correlations(among, among, 0.25 * positions.usual_lengths)
    room = np.cumsum(1.0 / near.sum(axis=1)[order])  # so that a crowd of samples counts once
    return among[order[: max(np.searchsorted(room, room[-1] / 3), 2) + 1]]


class Warp:
    """The warp of some cells, judged by those of `among`. `floor` (M,) is on their noise.

    Attributes:
        leaders: the `best_third`.
        knee: a mean between those of the hopeless and the others; minus infinity if none is so.
        hopeless: a mask of those.
        cells: with a single one for each of those, at its warped mean and in a block of its own.
        slack: the variance (M,) by which the process may miss each. Without it, hopeless ones that
            tie would pin the curve flat.
    """

    def __init__(self, positions: Positions, cells: Results, among: Array, floor: Array) -> None:
        self.positions, self.cells = positions, cells
        self.counts, self.means, self.squares = counts, means, _ = cells.summed_up(positions.m)
        self.leaders = leaders = best_third(positions, among, means[among])
        var = cells.values[np.isin(cells.alternatives, leaders)].var() + np.median(floor[leaders])
        usual, top = math.hypot(np.ptp(means[leaders]), var**0.5) or math.inf, means[leaders[0]]
        self.hopeless = (counts > 0) & (means < top - _HOPELESS * usual)
        far, self.knee, self.slack = np.flatnonzero(self.hopeless), -math.inf, np.zeros(positions.m)
        if far.size:
            reach = max(top - means[(counts > 0) & ~self.hopeless].min(), _BEHIND * usual)
            self.knee = top - reach
            depths = reach * (1.0 + np.log1p(np.log((top - means[far]) / reach)))
            blocks = None if cells.blocks is None else cells.blocks.max() + 1 + np.arange(far.size)
            rest = cells.those(~self.hopeless[cells.alternatives])
            self.cells = rest.followed_by(Results(far, top - depths, blocks))
            self.slack[far] = (_LOOSELY * depths) ** 2

    def undo(self, fitted: Fitted, most: float) -> None:
        """Give the hopeless their own means back, and write the `risk` of those with no results.

        Each of those may be as far behind as the nearest hopeless one. And a curve that falls so
        steeply tends to overshoot where it levels off, so none is put above the best that is
        measured. `most` is how many blocks the means are over.
        """
        far, unseen = np.flatnonzero(self.hopeless), np.flatnonzero(self.counts == 0)
        n, means, positions = self.counts[far], self.means[far], self.positions
        var = np.maximum(self.squares[far] / np.maximum(n - 1, 1), fitted.noise[far]) / n
        var *= n < most
        fitted.mean[far], fitted.loadings[far] = means, 0.0
        fitted.ends[:, far] = means + np.outer([-Z95, Z95], np.sqrt(var))
        # A normal tail would give a hopeless one's noise a chance of putting it far ahead.
        top, mean = np.delete(fitted.mean, unseen).max(), fitted.mean[unseen]
        fitted.own[far] = np.minimum(var, (top - means) ** 2 / Z95**6)
        nearest = positions.correlations(unseen, far, positions.usual_lengths).argmax(axis=1)
        sd = (fitted.ends[1, unseen] - mean) / Z95
        chance = ndtr((self.knee - mean) / (sd + 1e-150))
        risk = np.maximum(chance * (mean - means[nearest]), mean - top + 0.1 * sd)
        fitted.risk[unseen] = risk = np.maximum(risk, 0.0)
        deepest = np.where(chance > 0.025, means.min(), np.inf)
        fitted.ends[0, unseen] = np.minimum(fitted.ends[0, unseen] - risk, deepest)


def lurking(positions: Positions, fitted: Fitted, results: Results, i: int) -> tuple[float, float]:
    """Return the chance that alternative i diverges at times though it has not yet, and the loss.

    That is feared if another has both kinds of result. The prior is the share of i's neighbours
    that are hopeless, and any rate of diverging is as likely as any other.
    """
    own = results.values[fitted.hopeless[results.alternatives]]
    if not (own > fitted.knee).any():
        return 0.0, 0.0
    counts = np.bincount(results.alternatives, results.counts, positions.m)
    others = (counts > 0) & (np.arange(positions.m) != i)
    share = positions.nearby(fitted.hopeless)[i] / (positions.nearby(others)[i] + 0.1)
    chance = share / (share + (1.0 - share) * (counts[i] + 1))
    depth = fitted.mean[i] - np.median(own[own < fitted.knee])
    return chance, chance * depth / (counts[i] + 2)
