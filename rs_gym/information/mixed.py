"""The values of information of results in blocks or groups: those of a correlated belief.

The figures that a study reports also allow for the doubt about the variances.
"""

import functools

import numpy as np
from scipy.special import gammaincinv

from rs_gym.beliefs.location_scale import welch
from rs_gym.beliefs.mixed import MOST_DOF, OWN_DOF, Mixed, symmetric_root
from rs_gym.information.correct_selection import monte_carlo
from rs_gym.information.correlated import CorrelatedValues
from rs_gym.numerics.jit import Array, on_arrays


@functools.lru_cache(maxsize=2)
def _normals(m: int) -> Array:
    """Return fixed standard normals (m, draws), whose second half is the negative of the first."""
    half = np.random.default_rng(0).standard_normal((m, max(2**18 // m, 2048)))
    return np.hstack([half, -half])


class MixedValues(CorrelatedValues):
    """The values of a `Mixed` belief, which a study makes for itself: no setting names it."""

    belief: Mixed

    def prospects(self, obs: Array, with_cost: bool = True) -> monte_carlo.Prospects:
        """Return the prospects of a batch of one row, counted over draws of a multivariate t.

        Its degrees of freedom are those of the pair at the edge of the choice: the last alternative
        that is picked, and the first that is not.
        """
        belief, row, z = self.belief, obs[0], _normals(self.m)
        mean, var, size = belief.mean(row), belief.sd(row) ** 2, self.choice.picked(obs).sum()
        pair = np.argsort(-mean)[size - 1 : size + 1]
        dof = on_arrays(welch)(*var[pair] + 1e-300, *belief.own(row, OWN_DOF)[pair])
        dof = max(min(dof, *belief.own(row, MOST_DOF)[pair]), 1.5)
        ratios = 2.0 * gammaincinv(dof / 2.0, (np.arange(512) + 0.5) / 512) / dof
        draws = symmetric_root(belief.cov(row)) @ z / np.sqrt(np.resize(ratios, z.shape[1]))
        draws += (mean - mean.max())[:, None]
        return monte_carlo.of_draws(self.choice, belief.mean(obs), draws.T[None])
