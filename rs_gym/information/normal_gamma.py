"""The values of information of independent Student beliefs."""

from rs_gym.beliefs.normal_gamma import NormalGamma
from rs_gym.information.correct_selection import top_two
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
