"""The Gittins index of any belief that has one, with a discount or over the pulls left."""

from typing import Any

import numpy as np

from rs_gym.information.base import Values
from rs_gym.numerics.jit import Array

# The pulls left at which an index is found. Between them it is taken to be linear in their log.
_HORIZONS = np.unique(np.rint(1.4 ** np.arange(64))).astype(np.int64)


def objection(values: Values[Any], discount: float, budget: int) -> str | None:
    """Return the reason why `index` is not defined for these settings, or None if it is."""
    most = values.most_discount
    if discount == 1.0 and 1.0 - 1.0 / budget > most:
        return f"with this belief and no discount its limit is {1 / (1 - most):,.0f} pulls"
    if most < discount < 1.0:
        return f"with this belief its limit is a discount of {most}"
    return values.missing("gittins")


def _index_over(values: Values[Any], obs: Array, pulls: int) -> Array:
    """Return each arm's index over a horizon of this many undiscounted pulls."""
    if pulls <= 1:
        return values.belief.mean(obs)
    return values.gittins(obs, 1.0 - 1.0 / pulls, ends=True)


def index(values: Values[Any], obs: Array, left: Array, discount: float) -> Array:
    """Return each arm's Gittins index, as (episodes, M).

    With a discount below 1 the horizon is endless. Otherwise it is the pulls that are `left`.
    """
    if discount < 1.0:
        return values.gittins(obs, discount)
    scores = np.empty((len(obs), values.m))
    for pulls in np.unique(left):
        rows = left == pulls
        k = np.searchsorted(_HORIZONS, max(pulls, 1), "right") - 1
        fewer, more = _HORIZONS[k : k + 2].tolist()
        scores[rows] = _index_over(values, obs[rows], fewer)
        if pulls > fewer:
            share = np.log(pulls / fewer) / np.log(more / fewer)
            scores[rows] += share * (_index_over(values, obs[rows], more) - scores[rows])
    return scores


def fading_index(
    values: Values[Any], obs: Array, left: Array, discount: float, faded: float
) -> Array:
    """Return `index` at `faded`, which is the task's `discount` lowered for means that move."""
    found = index(values, obs, left, faded)
    if faded < discount == 1.0:  # the pulls left may end before what is learned fades
        return np.minimum(found, index(values, obs, left, 1.0))
    return found
