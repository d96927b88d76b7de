"""The values of information of independent Student beliefs."""

import numpy as np

from rs_gym.beliefs.normal_gamma import NormalGamma
from rs_gym.beliefs.pooled import Pooled
from rs_gym.information.correct_selection import top_two
from rs_gym.information.correct_selection.pairwise import fill_all_upsets
from rs_gym.information.location_scale import IndependentValues
from rs_gym.numerics.jit import Array

_RESOLVED = 1e-12  # heavy tails keep the quadrature accurate down to chances this small


class NormalGammaValues(IndependentValues[NormalGamma]):
    """The values of information where each alternative's noise variance is unknown."""

    belief_type = NormalGamma
    effort = 5

    def top_two(self, obs: Array, keys: Array, beta: float) -> Array:
        return top_two.by_chances(
            self.belief, self.probabilities, self.log_upsets, _RESOLVED, obs, keys, beta
        )


class PooledValues(IndependentValues[Pooled]):
    """The values of information of a pooled belief, which treat its learned prior as settled."""

    belief_type = Pooled
    effort = 10

    def top_two(self, obs: Array, keys: Array, beta: float) -> Array:
        return top_two.by_upsets(self.belief, self._quick_upsets, obs, keys, beta)

    def _quick_upsets(self, obs: Array, first: Array) -> Array:
        """Approximate `log_upsets`, and fall back on it in rows where every chance underflows."""
        fill_all_upsets(obs, first, chances := np.empty((len(obs), self.m)))
        logs = np.log(chances, where=chances > 0, out=np.full(chances.shape, -np.inf))
        if (faint := ~chances.any(axis=1)).any():
            logs[faint] = self.log_upsets(obs[faint], first[faint])
        return logs
