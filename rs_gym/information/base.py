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
# Quicker ways to what other methods give. A subclass that changes those does not inherit them.
_QUICK_WAYS = {
    "kg_choices": {"log_kg"},
    "leading_kg_star": {"log_kg_star", "best_batch"},
    "reaches": {"boundaries"},
    "unbiased_costs": {"opportunity_costs"},
}


class Values(Formulas, Generic[B]):
    """The values of information under one kind of belief. Each belief has its own subclass.

    A subclass sets `belief_type`, overrides the methods for which it has a formula, and is passed
    to `register_belief`. A quantity that it leaves out raises `NotApplicable`: no formula is
    borrowed from another belief. The methods from `unbiased_costs` on have defaults, which rest on
    the belief and on the other methods.

    Methods take `obs`, a batch of observations with a row per episode, and return a fresh array
    with a row per episode. In shapes, M is the number of alternatives. `keys` holds a random key
    for each row. The leader is the alternative with the highest posterior mean, and its rivals are
    the others.

    Attributes:
        belief_type: the class of belief that these values are for.
        effort: roughly how many times longer the methods take than the normal belief's. Default
            runs are sized by it.
        quick_costs: whether `unbiased_costs` is cheap enough to call several times an episode.
        exact_costs: whether `opportunity_costs` is exact, and not counted over draws.
        exact_gains: whether `log_gains` is accurate enough to pay as a reward.
        kg_vanishes: whether the KG factor can be zero for an alternative that is not yet known.
        by_thresholds: whether KG needs nothing of the choice but its thresholds, and so holds for
            choices other than the best one.
        most_discount: the highest discount that `gittins` takes.
        most_budget: the largest budget that a task with this belief may have.
        belief: the belief itself.
        m: the number of alternatives.
        choice: what is picked at the end; by default, the best one.
    """

    belief_type: ClassVar[type[Belief]]
    effort = 1
    quick_costs = False
    exact_costs = False
    exact_gains = False
    kg_vanishes = False
    by_thresholds = False
    most_discount = 1.0
    most_budget = np.inf

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for quick, plain in _QUICK_WAYS.items():
            if plain & vars(cls).keys() and quick not in vars(cls):
                setattr(cls, quick, getattr(Values, quick))

    def __init__(self, belief: B) -> None:
        self.belief, self.m = belief, belief.m
        self.choice: Choice = BestOne(belief.m)

    def missing(self, *methods: str) -> str | None:
        """Return a sentence that names the first of `methods` that this belief lacks, or None."""
        for name in methods:
            by_draws = name == "opportunity_costs" and self.belief.draws_means
            if name in _QUANTITIES and not (self._has_own(name) or by_draws):
                other = "" if isinstance(self.choice, BestOne) else f"for {self.choice.name}, "
                return f"{other}the {self.belief.name} belief has no {_QUANTITIES[name]}"
        return None

    def _has_own(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Values, method)

    def _refuse(self, method: str) -> Any:
        raise NotApplicable(self.missing(method))

    def log_kg(self, obs: Array) -> Array:
        """Return the log of each alternative's knowledge-gradient (KG) factor, as (episodes, M).

        The factor is the expected rise in the choice's value from one sample of that alternative.
        """
        return self._refuse("log_kg")

    def log_kg_star(self, obs: Array, left: Array) -> Array:
        """Return the log of each alternative's KG* factor, as (episodes, M).

        The factor is the highest expected rise in the choice's value per sample, over batches of 1
        to `left` samples of that alternative. `left` has an entry for each episode.
        """
        return self._refuse("log_kg_star")

    def best_batch(
        self, obs: Array, left: Array, price: Array, total_cost: Array, net: bool
    ) -> Array:
        """Return the score of the best batch of samples of each alternative, as (episodes, M).

        A batch's rise is the expected rise in the choice's value that its samples bring.

        Args:
            obs: the observations.
            left: the size of the largest batch in each episode.
            price: the cost of one sample, as (episodes, M).
            total_cost: the cost of taking 0, 1, 2 ... samples in all. Unless it is empty, it is
                used in place of `price`.
            net: whether the score is log(rise - cost). Otherwise it is log(rise / cost).
        """
        return self._refuse("best_batch")

    def probabilities(self, obs: Array) -> Array:
        """Return the probability that each alternative is best, as (episodes, M).

        Alternatives that surely tie share their probability equally.
        """
        return self._refuse("probabilities")

    def opportunity_costs(self, obs: Array) -> Array:
        """Return each episode's expected opportunity cost of choosing now.

        The opportunity cost is the true value of the best choice, less that of the one made.
        The default is a rough count over draws, for a belief that has `mean_draws`.
        """
        if not self.belief.draws_means:
            self._refuse("opportunity_costs")
        return monte_carlo.prospects(self.belief, self.choice, obs, monte_carlo.FEWEST_DRAWS).cost

    def log_bonferroni(self, obs: Array) -> Array:
        """Return the log of the Bonferroni bound on each episode's expected opportunity cost.

        The bound is the sum over rivals of E[(rival - leader)+].
        """
        return self._refuse("log_bonferroni")

    def log_gains(self, obs: Array, only: Array | None = None) -> Array:
        """Return the log of each alternative's information gradient, as (episodes, M).

        That is the expected fall in `entropies` from one sample of it. If `only` names an
        alternative for each row, the entries of the others may be rough.
        """
        return self._refuse("log_gains")

    def approximate_gains(self, obs: Array, centred: bool = False) -> Array:
        """Return the information gradient by Slepian's bounds on the probabilities, not in logs.

        The shape is (episodes, M). Unlike true probabilities, the bounds drift on average when a
        sample is taken. If `centred`, that drift does not count as gain. A row that is already sure
        of its leader may hold log gains instead.
        """
        return self._refuse("approximate_gains")

    def gittins(self, obs: Array, discount: float, ends: bool = False) -> Array:
        """Return each arm's Gittins index at this discount, as (episodes, M).

        If `ends`, the index is instead for a horizon of 1 / (1 - discount) undiscounted pulls.
        """
        return self._refuse("gittins")

    def approximate_gittins(self, obs: Array, discount: float) -> Array:
        """Return Chick and Gans's closed-form approximation to each arm's Gittins index."""
        return self._refuse("approximate_gittins")

    def boundaries(self, obs: Array, cost: Array) -> Array:
        """Return how far each mean may be from a known rival and still be worth sampling.

        `cost` is that of one sample, and broadcasts to the result's shape, (episodes, M).
        """
        return self._refuse("boundaries")

    # The rest follow from those above, for any belief.

    def unbiased_costs(self, obs: Array, keys: Array) -> Array:
        """Return expected opportunity costs whose errors cancel over many episodes' `keys`.

        They are counted over fresh draws, unless `exact_costs` says that there is no need.
        """
        if self.exact_costs or not self.belief.draws_means:
            return self.opportunity_costs(obs)
        return monte_carlo.unbiased_costs(self.belief, self.choice, obs, keys)

    def reaches(self, obs: Array, cost: Array) -> tuple[Array, Array]:
        """Return the `boundaries` against a rival that is below each mean, and one above it."""
        found = self.boundaries(obs, cost)
        return found, found

    def kg_of(self, obs: Array, actions: Array) -> Array:
        """Return the KG factor, not in logs, of each row's alternative in `actions`."""
        return np.exp(self.log_kg(obs)[np.arange(len(obs)), actions])

    def draws(self, obs: Array, keys: Array) -> Array:
        """Return Thompson sampling's scores (episodes, M), from one draw of each row's means."""
        return self.belief.draws(obs, keys)

    def top_two(self, obs: Array, keys: Array, beta: float) -> Array:
        """Return the alternative that top-two Thompson sampling measures in each row.

        With probability `beta` it is the best in a draw of the means. Otherwise it is the best in
        another draw, given that the first is not best there.
        """
        return top_two.by_draws_alone(self.belief, obs, keys, beta)

    def prospects(self, obs: Array, with_cost: bool = True) -> monte_carlo.Prospects:
        """Return the chances that the choice is right, and its cost, as a study reports them.

        Without `with_cost`, the cost may be left as NaN to save time.
        """
        has_both = self._has_own("probabilities") and self._has_own("opportunity_costs")
        if not (has_both and isinstance(self.choice, BestOne)):
            return self._counted_prospects(obs)
        chances, first = self.probabilities(obs), self.belief.mean(obs).argmax(axis=1)
        cost = self.opportunity_costs(obs) if with_cost else np.full(len(obs), np.nan)
        return monte_carlo.Prospects(chances, chances[np.arange(len(obs)), first], cost)

    def _counted_prospects(self, obs: Array) -> monte_carlo.Prospects:
        """Estimate the prospects from 1,024 to 32,768 draws: fewer for wider observations."""
        draws = int(np.clip(2**23 // obs.shape[1], 1024, 2**15))
        return monte_carlo.prospects(self.belief, self.choice, obs, draws)

    def rough_doubt(self, obs: Array, limit: float) -> float:
        """Return a quick, rough chance that the choice is wrong, for a batch of one row.

        It need only tell whether that is above `limit`, and should err on the low side.
        """
        right = monte_carlo.prospects(self.belief, self.choice, obs, _FEW_DRAWS).all_right[0]
        return float(1.0 - right - 2.0 * np.sqrt(max(1.0 - right, 0.0) / _FEW_DRAWS))

    def kg_choices(self, obs: Array) -> Array | None:
        """Return the alternative with the highest KG factor in each row, if there is a quick way.

        None, the default, says that there is no faster way than to score every alternative.
        """
        return None

    def leading_kg_star(self, obs: Array, left: Array) -> Array:
        """Return `log_kg_star`, but with any entry too low that is not its row's first highest."""
        return self.log_kg_star(obs, left)

    def entropies(self, obs: Array) -> Array:
        """Return the entropy, in nats, of which alternative is best in each episode."""
        p = self.probabilities(obs)
        return 0.0 - (p * np.log(np.maximum(p, 1e-300))).sum(axis=1)

    def expected_after(
        self, function: Callable[[Array], Array], obs: Array, hidden: Array, actions: Array
    ) -> Array:
        """Return each row's expectation of `function` after one more sample.

        Args:
            function: takes a batch of observations, and returns a number for each row.
            obs: the observations before the sample. They are not changed.
            hidden: what the belief keeps out of each observation. It is not changed.
            actions: the alternative that is sampled in each row.
        """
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
