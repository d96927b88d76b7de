"""The posterior of pooled means, at each of several spreads that they may have.

Pooling takes one generous estimate of how far apart the means are, or with few of them no prior at
all. That suits a probability. But an opportunity cost is in proportion to the gaps, which are often
far smaller than noisy results can show. So it is averaged over the spread's own posterior, as in
section 5.4 of Gelman and others (2013).
"""

import numpy as np

from rs_gym.numerics.jit import Array

_LEAST = 0.05  # deviations of the noise; above this, any log of the spread is as likely as another
_POINTS = 200  # of the grid of spreads
_WORK, _MOST = 2000, 8  # spreads times alternatives, and the most spreads
LEAST_DOF = 4.0  # the means have a normal prior, so a few results do not give them wilder tails


def at_likely_spreads(estimates: Array, errors: Array, usual: float) -> tuple[Array, Array]:
    """Return the means' posterior means and variances (spreads, M), at equally likely spreads.

    `errors` are the variances of the `estimates`, and `usual` is that of the usual noise.
    """
    x, least = estimates - estimates.max(), _LEAST * usual**0.5
    sd = np.geomspace(0.1 * least, 30.0 * (np.ptp(x) + errors.max() ** 0.5 + least), _POINTS)
    weights = 1.0 / (sd[:, None] ** 2 + errors)
    centres = weights @ x / weights.sum(axis=1)
    squares = (weights * (x - centres[:, None]) ** 2).sum(axis=1)
    logs = 0.5 * (np.log(weights).sum(axis=1) - np.log(weights.sum(axis=1)) - squares)
    totals = np.cumsum(np.exp(logs - logs.max()) * sd / (sd + least))
    n = int(np.clip(_WORK // len(x), 1, _MOST))
    rows = np.searchsorted(totals, (np.arange(n) + 0.5) / n * totals[-1])
    given = errors * weights[rows]  # the share of each departure from the centre that is given up
    return estimates - given * (x - centres[rows, None]), (1.0 - given) * errors
