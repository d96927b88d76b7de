"""The values of information that a belief may offer to tasks and agents."""

from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from rs_gym.beliefs.base import Belief
from rs_gym.checks import NotApplicable
from rs_gym.information.choice import BestOne, Choice
from rs_gym.information.correct_selection import monte_carlo, top_two
from rs_gym.numerics.jit import Array, Formulas

B = TypeVar("B", bound=Belief)
_FEW_DRAWS = 256


class Values(Formulas, Generic[B]):
    """A subclass per belief. What it leaves out raises NotApplicable: no formula is borrowed.

    Methods take a batch of observations, and return a fresh array with a row per episode.
    """

    belief_type: ClassVar[type[Belief]]
    effort = 1  # roughly, the time that these take over the normal belief's; it sizes default runs
    quick_costs = False  # whether `unbiased_costs` is cheap enough to ask several times an episode
    exact_gains = False  # whether `log_gains` is close enough to pay as a reward
    kg_vanishes = False  # whether the KG factor of an unknown alternative can be zero
    by_thresholds = False  # whether KG needs no more of the choice than its thresholds
    most_discount = 1.0  # that `gittins` takes
    most_budget = np.inf

    def __init__(self, belief: B) -> None:
        self.belief, self.m = belief, belief.m
        self.choice: Choice = BestOne(belief.m)

    def missing(self, *methods: str) -> str | None:
        """A sentence that names the first of `methods` that this belief does not have."""
        for name in methods:
            if name in _QUANTITIES and getattr(type(self), name) is getattr(Values, name):
                other = "" if isinstance(self.choice, BestOne) else f"for {self.choice.name}, "
                return f"{other}the {self.belief.name} belief has no {_QUANTITIES[name]}"
        return None

    def _refuse(self, method: str) -> Any:
        raise NotApplicable(self.missing(method))

    def log_kg(self, obs: Array) -> Array:
        """log of the expected rise in the choice's value from one sample of each alternative."""
        return self._refuse("log_kg")

    def log_kg_star(self, obs: Array, left: Array) -> Array:
        """log of the best such rise per sample, over batches of 1 to `left` samples."""
        return self._refuse("log_kg_star")

    def best_batch(
        self, obs: Array, left: Array, price: Array, total_cost: Array, net: bool
    ) -> Array:
        """The maximum over those batches of log(rise / cost), or of log(rise - cost) if `net`.

        A sample costs `price`, unless `total_cost` lists the cost of each number of samples.
        """
        return self._refuse("best_batch")

    def probabilities(self, obs: Array) -> Array:
        """The probability that each is best. Alternatives that surely tie share theirs."""
        return self._refuse("probabilities")

    def opportunity_costs(self, obs: Array) -> Array:
        """The expected opportunity cost of choosing now."""
        return self._refuse("opportunity_costs")

    def log_bonferroni(self, obs: Array) -> Array:
        """log of a bound on that cost: the sum over rivals of E[(rival - leader)+]."""
        return self._refuse("log_bonferroni")

    def log_gains(self, obs: Array, only: Array | None = None) -> Array:
        """log of the expected fall in entropy from a sample of each, or at least of `only`."""
        return self._refuse("log_gains")

    def approximate_gains(self, obs: Array, centred: bool = False) -> Array:
        """That fall itself, by Slepian's bounds on the probabilities; `centred`, less drift."""
        return self._refuse("approximate_gains")

    def gittins(self, obs: Array, discount: float, ends: bool = False) -> Array:
        """Each arm's Gittins index; if it `ends`, over 1 / (1 - discount) undiscounted pulls."""
        return self._refuse("gittins")

    def approximate_gittins(self, obs: Array, discount: float) -> Array:
        """Chick and Gans's closed form for it."""
        return self._refuse("approximate_gittins")

    def boundaries(self, obs: Array, cost: Array) -> Array:
        """How far each mean may be from a sure rival, and still be worth sampling at `cost`."""
        return self._refuse("boundaries")

    # The rest follow from those above, for any belief.

    def unbiased_costs(self, obs: Array, keys: Array) -> Array:
        """`opportunity_costs`; where that is rough, with errors that cancel over episodes' keys."""
        return self.opportunity_costs(obs)

    def kg_of(self, obs: Array, actions: Array) -> Array:
        """The KG factor of one alternative per row, not in logs."""
        return np.exp(self.log_kg(obs)[np.arange(len(obs)), actions])

    def draws(self, obs: Array, keys: Array) -> Array:
        """Thompson's scores, from one draw of the means for each row."""
        return self.belief.draws(obs, keys)

    def top_two(self, obs: Array, keys: Array, beta: float) -> Array:
        """Return the best of a draw with probability beta; else the best given that it is not."""
        return top_two.by_draws_alone(self.belief, obs, keys, beta)

    def prospects(self, obs: Array, with_cost: bool = True) -> monte_carlo.Prospects:
        """Return the chances that the choice is right, and its cost, as a study reports them."""
        if not isinstance(self.choice, BestOne) or self.missing(
            "probabilities", "opportunity_costs"
        ):
            return self._counted_prospects(obs)
        chances, first = self.probabilities(obs), self.belief.mean(obs).argmax(axis=1)
        cost = self.opportunity_costs(obs) if with_cost else np.full(len(obs), np.nan)
        return monte_carlo.Prospects(chances, chances[np.arange(len(obs)), first], cost)

    def _counted_prospects(self, obs: Array) -> monte_carlo.Prospects:
        draws = int(np.clip(2**23 // obs.shape[1], 1024, 2**15))
        return monte_carlo.prospects(self.belief, self.choice, obs, draws)

    def rough_doubt(self, obs: Array, limit: float) -> float:
        """Return roughly, and quickly, the chance that a single row's choice is not the best.

        It need only tell whether that is above `limit`, and should err on the low side.
        """
        right = monte_carlo.prospects(self.belief, self.choice, obs, _FEW_DRAWS).all_right[0]
        return float(1.0 - right - 2.0 * np.sqrt(max(1.0 - right, 0.0) / _FEW_DRAWS))

    def kg_choices(self, obs: Array) -> Array | None:
        """Where KG is highest, if that can be found faster than by scoring every alternative."""
        return None

    def entropies(self, obs: Array) -> Array:
        p = self.probabilities(obs)
        return 0.0 - (p * np.log(np.maximum(p, 1e-300))).sum(axis=1)

    def expected_after(
        self, function: Callable[[Array], Array], obs: Array, hidden: Array, actions: Array
    ) -> Array:
        """The expectation of any function of the belief, after one more sample."""
        total = np.zeros(len(obs))
        for sample, chance in zip(*self.belief.outcomes(obs, actions), strict=True):
            after = obs.copy()
            self.belief.observe(after, hidden.copy(), actions, sample)
            total += chance * function(after)
        return total


_QUANTITIES = {
    "log_kg": "KG factor",
    "log_kg_star": "KG* factor",
    "best_batch": "value for a batch of samples",
    "probabilities": "probability of being best",
    "opportunity_costs": "expected opportunity cost",
    "log_bonferroni": "Bonferroni bound",
    "log_gains": "information gradient",
    "approximate_gains": "approximate information gradient, which needs normal tails; try ig",
    "boundaries": "boundary for stopping",
    "gittins": "Gittins index",
    "approximate_gittins": "closed form for the Gittins index",
}
