"""Stopping rules, and how costs enter the KG family's scores."""

from collections.abc import Iterable, Sequence

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.state import TAKEN, leaders
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array
from rs_gym.numerics.special import LEAST

# Each with the methods of `Values` that it calls.
RULES = {
    "kg": ("log_kg",),
    "kg_star": ("log_kg_star",),
    "eoc_bonferroni": ("log_bonferroni",),
    "esp": ("boundaries",),
    "paths": ("log_rival_gain",),
    "fixed": (),
}
_FAR_APART = 10.0  # the dearest sample's cost over the cheapest's
_CONTENDERS = 3  # alternatives that are usually still worth a sample, near the end
_WORTHLESS = 1e-6  # a KG* factor, as a share of the cost
# Where "esp" does not apply, "kg_star" makes up for its haste with these shares of the cost.
_SHARE_BY_VALUE, _SHARE_BY_OTHERS = 1 / 3, 1 / 2


def _if_measurable(task: Task, obs: Array, found: Array, otherwise: float = -np.inf) -> Array:
    """Return `found`, with `otherwise` for each alternative that no allowed action measures."""
    return found if task.measures_any else np.where(task.measurable(obs), found, otherwise)


def value_for_money(task: Task, obs: Array, star: bool) -> Array:
    """Return log KG or KG* factors, each over its cost as a share of the mean cost."""
    values = task.values
    factors = values.log_kg_star(obs, task.samples_left(obs)) if star else values.log_kg(obs)
    return _if_measurable(task, obs, task.prices.for_money(factors, obs))


def leading_value(task: Task, obs: Array, star: bool) -> Array:
    """Return `value_for_money`, in which only each row's first highest need be right."""
    if star and task.measures_any and not task.prices.uneven:
        return task.values.leading_kg_star(obs, task.samples_left(obs))
    return value_for_money(task, obs, star)


def best_batch_at_cost(task: Task, obs: Array, net: bool) -> Array:
    """Return the log of the best value over cost, or less cost, of one alternative's batches."""
    left, price = task.samples_left(obs), task.prices.next(obs, task.m).copy()
    scores = task.values.best_batch(obs, left, price, task.prices.total_cost, net)
    return _if_measurable(task, obs, scores)


def _rival_gain_for_money(task: Task, obs: Array) -> Array:
    """Return the log of the best rival path's gain, over its cost as a share of the mean cost.

    Where prices differ, it tries leaving out the dearer links, by one doubling of price at a time.
    The cost is then that of the dearest that is left.
    """
    among = True if task.measures_any else task.measurable(obs)
    if not task.prices.uneven:
        return task.values.log_rival_gain(obs, among)
    dearness = -task.prices.for_money(np.zeros((len(obs), task.m)), obs)
    doublings = np.floor((dearness - dearness.min(axis=1, keepdims=True)) / np.log(2) + 1e-9)
    cheaper = doublings <= np.unique(doublings)[:, None, None]
    dearest = np.where(cheaper, dearness, LEAST).max(axis=2)
    return (task.values.log_rival_gain(obs, among & cheaper) - dearest).max(axis=0)


def _past_boundaries(task: Task, obs: Array, costs: Iterable[Array]) -> list[Array]:
    """Return, for each of these costs, the rows in which "esp" would sample no alternative."""
    gaps = _if_measurable(task, obs, task.choice.gaps(obs), np.inf)
    return [np.all(gaps >= task.values.boundaries(obs, own), axis=1) for own in costs]


class StoppingRule:
    """When to stop sampling.

    "kg" stops when no single sample is worth its cost, and "kg_star" when no batch of one
    alternative's samples is (Frazier and Powell, 2008 and 2010). "eoc_bonferroni" stops when
    the bound on the expected opportunity cost is down to the threshold, and "fixed" after
    `threshold` samples. "esp" stops when no alternative would be sampled even with all the others
    known (Chick and Frazier, 2012). "paths" stops when no rival path is expected to gain as much as
    the threshold, from a sample of each link that sets it apart. A threshold stands in for the mean
    cost of a sample. Without one, the KG rules compare with the `share` of that cost.
    """

    def __init__(self, task: Task, rule: str, threshold: float | None, share: float = 1.0) -> None:
        self.task, self.share = task, share
        self.rule = checks.one_of("stopping rule", rule, RULES)
        if reason := task.values.missing(*RULES[rule]):
            raise checks.NotApplicable(f"the stopping rule {rule} does not apply: {reason}")
        self.threshold = None if threshold is None else checks.number("threshold", threshold, 0.0)

    def _costs_at(self, obs: Array, threshold: float | None) -> Array:
        cost = self.task.prices.next(obs, self.task.m)
        if threshold is None:
            return cost
        mean = cost.mean(axis=1, keepdims=True)
        return threshold * np.divide(cost, mean, np.ones(cost.shape), where=mean > 0)

    def costs(self, obs: Array) -> Array:
        """Return the costs of the next samples; under "esp", as its threshold has them."""
        return self._costs_at(obs, self.threshold if self.rule == "esp" else None)

    def stops(self, obs: Array, factors: Array | None = None) -> Array:
        """Return which rows stop, given the rule's `factors` if they are at hand."""
        if self.rule == "kg_star" and self.threshold is None and self.task.prices.total_cost.size:
            return best_batch_at_cost(self.task, obs, net=False).max(axis=1) <= 0.0
        return self.stops_at(obs, [self.threshold], factors)[0]

    def gives_up(self, obs: Array, chosen: Array) -> Array | bool:
        """Return which rows stop because of the samples that they were about to take."""
        return False

    def stops_at(
        self, obs: Array, thresholds: Sequence[float | None], factors: Array | None = None
    ) -> list[Array]:
        """Return which rows would stop at each of these thresholds, in the place of its own."""
        task, rule = self.task, self.rule
        if rule == "fixed":
            return [obs[:, TAKEN] >= (np.inf if own is None else own) for own in thresholds]
        if rule == "esp":
            return _past_boundaries(task, obs, (self._costs_at(obs, own) for own in thresholds))
        value = self._log_value(obs, factors)
        return [value <= self._log_of(obs, own) for own in thresholds]

    def margins(self, obs: Array, factors: Array | None) -> Array:
        """Return the log of the factor by which each row is above stopping."""
        task = self.task
        if self.rule == "fixed":
            return np.log((self.threshold or task.budget) / obs[:, TAKEN])
        if self.rule == "esp":
            reach = task.values.boundaries(obs, self.costs(obs)) / task.choice.gaps(obs)
            return np.log(np.fmax.reduce(_if_measurable(task, obs, reach, 0.0), axis=1))
        return self._log_value(obs, factors) - self._log_of(obs, self.threshold)

    def factors(self, obs: Array) -> Array:
        """Return the logs, of which each row's highest is compared with the threshold, if any."""
        task = self.task
        if self.rule in ("fixed", "esp"):
            return obs[:, :0]
        if self.rule == "eoc_bonferroni":
            return task.values.log_bonferroni(obs)[:, None]
        if self.rule == "paths":
            return _rival_gain_for_money(task, obs)[:, None]
        return leading_value(task, obs, self.rule == "kg_star")

    def _log_value(self, obs: Array, factors: Array | None) -> Array:
        factors = self.factors(obs) if factors is None else factors
        return factors[np.arange(len(obs)), leaders(factors, factors.shape[1])]

    def _log_of(self, obs: Array, threshold: float | None) -> Array | float:
        if threshold is None:
            return self.task.prices.log_mean(obs, self.task.m) + np.log(self.share)
        return np.log(threshold) if threshold else -np.inf


class _UnlessStuck(StoppingRule):
    """This is "esp", for a sampler that may stick to an alternative whose samples tell nothing.

    The rule would then wait until the cap. So once "kg_star" would stop, such a sample ends it.
    """

    def gives_up(self, obs: Array, chosen: Array) -> Array:
        task = self.task
        factors = value_for_money(task, obs, star=True)
        over_cost = factors - task.prices.log_mean(obs, task.m)[:, None]
        is_worthless = over_cost[np.arange(len(obs)), chosen] < np.log(_WORTHLESS)
        return is_worthless & (over_cost.max(axis=1) <= 0.0)


class _WhenSpread(StoppingRule):
    """This is "kg_star", for a sampler that spreads its samples evenly; it waits for "esp" too.

    Only some of those samples go to a contender, so "esp" takes each to be that much dearer.
    """

    def stops(self, obs: Array, factors: Array | None = None) -> Array:
        costs = self.costs(obs) * max(self.task.m / _CONTENDERS, 1.0)
        return _past_boundaries(self.task, obs, [costs])[0] & super().stops(obs, factors)


def strongest_rule(task: Task, weighs_prices: bool, spreads: bool) -> StoppingRule:
    """Return the rule that loses least, untuned, with a sampler that goes for the close contenders.

    "kg_star" weighs one batch and no later choices, so it stops too soon. "esp" looks any number of
    samples ahead, but waits for the sampler to measure whatever is worth its cost. That goes wrong
    where means move, and where costs are far apart unless the sampler `weighs_prices` too. One
    that `spreads` its samples evenly has a rule of its own. On a path a sample is often worth
    nothing without others, which only "paths" sees.
    """
    if not (spreads or task.values.missing(*RULES["paths"])):
        return StoppingRule(task, "paths", None)
    prices = task.prices
    costs = prices.settings[0].values if prices.uneven else np.ones(1)
    if task.belief.moves or (costs.max() > _FAR_APART * costs.min() and not weighs_prices):
        return StoppingRule(task, "kg_star", None)
    has_esp = not task.values.missing(*RULES["esp"])
    if spreads:
        return (_WhenSpread if has_esp else StoppingRule)(task, "kg_star", None)
    if has_esp:
        return (StoppingRule if weighs_prices else _UnlessStuck)(task, "esp", None)
    if weighs_prices:
        return StoppingRule(task, "kg_star", None, _SHARE_BY_VALUE)
    return StoppingRule(task, "kg_star", None, _SHARE_BY_OTHERS if task.problem.has_prior else 1.0)
