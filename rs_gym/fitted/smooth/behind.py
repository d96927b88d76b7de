"""Results that are far behind, as those of a run that diverged are. They would swamp the rest.

They are set aside in two steps, since the second needs the noise. A *wild* alternative's results
are kept out of what is learned of the noise and the blocks. A *hopeless* one's estimate is squeezed
before the process sees it.
"""

import math

import numpy as np
from scipy.special import ndtr

from rs_gym.fitted.results import Results
from rs_gym.fitted.smooth.positions import Positions
from rs_gym.fitted.smooth.posterior import Z95, Fitted
from rs_gym.numerics.jit import Array

_WILD = 1000.0  # deviations of the leaders' results
_HOPELESS = 30.0  # times as far behind as the best third of the positions are
_MOSTLY = 0.6  # a share of hopeless neighbours that one on the edge of their region does not have


def wild(cells: Results, counts: Array, means: Array) -> Array:
    """Return a mask of those so far behind that their noise says nothing of the others'."""
    measured = np.flatnonzero(counts)
    leaders = measured[np.argsort(-means[measured])[: max(len(measured) // 3, 3)]]
    spread = cells.values[np.isin(cells.alternatives, leaders)].std() or math.inf
    return (counts > 0) & (means < means[leaders[-1]] - _WILD * spread)


def tamed(cells: Results, is_wild: Array, means: Array) -> Results:
    """Return the cells with each wild one's at its mean, and in blocks of their own."""
    out = is_wild[cells.alternatives]
    cells = cells._replace(values=np.where(out, means[cells.alternatives], cells.values))
    if cells.blocks is None:
        return cells
    blocks = np.where(out, cells.blocks.max() + out.cumsum(), cells.blocks)
    return cells._replace(blocks=blocks).as_cells()


def best_third(positions: Positions, among: Array, values: Array) -> Array:
    """Return the places in `among` of the best values, which cover a third of the space tried."""
    order = np.argsort(-values, kind="stable")
    near = positions.correlations(among, among, 0.25 * positions.usual_lengths)
    room = np.cumsum(1.0 / near.sum(axis=1)[order])  # so that a crowd of samples counts once
    return order[: max(np.searchsorted(room, room[-1] / 3), 2) + 1]


def squeezing(values: Array, usual: float) -> tuple[float, Array]:
    """Return the knee below which values are hopeless, and the factor on each one's distance.

    `usual` is how far behind the best third are. With none hopeless, the knee is minus infinity.
    """
    top, reach = values.max(), _HOPELESS * usual or math.inf
    far, slopes = values < top - reach, np.ones(len(values))
    depth = top - values[far]
    slopes[far] = reach * (1.0 + np.log1p(np.log(depth / reach))) / depth
    return top - reach if far.any() else -math.inf, slopes


def allow_for_the_hopeless(positions: Positions, fitted: Fitted, unseen: Array) -> None:
    """Keep the hopeless out of the running, and write the `risk` of those with no results.

    Each of those may be as far behind as the nearest hopeless one. And a curve that falls so
    steeply tends to overshoot where it levels off, so none is put above the best that is measured.
    """
    far, mean = np.flatnonzero(fitted.hopeless), fitted.mean[unseen]
    # A normal tail would give a hopeless one's noise a chance of putting it far ahead.
    most = (fitted.mean.max() - fitted.mean[far]) ** 2 / Z95**6
    fitted.own[far] = np.minimum(fitted.own[far], most)
    nearest = far[positions.correlations(unseen, far, positions.usual_lengths).argmax(axis=1)]
    sd, top = (fitted.ends[1, unseen] - mean) / Z95, np.delete(fitted.mean, unseen).max()
    chance = ndtr((fitted.knee - mean) / (sd + 1e-150))
    risk = np.maximum(chance * (mean - fitted.mean[nearest]), mean - top + 0.1 * sd)
    fitted.risk[unseen] = risk = np.maximum(risk, 0.0)
    deepest = np.where(chance > 0.025, fitted.mean[far].min(), np.inf)
    fitted.ends[0, unseen] = np.minimum(fitted.ends[0, unseen] - risk, deepest)


def lurking(positions: Positions, fitted: Fitted, results: Results, i: int) -> tuple[float, float]:
    """Return the chance that alternative i diverges at times though it has not yet, and the loss.

    That is feared if another has both kinds of result, or if most of i's neighbours are hopeless.
    The prior is their share, and any rate of diverging is as likely as any other.
    """
    counts = np.bincount(results.alternatives, results.counts, positions.m)
    others = np.flatnonzero((counts > 0) & (np.arange(positions.m) != i))
    near = positions.correlations(np.array([i]), others, 0.25 * positions.usual_lengths)[0]
    share = near @ fitted.hopeless[others] / (near.sum() + 0.1)
    is_mixed = (fitted.hopeless[results.alternatives] & (results.values > fitted.knee)).any()
    if not (is_mixed or share > _MOSTLY):
        return 0.0, 0.0
    chance = share / (share + (1.0 - share) * (counts[i] + 1))
    depth = fitted.mean[i] - np.median(results.values[results.values < fitted.knee])
    return chance, chance * depth / (counts[i] + 2)
