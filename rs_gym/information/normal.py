"""The values of information of independent normal beliefs."""

import numpy as np

from rs_gym.beliefs.normal import Normal
from rs_gym.information.correct_selection import quadrature, shifted, top_two
from rs_gym.information.indices import gittins_normal, retirement
from rs_gym.information.knowledge_gradient import highest, kg
from rs_gym.information.location_scale import IndependentValues
from rs_gym.numerics.jit import Array


class NormalValues(IndependentValues[Normal]):
    """The values of information of independent normal beliefs, with known noise variances."""

    belief_type = Normal
    quick_costs = True

    def log_kg(self, obs: Array) -> Array:
        return kg.log_factors(self.choice, obs)

    def log_kg_star(self, obs: Array, left: Array) -> Array:
        return kg.log_star_factors(self.choice, obs, np.maximum(left, 1.0))

    def kg_choices(self, obs: Array) -> Array | None:
        return highest.kg_choices(obs, self.m)

    def opportunity_costs(self, obs: Array) -> Array:
        costs, far = quadrature.opportunity_costs(self.belief, obs)
        if far.any():  # beyond the grid's reach, where the bound is tight
            costs[far] = np.exp(self.log_bonferroni(obs[far]))
        return costs

    def unbiased_costs(self, obs: Array, keys: Array) -> Array:
        costs = shifted.unbiased_costs(obs, self.m, keys)
        if (uneven := np.isnan(costs)).any():
            costs[uneven] = self.opportunity_costs(obs[uneven])
        return costs

    def top_two(self, obs: Array, keys: Array, beta: float) -> Array:
        return top_two.of_normals(self.belief, self.log_upsets, obs, keys, beta)

    def boundaries(self, obs: Array, cost: Array) -> Array:
        return retirement.boundaries(self.belief.sd(obs), self.belief.noise(obs), cost)

    def gittins(self, obs: Array, discount: float, ends: bool = False) -> Array:
        sd, noise = self.belief.sd(obs), self.belief.noise(obs)
        return self.belief.mean(obs) + gittins_normal.exact_bonus(sd, noise, discount, ends)

    def approximate_gittins(self, obs: Array, discount: float) -> Array:
        sd, noise = self.belief.sd(obs), self.belief.noise(obs)
        return self.belief.mean(obs) + gittins_normal.chick_gans_bonus(sd, noise, discount)
