"""The prospects of a choice on results in blocks or groups, counted over draws of differences."""

import functools

import numpy as np
from scipy.special import gammaincinv

from rs_gym.fitted.blocks import joint
from rs_gym.fitted.blocks.recorded import Recorded
from rs_gym.information.choice import Choice
from rs_gym.information.correct_selection.monte_carlo import Prospects, of_draws
from rs_gym.numerics.jit import Array

_QUANTILES = 512
_AT_ONCE = 2**21  # means drawn
_ROUNDING = 1e-13  # of the largest of two means


@functools.lru_cache(maxsize=2)
def _normals(m: int) -> Array:
    """Return fixed standard normals (draws, m), whose second half is the negative of the first."""
    half = np.random.default_rng(0).standard_normal((max(2**18 // m, 2048), m))
    return np.vstack([half, -half])


@functools.cache
def _stretches(dof: float) -> Array:
    """Return evenly spaced quantiles of what a normal is multiplied by, to make Student's t."""
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    return np.sqrt(0.5 * dof / gammaincinv(0.5 * dof, levels))


def prospects(belief: Recorded, choice: Choice, obs: Array, hidden: Array, out: Array) -> Prospects:
    """Return the prospects of a settled single row, in which the mask `out` has been ruled out.

    Each mean is drawn as its difference from the last one that is picked. Those differences have
    their own degrees of freedom, and share a quantile of their variances: when the results have
    understated one, they have often understated all.
    """
    mean, sd, m = belief.mean(obs)[0], belief.sd(obs)[0], belief.m
    first = int(np.where(choice.picked(obs)[0], mean, np.inf).argmin())
    found = joint.differences(belief.fit(hidden), first, sd**2, *belief.joint(hidden))
    scale, gaps = np.where(out, 0.0, found.scale), mean - mean[first]
    gaps[np.abs(gaps) < _ROUNDING * abs(mean[first])] = 0.0

    variances, axes = np.linalg.eigh(found.correlation)
    root = axes * np.sqrt(np.maximum(variances, 0.0)) @ axes.T
    rounded = np.where(found.dof < 10, np.floor(4 * found.dof + 1e-6) / 4, np.floor(found.dof))
    dofs, kind = np.unique(np.minimum(rounded, 200), return_inverse=True)
    stretches = np.array([_stretches(dof) for dof in dofs]).T
    z, rng = _normals(len(found.among)), np.random.default_rng(1)
    total = Prospects(np.zeros((1, m)), np.zeros(1), np.zeros(1))
    for rows in np.array_split(np.arange(len(z)), len(z) * m // _AT_ONCE + 1):
        is_joint, shape = len(found.among) == m, (len(rows), m)
        draws = np.empty(shape) if is_joint else rng.standard_normal(shape)
        draws[:, found.among] = z[rows] @ root
        draws = gaps + draws * scale * stretches[rows % _QUANTILES][:, kind]
        for part, counted in zip(total, of_draws(choice, gaps[None], draws[None]), strict=True):
            part += counted * (len(rows) / len(z))
    tied = (gaps == 0.0) & (scale == 0.0)  # surely, so any of them is right
    total.chances[0, tied] = total.chances[0, tied].mean()
    return Prospects(np.minimum(total.chances, 1.0), np.minimum(total.all_right, 1.0), total.cost)
