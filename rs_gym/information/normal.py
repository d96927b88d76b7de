"""The values of information of independent normal beliefs."""

import numpy as np

from rs_gym.beliefs.normal import Normal
from rs_gym.beliefs.state import NOISE, SD
from rs_gym.information.correct_selection import quadrature, shifted, top_two
from rs_gym.information.indices import gittins_normal, retirement
from rs_gym.information.knowledge_gradient import highest, kg
from rs_gym.information.location_scale import IndependentValues
from rs_gym.numerics.jit import Array


class NormalValues(IndependentValues[Normal]):
    """The values of information of independent normal beliefs, with known noise variances."""

    belief_type = Normal
    quick_costs = solvable = True

    def log_kg(self, obs: Array) -> Array:
        """Return log(s Psi(gap / s)) for each alternative (Frazier, Powell and Dayanik, 2008).

        Here s = sd² / sqrt(sd² + noise²) is the deviation of its mean's move from one sample, the
        gap is that mean's distance from the best of the others, and Psi(z) = E[(Z - z)+].
        """
        return kg.log_factors(self.choice, obs)

    def kg_choices(self, obs: Array) -> Array | None:
        return highest.kg_choices(obs, self.m)

    def log_kg_at(self, obs: Array, gaps: Array) -> Array:
        return kg.log_factors(self.choice, obs, gaps)

    def log_kg_star(self, obs: Array, left: Array) -> Array:
        return kg.log_star_factors(self.choice, obs, np.maximum(left, 1.0))

    def opportunity_costs(self, obs: Array) -> Array:
        costs, far = quadrature.opportunity_costs(self.belief, obs)
        if far.any():  # beyond the grid's reach, where the bound is tight
            costs[far] = np.exp(self.log_bonferroni(obs[far]))
        return costs

    def unbiased_costs(self, obs: Array, keys: Array) -> Array:
        costs = shifted.unbiased_costs(obs, self.m, keys)
        uneven = np.isnan(costs)
        if uneven.any():
            costs[uneven] = self.opportunity_costs(obs[uneven])
        return costs

    def top_two(self, obs: Array, keys: Array, beta: float) -> Array:
        return top_two.of_normals(self.belief, self.log_upsets, obs, keys, beta)

    def boundaries(self, obs: Array, cost: Array) -> Array:
        return retirement.boundaries(self.belief.sd(obs), self.belief.noise(obs), cost)

    def retirement_law(
        self, own: tuple[float, ...], cost: float | None, discount: float, budget: int
    ) -> tuple[Array, Array]:
        return retirement.retirement_law(own[SD], own[NOISE], cost, discount)

    def gittins(self, obs: Array, discount: float, ends: bool = False) -> Array:
        sd, noise = self.belief.sd(obs), self.belief.noise(obs)
        return self.belief.mean(obs) + gittins_normal.exact_bonus(sd, noise, discount, ends)

    def approximate_gittins(self, obs: Array, discount: float) -> Array:
        sd, noise = self.belief.sd(obs), self.belief.noise(obs)
        return self.belief.mean(obs) + gittins_normal.chick_gans_bonus(sd, noise, discount)
